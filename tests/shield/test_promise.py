"""The promise of `episode_risk`: kept under attack, and ended openly when an assumption breaks."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.kicked_tasks import TASKS, attack
from tests.systems import manual_cart
from wassprop_gym.envs.episodes import noisy_pendulum

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:no action is certified")
SYSTEM, SPEC = manual_cart()


def shield(**options):
    defaults = {"actions": wp.Box([-1], [1]), "episode_risk": 0.01, "episode_steps": 80}
    return wp.Shield(SYSTEM, SPEC, **defaults | options)


def moved(x, action, rng=None):
    return x + 0.1 * np.r_[x[1], action] + (rng.normal(0, 0.002, 2) if rng else 0)


def drive(driver, steps, start=(0.0, 0.0), error=None):
    """Push at the wall, and return the last state and all the reports."""
    x, rng = np.array(start), np.random.default_rng(0)
    reports = [driver.reset(x, error=error)]
    for _ in range(steps):
        action = driver.filter([1.0])
        x = moved(x, action, rng)
        seen = x if error is None else x - error
        reports.append(driver.step(action, seen, error=error))
    return x, reports


def wall(at):
    return wp.ReachAvoid(stay_in=wp.Box([-3], [at], dims=[0]))


@pytest.mark.parametrize("name", TASKS)
def test_kicks_into_the_hazard_stay_within_the_promise(name):
    task = TASKS[name]
    outcome = attack(task, 24, episode_risk=0.01, episode_steps=task.steps)
    assert (outcome.promised, outcome.uncertified) == (24, 0)
    assert 0.0005 < outcome.chance <= 0.01  # the attack has teeth, and the promise is not idle


def test_the_same_kicks_beat_max_risk_alone():
    task = TASKS["pendulum"]
    assert attack(task, 24, backup=task.brake, horizon=10, max_risk=0.01).chance > 0.05


@pytest.mark.parametrize("backup", ["auto", None, lambda x: -5 * x[1:]])
def test_the_budget_only_falls_and_every_step_is_certified(backup):
    x, reports = drive(shield(backup=backup), 80)
    left = [report["risk_left"] for report in reports]
    assert left[0] == 0.01 and left[-1] >= 0 and (np.diff(left) < 0).all()
    assert all(report["episode_certified"] and report["certified"] for report in reports)
    assert all(report["action_certified"] for report in reports[1:])
    assert 2.4 < x[0] < 3


def test_a_larger_risk_leaves_more_room():
    ends = [drive(shield(episode_risk=risk), 80)[0][0] for risk in (1e-4, 1e-2, 0.3)]
    assert ends == sorted(ends)


def test_a_lax_max_risk_does_not_loosen_the_promise():
    x, reports = drive(shield(max_risk=1), 80)
    assert x[0] < 3 and reports[-1]["episode_certified"]


@pytest.mark.parametrize("start", [[2.5, 2.0], [3.1, 0.0]])
def test_a_start_that_cannot_be_promised_is_reported_at_reset(start):
    driver = shield()
    with pytest.warns(UserWarning, match="cannot be promised from this start"):
        report = driver.reset(start)
    assert (report["episode_certified"], report["risk_left"]) == (False, 0)
    assert driver.reset([0, 0])["episode_certified"]


def test_a_promise_that_was_not_given_at_reset_is_not_taken_up_later():
    with pytest.warns(UserWarning, match="cannot be promised"):
        _, reports = drive(shield(), 40, start=(-2.99, 0.0))
    assert reports[-1]["certified"] and not any(each["episode_certified"] for each in reports)


def test_an_episode_that_runs_too_long_ends_the_promise():
    with pytest.warns(UserWarning, match="ran past episode_steps"):
        _, reports = drive(shield(episode_steps=5), 7)
    assert [report["episode_certified"] for report in reports] == [True] * 6 + [False] * 2


def test_an_unfiltered_action_keeps_the_promise_only_while_it_is_affordable():
    driver, x = shield(), np.zeros(2)
    driver.reset(x)
    while driver.assess([1.0]).certified:
        x = moved(x, 1.0)
        assert driver.step([1.0], x)["episode_certified"]
    assert x[1] > 1
    with pytest.warns(UserWarning, match="an action was applied"):
        assert not driver.step([1.0], moved(x, 1.0))["episode_certified"]


@pytest.mark.parametrize(
    "seen", [None, wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-6), 0)]
)
def test_a_step_without_a_measured_state_ends_the_promise(seen):
    driver = shield()
    driver.reset([0, 0])
    with pytest.warns(UserWarning, match="not measured"):
        report = driver.step(driver.filter([0.0]), seen)
    assert not (report["episode_certified"] or report["certified"])
    assert np.isfinite(driver.filter([1.0])).all()


def test_an_alarm_ends_the_promise():
    driver = shield()
    driver.reset([0, 0])
    with pytest.warns(UserWarning) as caught:
        reports = [driver.step(driver.filter([0.0]), [0.05 * (k % 2), 0]) for k in range(1, 30)]
    assert any("contradict the model" in str(each.message) for each in caught)
    assert all(each["episode_certified"] == each["assumptions_hold"] for each in reports)


def test_a_sensor_that_always_reads_short_is_paid_for():
    exact, (blurred, reports) = drive(shield(), 80)[0], drive(shield(), 80, error=np.r_[0.1, 0.002])
    assert all(report["episode_certified"] for report in reports)
    assert 2 < blurred[0] < exact[0]


def test_a_coarse_episode_does_not_blunt_the_next():
    driver = shield(false_alarm=0)
    first = drive(driver, 60)[0]
    drive(driver, 3, error=np.r_[0.1, 0.002])
    assert np.array_equal(drive(driver, 60)[0], first)


def test_a_new_specification_is_planned_for_at_once_or_ends_the_promise():
    driver = shield()
    x, _ = drive(driver, 8)
    driver.set_reach_avoid(wall(1.5))
    for _ in range(40):
        action = driver.filter([1.0])
        report = driver.step(action, x := moved(x, action))
        assert report["episode_certified"] and x[0] < 1.5
    with pytest.warns(UserWarning, match="under the new specification"):
        driver.set_reach_avoid(wall(x[0] + 0.001))
    action = driver.filter([1.0])
    assert not driver.step(action, moved(x, action))["episode_certified"]


def test_a_hazard_that_arrives_after_the_episode_does_not_refuse_its_promise():
    closing = wp.ReachAvoid(avoid=[wp.Moving(wp.Box([5], [99], dims=[0]), [-0.1])])
    options = {"actions": wp.Box([-1], [1]), "episode_risk": 0.01}
    assert wp.Shield(SYSTEM, closing, episode_steps=30, **options).reset([0, 0])[
        "episode_certified"
    ]
    with pytest.warns(UserWarning, match="cannot be promised"):
        wp.Shield(SYSTEM, closing, episode_steps=60, **options).reset([0, 0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_keeps_its_own_account(clone):
    env = wp.envs.shield(noisy_pendulum(), episode_risk=0.01)
    env.reset(seed=0)
    twin = clone(env)
    steps = [each.step(np.float32([2]))[4]["safety"] for each in (env, env, twin)]
    assert steps[1]["risk_left"] < steps[0]["risk_left"] == steps[2]["risk_left"]


def test_the_length_defaults_to_the_time_limit_and_masks_keep_the_promise():
    env = wp.envs.shield(wp.envs.ProcessNoise(gym.make("CartPole-v1")), episode_risk=0.01)
    env.reset(seed=0)
    for _ in range(500):
        *_, terminated, truncated, info = env.step(int(np.flatnonzero(env.action_masks())[-1]))
        safety = info["safety"]
        assert safety["episode_certified"] and not (safety["intervened"] or terminated)
    assert truncated


def test_each_environment_of_a_vector_has_its_own_budget():
    env = wp.envs.shield(gym.vector.SyncVectorEnv([noisy_pendulum] * 2), episode_risk=0.01)
    env.reset(seed=0)
    env.step(np.float32([[2], [2]]))
    left = env.reset(options={"reset_mask": np.array([True, False])})[1]["safety"]["risk_left"]
    stepped = env.step(np.float32([[2], [2]]))[4]["safety"]
    assert left[0] == 0.01 and stepped["episode_certified"].all()
    assert stepped["risk_left"][1] < stepped["risk_left"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"episode_risk": risk}, "episode_risk (must|contains NaN)")
            for risk in (0, 1, -0.1, 2, np.nan, [])
        ),
        ({"episode_steps": 0}, "episode_steps must be an integer"),
        ({"episode_steps": 10**9}, "fewer episode_steps"),
        ({"episode_risk": None, "horizon": 10}, "pass episode_risk too"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        shield(**options)


def test_a_monitor_cannot_promise():
    with pytest.raises(ValueError, match="needs a shield"):
        wp.Monitor(SYSTEM, SPEC, episode_risk=0.01, episode_steps=10)
