"""States and specifications that are read from the environment, or replaced while it runs."""

import copy
import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import wassprop_gym as wp
from tests.systems import CART, TRACK, CartEnv, brake
from wassprop_gym.wrappers.worlds import repeats

COAST = np.zeros(1, np.float32)


class Hidden(CartEnv):
    """The observation says nothing, and each episode has its own wall."""

    def observe(self):
        return np.zeros(2)

    def reset(self, *, seed=None, options=None):
        observation, _ = super().reset(seed=seed, options=options)
        self.wall = self.np_random.uniform(0.15, 0.6)
        return observation, {"limits": {"speed": 0.7}}

    def step(self, action):
        return *super().step(action)[:4], {"limits": {"speed": 0.8}}


def true_state(env, obs, info):
    return env.unwrapped.state


def own_wall(env, obs, info):
    assert obs.shape == (2,)
    speed, wall = info["limits"]["speed"], env.unwrapped.wall
    return wp.ReachAvoid(stay_in=wp.Box([-1, -speed], [wall, speed]))


WORLD = {
    "spec": wp.FromEnv(own_wall),
    "state": wp.FromEnv(true_state),
    "backup": brake,
    "horizon": 10,
}


def wall_at(place):
    return wp.ReachAvoid(avoid=wp.Box([place], [np.inf], dims=[0]))


def test_the_shield_stops_at_each_episodes_own_wall():
    env = wp.SafetyShield(Hidden(), CART, **WORLD)
    for seed in range(4):
        env.reset(seed=seed)
        reports = [env.step(np.float32([1]))[4]["safety"] for _ in range(40)]
        assert all(report["assumptions_hold"] and not report["violated"] for report in reports)
        assert 0 < env.unwrapped.wall - env.unwrapped.state[0] < 0.12


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("vector", [SyncVectorEnv, AsyncVectorEnv])
def test_in_a_vector_each_environment_has_its_own(vector, mode):
    make = functools.partial(Hidden, longest=14)
    batched = wp.vector.SafetyShield(vector([make] * 3, autoreset_mode=mode), CART, **WORLD)
    singles = SyncVectorEnv(
        [lambda: wp.SafetyShield(make(), CART, **WORLD)] * 3, autoreset_mode=mode
    )

    def assert_same(found, expected, rows):
        for key in ("risk", "step_risk", "mean", "mean_clearance", "action", "assumptions_hold"):
            np.testing.assert_array_equal(found["safety"][key][rows], expected["safety"][key][rows])

    endings, both = 0, (batched, singles)
    assert_same(*(env.reset(seed=0)[1] for env in both), ...)
    for _ in range(30):
        found, expected = (env.step(np.ones((3, 1), np.float32)) for env in both)
        assert_same(found[4], expected[4], ...)
        ended = found[3]
        endings += ended.sum()
        if ended.any() and mode == AutoresetMode.SAME_STEP:
            assert_same(found[4]["final_info"], expected[4]["final_info"], ended)
        if ended.any() and mode == AutoresetMode.DISABLED:
            assert_same(*(env.reset(options={"reset_mask": ended})[1] for env in both), ended)
    batched.close()
    assert endings >= 6


def test_a_vector_without_members_passes_itself_and_each_row():
    def near(env, obs, info):
        assert env.num_envs == 3
        return wp.ReachAvoid(reach=wp.Circle(obs[:1], 0.02, dims=[0]))

    env = wp.envs.monitor(gym.make_vec("CartPole-v1", 3), spec=wp.FromEnv(near))
    assert env.reset(seed=0)[1]["safety"]["reach_certified"].all()


def test_a_moving_region_counts_from_each_reading():
    def approaching(env, obs, info):
        return wp.ReachAvoid(avoid=wp.Moving(wall_at(obs[0] + 1).avoid[0], [-0.05]))

    env = wp.SafetyMonitor(CartEnv(), CART, wp.FromEnv(approaching), backup=brake)
    env.reset(seed=0, options={"start": [0.0, 0.0]})
    clearances = [env.step(COAST)[4]["safety"]["mean_clearance"] for _ in range(30)]
    np.testing.assert_allclose(clearances, 0.5, atol=0.04)


def test_a_new_specification_voids_the_old_certificate_and_keeps_the_ball():
    env = wp.SafetyShield(CartEnv(), CART, wp.FromEnv(lambda *_: TRACK), backup=brake)
    env.reset(seed=0, options={"start": [0.0, 0.5]})
    assert env.assess(COAST).certified
    env.set_reach_avoid(wall_at(0.02))
    assert not env.assess(COAST).certified
    assert env.ball.center.mean.tolist() == [0, 0.5]
    report = env.step(COAST)[4]["safety"]
    assert (report["action_certified"], report["violated"]) == (False, True)


def test_a_vector_takes_one_specification_or_one_for_each():
    env = wp.vector.SafetyMonitor(SyncVectorEnv([CartEnv] * 2), CART, [wall_at(-1), wall_at(1)])
    assert env.reset(seed=0)[1]["safety"]["violated"].tolist() == [True, False]
    env.set_reach_avoid([wall_at(1), wall_at(-1)])
    assert env.assess([COAST] * 2).certified.tolist() == [True, False]
    env.set_reach_avoid(TRACK)
    assert env.step(np.zeros((2, 1)))[4]["safety"]["certified"].all()
    with pytest.raises(ValueError, match="one for each of the 2 environments, got 3"):
        env.set_reach_avoid([TRACK] * 3)


