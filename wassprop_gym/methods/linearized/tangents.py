"""Push one Gaussian component through the tangent of the map, and bound what that leaves out.

Let `m` be the component's mean, clipped to the domain, `g` the tangent there with Jacobian `G`, and
`X` a true state inside the domain. A *cut* picks an inner event: `Xc` is in the domain, within `k`
deviations of `m` in each coordinate, and on level `k` of the remainder. Then

    inner:  f(X) - g(Xc) = S e + J + (f(Xc) - g(Xc))    with slopes anchored on that box,
    outer:  f(X) - g(Xc) = S e + J + (S - G)(Xc - m)    with slopes anchored at m.

In both, `X` ranges over the whole domain and `f` is never read outside it. The events are disjoint,
so the terms after `S e` add in squares. Every cut is sound; the one that promises least is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import spectral_norm
from wassprop_gym._jit.compile import interpreted, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.gaussian import FAR, FAR_TAIL, normal_cdf, tail_moment
from wassprop_gym.dynamics.enclosures.intervals import (
    Intervals,
    empty_intervals,
    enclose_values,
    output_slope,
    propagate_slopes,
)
from wassprop_gym.dynamics.enclosures.remainder import (
    DEPTH,
    LEVELS,
    Remainders,
    bound_remainders,
    empty_remainders,
    level_tails,
)
from wassprop_gym.dynamics.gains.slopes import Gains, anchored_gain
from wassprop_gym.dynamics.graph.evaluation import Tape, empty_tape
from wassprop_gym.dynamics.graph.nodes import Graph

_WIDTHS = (0.0, *LEVELS)


@by_reference
class Dynamics(NamedTuple):
    """A map, and what is known of it in advance."""

    graph: Graph
    gains: Gains
    limits: Array  # (2, n + m): the domain and the actions for which `gains` holds
    tails: Array  # (3, DEPTH + 1): missing a level; and the outer event's chance and `tail_moment`
    affine: bool
    jumps: bool
    refine: bool  # whether anchoring the slopes at every step is worth its cost


@by_reference
class Tangents(NamedTuple):
    """Working memory."""

    tape: Tape
    intervals: Intervals
    remainders: Remainders
    slopes: Array  # (3, 2, n, n + 1): low and high `[S, J]`, for INNER, OUTER and HULL
    vectors: Array  # (5, n)
    matrices: Array  # (4, n, n); the first is the Jacobian


INNER, OUTER, HULL = range(3)
ANCHOR, _DEVIATION, _SWAY, _SHIFT, ERROR = range(5)


def empty_tangents(nodes: int, dim: int) -> Tangents:
    return Tangents(
        empty_tape(nodes, dim),
        empty_intervals(nodes, dim),
        empty_remainders(nodes, dim),
        np.zeros((3, 2, dim, dim + 1)),
        np.zeros((5, dim)),
        np.zeros((4, dim, dim)),
    )


def cut_tails(graph: Graph) -> Array:
    """Return `Dynamics.tails`. The outer event also covers faces of the domain beyond `FAR`."""
    outer = np.minimum(level_tails(graph, graph.state_dim) + 2 * graph.state_dim * FAR_TAIL, 1.0)
    return np.array([level_tails(graph), outer, [interpreted(tail_moment)(p) for p in outer]])


@kernel
def enclose_domain(dynamics: Dynamics, action: Array, intervals: Intervals) -> None:
    """Enclose the values over the whole domain, under one action."""
    dim = dynamics.graph.state_dim
    for i in range(dim + dynamics.graph.action_dim):
        for side in range(2):
            value = dynamics.limits[side, i] if i < dim else action[i - dim]
            intervals.box[i, side] = intervals.anchor[i, side] = value
    enclose_values(dynamics.graph, intervals.box)


@kernel
def _place_anchor(limits: Array, vectors: Array, cut: int, anchor: Array) -> None:
    for i in range(vectors.shape[1]):
        reach = _WIDTHS[cut] * vectors[_DEVIATION, i]
        anchor[i, 0] = max(vectors[ANCHOR, i] - reach, limits[0, i])
        anchor[i, 1] = min(vectors[ANCHOR, i] + reach, limits[1, i])


@kernel
def _anchor_slopes(dynamics: Dynamics, work: Tangents, cut: int, ramp: float, which: int) -> None:
    graph, intervals, slopes = dynamics.graph, work.intervals, work.slopes[which]
    _place_anchor(dynamics.limits, work.vectors, cut, intervals.anchor)
    enclose_values(graph, intervals.anchor)
    propagate_slopes(graph, intervals, ramp)
    for i in range(graph.state_dim):
        for j in range(graph.state_dim + 1):
            slopes[0, i, j], slopes[1, i, j] = output_slope(intervals, graph.outputs[i], j)


@kernel
def widen(hull: Array, slopes: Array) -> None:
    """Grow `hull` until it holds `slopes`."""
    for i in range(hull.shape[1]):
        for j in range(hull.shape[1]):
            hull[0, i, j] = min(hull[0, i, j], slopes[0, i, j])
            hull[1, i, j] = max(hull[1, i, j], slopes[1, i, j])


@kernel
def interval_norm(slopes: Array, matrices: Array) -> float:
    """Bound `|S|` by `|middle| + |half width|`, or by the norm of the entries' largest sizes."""
    total = 0.0
    for part in range(3):
        for i in range(slopes.shape[1]):
            for j in range(slopes.shape[1]):
                low, high = slopes[0, i, j], slopes[1, i, j]
                if not math.isfinite(high - low):
                    return math.inf
                matrices[1, i, j] = ((low + high) / 2, (high - low) / 2, max(-low, high))[part]
        norm = spectral_norm(matrices[1], matrices[2], matrices[3])
        total = min(total, norm) if part == 2 else total + norm
    return total


