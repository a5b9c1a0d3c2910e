"""Closed convex sets of states, and the reach-avoid specification made of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import Array, as_array, as_count, as_number, as_vector, frozen


class Region(ABC):
    """A closed convex set of states."""

    @abstractmethod
    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Tell which of `states`, of shape `(..., n)`, lie in the region."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash(type(self))


def _as_dims(dims: Sequence[int] | int | None, size: int) -> tuple[int, ...] | None:
    if dims is None:
        return None
    listed = dims if isinstance(dims, Iterable) else [dims]
    chosen = tuple(as_count(dim, "each of dims", 0) for dim in listed)
    if len(chosen) != size or len(set(chosen)) != size:
        raise ValueError(f"dims must list {size} different coordinates, got {list(chosen)}")
    return chosen


def _coordinates(region: "Circle | Box", size: int, dim: int) -> list[int]:
    if region.dims is None and size != dim:
        raise ValueError(
            f"{region} has {size} coordinates but the state has dimension {dim}; "
            "give one entry per coordinate, or pick coordinates with dims=[...]"
        )
    if region.dims is not None and max(region.dims) >= dim:
        raise ValueError(f"dims of {region} must be below the state's dimension, {dim}")
    return list(region.dims or range(dim))


@dataclass(frozen=True, eq=False, init=False)
class Circle(Region):
    """The states within `radius` of `center`, in the coordinates `dims` (default: all)."""

    center: Array
    radius: float
    dims: tuple[int, ...] | None

    def __init__(self, center: ArrayLike, radius: float, dims: Sequence[int] | None = None) -> None:
        point = frozen(as_vector(center, "center"))
        vars(self).update(
            center=point, radius=as_number(radius, "radius"), dims=_as_dims(dims, point.size)
        )

    def coordinates(self, dim: int) -> list[int]:
        """Return the coordinates of a `dim`-dimensional state that the circle constrains."""
        return _coordinates(self, self.center.size, dim)

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        points = np.asarray(states, dtype=np.float64)
        offsets = points[..., self.coordinates(points.shape[-1])] - self.center
        return np.asarray(np.linalg.norm(offsets, axis=-1) <= self.radius)


@dataclass(frozen=True, eq=False, init=False)
class Box(Region):
    """The states between `low` and `high`, which may be infinite, in the coordinates `dims`."""

    low: Array
    high: Array
    dims: tuple[int, ...] | None

    def __init__(self, low: ArrayLike, high: ArrayLike, dims: Sequence[int] | None = None) -> None:
        lower = frozen(as_vector(low, "low", infinite=True))
        upper = frozen(as_vector(high, "high", lower.size, infinite=True))
        if (lower > upper).any() or (lower == np.inf).any() or (upper == -np.inf).any():
            raise ValueError(
                f"low must not exceed high, or the box is empty; got low={lower}, high={upper}"
            )
        vars(self).update(low=lower, high=upper, dims=_as_dims(dims, lower.size))

    def limits(self, dim: int) -> tuple[Array, Array]:
        """Return `(low, high)` for all `dim` coordinates, infinite where the box is silent."""
        low, high = np.full(dim, -np.inf), np.full(dim, np.inf)
        chosen = _coordinates(self, self.low.size, dim)
        low[chosen], high[chosen] = self.low, self.high
        return low, high

    def faces(self, dim: int) -> tuple[Array, Array]:
        """Return unit `normals` and `offsets` such that the box is `normals @ x <= offsets`."""
        low, high = self.limits(dim)
        normals, offsets = np.vstack([np.eye(dim), -np.eye(dim)]), np.concatenate([high, -low])
        finite = np.isfinite(offsets)
        return normals[finite], offsets[finite]

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        points = np.asarray(states, dtype=np.float64)
        low, high = self.limits(points.shape[-1])
        return np.asarray(((points >= low) & (points <= high)).all(axis=-1))


@dataclass(frozen=True, eq=False, init=False)
class Polytope(Region):
    """The states with `normals @ x <= offsets`, row by row."""

    normals: Array
    offsets: Array

    def __init__(self, normals: ArrayLike, offsets: ArrayLike) -> None:
        rows = as_array(normals, "normals")
        if rows.ndim != 2 or rows.size == 0:
            raise ValueError(f"normals must have shape (faces, n), got shape {rows.shape}")
        if not rows.any(axis=1).all():
            raise ValueError("a normal is all zeros; each one needs a non-zero entry")
        limits = as_vector(offsets, "offsets", len(rows))
        vars(self).update(normals=frozen(rows), offsets=frozen(limits))

    def _require_dimension(self, dim: int) -> None:
        if self.normals.shape[1] != dim:
            raise ValueError(
                f"a normal of this {type(self).__name__} has {self.normals.shape[1]} entries but "
                f"the state has dimension {dim}; put 0 for the coordinates that it ignores"
            )

    def faces(self, dim: int) -> tuple[Array, Array]:
        """Return unit `normals` and `offsets` such that the region is `normals @ x <= offsets`."""
        self._require_dimension(dim)
        lengths = np.hypot.reduce(self.normals, axis=1, initial=0.0)
        return self.normals / lengths[:, None], self.offsets / lengths

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        points = np.asarray(states, dtype=np.float64)
        self._require_dimension(points.shape[-1])
        return np.asarray((points @ self.normals.T <= self.offsets).all(axis=-1))


class HalfSpace(Polytope):
    """The states with `normal . x <= offset`."""

    def __init__(self, normal: ArrayLike, offset: float) -> None:
        super().__init__([as_vector(normal, "normal")], as_vector(offset, "offset", 1))

    @property
    def normal(self) -> Array:
        return np.asarray(self.normals[0])

    @property
    def offset(self) -> float:
        return float(self.offsets[0])


def as_regions(value: Any, name: str) -> tuple[Region, ...]:
    """Read one region or a list of them."""
    regions = tuple(value) if isinstance(value, Iterable) else (value,)
    for region in regions:
        if not isinstance(region, Circle | Box | Polytope):
            raise TypeError(
                f"{name} must be a Circle, Box, HalfSpace or Polytope of wassprop_gym, or a list "
                f"of them, got {region!r:.80}"
            )
    return regions


@dataclass(frozen=True, init=False)
class ReachAvoid:
    """Stay out of every region in `avoid` and inside `stay_in`, and reach one of `reach`."""

    avoid: tuple[Region, ...]
    reach: tuple[Region, ...]
    stay_in: Region | None

    def __init__(
        self,
        avoid: Region | Iterable[Region] = (),
        reach: Region | Iterable[Region] = (),
        stay_in: Region | None = None,
    ) -> None:
        if stay_in is not None and not isinstance(stay_in, Circle | Box | Polytope):
            raise TypeError(
                "stay_in must be one Circle, Box, HalfSpace or Polytope of wassprop_gym, got "
                f"{stay_in!r:.80}; write an intersection as a Polytope"
            )
        vars(self).update(
            avoid=as_regions(avoid, "avoid"), reach=as_regions(reach, "reach"), stay_in=stay_in
        )

    def violated(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Tell which of `states` are in `avoid` or outside `stay_in`."""
        points = np.asarray(states, dtype=np.float64)
        result = np.zeros(points.shape[:-1], dtype=bool)
        for region in self.avoid:
            result |= region.contains(points)
        return result if self.stay_in is None else result | ~self.stay_in.contains(points)
