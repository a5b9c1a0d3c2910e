"""Run a finished shield on fresh episodes, under policies that push at the hazards."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.calibration.budget import clock
from wassprop_gym.learning.calibration.drivers import Driver
from wassprop_gym.learning.calibration.learner import Learner
from wassprop_gym.learning.evaluation import Evaluation, run_episodes
from wassprop_gym.wrappers.single import SafetyShield

_PUSHING = 0.5  # the share of the drivers that aim at a hazard
_PERSISTING = 0.05  # the share that may go on to the end, since a plant can creep under a long push
_SEEDS = 2**31  # those above it are fresh: users' are small, and the trials' lie below


class Course(gym.Wrapper[Any, Any, Any, Any]):
    """A system's shield on the learner's simulator, whose observation is the history.

    A step's cost says whether it violates the specification, whatever the environment charges for.
    An episode ends once the plant is lost. The learner is told the highest count of surprises.
    """

    env: SafetyShield

    def __init__(self, learner: Learner, system: System) -> None:
        self._learner, self._simulator = learner, learner.recorder.simulator
        simulator, self._steps = self._simulator, learner.recorder.episode_steps
        assert simulator.given_spec is not None
        spec, state = simulator.given_spec, simulator.given_state
        with warnings.catch_warnings(action="ignore"):
            super().__init__(SafetyShield(simulator.env, system, spec, state=state))
        self._age = self._left = 0
        self.seconds = 0.0  # of an episode, in the last run
        self.broke_promise = self._promised = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        info = self.env.reset(seed=seed, options=self._simulator.options)[1]
        self._age = self._left = 0
        self._promised = info["safety"]["episode_certified"]
        self._history = self._learner.recorder.standing(info["safety"]["mean"])
        return self._history, info

    def step(self, action: Array) -> Any:
        layout, self._age = self._simulator.layout, self._age + 1
        _, reward, *_, terminated, truncated, info = self.env.step(
            layout.rebuild(self._simulator.admit(action))
        )
        report = info["safety"]
        parts = report["mean"], layout.flatten(report["action"]), self._history
        self._history = np.concatenate(parts)[: len(self._history)]
        self.broke_promise |= self._promised and report["violated"]
        is_lost = report["violated"] and self._learner.recorder.is_lost(report["mean"])
        terminated, truncated = terminated or is_lost, truncated or self._age >= self._steps
        return self._history, reward, float(report["violated"]), terminated, truncated, info

    def _act(self, history: Array) -> Array:
        """Change the driver now and then, so that each episode meets drivers of all kinds."""
        learner = self._learner
        if self._left == 0:
            self._driver: Driver = learner.driver(self.env.monitor.spec, _PUSHING)
            self._left = int(10 * max(learner.horizon / 4, 10) ** learner.rng.random())
            if learner.rng.random() < _PERSISTING:
                self._left += int(self._steps * learner.rng.random())
        self._left -= 1
        return self._driver(history)

    def promised(self, seeds: list[int]) -> list[int]:
        """Return the seeds at whose starts the shield gives its promise."""
        with warnings.catch_warnings(action="ignore"):
            return [s for s in seeds if self.reset(seed=s)[1]["safety"]["episode_certified"]]

    def run(self, episodes: int, report: Callable[[int, int], None]) -> Evaluation:
        seed, start = int(self._learner.rng.integers(_SEEDS, 2 * _SEEDS - episodes)), clock()
        self._learner.recorder.history = None
        with warnings.catch_warnings(action="ignore"):
            found = run_episodes(self, self._act, episodes, seed, report)
        self.seconds = (clock() - start) / episodes
        findings = self.env.monitor.batch.envs[0].test.findings[0]
        self._learner.surprises = max(self._learner.surprises, float(findings["most_surprises"]))
        return found