@kernel
def _bound_outer(slopes: Array, jacobian: Array, mean: Array, vectors: Array) -> None:
    """Make `|(S - G)(Xc - m) + J|_i <= shift_i + sway_i |Z_i|` hold for these slopes too.

    `|Z_i|` stands for a weighted mean of the sizes of standard normal variables.
    """
    dim = len(mean)
    for i in range(dim):
        sway, shift = (
            0.0,
            max(-slopes[0, i, dim], slopes[1, i, dim]) if slopes.shape[2] > dim else 0,
        )
        for j in range(dim):
            gap = max(jacobian[i, j] - slopes[0, i, j], slopes[1, i, j] - jacobian[i, j])
            if vectors[_DEVIATION, j] > 0:
                sway += gap * vectors[_DEVIATION, j]
            if mean[j] != vectors[ANCHOR, j]:
                shift += gap * abs(mean[j] - vectors[ANCHOR, j])
        vectors[_SWAY, i] = max(vectors[_SWAY, i], sway)
        vectors[_SHIFT, i] = max(vectors[_SHIFT, i], shift)


@kernel
def _bound_errors(
    bounds: Array, inner: Array, vectors: Array, cut: int, chance: float, moment: float
) -> float:
    """Write each coordinate's mean squared error under a cut, and return their sum."""
    total, dim, chance, moment = 0.0, vectors.shape[1], math.sqrt(chance), math.sqrt(moment)
    for i in range(dim):
        near = bounds[i, cut] + max(-inner[0, i, dim], inner[1, i, dim]) if cut > 0 else 0.0
        far = vectors[_SWAY, i] * moment + vectors[_SHIFT, i] * chance if chance > 0 else 0.0
        vectors[ERROR, i] = near * near + far * far
        total += vectors[ERROR, i]
    return total


@kernel
def _table_error(work: Tangents, cut: int, gain: float, moment: float) -> float:
    """Return the mean squared error that goes with a gain from the table.

    That gain bounds no matrix `S`, so the outer event has `gain |e| + (gain + |G|) |Xc - m|`.
    """
    near = variance = size = 0.0
    for i in range(work.vectors.shape[1]):
        near += work.remainders.bounds[i, cut] ** 2
        variance += work.vectors[_DEVIATION, i] ** 2
        for j in range(work.vectors.shape[1]):
            size += work.matrices[0, i, j] ** 2
    return near + (gain + math.sqrt(size)) ** 2 * variance * moment


@kernel
def _keep_narrower(anchored: Array, known: Array, spread: Array) -> None:
    """Choose between two enclosures row by row. They may enclose different `S`: never intersect."""
    dim = len(spread)
    for i in range(dim):
        excess = 0.0
        for j in range(dim):
            widths = anchored[1, i, j] - anchored[0, i, j], known[1, i, j] - known[0, i, j]
            excess += (widths[0] - widths[1]) * spread[j]
        anchored[0, i, dim] = anchored[1, i, dim] = 0.0
        for j in range(dim if not excess < 0 else 0):
            anchored[0, i, j], anchored[1, i, j] = known[0, i, j], known[1, i, j]


