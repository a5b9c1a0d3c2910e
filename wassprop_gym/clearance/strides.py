"""Compare a tube with the hazards, one step at a time, and remember the tightest constraint.

A cross-section is clear of an obstacle if a half-space separates them, and inside a region if it is
inside each of some faces. The straight line between two steps lies in the hull of their
cross-sections, so it is clear if one half-space separates the obstacle from both. An obstacle that
moves is held still at its later place and size, and the earlier cross-section is moved along.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import inline_dot
from wassprop_gym._base.vectors import copy_plan, copy_vector
from wassprop_gym._jit.compile import entry, inline_kernel, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import (
    AVOID,
    STAY_IN,
    Geometry,
    at_step,
    inner_faces,
    moves,
    quadratic_form,
    separate,
    settled_after,
)
from wassprop_gym.bounds.motion import write_motion
from wassprop_gym.clearance.ranges import Ranges, empty_ranges, forget_ranges, note_range, travel
from wassprop_gym.clearance.verdict import HAZARD, Verdict, note_constraint, open_verdict
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.faces import Sight, View, empty_sight
from wassprop_gym.methods.path.funnel import Funnel, empty_funnel, measure_axes, open_funnel
from wassprop_gym.methods.path.relaxation import Forms, empty_forms, place_inputs, relax
from wassprop_gym.regions.faces import slack_within, support
from wassprop_gym.regions.packed import NONE

SLANTED = 12  # the most faces of one step that may count on more than the cross-section's box
_HALVINGS = 4


@by_reference
class Sections(NamedTuple):
    """Cross-sections of a tube, one to a row. Columns are the state, and then the feedback.

    The deviation is a part within the box `sure`, plus a part within the box `random` that lies in
    the sum of two ellipsoids. If the tube may be left more often, only the second part shrinks.
    """

    sure: Array
    random: Array
    shapes: Array  # (rows, 2, n, n): the Gaussian part's, and the kicks'
    spreads: Array  # (rows, n): as a ball's, around the nominal path plus the Gaussian part


def empty_sections(rows: int, dim: int, action_dim: int) -> Sections:
    sure, random = np.zeros((2, rows, dim + action_dim))
    return Sections(sure, random, np.zeros((rows, 2, dim, dim)), np.zeros((rows, dim)))


class Stride(NamedTuple):
    """A move from the section `first` to the section `second`, which ends at a plan's `step`."""

    first: int
    second: int
    step: int
    clock: int  # the steps since the specification was given, at its end
    span: int  # the steps that it takes
    swept: bool  # the straight line counts too


@by_reference
class ClearanceWork(NamedTuple):
    """One thread's memory, for hazards of one layout."""

    sight: Sight
    forms: Forms  # of the features, over `hull`
    hull: Funnel
    points: Array  # (4, n): working vectors of the state
    direct: Array  # (5, n + 1): working vectors of each space
    mapped: Array
    slanted: NDArray[np.int64]  # one entry: the slanted faces of this stride
    ranges: Ranges  # of the direct regions, and then of their rows


def empty_clearance_work(hazards: Hazards) -> ClearanceWork:
    features = hazards.features
    dim, size = features.state_dim, len(features.outputs)
    sight = empty_sight(hazards)
    return ClearanceWork(
        sight,
        empty_forms(len(features.nodes), dim),
        empty_funnel(dim, 1),
        np.zeros((4, dim)),
        np.zeros((5, dim + 1)),
        np.zeros((5, size + 1)),
        np.zeros(1, np.int64),
        empty_ranges(len(sight.direct.placed.heads) + len(sight.direct.pulls), dim),
    )


class _Scope(NamedTuple):
    """What all faces of one stride share. They are those of the `features`, if `mapped`."""

    sections: Sections
    verdict: Verdict
    work: ClearanceWork
    stride: Stride
    features: Graph
    mapped: bool


