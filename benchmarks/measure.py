"""Time things within one run, and print figures beside their targets."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the least time that `work` takes in some tries."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def step_times(env: gym.Env[Any, Any], steps: int, seed: int = 0) -> np.ndarray:
    """Time each step of a seeded random policy. Resets are not timed."""
    env.action_space.seed(seed)
    actions = [env.action_space.sample() for _ in range(steps)]
    env.reset(seed=seed)
    times = np.empty(steps)
    for index, action in enumerate(actions):
        start = time.perf_counter()
        _, _, terminated, truncated, _ = env.step(action)
        times[index] = time.perf_counter() - start
        if terminated or truncated:
            env.reset()
    return times


def bare_step_seconds() -> float:
    """Return the unit of the speed figures: one step of `gym.make("Pendulum-v1")`."""
    env = gym.make("Pendulum-v1")
    return min(float(step_times(env, 5000).mean()) for _ in range(5))


def in_bare_steps(work: Callable[[], Any], rounds: int = 15) -> Any:
    """Return the median of the seconds that `work` returns, each over a bare step timed beside it.

    `work` may return several times at once.
    """
    bare = gym.make("Pendulum-v1")
    work()
    ratios = [np.divide(work(), step_times(bare, 4000).mean()) for _ in range(rounds)]
    return np.median(ratios, axis=0)


def report(
    label: str, value: float, *, at_most: float | None = None, at_least: float | None = None
) -> bool:
    """Print a figure, and tell whether it meets its target."""
    met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
    limits = [("at most", at_most), ("at least", at_least)]
    target = ", ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
    verdict = f"  ({target}: {'met' if met else 'MISSED'})" if target else ""
    print(f"{label:<64}{value:>11.4g}{verdict}", flush=True)
    return met
