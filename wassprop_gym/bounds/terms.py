"""Reduce a ball and some regions to the one-dimensional terms of the dual bound."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.dual import TERM, worst_case
from wassprop_gym.bounds.gaussian import chi_tail
from wassprop_gym.bounds.geometry import (
    AVOID,
    Geometry,
    depth,
    form_within,
    separate,
    stretch,
)
from wassprop_gym.regions.faces import slack_within, support

STAIRS = 48
_QUANTILES = ((0.0, 0.5), (1.5, 0.0668), (2.5, 0.0062), (3.5, 0.00023))  # z, and under P(Z > z)

Scales = tuple[float, float, float]

_chi_tail = kernel(chi_tail)


@by_reference
class Terms(NamedTuple):
    """Working memory for one probability bound."""

    rows: NDArray[Any]
    normals: Array  # each term's unit normal, or the `m` of its curved region, on its support
    shares: Array  # (n,) how the coordinates share the budget
    pulls: Array  # (faces,) for `separate`
    mean: Array  # (n,)
    tails: Array  # (n + 1, STAIRS) the chi law's tails by dimension, filled in when first needed


def count_terms(geometry: Geometry) -> int:
    """Return the most terms that one component can have."""
    return sum(
        1 if role == AVOID else stop - start if flat else STAIRS + 1
        for role, _, flat, start, stop, *_ in geometry.heads.tolist()
    )


def sized_terms(size: int, rows: int, dim: int) -> Terms:
    """Return room for `size` terms, from a geometry of so many rows."""
    return Terms(
        np.zeros(size + 1, dtype=TERM),
        np.zeros((size + 1, dim)),
        np.zeros(dim),
        np.zeros(rows),
        np.zeros(dim),
        np.zeros((dim + 1, STAIRS)),
    )


def empty_terms(geometry: Geometry, components: int) -> Terms:
    rows, width = geometry.rows.shape
    return sized_terms(components * count_terms(geometry), rows, width - 1)


@inline_kernel
def scales_within(balls: Balls, slot: int, normal: Array, first: int, stop: int) -> Scales:
    """Bound the error along a unit normal, which is 0 outside `first:stop`, in three ways.

    By the radius; by the shape, as `|d . e| <= sqrt(d' Q d) sqrt(e' Q^-1 e)`; and by the triangle
    inequality over the coordinates.
    """
    radius = shaped = balls.heads[slot]["radius"]
    boxed = 0.0
    for i in range(first, stop):
        if normal[i] != 0:
            boxed += abs(normal[i]) * balls.spreads[slot, i]
    if balls.order == 2:
        form = form_within(balls.shapes[slot], normal, first, stop)
        shaped = math.sqrt(form) if form >= 0 else math.inf
    return radius, shaped, boxed


@inline_kernel
def error_scales(balls: Balls, slot: int, normal: Array) -> Scales:
    return scales_within(balls, slot, normal, 0, len(normal))


@kernel
def radial_scales(balls: Balls, slot: int, geometry: Geometry, index: int) -> Scales:
    """Bound `|W e|` in the same three ways, for the `W` of a curved region."""
    radius = shaped = balls.heads[slot]["radius"]
    row, boxed = geometry.heads[index]["start"] + 1, 0.0
    for i in range(balls.spreads.shape[1]):
        if geometry.rows[row, i] != 0:
            part = geometry.rows[row, i] * balls.spreads[slot, i]
            boxed += part * part if balls.order == 2 else part
    if balls.order == 2:
        form = stretch(geometry, index, balls.shapes[slot])[1]
        shaped, boxed = math.sqrt(form) if form >= 0 else math.inf, math.sqrt(boxed)
    return radius, shaped, boxed


@inline_kernel
def _add(
    terms: Terms,
    count: int,
    weight: float,
    margin: float,
    deviation: float,
    scales: Scales,
) -> int:
    term = terms.rows[count]
    term["weight"], term["margin"], term["deviation"] = weight, margin, deviation
    term["round"], term["shaped"], term["boxed"] = scales
    return count + 1


@inline_kernel
def _add_plane(
    balls: Balls, slot: int, c: int, terms: Terms, count: int, margin: float, closed: bool
) -> int:
    """Add the half-space whose normal and support are in place, unless it cannot be reached."""
    normal, first, stop = (
        terms.normals[count],
        terms.rows[count]["first"],
        terms.rows[count]["stop"],
    )
    deviation = math.sqrt(form_within(balls.covariances[slot, c], normal, first, stop))
    scales = scales_within(balls, slot, normal, first, stop)
    if deviation == 0 and min(scales) == 0 and (margin > 0 or (margin == 0 and not closed)):
        return count
    return _add(terms, count, balls.weights[slot, c], margin, deviation, scales)


@inline_kernel
def add_half_space(
    balls: Balls, slot: int, c: int, terms: Terms, count: int, margin: float, closed: bool
) -> int:
    """Add the half-space whose normal is in `terms.normals[count]`."""
    term = terms.rows[count]
    term["first"], term["stop"] = support(terms.normals, count, len(terms.mean))
    return _add_plane(balls, slot, c, terms, count, margin, closed)


@inline_kernel
def add_inside(
    balls: Balls, slot: int, c: int, geometry: Geometry, index: int, terms: Terms, count: int
) -> int:
    """Add the hazard that component `c` is in a region, which lies inside a half-space."""
    margin = separate(geometry, index, balls.means[slot, c], terms.normals[count], terms.pulls)
    return add_half_space(balls, slot, c, terms, count, margin, True)


@kernel
def _add_outside_curved(
    balls: Balls, slot: int, c: int, geometry: Geometry, index: int, terms: Terms, count: int
) -> int:
    """Bound the law of `R = |W (x - center)|`, in the better of two ways.

    Let `s` be the largest deviation. `R` is a convex and `s`-Lipschitz function of a standard
    normal vector, so its median is at most `M = sqrt(E R^2)` and, by the isoperimetric inequality,
    `R` is stochastically below `M + s max(Z, 0)`: a Gaussian term, and half the weight at `M`.
    Also `R <= offset + s |Z|`, whose chi law is rounded up to a staircase of point masses.
    """
    start, weight, dim = geometry.heads[index]["start"], balls.weights[slot, c], len(terms.mean)
    radius, size = geometry.rows[start, dim], int(geometry.rows[start + 1, dim])
    room = depth(geometry, index, balls.means[slot, c])
    trace, variance = stretch(geometry, index, balls.covariances[slot, c])
    offset, deviation = radius - room, math.sqrt(variance)
    typical = math.sqrt(offset * offset + trace)
    scales, first, margin = radial_scales(balls, slot, geometry, index), count, radius - typical
    if deviation == 0 and min(scales) == 0 and room >= 0:
        return count
    if margin < 8 * deviation and offset + deviation * (math.sqrt(size) - 0.5) < typical:
        beyond = 1.0
        for stair in range(STAIRS):
            length = max(math.sqrt(size) - 2.0, 0.2) + 0.2 * stair
            if terms.tails[size, stair] == 0:
                terms.tails[size, stair] = _chi_tail(size, length)
            mass, beyond = weight * (beyond - terms.tails[size, stair]), terms.tails[size, stair]
            count = _add(terms, count, mass, room - deviation * length, 0.0, scales)
        count = _add(terms, count, weight * beyond, 0.0, 0.0, scales)
    else:
        count = _add(terms, count, weight, margin, deviation, scales)
        if deviation > 0:
            count = _add(terms, count, weight / 2, margin, 0.0, scales)
    for k in range(first, count):
        terms.rows[k]["first"], terms.rows[k]["stop"] = 0, dim
        for i in range(dim):
            terms.normals[k, i] = geometry.rows[start + 1, i]
    return count


@inline_kernel
def add_outside(
    balls: Balls, slot: int, c: int, geometry: Geometry, index: int, terms: Terms, count: int
) -> int:
    """Add the hazard that component `c` is outside a region: for a polytope, beyond any face."""
    head = geometry.heads[index]
    if not head["flat"]:
        return _add_outside_curved(balls, slot, c, geometry, index, terms, count)
    for row in range(head["start"], head["stop"]):
        first, stop = support(geometry.rows, row, len(terms.mean))
        terms.rows[count]["first"], terms.rows[count]["stop"] = first, stop
        for i in range(first, stop):
            terms.normals[count, i] = geometry.rows[row, i]
        margin = slack_within(geometry, row, balls.means[slot, c], first, stop)
        count = _add_plane(balls, slot, c, terms, count, margin, False)
    return count


@inline_kernel
def _threat(term: Any, scale: float, order: int) -> float:
    """Estimate a term's share of the bound. This only steers choices that are all sound."""
    margin, deviation = max(term["margin"], 0.0), term["deviation"]
    ratio = scale / max(margin - 3 * deviation, (margin + deviation) / 4, 1e-150)
    ratio = min(ratio, 1e6) if order == 1 else min(ratio * ratio, 1e6)
    return float(ratio * term["weight"] / (ratio + term["weight"] + 1e-300))


