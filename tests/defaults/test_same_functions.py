"""Samples never decide that two functions are the same, or that one is periodic."""

import types

import gymnasium as gym
import numpy as np
import pytest
import torch

import wassprop_gym as wp

NOISE = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0.002**2), 2e-4)
WALKER = wp.System(lambda x, u: x + 0.2 * u, NOISE, action_dim=2)


class Field(gym.Env):
    observation_space = gym.spaces.Box(0, 99, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,), np.float64)
    fire = np.array([55.0, 50.0])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([50.0, 50.0])
        return self.x, {}

    def step(self, action):
        self.x = self.x + 0.2 * action + self.np_random.normal(0, 0.002, 2)
        return self.x, 0.0, False, False, {}


def heat(world):
    return wp.Box([0.3], [np.inf], of=lambda x: [np.exp(-np.sum((x - world.fire) ** 2))])


def test_a_fire_that_moves_far_from_the_origin_is_followed():
    spec = wp.FromEnv(lambda env, obs, info: wp.ReachAvoid(avoid=heat(env)))
    env = wp.SafetyShield(field := Field(), WALKER, spec, episode_risk=0.01, episode_steps=40)
    for fire, heading in [([55, 50], [1.0, 0.0]), ([50, 55], [0.0, 1.0])]:
        field.fire = np.array(fire, float)
        env.reset(seed=fire[0])
        steps = [env.step(np.array(heading)) for _ in range(40)]
        assert 1.097 < min(np.linalg.norm(step[0] - fire) for step in steps) < 1.5
        assert all(step[4]["safety"]["episode_certified"] for step in steps)


def test_objects_of_every_kind_are_followed():
    world, table = types.SimpleNamespace(fire=np.array([55.0, 50.0])), {"fire": [55.0, 50.0]}
    shift = torch.nn.Linear(2, 2).double().requires_grad_(False)
    shift.weight[:], shift.bias[:] = torch.eye(2), -torch.tensor([55.0, 50.0])
    regions = [
        heat(world),
        wp.Box([0.3], [np.inf], of=lambda x: [np.exp(-np.sum((x - table["fire"]) ** 2))]),
        wp.Box([0.3], [np.inf], of=lambda x: torch.exp(-(shift(x) ** 2).sum())),
    ]
    places = [[55.0, 50.0], [50.0, 55.0]]
    assert [region.contains(places).tolist() for region in regions] == [[True, False]] * 3
    world.fire[:] = table["fire"] = places[1]
    shift.bias[:] = -torch.tensor(places[1])
    assert [region.contains(places).tolist() for region in regions] == [[False, True]] * 3


def watch(of):
    spec = wp.ReachAvoid(avoid=wp.Box([0.5], [9], of=of))
    return wp.Monitor(WALKER.with_angles([0]), spec, actions=wp.Box([-1, -1], [1, 1]), horizon=1)


@pytest.mark.parametrize(
    "of",
    [
        lambda x: np.sin(x[0]) + np.exp(-1e6 * (x[0] - 3.1) ** 2),
        lambda x: np.cos(x[0]) + x[0] * np.exp(-((x[1] - 50) ** 2)),
        lambda x: np.sin(x[0] / 2) * np.maximum(x[1] - 30, 0),
        lambda x: np.sin(1.00001 * x[0]),
    ],
)
def test_a_function_that_only_seems_periodic_is_refused(of):
    with pytest.raises(ValueError, match=r"angle x\[0\] makes a full turn"):
        watch(of)


@pytest.mark.parametrize(
    "of",
    [
        lambda x: np.sin(3 * x[0] + x[1]) * x[1],
        lambda x: np.sin(x[0] / 2) ** 2,
        lambda x: np.abs(np.sin(x[0] / 2)) * x[1],
        lambda x: np.sin(x[0] / 2) * np.cos(x[0] / 2 + 1),
        lambda x: np.tan(x[0] / 2),
        lambda x: np.where(np.sin(x[0]) > 0, np.cos(x[0]), x[1]),
    ],
)
def test_a_periodic_function_is_taken(of):
    monitor = watch(of)
    for state in np.random.default_rng(0).uniform(-3, 3, (10, 2)):
        assert monitor.reset(state + np.array([2 * np.pi, 0]))["violated"] == (
            0.5 <= of(state) <= 9
        )
