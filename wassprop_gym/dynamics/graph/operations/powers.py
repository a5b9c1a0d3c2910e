"""`a ** p`: squares, roots and reciprocals."""

import math

from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import POWER
from wassprop_gym.dynamics.graph.operations.operation import UNDEFINED, Growth, Jet, Operation, Span


@kernel
def _raise(a: float, p: float) -> float:
    if p == 2:
        return a * a
    if p == 1:
        return a
    if p == -1:
        return 1.0 / a
    if p == -2:
        return 1.0 / (a * a)
    return 1.0 if p == 0 else math.pow(a, p)


@kernel
def _raise_over(low: float, high: float, p: float) -> tuple[float, float]:
    """Enclose `a ** p`, which is monotone on each side of 0."""
    if low < 0 and (p != math.floor(p) or (p < 0 <= high)):
        return math.nan, math.nan
    left, right = _raise(low + 0.0, p), _raise(high + 0.0, p)  # adding 0.0 turns -0.0 into 0.0
    if low < 0 < high and p > 0:
        return min(left, right, 0.0), max(left, right)
    return min(left, right), max(left, right)


@kernel
def _power_at(a: float, p: float) -> Jet:
    return _raise(a, p), p * _raise(a, p - 1), (0.0 if p == 1 else p * (p - 1) * _raise(a, p - 2))


@kernel
def _power_over(low: float, high: float, p: float) -> Span:
    least, most = _raise_over(low, high, p)
    if math.isnan(least):
        return UNDEFINED
    left, right = _raise_over(low, high, p - 1)
    return least, most, min(p * left, p * right), max(p * left, p * right)


@kernel
def _power_bend(a: float, w: float, p: float) -> float:
    if p == 1 or p == 2:
        return 0.0
    least, most = _raise_over(a - w, a + w, p - 3)
    if math.isnan(least):
        return math.inf
    return abs(p * (p - 1) * (p - 2)) * max(-least, most) * w**3 / 6


@kernel
def _power_one_way(low: float, high: float, p: float) -> bool:
    return low >= 0 or high <= 0 or p % 2 == 0


def _power_growth(size: float, degree: float, least: float, p: float, q: float) -> Growth:
    return (size**p, degree * p) if p > 0 else (math.inf, math.inf)


OPERATIONS = (
    Operation(
        POWER,
        _power_at,
        _power_over,
        _power_bend,
        bends_one_way=_power_one_way,
        growth=_power_growth,
    ),
)
