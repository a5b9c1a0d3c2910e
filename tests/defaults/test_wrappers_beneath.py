"""A wrapper that makes the user's system untrue is refused, unless the user covers it."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import SyncVectorEnv

import wassprop_gym as wp
from tests.systems import CART, TRACK, CartEnv, brake, cart

PUSH = np.float32([0.5])
BENEATH = {
    "RepeatAction": lambda: wrappers.RepeatAction(CartEnv(), 8),
    "StickyAction": lambda: wrappers.StickyAction(CartEnv(), 0.2),
    "RescaleAction": lambda: wrappers.RescaleAction(CartEnv(), np.float32(0), np.float32(1)),
    "DelayObservation": lambda: wrappers.DelayObservation(CartEnv(), 2),
    "NormalizeObservation": lambda: wrappers.NormalizeObservation(CartEnv()),
}


@pytest.mark.parametrize("name", BENEATH)
def test_it_is_refused_by_name_until_it_is_covered(name):
    for kind, env in [
        (wp.SafetyShield, BENEATH[name]()),
        (wp.SafetyMonitor, BENEATH[name]()),
        (wp.vector.SafetyShield, SyncVectorEnv([BENEATH[name]] * 2)),
    ]:
        with pytest.raises(ValueError, match=f"wrapped in {name}.*(covers|state)="):
            kind(env, CART, TRACK, horizon=5)
        with pytest.raises(ValueError, match=f"wrapped in {name}"):
            kind(env, CART, TRACK, horizon=5, covers=["TimeLimit"])
        kind(env, CART, TRACK, horizon=5, covers=getattr(wrappers, name))


@pytest.mark.filterwarnings("error")
def test_a_state_function_covers_observations():
    env = wrappers.TransformObservation(CartEnv(), lambda obs: 2 * obs, None)
    env = wp.SafetyMonitor(env, CART, TRACK, state=lambda obs: obs / 2)
    assert env.reset(seed=0)[1]["safety"]["mean"] == pytest.approx(env.unwrapped.state)


def test_a_covered_frame_skip_runs():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], [3e-6, 2e-4]), 1e-2)
    system = wp.System(lambda x, u: cart(cart(x, u), u), noise, action_dim=1)
    env = wrappers.RepeatAction(CartEnv(), 2)
    env = wp.SafetyMonitor(env, system, TRACK, covers="RepeatAction")
    env.reset(seed=0)
    assert all(env.step(PUSH)[4]["safety"]["assumptions_hold"] for _ in range(5))


class HiddenSkip(gym.Wrapper):
    def step(self, action):
        return self.advance(action)

    def advance(self, action):
        return [self.env.step(action) for _ in range(3)][-1]


@pytest.mark.parametrize("count", [0, 2])
def test_a_frame_skip_that_the_source_hides_is_refused_at_its_first_step(count):
    env = SyncVectorEnv([lambda: HiddenSkip(CartEnv())] * count) if count else HiddenSkip(CartEnv())
    with pytest.warns(UserWarning, match="HiddenSkip"):
        env = (wp.vector if count else wp).SafetyMonitor(env, CART, TRACK)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="HiddenSkip, which took 3 steps"):
        env.step(env.action_space.sample())


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def read(self, observation):
        return observation

    def brake(self, x):
        return brake(x)


@pytest.mark.filterwarnings("error:.*(copy|pickle)")
def test_arguments_that_hold_a_lock_keep_the_spec():
    sensor = Locked()
    options = {"state": sensor.read, "backup": sensor.brake, "horizon": 5}
    own = wp.SafetyShield(gym.make("tests/Cart-v0"), CART, TRACK, **options)
    ready = wp.envs.monitor(gym.make("CartPole-v1"), state=sensor.read)
    for env in (own, ready):
        spec = wrappers.RecordEpisodeStatistics(env).spec
        assert spec.additional_wrappers[0].kwargs["state"].__self__ is sensor
        assert gym.make(spec).reset(seed=0)[1]["safety"]["certified"]


def test_the_sensors_error_is_what_a_monitor_makes_of_it():
    error = np.array([0.02, 0.01])
    single = wp.SafetyMonitor(
        gym.make(EnvSpec("Cart", "tests.systems:CartEnv")), CART, TRACK, error=error
    )
    single = gym.make(EnvSpec.from_json(single.spec.to_json()))
    vector = wp.vector.SafetyMonitor(SyncVectorEnv([CartEnv] * 2), CART, TRACK, error=error)
    monitor = wp.Monitor(CART, TRACK, actions=wp.Box([-1], [1]))
    monitor.reset(single.reset(seed=0)[0], error=error)
    vector.reset(seed=0)
    observation, *_, info = single.step(PUSH)
    rows = vector.step(np.stack([PUSH, PUSH]))[4]["safety"]
    expected = monitor.step(PUSH, observation, error=error)
    assert expected["radius"] >= 0.02
    for key in ("radius", "risk"):
        assert info["safety"][key] == rows[key][0] == expected[key]
    with pytest.raises(ValueError, match="error must be non-negative"):
        wp.SafetyShield(CartEnv(), CART, TRACK, error=-1)


class Costly(CartEnv):
    """It returns six values, and changes its state in place."""

    def step(self, action):
        kept = self.state
        observation, reward, *rest = super().step(action)
        kept[:], self.state = self.state, kept
        return observation, reward, 0.0, *rest


def test_learning_and_residuals_take_what_the_wrappers_take():
    state = wp.FromEnv(lambda env, obs, info: env.unwrapped.state)
    residuals = wp.envs.collect_residuals(Costly(), CART, steps=300, state=state, seed=0)
    assert residuals.std(axis=0) == pytest.approx([0.001, 0.01], rel=0.2)
    system = wp.learn_system(Costly(longest=20), state=state, steps=1500, progress=False)
    assert system([0.05, 0.1], [0.5]) == pytest.approx([0.06, 0.15], abs=0.003)


def test_residuals_follow_a_shield_with_flat_info():
    env = wp.SafetyShield(CartEnv(), CART, TRACK, backup=brake, horizon=10, flat_info=True)
    residuals = wp.envs.collect_residuals(env, CART, lambda x: [1.0], steps=60, seed=0)
    assert np.abs(residuals).max() < 0.05
