"""Circles, and balls in any number of coordinates."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.regions.arguments import read_dims, read_function, read_length, read_vector
from wassprop_gym.regions.box import Box
from wassprop_gym.regions.packed import Geometry, Kernels
from wassprop_gym.regions.rounded import Rounded, inscribe, largest_of
from wassprop_gym.regions.shape import Mask, Shape


@inline_kernel
def _distance(geometry: Geometry, index: int, point: Array) -> float:
    """Return the distance to the centre. The second row is 1 on the circle's coordinates."""
    rows, start, total = geometry.rows, geometry.heads[index]["start"], 0.0
    for i in range(len(point)):
        total += (rows[start + 1, i] * (point[i] - rows[start, i])) ** 2
    return math.sqrt(total)


@inline_kernel
def _depth(geometry: Geometry, index: int, point: Array) -> float:
    radius = geometry.rows[geometry.heads[index]["start"], len(point)]
    return float(radius - _distance(geometry, index, point))


@inline_kernel
def _separate(geometry: Geometry, index: int, point: Array, normal: Array, pulls: Array) -> float:
    rows, start, dim = geometry.rows, geometry.heads[index]["start"], len(point)
    distance = _distance(geometry, index, point)
    length = distance if distance > 0 else math.sqrt(rows[start + 1, dim])
    for i in range(dim):
        away = point[i] - rows[start, i] if distance > 0 else 1.0
        normal[i] = rows[start + 1, i] * away / length
    return float(distance - rows[start, dim])


@kernel
def _stretch(geometry: Geometry, index: int, matrix: Array) -> tuple[float, float]:
    mask, dim = geometry.rows[geometry.heads[index]["start"] + 1], len(matrix)
    trace = scatter = 0.0
    for i in range(dim):
        trace += mask[i] * matrix[i, i]
    mean = trace / mask[dim]
    for i in range(dim):
        for j in range(dim):
            scatter += mask[i] * mask[j] * (matrix[i, j] - (mean if i == j else 0.0)) ** 2
    return trace, largest_of(mask[dim], mean, scatter)


@functools.lru_cache(maxsize=256)
def _unit_rows(dim: int, *axes: int) -> list[float]:
    """Return the rows of a circle in these coordinates, with a centre and radius of 0."""
    units = np.eye(dim + 1)[list(axes)]
    units[:, dim] = 1.0
    return list(np.vstack([np.zeros(dim + 1), units.sum(axis=0), units]).ravel().tolist())


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Circle(Rounded):
    """The region of states within a Euclidean distance of a point, in any number of coordinates.

    Args:
        center: The point.
        radius: The distance.
        dims: The coordinates in which the distance is measured; the others are free. By default
            these are all coordinates of the state.
        of: A function `g` of the state, written as the `f` of a `System` is. The region then holds
            the states whose `g(x)` lies in the circle. By default the state itself must lie there.

    Raises:
        ValueError: If the radius is negative, or `dims` does not match the length of `center`.

    Example:
        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> pillar = wp.Circle([1, 1], 0.5, dims=[0, 1])
        >>> pillar.contains([[1, 1.2, 9], [0, 0, 9]])
        array([ True, False])

        The state of this arm is its two joint angles, and its fingertip must avoid a vase.

        >>> def fingertip(x):
        ...     return [np.cos(x[0]) + np.cos(x[0] + x[1]), np.sin(x[0]) + np.sin(x[0] + x[1])]
        >>> vase = wp.Circle([-2, 0], 0.3, of=fingertip)
        >>> vase.contains([[3.1, 0], [0, 0]])
        array([ True, False])

    Notes:
        Every kind of region takes `of=g`, with these rules.

        - `dims`, and the offsets of `Moving`, refer to the outputs of `g`.
        - `g` is traced once for each set of numbers that it reads, even if its `lambda` is made
          anew. So put what changes at each step into the region: `Circle(place, 1, of=g)` is not
          traced again for a new `place`, but `of=lambda x: g(x) - place` is.
        - A function that reads an object, such as `env.fire`, is recorded again for each new
          specification, to see whether it has changed.
        - `g` may read one of the system's `angles` only through `sin` and `cos`, so that its trace
          proves it periodic. To limit the angle itself, pick it with `dims`.
    """

    keys: ClassVar[dict[str, type]] = {"center": list, "radius": float}
    kernels: ClassVar[Kernels] = Kernels(False, _depth, _separate, inscribe, _stretch)

    center: Array
    radius: float
    dims: tuple[int, ...] | None = None
    of: Callable[..., Any] | None = None

    def __init__(
        self,
        center: ArrayLike,
        radius: float,
        dims: Sequence[int] | None = None,
        *,
        of: Callable[..., Any] | None = None,
    ) -> None:
        point = read_vector(center, "center")
        vars(self).update(
            center=point,
            radius=read_length(radius, "radius"),
            dims=read_dims(dims, len(point)),
            of=read_function(of),
        )

    def metric(self) -> tuple[Array, float]:
        return np.eye(self.size), self.radius

    def _interval(self) -> Box:
        """Return a circle of one coordinate as a box, whose two faces give a tighter bound."""
        return Box(self.center, self.center, self.dims).moved(np.zeros(1), self.radius)

    def pack(self, dim: int) -> tuple[Kernels, list[float]]:
        own = self.coordinates(dim)
        if len(own) == 1:
            return self._interval().pack(dim)
        rows = _unit_rows(dim, *own).copy()
        for axis, value in zip(own, self.center.tolist(), strict=False):
            rows[axis] = value
        rows[dim] = self.radius
        return self.kernels, rows

    def holds(self, points: Array) -> Mask:
        offsets = points[..., self.coordinates(points.shape[-1])] - self.center
        return np.asarray(np.linalg.norm(offsets, axis=-1) <= self.radius)

    def condition(self, x: Any) -> Any:
        offsets = x[..., self.coordinates(x.shape[-1])] - self.center
        return np.sum(offsets**2, axis=-1) <= self.radius**2

    def may_touch(self, low: Array, high: Array) -> Mask:
        own = self.coordinates(low.shape[1])
        gaps = np.clip(self.center, low[:, own], high[:, own]) - self.center
        return np.asarray(~(np.linalg.norm(gaps, axis=1) > self.radius))

    def covers(self, low: Array, high: Array) -> Mask:
        own = self.coordinates(low.shape[1])
        farthest = np.maximum(self.center - low[:, own], high[:, own] - self.center)
        return np.asarray(np.linalg.norm(farthest, axis=1) <= self.radius)

    def moved(self, shift: Array, growth: float) -> Self:
        return self.replaced(center=self.center + shift, radius=self.radius + growth)

    def on_circle(self, dim: int, axis: int, narrows: bool) -> Shape:
        return self._interval().on_circle(dim, axis, narrows) if self.size == 1 else self

    def preimage(self, matrix: Array, offset: Array) -> Shape | None:
        picked = super().preimage(matrix, offset)
        return picked or (self._interval().preimage(matrix, offset) if self.size == 1 else None)
