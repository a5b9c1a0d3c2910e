"""The kernels of regions with flat faces. Each face is a row `[unit normal, offset]`."""

import math

from wassprop_gym._checks import Array
from wassprop_gym._compile import inline_kernel, kernel
from wassprop_gym.regions.packed import Geometry, Kernels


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
def _separate(geometry: Geometry, index: int, point: Array, normal: Array, pulls: Array) -> float:
    """Take the face that the point is farthest beyond or, beside a corner, a combination."""
    head, best, margin, beyond = geometry.heads[index], -1, -math.inf, 0
    for row in range(head["start"], head["stop"]):
        excess = -slack(geometry, row, point)
        beyond += excess > 0
        if excess > margin:
            best, margin = row, excess
    if beyond > 1 or (beyond == 1 and _misses_face(geometry, index, point, best, margin)):
        projected = _project(geometry, index, point, normal, pulls)
        if projected > margin:
            return projected
    for i in range(len(point)):
        normal[i] = geometry.rows[best, i] if best >= 0 else 0.0
    return margin


@inline_kernel
def _misses_face(geometry: Geometry, index: int, point: Array, face: int, margin: float) -> bool:
    """Tell whether the foot of `point` on the plane of a face lies beyond another face."""
    rows, misses = geometry.rows, False
    for row in range(geometry.heads[index]["start"], geometry.heads[index]["stop"]):
        excess = -rows[row, len(point)]
        for i in range(len(point)):
            excess += rows[row, i] * (point[i] - margin * rows[face, i])
        misses |= excess > 0 and row != face
    return misses


@kernel
def _own_faces(geometry: Geometry, index: int, point: Array, normals: Array, margins: Array) -> int:
    start, stop = geometry.heads[index]["start"], geometry.heads[index]["stop"]
    for row in range(start, stop):
        margins[row - start] = slack(geometry, row, point)
        for i in range(len(point)):
            normals[row - start, i] = geometry.rows[row, i]
    return int(stop - start)


FACES = Kernels(flat=True, depth=_depth, separate=_separate, inner_faces=_own_faces)
