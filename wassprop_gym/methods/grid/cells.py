"""A window of states cut into equal boxes, and how boxes lie relative to regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array, as_count
from wassprop_gym.regions import Box, Moving, ReachAvoid, Region
from wassprop_gym.regions.reading import Reading, read_region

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


def classify(
    spec: ReachAvoid,
    domain: Box | None,
    low: Array,
    high: Array,
    steps: Sequence[int] = (0,),
    angles: Sequence[int] = (),
) -> tuple[Mask, Mask]:
    """Mark the boxes that hold no violation at any of `steps`, and those in a target at each."""

    def read(region: Region, inward: bool) -> tuple[Reading, Sequence[int]]:
        reading = read_region(region, low.shape[1], angles, inward=inward)
        times = [step for step in steps if region.counts_at(step)]
        return reading, times if isinstance(region, Moving) else times[:1]

    def always_within(region: Region) -> Mask:
        reading, times = read(region, inward=True)
        masks = (reading.covers(low, high, step) for step in times)
        return reduce(np.logical_and, masks, np.ones(len(low), dtype=bool))

    safe = np.ones(len(low), dtype=bool) if domain is None else domain.covers(low, high)
    for obstacle in spec.avoid:
        reading, times = read(obstacle, inward=False)
        for step in times:
            safe &= ~reading.may_touch(low, high, step)
    if spec.stay_in is not None:
        safe &= always_within(spec.stay_in)
    targets = [region for region in spec.reach if all(map(region.counts_at, steps))]
    return safe, reduce(np.logical_or, map(always_within, targets), np.zeros_like(safe))
