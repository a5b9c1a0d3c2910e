"""What monitors and shields cost, in bare `Pendulum-v1` steps of the same run."""

import itertools
import subprocess
import sys
import tempfile
import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import SyncVectorEnv

from benchmarks.measure import bare_step_seconds, in_bare_steps, report, seconds, step_times
from wassprop_gym import envs
from wassprop_gym.envs.episodes import noisy_pendulum

_START = """
import os, sys
os.environ.update({environment})
import gymnasium as gym, wassprop_gym as wp
wp.envs.monitor(gym.make("Pendulum-v1")).reset()
assert "torch" not in sys.modules
"""


def _mean_and_tail(env: gym.Env[Any, Any], steps: int = 2000) -> tuple[float, float]:
    """Return a step's mean and 99th percentile, in bare steps."""
    seeds = itertools.count()

    def work() -> tuple[float, float]:
        times = step_times(env, steps, next(seeds))
        return float(times.mean()), float(np.quantile(times, 0.99))

    mean, tail = in_bare_steps(work, 21)
    return float(mean), float(tail)


def _costs(env: Any, steps: int) -> tuple[float, float]:
    """Return a step's time for each environment: the wrapper's own, and the whole."""
    inner, count, spent = env.env.step, getattr(env, "num_envs", 1), [0.0]

    def timed(action: Any) -> Any:
        start = time.perf_counter()
        result = inner(action)
        spent[0] += time.perf_counter() - start
        return result

    actions, env.env.step = [env.action_space.sample() for _ in range(steps)], timed
    env.reset()
    whole = seconds(lambda: [env.step(action)[1] for action in actions])
    del env.env.step
    return (whole - spent[0]) / steps / count, whole / steps / count


def single_steps() -> None:
    for label, env in (
        ("Pendulum-v1 step, under the backup", envs.monitor(gym.make("Pendulum-v1"))),
        ("Pendulum-v1 step, action held", envs.monitor(gym.make("Pendulum-v1"), backup=None)),
        ("noisy Pendulum-v1 step", envs.monitor(noisy_pendulum())),
    ):
        report(f"monitored {label}", _mean_and_tail(env)[0], at_most=10)
    shields: dict[str, dict[str, Any]] = {
        "the promise": {},
        "horizon 10": {"horizon": 10},
        "horizon 10, no backup": {"horizon": 10, "backup": None},
    }
    for label, options in shields.items():
        mean, tail = _mean_and_tail(envs.shield(noisy_pendulum(), **options))
        report(f"shielded noisy Pendulum-v1 step, {label}: mean", mean, at_most=25)
        report("  99th percentile", tail, at_most=100)
    network = _mean_and_tail(envs.monitor(gym.make("wassprop/NNPendulum-v0")), 100)[0]
    report("monitored network step", network, at_most=100)


def vector_steps(bare: float) -> None:
    """Take the median of alternating rounds, as the cores' speeds drift."""
    single, many = (
        envs.monitor(noisy_pendulum()),
        envs.monitor(SyncVectorEnv([noisy_pendulum] * 256)),
    )
    single.reset(seed=0)
    many.reset(seed=0)
    rounds = [
        (np.mean([_costs(single, 100) for _ in range(20)], axis=0), _costs(many, 100))
        for _ in range(15)
    ]
    alone, batched = np.swapaxes(rounds, 0, 1)
    own, whole = np.median(batched / alone, axis=0)
    report("256 environments: monitor's cost per environment", np.median(batched[:, 0]) / bare)
    report("  over the single monitor's", own, at_most=0.5)
    report("  the same with the environments' own steps counted in both", whole)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        program = _START.format(environment={"NUMBA_CACHE_DIR": cache})
        start = partial(subprocess.run, [sys.executable, "-c", program], check=True)
        report("first start, with the compile (seconds)", seconds(start), at_most=60)
        report("later start: import, wrap and reset (seconds)", seconds(start, 3), at_most=2)


def main() -> None:
    bare = bare_step_seconds()
    report("bare Pendulum-v1 step (microseconds)", bare * 1e6)
    single_steps()
    vector_steps(bare)
    start_up()


if __name__ == "__main__":
    main()