@kernel
def _pull_back(forms: Forms, outputs: NDArray[np.int64], normal: Array, pulled: Array) -> float:
    """Write a normal of the features as one of the state, and return the error of that."""
    error = 0.0
    pulled[:] = 0.0
    for k in range(len(outputs)):
        form = forms.nodes[outputs[k]]
        if normal[k] != 0:
            error += abs(normal[k]) * (form["error"] + 4e-15 * abs(form["center"]))
            for j in range(len(pulled) if form["moves"] else 0):
                pulled[j] += normal[k] * forms.gradients[outputs[k], j]
    return error


@inline_kernel
def _boxed_within(scope: _Scope, row: int, normal: Array, first: int, stop: int) -> float:
    """Bound a section's width along a normal of the state, which is 0 outside `first:stop`."""
    total, sections, verdict = 0.0, scope.sections, scope.verdict
    for i in range(first, stop):
        wide = sections.sure[row, i] + sections.random[row, i] + verdict.extra[0, i]
        total += abs(normal[i]) * (wide + verdict.extra[1, i]) if normal[i] != 0 else 0.0
    return total


@inline_kernel
def _boxed(scope: _Scope, row: int, normal: Array) -> float:
    """Bound a section's width along a normal of its space, quickly."""
    error = 0.0
    if scope.mapped:
        error = _pull_back(scope.work.forms, scope.features.outputs, normal, scope.work.points[0])
        normal = scope.work.points[0]
    return error + _boxed_within(scope, row, normal, 0, len(normal))


@kernel
def _note_face(scope: _Scope, row: int, normal: Array, side: float, gap: float, name: int) -> None:
    """Note that a section must be narrower than `gap` along a normal; `side` times it is safe."""
    sections, work, verdict = scope.sections, scope.work, scope.verdict
    sure = random = passing = 0.0
    if scope.mapped:
        sure = _pull_back(work.forms, scope.features.outputs, normal, work.points[0])
        normal = work.points[0]
    used = 0
    for i in range(len(normal)):
        if normal[i] != 0:
            size, used = abs(normal[i]), used + 1
            sure += size * (sections.sure[row, i] + verdict.extra[0, i])
            random += size * sections.random[row, i]
            passing += size * verdict.extra[1, i]
    needed = not gap > sure + random + passing
    if used > 1 and work.slanted[0] < SLANTED:
        work.slanted[0] += needed
        exact = math.sqrt(quadratic_form(sections.shapes[row, 0], normal))
        exact += math.sqrt(quadratic_form(sections.shapes[row, 1], normal))
        random = exact if exact < random else random
    step = scope.stride.step - (row != scope.stride.second)
    note_constraint(verdict, HAZARD, name, step, normal, side, gap, sure, random, passing)


@inline_kernel
def _far_ratio(verdict: Verdict) -> float:
    """Return the gap, in widths, from which a face is of no interest. It is at least 1."""
    return float(1 + max(verdict.head[0]["floor"], verdict.head[0]["ratio"]))


@inline_kernel
def _is_far(scope: _Scope, row: int, normal: Array, gap: float) -> bool:
    """Tell whether a face is clear, and less tight than one that the verdict has already."""
    return bool(gap > _far_ratio(scope.verdict) * _boxed(scope, row, normal))


@inline_kernel
def _check_face(scope: _Scope, row: int, normal: Array, side: float, gap: float, name: int) -> None:
    if not _is_far(scope, row, normal, gap):
        _note_face(scope, row, normal, side, gap, name)


