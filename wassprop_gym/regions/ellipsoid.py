"""Ellipsoids. The rows of `W` are the principal axes, each scaled by shortest / own length."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_array, as_semidefinite, frozen
from wassprop_gym._jit.compile import kernel
from wassprop_gym.regions.arguments import quick_vector, read_dims, read_function, read_vector
from wassprop_gym.regions.circle import Circle
from wassprop_gym.regions.packed import Geometry, Kernels
from wassprop_gym.regions.rounded import Rounded, inscribe, largest_of, whitened
from wassprop_gym.regions.shape import Mask, Shape, least_along

_ON_BOUNDARY = 1e-15  # finding the axes rounds, so a point this near the boundary lies on it


@kernel
def _depth(geometry: Geometry, index: int, point: Array) -> float:
    start, dim, total = geometry.heads[index]["start"], len(point), 0.0
    for j in range(int(geometry.rows[start + 1, dim])):
        total += whitened(geometry, index, j, point) ** 2
    radius = geometry.rows[start, dim]
    inside = radius - math.sqrt(total)
    return 0.0 if abs(inside) < _ON_BOUNDARY * radius else float(inside)


@kernel
def _separate(geometry: Geometry, index: int, point: Array, normal: Array, pulls: Array) -> float:
    """Take the tangent plane whose normal is `W' z`, with `z_j = y_j / (1 + price w_j^2)`.

    Here `y = W (point - center)`, and `w` holds the lengths of the rows. Any `z` is sound, since
    `z . W (x - center) <= |z| radius` on the ellipsoid. The nearest point has `|z| = radius`, and
    Newton's method on `1 / |z|` finds that price from below.
    """
    rows, start, dim = geometry.rows, geometry.heads[index]["start"], len(point)
    radius, size, price, reach = rows[start, dim], int(rows[start + 1, dim]), 0.0, 0.0
    for j in range(size):
        pulls[start + j] = whitened(geometry, index, j, point)
        reach += pulls[start + j] ** 2
    for _ in range(30 if 0 < radius < math.sqrt(reach) else 0):
        square = rate = 0.0
        for j in range(size):
            weight = rows[start + 2 + j, dim] ** 2
            part = (pulls[start + j] / (1 + price * weight)) ** 2
            square, rate = square + part, rate + part * weight / (1 + price * weight)
        excess = math.sqrt(square) / radius - 1
        if not excess > 1e-6:
            break
        price += excess * square / rate
    normal[:] = 0.0
    along = square = length = 0.0
    for j in range(size):
        z = pulls[start + j] / (1 + price * rows[start + 2 + j, dim] ** 2) if reach > 0 else 1.0
        along, square = along + z * pulls[start + j], square + z * z
        for i in range(dim):
            normal[i] += z * rows[start + 2 + j, i]
    for i in range(dim):
        length += normal[i] ** 2
    for i in range(dim):
        normal[i] /= math.sqrt(length)
    return float((along - radius * (1 + _ON_BOUNDARY) * math.sqrt(square)) / math.sqrt(length))


@kernel
def _stretch(geometry: Geometry, index: int, matrix: Array) -> tuple[float, float]:
    rows, first, dim = geometry.rows, geometry.heads[index]["start"] + 2, len(matrix)
    size, trace, squares = rows[first - 1, dim], 0.0, 0.0
    for j in range(first, first + int(size)):
        for k in range(first, j + 1):
            entry = 0.0
            for a in range(dim):
                for b in range(dim if rows[j, a] != 0 else 0):
                    entry += rows[j, a] * matrix[a, b] * rows[k, b]
            trace += abs(entry) if j == k else 0.0
            squares += entry * entry * (1 if j == k else 2)
    return trace, largest_of(
        size, trace / size, abs(squares - trace * trace / size) + 1e-15 * squares
    )


def _read_shape(shape: ArrayLike, size: int) -> tuple[Array, Array, Array]:
    """Return the matrix, its principal axes as rows, and the half-length along each."""
    diagonal, axes = quick_vector(shape), np.eye(size)
    if diagonal is not None and len(diagonal) == size and min(diagonal.tolist()) > 0:
        return axes * diagonal, axes, np.sqrt(diagonal)
    matrix = as_array(shape, "shape")
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"shape must be a diagonal of shape ({size},) or a matrix of shape ({size}, {size}), "
            f"got shape {matrix.shape}"
        )
    if matrix.ndim < 2:
        matrix = axes * matrix
    elif (matrix != matrix.T).any():
        matrix = as_semidefinite(matrix, "shape")
    try:
        axes, lengths, _ = np.linalg.svd(np.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ValueError(
            "shape must be positive definite: its eigenvalues are the squares of the half-axes; "
            "to leave a coordinate free, use dims=[...]"
        ) from None
    return matrix, axes.T, lengths


@functools.lru_cache(maxsize=256)
def _metric_rows(metric: bytes, dim: int, *axes: int) -> list[float]:
    """Return the rows of an ellipsoid with this `W`, and with a centre and radius of 0.

    `W' W` is below the diagonal matrix that makes it dominant, once scaled to unit size.
    """
    matrix, size = np.frombuffer(metric).reshape(len(axes), -1), len(axes)
    gram, rows = np.abs(matrix.T @ matrix), np.zeros((size + 2, dim + 1))
    units = np.sqrt(gram.diagonal())
    rows[1:, axes] = [np.sqrt(units * (gram @ (1 / units))), *matrix]
    rows[1:, dim] = [size, *(math.hypot(*row) for row in matrix.tolist())]
    return list(rows.ravel().tolist())


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Ellipsoid(Rounded):
    """The region of states with `(x - center)' shape^-1 (x - center) <= 1`.

    Args:
        center: The centre.
        shape: A positive definite matrix. A vector is read as its diagonal, and so holds the
            squares of the half-axes.
        dims: The coordinates in which the ellipsoid is given; the others are free. By default
            these are all coordinates of the state.
        of: A function `g` of the state. The region then holds the states whose `g(x)` lies in the
            ellipsoid, as `Circle` explains. By default the state itself must lie there.

    Raises:
        ValueError: If `shape` is not positive definite, or does not match the length of `center`.

    Example:
        >>> import wassprop_gym as wp
        >>> car = wp.Ellipsoid([0, 0], [3**2, 1**2])
        >>> car.contains([[2, 0], [0, 2]])
        array([ True, False])
    """

    keys: ClassVar[dict[str, type]] = {"center": list, "shape": list}
    kernels: ClassVar[Kernels] = Kernels(False, _depth, _separate, inscribe, _stretch)

    center: Array
    shape: Array
    dims: tuple[int, ...] | None = None
    of: Callable[..., Any] | None = None

    def __init__(
        self,
        center: ArrayLike,
        shape: ArrayLike,
        dims: Sequence[int] | None = None,
        *,
        of: Callable[..., Any] | None = None,
    ) -> None:
        point = read_vector(center, "center")
        matrix, axes, lengths = _read_shape(shape, len(point))
        radius = min(lengths.tolist())
        vars(self).update(
            center=point,
            shape=frozen(matrix),
            dims=read_dims(dims, len(point)),
            of=read_function(of),
            _metric=(frozen(axes * (radius / lengths)[:, None]), radius),
        )

    def metric(self) -> tuple[Array, float]:
        matrix, radius = vars(self)["_metric"]
        return matrix, radius

    def _segment(self) -> Circle:
        """Return an ellipsoid of one coordinate as a circle."""
        return Circle(self.center, 0.0, self.dims).moved(np.zeros(1), self.metric()[1])

    def pack(self, dim: int) -> tuple[Kernels, list[float]]:
        (matrix, radius), own = self.metric(), self.coordinates(dim)
        if self.size == 1:
            return self._segment().pack(dim)
        rows = _metric_rows(matrix.tobytes(), dim, *own).copy()
        for axis, value in zip(own, self.center.tolist(), strict=False):
            rows[axis] = value
        rows[dim] = radius
        return self.kernels, rows

    def _within(self, squares: Any) -> Any:
        radius = self.metric()[1] * (1 + _ON_BOUNDARY)
        return squares <= radius * abs(radius)

    def condition(self, x: Any) -> Any:
        offsets = x[..., self.coordinates(x.shape[-1])] - self.center
        return self._within(np.sum((offsets @ self.metric()[0].T) ** 2, axis=-1))

    def _ranges(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bound each entry of `W (x - center)` over each box."""
        own, matrix = self.coordinates(low.shape[1]), self.metric()[0]
        ends = low[:, own] - self.center, high[:, own] - self.center
        least = np.array([least_along(row, *ends) for row in matrix])
        return least, -np.array([least_along(-row, *ends) for row in matrix])

    def may_touch(self, low: Array, high: Array) -> Mask:
        gaps = np.nan_to_num(np.clip(0.0, *self._ranges(low, high)), nan=0.0, posinf=1e150)
        first, last = self.extent(low.shape[1])
        pad = 1e-12 * np.abs(last - first)
        apart = ((low > last + pad) | (high < first - pad)).any(axis=1)
        return np.asarray(self._within(np.sum(gaps**2, axis=0)) & ~apart)

    def covers(self, low: Array, high: Array) -> Mask:
        farthest = np.abs(self._ranges(low, high)).max(axis=0)
        return np.asarray(self._within(np.sum(farthest**2, axis=0)))

    def moved(self, shift: Array, growth: float) -> Self:
        """Growth scales the ellipsoid, so that its shortest half-axis gains that much.

        :meta private:
        """
        matrix, radius = self.metric()
        shape = self.shape * (1 + growth / radius) ** 2 if growth else self.shape
        metric = matrix, radius + growth
        return self.replaced(center=self.center + shift, shape=shape, _metric=metric)

    def on_circle(self, dim: int, axis: int, narrows: bool) -> Shape:
        return self._segment().on_circle(dim, axis, narrows) if self.size == 1 else self
