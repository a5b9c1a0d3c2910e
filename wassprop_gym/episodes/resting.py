"""Tell whether a funnel is at rest: whether a basin keeps it safe for the steps that are left.

By induction over the tail's steps, the basin's linear system holds as long as every row has stayed
within its limits. The Gaussian part stays within `deviations` along each row and face, but for the
chance that the plan pays for. The kicks go on in the ellipsoid `k^2 F`, where `k^2 F >= E` for the
funnel's `E`, and `k^2 >= 1 / spend`. So `V` does not jump, and still grows by at most `spend` a
step.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import largest_eigenvalue
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import moves, quadratic_form
from wassprop_gym.episodes.tails import Tails
from wassprop_gym.episodes.turns import note_stride
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.faces import (
    Faces,
    Sight,
    count_faces,
    empty_faces,
    empty_sight,
    list_faces,
)
from wassprop_gym.methods.path.funnel import KICKS, Funnel, empty_funnel, extent
from wassprop_gym.methods.path.matrices import pull_back
from wassprop_gym.methods.path.relaxation import Forms, empty_forms

NOT_YET = -1.0  # no basin holds the funnel


@by_reference
class Lookout(NamedTuple):
    """Working memory for comparing funnels with the hazards."""

    sight: Sight
    forms: Forms
    faces: Faces
    box: Funnel  # around one block
    offsets: Array  # the funnel's centre, less the rest
    loose: Array  # (n,): a block's half-widths that have no direction
    direction: Array
    strides: Array  # (2, 3, n): of the funnel, and of its tail
    counted: NDArray[np.bool_]  # the coordinates whose turns the last plan can count


def empty_lookout(hazards: Hazards, dim: int) -> Lookout:
    forms, faces = (
        empty_forms(len(hazards.features.nodes), dim),
        empty_faces(count_faces(hazards) + 1, dim),
    )
    sight, box, (offsets, loose, direction) = (
        empty_sight(hazards),
        empty_funnel(dim, 0),
        np.zeros((3, dim)),
    )
    strides, counted = np.zeros((2, 3, dim)), np.zeros(dim, bool)
    return Lookout(sight, forms, faces, box, offsets, loose, direction, strides, counted)


@inline_kernel
def crowding(needed: float, distance: float) -> float:
    """Return the part of a distance that a width takes up. Below 1, it is clear."""
    return needed / distance if distance > 0 and needed >= 0 else math.inf


@kernel
def _kick_scale(tails: Tails, basin: int, funnel: Funnel, spend: float) -> float:
    squares, dim = funnel.matrices, len(funnel.center)
    if spend == 0:
        return 0.0
    for i in range(dim):
        for j in range(dim):
            squares[0, i, j] = funnel.shapes[i, j, KICKS]
    pull_back(tails.whiteners[basin], squares[0], squares[0], squares[1])
    return math.sqrt(
        max(largest_eigenvalue(squares[0], 5, squares[0], squares[1]), 1 / spend) * (1 + 1e-6)
    )


@inline_kernel
def _row(
    tails: Tails, block: int, row: int, funnel: Funnel, offsets: Array, exact: bool
) -> tuple[float, float, float]:
    """Return a row's middle, its half-width but for the kicks, and the part of it from sways."""
    cell, middle, sway, deviation, sure = tails.cells[block, row], 0.0, 0.0, 0.0, 0.0
    for j in range(len(offsets)):
        middle += tails.aims[block, row, j] * offsets[j]
        sway += tails.aim_sways[block, row, j] * abs(offsets[j])
        sway += tails.carry_sways[block, row, j] * funnel.widths[j]
        deviation += abs(tails.carries[block, row, j]) * funnel.extents[j, 0]
        sure += abs(tails.carries[block, row, j]) * funnel.extents[j, 2]
    if exact:
        deviation, _, sure = extent(funnel, tails.carries[block, row])
    random = funnel.head[0]["deviations"] * math.sqrt(deviation * deviation + cell["variance"])
    return middle + cell["offset"], random + sure + sway + cell["drift"] + cell["sure"], sway


@kernel
def _holds(
    tails: Tails, basin: int, funnel: Funnel, offsets: Array, scale: float, left: int
) -> bool:
    """Tell whether every row stays within the basin's limits."""
    for block in range(tails.firsts[basin], tails.firsts[basin + 1]):
        if tails.steps[block, 0] > left:
            break
        for row in range(tails.limits.shape[2]):
            low, high = tails.limits[basin, 0, row], tails.limits[basin, 1, row]
            kicks, fits = (
                scale * tails.swells[block] * tails.reaches[basin, row],
                high - low == math.inf and low == -high,
            )
            for exact in (False, True):
                if not fits:
                    middle, half, _ = _row(tails, block, row, funnel, offsets, exact)
                    fits = low <= middle - half - kicks and middle + half + kicks <= high
                    if not low <= middle <= high:
                        return False
            if not fits:
                return False
    return True


