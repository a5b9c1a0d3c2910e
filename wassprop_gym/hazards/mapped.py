"""Regions on a function `g` of the state, turned into half-spaces of states.

Near a state `m`, each hazard lies in some half-spaces `n . (g(x) - g(m)) >= margin`. In a box of
half-widths `h` around `m`, interval slopes give `n . (g(x) - g(m)) <= a . (x - m) + rest`. So a
state in a hazard is outside the box, or has `a . (x - m) >= margin - rest`. These are all
half-spaces, which share one budget in the dual bound. Every box is sound, and a search sizes it.
"""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.geometry import (
    AVOID,
    STAY_IN,
    Geometry,
    at_step,
    inner_faces,
    quadratic_form,
    separate,
)
from wassprop_gym.bounds.terms import add_half_space, error_scales
from wassprop_gym.dynamics.enclosures.intervals import (
    enclose_values,
    output_slope,
    padded,
    propagate_slopes,
)
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph
from wassprop_gym.hazards.memory import HazardWork
from wassprop_gym.hazards.packed import Hazards

_HALVINGS = 10
_WIDEST = math.log(1e6)  # in units of the error


@kernel
def look_from(hazards: Hazards, step: int, state: Array, work: HazardWork) -> Geometry:
    """Write the features of a state to `work.image`, and return the mapped regions at `step`."""
    anchor = work.intervals.anchor
    for i in range(len(state)):
        anchor[i, 0] = anchor[i, 1] = state[i]
    enclose_values(hazards.features, anchor)
    for k in range(len(work.image)):
        output = hazards.features.outputs[k]
        work.image[k] = anchor[output, 0] / 2 + anchor[output, 1] / 2
    return at_step(hazards.mapped, step, work.image, work.mapped)


@kernel
def _list_planes(regions: Geometry, target: int, work: HazardWork) -> int:
    """Write half-spaces that hold the outside of one `target` or, if it is -1, all hazards."""
    count = 0
    for index in range(len(regions.heads)):
        role, normals, margins = regions.heads[index]["role"], work.normals, work.margins
        if index == target or (role == STAY_IN and target < 0):
            count += inner_faces(regions, index, work.image, normals[count:], margins[count:])
        elif role == AVOID and target < 0:
            margins[count] = separate(regions, index, work.image, normals[count], work.terms.pulls)
            for k in range(len(work.image)):
                normals[count, k] *= -1
            count += 1
    return count


@kernel
def _enclose_box(features: Graph, state: Array, work: HazardWork) -> None:
    for i in range(len(state)):
        work.intervals.box[i, 0] = state[i] - work.halves[i]
        work.intervals.box[i, 1] = state[i] + work.halves[i]
    enclose_values(features, work.intervals.box)
    propagate_slopes(features, work.intervals, math.inf)


@kernel
def _pull_back(features: Graph, plane: int, work: HazardWork) -> tuple[float, float]:
    """Write the direction of `a` to `work.slope`, and return the margin along it.

    Also return by how much the features' values over the box miss the half-space.
    """
    dim, spans, length = len(work.slope), work.intervals.box, 0.0
    margin = gap = work.margins[plane]
    for i in range(dim):
        work.slope[i] = 0.0
    for k in range(len(work.image)):
        weight, output = work.normals[plane, k], features.outputs[k]
        if weight == 0:
            continue
        low, high = padded(spans[output, 0], spans[output, 1])
        gap -= weight * ((high if weight > 0 else low) - work.image[k])
        low, high = output_slope(work.intervals, output, dim)
        anchor = work.intervals.anchor[output, 1] - work.intervals.anchor[output, 0]
        margin -= weight * (high if weight > 0 else low)
        margin -= abs(weight) * (anchor + 1e-13 * abs(work.image[k]))
        for i in range(dim):
            if work.halves[i] > 0:
                low, high = output_slope(work.intervals, output, i)
                work.slope[i] += weight * (low + high) / 2
                margin -= abs(weight) * (high - low) / 2 * work.halves[i]
    for i in range(dim):
        length += work.slope[i] ** 2
    length = math.sqrt(length)
    for i in range(dim):
        work.slope[i] = work.slope[i] / length if 0 < length < math.inf else 0.0
    if not (0 < length < math.inf and margin > -math.inf):
        return -math.inf, max(gap, margin) if length == 0 else gap
    return margin / length, gap


