"""Boxes along the axes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array
from wassprop_gym.regions.arguments import read_dims, read_function, read_vector
from wassprop_gym.regions.faces import FACES
from wassprop_gym.regions.packed import Kernels
from wassprop_gym.regions.polytope import Faceted


@functools.lru_cache(maxsize=256)
def _square_rows(dim: int, *axes: int) -> list[float]:
    """Return the upper faces along these axes and then the lower ones, with offsets of 0."""
    units = np.eye(dim + 1)[list(axes)]
    return list(np.vstack([units, -units]).ravel().tolist())


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Box(Faceted):
    """The states between `low` and `high`, which may be infinite, in the coordinates `dims`.

    With `of`, it is the states whose `of(x)` lies there.
    """

    keys: ClassVar[dict[str, type]] = {"low": list, "high": list}

    low: Array
    high: Array
    dims: tuple[int, ...] | None = None
    of: Callable[..., Any] | None = None

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        dims: Sequence[int] | None = None,
        *,
        of: Callable[..., Any] | None = None,
    ) -> None:
        lower = read_vector(low, "low", None, True)
        upper = read_vector(high, "high", len(lower), True)
        lows, highs = lower.tolist(), upper.tolist()
        if any(map(operator.gt, lows, highs)) or math.inf in lows or -math.inf in highs:
            raise ValueError(
                f"low must not exceed high, or the box is empty; got low={lower}, high={upper}"
            )
        vars(self).update(
            low=lower, high=upper, dims=read_dims(dims, len(lows)), of=read_function(of)
        )

    @property
    def size(self) -> int:
        return len(self.low)

    def limits(self, dim: int) -> tuple[Array, Array]:
        """Return `(low, high)` for all `dim` coordinates, infinite where the box is silent."""
        if self.of is not None:
            raise ValueError("this box must limit the state itself; leave out of=")
        return self.extent(dim)

    def extent(self, dim: int) -> tuple[Array, Array]:
        low, high = np.full(dim, -np.inf), np.full(dim, np.inf)
        chosen = self.coordinates(dim)
        low[chosen], high[chosen] = self.low, self.high
        return low, high

    def pack(self, dim: int) -> tuple[Kernels, list[float]]:
        offsets, width = [*self.high.tolist(), *map(operator.neg, self.low.tolist())], dim + 1
        rows = _square_rows(dim, *self.coordinates(dim)).copy()
        rows[dim::width] = offsets
        if math.inf in offsets:
            for face in reversed(range(len(offsets))):
                if offsets[face] == math.inf:
                    del rows[face * width : (face + 1) * width]
        return FACES, rows

    def reads(self, dim: int) -> list[int]:
        limits = zip(self.coordinates(dim), self.low.tolist(), self.high.tolist(), strict=True)
        return [axis for axis, low, high in limits if low > -math.inf or high < math.inf]

    def condition(self, x: Any) -> Any:
        low, high = self.extent(x.shape[-1])
        return np.all((x >= low) & (x <= high), axis=-1)

    def moved(self, shift: Array, growth: float) -> Self:
        return self.replaced(low=self.low + shift - growth, high=self.high + shift + growth)
