"""Regions that move and grow."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.analysis import analysis
from wassprop_gym._base.checks import Array, as_array, as_count, frozen
from wassprop_gym.regions.arguments import read_length, read_table
from wassprop_gym.regions.kinds import KIND_NAMES, KINDS
from wassprop_gym.regions.shape import Mask, Region, Shape


def _read_offsets(offsets: ArrayLike, region: Shape) -> Array:
    array = read_table(offsets, "offsets")
    width, dims = array.shape[-1], region.dims
    if (
        array.ndim > 2
        or not array.size
        or not (width == region.size or width > max(dims or [width]))
    ):
        raise ValueError(
            f"offsets must have shape ({region.size},), the displacement in each step, or "
            f"(steps, {region.size}), the displacement after each step; got shape {array.shape}"
        )
    return array


def _read_growth(growth: ArrayLike) -> float | Array:
    if isinstance(growth, float | int) or not (array := as_array(growth, "growth")).ndim:
        return read_length(growth, "growth")
    if array.size == 0 or array.shape[1:] not in ((), (1,)):
        raise ValueError(
            "growth must be one number, the growth in each step, or a column, the growth after "
            f"each step; got shape {array.shape}"
        )
    if array.min() < 0:
        raise ValueError(f"growth must be non-negative (0 or more), got {array.min():g}")
    return frozen(array.ravel())


def _after(values: Array | float, listed: bool, steps: Array) -> Array:
    """Return a row for each of `steps`, from a rate or from a list whose last entry holds."""
    if not listed:
        return np.asarray(steps[:, None] * values)
    table = np.reshape(values, (len(np.asarray(values)), -1))
    return np.asarray(table[np.minimum(steps, len(table)).astype(int) - 1] * (steps[:, None] > 0))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Moving(Region):
    """A region that moves, and may grow, from step to step.

    It serves in `avoid`, `reach` and `stay_in`. The motion is a forecast that the bounds take on
    trust: a monitor's assumption test does not watch it. So make an obstacle cover every place
    where it may be, for example with `growth` for an uncertain velocity.

    Args:
        region: The region at step 0.
        offsets: The displacement. With a vector, the region has moved by `k * offsets` after `k`
            steps. With a matrix, it has moved by row `k - 1`, and the last row holds from then on.
            The entries are those of the region's own coordinates or, if it has `dims`, may be
            those of the whole state.
        growth: How far an obstacle widens, and a target or `stay_in` narrows. With a number, that
            is `k * growth` after `k` steps. With a list, it is entry `k - 1`, and the last entry
            holds from then on. Growth moves each face, or adds to a circle's radius or to an
            ellipsoid's shortest half-axis. By default the region keeps its size.

    Raises:
        TypeError: If `region` is itself `Moving` or `During`. Put `During` outside `Moving`.
        ValueError: If `offsets` does not fit the region, or `growth` is negative.

    Example:
        >>> import wassprop_gym as wp
        >>> wp.Moving(wp.Circle([0, 0], 1), [0.5, 0], growth=0.25).at(4)
        Circle(center=array([2., 0.]), radius=2.0, dims=None)

    Notes:
        Steps count from when the specification was given, and from each `reset`. So a fixed
        specification replays its motion in each episode, and one that `FromEnv` reads describes
        the world as it stands now. A `Moving` or `During` object that is passed on from one
        specification to the next keeps its clock; a new object starts at step 0.
    """

    region: Shape
    offsets: Array
    growth: float | Array

    def __init__(self, region: Shape, offsets: ArrayLike, *, growth: ArrayLike = 0) -> None:
        if type(region) not in KINDS and not isinstance(region, KINDS):
            raise TypeError(
                f"region must be a {KIND_NAMES} of wassprop_gym, got {region!r:.80}; "
                "add up the offsets of a region that moves twice, and put During outside Moving"
            )
        vars(self).update(
            region=region, offsets=_read_offsets(offsets, region), growth=_read_growth(growth)
        )

    @property
    def base(self) -> Shape:
        return self.region

    @property
    def grows(self) -> bool:
        return self.growth > 0 if isinstance(self.growth, float) else bool(self.growth.any())

    def _own_offsets(self) -> Array:
        """Return the offsets in the region's own coordinates."""
        if self.offsets.shape[-1] == self.region.size:
            return self.offsets
        return self.offsets[..., list(self.region.dims or ())]

    def _require_width(self, dim: int) -> None:
        if self.offsets.shape[-1] not in (dim, self.region.size):
            raise ValueError(
                f"offsets must have {self.region.size} entries, one for each coordinate of "
                f"{self.region}, or all {dim}; got shape {self.offsets.shape}"
            )

    def _changes(self, steps: Array) -> Array:
        """Return `[displacement, growth]` after each of `steps`."""
        shifts = _after(self._own_offsets(), self.offsets.ndim == 2, steps)
        return np.hstack([shifts, _after(self.growth, np.ndim(self.growth) == 1, steps)])

    def schedule(self, dim: int, scale: float) -> bytes:
        """Return rows `[displacement, scale * growth]`, packed, or none if it stands still.

        They hold after 1, 2, ... steps, until the last row, which is the change in each later step.

        :meta private:
        """
        self._require_width(dim)
        own, offsets, growth = self.region.coordinates(dim), self._own_offsets(), self.growth
        if offsets.ndim == 1 and isinstance(growth, float):
            row = [0.0] * dim + [scale * growth]
            for axis, value in zip(own, offsets.tolist(), strict=False):
                row[axis] = value
            return struct.pack(f"{dim + 1}d", *row) if any(row) else b""
        if offsets.ndim == 2 and isinstance(growth, float):
            rows = np.zeros((len(offsets) + 1, dim + 1))
            for column, axis in enumerate(own):
                rows[:-1, axis] = offsets[:, column]
            if growth:
                rows[:-1, dim] = np.arange(1.0, len(rows)) * (scale * growth)
        else:
            listed = max(len(offsets) if offsets.ndim == 2 else 0, np.size(growth))
            rows = np.zeros((listed + 1, dim + 1))
            rows[:-1, [*own, dim]] = self._changes(np.arange(1.0, listed + 1))
            rows[-1, own] = offsets if offsets.ndim == 1 else 0.0
            rows[:, dim] *= scale
        rows[-1, dim] = scale * growth if isinstance(growth, float) else 0.0
        return rows.tobytes() if np.count_nonzero(rows) else b""

    def _replaced(self, shape: Shape, offsets: Array) -> "Moving":
        return self.timed(Moving(shape, offsets, growth=self.growth))

    def carrying(self, shape: Shape, dim: int) -> "Moving":
        """Give this motion to another shape in the same space.

        :meta private:
        """
        offsets = np.zeros((*self.offsets.shape[:-1], dim))
        offsets[..., self.region.coordinates(dim)] = self._own_offsets()
        return self._replaced(shape, offsets[..., shape.coordinates(dim)])

    def at(self, step: int, *, inward: bool = False) -> Shape:
        """Find where the region stands at a step, whether or not it counts then.

        Args:
            step: The number of steps taken.
            inward: Whether growth narrows the region, as it does a target or `stay_in`. By default
                growth widens it, as it does an obstacle.

        Returns:
            A fixed region of the same kind as `region`.
        """
        change = self._changes(np.array([float(as_count(step, "step", 0))]))[0]
        return self.region.moved(change[:-1], float(-change[-1] if inward else change[-1]))

    def contains(self, states: ArrayLike, step: int = 0) -> Mask:
        """Test which states lie in the region at a step, where it has grown as an obstacle does.

        Args:
            states: One state of shape `(n,)`, or a batch of shape `(..., n)`.
            step: The number of steps taken; by default none.

        Returns:
            A boolean for each state. All are false outside the window of a `During`.
        """
        return self.at(step).contains(states) & self.counts_at(step)

    def with_function(self, of: Callable[..., Any]) -> "Moving":
        return self._replaced(self.region.with_function(of), self.offsets)

    def in_states(self, dim: int) -> Region:
        """A motion pulls back if `of` can follow it, and growth if `of` keeps lengths.

        :meta private:
        """
        pulled = self.region.in_states(dim)
        if self.region.of is None:
            self._require_width(dim)
            return self
        features = analysis().trace_features(self.region.of, dim)
        self._require_width(features.size)
        if pulled.of is not None or features.affine is None:
            return self
        matrix = features.affine[0][self.region.coordinates(features.size)]
        if np.array_equal(matrix @ matrix.T, np.eye(len(matrix))):
            inverse = matrix.T
        elif self.grows or len(matrix) > dim or np.linalg.cond(matrix) > 1e3:
            return self if self.grows or self.offsets.any() else self.timed(pulled)
        else:
            inverse = np.asarray(np.linalg.pinv(matrix), dtype=np.float64)
        offsets = self._own_offsets() @ inverse.T
        return self._replaced(pulled, offsets[..., pulled.coordinates(dim)])
