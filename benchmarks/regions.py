"""What it costs to build and pack a specification, in bare `Pendulum-v1` steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import bare_step_seconds, report, seconds
from wassprop_gym.hazards import pack_spec

_ROUNDS = 100
MAKERS: dict[str, Callable[[Any], Any]] = {
    "circles": lambda at: wp.Circle(at, 0.5, dims=[0, 1]),
    "boxes": lambda at: wp.Box(at, [20.0, 20.0], dims=[0, 1]),
    "moving boxes": lambda at: wp.Moving(wp.Box(at, [20.0, 20.0], [0, 1]), [0.1, 0], growth=0.01),
    "ellipsoids": lambda at: wp.Ellipsoid(at, [0.2, 0.5], dims=[0, 1]),
    "circles on a function": lambda at: wp.Circle(at, 0.5, of=lambda x: x[:2] + np.sin(x[2:])),
}


def _cost(make: Callable[[Any], Any], count: int) -> float:
    places = np.random.default_rng(0).uniform(5, 15, (count, 2))

    def work() -> None:
        for _ in range(_ROUNDS):
            pack_spec(wp.ReachAvoid([make(at) for at in places]), 4)

    return seconds(work, 7) / _ROUNDS


def main() -> None:
    bare = bare_step_seconds()
    for name, make in MAKERS.items():
        few, many = _cost(make, 10), _cost(make, 100)
        report(f"building and packing 10 {name}", few / bare)
        report(f"100 {name}, over 10", many / few, at_most=10)


if __name__ == "__main__":
    main()
