"""A backup and a tube that are learned from a simulator with a delay and a noisy sensor."""

import json
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import wassprop_gym as wp
from benchmarks import simulators
from benchmarks.rough import Imperfect
from tests.command_line import wassprop
from wassprop_gym.dynamics.tracing import trace_lines
from wassprop_gym.files.system import _checksum
from wassprop_gym.learning.calibration.budget import Budget
from wassprop_gym.learning.calibration.learner import Learner
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.learning.routes import _Bounded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SPEC = wp.ReachAvoid(stay_in=wp.Box([-1], [1], dims=[0]))
LIMITS = wp.Box([-1], [1])


class Sledge(gym.Env):
    """It slides with little friction, and its push comes a step late."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, strength=0.1, slope=0.0):
        self.strength, self.slope = strength, slope

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.sent = np.array((options or {}).get("start", [0.0, 0.0])), 0.0
        return self.read(), {}

    def read(self):
        return self.x + 0.002 * self.np_random.standard_normal(2)

    def step(self, action):
        speed = 0.95 * self.x[1] + self.strength * self.sent + self.slope
        self.x, self.sent = np.array([self.x[0] + 0.1 * speed, speed]), action[0]
        return self.read(), 0.0, False, False, {"cost": float(abs(self.x[0]) > 1)}


def sledge(**options):
    return gym.wrappers.TimeLimit(Sledge(**options), 80)


gym.register("tests/Sledge-v0", Sledge, max_episode_steps=80)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    flags = "--limit", "0=-1:1", "--steps", 8000, "-o", folder / "sledge.json"
    assert wassprop("learn", "tests/Sledge-v0", *flags).status == 0
    return folder


@pytest.fixture(scope="module")
def system(folder):
    return wp.load_system(folder / "sledge.json")


def run(env, action, steps=80, **options):
    reports = [env.reset(seed=0, **options)[1]["safety"]]
    return reports + [env.step(np.array([action]))[4]["safety"] for _ in range(steps)]


def test_the_command_writes_the_report_and_draws_the_tube(folder, system):
    text = (folder / "sledge.txt").read_text()
    assert text == f"{system.report}\n" and "1 step(s) late" in " ".join(text.split())
    assert (folder / "sledge.png").read_bytes().startswith(b"\x89PNG")
    assert system.estimated and system.report.validation.episodes == 299


@pytest.mark.parametrize("push", [-1.0, 0.05, 1.0])
def test_a_steady_push_gets_near_the_wall_and_not_past_it(system, push):
    def policy(observation):
        return np.array([4 * push]).clip(-1, 1)

    assert wp.evaluate(sledge(), policy, 3).violations == 3
    env = wp.SafetyShield(sledge(), system, SPEC)
    found = wp.evaluate(env, policy, 20)
    assert found.violations == 0 and found.certified > 0.95
    reports = run(env, policy(None)[0])
    assert max(abs(report["mean"][0]) for report in reports) > 0.8
    assert all(report["episode_certified"] and report["assumptions_hold"] for report in reports)


def test_the_reported_boxes_and_means_hold_the_backups_real_paths(system):
    """A proposal that is no number gets the backup's action."""
    env, rng, held, squares = (
        wp.SafetyShield(sledge(), system, SPEC),
        np.random.default_rng(0),
        [],
        [],
    )
    for seed in range(40):
        env.reset(seed=seed)
        for action in np.repeat(rng.uniform(-1, 1), 4):
            ahead = env.step(np.array([action]))[4]["safety"]
        path = np.array([env.step(np.array([np.nan]))[0] for _ in range(10)])
        held.append(((ahead["path_low"] <= path) & (path <= ahead["path_high"])).all())
        spread = ahead["tube_mean_high"] - ahead["tube_mean"]
        squares.append(((path - ahead["tube_mean"]) / spread)[:, 0] ** 2)
        assert (ahead["path_high"] - ahead["path_low"])[:, 0].max() < 0.3
    assert np.mean(held) > 0.9 and 0.05 < np.mean(squares) < 1.5


def test_the_way_out_regains_room_whatever_is_proposed(system):
    reports = run(wp.SafetyShield(sledge(), system, SPEC), 1.0, 40, options={"start": [1.02, 0]})
    assert not reports[1]["action_certified"] and not reports[-1]["episode_certified"]
    assert reports[-1]["action_certified"] and not any(each["violated"] for each in reports[15:])


def test_a_changed_plant_raises_the_alarm_and_the_same_one_does_not(system):
    env = wp.SafetyShield(sledge(), system, SPEC)
    assert wp.evaluate(env, lambda _: env.action_space.sample(), 60).certified > 0.99
    assert env.monitor.alarm is None
    env.unwrapped.strength = 0.3
    assert wp.evaluate(env, lambda _: env.action_space.sample(), 4).certified < 0.5
    assert "contradict the learned system" in env.explain() and "x[1]" in env.monitor.alarm