@kernel
def _pass_obstacle(scope: _Scope, regions: Geometry, index: int, view: View, name: int) -> None:
    """Find a half-space that keeps both ends of a stride from an obstacle. Vector 0 leads back.

    Once the nominal path has run into one, the face that it came through stands for the obstacle,
    so that a plan gains nothing by coming out on the other side.
    """
    stride, head, size = scope.stride, scope.verdict.head[0], len(view.point)
    vectors, normal = scope.work.mapped if scope.mapped else scope.work.direct, view.normals[0]
    back, probe, best, wall = vectors[0, :size], vectors[1, :size], vectors[2, :size], vectors[3]
    if head["blocked"] == name:
        head["gap"] -= inline_dot(back, wall)
        return _note_face(scope, stride.second, wall[:size], 1.0, head["gap"], name)
    low, high, share, most, later, earlier = 0.0, 1.0, 1.0, -math.inf, 0.0, 0.0
    for turn in range(2 + _HALVINGS):
        for i in range(size):
            probe[i] = view.point[i] + share * back[i]
        gap = separate(regions, index, probe, normal, view.pulls)
        if gap <= 0 and turn == 0 and head["scale"] == 0:  # it has failed, and only steers
            gap = separate(regions, index, view.point, normal, view.pulls)  # any way out will do
            return _note_face(scope, stride.second, normal, 1.0, gap, name)
        if gap <= 0 and turn > 0 and head["blocked"] < 0:
            head["blocked"] = name
            return _note_face(scope, stride.second, wall[:size], 1.0, head["gap"], name)
        at_end, at_start = (
            gap - share * inline_dot(normal, back),
            gap + (1 - share) * inline_dot(normal, back),
        )
        if turn == 0 and head["blocked"] < 0:
            head["gap"] = at_end
            copy_vector(normal, wall[:size])
        ahead = at_end - _boxed(scope, stride.second, normal)
        behind = at_start - _boxed(scope, stride.first, normal)
        if turn == 0 or min(ahead, behind) > most:
            most, later, earlier = min(ahead, behind), at_end, at_start
            copy_vector(normal, best)
        if turn > 0 and (most > 0 or (turn == 1 and ahead <= behind)):
            break
        low, high = (low, high) if turn < 2 else (share, high) if behind < ahead else (low, share)
        share = 0.0 if turn == 0 else (low + high) / 2
    _check_face(scope, stride.second, best, 1.0, later, name)
    return _check_face(scope, stride.first, best, 1.0, earlier, name)


@inline_kernel
def _check_wall(scope: _Scope, face: Array, gap: float, bends: bool, name: int) -> None:
    """Between two points of a convex region, only a bend or a turn can lead outside."""
    _check_face(scope, scope.stride.second, face, -1.0, gap, name)
    if scope.stride.swept and (bends or scope.mapped or scope.verdict.head[0]["curved"]):
        gap -= inline_dot(face, scope.work.mapped[4] if scope.mapped else scope.work.direct[4])
        _check_face(scope, scope.stride.first, face, -1.0, gap, name)


@kernel
def _stay_within_faces(
    scope: _Scope, regions: Geometry, index: int, point: Array, near: float, name: int
) -> float:
    """Check the near faces of a flat region that stands still. Return the least range of all."""
    head, ranges, least = regions.heads[index], scope.work.ranges, math.inf
    ends, supports, curved = ranges.ends, ranges.supports, scope.verdict.head[0]["curved"]
    for row in range(head["start"], head["stop"]):
        k, face = len(regions.heads) + row, regions.rows[row, : len(point)]
        if ends[k] == -math.inf:
            supports[k, 0], supports[k, 1] = support(regions.rows, row, len(point))
        if not ends[k] > near:
            first, stop = supports[k, 0], supports[k, 1]
            gap = slack_within(regions, row, point, first, stop)
            width = _boxed_within(scope, scope.stride.second, face, first, stop)
            if curved or not gap > _far_ratio(scope.verdict) * width:
                _check_wall(scope, face, gap, False, name + row - head["start"])
            ends[k] = note_range(ranges, face, first, stop, gap)
        least = min(least, ends[k])
    return least


@kernel
def _stay_inside(
    scope: _Scope, regions: Geometry, index: int, view: View, turns: bool, name: int
) -> float:
    """Check each inner face of a region. Return their least range."""
    least = math.inf
    for k in range(inner_faces(regions, index, view.point, view.normals, view.margins)):
        face, gap = view.normals[k], view.margins[k]
        _check_wall(scope, face, gap, turns, name + k)
        if not scope.mapped:
            least = min(least, note_range(scope.work.ranges, face, 0, len(face), gap))
    return least