@kernel
def _outside_chance(limits: Array, mean: Array, vectors: Array) -> float:
    """Bound the chance that the component is beyond a face of the domain that is not `FAR`."""
    chance = 0.0
    for i in range(len(mean)):
        deviation = vectors[_DEVIATION, i]
        for room in (mean[i] - limits[0, i], limits[1, i] - mean[i]):
            if room < FAR * deviation:
                chance += normal_cdf(-room / deviation) if room >= 0 else 1.0
    return min(chance, 1.0)


@kernel
def bound_component(
    dynamics: Dynamics,
    work: Tangents,
    mean: Array,
    covariance: Array,
    spread: Array,
    leverage: float,
    known: bool,
) -> tuple[float, float]:
    """Widen the HULL of slopes, and write the mean squared errors to the vector ERROR.

    `known` says that `dynamics.gains` applies. `leverage` is the radius over the root of the
    component's weight: what a unit of gain costs, in units of this component's error. Return a gain
    from the table, or infinity, and its mean squared error.
    """
    vectors, slopes, tails, gains = work.vectors, work.slopes, dynamics.tails, dynamics.gains
    bounds, jacobian, width = work.remainders.bounds, work.matrices[0], 0.0
    for i in range(len(mean)):
        vectors[_DEVIATION, i] = math.sqrt(covariance[i, i])
        vectors[_SWAY, i] = vectors[_SHIFT, i] = 0.0
        slopes[INNER, 0, i, len(mean)] = slopes[INNER, 1, i, len(mean)] = 0.0
        width += covariance[i, i]
    outside = _outside_chance(dynamics.limits, mean, vectors)
    outside_moment, cuts = tail_moment(outside), DEPTH + 1 if width > 0 and outside < 1 else 1
    if cuts > 1:
        bound_remainders(dynamics.graph, work.tape, covariance, tails[0], work.remainders)
    if not known:
        _anchor_slopes(dynamics, work, 0, leverage + 0.7 * math.sqrt(width), OUTER)
        widen(slopes[HULL], slopes[OUTER])
    _bound_outer(gains.slopes if known else slopes[OUTER], jacobian, mean, vectors)
    tabled = known and len(gains.table) > 0 and outside < 1
    chosen, least, table_gain, table_error = 0, math.inf, math.inf, 0.0
    previous, passed = math.inf, False
    for attempt in range(cuts + 1):  # try the empty cut, then from the widest; do the best for real
        final = attempt == cuts
        cut, gain = (chosen if final else cuts - attempt if attempt else 0), 0.0
        if passed and not final:
            continue
        chance = min(tails[1, cut] + outside, 1.0)
        moment = min(tails[2, cut] + outside_moment, 1.0)
        if (not known and cut > 0) or (known and final and dynamics.refine):
            _anchor_slopes(dynamics, work, cut, leverage, INNER)
        if not known:
            if cut > 0:
                widen(slopes[INNER], slopes[OUTER])
            gain = interval_norm(slopes[INNER if cut > 0 else OUTER], work.matrices)
        elif dynamics.refine and final:
            _keep_narrower(slopes[INNER], gains.slopes, spread)
            _bound_outer(slopes[INNER], jacobian, mean, vectors)
        elif dynamics.refine:
            gain = 0.002 * _WIDTHS[cut]  # a wider anchor box has somewhat wider slopes
        error = _bound_errors(bounds, slopes[INNER], vectors, cut, chance, moment)
        if tabled:
            _place_anchor(dynamics.limits, vectors, cut, work.intervals.anchor)
            gain = table_gain = anchored_gain(gains, work.intervals.anchor)
            error = table_error = _table_error(work, cut, gain, moment)
        score = gain * leverage + math.sqrt(error)
        if score < least and not final:
            chosen, least = cut, score
        passed, previous = known and score > previous, score if attempt else math.inf
    if known and not dynamics.refine:
        widen(slopes[HULL], gains.slopes)
    elif known or chosen > 0:
        widen(slopes[HULL], slopes[INNER])
    return table_gain, table_error
