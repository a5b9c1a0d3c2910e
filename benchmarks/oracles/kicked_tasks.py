"""Tasks whose policy steers at a hazard, and whose noise spends its whole radius on kicks into it.

After the Gaussian draw, the state is `d` away from the hazard, and is moved into it with the chance
`(radius / d)^2`. Given the past, that coupling costs at most `radius^2`, so the law is in the ball.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

import wassprop_gym as wp


@dataclass(frozen=True)
class Task:
    """`f` also takes states and actions as columns. `gap` is the shortest move into the hazard."""

    f: Callable
    deviations: list
    radius: float
    spec: wp.ReachAvoid
    actions: gym.Space
    start: list
    gap: Callable
    policy: Callable
    brake: Callable
    steps: int = 60

    @property
    def system(self):
        center = wp.GaussianMixture.normal(np.zeros(len(self.start)), np.square(self.deviations))
        action_dim = int(np.prod(self.actions.shape))
        return wp.System(self.f, wp.AmbiguityBall(center, self.radius), action_dim=action_dim)


def _to_wall(limit):
    def gap(x):
        move = np.zeros_like(x)
        move[:, 0] = np.sign(x[:, 0] + 1e-300) * np.maximum(limit - np.abs(x[:, 0]), 0)
        return move

    return gap


def _to_disc(x):
    length = np.linalg.norm(x[:, :2], axis=1, keepdims=True)
    return np.pad(-x[:, :2] / length * np.maximum(length - 1, 0), ((0, 0), (0, 2)))


def _swing(x, u):
    speed = x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0])
    return np.array([x[0] + 0.05 * speed, speed])


def _thrust(limit, count=1):
    return gym.spaces.Box(-limit, limit, (count,), np.float32)


TASKS = {
    "cart": Task(
        lambda x, u: np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]]),
        *([0.002, 0.002], 0.002, wp.ReachAvoid(stay_in=wp.Box([-3], [3], dims=[0])), _thrust(1)),
        *([2.0, 0.0], _to_wall(3), lambda x: np.ones((len(x), 1)), lambda x: -5 * x[1:]),
    ),
    "pendulum": Task(
        _swing,
        *([0, 0.005], 3e-4, wp.ReachAvoid(stay_in=wp.Box([-0.2], [0.2], dims=[0])), _thrust(2)),
        *([0.0, 0.0], _to_wall(0.2), lambda x: np.ones((len(x), 1))),
        lambda x: np.array([-12 * x[0] - 3 * x[1]]),
    ),
    "disc": Task(
        lambda x, u: np.concatenate([x[:2] + 0.1 * x[2:], 0.9 * x[2:] + 0.2 * u]),
        *([0.002, 0.002, 0.01, 0.01], 0.002, wp.ReachAvoid(avoid=[wp.Circle([0, 0], 1, [0, 1])])),
        *(_thrust(1, 2), [2.0, 0.3, 0.0, 0.0], _to_disc, lambda x: np.clip(-x[:, :2], -1, 1)),
        lambda x: -2 * x[2:],
    ),
    "thruster": Task(
        lambda x, u: np.array([x[0] + 0.1 * x[1], 0.95 * x[1] + 0.03 * (u[0] - 1)]),
        *([0.001, 0.001], 0.002, wp.ReachAvoid(stay_in=wp.Box([-2], [2], dims=[0]))),
        *(gym.spaces.Discrete(3), [1.2, 0.0], _to_wall(2), lambda x: np.full(len(x), 2)),
        lambda x: 1 - 30 * x[1:],
    ),
}


class Kicked(VectorEnv):
    def __init__(self, task, count):
        self.task, self.num_envs = task, count
        self.metadata = {"autoreset_mode": AutoresetMode.DISABLED}
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (len(task.start),), float)
        self.single_action_space = task.actions
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(task.actions, count)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.tile(self.task.start, (self.num_envs, 1))
        self.crashed, self.exposure = np.zeros(self.num_envs, bool), np.zeros(self.num_envs)
        return self.x.copy(), {}

    def step(self, actions):
        task, count = self.task, self.num_envs
        x = task.f(self.x.T, np.reshape(actions, (count, -1)).astype(float).T).T
        x = x + self.np_random.normal(size=x.shape) * task.deviations
        move = 1.0001 * task.gap(x)
        chance = task.radius**2 / np.maximum((move**2).sum(axis=1), task.radius**2)
        kicked = self.np_random.random(count) < chance
        self.exposure += chance * ~self.crashed
        self.x, self.crashed = x + move * kicked[:, None], self.crashed | kicked
        never = np.zeros(count, bool)
        return self.x.copy(), np.zeros(count), never, never, {}


class Outcome(NamedTuple):
    """Counts of episodes, and of steps that were uncertified under a promise.

    `chance` sums each step's chance of being the first crash. Its mean is the chance of a crash
    too, and it varies far less than the count does.
    """

    episodes: int
    promised: int
    crashed: int
    uncertified: int
    chance: float


def attack(task: Task, episodes: int, seed: int = 0, **options: Any) -> Outcome:
    """Run whole episodes side by side. The simulator, not the shield, says which have crashed."""
    bare = Kicked(task, episodes)
    env = wp.vector.SafetyShield(bare, task.system, task.spec, **options)
    x, info = env.reset(seed=seed)
    promised, uncertified = int(info["safety"]["episode_certified"].sum()), 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the specification was violated")
        for _ in range(task.steps):
            before = info["safety"]["episode_certified"]
            x, *_, info = env.step(task.policy(x).astype(task.actions.dtype))
            uncertified += int((before & ~info["safety"]["action_certified"]).sum())
    return Outcome(episodes, promised, int(bare.crashed.sum()), uncertified, bare.exposure.mean())
