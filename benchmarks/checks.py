"""Measure by how much the checks of traces and controllers slow a long monitored run.

Run `python -m benchmarks.checks [STEPS]`. Two whole runs differ by more than the checks cost, so
the checks are timed within one: each comparison, and what every step does to decide on one.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch

import wassprop_gym as wp
from benchmarks.measure import report
from wassprop_gym import envs
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.envs.episodes import noisy_pendulum
from wassprop_gym.estimation.readings import STEP

Step = Callable[[], Any]
Run = tuple[wp.Monitor, Step]


class Timed:
    """A function that adds up the time that it takes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.seconds, self.calls = function, 0.0, 0

    def __call__(self, *arguments: Any) -> None:
        start = time.process_time()
        self._function(*arguments)
        self.seconds += time.process_time() - start
        self.calls += 1


def _acting(env: Any, choose: Callable[[Any], Any]) -> Run:
    observation = env.reset(seed=0)[0]

    def step() -> None:
        nonlocal observation
        observation, _, terminated, truncated, _ = env.step(choose(observation))
        if terminated or truncated:
            observation = env.reset()[0]

    return env.monitor, step


def _at_random(env: gym.Env[Any, Any]) -> Run:
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(997)]

    def choose(observation: Any) -> Any:
        actions.append(actions.pop(0))
        return actions[0]

    return _acting(env, choose)


def pendulum() -> Run:
    return _at_random(envs.monitor(noisy_pendulum()))


def network_policy() -> Run:
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    return _at_random(envs.monitor(noisy_pendulum(), policy=net, backup=None))


def _cart() -> wp.System:
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-4), 1e-4)
    return wp.System(lambda x, u: x + 0.1 * np.array([x[1], u[0] - x[1]]), noise, action_dim=1)


def _driving(monitor: wp.Monitor, policy: Callable[[Any], Any], length: float) -> Run:
    """A loop of one's own, with next to no cost outside the monitor."""
    rng, state, steps = np.random.default_rng(0), np.zeros(2), 0
    monitor.reset(state)

    def step() -> None:
        nonlocal state, steps
        action, steps = policy(state), steps + 1
        state = state + 0.1 * np.array([state[1], action[0] - state[1]]) + rng.normal(0, 0.01, 2)
        monitor.step(action, state)
        if steps % length == 0:
            monitor.reset(state := np.zeros(2))

    return monitor, step


def ever_new_ground() -> Run:
    spec, ahead = wp.ReachAvoid(stay_in=wp.Box([-2], [2], dims=[1])), np.ones(1)
    return _driving(wp.Monitor(_cart(), spec), lambda x: ahead, np.inf)


def closed_loop() -> Run:
    def policy(x: Any) -> Any:
        return -x[:1] - x[1:]

    start = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0), 0)
    spec = wp.ReachAvoid(stay_in=wp.Box([-2, -2], [2, 2]))
    monitor = wp.Monitor(_cart(), spec, mode="closed_loop", initial=start, policy=policy)
    return _driving(monitor, policy, 200)


def _seconds(step: Step, count: int) -> float:
    start = time.process_time()
    for _ in range(count):
        step()
    return time.process_time() - start


def slowdown(run: Run, steps: int) -> tuple[float, int]:
    """Return the checks' time as a part of all other time, and the number of comparisons."""
    monitor, step = run
    batch: Any = monitor.batch
    step()
    validator = batch._validator
    validator.check = comparisons = Timed(validator.check)
    whole = _seconds(step, steps)
    # What is left of `observe` without its kernel decides on comparisons, and checks the action.
    batch._observe, validator.earliest, validator.latest = lambda: None, np.inf, np.inf
    readings = batch._readings
    readings.events[:] = STEP
    if (policy := batch.configuration.policy) is not None:
        readings.applied[:] = evaluate(policy, readings.states)
    checks = comparisons.seconds + _seconds(batch.observe, steps)
    return checks / (whole - checks), comparisons.calls


def main(steps: int) -> int:
    met = []
    for make in (pendulum, network_policy, ever_new_ground, closed_loop):
        share, count = slowdown(make(), steps)
        label = f"{make.__name__.replace('_', ' ')}: slowed by, in % ({count} comparisons)"
        met.append(report(label, 100 * share, at_most=3))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000))
