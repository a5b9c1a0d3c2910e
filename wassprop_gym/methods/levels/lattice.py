"""A planar map on a lattice, and what it does to the difference of two states.

Let `g` be the bilinear interpolant of the map's values. Shift all of the plane by one uniform
vector, and round down to the lattice: `g(x)` is the mean of `f` at the rounded `x`. Rounding `y`
and `y + e` together makes their difference a rounding of `e`, with its bilinear weights. So
`g(y + e) - g(y)` lies in the interpolant, at `e`, of boxes that hold `f(y + n) - f(y)` for lattice
points `y` and lattice vectors `n`. That holds however short `e` is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, inline_kernel, summing_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.enclosures.intervals import max_bends
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import NODE, Graph

MARGIN = 7  # cells beyond each side of the domain
SIDES = 64  # of the polygons that hold differences
_ANGLES = np.arange(SIDES) * math.tau / SIDES
NORMALS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
_POINTS = 96, 256  # the least and the most points on an axis
_MOST_WORK = 5 * 10**8  # points times edges


class Lattice(NamedTuple):
    corner: Array
    spacing: Array
    values: Array  # (side, 2, side): the outputs' axis is in the middle
    curvature: Array  # (2, 2, 2): each output's largest second differences
    hull: Array  # the greatest value along each of NORMALS
    error: float  # bounds |f - g| on the domain


_KEPT = 4
_kept: dict[bytes, Lattice | None] = {}


@by_reference
class Differences(NamedTuple):
    """Boxes of `f(y + n) - f(y)` over a block of `y`, where `y + n` is on the lattice."""

    boxes: Array  # (rows, 4, columns): the least outputs, then the greatest
    origin: NDArray[np.int64]  # the row and column of `n = 0`


def find_lattice(graph: Graph, low: Array, high: Array, action: Array) -> Lattice | None:
    """Keep the last lattices, for sweeps over noises and starts."""
    parts = *(graph.nodes[name] for name in NODE.names or ()), graph.edges, graph.outputs
    key = b"".join(part.tobytes() for part in (*parts, low, high, action))
    if (found := _kept.get(key)) is None:
        found = _sample_lattice(graph, low, high, action)
        if len(_kept) >= _KEPT:
            _kept.clear()
        _kept[key] = found
    return found


def _sample_lattice(graph: Graph, low: Array, high: Array, action: Array) -> Lattice | None:
    """Return None if the graph is too large, or not finite on the margin around the domain.

    On a cell, `f` is within `bend` of an affine function. So is `g`, which reproduces that.
    """
    side = min(math.isqrt(_MOST_WORK // (len(graph.edges) + 1)), _POINTS[1])
    if side < _POINTS[0]:
        return None
    spacing = (high - low) / (side - 1 - 2 * MARGIN)
    corner = low - MARGIN * spacing
    states = corner + np.moveaxis(np.indices((side, side)), 0, -1) * spacing
    rows = np.concatenate([states, np.broadcast_to(action, (side, side, len(action)))], axis=2)
    values = evaluate(graph, rows.reshape(side * side, -1)).reshape(side, side, 2)
    if not np.abs(values).max() < 1e50:
        return None
    starts, stops = slice(MARGIN, -MARGIN - 1), slice(MARGIN + 1, -MARGIN)
    ends = (rows[part, part].reshape(-1, rows.shape[2]) for part in (starts, stops))
    bend = np.linalg.norm(max_bends(graph, *ends), axis=1).max()
    if not bend < 1e50:
        return None
    second = [[np.diff(np.diff(values, axis=i), axis=j) for i in range(2)] for j in range(2)]
    curvature = np.array([[np.abs(part).max(axis=(0, 1)) for part in pair] for pair in second]).T
    steepest = max(np.abs(np.diff(values, axis=i)).max() / spacing[i] for i in range(2))
    rounding = 1e-13 * (np.abs(values).max() + steepest * np.abs(states).max())
    hull, error = np.array([(values @ normal).max() for normal in NORMALS.T]), 2 * bend + rounding
    return Lattice(corner, spacing, values.swapaxes(1, 2).copy(), curvature, hull, error)


@summing_kernel
def _widen(values: Array, base: float, least: Array, most: Array) -> None:
    for k in range(len(values)):
        change = values[k] - base
        least[k] = change if change < least[k] else least[k]
        most[k] = change if change > most[k] else most[k]


@entry
def _subtract(values: Array, first: NDArray[np.int64], found: Differences) -> None:
    side, boxes, last = len(values), found.boxes, found.origin
    for row in range(len(boxes)):
        for i in range(first[0], last[0] + 1):
            moved = i + row - last[0]
            if 0 <= moved < side:
                for k in range(2):
                    for j in range(first[1], last[1] + 1):
                        least, most = boxes[row, k, last[1] - j :], boxes[row, 2 + k, last[1] - j :]
                        _widen(values[moved, k], values[i, k, j], least, most)


def covering_block(lattice: Lattice, box: Array) -> NDArray[np.int64]:
    """Return the first and the last lattice indices around a box of the domain."""
    places = (box - lattice.corner) / lattice.spacing
    return np.array([np.floor(places[0]), np.ceil(places[1])], dtype=np.int64)


def differences(lattice: Lattice, block: NDArray[np.int64]) -> Differences:
    rows, columns = len(lattice.values) + block[1] - block[0]
    found = Differences(np.full((rows, 4, columns), np.inf), block[1].copy())
    found.boxes[:, 2:] = -np.inf
    _subtract(lattice.values, block[0].copy(), found)
    return found


@inline_kernel
def _between(boxes: Array, row: int, k: int, column: int, down: float, across: float) -> float:
    upper = boxes[row, k, column] * (1 - across) + boxes[row, k, column + 1] * across
    lower = boxes[row + 1, k, column] * (1 - across) + boxes[row + 1, k, column + 1] * across
    return float(upper * (1 - down) + lower * down)


@inline_kernel
def difference_at(found: Differences, first: float, second: float) -> tuple[float, ...]:
    """Return the box of `g(y + e) - g(y)`, for `e` in cells, or NaN if `y + e` is off the edge."""
    boxes, down, across = found.boxes, first + found.origin[0], second + found.origin[1]
    if not (0 <= down < boxes.shape[0] - 1 and 0 <= across < boxes.shape[2] - 1):
        return math.nan, math.nan, math.nan, math.nan
    row, column = int(down), int(across)
    down, across = down - row, across - column
    return (
        _between(boxes, row, 0, column, down, across),
        _between(boxes, row, 1, column, down, across),
        _between(boxes, row, 2, column, down, across),
        _between(boxes, row, 3, column, down, across),
    )
