"""What curved regions share. Each is `|W (x - center)| <= radius`, and `W` stretches nothing.

Their rows are `[center, radius]`; then `[m, k]`, where `W` has `k` rows and `|W e| <= |m * e|` for
every `e`; then the rows of `W`, which are orthogonal, each followed by its length.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.regions.packed import Geometry
from wassprop_gym.regions.polygons import cut, view_corners
from wassprop_gym.regions.shape import Shape

_CORNERS = 256


class Rounded(Shape):
    """Growth adds to the radius, and so moves every part of the boundary at least that far."""

    center: Array

    @abstractmethod
    def metric(self) -> tuple[Array, float]:
        """Return `W`, in the set's own coordinates, and the radius.

        :meta private:
        """

    @property
    def size(self) -> int:
        return len(self.center)

    def extent(self, dim: int) -> tuple[Array, Array]:
        matrix, radius = self.metric()
        halves = radius * np.linalg.norm(matrix / np.sum(matrix**2, axis=1)[:, None], axis=0)
        low, high, own = np.full(dim, -np.inf), np.full(dim, np.inf), self.coordinates(dim)
        low[own], high[own] = self.center - halves, self.center + halves
        return low, high

    def outline(self, shown: list[int], through: Array, view: Array) -> Array:
        """In the plane the set is `|A y + b| <= radius`: an ellipse, a strip, all, or nothing.

        :meta private:
        """
        (matrix, radius), own = self.metric(), self.coordinates(len(through))
        hidden = np.array(through, dtype=np.float64)
        hidden[shown] = 0.0
        slopes = matrix @ np.eye(len(through))[np.ix_(own, shown)]
        base = matrix @ (hidden[own] - self.center)
        middle = -np.linalg.pinv(slopes) @ base
        room = radius**2 - np.sum((slopes @ middle + base) ** 2)
        if radius < 0 or room < 0:
            return np.empty((0, 2))
        _, lengths, axes = np.linalg.svd(slopes)
        rank = len(set(own) & set(shown))
        if rank < 2:
            normals = np.vstack([axes[:rank], -axes[:rank]]) * lengths[0]
            return cut(view_corners(view), normals, normals @ middle + np.sqrt(room))
        turn = np.linspace(0, math.tau, _CORNERS, endpoint=False)
        circle = np.column_stack([np.cos(turn), np.sin(turn)])
        return np.asarray(middle + np.sqrt(room) * (circle / lengths) @ axes)


@inline_kernel
def whitened(geometry: Geometry, index: int, j: int, point: Array) -> float:
    """Return entry `j` of `W (point - center)`."""
    rows, start, total = geometry.rows, geometry.heads[index]["start"], 0.0
    for i in range(len(point)):
        total += rows[start + 2 + j, i] * (point[i] - rows[start, i])
    return total


@inline_kernel
def largest_of(count: float, mean: float, scatter: float) -> float:
    """Bound the largest of `count` eigenvalues, from the sum of their squared gaps to their mean.

    This is Samuelson's inequality, which is exact for two.
    """
    return mean + math.sqrt(scatter * (count - 1) / count)


def count_chords(size: Any) -> tuple[int, int]:
    """Return how many chords `inscribe` lays along a meridian, and how many meridians it takes."""
    return (8, 2) if size == 2 else (5, 8) if size == 3 else (4, 2 * (size - 1))


_count_chords = inline_kernel(count_chords)


@kernel
def inscribe(geometry: Geometry, index: int, point: Array, normals: Array, margins: Array) -> int:
    """Inscribe a polytope with a corner on the ray from the centre through `point`.

    Split `y = W (x - center)` into `a` along that ray and `z` across it. Chords from pole to pole,
    `p a + q |z| <= c radius` with `q >= 0`, keep `(a, |z|)` in the half disc. Their ends are even
    angles whose half-angle tangents are scaled by `squeeze`, which keeps the loss near 2% of the
    point's depth in a plane. And `|z| <= widen * max(d . z)` over the meridians `d`: an octagon's
    normals in three dimensions, else the axes across the ray, which a reflection gives.
    """
    rows, start, dim = geometry.rows, geometry.heads[index]["start"], len(point)
    radius, size = rows[start, dim], int(rows[start + 1, dim])
    chords, meridians = _count_chords(size)
    widen = 1 / math.cos(math.pi / 8) if size == 3 else math.sqrt(size - 1)
    last, distance = chords * meridians - 1, 0.0  # the last normal holds the ray until its turn
    for j in range(size):
        distance += whitened(geometry, index, j, point) ** 2
    distance = math.sqrt(distance) if distance > 1e-290 else 0.0
    pole = whitened(geometry, index, 0, point) / distance if distance > 0 else 1.0
    for i in range(dim):
        normals[last, i] = pole * rows[start + 2, i]
    for j in range(1, size if distance > 0 else 0):
        part = whitened(geometry, index, j, point) / distance
        for i in range(dim):
            normals[last, i] += part * rows[start + 2 + j, i]
    squeeze = 0.1
    if distance < radius:
        squeeze = max(math.sqrt((radius - distance) / (radius + distance)), squeeze)
    turn_cos, turn_sin = math.cos(math.pi / 2 / chords), math.sin(math.pi / 2 / chords)
    for meridian in range(meridians):
        first = second = 1 + meridian // 2
        by_first, by_second = 1.0 - 2 * (meridian % 2), 0.0
        if size == 3:
            first, second = 1, 2
            by_first, by_second = math.cos(meridian * math.pi / 4), math.sin(meridian * math.pi / 4)
        tilt = by_first * whitened(geometry, index, first, point)
        tilt += by_second * whitened(geometry, index, second, point)
        tilt = tilt / distance / (1 + abs(pole)) if distance > 0 else 0.0
        cos, sin = 1.0, 0.0
        for face in range(meridian * chords, (meridian + 1) * chords):
            next_cos, next_sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin
            level, lift = cos * next_cos, squeeze * squeeze * sin * next_sin
            across, length = widen * squeeze * (sin * next_cos + cos * next_sin), 0.0
            for i in range(dim):
                ray = normals[last, i]
                side = by_first * rows[start + 2 + first, i]
                side += by_second * rows[start + 2 + second, i]
                side -= tilt * (ray + math.copysign(1.0, pole) * rows[start + 2, i])
                normals[face, i] = (level - lift) * ray + across * side
                length += normals[face, i] ** 2
            length = math.sqrt(length)
            for i in range(dim):
                normals[face, i] /= length
            margin = (level + lift) * radius - (level - lift) * distance
            margins[face], cos, sin = (margin - 1e-14 * abs(radius)) / length, next_cos, next_sin
    return last + 1
