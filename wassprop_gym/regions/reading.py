"""A region as one system reads it: in its state space, with its angles taken modulo a full turn.

A region that reads an angle is the union of its copies, a full turn apart along that angle.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.analysis import analysis
from wassprop_gym._base.checks import Array
from wassprop_gym.regions.moving import Moving
from wassprop_gym.regions.polytope import HalfSpace
from wassprop_gym.regions.shape import Mask, Region, Shape

NEAREST = 0.5


class Copy(NamedTuple):
    """One of the regions that stand in for all copies near a point.

    Along each angle, `picks` counts turns from the last copy whose middle is not above the point,
    or is `NEAREST`; elsewhere it is NaN. The region's growth is multiplied by `widening`.
    """

    region: Region
    picks: list[float]
    widening: float = 1.0


class Reading(NamedTuple):
    """`region` is one copy. It reads the angles `axes`, and has this `middle` at step 0.

    Whether it counts at a step is the caller's to ask.
    """

    region: Region
    dim: int
    inward: bool
    axes: list[int]
    middle: list[float]

    def _shifts(self, shape: Shape, points: Array) -> Iterator[Array | float]:
        """Yield whole turns that bring `points` to each copy within half a turn of them."""
        if not self.axes:
            yield 0.0
            return
        low, high = np.array([shape.span(self.dim, axis) for axis in self.axes]).T
        nearest = np.round((points[..., self.axes] - (low + high) / 2) / math.tau)
        nearest = np.where(np.isfinite(nearest), nearest, 0.0)
        reach = np.ceil(np.clip(high - low, 0.1, 4 * math.tau) / (2 * math.tau)).astype(int)
        for turns in itertools.product(*(range(-most, most + 1) for most in reach)):
            shift = np.zeros(points.shape)
            shift[..., self.axes] = math.tau * (nearest + turns)
            yield shift

    def contains(self, points: Array, step: int) -> Mask:
        shape = self.region.at(step, inward=self.inward)
        found = [shape.contains(points - shift) for shift in self._shifts(shape, points)]
        return np.asarray(np.any(found, axis=0))

    def _boxes(self, shape: Shape, low: Array, high: Array) -> Iterator[tuple[Array, Array]]:
        """Yield boxes as each copy sees them. One that spans a full turn has every angle."""
        if shape.of is not None:
            yield analysis().trace_features(shape.of, self.dim).enclose(low, high)
        elif not self.axes:
            yield low, high
        else:
            wide = ~(high - low < math.tau) & np.isin(range(self.dim), self.axes)
            middle = np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2
            for shift in self._shifts(shape, middle):
                yield np.where(wide, -np.inf, low - shift), np.where(wide, np.inf, high - shift)

    def may_touch(self, low: Array, high: Array, step: int) -> Mask:
        """Mark every box of states, one to a row, that meets the region."""
        shape = self.region.at(step, inward=self.inward)
        return np.asarray(np.any([shape.may_touch(*b) for b in self._boxes(shape, low, high)], 0))

    def covers(self, low: Array, high: Array, step: int) -> Mask:
        """Mark only boxes of states that are wholly inside the region."""
        shape = self.region.at(step, inward=self.inward)
        return np.asarray(np.any([shape.covers(*b) for b in self._boxes(shape, low, high)], 0))

    def outlines(self, shown: list[int], through: Array, view: Array, step: int) -> list[Array]:
        """Return the `outlines` of the copies in a view, up to a few turns from its middle."""
        if not self.region.counts_at(step):
            return []
        shape = self.region.at(step, inward=self.inward)
        state = np.array(through, dtype=np.float64)
        state[shown], found = view.mean(axis=1), []
        turns = [range(-4, 5) if axis in shown else [0] for axis in self.axes]
        for counts in itertools.product(*turns):
            shift = np.zeros(self.dim)
            for axis, count in zip(self.axes, counts, strict=True):
                away = state[axis] - sum(shape.span(self.dim, axis)) / 2
                shift[axis] = math.tau * (round(away / math.tau) + count)
            lines = shape.outlines(shown, state - shift, view - shift[shown, None])
            found += [line + shift[shown] for line in lines]
        return found

    def _picks(self, chosen: Sequence[float], axes: Sequence[int]) -> list[float]:
        picks = dict(zip(axes, chosen, strict=True))
        return [picks.get(axis, math.nan) for axis in range(self.dim)]

    def copies(self) -> Iterator[Copy]:
        """Yield convex stand-ins for the union, which are sound for mass at any distance.

        A region to be inside is replaced by its nearest copy, which lies in the union. An obstacle
        is replaced by the copies on both sides of the point, and by a half-space on each side that
        holds all the farther ones. Its ends move by a fixed multiple of the growth.
        """
        if self.inward:
            yield Copy(self.region, self._picks([NEAREST] * len(self.axes), self.axes))
            return
        for sides in itertools.product((0.0, 1.0), repeat=len(self.axes)):
            yield Copy(self.region, self._picks(sides, self.axes))
        shape = self.region.base
        for axis in self.axes:
            (low, high), unit = shape.span(self.dim, axis), np.eye(self.dim)[axis]
            for cover, turns in ((HalfSpace(unit, high), -1.0), (HalfSpace(-unit, -low), 2.0)):
                picks = self._picks([turns], [axis])
                if not isinstance(self.region, Moving):
                    yield Copy(cover, picks)
                    continue
                widening = shape.moved(np.zeros(shape.size), 1.0).span(self.dim, axis)[1] - high
                yield Copy(self.region.carrying(cover, self.dim), picks, max(widening, 1.0))


def read_region(region: Region, dim: int, angles: Sequence[int], *, inward: bool) -> Reading:
    """Read an obstacle or, if `inward`, a region to be inside."""
    if region.base.of is not None:
        region = region.with_function(analysis().trace_features(region.base.of, dim))
    region = region.in_states(dim)
    shape = region.base
    if shape.of is not None:
        analysis().trace_features(shape.of, dim).require_periodic(angles)
    axes = [axis for axis in shape.reads(dim) if axis in angles] if shape.of is None else []
    if not axes:
        return Reading(region, dim, inward, [], [])
    for axis in axes:
        shape = shape.on_circle(dim, axis, inward and isinstance(region, Moving) and region.grows)
    axes, middle = [axis for axis in shape.reads(dim) if axis in angles], [0.0] * dim
    for axis in axes:
        low, high = shape.span(dim, axis)
        middle[axis] = (low + high) / 2
        if high - low >= 2 * math.tau and not inward:
            raise ValueError(
                f"the obstacle {region} spans two turns or more of the angle x[{axis}]; "
                "leave that coordinate out of it"
            )
    region = region.carrying(shape, dim) if isinstance(region, Moving) else shape
    return Reading(region, dim, inward, axes, middle)
