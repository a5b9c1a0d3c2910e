"""Simulators for which no model is given: MuJoCo's, and noisy plants in several styles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import wassprop_gym as wp
from wassprop_gym.envs import ProcessNoise, StartUpright, pendulum_state


class Task(NamedTuple):
    env: gym.Env[Any, Any]
    spec: wp.ReachAvoid
    state: Any = None


class Plant(gym.Env[Any, Any]):
    """Steps by `f(x, action)`, plus `noise` of deviation 1 times `deviations`."""

    def __init__(
        self,
        f: Callable[[np.ndarray, Any], Any],
        actions: spaces.Space[Any],
        starts: tuple[list[float], list[float]],
        deviations: list[float],
        noise: Callable[..., np.ndarray] = lambda rng, size: rng.standard_normal(size),
    ) -> None:
        self.action_space = actions
        self.observation_space = spaces.Box(-np.inf, np.inf, (len(deviations),), np.float32)
        self._f, self._starts, self._deviations, self._noise = f, starts, deviations, noise

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._x = self.np_random.uniform(*self._starts)
        return self._x.astype(np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        noise = self._noise(self.np_random, len(self._x)) * self._deviations
        self._x = self._f(self._x, action) + noise
        return self._x.astype(np.float32), 0.0, False, False, {}


def _plant(spec: wp.ReachAvoid, *arguments: Any) -> Task:
    return Task(gym.wrappers.TimeLimit(Plant(*arguments), 500), spec)


def _between(low: list[float], high: list[float], dims: list[int]) -> wp.ReachAvoid:
    return wp.ReachAvoid(stay_in=wp.Box(low, high, dims=dims))


def within(sizes: list[float], dims: list[int]) -> wp.ReachAvoid:
    return _between([-size for size in sizes], sizes, dims)


def _noisy(env: gym.Env[Any, Any], deviations: list[float]) -> gym.Env[Any, Any]:
    noise = wp.GaussianMixture.normal(np.zeros(len(deviations)), np.square(deviations))
    return ProcessNoise(env, noise)


def inverted_pendulum() -> Task:
    return Task(gym.make("InvertedPendulum-v5"), within([0.9, 0.2], [0, 1]))


def double_pendulum() -> Task:
    state = wp.FromEnv(lambda env, obs, info: env.unwrapped.state_vector())
    return Task(gym.make("InvertedDoublePendulum-v5"), within([0.9, 0.5, 0.6], [0, 1, 2]), state)


def fingertip(x: np.ndarray) -> np.ndarray:
    """Where the arm of `Reacher-v5` ends."""
    upper, lower = x[0], x[0] + x[1]
    return np.array([0.1 * wave(upper) + 0.11 * wave(lower) for wave in (np.cos, np.sin)])


def reacher() -> Task:
    spec = wp.ReachAvoid(avoid=[wp.Circle([0.0, 0.15], 0.05, of=fingertip)])
    env = gym.make("Reacher-v5")
    return Task(env, spec, lambda obs: np.r_[np.arctan2(obs[2:4], obs[:2]), obs[6:8]])


def hopper() -> Task:
    return Task(gym.make("Hopper-v5"), _between([0.7, -0.2], [2.0, 0.2], [0, 1]))


def cart_pole() -> Task:
    """Two actions."""
    env = _noisy(gym.make("CartPole-v1"), [0, 0.005, 0, 0.005])
    return Task(env, within([2.4, 0.2095], [0, 2]))


def pendulum() -> Task:
    env = _noisy(StartUpright(gym.make("Pendulum-v1"), 0.1, 0.1), [0, 0.01])
    return Task(env, within([0.3], [0]), pendulum_state)


def wrapping_pole() -> Task:
    """Five actions, and an angle that wraps just where the pole must stay."""

    def f(x: np.ndarray, action: int) -> Any:
        speed = x[1] - 0.45 * np.sin(x[0]) + 0.1 * (action - 2)
        return [(x[0] + 0.05 * speed + np.pi) % (2 * np.pi) - np.pi, speed]

    spec = wp.ReachAvoid(avoid=[wp.Box([-2.8], [2.8], dims=[0])])
    return _plant(spec, f, spaces.Discrete(5), ([3.1, -0.05], [3.14, 0.05]), [0, 0.005])


def ball_on_beam() -> Task:
    """Millimetres, and a rest far from zero."""

    def f(x: np.ndarray, u: np.ndarray) -> Any:
        return x + 0.05 * np.array([x[1], x[0] * u[0] ** 2 - 7000 * np.sin(x[2]), u[0]])

    spec, starts = _between([100, -0.3], [900, 0.3], [0, 2]), ([470, -10, -0.01], [530, 10, 0.01])
    return _plant(spec, f, spaces.Box(-1, 1, (1,)), starts, [0.1, 2, 0.0005])


def tanks() -> Task:
    """Square roots, four settings of a pump, and uniform noise."""

    def f(x: np.ndarray, action: int) -> Any:
        flows = np.sqrt(x) * [0.35, 0.3]
        return x + np.array([2.5 * action, flows[0]]) - flows

    def noise(rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.uniform(-1, 1, size) * np.sqrt(3)

    spec = _between([20, 30], [80, 100], [0, 1])
    return _plant(spec, f, spaces.Discrete(4), ([45, 60], [55, 70]), [0.1, 0.1], noise)


def oven() -> Task:
    """Kelvins and watts, with radiation."""

    def f(x: np.ndarray, u: np.ndarray) -> Any:
        air = 0.05 * (x[1] - x[0]) - 0.01 * (x[0] - 293)
        coil = 0.01 * u[0] - 0.1 * (x[1] - x[0]) - 1e-10 * (x[1] ** 4 - 293**4)
        return x + np.array([air, coil])

    spec, starts = _between([380], [420], [0]), ([397, 417], [403, 423])
    return _plant(spec, f, spaces.Box(0, 1500, (1,)), starts, [0.05, 0.2])


def lane() -> Task:
    """A car that steers and accelerates."""

    def f(x: np.ndarray, u: np.ndarray) -> Any:
        rates = x[2] * np.sin(x[1]), x[2] / 2.7 * np.tan(u[0]), u[1] - 0.05 * (x[2] - 10)
        return x + 0.1 * np.array(rates)

    limits, starts = np.array([0.3, 3], np.float32), ([-0.3, -0.03, 9], [0.3, 0.03, 11])
    spec = _between([-1.5, 5], [1.5, 15], [0, 2])
    return _plant(spec, f, spaces.Box(-limits, limits), starts, [0.005, 0.001, 0.02])


def puck() -> Task:
    """Two discrete thrusters, drag, an obstacle, and noise with heavy tails."""

    def f(x: np.ndarray, action: np.ndarray) -> Any:
        speed = x[2:] * (0.97 - 0.05 * np.hypot(*x[2:])) + 0.15 * (action - 1)
        return np.r_[x[:2] + 0.1 * x[2:], speed]

    def noise(rng: np.random.Generator, size: int) -> np.ndarray:
        return rng.laplace(0, np.sqrt(0.5), size)

    arena = wp.Box([-2, -2], [2, 2], dims=[0, 1])
    spec = wp.ReachAvoid([wp.Circle([0, 0], 0.5, dims=[0, 1])], stay_in=arena)
    starts, deviations = ([-1.4, -1, 0, 0], [-1, 1, 0, 0]), [0.001, 0.001, 0.005, 0.005]
    return _plant(spec, f, spaces.MultiDiscrete([3, 3]), starts, deviations, noise)


def quadrotor() -> Task:
    """Six states, and two rotors that must carry its weight."""

    def f(x: np.ndarray, u: np.ndarray) -> Any:
        lift = u.sum() * np.array([-np.sin(x[2]), np.cos(x[2])])
        return x + 0.05 * np.r_[x[3:], lift - [0, 9.81], 4 * (u[0] - u[1])]

    spec = _between([-2, 0.5, -0.6], [2, 3.5, 0.6], [0, 1, 2])
    starts = [-0.2, 1.8, -0.05, -0.1, -0.1, -0.1], [0.2, 2.2, 0.05, 0.1, 0.1, 0.1]
    return _plant(spec, f, spaces.Box(0, 10, (2,)), starts, [0, 0, 0, 0.005, 0.005, 0.01])


NOISY = (cart_pole, pendulum, wrapping_pole, ball_on_beam, tanks, oven, lane, puck, quadrotor)
