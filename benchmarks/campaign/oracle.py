"""How far a state is from each hazard, written again from the manual and from no kernel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

import wassprop_gym as wp
from wassprop_gym._base.checks import Array
from wassprop_gym.regions import Region

# It takes states of the shape (steps + 1, count, n), and gives (ways, steps + 1, count). A state
# violates if one of its entries is above 0, and each entry is about a distance.
Hazard = Callable[[Array], Array]


def _own_sides(shape: Any, values: Array) -> Array:
    """Return how far the columns of `values` are beyond each side of a shape."""
    if isinstance(shape, wp.Box):
        sides = np.vstack([shape.low[:, None] - values, values - shape.high[:, None]])
        return np.asarray(sides[np.isfinite(np.r_[shape.low, shape.high])])
    if isinstance(shape, wp.Polytope):
        lengths = np.linalg.norm(shape.normals, axis=1, keepdims=True)
        return np.asarray((shape.normals @ values - shape.offsets[:, None]) / lengths)
    offsets = values - shape.center[:, None]
    if isinstance(shape, wp.Circle):
        return np.asarray(np.sqrt((offsets * offsets).sum(axis=0))[None] - shape.radius)
    squares = (offsets * (np.linalg.inv(shape.shape) @ offsets)).sum(axis=0)
    return np.asarray((np.sqrt(squares)[None] - 1) * np.linalg.eigvalsh(shape.shape)[0] ** 0.5)


def _after_each_step(change: Array, listed: bool, count: int) -> Array:
    if not listed:
        return np.multiply.outer(np.arange(count), change)
    rows = np.concatenate([0 * change[:1], change])
    return np.asarray(rows[np.minimum(np.arange(count), len(change))])


def sides(region: Region, states: Array, angles: Sequence[int], inward: bool) -> Array:
    """Return how far states are beyond each side of a region, or of its nearest copy.

    A region that reads an angle must be a box or a circle.
    """
    shape: Any = region.base
    values = states if shape.of is None else shape.of(states)
    own = list(getattr(shape, "dims", None) or range(values.shape[-1]))
    values, growth = np.moveaxis(values, -1, 0)[own], np.zeros(len(states))
    if isinstance(region, wp.Moving):
        offsets = _after_each_step(region.offsets, region.offsets.ndim == 2, len(states))
        values = values - offsets.T[..., None]
        rate = np.asarray(region.growth)
        growth = _after_each_step(rate, rate.ndim == 1, len(states))
    for row in (own.index(axis) for axis in angles if axis in own and shape.of is None):
        middle = (shape.low + shape.high) / 2 if isinstance(shape, wp.Box) else shape.center
        values[row] -= math.tau * np.round((values[row] - middle[row]) / math.tau)
    found = _own_sides(shape, values.reshape(len(own), -1)).reshape(-1, *states.shape[:2])
    return found + (growth if inward else -growth)[:, None]


def entering(region: Region, angles: Sequence[int] = ()) -> Hazard:
    def hazard(states: Array) -> Array:
        beyond = sides(region, states, angles, False)
        outside = np.sqrt((beyond.clip(0) ** 2).sum(axis=0))
        return np.asarray(-(outside + beyond.max(axis=0).clip(None, 0))[None])

    return hazard


def leaving(region: Region, angles: Sequence[int] = ()) -> Hazard:
    return lambda states: sides(region, states, angles, True)


def leaving_boxes(low: Array, high: Array) -> Hazard:
    """The boxes have a row for each step."""
    limits = np.nan_to_num([low, high], posinf=1e100, neginf=-1e100)[:, :, None]
    return lambda x: np.moveaxis(np.concatenate([limits[0] - x, x - limits[1]], axis=-1), -1, 0)


def in_any(
    regions: Sequence[Region], states: Array, angles: Sequence[int], inward: bool
) -> NDArray[np.bool_]:
    found = np.zeros(states.shape[:2], dtype=bool)
    for region in regions:
        found |= sides(region, states, angles, inward).max(axis=0) <= 0
    return found


def hazards_of(spec: wp.ReachAvoid, domain: wp.Box | None, angles: Sequence[int]) -> list[Hazard]:
    found = [entering(region, angles) for region in spec.avoid]
    found += [leaving(spec.stay_in, angles)] if spec.stay_in else []
    return found + ([leaving(domain)] if domain else [])
