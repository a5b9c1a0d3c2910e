"""The kernels of regions with flat faces. Each face is a row `[unit normal, offset]`."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.regions.packed import Geometry, Kernels


@inline_kernel
def support(vectors: Array, row: int, dim: int) -> tuple[int, int]:
    """Return the range outside which a row's first `dim` entries are 0. Most faces have one."""
    first, stop = 0, dim
    while first < stop and vectors[row, first] == 0:
        first += 1
    while first < stop and vectors[row, stop - 1] == 0:
        stop -= 1
    return first, stop


@inline_kernel
def slack_within(geometry: Geometry, row: int, point: Array, first: int, stop: int) -> float:
    """Return `slack` for a face whose `support` is known."""
    inside, size = geometry.rows[row, len(point)], 0.0
    for i in range(first, stop):
        entry = geometry.rows[row, i]
        if entry != 0:
            inside -= entry * point[i]
            size += abs(entry * point[i]) if abs(entry) < 1 else 0.0
    return 0.0 if abs(inside) < 1e-15 * size else float(inside)


@inline_kernel
def slack(geometry: Geometry, row: int, point: Array) -> float:
    """Return how far `point` is inside one face; negative outside.

    Normalising a slanted face has rounded it, so a point within that rounding lies on it.
    """
    return slack_within(geometry, row, point, 0, len(point))


@inline_kernel
def _depth(geometry: Geometry, index: int, point: Array) -> float:
    least = math.inf
    for row in range(geometry.heads[index]["start"], geometry.heads[index]["stop"]):
        least = min(least, slack(geometry, row, point))
    return least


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
def _is_nearest(geometry: Geometry, index: int, point: Array, away: Array, pulls: Array) -> bool:
    """Tell whether `point - away` lies on each face that pulls, and beyond no other."""
    rows, nearest = geometry.rows, True
    for row in range(geometry.heads[index]["start"], geometry.heads[index]["stop"]):
        excess = pulls[row]
        for i in range(len(point)):
            excess -= rows[row, i] * away[i]
        nearest &= excess == 0 or (excess < 0 and pulls[row] <= 0)
    return nearest


@inline_kernel
def _separate(geometry: Geometry, index: int, point: Array, normal: Array, pulls: Array) -> float:
    """Add up the faces that the point is beyond, each weighted by its excess.

    That finds the nearest point of a box. Elsewhere, take the better of one face and `_project`.
    """
    rows, head, dim = geometry.rows, geometry.heads[index], len(point)
    best, margin, square = -1, -math.inf, 0.0
    for i in range(dim):
        normal[i] = 0.0
    for row in range(head["start"], head["stop"]):
        excess = pulls[row] = -slack(geometry, row, point)
        if excess > margin:
            best, margin = row, excess
        if excess > 0:
            square += excess * excess
            for i in range(dim):
                normal[i] += excess * rows[row, i]
    if margin > 0 and head["stop"] > head["start"] + 1:
        if 1e-290 < square < math.inf and _is_nearest(geometry, index, point, normal, pulls):
            distance = math.sqrt(square)
            for i in range(dim):
                normal[i] /= distance
            return distance
        projected = _project(geometry, index, point, normal, pulls)
        if projected > margin:
            return projected
    for i in range(dim):
        normal[i] = rows[best, i] if best >= 0 else 0.0
    return margin


@kernel
def _own_faces(geometry: Geometry, index: int, point: Array, normals: Array, margins: Array) -> int:
    start, stop = geometry.heads[index]["start"], geometry.heads[index]["stop"]
    for row in range(start, stop):
        margins[row - start] = slack(geometry, row, point)
        for i in range(len(point)):
            normals[row - start, i] = geometry.rows[row, i]
    return int(stop - start)


FACES = Kernels(flat=True, depth=_depth, separate=_separate, inner_faces=_own_faces)
