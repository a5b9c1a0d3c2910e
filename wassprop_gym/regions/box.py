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
    """The region of states that lie between a lower and an upper limit in each coordinate.

    A box also describes a system's domain or unknown parameters, a set of starts, and the limits
    of actions.

    Args:
        low: The lower limits. An entry may be `-np.inf`.
        high: The upper limits. An entry may be `np.inf`.
        dims: The coordinates to which the limits apply; the others are free. By default there is
            one limit for each coordinate of the state.
        of: A function `g` of the state. The region then holds the states whose `g(x)` lies in the
            box, as `Circle` explains. By default the box limits the state itself.

    Raises:
        ValueError: If a lower limit exceeds its upper limit, or the lengths differ.

    Example:
        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> too_fast = wp.Box([2], [np.inf], dims=[1])
        >>> too_fast.contains([[0, 1], [0, 3]])
        array([False,  True])

    Notes:
        If coordinate 0 is among the `angles` of the `System`, `Box([2.5], [4], dims=[0])` reaches
        across the seam at pi, and a side with no limit ends at -pi or pi. A system's `domain` is
        not read modulo a full turn.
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
        """Return `(low, high)` for all `dim` coordinates, infinite where the box is silent.

        :meta private:
        """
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
