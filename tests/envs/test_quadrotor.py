"""The quadrotor is a rigid body, and its model is its step."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.spatial.transform import Rotation

from wassprop_gym import envs
from wassprop_gym.envs.quadrotor import SPEC, hover, quadrotor_map

QUADROTOR = "wassprop/Quadrotor-v0"
pytestmark = pytest.mark.filterwarnings("ignore:.*(infinity|symmetric|unwrapped)")


def test_the_map_agrees_with_rotation_matrices_and_eulers_equations():
    rng, inertia = np.random.default_rng(0), np.array([0.008, 0.008, 0.014])
    for x, u in zip(rng.uniform(-1, 1, (20, 12)), rng.uniform(-1, 1, (20, 4)), strict=True):
        rates, pose = (quadrotor_map(x, u) - x) / 0.04, Rotation.from_euler("xyz", x[6:9])
        thrust = pose.apply([0, 0, 9.81 * (1 + 0.4 * u[0])])
        turned = (pose * Rotation.from_rotvec(1e-7 * x[9:])).as_euler("xyz")
        control = 64 * (0.3 * u[1:] - x[6:9]) - 14 * x[9:]
        spinning = control - np.cross(x[9:], inertia * x[9:]) / inertia
        expected = [
            x[3:6],
            thrust - [0, 0, 9.81] - 0.8 * x[3:6],
            (turned - x[6:9]) / 1e-7,
            spinning,
        ]
        np.testing.assert_allclose(rates, np.concatenate(expected), atol=1e-5)


def test_the_residuals_are_the_declared_noise_and_crashes_are_the_specifications():
    env = gym.make(QUADROTOR, render_mode="rgb_array")
    check_env(env.unwrapped)
    system = envs.model_of(env).system
    residuals = envs.collect_residuals(env, system, steps=1000, seed=0)
    deviations = np.sqrt(system.noise.center.covariance.diagonal())
    np.testing.assert_allclose(residuals.std(axis=0), deviations, rtol=0.1, atol=1e-12)
    for start in np.random.default_rng(0).uniform(-0.5, [8.5, 8.5, 3.5], (200, 3)):
        state, info = env.reset(options={"start": start})
        assert info["crashed"] == SPEC.violated(state)


def test_the_backup_stops_the_vehicle_within_the_horizon():
    x = np.r_[1, 1, 1, 3, -2, 1, np.zeros(6)]
    for _ in range(50):
        x = quadrotor_map(x, hover(x))
    assert np.abs(x[3:]).max() < 0.1