@kernel
def _place_box(
    tails: Tails,
    basin: int,
    block: int,
    rest: Array,
    funnel: Funnel,
    scale: float,
    lookout: Lookout,
) -> None:
    """Make `lookout.box` a box around a block's states."""
    box, dim = lookout.box, len(rest)
    box.head[0]["count"] = dim
    for i in range(dim):
        middle, half, sway = _row(tails, block, i, funnel, lookout.offsets, False)
        half += scale * tails.swells[block] * tails.reaches[basin, i] + 1e-14 * abs(rest[i])
        box.center[i], lookout.loose[i] = (
            rest[i] + middle,
            sway + tails.cells[block, i]["sure"] + 1e-14 * abs(rest[i]),
        )
        box.generators[i, i] = box.extents[i, 2] = box.widths[i] = half


@kernel
def _along(
    tails: Tails, basin: int, block: int, funnel: Funnel, normal: Array, lookout: Lookout
) -> tuple[float, float, float]:
    """Return a block's half-width along a normal but for the kicks; theirs; and the remainders'."""
    direction, loose, drift, bent = lookout.direction, 0.0, 0.0, 0.0
    direction[:] = 0.0
    for i in range(len(normal)):
        size = abs(normal[i])
        if size != 0:
            cell = tails.cells[block, i]
            loose, drift, bent = (
                loose + size * lookout.loose[i],
                drift + size * cell["drift"],
                bent + size * cell["bent"],
            )
            for j in range(len(normal)):
                direction[j] += normal[i] * tails.carries[block, i, j]
    deviation, _, sure = extent(funnel, direction)
    variance = deviation * deviation + quadratic_form(tails.shapes[block, 0], normal)
    drift = min(drift, math.sqrt(quadratic_form(tails.shapes[block, 1], normal)))
    kicks = tails.swells[block] * math.sqrt(quadratic_form(tails.kicks[basin], normal))
    return funnel.head[0]["deviations"] * math.sqrt(variance) + sure + drift + loose, kicks, bent


@inline_kernel
def _boxed(normal: Array, box: Funnel) -> float:
    total = 0.0
    for i in range(len(normal)):
        total += abs(normal[i]) * box.widths[i]
    return total


@kernel
def judge_rest(
    tails: Tails,
    rest: Array,
    hazards: Hazards,
    clock: int,
    funnel: Funnel,
    spend: float,
    left: int,
    lookout: Lookout,
) -> tuple[float, float, bool]:
    """Return the tail's worst `crowding`, or NOT_YET; what waiting may make of it; and if it holds.

    The first basin that takes the funnel decides, since its tail is the narrowest.
    """
    for i in range(len(rest)):
        lookout.offsets[i] = funnel.center[i] - rest[i]
    basin, scale = 0, 0.0
    while basin < len(tails.limits):
        if _holds(tails, basin, funnel, lookout.offsets, 0.0, 0):
            scale = _kick_scale(tails, basin, funnel, spend)
            if _holds(tails, basin, funnel, lookout.offsets, scale, left):
                break
        basin += 1
    if basin == len(tails.limits):
        return NOT_YET, 0.0, False
    worst, hope, faces, moving = (
        0.0,
        0.0,
        lookout.faces,
        moves(hazards.direct) or moves(hazards.mapped),
    )
    note_stride(funnel, True, lookout.strides[1])
    for block in range(tails.firsts[basin], tails.firsts[basin + 1]):
        first, last = max(tails.steps[block, 0], 1), min(tails.steps[block, 1], left)
        if first > last:
            continue
        _place_box(tails, basin, block, rest, funnel, scale, lookout)
        note_stride(lookout.box, False, lookout.strides[1])
        for step in range(first, last + 1 if moving else first + 1):
            count = list_faces(
                hazards, clock + step, lookout.box, False, lookout.sight, lookout.forms, faces, 0
            )
            for k in range(count):
                normal = faces.normals[k]
                needed = _boxed(normal, lookout.box)
                distance = faces.rows[k]["margin"] + needed
                if not crowding(needed, distance) <= max(worst, 0.3):
                    half, kicks, bent = _along(tails, basin, block, funnel, normal, lookout)
                    needed = half + scale * kicks
                    least = half - bent + (kicks / math.sqrt(spend) if spend > 0 else 0.0)
                    hope = max(hope, crowding(least, distance))
                worst = max(worst, crowding(needed, distance))
            if hope == math.inf:
                return math.inf, math.inf, False
    return worst, hope if tails.held[basin] == tails.held[0] else 0.0, bool(tails.held[basin])
