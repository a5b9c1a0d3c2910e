"""A window of states cut into equal boxes, and how boxes lie relative to regions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array, as_count
from wassprop_gym.regions import Box, Circle, Polytope, ReachAvoid, Region

MAX_DIM = 3
MAX_CELLS = 2**22
MAX_CELLS_PER_AXIS = 2**14

Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]


def check_grid_size(cells: Any, dim: int) -> int | None:
    """Read the number of cells per axis, and refuse a grid that is too large to build."""
    if dim > MAX_DIM:
        raise ValueError(
            f"the grid works in up to {MAX_DIM} dimensions, but the state has {dim}; "
            'use method="auto" and leave out cells'
        )
    if cells is None:
        return None
    count, most = as_count(cells, "cells"), min(MAX_CELLS_PER_AXIS, int(MAX_CELLS ** (1 / dim)))
    if count > most:
        raise ValueError(
            f"cells={count} is too large: it counts along each axis, and the limit for a state of "
            f"dimension {dim} is {most}; pass fewer, or leave it out"
        )
    return count


@dataclass(frozen=True, eq=False)
class Grid:
    """The window from `low` to `high`, with `count` closed cells along each axis."""

    low: Array
    high: Array
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,) * len(self.low)

    @property
    def width(self) -> Array:
        return (self.high - self.low) / self.count

    @property
    def pad(self) -> Array:
        """A length that covers the rounding of positions."""
        return np.asarray(1e-6 * self.width + 1e-14 * np.maximum(-self.low, self.high))

    def boxes(self) -> tuple[Array, Array]:
        """Return the corners of all cells as rows, padded outward but not beyond the window."""
        index = np.indices(self.shape).reshape(len(self.low), -1).T
        low = np.maximum(self.low + index * self.width - self.pad, self.low)
        high = np.minimum(self.low + (index + 1) * self.width + self.pad, self.high)
        return np.ascontiguousarray(low), np.ascontiguousarray(high)


def _least_along(normal: Array, low: Array, high: Array) -> Array:
    """Return the least value of `normal . x` over each box, which may be unbounded."""
    rising, falling = normal > 0, normal < 0
    return np.asarray(low[:, rising] @ normal[rising] + high[:, falling] @ normal[falling])


def may_touch(region: Region, low: Array, high: Array) -> Mask:
    """Mark every box that meets the region, however thin that is.

    The test is exact, but for boxes beside a polytope's corner, which no single face separates.
    """
    dim = low.shape[1]
    if isinstance(region, Circle):
        dims = region.coordinates(dim)
        gaps = np.clip(region.center, low[:, dims], high[:, dims]) - region.center
        return np.asarray(~(np.linalg.norm(gaps, axis=1) > region.radius))
    assert isinstance(region, Box | Polytope)
    apart = np.zeros(len(low), dtype=bool)
    for normal, offset in zip(*region.faces(dim), strict=True):
        apart |= _least_along(normal, low, high) > offset
    return ~apart


def lies_within(region: Region, low: Array, high: Array) -> Mask:
    """Mark the boxes that are wholly inside the region."""
    dim = low.shape[1]
    if isinstance(region, Circle):
        dims = region.coordinates(dim)
        farthest = np.maximum(region.center - low[:, dims], high[:, dims] - region.center)
        return np.asarray(np.linalg.norm(farthest, axis=1) <= region.radius)
    assert isinstance(region, Box | Polytope)
    inside = np.ones(len(low), dtype=bool)
    for normal, offset in zip(*region.faces(dim), strict=True):
        inside &= -_least_along(-normal, low, high) <= offset
    return inside


def classify(spec: ReachAvoid, domain: Box | None, low: Array, high: Array) -> tuple[Mask, Mask]:
    """Mark the boxes that hold no violation, and those that lie within one target."""
    safe, arrived = np.ones(len(low), dtype=bool), np.zeros(len(low), dtype=bool)
    for obstacle in spec.avoid:
        safe &= ~may_touch(obstacle, low, high)
    for limit in filter(None, (spec.stay_in, domain)):
        safe &= lies_within(limit, low, high)
    for target in spec.reach:
        arrived |= lies_within(target, low, high)
    return safe, arrived
