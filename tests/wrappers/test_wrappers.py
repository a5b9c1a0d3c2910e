"""The wrappers keep Gymnasium's contracts, alone and vectorised."""

import copy
import functools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from tests.systems import CART, STEPPED_CART, TRACK, CartEnv, brake

NAMES = ["SafetyMonitor", "SafetyShield"]


def run(env, steps):
    env.action_space.seed(0)
    return [env.reset(seed=0), *(env.step(env.action_space.sample()) for _ in range(steps))]


def patchy(observation):
    """A sensor that sometimes fails, and sometimes gives a belief."""
    digit = int(observation[0] * 1e6) % 5
    return (
        None
        if digit == 0
        else gaussian_ball(observation, 1e-6, 1e-4)
        if digit == 1
        else observation
    )


@pytest.mark.filterwarnings("ignore:.*unwrapped")
@pytest.mark.parametrize("name", NAMES)
def test_check_env_passes_and_the_spec_keeps_every_argument(name):
    options = {"backup": brake, "horizon": 4, "max_risk": 0.2, "state": patchy}
    options |= {"penalty": 3.0} if name == "SafetyShield" else {}
    env = getattr(wp, name)(gym.make("tests/Cart-v0"), CART, TRACK, **options)
    check_env(env, skip_render_check=True)
    np.testing.assert_equal(run(gym.make(env.spec), 20), run(env, 20))
    np.testing.assert_equal(run(copy.deepcopy(env), 20), run(env, 20))


def test_a_monitor_changes_nothing_but_info():
    watched, bare = run(wp.SafetyMonitor(CartEnv(), CART, TRACK), 30), run(CartEnv(), 30)
    np.testing.assert_equal([step[:-1] for step in watched], [step[:-1] for step in bare])


@pytest.mark.parametrize("name", NAMES)
def test_info_always_has_the_same_keys_types_and_shapes(name):
    env = getattr(wp, name)(CartEnv(), CART, TRACK, state=patchy)
    layouts = [
        {key: (type(v), np.asarray(v).dtype, np.shape(v)) for key, v in step[-1]["safety"].items()}
        for step in run(env, 40)
    ]
    assert all(layout == layouts[0] for layout in layouts)
    assert {kind for kind, _, _ in layouts[0].values()} <= {bool, int, float, np.ndarray}


def test_cost_is_the_violation_unless_the_environment_sets_it():
    class Costly(CartEnv):
        def step(self, action):
            return *super().step(action)[:4], {"cost": 0.3}

    env = wp.SafetyMonitor(Costly(), CART, TRACK)
    assert env.reset(options={"start": [2.0, 0.0]})[1]["cost"] == 1
    assert env.step(np.zeros(1))[4]["cost"] == 0.3


@pytest.mark.parametrize("state", [None, lambda observation: observation.astype(float)])
def test_float32_observations_are_covered_and_raise_no_alarm(state):
    class Exact(CartEnv):
        def step(self, action):
            self.state = CART(self.state, action)
            return self.observe(), 0.0, False, False, {}

    env = wp.SafetyMonitor(
        Exact(dtype=np.float32), CART.with_noise(gaussian_ball([0, 0], 0, 0)), TRACK, state=state
    )
    env.reset(seed=0)
    for action in np.random.default_rng(0).uniform(-1, 1, (300, 1)):
        report, truth = env.step(action)[4]["safety"], env.unwrapped.state
        assert report["assumptions_hold"]
        assert np.linalg.norm(report["mean"] - truth) <= report["radius"] < 1e-5


