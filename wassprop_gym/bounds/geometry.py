"""Regions as kernels see them, and the half-spaces that stand in for them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym._compile import inline_kernel, kernel
from wassprop_gym._references import by_reference
from wassprop_gym.bounds.gaussian import chi_tail
from wassprop_gym.regions import Box, Circle, Polytope, Region

AVOID, STAY_IN, TARGET = 0, 1, 2
STAIRS = 48

_HEAD = np.dtype([("role", "i8"), ("start", "i8"), ("stop", "i8"), ("radius", "f8")])


@by_reference
class Geometry(NamedTuple):
    """A list of regions, each with a role and the rows `start:stop`.

    A polytope has a negative `radius`, and a row `[unit normal, offset]` for each face. A circle
    has a row for its centre, and one that is 1 on its coordinates. `stairs[k]` lists radii, and the
    chances that a standard normal vector in the dimension of circle `k` is longer.
    """

    heads: NDArray[Any]
    rows: Array
    stairs: Array


def pack_regions(
    dim: int,
    avoid: Sequence[Region] = (),
    stay_in: Sequence[Region | None] = (),
    targets: Sequence[Region] = (),
) -> Geometry:
    roles = [(AVOID, avoid), (STAY_IN, stay_in), (TARGET, targets)]
    listed = [(role, region) for role, group in roles for region in group if region is not None]
    heads, stairs = np.zeros(len(listed), dtype=_HEAD), np.zeros((len(listed), STAIRS, 2))
    rows = [np.empty((0, dim + 1))]
    for index, (role, region) in enumerate(listed):
        radius = -1.0
        if isinstance(region, Box | Polytope):
            block = np.column_stack(region.faces(dim))
        elif isinstance(region, Circle) and region.center.size == 1:
            ends = region.center - region.radius, region.center + region.radius
            block = np.column_stack(Box(*ends, dims=region.coordinates(dim)).faces(dim))
        else:
            assert isinstance(region, Circle)
            chosen, block, radius = region.coordinates(dim), np.zeros((2, dim + 1)), region.radius
            block[0, chosen], block[1, chosen] = region.center, 1.0
            if role != AVOID:
                radii = max(math.sqrt(len(chosen)) - 2.0, 0.2) + 0.2 * np.arange(STAIRS)
                stairs[index] = [(step, chi_tail(len(chosen), step)) for step in radii]
        start = sum(map(len, rows))
        heads[index] = (role, start, start + len(block), radius)
        rows.append(block)
    return Geometry(heads, np.vstack(rows), stairs)


@inline_kernel
def slack(geometry: Geometry, row: int, point: Array) -> float:
    """Return how far `point` is inside one face; negative outside.

    Normalising a slanted face has rounded it, so a point within that rounding lies on it.
    """
    inside, size = geometry.rows[row, len(point)], 0.0
    for i in range(len(point)):
        entry = geometry.rows[row, i]
        if entry != 0:
            inside -= entry * point[i]
            size += abs(entry * point[i]) if abs(entry) < 1 else 0.0
    return 0.0 if abs(inside) < 1e-15 * size else float(inside)


@inline_kernel
def center_distance(geometry: Geometry, index: int, point: Array) -> float:
    """Return the distance from `point` to a circle's centre, in the circle's coordinates."""
    rows, start, total = geometry.rows, geometry.heads[index]["start"], 0.0
    for i in range(len(point)):
        total += (rows[start + 1, i] * (point[i] - rows[start, i])) ** 2
    return math.sqrt(total)


@inline_kernel
def depth(geometry: Geometry, index: int, point: Array) -> float:
    """Return the distance from `point` to the outside of a region; negative if it is outside."""
    head = geometry.heads[index]
    if head["radius"] >= 0:
        return float(head["radius"] - center_distance(geometry, index, point))
    least = math.inf
    for row in range(head["start"], head["stop"]):
        least = min(least, slack(geometry, row, point))
    return least


@kernel
def violates(geometry: Geometry, point: Array) -> bool:
    for index in range(len(geometry.heads)):
        role = geometry.heads[index]["role"]
        if role != TARGET and (depth(geometry, index, point) >= 0) == (role == AVOID):
            return True
    return False


@kernel
def _project(geometry: Geometry, index: int, point: Array, normal: Array, pulls: Array) -> float:
    """Combine a polytope's faces into one, by Hildreth's method for the nearest point.

    Any non-negative combination of the faces holds on the polytope, so stopping early is sound.
    """
    rows, head, dim = geometry.rows, geometry.heads[index], len(point)
    normal[:] = 0.0
    pulls[head["start"] : head["stop"]] = 0.0
    for _ in range(16):
        largest = total = 0.0
        for row in range(head["start"], head["stop"]):
            excess = -slack(geometry, row, point)
            for i in range(dim):
                excess -= rows[row, i] * normal[i]
            change = max(excess, -pulls[row])
            pulls[row] += change
            largest, total = max(largest, abs(change)), total + pulls[row]
            for i in range(dim):
                normal[i] += change * rows[row, i]
        if largest <= 1e-4 * total:
            break
    length = margin = total = 0.0
    for i in range(dim):
        length += normal[i] ** 2
    for row in range(head["start"], head["stop"]):
        margin -= pulls[row] * slack(geometry, row, point)
        total += pulls[row]
    length = math.sqrt(length)
    if not length > 1e-4 * total:
        return -math.inf
    for i in range(dim):
        normal[i] /= length
    return margin / length


@inline_kernel
def separate(geometry: Geometry, index: int, point: Array, normal: Array, pulls: Array) -> float:
    """Find a half-space that holds a region and is far from `point`.

    Write its unit normal, and return the margin: every `x` in the region has
    `normal . (point - x) >= margin`.
    """
    rows, head, dim = geometry.rows, geometry.heads[index], len(point)
    start = head["start"]
    if head["radius"] >= 0:
        distance = center_distance(geometry, index, point)
        size = 0.0
        for i in range(dim):
            normal[i] = rows[start + 1, i] * (point[i] - rows[start, i] if distance > 0 else 1.0)
            size += rows[start + 1, i]
        for i in range(dim):
            normal[i] /= distance if distance > 0 else math.sqrt(size)
        return float(distance - head["radius"])
    best, margin = -1, -math.inf
    for row in range(start, head["stop"]):
        if -slack(geometry, row, point) > margin:
            best, margin = row, -slack(geometry, row, point)
    if margin > 0 and head["stop"] > start + 1:
        projected = _project(geometry, index, point, normal, pulls)
        if projected > margin:
            return projected
    for i in range(dim):
        normal[i] = rows[best, i] if best >= 0 else 0.0
    return margin


@inline_kernel
def quadratic_form(matrix: Array, direction: Array) -> float:
    """Bound `d' M d` from above for a semidefinite `M`, allowing for cancellation."""
    total = size = 0.0
    for i in range(len(direction)):
        if direction[i] != 0:
            size += direction[i] ** 2 * matrix[i, i]
            for j in range(len(direction)):
                total += direction[i] * matrix[i, j] * direction[j]
    return abs(total) + 1e-15 * size


@kernel
def largest_within(matrix: Array, mask: Array) -> float:
    """Bound the largest eigenvalue of a symmetric matrix restricted to the coordinates in `mask`.

    The largest of `k` numbers exceeds their mean by at most `sqrt(k - 1)` standard deviations
    (Samuelson's inequality), which is exact for `k = 2`.
    """
    count = mean = spread = 0.0
    for i in range(len(mask)):
        count += mask[i]
        mean += mask[i] * matrix[i, i]
    mean /= count
    for i in range(len(mask)):
        for j in range(len(mask)):
            spread += mask[i] * mask[j] * (matrix[i, j] - (mean if i == j else 0.0)) ** 2
    return mean + math.sqrt(spread * (count - 1) / count)
