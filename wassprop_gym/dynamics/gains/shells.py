"""Bound `|f(x) - f(y)|` shell by shell around each `y`, for any map, from its enclosures."""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import allocating_entry, kernel
from wassprop_gym.dynamics.enclosures.intervals import Slopes, enclose, enclose_slopes
from wassprop_gym.dynamics.graph.nodes import Graph

_REFINEMENT = 8


class Ladder(NamedTuple):
    """Enclosures over the cubes of half-width `radii` (points, rungs) around each point.

    The cubes are cut to the domain, and the last one is all of it.
    """

    radii: Array
    low: Array
    high: Array
    slopes: Slopes

    @property
    def near(self) -> Array:
        """The radius of the cube before each one."""
        return np.pad(self.radii[:, :-1], ((0, 0), (1, 0)))

    @property
    def smooth(self) -> Array:
        """For each point, the largest radius up to which no cube holds a jump."""
        still = ((self.slopes.jump_low == 0) & (self.slopes.jump_high == 0)).all(axis=-1)
        return np.asarray(np.where(np.logical_and.accumulate(still, 1), self.radii, 0).max(axis=1))


def farthest(points: Array, low: Array, high: Array) -> Array:
    """Return the distance from points to the farthest corner of boxes."""
    return np.asarray(np.linalg.norm(np.maximum(points - low, high - points), axis=-1))


def _enclose_cubes(graph: Graph, box: Array, points: Array, radii: Array) -> Ladder:
    """`box` holds the lower and the upper row `[x, u]`."""
    dim, anchors = graph.state_dim, np.repeat(points, radii.shape[1], axis=0)
    low, high = (np.tile(side, (len(anchors), 1)) for side in box)
    low[:, :dim] = np.maximum(low[:, :dim], np.nextafter(anchors - radii.reshape(-1, 1), -np.inf))
    high[:, :dim] = np.minimum(high[:, :dim], np.nextafter(anchors + radii.reshape(-1, 1), np.inf))
    found = (*enclose(graph, low, high), *enclose_slopes(graph, low, high, anchors, anchors))
    least, most, *slopes = (part.reshape(*radii.shape, *part.shape[1:]) for part in found)
    return Ladder(radii, least, most, Slopes(*slopes))


def climb(graph: Graph, box: Array, points: Array, rungs: Array, refinements: int) -> Ladder:
    """Enclose on cubes of the increasing radii `rungs`, with finer ones before the first jump."""
    radii = np.tile(np.append(rungs, np.inf), (len(points), 1))
    ladder = _enclose_cubes(graph, box, points, radii)
    for _ in range(refinements if len(rungs) else 0):
        start = np.minimum(ladder.smooth, rungs[-1] / 2)[:, None]
        stop = np.where(radii > start, radii, np.inf).min(axis=1, keepdims=True)
        finer = start + (stop - start) * np.arange(1, _REFINEMENT) / _REFINEMENT
        radii = np.sort(np.hstack([radii, finer]), axis=1)
        ladder = _enclose_cubes(graph, box, points, radii)
    return ladder


def segments(near: Array, far: Array, jump: Array, slope: Array, limit: Array) -> Array:
    """Pack bounds `min(jump + slope * t, limit)` for `t` from `near` to `far` as straight lines.

    Beyond the distance at which the line meets `limit`, a state gains nothing by going further, so
    the segment may end there. Rows are `[near, far, jump, slope]`.
    """
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        flat = ~(jump + slope * near < limit) | (slope == np.inf)
        jump, slope = np.where(flat, limit, jump), np.where(flat, 0.0, slope)
        end = np.where(slope > 0, np.fmax((limit - jump) / slope, near), near)
    return np.stack(np.broadcast_arrays(near, np.minimum(far, end), jump, slope), axis=-1)


@kernel
def steepest_distance(segment: Array, gain: float, order: int) -> float:
    """Return the `t` that maximises `(jump + slope t)^p - (gain t)^p` on a segment.

    The derivative has the sign of `jump / t + slope - (gain^p / slope)^(1 / (p - 1))`, which falls.
    """
    near, far, jump, slope = segment[0], segment[1], segment[2], segment[3]
    if gain <= slope:
        return float(near if gain == slope and (jump == 0 or order == 1) else far)
    if order == 1 or slope == 0 or jump == 0:
        return float(near)
    ratio = gain / slope
    level = gain * (ratio if order == 2 else ratio ** (1 / (order - 1)))
    return float(min(max(jump / (level - slope), near), far))


@kernel
def segment_excess(segment: Array, gain: float, order: int) -> float:
    """Return the least `b >= 0` with `(jump + slope t)^p <= (gain t)^p + b^p` on a segment."""
    if segment[0] > segment[1] or segment[0] == math.inf:
        return 0.0
    distance = steepest_distance(segment, gain, order)
    height, paid = segment[2] + segment[3] * distance, gain * distance
    if not height < math.inf:
        return math.inf
    if height <= paid:
        return 0.0
    if order == 2:
        return math.sqrt(height - paid) * math.sqrt(height + paid)
    return float(height * (1 - (paid / height) ** order) ** (1 / order))


@allocating_entry
def max_excess(cover: Array, gains: Array, order: int) -> Array:
    """Return `b` by gain and point, for segments `(points, count, 4)` that cover the domain."""
    excess = np.zeros((len(gains), len(cover)))
    for g, gain in enumerate(gains):
        for point in range(len(cover)):
            for k in range(cover.shape[1]):
                excess[g, point] = max(
                    excess[g, point], segment_excess(cover[point, k], gain, order)
                )
    return excess
