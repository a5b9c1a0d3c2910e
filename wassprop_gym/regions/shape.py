"""The interface of regions, and all that their kinds share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.analysis import analysis
from wassprop_gym._base.checks import Array, frozen
from wassprop_gym.regions.packed import Kernels
from wassprop_gym.regions.polygons import clip_to_view, trace_contours

Mask = NDArray[np.bool_]
FOREVER = 2**62  # a step that never comes


def least_along(normal: Array, low: Array, high: Array) -> Array:
    """Return the least value of `normal . x` over each box, which may be unbounded."""
    rising, falling = normal > 0, normal < 0
    return np.asarray(low[:, rising] @ normal[rising] + high[:, falling] @ normal[falling])


class Region(ABC):
    """A closed set of states: a `Shape`, or one that is `Moving` or counts `During` a time."""

    @abstractmethod
    def contains(self, states: ArrayLike) -> Mask:
        """Test which states lie in the region. The boundary belongs to it.

        Args:
            states: One state of shape `(n,)`, or a batch of shape `(..., n)`.

        Returns:
            A boolean for each state.
        """

    @property
    def base(self) -> "Shape":
        """The region as it stands at step 0.

        :meta private:
        """
        raise NotImplementedError

    @property
    def window(self) -> tuple[int, int]:
        """The first and the last step at which the region counts.

        :meta private:
        """
        return 0, FOREVER

    def counts_at(self, step: int) -> bool:
        return self.window[0] <= step <= self.window[1]

    def timed(self, region: Any) -> Any:
        """Give this region's window to another.

        :meta private:
        """
        return region

    def schedule(self, dim: int, scale: float) -> bytes:
        """Return the rows of the region's motion, if it has any, as packed doubles.

        :meta private:
        """
        return b""

    def at(self, step: int, *, inward: bool = False) -> "Shape":
        """Return the region as it stands after `step` steps. `inward` makes growth narrow it.

        :meta private:
        """
        raise NotImplementedError

    def in_states(self, dim: int) -> "Region":
        """Check the region against a state's dimension, and pull an affine `of` back.

        :meta private:
        """
        raise NotImplementedError

    def with_function(self, of: Callable[..., Any]) -> "Region":
        """Return the same region on another function with as many outputs.

        :meta private:
        """
        raise NotImplementedError

    def outlines(self, shown: Sequence[int], through: Array, view: ArrayLike) -> list[Array]:
        """Return polygons around the cut along two `shown` coordinates `through` a state.

        They end at the `view`, `[[left, right], [bottom, top]]`. A hole runs the other way round.

        :meta private:
        """
        shape, frame = self.in_states(len(through)).base, np.asarray(view, dtype=np.float64)
        if shape.of is not None:
            return trace_contours(shape.contains, list(shown), through, frame)
        corners = clip_to_view(shape.outline(list(shown), through, frame), frame)
        return [corners] if len(corners) else []

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(value, getattr(other, name))
            if isinstance(value, np.ndarray)
            else bool(np.all(value == getattr(other, name)))
            for name, value in vars(self).items()
            if not name.startswith("_")
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if not name.startswith("_") and (name != "of" or value is not None)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


class Shape(Region):
    """A fixed convex set, which holds a state if it holds the state's image under `of`.

    To add a kind, subclass `Faceted` or `Rounded`, and list it in `kinds.py`. The abstract methods
    ignore `of`: they speak of the space in which the set is convex, of dimension `dim`.
    """

    keys: ClassVar[dict[str, type]]  # the arguments that files hold: `list` or `float`
    takes_dims: ClassVar[bool] = True
    kernels: ClassVar[Kernels]

    dims: tuple[int, ...] | None = None
    of: Callable[..., Any] | None = None

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coordinates in which the set is given.

        :meta private:
        """

    @abstractmethod
    def condition(self, x: Any) -> Any:
        """Test the membership of `(..., dim)`, with operations that can be traced.

        :meta private:
        """

    @abstractmethod
    def pack(self, dim: int) -> tuple[Kernels, list[float]]:
        """Return the kernels that read the set, and its rows of a `Geometry`, end to end.

        :meta private:
        """

    @abstractmethod
    def may_touch(self, low: Array, high: Array) -> Mask:
        """Mark every box, one to a row, that meets the set, however thin that is.

        :meta private:
        """

    @abstractmethod
    def covers(self, low: Array, high: Array) -> Mask:
        """Mark only boxes that are wholly inside the set.

        :meta private:
        """

    @abstractmethod
    def extent(self, dim: int) -> tuple[Array, Array]:
        """Return a box around the set.

        :meta private:
        """

    @abstractmethod
    def outline(self, shown: list[int], through: Array, view: Array) -> Array:
        """Return the corners of a polygon that is the set's cut, at least within the view.

        :meta private:
        """

    @abstractmethod
    def moved(self, shift: Array, growth: float) -> Self:
        """Shift the set in its own coordinates, and widen it. Negative growth may empty it.

        :meta private:
        """

    def span(self, dim: int, axis: int) -> tuple[float, float]:
        """Return the least and the largest value of one coordinate.

        :meta private:
        """
        low, high = self.extent(dim)
        return float(low[axis]), float(high[axis])

    def reads(self, dim: int) -> list[int]:
        """Return the coordinates on which membership depends.

        :meta private:
        """
        return self.coordinates(dim)

    def on_circle(self, dim: int, axis: int, narrows: bool) -> "Shape":
        """Return the set whose copies, a full turn apart along `axis`, make up the region.

        :meta private:
        """
        return self

    def preimage(self, matrix: Array, offset: Array) -> "Shape | None":
        """Return the states with `matrix @ x + offset` in the set, if some kind can say that.

        The rows are those of the set's own coordinates.

        :meta private:
        """
        picked = matrix.argmax(axis=1)
        picks = np.array_equal(matrix, np.eye(matrix.shape[1])[picked])
        if self.takes_dims and picks and len(set(picked)) == len(picked):
            return self.moved(-offset, 0.0).replaced(dims=tuple(picked.tolist()), of=None)
        return None

    def coordinates(self, dim: int) -> list[int]:
        """Return the coordinates, of `dim` in all, in which the set is given.

        :meta private:
        """
        if self.dims is not None and max(self.dims) < dim:
            return list(self.dims)
        if self.dims is None and self.size == dim:
            return list(range(dim))
        space = "the state" if self.of is None else "the result of its function `of`"
        if self.dims is not None:
            raise ValueError(f"dims of {self} must be below {space}'s dimension, {dim}")
        if not self.takes_dims:
            raise ValueError(
                f"a normal of this {type(self).__name__} has {self.size} entries but {space} has "
                f"dimension {dim}; put 0 for the coordinates that it ignores"
            )
        raise ValueError(
            f"{self} has {self.size} coordinates but {space} has dimension {dim}; "
            "give one entry per coordinate, or pick coordinates with dims=[...]"
        )

    def replaced(self, **fields: Any) -> Self:
        """Return a copy with other fields, which are not checked.

        :meta private:
        """
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        for name, value in fields.items():
            vars(copy)[name] = frozen(value) if isinstance(value, np.ndarray) else value
        return copy

    def holds(self, points: Array) -> Mask:
        """Test the membership of `(..., dim)`.

        :meta private:
        """
        return np.asarray(self.condition(points))

    def contains(self, states: ArrayLike) -> Mask:
        points = np.asarray(states, dtype=np.float64)
        if self.of is not None:
            points = analysis().trace_features(self.of, points.shape[-1])(points)
        return self.holds(points)

    @property
    def base(self) -> Self:
        return self

    def at(self, step: int, *, inward: bool = False) -> Self:
        return self

    def with_function(self, of: Callable[..., Any]) -> Self:
        return self.replaced(of=of)

    def in_states(self, dim: int) -> "Shape":
        if self.of is None:
            self.coordinates(dim)
            return self
        features = analysis().trace_features(self.of, dim)
        own = self.coordinates(features.size)
        if features.affine is None:
            return self
        return self.preimage(features.affine[0][own], features.affine[1][own]) or self
