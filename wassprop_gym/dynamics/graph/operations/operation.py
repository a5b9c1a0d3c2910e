"""What an operation of one argument must say about itself."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from wassprop_gym._jit.compile import kernel

Jet = tuple[float, float, float]
Span = tuple[float, float, float, float]
Growth = tuple[float, float]

UNDEFINED = (math.nan, math.nan, math.nan, math.nan)


class Operation(NamedTuple):
    """A function `f(a)` with up to two constants `p` and `q`.

    The first five fields after the code are kernels. Each takes the arguments that it needs of
    those listed here, by these names.

    - `at(a, p, q)`: the value and the first two derivatives (one-sided at a kink).
    - `over(low, high, p, q)`: enclosures of the value and of the derivative over an interval,
      which may be unbounded, or `UNDEFINED` if the operation may be undefined there.
    - `bend(a, w, slope, curve, p, q)`: a bound on `|f(a + d) - f(a) - f'(a) d - f''(a) d^2 / 2|`
      for `|d| <= w`, by Taylor's theorem with the Lagrange remainder, or infinity if the interval
      meets a pole. `slope` and `curve` are `f'(a)` and `f''(a)`.
    - `kinks(a, p, q)`: a change of slope `s`, and gaps such that `f` leaves its tangent at `a` by
      at most `s` times the overshoot of one gap to one side, or of the other gap to the other
      side. A smooth operation has none.
    - `bends_one_way(low, high, p, q)`: whether `f` is known to be convex, or concave, there.
    - `growth(size, degree, least, p, q)`: if `least <= a` and `|a| <= size s^degree` for `s >= 1`,
      such a size and degree for `f(a)`. A bounded operation needs none.
    - `fold(a)`: the value on a constant, for an operation without `p` and `q`.
    - `numpy`, `torch`: the names of the universal function (NumPy's or SciPy's) and of the
      primitive operation that are exactly `f`.
    """

    code: int
    at: Callable[..., Jet]
    over: Callable[..., Span]
    bend: Callable[..., float]
    kinks: Callable[..., Jet] | None = None
    bends_one_way: Callable[..., bool] | None = None
    growth: Callable[[float, float, float, float, float], Growth] | None = None
    fold: Callable[[float], Any] | None = None
    numpy: str | None = None
    torch: str | None = None


@kernel
def everywhere() -> bool:
    """The `bends_one_way` of a convex or concave operation."""
    return True


@kernel
def magnitudes(low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest `|a|` over an interval."""
    return max(low, -high, 0.0), max(-low, high)
