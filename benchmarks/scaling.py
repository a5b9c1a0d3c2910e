"""How a monitored step's cost grows with the problem, and that memory does not grow with time."""

from typing import Any

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks.measure import bare_step_seconds, report, seconds
from benchmarks.memory import peak_megabytes
from benchmarks.workloads import chain, standing
from wassprop_gym import envs
from wassprop_gym.envs.episodes import noisy_pendulum


def _step_seconds(system: wp.System, **options: Any) -> float:
    run = standing(system, 20, **options)
    return min(run() for _ in range(10))


def _added_per_environment(count: int) -> float:
    inner = gym.vector.SyncVectorEnv([noisy_pendulum] * count)
    actions, times = np.zeros((count, 1), np.float32), []
    for env in (envs.monitor(inner), inner):
        env.reset(seed=0)
        times.append(seconds(lambda env=env: env.step(actions), 30))  # type: ignore[misc]
    return (times[0] - times[1]) / count


def memory() -> None:
    env, action, peaks = envs.monitor(noisy_pendulum()), np.zeros(1, np.float32), []
    for steps in (10_000, 1_000_000):
        for step in range(steps):
            if step % 200 == 0:
                env.reset(seed=step)
            env.step(action)
        peaks.append(peak_megabytes())
    report("peak memory after a million steps, over that before", peaks[1] / peaks[0], at_most=1.01)


def linear() -> None:
    matrix = np.random.default_rng(0).standard_normal((50, 50)) / 15
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(50), 1e-4), 1e-3)
    system = wp.System(lambda x: matrix @ x, noise)
    time = seconds(lambda: wp.propagate(system, noise, 100), 3)
    report("100 steps of a 50-dimensional linear system (seconds)", time, at_most=1)


def main() -> None:
    memory()
    linear()
    bare = bare_step_seconds()
    print("In bare Pendulum-v1 steps:")
    for horizon in (10, 30, 100):
        report(f"horizon {horizon}", _step_seconds(chain(2), horizon=horizon) / bare)
    for dim in (2, 4, 12, 40):
        report(f"dimension {dim}", _step_seconds(chain(dim)) / bare)
    for components in (1, 10, 30, 100):
        cost = _step_seconds(chain(2, modes=2), components=components) / bare
        report(f"bimodal noise, {components} components", cost)
    for count in (1, 16, 256, 2560):
        report(f"per environment, of {count}", _added_per_environment(count) / bare)


if __name__ == "__main__":
    main()
