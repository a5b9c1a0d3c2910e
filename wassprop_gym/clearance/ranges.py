"""Remember how far a path may go before it can be near a face that was clear.

A face with a unit normal, which is `gap` from a point, is at least `gap - d` from any point that is
reached from there by a way of length `d`. So its *range* is the length of the path so far plus its
gap, and it needs no second look until the path and its tube come to that. Lengths count only the
coordinates that some normal has read. One that is added later is 0 in all the earlier normals.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym._jit.references import by_reference


@by_reference
class Ranges(NamedTuple):
    """They hold for one path among regions that stand still."""

    ends: Array  # the range of each region or face
    supports: NDArray[np.int64]  # of the normal of each face that has a range
    totals: NDArray[Any]  # one record: the path's `length`, and the `least` range
    point: Array  # where the path is
    read: NDArray[np.bool_]


def empty_ranges(count: int, dim: int) -> Ranges:
    totals = np.zeros(1, [("length", "f8"), ("least", "f8")])
    supports = np.zeros((count, 2), np.int64)
    return Ranges(np.zeros(count), supports, totals, np.zeros(dim), np.zeros(dim, bool))


@kernel
def forget_ranges(ranges: Ranges, point: Array) -> None:
    """Begin a path."""
    ranges.totals[0]["length"], ranges.totals[0]["least"] = 0.0, -math.inf
    for k in range(len(ranges.ends)):
        ranges.ends[k] = -math.inf
    for i in range(len(point)):
        ranges.point[i], ranges.read[i] = point[i], False


@inline_kernel
def travel(ranges: Ranges, point: Array) -> float:
    """Go on to a point, and return the length of the path."""
    square = 1e-300
    for i in range(len(point)):
        square += (point[i] - ranges.point[i]) ** 2 if ranges.read[i] else 0.0
        ranges.point[i] = point[i]
    ranges.totals[0]["length"] += math.sqrt(square)
    return float(ranges.totals[0]["length"])


@inline_kernel
def note_range(ranges: Ranges, normal: Array, first: int, stop: int, gap: float) -> float:
    """Return the range, never NaN, of a face whose normal is 0 outside `first:stop`."""
    for i in range(first, stop):
        ranges.read[i] |= normal[i] != 0
    end = ranges.totals[0]["length"] + gap
    return float(end) if end > -math.inf else -math.inf
