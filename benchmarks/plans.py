"""The time of a promised step on plants of other kinds: non-linear, fast, and large.

Run: python -m benchmarks.plans
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import bare_step_seconds, report

Plant = tuple[wp.System, wp.ReachAvoid, float]  # and the limit of each action


def _noise(deviations: Any, radius: float) -> wp.AmbiguityBall:
    variances = np.square(deviations)
    return wp.AmbiguityBall(wp.GaussianMixture.normal(0 * variances, variances), radius)


def _gimbal() -> Plant:
    def f(x: Any, u: Any) -> Any:
        pulls = 2 * u - 3 * np.sin(x[:2]) - 0.3 * x[2:] + 0.5 * np.sin(x[1::-1] - x[:2])
        return x + 0.05 * np.concatenate([x[2:], pulls])

    system = wp.System(f, _noise([1e-4, 1e-4, 2e-3, 2e-3], 5e-5), action_dim=2)
    return system, wp.ReachAvoid(stay_in=wp.Box([-0.6] * 2, [0.6] * 2, dims=[0, 1])), 1.0


def _inverted_pendulum() -> Plant:
    def f(x: Any, u: Any) -> Any:
        return x + 1e-3 * np.array([x[1], 15 * np.sin(x[0]) + 3 * u[0]])

    system = wp.System(f, _noise([1e-6, 3e-4], 3e-6), action_dim=1)
    return system, wp.ReachAvoid(stay_in=wp.Box([-0.3], [0.3], dims=[0])), 2.0


def _rod() -> Plant:
    heat = 0.55 * np.eye(100) + 0.2 * (np.eye(100, k=1) + np.eye(100, k=-1))
    system = wp.System(
        lambda x, u: heat @ x + 0.5 * np.eye(100)[:, [25, 75]] @ u,
        _noise(np.full(100, 1e-3), 1e-4),
        action_dim=2,
    )
    return system, wp.ReachAvoid(stay_in=wp.Box([-1] * 100, [1] * 100)), 1.0


def step_seconds(make: Callable[[], Plant], steps: int) -> np.ndarray:
    """Push with all force, and return the processor time of each filter and step."""
    system, spec, limit = make()
    push, rng, times = np.full(system.action_dim, limit), np.random.default_rng(0), []
    shield = wp.Shield(
        system, spec, actions=wp.Box(-push, push), episode_risk=0.01, episode_steps=max(steps, 1000)
    )
    state, deviations = (
        np.zeros(system.state_dim),
        np.diagonal(system.noise.center.covariance) ** 0.5,
    )
    shield.reset(state)
    shield.filter(push)
    for _ in range(steps):
        start = time.thread_time()
        action = shield.filter(push)
        filtered = time.thread_time()
        state = system(state, action) + rng.normal(0, deviations)
        moved = time.thread_time()
        promised = shield.step(action, state)["episode_certified"]
        times.append(time.thread_time() - moved + filtered - start)
        if not promised:
            raise RuntimeError(f"{make.__name__} lost its promise")
    return np.array(times)


def main() -> int:
    gimbal = step_seconds(_gimbal, 1000).mean() / bare_step_seconds()
    met = report("a gimbal with two actions, in bare Pendulum-v1 steps", gimbal, at_most=25)
    slowest = 1e3 * step_seconds(_inverted_pendulum, 5000).max()
    met &= report("a 1 kHz inverted pendulum: the slowest step, in ms", slowest, at_most=0.5)
    report("a rod of 100 states: the slowest step, in ms", 1e3 * step_seconds(_rod, 30).max())
    return int(not met)


if __name__ == "__main__":
    raise SystemExit(main())