def test_the_promise_never_rests_on_less_than_the_validation(system):
    def promised(system, spec=SPEC, **options):
        env = wp.SafetyShield(sledge(), system, spec, **options)
        reports = run(env, 1.0, 5)
        assert reports[-1]["action_certified"]
        return reports[0]["episode_certified"] or env.explain()

    few = replace(system.report.validation, episodes=100)
    weaker = system.as_estimate(replace(system.report, validation=few))
    assert promised(system) is promised(weaker, episode_risk=0.03) is True
    assert "episode_risk of 0.03 or more" in promised(weaker)
    assert "episode_risk of 0.01 or more" in promised(system, episode_risk=0.005)
    assert "at most 80 steps" in promised(system, episode_steps=81)
    narrower = wp.ReachAvoid(stay_in=wp.Box([-0.5], [0.5], dims=[0]))
    assert "other hazards" in promised(system, narrower)
    assert "no validation" in promised(system.as_estimate("a note"))
    env = wp.SafetyShield(sledge(), system, SPEC)
    env.reset(seed=0)
    env.set_reach_avoid(narrower)
    assert not env.step(np.zeros(1))[4]["safety"]["episode_certified"]


def test_the_shield_that_promises_acts_as_the_one_that_was_validated(system):
    """At some of these starts an idle backup's action is not certified, but a brake is."""
    idle = trace_lines(lambda x: 0 * x[:1], 2).graph
    system = system.with_calibration(replace(system.calibration, backup=idle))
    promising, plain = (
        wp.Shield(system, SPEC, actions=LIMITS, episode_risk=risk) for risk in (0.01, 0.001)
    )
    rescued = 0
    for start in np.random.default_rng(0).uniform([0.3, 0], [1, 1.2], (600, 2)):
        plain.reset(start)
        if promising.reset(start)["episode_certified"]:
            rescued += not plain.assess(plain.backup(start)).certified
            assert promising.filter([1.0]) == plain.filter([1.0])
    assert rescued


def test_a_fit_gives_way_only_to_a_tube_that_is_safer_or_keeps_its_promises(system):
    learner = Learner(
        Simulator(sledge(), SPEC, None, None, None), None, Budget(1, lambda done: None), 0
    )

    def seen(**changes):
        found = replace(system.report.validation, **changes)
        return system.as_estimate(replace(system.report, validation=found))

    fit, falling = (
        _Bounded(Fit(seen(episodes=5, violations=count), None), [1, 2, 3]) for count in (0, 2)
    )
    assert fit.yields_to(learner, system) and not fit.yields_to(learner, seen(certified=0.76))
    assert not fit.yields_to(learner, seen(episodes=40))
    assert falling.yields_to(learner, seen(episodes=40))


def test_nothing_is_certified_far_from_the_data_or_without_a_tube(system):
    shield = wp.Shield(system, SPEC, actions=LIMITS)
    assert shield.reset([0, 0])["certified"] and not shield.reset([-0.9, 6])["certified"]
    slow = wp.ReachAvoid(stay_in=wp.Box([-1, -1], [1, 1]))
    shield = wp.Shield(system, slow, actions=LIMITS)
    assert not shield.reset([0, 0])["certified"] and "no tube was learned" in shield.explain()


def test_a_missed_measurement_is_remembered(system):
    shield = wp.Shield(system, SPEC, actions=LIMITS)
    shield.reset([0, 0])
    assert not shield.step(shield.filter([0.0]), None)["certified"]
    reports = [shield.step([0.0], [0, 0]) for _ in range(17)]
    assert reports[-1]["certified"] and not reports[-1]["episode_certified"]


def test_a_vector_a_copy_and_a_monitor_agree_with_the_shield(system):
    single = wp.SafetyShield(sledge(), system, SPEC)
    wanted = run(single, 1.0, 30)
    many = wp.vector.SafetyShield(gym.vector.SyncVectorEnv([sledge] * 2), system, SPEC)
    many.reset(seed=[0, 1])
    found = [many.step(np.array([[1.0], [-1.0]]))[4]["safety"] for _ in range(30)]
    assert np.array_equal([each["action"][0] for each in found], [r["action"] for r in wanted[1:]])
    twin = pickle.loads(pickle.dumps(single.monitor))
    assert twin.filter([1.0]) == single.monitor.filter([1.0]) < 1
    watched = run(wp.SafetyMonitor(sledge(), system, SPEC), 1.0, 30)
    first = [each["violated"] for each in watched].index(True)
    assert watched[0]["certified"] and not watched[first - 2]["certified"]


def test_what_the_tube_was_not_learned_for_is_refused(system):
    with pytest.raises(ValueError, match="pass yours to learn_system"):
        wp.SafetyShield(sledge(), system, SPEC, backup=lambda x: -x[1:])
    for actions in (wp.Box([-2], [2]), wp.Box([-0.1], [1]), [-1, 1]):  # the backup needs them all
        with pytest.raises(ValueError, match="learned for actions from"):
            wp.Shield(system, SPEC, actions=actions)
    with pytest.raises(ValueError, match="validated with between_steps=True"):
        wp.SafetyShield(sledge(), system, SPEC, between_steps=False)


