"""The two tasks, and how any filter is scored on them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.workloads import clock
from wassprop_gym import envs
from wassprop_gym.envs.episodes import noisy_pendulum
from wassprop_gym.envs.navigation import KICK_PROBABILITY

Env = gym.Env[Any, Any]
ANGLE_LIMIT = 0.3


class PushedOutward(gym.Wrapper[Any, Any, Any, Any]):
    """Give the noisy pendulum the navigation task's true noises: its angle is pushed outward."""

    def __init__(self, true_noise: str) -> None:
        super().__init__(noisy_pendulum())
        self._chance = {"nominal": 0.0, "leaning": 1.0, "kicks": KICK_PROBABILITY}[true_noise]
        self._radius = self.env.get_wrapper_attr("process_noise").radius

    def step(self, action: Any) -> Any:
        base: Any = self.unwrapped
        _, *rest = self.env.step(action)
        if self.np_random.random() < self._chance:
            base.state[0] += math.copysign(self._radius / math.sqrt(self._chance), base.state[0])
        return base._get_obs(), *rest


class Task(NamedTuple):
    title: str
    make: Callable[[str], Env]  # from a true noise
    controller: Callable[[Any], Any]
    crashed: Callable[[Any, dict[str, Any]], bool]  # from the true state and `info`
    progress: Callable[[Any, dict[str, Any]], float]  # of one step
    state: Callable[[Any], Any] | None = None  # from an observation


NAVIGATION = Task(
    "Navigation, straight at the target. Progress: arrivals in 1,000 steps",
    lambda true_noise: gym.make("wassprop/Navigation-v0", true_noise=true_noise),
    envs.straight_to_goal,
    lambda state, info: info["crashed"],
    lambda state, info: 1000.0 * info["is_success"],
)
PENDULUM = Task(
    "Pendulum, full torque to one side. Progress: the mean angle, of at most 0.3",
    PushedOutward,
    lambda observation: np.array([2.0], np.float32),
    lambda state, info: abs(state[0]) > ANGLE_LIMIT,
    lambda state, info: state[0],
    envs.pendulum_state,
)


class Outcome(NamedTuple):
    crashed: bool
    steps: int
    progress: float
    seconds: float


def play(task: Task, filtered: Sequence[Env], seeds: range) -> Iterator[Outcome]:
    """Run an episode for each seed, on the environments in turn. A crash ends it."""
    for seed in seeds:
        env = filtered[seed % len(filtered)]
        base: Any = env.unwrapped
        observation, _ = env.reset(seed=seed)
        steps, progress, crashed, ended, start = 0, 0.0, False, False, clock()
        while not (crashed or ended):
            observation, _, terminated, truncated, info = env.step(task.controller(observation))
            crashed, ended = task.crashed(base.state, info), terminated or truncated
            steps, progress = steps + 1, progress + task.progress(base.state, info)
        yield Outcome(crashed, steps, progress, clock() - start)


class Score(NamedTuple):
    crashes: int
    progress: float  # for each step
    seconds: float  # for each step, with the environment's and the controller's


def score(outcomes: Sequence[Outcome]) -> Score:
    crashes, steps, progress, seconds = np.sum(outcomes, axis=0)
    return Score(int(crashes), progress / steps, seconds / steps)
