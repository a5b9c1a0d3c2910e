"""How far a map can stretch a difference of states, in the form that kernels read."""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference


@by_reference
class Gains(NamedTuple):
    """Bounds for `f(x, u) - f(y, u) = S (x - y)` over a domain and a box of actions.

    For a map that jumps they speak of the branches, and leave the jumps out.
    """

    slopes: Array  # (2, n, n): the least and the greatest S, entry by entry
    gain: float  # a bound on |f(x, u) - f(y, u)| / |x - y|
    table: Array  # the same for y in one cell of a grid and any x, in C order; empty if none
    grid: Array  # (3, n): the grid's lower corner, cell widths and cell counts


def without_table(slopes: Array, gain: float) -> Gains:
    return Gains(np.ascontiguousarray(slopes), float(gain), np.empty(0), np.empty((3, 0)))


@kernel
def _cell(grid: Array, axis: int, position: float) -> int:
    return int(min(max((position - grid[0, axis]) / grid[1, axis], 0.0), grid[2, axis] - 1))


@kernel
def anchored_gain(gains: Gains, anchor: Array) -> float:
    """Bound the gain for `y` in a box of the domain, given as rows `(low, high)`, and any `x`."""
    if len(gains.table) == 0:
        return gains.gain
    grid, last, rows, largest = gains.grid, gains.grid.shape[1] - 1, 1, 0.0
    for axis in range(last + 1):
        if not anchor[axis, 0] <= anchor[axis, 1]:
            return math.inf
    for axis in range(last):
        rows *= _cell(grid, axis, anchor[axis, 1]) - _cell(grid, axis, anchor[axis, 0]) + 1
    start, stop = _cell(grid, last, anchor[last, 0]), _cell(grid, last, anchor[last, 1]) + 1
    for row in range(rows):
        rest, place = row, 0
        for axis in range(last):
            first = _cell(grid, axis, anchor[axis, 0])
            count = _cell(grid, axis, anchor[axis, 1]) - first + 1
            place = (place + first + rest % count) * int(grid[2, axis + 1])
            rest //= count
        for cell in range(place + start, place + stop):
            largest = max(largest, gains.table[cell])
        if largest >= gains.gain:
            return gains.gain
    return largest
