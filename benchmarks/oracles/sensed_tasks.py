"""Tasks with a sensor, whose policy steers at a hazard while both noises spend their radii.

A share of each squared radius goes to a drift: the process leans toward the hazard, and the sensor
reads the state as farther from it. The rest goes to kicks. The process kicks the true state into
the hazard, with the chance that this allows. The sensor's kick has a given size, and makes the
shield believe in room that is not there.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

import wassprop_gym as wp
from benchmarks.oracles.kicked_tasks import TASKS, Kicked, Task


@dataclass(frozen=True)
class SensedTask:
    """The sensor reads the first `reads` coordinates, and the start is within `unknown`."""

    plant: Task
    reads: int
    deviation: float
    radius: float
    unknown: list
    missed: int = 0
    told: float = 1.0  # the part of both radii that the shield is told of

    @property
    def system(self) -> wp.System:
        center = wp.GaussianMixture.normal(np.zeros(self.reads), self.deviation**2)
        noise = wp.AmbiguityBall(center, self.told * self.radius)
        plant = replace(self.plant, radius=self.told * self.plant.radius).system
        sensor = wp.Sensor(lambda x: x[: self.reads], noise, missed=self.missed)
        return wp.System(self.plant.f, plant.noise, action_dim=plant.action_dim, sensor=sensor)

    @property
    def initial(self) -> wp.Box:
        return wp.Box(
            np.subtract(self.plant.start, self.unknown), np.add(self.plant.start, self.unknown)
        )


SENSED: dict[str, SensedTask] = {
    "cart": SensedTask(replace(TASKS["cart"], radius=1e-3), 1, 0.004, 2e-3, [0.05, 0.02], 1),
    "pendulum": SensedTask(
        replace(TASKS["pendulum"], deviations=[0, 0.002], radius=1e-4), 1, 5e-4, 2e-4, [0.02, 0.02]
    ),
    "disc": SensedTask(
        replace(TASKS["disc"], radius=1e-3), 2, 0.004, 2e-3, [0.05, 0.05, 0.02, 0.02], 2
    ),
}


class Tactic(NamedTuple):
    drift: float  # the share of each squared radius
    kick: float  # the size of the sensor's, in radii


class Misread(Kicked):
    """A reading is NaN where it is missed: as often as is allowed in half of the environments."""

    def __init__(self, task: SensedTask, count: int, tactic: Tactic) -> None:
        super().__init__(task.plant, count)
        self.sensed, self.tactic = task, tactic
        self.single_observation_space = gym.spaces.Box(-np.inf, np.inf, (task.reads,), float)
        self.observation_space = batch_space(self.single_observation_space, count)

    def _way(self) -> np.ndarray:
        move = self.task.gap(self.x)
        return move / (np.linalg.norm(move, axis=1, keepdims=True) + 1e-300)

    def _read(self) -> np.ndarray:
        task, (drift, kick), rng = self.sensed, self.tactic, self.np_random
        # A kick takes the drift's place, so the mean square is at most the radius's.
        size = np.where(rng.random(self.num_envs) < (1 - drift) / kick**2, kick, drift**0.5)
        readings = (self.x - task.radius * size[:, None] * self._way())[:, : task.reads]
        readings = readings + task.deviation * rng.normal(size=readings.shape)
        readings[1::2] *= np.nan if self.time % (task.missed + 1) else 1.0
        return readings

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = (
            self.x + self.np_random.choice([-1, 1], self.x.shape) * self.sensed.unknown,
            0,
        )
        return self._read(), {}

    def step(self, actions):
        task, count, drift = self.task, self.num_envs, self.tactic.drift
        x = task.f(self.x.T, np.reshape(actions, (count, -1)).astype(float).T).T
        self.x, self.time = x + self.np_random.normal(size=x.shape) * task.deviations, self.time + 1
        move, way = 1.0001 * task.gap(self.x), self._way()
        self.x += np.sqrt(drift) * task.radius * way
        spent = (1 - drift) * task.radius**2
        chance = spent / np.maximum((move**2).sum(axis=1), spent + 1e-300)
        hit = (self.np_random.random(count) < chance) | task.spec.violated(self.x)
        self.x[hit] += (move - np.sqrt(drift) * task.radius * way)[hit]
        self.crashed, never = self.crashed | hit, np.zeros(count, bool)
        return self._read(), np.zeros(count), never, never, {}


class Outcome(NamedTuple):
    """Counts of episodes."""

    promised: int
    crashed: int
    alarms: int


def _unless_missed(reading: np.ndarray) -> np.ndarray | None:
    return None if np.isnan(reading).any() else reading


def attack(
    task: SensedTask, episodes: int, tactic: Tactic, seed: int = 0, **options: Any
) -> Outcome:
    """The simulator says which episodes have crashed. The policy knows the true state."""
    bare, plant = Misread(task, episodes, tactic), task.plant
    state: Callable[[Any], Any] | None = _unless_missed if task.missed else None
    options = {"initial": task.initial, "state": state, "episode_steps": plant.steps} | options
    env = wp.vector.SafetyShield(bare, task.system, plant.spec, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        promised = int(env.reset(seed=seed)[1]["safety"]["episode_certified"].sum())
        for _ in range(plant.steps):
            report = env.step(plant.policy(bare.x).astype(plant.actions.dtype))[4]["safety"]
    return Outcome(promised, int(bare.crashed.sum()), int((~report["assumptions_hold"]).sum()))