@kernel
def _share_coordinates(balls: Balls, slot: int, terms: Terms, count: int) -> None:
    """Turn the radii per coordinate into one norm of the error, and set `boxed` to its scales.

    For shares `s_i` that sum to 1, `N^p = sum of s_i |e_i|^p / spread_i^p` has mean at most 1, and
    Hoelder's inequality bounds `|d . e|` by `N` times the dual norm of `d`.
    """
    shares, spread, total = terms.shares, balls.spreads[slot], 0.0
    shares[:] = 0.0
    for k in range(count):
        term = terms.rows[k]
        if term["boxed"] > 0:
            threat = (_threat(term, term["boxed"], balls.order) + 1e-200) / term["boxed"]
            for i in range(term["first"], term["stop"]):
                shares[i] = max(shares[i], threat * abs(terms.normals[k, i]) * spread[i])
    for share in shares:
        total += share
    for k in range(count):
        dual = 0.0
        for i in range(terms.rows[k]["first"], terms.rows[k]["stop"]):
            part = abs(terms.normals[k, i]) * spread[i]
            if part != 0 and balls.order == 2:
                dual += part * part * (total / shares[i])
            elif part != 0:
                dual = max(dual, part * (total / shares[i]))
        terms.rows[k]["boxed"] = math.sqrt(dual) if balls.order == 2 else dual


