"""What it adds to a monitored step to replace the specification, in bare steps.

One monitor keeps its specification. Another is handed a new one at each step by `FromEnv`, made
beforehand, and a third has `FromEnv` make the regions too.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks.measure import in_bare_steps, report
from benchmarks.workloads import Round, stepping

_STEPS = 100


def _bent(x: np.ndarray) -> np.ndarray:
    return x[:2] + np.sin(x[2:])


MAKERS: dict[str, Callable[[Any], Any]] = {
    "circles": lambda at: wp.Circle(at, 0.5, dims=[0, 1]),
    "boxes": lambda at: wp.Box(at, [30.0, 30.0], dims=[0, 1]),
    "moving circles": lambda at: wp.Moving(wp.Circle(at, 0.5, [0, 1]), [0.1, 0], growth=0.01),
    "ellipsoids": lambda at: wp.Ellipsoid(at, [0.2, 0.5], dims=[0, 1]),
    "circles on a function": lambda at: wp.Circle(at, 0.5, of=_bent),
}


def _monitored(spec: wp.ReachAvoid | wp.FromEnv) -> Round:
    return stepping(wp.envs.monitor(gym.make("wassprop/Navigation-v0"), spec=spec), _STEPS)


def _added(make: Callable[[Any], Any], count: int) -> Callable[[], list[float]]:
    """Return a round that gives a step's seconds: fixed, replaced, and made anew."""
    layouts = np.random.default_rng(0).uniform(15, 25, (7, count, 2))
    specs = [wp.ReachAvoid([make(at) for at in places]) for places in layouts]
    ready, places = itertools.cycle(specs), itertools.cycle(layouts.tolist())
    rounds = [
        _monitored(specs[0]),
        _monitored(wp.FromEnv(lambda *_: next(ready))),
        _monitored(wp.FromEnv(lambda *_: wp.ReachAvoid([make(at) for at in next(places)]))),
    ]

    def work() -> list[float]:
        fixed, replaced, made = (run() for run in rounds)
        return [replaced - fixed, made - fixed, made]

    return work


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    arguments = parser.parse_args()
    for name, make in MAKERS.items():
        few, many = (in_bare_steps(_added(make, n), arguments.rounds) for n in (10, 100))
        report(f"replacing 10 {name} adds", few[0])
        report("  making them too", few[1])
        report("  100 over 10: what replacing adds", many[0] / few[0], at_most=10)
        report("  100 over 10: the whole step", many[2] / few[2], at_most=10)


if __name__ == "__main__":
    main()