def assert_same_rows(found, expected, rows):
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        assert found[key].dtype == values.dtype, key
        np.testing.assert_array_equal(found[key][rows], values[rows], key)


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("count", "discrete", "state"), [(3, True, patchy), (18, False, None), (2, False, np.copy)]
)
def test_vectorising_then_wrapping_equals_wrapping_then_vectorising(
    name, mode, count, discrete, state
):
    make = functools.partial(CartEnv, discrete, np.float32, 30)
    model = (STEPPED_CART if discrete else CART, TRACK)
    options = {"state": state} | ({"penalty": 0.5} if name == "SafetyShield" else {})
    inner = SyncVectorEnv([make] * count, autoreset_mode=mode)
    batched = getattr(wp.vector, name)(inner, *model, **options)
    singles = SyncVectorEnv(
        [lambda: getattr(wp, name)(make(), *model, **options)] * count, autoreset_mode=mode
    )
    everyone, endings = np.ones(count, dtype=bool), 0
    assert_same_rows(
        batched.reset(seed=0)[1]["safety"], singles.reset(seed=0)[1]["safety"], everyone
    )
    batched.action_space.seed(0)
    for _ in range(60):
        actions = np.maximum(batched.action_space.sample(), batched.action_space.sample())
        (*found, info), (*expected, single_info) = batched.step(actions), singles.step(actions)
        np.testing.assert_equal(found, expected)
        assert_same_rows(info["safety"], single_info["safety"], everyone)
        np.testing.assert_equal(info["cost"], single_info["cost"])
        ended = found[2] | found[3]
        endings += ended.any() and not ended.all()
        if ended.any() and mode == AutoresetMode.SAME_STEP:
            assert_same_rows(
                info["final_info"]["safety"], single_info["final_info"]["safety"], ended
            )
        if ended.any() and mode == AutoresetMode.DISABLED:
            infos = [env.reset(options={"reset_mask": ended})[1] for env in (batched, singles)]
            assert_same_rows(infos[0]["safety"], infos[1]["safety"], ended)
    assert endings > 1
    assert batched.assess(actions).risk[1] == singles.envs[1].assess(actions[1]).risk
    assert batched.tube[1][-1].radius == singles.envs[1].tube[-1].radius
    assert batched.ball[1].radius == singles.envs[1].ball.radius
    if discrete:
        np.testing.assert_equal(batched.action_masks(), singles.call("action_masks"))


def test_vector_info_can_become_a_list():
    env = wp.vector.SafetyShield(SyncVectorEnv([CartEnv] * 2), CART, TRACK)
    infos = gym.wrappers.vector.DictInfoToList(env).reset(seed=0)[1]
    assert infos[1]["safety"]["tube_mean"].shape == (10, 2)


def test_a_vector_shield_ends_episodes_only_where_the_caller_resets():
    with pytest.raises(ValueError, match="AutoresetMode.DISABLED"):
        wp.vector.SafetyShield(SyncVectorEnv([CartEnv]), CART, TRACK, end_uncertified=True)
    inner = SyncVectorEnv([CartEnv] * 2, autoreset_mode=AutoresetMode.DISABLED)
    env = wp.vector.SafetyShield(inner, CART, TRACK, end_uncertified=True)
    env.reset(seed=0)
    env.reset(options={"reset_mask": np.array([False, True]), "start": [0.9, 0.7]})
    assert env.step(np.zeros((2, 1)))[2].tolist() == [False, True]


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_single_wrappers_work_in_other_processes(context):
    def make():
        return wp.SafetyShield(CartEnv(longest=12), CART, TRACK, backup=brake)

    env = AsyncVectorEnv([make] * 2, context=context)
    try:
        np.testing.assert_equal(run(env, 20), run(SyncVectorEnv([make] * 2), 20))
    finally:
        env.close()


def test_mismatched_environments_are_refused():
    with pytest.raises(ValueError, match="pass state=function"):
        wp.SafetyMonitor(gym.make("Pendulum-v1"), CART, TRACK)
    with pytest.raises(ValueError, match="pass action_dim=1"):
        wp.SafetyMonitor(CartEnv(), wp.System(np.add, CART.noise, action_dim=2), TRACK)
    with pytest.raises(TypeError, match="wassprop_gym.vector.SafetyShield"):
        wp.SafetyShield(SyncVectorEnv([CartEnv]), CART, TRACK)
    with pytest.raises(TypeError, match="wassprop_gym.SafetyMonitor"):
        wp.vector.SafetyMonitor(CartEnv(), CART, TRACK)


def test_an_error_after_the_environment_has_moved_leaves_no_stale_ball():
    readings = iter([[0.0, 0.0], "lost", [0.0, 0.0]])
    env = wp.SafetyShield(CartEnv(), CART, TRACK, state=lambda observation: next(readings))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="state must be real numbers"):
        env.step(np.zeros(1))
    with pytest.raises(RuntimeError, match="call reset"):
        env.assess([0.0])
    assert env.reset()[1]["safety"]["certified"]


def test_a_copy_of_info_shares_no_array():
    report = wp.SafetyShield(CartEnv(), CART, TRACK).reset(seed=0)[1]["safety"]
    twin = copy.deepcopy(report)
    np.testing.assert_equal(twin, report)
    assert not any(np.shares_memory(twin[key], report[key]) for key in report)


def test_an_id_or_a_constant_backup_gets_its_mend():
    with pytest.raises(TypeError, match=r"gymnasium\.make"):
        wp.SafetyMonitor("CartPole-v1", CART, TRACK)
    with pytest.raises(TypeError, match="backup=lambda x: action"):
        wp.SafetyShield(CartEnv(), CART, TRACK, backup=np.zeros(1))
