"""Residuals collected from an environment are its noise, and nothing else."""

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.envs import ProcessNoise, collect_residuals, model_of, pendulum_state


def exact(name, **options):
    env = gym.make(name, **options)
    return env, model_of(env).system


def test_resets_and_discrete_actions_leave_no_trace():
    env, system = exact("CartPole-v1")
    residuals = collect_residuals(env, system, steps=300, seed=0)
    assert residuals.shape == (300, 4)
    assert np.abs(residuals).max() < 1e-6


def test_policy_sees_states_and_a_spinning_angle_is_unwrapped():
    env, system = exact("Pendulum-v1")
    seen = []

    def spin(state):
        seen.append(state)
        return 5.0 * np.sign(state[1])

    residuals = collect_residuals(env, system, spin, steps=200, state=pendulum_state, seed=0)
    assert np.abs(np.diff(np.array(seen)[:, 0])).max() > 5
    assert np.abs(residuals).max() < 1e-5


def test_steps_next_to_a_missed_measurement_are_left_out():
    env, system = exact("MountainCarContinuous-v0")
    calls = iter(range(100))
    residuals = collect_residuals(
        env,
        system,
        lambda state: [state[1]],
        steps=20,
        state=lambda observation: None if next(calls) in (0, 7, 8) else observation,
        seed=0,
    )
    assert len(residuals) == 20 - 1 - 3
    assert np.abs(residuals).max() < 1e-6


def test_action_that_a_shield_applied_is_the_one_that_counts():
    env, system = exact("Pendulum-v1", max_episode_steps=20)
    model = model_of(env)
    env = wp.SafetyShield(env, system, model.spec, state=pendulum_state, backup=model.backup)
    start = {"x_init": 0.1, "y_init": 0.1}
    residuals = collect_residuals(
        env, system, lambda state: 2, steps=60, state=pendulum_state, seed=0, options=start
    )
    assert np.abs(residuals).max() < 1e-5


def test_fitted_ball_recovers_the_process_noise_and_seeds_repeat():
    env, system = exact("Pendulum-v1")
    env = ProcessNoise(env, wp.GaussianMixture.normal([0, 0.02], [1e-4, 4e-4]))
    first, second = (
        collect_residuals(env, system, steps=1500, state=pendulum_state, seed=3) for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)
    ball = wp.fit_noise(first)
    assert np.linalg.norm(ball.center.mean - [0, 0.02]) < ball.radius < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"observation \(or pass state=...\) must have shape \(2,\)"),
        ({"state": lambda observation: None}, "none of the 5 steps"),
        ({"state": pendulum_state, "policy": lambda state: state}, r"policy\(state\) must have"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        collect_residuals(*exact("Pendulum-v1"), steps=5, **options)


class _Late(gym.Env):
    """An action arrives two steps after it is sent, and an episode has five."""

    observation_space = action_space = gym.spaces.Box(-9, 9, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.state, self.sent = np.zeros(1), [0.0, 0.0]
        return self.state, {}

    def step(self, action):
        self.sent.append(action[0])
        self.state = self.state / 2 + self.sent[-3] / 4
        return self.state, 0.0, False, len(self.sent) == 7, {}


def test_a_delay_is_followed_and_a_sensor_is_refused():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1.0), 0.1)
    late = wp.System(lambda x, u: x / 2 + u / 4, noise, action_dim=1, delay=2)
    assert np.abs(collect_residuals(_Late(), late, steps=23, seed=0)).max() < 1e-12
    sensed = wp.System(lambda x, u: x + u, noise, action_dim=1, sensor=wp.Sensor(None, noise))
    with pytest.raises(ValueError, match="pass a System with no sensor"):
        collect_residuals(_Late(), sensed)
