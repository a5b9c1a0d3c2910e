"""Regions with flat faces: what they share, polytopes, and half-spaces."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array, as_array, frozen
from wassprop_gym.regions.arguments import read_function, read_vector
from wassprop_gym.regions.faces import FACES
from wassprop_gym.regions.packed import Kernels
from wassprop_gym.regions.polygons import cut, view_corners
from wassprop_gym.regions.shape import Mask, Shape, least_along


def _polytope(normals: Array, offsets: Array) -> "Polytope":
    """Adopt faces that we computed ourselves. There may be none."""
    return object.__new__(Polytope).replaced(normals=normals, offsets=offsets, of=None)


def _is_square(column: Array) -> bool:
    """Tell whether each unit normal is along a coordinate or across it, from its entries there."""
    return set(column.tolist()) <= {-1.0, 0.0, 1.0}


class Faceted(Shape):
    """An intersection of half-spaces. Growth moves each face outward."""

    kernels = FACES

    def faces(self, dim: int) -> tuple[Array, Array]:
        """Return unit `normals` and `offsets` such that the set is `normals @ x <= offsets`.

        :meta private:
        """
        rows = np.array(self.pack(dim)[1]).reshape(-1, dim + 1)
        return rows[:, :dim], rows[:, dim]

    def may_touch(self, low: Array, high: Array) -> Mask:
        """The test is exact, but for boxes beside a corner, which no single face separates.

        :meta private:
        """
        apart = np.zeros(len(low), dtype=bool)
        for normal, offset in zip(*self.faces(low.shape[1]), strict=True):
            apart |= least_along(normal, low, high) > offset
        return ~apart

    def covers(self, low: Array, high: Array) -> Mask:
        inside = np.ones(len(low), dtype=bool)
        for normal, offset in zip(*self.faces(low.shape[1]), strict=True):
            inside &= -least_along(-normal, low, high) <= offset
        return inside

    def outline(self, shown: list[int], through: Array, view: Array) -> Array:
        normals, offsets = self.faces(len(through))
        hidden = np.array(through, dtype=np.float64)
        hidden[shown] = 0.0
        return cut(view_corners(view), normals[:, shown], offsets - normals @ hidden)

    def reads(self, dim: int) -> list[int]:
        rows = self.pack(dim)[1]
        return [axis for axis in range(dim) if any(rows[axis :: dim + 1])]

    def on_circle(self, dim: int, axis: int, narrows: bool) -> Shape:
        """A side with no limit ends at half a turn, and limits a full turn apart are dropped.

        Slanted faces get square ones at their ends, so that growth adds no more than itself there.

        :meta private:
        """
        normals, offsets = self.faces(dim)
        low, high = self.span(dim, axis)
        square = _is_square(normals[:, axis])
        if math.isinf(high - low):
            low, high = (-math.pi if low < -1e300 else low), (math.pi if high > 1e300 else high)
            if low > high:
                raise ValueError(
                    f"{self} limits the angle x[{axis}] on one side only, and holds no angle "
                    "between -pi and pi; give it both limits"
                )
        if square and high - low >= math.tau and not narrows:
            kept = normals[:, axis] == 0
            return _polytope(normals[kept], offsets[kept])
        kept, unit = np.abs(normals[:, axis]) < 1, np.eye(dim)[axis]
        return _polytope(
            np.vstack([normals[kept], unit, -unit]), np.append(offsets[kept], [high, -low])
        )

    def preimage(self, matrix: Array, offset: Array) -> Shape | None:
        if (picked := super().preimage(matrix, offset)) is not None:
            return picked
        normals, offsets = self.replaced(dims=None).faces(self.size)
        pulled = normals @ matrix
        return _polytope(pulled, offsets - normals @ offset) if pulled.any(axis=1).all() else None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Polytope(Faceted):
    """The region of states with `normals @ x <= offsets` in every row. It may be unbounded.

    Args:
        normals: The outward normal of each face, of shape `(faces, n)` and of any length. Put 0
            for a coordinate that a face ignores.
        offsets: The limit of each face, of shape `(faces,)`.
        of: A function `g` of the state. The region then holds the states whose `g(x)` lies in the
            polytope, as `Circle` explains. By default the state itself must lie there.

    Raises:
        ValueError: If a normal is all zeros, or the shapes do not agree.

    Example:
        >>> import wassprop_gym as wp
        >>> triangle = wp.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> triangle.contains([[0.2, 0.2], [0.8, 0.8]])
        array([ True, False])
    """

    keys: ClassVar[dict[str, type]] = {"normals": list, "offsets": list}
    takes_dims: ClassVar[bool] = False

    normals: Array
    offsets: Array
    of: Callable[..., Any] | None = None

    def __init__(
        self, normals: ArrayLike, offsets: ArrayLike, *, of: Callable[..., Any] | None = None
    ) -> None:
        rows = as_array(normals, "normals")
        if rows.ndim != 2 or rows.size == 0:
            raise ValueError(f"normals must have shape (faces, n), got shape {rows.shape}")
        self._fill(frozen(rows), read_vector(offsets, "offsets", len(rows)), of)

    def _fill(self, normals: Array, offsets: Array, of: Any) -> None:
        if not all(map(any, normals.tolist())):
            raise ValueError("a normal is all zeros; each one needs a non-zero entry")
        vars(self).update(normals=normals, offsets=offsets, of=read_function(of))

    @property
    def size(self) -> int:
        return int(self.normals.shape[1])

    def pack(self, dim: int) -> tuple[Kernels, list[float]]:
        self.coordinates(dim)
        rows: list[float] = []
        for normal, offset in zip(self.normals.tolist(), self.offsets.tolist(), strict=True):
            length = math.hypot(*normal)
            rows += [entry / length for entry in (*normal, offset)]
        return FACES, rows

    def condition(self, x: Any) -> Any:
        self.coordinates(x.shape[-1])
        return np.all(x @ self.normals.T <= self.offsets, axis=-1)

    def extent(self, dim: int) -> tuple[Array, Array]:
        return np.full(dim, -np.inf), np.full(dim, np.inf)

    def span(self, dim: int, axis: int) -> tuple[float, float]:
        """Read square faces; for slanted ones, solve two linear programs and pad their results.

        :meta private:
        """
        normals, offsets = self.faces(dim)
        column = normals[:, axis]
        if _is_square(column):
            low, high = (offsets[column == side].min(initial=np.inf) for side in (-1, 1))
            return -float(low), float(high)
        from scipy.optimize import linprog  # slow to import, and seldom needed

        ends = []
        for side in (-1, 1):
            found = linprog(-side * np.eye(dim)[axis], normals, offsets, bounds=(None, None))
            solved = found.status == 0
            ends.append(side * (1e-6 * (1 + abs(found.fun)) - found.fun if solved else math.inf))
        return ends[0], ends[1]

    def moved(self, shift: Array, growth: float) -> Self:
        lengths = np.hypot.reduce(self.normals, axis=1, initial=0.0)
        return self.replaced(offsets=self.offsets + self.normals @ shift + growth * lengths)


class HalfSpace(Polytope):
    """The region of states with `normal @ x <= offset`.

    Args:
        normal: The outward normal, of shape `(n,)` and of any length. Put 0 for a coordinate that
            does not matter.
        offset: The limit.
        of: A function `g` of the state. The region then holds the states whose `g(x)` lies in the
            half-space, as `Circle` explains. By default the state itself must lie there.

    Raises:
        ValueError: If the normal is all zeros.

    Example:
        To say `x[0] >= 2`, negate both sides.

        >>> import wassprop_gym as wp
        >>> wall = wp.HalfSpace([-1, 0], -2)
        >>> wall.contains([[3, 0], [1, 0]])
        array([ True, False])
    """

    keys: ClassVar[dict[str, type]] = {"normal": list, "offset": float}

    def __init__(
        self, normal: ArrayLike, offset: float, *, of: Callable[..., Any] | None = None
    ) -> None:
        limit = [offset] if isinstance(offset, float | int) else offset
        self._fill(read_vector(normal, "normal")[None], read_vector(limit, "offset", 1), of)

    @property
    def normal(self) -> Array:
        return np.asarray(self.normals[0])

    @property
    def offset(self) -> float:
        return float(self.offsets[0])
