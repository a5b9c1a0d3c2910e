"""Reduce a ball and some regions to the one-dimensional terms of the dual bound."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym._compile import inline_kernel, kernel
from wassprop_gym._references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.dual import TERM, worst_case
from wassprop_gym.bounds.geometry import (
    AVOID,
    STAIRS,
    Geometry,
    center_distance,
    largest_within,
    quadratic_form,
    separate,
    slack,
)


@by_reference
class Terms(NamedTuple):
    """Working memory for one probability bound."""

    rows: NDArray[Any]
    normals: Array  # each term's unit normal, or its circle's mask
    shares: Array  # (n,) how the coordinates share the budget
    pulls: Array  # (faces,) for `separate`
    mean: Array  # (n,)


def empty_terms(geometry: Geometry, components: int) -> Terms:
    heads, dim = geometry.heads, geometry.rows.shape[1] - 1
    outside = np.where(heads["radius"] < 0, heads["stop"] - heads["start"], STAIRS + 1)
    size = components * int(np.where(heads["role"] == AVOID, 1, outside).sum()) + 1
    return Terms(
        np.zeros(size, dtype=TERM),
        np.zeros((size, dim)),
        np.zeros(dim),
        np.zeros(len(geometry.rows)),
        np.zeros(dim),
    )


@inline_kernel
def error_scales(
    balls: Balls, slot: int, normal: Array, radial: bool
) -> tuple[float, float, float]:
    """Bound the error along a unit normal, or within a circle's coordinates, in three ways.

    By the radius; by the shape, as `|d . e| <= sqrt(d' Q d) sqrt(e' Q^-1 e)`; and by the triangle
    inequality over the coordinates.
    """
    radius = shaped = balls.heads[slot]["radius"]
    boxed = 0.0
    for i in range(len(normal)):
        if normal[i] != 0:
            part = abs(normal[i]) * balls.spreads[slot, i]
            boxed += part * part if radial and balls.order == 2 else part
    if balls.order == 2:
        shape = balls.shapes[slot]
        form = largest_within(shape, normal) if radial else quadratic_form(shape, normal)
        shaped = math.sqrt(form) if form >= 0 else math.inf
        boxed = math.sqrt(boxed) if radial else boxed
    return radius, shaped, boxed


@inline_kernel
def _add(
    terms: Terms,
    count: int,
    weight: float,
    margin: float,
    deviation: float,
    scales: tuple[float, float, float],
) -> int:
    term = terms.rows[count]
    term["weight"], term["margin"], term["deviation"] = weight, margin, deviation
    term["round"], term["shaped"], term["boxed"] = scales
    return count + 1


@inline_kernel
def _add_half_space(
    balls: Balls, slot: int, c: int, terms: Terms, count: int, margin: float, closed: bool
) -> int:
    """Add the half-space whose normal is in `terms.normals[count]`, unless it cannot be reached."""
    normal = terms.normals[count]
    deviation = math.sqrt(quadratic_form(balls.covariances[slot, c], normal))
    scales = error_scales(balls, slot, normal, False)
    if deviation == 0 and min(scales) == 0 and (margin > 0 or (margin == 0 and not closed)):
        return count
    return _add(terms, count, balls.weights[slot, c], margin, deviation, scales)


@inline_kernel
def add_inside(
    balls: Balls, slot: int, c: int, geometry: Geometry, index: int, terms: Terms, count: int
) -> int:
    """Add the hazard that component `c` is in a region, which lies inside a half-space."""
    margin = separate(geometry, index, balls.means[slot, c], terms.normals[count], terms.pulls)
    return _add_half_space(balls, slot, c, terms, count, margin, True)


@kernel
def _add_outside_circle(
    balls: Balls, slot: int, c: int, geometry: Geometry, index: int, terms: Terms, count: int
) -> int:
    """Bound the law of the distance `R` from a circle's centre, in the better of two ways.

    Let `s` be the largest deviation. `R` is a convex and `s`-Lipschitz function of a standard
    normal vector, so its median is at most `M = sqrt(E R^2)` and, by the isoperimetric inequality,
    `R` is stochastically below `M + s max(Z, 0)`: a Gaussian term, and half the weight at `M`.
    Also `R <= offset + s |Z|`, whose chi law is rounded up to a staircase of point masses.
    """
    head, weight, dim = geometry.heads[index], balls.weights[slot, c], len(terms.mean)
    mask, covariance = geometry.rows[head["start"] + 1, :dim], balls.covariances[slot, c]
    offset = center_distance(geometry, index, balls.means[slot, c])
    deviation, square, size = math.sqrt(largest_within(covariance, mask)), offset * offset, 0.0
    for i in range(dim):
        square += mask[i] * covariance[i, i]
        size += mask[i]
    scales, first = error_scales(balls, slot, mask, True), count
    margin, room = head["radius"] - math.sqrt(square), head["radius"] - offset
    if deviation == 0 and min(scales) == 0 and margin >= 0:
        return count
    if margin < 8 * deviation and offset + deviation * (math.sqrt(size) - 0.5) < math.sqrt(square):
        beyond = 1.0
        for stair in range(STAIRS):
            length, tail = geometry.stairs[index, stair, 0], geometry.stairs[index, stair, 1]
            mass, beyond = weight * (beyond - tail), tail
            count = _add(terms, count, mass, room - deviation * length, 0.0, scales)
        count = _add(terms, count, weight * beyond, 0.0, 0.0, scales)
    else:
        count = _add(terms, count, weight, margin, deviation, scales)
        if deviation > 0:
            count = _add(terms, count, weight / 2, margin, 0.0, scales)
    for k in range(first, count):
        for i in range(dim):
            terms.normals[k, i] = mask[i]
    return count


@inline_kernel
def add_outside(
    balls: Balls, slot: int, c: int, geometry: Geometry, index: int, terms: Terms, count: int
) -> int:
    """Add the hazard that component `c` is outside a region: for a polytope, beyond any face."""
    head = geometry.heads[index]
    if head["radius"] >= 0:
        return _add_outside_circle(balls, slot, c, geometry, index, terms, count)
    for row in range(head["start"], head["stop"]):
        for i in range(len(terms.mean)):
            terms.normals[count, i] = geometry.rows[row, i]
        margin = slack(geometry, row, balls.means[slot, c])
        count = _add_half_space(balls, slot, c, terms, count, margin, False)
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
            for i in range(len(shares)):
                shares[i] = max(shares[i], threat * abs(terms.normals[k, i]) * spread[i])
    for share in shares:
        total += share
    for k in range(count):
        dual = 0.0
        for i in range(len(shares)):
            part = abs(terms.normals[k, i]) * spread[i]
            if part != 0 and balls.order == 2:
                dual += part * part * (total / shares[i])
            elif part != 0:
                dual = max(dual, part * (total / shares[i]))
        terms.rows[k]["boxed"] = math.sqrt(dual) if balls.order == 2 else dual


@kernel
def bound_terms(balls: Balls, slot: int, terms: Terms, count: int, thorough: bool) -> float:
    """Bound the hazards' probability in the most promising norm, or in all three if `thorough`."""
    if count == 0:
        return 0.0
    if not balls.heads[slot]["radius"] < math.inf:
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
