"""Notice coordinates that wrap around, as headings do."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array

_TURNS = np.array([math.tau, 360.0])  # in radians and in degrees


class Wraps:
    """How often each coordinate jumps by almost a full turn, in either unit."""

    def __init__(self, dim: int) -> None:
        self._counts = np.zeros((2, len(_TURNS), dim), dtype=int)

    def add(self, before: Array, after: Array, linked: NDArray[np.bool_]) -> None:
        """Take the `linked` steps into account; NaN is an empty cell."""
        with np.errstate(over="ignore"):
            moves = np.abs(after - before)
        turns = moves[linked & (moves > 0.35 * math.tau).any(axis=1)] / _TURNS[:, None, None]
        self._counts[0] += ((turns > 0.75) & (turns < 1.01)).sum(axis=1)
        self._counts[1] += ((turns > 0.35) & (turns <= 0.75)).sum(axis=1)

    def advice(self, names: Sequence[str], spans: Array, declared: Collection[int]) -> list[str]:
        """Warn of coordinates that `spans` no more than a turn, and jump by one but not by half."""
        wraps = (self._counts[0] > 2 * self._counts[1]) & (spans < 1.01 * _TURNS[:, None])
        notes = [
            f"warning: {names[at]!r} jumps by a full turn {self._counts[0, 0, at]:,} time(s), "
            f"which is read as noise. If it is an angle, put angles = [{at}] in the scenario, or "
            f"pass --angles {at}."
            for at in np.flatnonzero(wraps[0]).tolist()
            if at not in declared
        ]
        return notes + [
            f"warning: {names[at]!r} jumps by 360, which is read as noise. If it is an angle, "
            "convert it to radians and list it in the scenario's angles, or in --angles."
            for at in np.flatnonzero(wraps[1]).tolist()
        ]