@inline_kernel
def _avoid(
    scope: _Scope, geometry: Geometry, regions: Geometry, index: int, view: View, name: int
) -> float:
    """Check an obstacle of a geometry, whose `regions` are placed. Return its range."""
    stride, size, normal = scope.stride, len(view.point), view.normals[0]
    vectors = scope.work.mapped if scope.mapped else scope.work.direct
    gap = separate(regions, index, view.point, normal, view.pulls)
    end = -math.inf if scope.mapped else note_range(scope.work.ranges, normal, 0, size, gap)
    opens = stride.span == 1 and geometry.heads[index]["first"] == stride.clock
    if opens or not stride.swept:
        _check_face(scope, stride.second, normal, 1.0, gap, name)
        return end
    back = vectors[4]
    if geometry.heads[index]["motion"] != NONE:
        back = vectors[0]
        write_motion(geometry, index, stride.clock, back)
        write_motion(geometry, index, stride.clock - stride.span, vectors[1])
        for i in range(size):
            back[i] += vectors[4, i] - vectors[1, i]
    earlier = gap + inline_dot(normal, back)
    if scope.verdict.head[0]["blocked"] != name and gap > 0:
        if _is_far(scope, stride.first, normal, earlier):
            _check_face(scope, stride.second, normal, 1.0, gap, name)
            return end
        if earlier >= gap:  # the end is the nearest point of the stride
            _check_face(scope, stride.second, normal, 1.0, gap, name)
            _check_face(scope, stride.first, normal, 1.0, earlier, name)
            return end
    copy_vector(back, vectors[0, :size])
    _pass_obstacle(scope, regions, index, view, name)
    return -math.inf if scope.verdict.head[0]["blocked"] == name else end


@kernel
def _clear_space(
    scope: _Scope, geometry: Geometry, view: View, near: float, first_name: int
) -> float:
    """Check each region of one space whose range is not beyond `near`, and return the least range.

    `view.point` is the stride's end, and vector 4 leads to its start.
    """
    regions = at_step(geometry, scope.stride.clock, view.point, view.placed)
    ends, least = scope.work.ranges.ends, math.inf
    for index in range(len(geometry.heads)):
        head, role = geometry.heads[index], regions.heads[index]["role"]
        if head["role"] > STAY_IN:
            continue
        still = not scope.mapped and head["motion"] == NONE and head["turning"] == NONE
        end, name = ends[index] if still else -math.inf, (first_name + index) << 16
        if not end > near:
            if role == AVOID:
                end = _avoid(scope, geometry, regions, index, view, name)
            elif role == STAY_IN and still and head["flat"]:
                end = _stay_within_faces(scope, geometry, index, view.point, near, name)
            elif role == STAY_IN:
                end = _stay_inside(scope, regions, index, view, head["turning"] != NONE, name)
            if still:
                ends[index] = end
        least = min(least, end if still else -math.inf)
    return least


@inline_kernel
def _range_needed(
    before: Array,
    after: Array,
    sections: Sections,
    stride: Stride,
    verdict: Verdict,
    ranges: Ranges,
) -> float:
    """Return the range beyond which a face is far from both ends of a stride, as in `_is_far`."""
    width = length = 1e-300
    for i in range(len(after)):
        if ranges.read[i]:
            half = sections.sure[stride.second, i] + sections.random[stride.second, i]
            earlier = sections.sure[stride.first, i] + sections.random[stride.first, i]
            half += max(earlier - half, 0.0) + 0.0 * earlier  # a NaN must show
            width += (half + verdict.extra[0, i] + verdict.extra[1, i]) ** 2
            length += (before[i] - after[i]) ** 2
    widths = _far_ratio(verdict) * math.sqrt(width)
    return (travel(ranges, after) + math.sqrt(length) + widths) * (1 + 1e-9)


