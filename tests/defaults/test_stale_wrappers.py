"""No wrapper speaks of a state that the plant has left."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

import wassprop_gym as wp
from tests.systems import CART, TRACK, CartEnv, brake, cart

PUSH = np.float32([1])
OPTIONS = {"backup": brake, "horizon": 10}
LIVE = wp.FromEnv(lambda env, obs, info: env.unwrapped.state)


def shield(make, count, **options):
    if not count:
        return wp.SafetyShield(make(), CART, TRACK, **OPTIONS), PUSH
    env = wp.vector.SafetyShield(SyncVectorEnv([make] * count, **options), CART, TRACK, **OPTIONS)
    return env, np.tile(PUSH, (count, 1))


def assert_lost_until_reset(env, action, match=None):
    for ask in (env.step, env.assess, lambda _: env.ball):
        with pytest.raises((ResetNeeded, RuntimeError), match=match):
            ask(action)
    env.reset(seed=0)
    assert np.all(env.step(action)[4]["safety"]["action_certified"])


class Failing(CartEnv):
    fails = False

    def _fail(self, result):
        if self.fails:
            self.state, self.fails = np.array([0.99, 0.7]), False
            raise OSError("timeout")
        return result

    def reset(self, **options):
        return self._fail(super().reset(**options))

    def step(self, action):
        return self._fail(super().step(action))


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("call", ["step", "reset"])
def test_an_error_after_the_plant_has_moved(call, count):
    env, action = shield(Failing, count)
    env.reset(seed=0)
    (env.unwrapped.envs[1] if count else env.unwrapped).fails = True
    with pytest.raises(OSError, match="timeout"):
        env.step(action) if call == "step" else env.reset()
    assert_lost_until_reset(env, action)


@pytest.mark.parametrize("count", [0, 2])
def test_a_reset_beneath_the_wrapper(count):
    env, action = shield(CartEnv, count)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    env.unwrapped.reset(options={"start": [0.99, 0.7]})
    assert_lost_until_reset(env, action, "reset beneath")
    assert np.all(twin.step(action)[4]["safety"]["action_certified"])


def test_a_member_that_was_reset_needs_only_its_own_reset():
    env, action = shield(CartEnv, 3)
    env.reset(seed=0)
    env.unwrapped.envs[1].reset(options={"start": [0.99, 0.7]})
    with pytest.raises(ResetNeeded, match=r"environments \[1\]"):
        env.step(action)
    env.reset(options={"reset_mask": np.array([False, True, False])})
    assert env.step(action)[4]["safety"]["action_certified"].all()


class Restarting(CartEnv):
    """After three steps it resets itself near the wall, and shows the last state or the start."""

    def __init__(self, shows_start=False):
        super().__init__()
        self.shows_start = shows_start

    def step(self, action):
        last, *rest = super().step(action)
        if len(self.received) != 3:
            return last, *rest
        start, _ = self.reset(options={"start": [0.99, 0.7]})
        return start if self.shows_start else last, 0.0, False, False, {}


@pytest.mark.parametrize("count", [0, 2])
def test_an_environment_that_resets_itself_unseen(count):
    env, action = shield(Restarting, count)
    env.reset(seed=0)
    certified = [np.any(env.step(action)[4]["safety"]["certified"]) for _ in range(3)]
    assert certified == [True, True, False]
    assert_lost_until_reset(env, action, "reset beneath")


@pytest.mark.filterwarnings("ignore")
def test_an_environment_that_resets_itself_is_followed_from_its_start():
    env, action = shield(lambda: Restarting(shows_start=True), 0)
    env.reset(seed=0)
    assert [env.step(action)[4]["safety"]["certified"] for _ in range(3)] == [True, True, False]
    safety = env.step(action)[4]["safety"]
    assert safety["assumptions_hold"] and not safety["action_certified"]


class OwnAutoreset(gym.Wrapper):
    ended = False

    def step(self, action):
        if self.ended:
            self.ended = False
            return self.env.reset()[0], 0.0, False, False, {}
        result = self.env.step(action)
        self.ended = result[3]
        return result


@pytest.mark.parametrize("kind", [gym.wrappers.Autoreset, OwnAutoreset])
def test_an_autoreset_beneath_is_followed(kind):
    env = wp.SafetyShield(kind(CartEnv(longest=8)), CART, TRACK, **OPTIONS)
    env.reset(seed=0)
    for _ in range(30):
        safety = env.step(PUSH)[4]["safety"]
        assert safety["assumptions_hold"] and safety["mean"] == pytest.approx(env.unwrapped.state)


class InPlace(CartEnv):
    """One array is the state and the observation. An episode ends past the wall."""

    def __init__(self):
        super().__init__()
        self.state = np.zeros(2)

    def reset(self, *, seed=None, options=None):
        self.state[:] = 0.95, 0.6
        return self.state, {}

    def step(self, action):
        self.state[:] = cart(self.state, action)
        return self.state, 0.0, bool(self.state[0] > 1), False, {}


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("state", [LIVE, None, lambda obs: obs])
def test_the_last_report_shows_the_crash_that_a_reset_overwrites(kind, state):
    env = kind([InPlace] * 2, autoreset_mode=AutoresetMode.SAME_STEP)
    env = wp.vector.SafetyMonitor(env, CART, TRACK, state=state)
    env.reset(seed=0)
    info = env.step(np.zeros((2, 1), np.float32))[4]
    env.close()
    assert info["final_info"]["safety"]["violated"].all()
    assert info["final_info"]["safety"]["mean"][:, 0] == pytest.approx(1.01)
    assert info["safety"]["mean"][:, 0] == pytest.approx(0.95)


class Batched(VectorEnv):
    """Each episode lasts one step, from 0 to 0.06."""

    num_envs, metadata = 1, {"autoreset_mode": AutoresetMode.SAME_STEP}
    single_observation_space = gym.spaces.Box(-9, 9, (2,), np.float64)
    single_action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-9, 9, (1, 2), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1, 1))
    state = np.array([0, 0.6])

    def reset(self, *, seed=None, options=None):
        return self.state[None], {}

    def step(self, actions):
        info = {"final_obs": cart(self.state, actions[0])[None]}
        return self.state[None], np.zeros(1), np.ones(1, bool), np.zeros(1, bool), info


@pytest.mark.parametrize("state", [LIVE, wp.FromEnv(lambda env, obs, info: obs)])
def test_a_batched_environment_never_gives_its_start_as_its_end(state):
    env = wp.vector.SafetyMonitor(Batched(), CART, TRACK, state=state)
    env.reset(seed=0)
    last = env.step(np.zeros((1, 1), np.float32))[4]["final_info"]["safety"]
    assert last["mean"][0] == pytest.approx([0.06, 0.6]) and last["assumptions_hold"].all()