@kernel
def _size_box(
    balls: Balls, slot: int, c: int, features: Graph, level: float, work: HazardWork
) -> None:
    """Make leaving the box cost the error `exp(level)` of its units, and the centre more.

    Coordinates that the features do not read get the half-width -1.
    """
    dim, radius = len(work.halves), balls.heads[slot]["radius"]
    for i in range(dim):
        work.halves[i] = -1.0
    for e in range(len(features.edges) + len(features.outputs)):
        k = e - len(features.edges)
        i = features.edges[e]["node"] if k < 0 else features.outputs[k]
        if i < dim and work.halves[i] < 0:
            unit = min(radius, math.sqrt(dim) * balls.spreads[slot, i])
            if balls.order == 2 and balls.shapes[slot, i, i] < unit * unit:
                unit = max(math.sqrt(abs(balls.shapes[slot, i, i])), balls.spreads[slot, i])
            deviation = math.sqrt(abs(balls.covariances[slot, c, i, i]))
            work.halves[i] = math.exp(level) * unit + (2 * math.sqrt(level) + 1) * deviation
    _enclose_box(features, balls.means[slot, c], work)


@kernel
def add_mapped(
    balls: Balls,
    slot: int,
    c: int,
    features: Graph,
    regions: Geometry,
    target: int,
    work: HazardWork,
    count: int,
) -> int:
    """Add the terms of one component, after `look_from` its mean. See `_list_planes` for `target`.

    The box is the largest in which no half-space is cheaper to reach than the box is to leave.
    """
    planes, terms, low, high = _list_planes(regions, target, work), work.terms, 0.0, _WIDEST
    if planes == 0:
        return count
    curved = False
    for node in range(len(features.nodes)):
        curved |= features.nodes[node]["op"] > AFFINE
    for _ in range(_HALVINGS if curved else 0):
        level, clear = (low + high) / 2, True
        _size_box(balls, slot, c, features, level, work)
        for plane in range(planes):
            margin, gap = _pull_back(features, plane, work)
            deviation = math.sqrt(quadratic_form(balls.covariances[slot, c], work.slope))
            needed = math.exp(level) * min(error_scales(balls, slot, work.slope))
            clear &= gap > 0 or margin > needed + 2 * math.sqrt(level) * deviation
        low, high = (level, high) if clear else (low, level)
    _size_box(balls, slot, c, features, low if curved else high, work)
    for term in range(planes + 2 * len(work.halves)):
        if term < planes:
            margin, gap = _pull_back(features, term, work)
            needless = gap > 0
        else:
            axis, side = divmod(term - planes, 2)
            work.slope[:] = 0.0
            work.slope[axis], margin = 1.0 - 2 * side, work.halves[axis]
            needless = margin < 0
        if not needless:
            for i in range(len(work.slope)):
                terms.normals[count, i] = work.slope[i]
            count = add_half_space(balls, slot, c, terms, count, margin, term < planes)
    return count


@kernel
def mapped_clearance(
    balls: Balls, slot: int, features: Graph, regions: Geometry, target: int, work: HazardWork
) -> float:
    """Return a positive number only if no mean is in a half-space, after `look_from` the centre.

    All means lie in the box of the ball's `spreads`.
    """
    planes, least = _list_planes(regions, target, work), math.inf
    for i in range(len(work.halves)):
        work.halves[i] = balls.spreads[slot, i]
    _enclose_box(features, work.mean, work)
    for plane in range(planes):
        margin, gap = _pull_back(features, plane, work)
        margin -= min(error_scales(balls, slot, work.slope))
        clearance = gap if gap > margin else margin
        least = min(least, clearance) if clearance > -math.inf else -math.inf
    return least