@pytest.mark.parametrize(
    ("keyword", "answer", "cause"),
    [
        ("state", lambda: 1 / 0, "ZeroDivisionError"),
        ("state", lambda: [np.nan, 0], "NaN"),
        ("state", lambda: [0, 0, 0], r"shape \(2,\)"),
        ("state", lambda: "far", "real numbers"),
        ("spec", lambda: None, "must return a ReachAvoid"),
        ("spec", lambda: wall_at(np.nan), "NaN"),
        ("spec", lambda: wp.ReachAvoid(avoid=wp.Circle([0, 0, 0], 1)), "3"),
    ],
)
@pytest.mark.parametrize("vector", [None, SyncVectorEnv, AsyncVectorEnv])
def test_a_bad_answer_names_the_function_and_leaves_no_certificate(keyword, answer, cause, vector):
    def misread(env, obs, info):
        return answer() if len(env.received) == 1 else obs if keyword == "state" else TRACK

    options = {"spec": TRACK, keyword: wp.FromEnv(misread)}
    inner = vector([CartEnv]) if vector else CartEnv()
    env = (wp.vector if vector else wp).SafetyShield(inner, CART, **options)
    action = COAST[None] if vector else COAST
    env.reset(seed=0)
    with pytest.raises((ValueError, TypeError, RuntimeError), match=f"FromEnv.misread.*{cause}"):
        env.step(action)
    with pytest.raises((RuntimeError, gym.error.ResetNeeded), match="call reset"):
        env.assess(action)
    assert inner.step(action)[1] == 1  # the workers live on
    assert env.reset(seed=0)[1]["safety"]["certified"]
    env.close()


def test_from_env_needs_a_function():
    with pytest.raises(TypeError, match=r"g\(env, obs, info\)"):
        wp.FromEnv(TRACK)


@pytest.mark.parametrize("spec", [wp.FromEnv(own_wall), own_wall])
def test_without_an_environment_there_is_nothing_to_read(spec):
    with pytest.raises(TypeError, match="only a wrapper has an environment.*set_reach_avoid"):
        wp.Shield(CART, spec)


@pytest.mark.parametrize(("pace", "lasts"), [(0.01, True), (0.02, True), (-0.01, False)])
def test_a_promise_lasts_while_the_world_keeps_to_its_forecasts(pace, lasts, recwarn):
    def receding(env, obs, info):
        (wall,) = wall_at(0.3 + pace * len(env.received)).avoid
        return wp.ReachAvoid(wp.Moving(wall, [0.01]), reach=wp.Circle(obs, 0.1))

    promise = {"episode_risk": 0.01, "episode_steps": 60}
    env = wp.SafetyShield(CartEnv(), CART, wp.FromEnv(receding), **promise)
    env.reset(seed=0)
    reports = [env.step(np.float32([1]))[4]["safety"] for _ in range(60)]
    assert reports[-1]["episode_certified"] == lasts
    assert any("new specification" in str(each.message) for each in recwarn) != lasts
    assert not any(report["violated"] and report["episode_certified"] for report in reports)
    assert sum(report["intervened"] for report in reports) > 20


def test_a_specification_at_each_step_gives_the_reports_of_a_new_shield():
    def task(state, step):
        bent = wp.Circle([2 + state[0]], 1.7, of=lambda x: x[0] + np.sin(x[1]))
        walls = [wall_at(state[0] + 0.1 + 0.01 * (step % 7 + k)).avoid[0] for k in range(5)]
        return wp.ReachAvoid(walls[: 5 - step // 8 % 2] + [bent] * (step > 20))

    reading = wp.FromEnv(lambda env, obs, info: task(obs, len(env.received)))
    env = wp.SafetyShield(CartEnv(), CART, reading, backup=brake)
    env.reset(seed=0, options={"start": [0.0, 0.3]})
    for step in range(1, 32):
        env = copy.deepcopy(env) if step == 14 else env
        state, *_, info = env.step(np.float32([1]))
        new = wp.Shield(CART, task(state, step), actions=wp.Box([-1], [1]), backup=brake)
        report = new.reset(state)
        for key in ("risk", "mean_clearance"):
            assert info["safety"][key] == pytest.approx(report[key], rel=1e-3)
        assert env.assess([1.0]).certified == new.assess([1.0]).certified


def test_only_a_copy_of_the_same_fixed_regions_is_not_packed_again():
    def specs():
        disc, box = wp.Circle([1, 2], 0.5, dims=[0, 1]), wp.Box([0], [1])
        discs = [wp.Circle([1, 2 + 1e-15], 0.5, [0, 1]), wp.Circle([1, 2], 0.6, [0, 1])]
        discs += [wp.Circle([1, 2], 0.5, [1, 0]), wp.Ellipsoid([1, 2], np.eye(2), [0, 1])]
        faces = [wp.Polytope(np.ones(shape), np.ones(shape[0])) for shape in ((1, 2), (2, 1))]
        placed = [wp.ReachAvoid(reach=disc), wp.ReachAvoid(stay_in=disc), wp.ReachAvoid()]
        return placed + [wp.ReachAvoid(each) for each in (disc, box, [disc, box], *discs, *faces)]

    found = [[repeats(new, old) for old in specs()] for new in specs()]
    assert np.array_equal(found, np.eye(len(found)))
    for region in (wp.Moving(wp.Box([0], [1]), [0.1]), wp.Box([0], [1], of=np.sin)):
        assert not repeats(wp.ReachAvoid(region), wp.ReachAvoid(region))