def test_an_error_in_the_speed_widens_the_tube_of_the_place(system):
    """The sensor always understates the speed toward the wall, by its whole error."""
    env = wp.SafetyShield(sledge(), system, SPEC, state=lambda x: x - [0, 0.15], error=[0, 0.15])
    with_error, without = run(env, 1.0, 30), run(wp.SafetyShield(sledge(), system, SPEC), 1.0, 0)
    widths = [(each[0]["path_high"] - each[0]["path_low"])[5, 0] for each in (with_error, without)]
    assert widths[0] > widths[1] + 0.05 and not any(each["violated"] for each in with_error)
    assert not with_error[0]["episode_certified"] and "had no error=" in env.explain()


def test_changing_hazards_are_promised_only_in_the_kinds_that_were_validated(system):
    """As for a system that was learned with a `FromEnv` whose limits vary."""
    varied = system.with_calibration(replace(system.calibration, spec=None))

    def promised(spec):
        env = wp.SafetyShield(sledge(), varied, wp.FromEnv(lambda env, obs, info: spec))
        return run(env, 1.0, 3)[-1]["episode_certified"] or env.explain()

    assert promised(wp.ReachAvoid(stay_in=wp.Box([-0.7], [0.8], dims=[0]))) is True
    rock = wp.Circle([0.8], 0.1, dims=[0])
    assert 'at most 0 hazard(s) "avoid Circle in x[0]"' in promised(wp.ReachAvoid(rock))
    assert "Moving Box" in promised(wp.ReachAvoid(stay_in=wp.Moving(SPEC.stay_in, [0.001])))


def test_an_observer_sees_the_speed_and_a_long_delay_in_noisy_places(tmp_path):
    def make():
        return Imperfect(sledge(), delay=3)

    def place(observation):
        return observation[:1]

    spec = wp.FromEnv(lambda env, obs, info: SPEC)
    learned = wp.learn_system(make(), spec, state=place, steps=6000, progress=False)
    wp.save_system(learned, tmp_path / "system.json")
    system = wp.load_system(tmp_path / "system.json")
    assert "readings 4 step(s) late. An observer filters" in " ".join(system.report.findings)
    assert system.calibration.spec == SPEC  # the environment never gave another
    env = wp.SafetyShield(make(), system, SPEC, state=place)
    found = wp.evaluate(env, lambda _: np.ones(1), 10)
    assert found.violations == 0 and found.certified > 0.9
    assert max(report["mean"][0] for report in run(env, 1.0)) > 0.7


@pytest.mark.parametrize(
    ("key", "value"),
    [("reads", [2]), ("knots", [3, 1]), ("horizon", 9999), ("scale", -1), ("drift", [1])],
)
def test_a_file_whose_tube_does_not_fit_is_refused(folder, tmp_path, key, value):
    content = json.loads((folder / "sledge.json").read_text())
    content["calibration"][key] = value
    (tmp_path / "bad.json").write_text(json.dumps(content | {"checksum": _checksum(content)}))
    with pytest.raises(ValueError, match="calibration"):
        wp.load_system(tmp_path / "bad.json")


def braking(x):
    return [max(-1.0, min(1.0, -3 * float(x[1])))]


def test_a_backup_that_cannot_be_traced_is_imitated_and_untried_actions_are_replaced():
    env = gym.wrappers.TimeLimit(Sledge(), 200)
    env.action_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    system = wp.learn_system(env, SPEC, backup=braking, steps=4000, progress=False)
    env = wp.SafetyShield(env, system, SPEC)
    assert "imitates yours" in system.report.findings[0]
    assert env.backup([0.0, 0.1]) == pytest.approx([-0.3], abs=0.05)
    assert not any(report["violated"] for report in run(env, 1.0))
    assert not any(report["violated"] or report["action"] > 1.5 for report in run(env, 4.0))


def balancing(x):
    return [2 + 15 * np.sin(x[0]) - 5 * x[1]]


def test_an_unstable_angle_that_wraps_and_never_ends_its_episode():
    """A fall leaves hundreds of uncertified steps, which must not pass for too wide a tube."""
    env, spec, _ = simulators.wrapping_pole()
    env = Imperfect(env, sensor=0.004)
    system = wp.learn_system(env, spec, backup=balancing, steps=4000, progress=False)
    found = wp.evaluate(wp.SafetyShield(env, system, spec), lambda _: 4, 3)
    assert system.report.findings[0] == "The backup is yours."
    assert system.angles == (0,) and found.violations == 0 and found.certified > 0.9


def test_a_plant_that_nothing_can_hold_is_refused_with_the_cause():
    with pytest.raises(ValueError, match="could not be shielded.* keeps only 0% of the starts"):
        wp.learn_system(sledge(slope=0.15), SPEC, steps=4000, progress=False)