@kernel
def _linearize_features(scope: _Scope, before: Array, after: Array) -> None:
    """Enclose the features over both cross-sections and the line between them."""
    work, stride, sections, features = scope.work, scope.stride, scope.sections, scope.features
    middle, half, widths, hull = work.points[1], work.points[2], work.points[3], work.hull
    for i in range(len(after)):
        half[i] = (before[i] - after[i]) / 2 if stride.swept else 0.0
        middle[i] = after[i] + half[i]
        widths[i] = sections.sure[stride.second, i] + sections.random[stride.second, i]
        if stride.swept:
            earlier = sections.sure[stride.first, i] + sections.random[stride.first, i]
            widths[i] = max(widths[i], earlier)
        widths[i] += scope.verdict.extra[0, i] + scope.verdict.extra[1, i] + 1e-12 * abs(middle[i])
    open_funnel(hull, middle, widths, 0.0)
    for i in range(len(after)):
        hull.generators[i, hull.head[0]["count"]] = half[i]
    hull.head[0]["count"] += 1
    measure_axes(hull)
    place_inputs(work.sight.features, hull, middle, work.forms)
    relax(features, hull, work.forms)
    for k in range(len(features.outputs)):
        form = work.forms.nodes[features.outputs[k]]
        change = (
            inline_dot(half, work.forms.gradients[features.outputs[k]]) if form["moves"] else 0.0
        )
        work.sight.mapped.point[k], work.mapped[4, k] = form["center"] - change, 2 * change


@entry
def clear_stride(
    hazards: Hazards,
    before: Array,
    after: Array,
    sections: Sections,
    stride: Stride,
    verdict: Verdict,
    work: ClearanceWork,
) -> None:
    """Note in the verdict each face that is near a move of the nominal path."""
    work.slanted[0], features, ranges = 0, hazards.features, work.ranges
    if not verdict.head[0]["begun"]:
        verdict.head[0]["begun"] = True
        forget_ranges(ranges, after)
    near = _range_needed(before, after, sections, stride, verdict, ranges)
    if not ranges.totals[0]["least"] > near:
        scope, view = _Scope(sections, verdict, work, stride, features, False), work.sight.direct
        for i in range(len(after)):
            view.point[i], work.direct[4, i] = after[i], before[i] - after[i]
        ranges.totals[0]["least"] = _clear_space(scope, hazards.direct, view, near, 0)
    if len(hazards.mapped.heads):
        scope, view = _Scope(sections, verdict, work, stride, features, True), work.sight.mapped
        _linearize_features(scope, before, after)
        _clear_space(scope, hazards.mapped, view, math.inf, len(hazards.direct.heads))


@kernel
def _regular_from(geometry: Geometry) -> float:
    """Return the step from which each region moves along a line; infinite if one goes round."""
    for head in geometry.heads:
        if head["motion"] != NONE and head["turning"] != NONE:
            return math.inf
    return float(settled_after(geometry))


@kernel
def clear_rest(
    hazards: Hazards,
    place: Array,
    sections: Sections,
    stride: Stride,
    verdict: Verdict,
    trial: Verdict,
    work: ClearanceWork,
) -> None:
    """Check one section, which stays in place, for `stride.span` steps after `stride.clock`.

    While regions move along lines, many steps are one stride. An obstacle does not shrink, so it
    lies within its last size moved along the way. The states in a region to stay in are convex in
    the step too, so the two ends decide. Strides double while they are clear, and else are halved.
    """
    row, moving = stride.first, moves(hazards.direct) or moves(hazards.mapped)
    regular = max(_regular_from(hazards.direct), _regular_from(hazards.mapped))
    now, last, span = stride.clock, stride.clock + (max(stride.span, 1) if moving else 1), 1
    while now < last and not verdict.head[0]["early"]:
        span, swept = min(span, last - now) if now >= regular else 1, stride.swept and moving
        part = Stride(row, row, stride.step, now + span, span, swept or span > 1)
        if span > 1:
            open_verdict(trial)
            copy_plan(verdict.extra, trial.extra)
        clear_stride(hazards, place, place, sections, part, trial if span > 1 else verdict, work)
        failed = span > 1 and trial.head[0]["early"]
        now, span = (now, span // 2) if failed else (now + span, 2 * span)
    if now < last:
        verdict.head[0]["scale"] = 0.0