@kernel
def least_bound(balls: Balls, terms: Terms, count: int) -> float:
    """Bound `bound_terms` from below, by each term on its own in its best norm.

    If a mass `m` lies within the distance `D` of a hazard, the dual bound is at least
    `t^-p + m max(0, 1 - D^p / t^p)` for every `t`, and so at least `min(m, D^-p)`.
    """
    least = 0.0
    for k in range(count):
        term = terms.rows[k]
        scale = min(term["round"], term["shaped"], term["boxed"])
        for deviations, tail in _QUANTILES:
            ratio = scale / max(term["margin"] - deviations * term["deviation"], 1e-150)
            floor = min(term["weight"] * tail, ratio * ratio if balls.order == 2 else ratio)
            least = floor if floor > least else least
    return least


@kernel
def bound_terms(balls: Balls, slot: int, terms: Terms, count: int, thorough: bool) -> float:
    """Bound the hazards' probability in the most promising norm, or in all three if `thorough`."""
    if count == 0:
        return 0.0
    if count < 0 or not balls.heads[slot]["radius"] < math.inf:
        return 1.0
    _share_coordinates(balls, slot, terms, count)
    by_radius = by_shape = by_box = 0.0
    for k in range(count):
        term = terms.rows[k]
        by_radius = max(by_radius, _threat(term, term["round"], balls.order))
        by_shape = max(by_shape, _threat(term, term["shaped"], balls.order))
        by_box = max(by_box, _threat(term, term["boxed"], balls.order))
    choice = 2 if by_box < min(by_radius, by_shape) else 1 if by_shape < by_radius else 0
    best = 1.0
    for norm in range(3):
        if thorough or norm == choice:
            for k in range(count):
                term = terms.rows[k]
                term["scale"] = (term["round"], term["shaped"], term["boxed"])[norm]
            best = min(best, worst_case(terms.rows, count, balls.order))
    return best
