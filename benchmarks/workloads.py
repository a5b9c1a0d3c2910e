"""The work that `benchmarks.versions` times. It uses only names that every release has.

A workload prepares itself and returns a round: a function that works for a moment, and returns the
seconds that one step took. Every version is given the same seeds.
"""

import copy
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from wassprop_gym import envs
from wassprop_gym.envs.episodes import noisy_pendulum

Round = Callable[[], float]

CPU_TIME = "WASSPROP_BENCHMARK_CPU_TIME"
_FIRST_START = """
import gymnasium as gym, wassprop_gym as wp
env = wp.envs.{wrapper}
env.reset(seed=0)
env.step(env.action_space.sample())
"""


def clock() -> float:
    """Return the time in seconds; with `--cpu`, that which this process and its children ran."""
    if CPU_TIME not in os.environ:
        return time.perf_counter()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def stepping(env: gym.Env[Any, Any], steps: int) -> Round:
    """Return a round of a seeded random policy. Resets are not timed."""
    seeds = itertools.count()

    def run() -> float:
        env.action_space.seed(seed := next(seeds))
        actions, spent = [env.action_space.sample() for _ in range(steps)], 0.0
        env.reset(seed=seed)
        start = clock()
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                spent += clock() - start
                env.reset()
                start = clock()
        return (spent + clock() - start) / steps

    return run


def bare() -> Round:
    return stepping(noisy_pendulum(), 1000)


def monitored() -> Round:
    return stepping(envs.monitor(noisy_pendulum()), 1000)


def shielded() -> Round:
    return stepping(envs.shield(noisy_pendulum()), 600)


def network() -> Round:
    return stepping(envs.monitor(gym.make("wassprop/NNPendulum-v0")), 40)


def jumping() -> Round:
    return stepping(envs.monitor(gym.make("wassprop/DoubleSpiral-v0")), 20)


def chain(dim: int, modes: int = 1) -> wp.System:
    """Return coupled, damped sines, with a noise mixture of some modes."""
    shifts = np.linspace(-1, 1, modes + 2)[1:-1, None] * np.full(dim, 0.01)
    center = wp.GaussianMixture(np.full(modes, 1 / modes), shifts, [1e-4 * np.eye(dim)] * modes)
    return wp.System(
        lambda x, u: 0.8 * x + 0.1 * np.sin(np.roll(x, 1)) + 0.1 * u[0],
        wp.AmbiguityBall(center, 1e-3),
        action_dim=1,
    )


def standing(system: wp.System, steps: int, **options: Any) -> Round:
    """Return a round of a monitor that is shown the same state at each step."""
    spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1], dims=[0]))
    monitor, state = wp.Monitor(system, spec, **options), np.full(system.state_dim, 0.01)

    def run() -> float:
        monitor.reset(state)
        start = clock()
        for _ in range(steps):
            monitor.step(state[:1], state)
        return (clock() - start) / steps

    return run


def forty_dimensions() -> Round:
    return standing(chain(40), 10)


def vector() -> Round:
    count, steps, seeds = 256, 10, itertools.count(0, 256)
    env = envs.monitor(gym.vector.SyncVectorEnv([noisy_pendulum] * count))
    env.action_space.seed(0)

    def run() -> float:
        actions = [env.action_space.sample() for _ in range(steps)]
        env.reset(seed=next(seeds))
        start = clock()
        for action in actions:
            env.step(action)
        return (clock() - start) / steps / count

    return run


def added_to_training() -> Round:
    """What the shield adds to a step of PPO on the navigation task, over one rollout.

    That is the time inside the shield's `step` and `reset`, less that in the environment's.
    """
    import torch
    from stable_baselines3 import PPO

    class Timed(gym.Wrapper[Any, Any, Any, Any]):
        spent = 0.0

        def step(self, action: Any) -> Any:
            start = clock()
            result = self.env.step(action)
            copy.deepcopy(result[4].get("safety"))  # as PPO's vector environment does
            self.spent += clock() - start
            return result

        def reset(self, **options: Any) -> Any:
            start = clock()
            result = self.env.reset(**options)
            self.spent += clock() - start
            return result

    torch.set_num_threads(1)
    inner = Timed(gym.make("wassprop/Navigation-v0"))
    outer = Timed(envs.shield(inner))
    model = PPO("MlpPolicy", outer, seed=0, device="cpu")

    def run() -> float:
        inner.spent = outer.spent = 0.0
        model.learn(1, reset_num_timesteps=False)
        return (outer.spent - inner.spent) / model.n_steps

    return run


def first_start(wrapper: str = 'monitor(gym.make("Pendulum-v1"))') -> Round:
    """A whole process that imports, wraps, resets and steps, with an empty cache."""

    def run() -> float:
        with tempfile.TemporaryDirectory() as cache:
            start = clock()
            subprocess.run(
                [sys.executable, "-P", "-c", _FIRST_START.format(wrapper=wrapper)],
                env=os.environ | {"NUMBA_CACHE_DIR": cache},
                check=True,
            )
            return clock() - start

    return run
