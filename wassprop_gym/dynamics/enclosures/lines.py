"""Enclose an operation of one argument, over an interval, between two parallel lines."""

import math

from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.dynamics.graph.nodes import CLIP, HINGE, OUTWARD, POWER, TEST
from wassprop_gym.dynamics.graph.operations import at, bend, bends_one_way, over

# A slope `s`, the least and the greatest `f(a) - s (a - middle)`, and the least and greatest
# `f(a)`.
Lines = tuple[float, float, float, float, float]


@kernel
def _along_chord(op: int, p: float, q: float, low: float, high: float) -> Lines:
    """A piecewise linear function is furthest from its chord at a kink."""
    left, right = at(op, p, q, low)[0], at(op, p, q, high)[0]
    slope, middle = (right - left) / (high - low), (low + high) / 2
    least = most = (left + right) / 2
    bottom, top, kinked = min(left, right), max(left, right), False
    for kink in (p, q) if op == CLIP else (0.0, 0.0):
        if low < kink < high:
            offset, kinked = kink - slope * (kink - middle), True
            least, most = min(least, offset), max(most, offset)
            bottom, top = min(bottom, kink), max(top, kink)
    return (slope if kinked else at(op, p, q, middle)[1]), least, most, bottom, top


@kernel
def _over_wide(op: int, p: float, q: float, low: float, high: float, taylor: Lines) -> Lines:
    """Improve on Taylor's lines where the third order is large, or the interval nears a pole.

    With the flattest slope taken off, the function is monotone, so its ends are its extremes. A
    convex or concave function is furthest from its tangent at an end too. A constant always does.
    """
    bottom, top, flattest, steepest = over(op, p, q, low, high)
    if not top - bottom < math.inf:
        return math.nan, math.nan, math.nan, math.nan, math.nan
    half, left, right = (high - low) / 2, at(op, p, q, low)[0], at(op, p, q, high)[0]
    best = (
        (taylor[0], taylor[1], taylor[2])
        if taylor[2] - taylor[1] < top - bottom
        else (0.0, bottom, top)
    )
    value, tangent, _ = at(op, p, q, low + half)
    flat = flattest if abs(flattest) < abs(steepest) else steepest
    for option in range(2 if bends_one_way(op, p, q, low, high) else 1):
        slope = tangent if option else flat
        first, last = left + slope * half, right - slope * half
        least, most = min(first, last, value), max(first, last, value)
        if abs(slope) < math.inf and most - least < best[2] - best[1]:
            best = slope, least, most
    return best[0], best[1], best[2], bottom, top


@inline_kernel
def enclose_by_lines(op: int, p: float, q: float, low: float, high: float) -> Lines:
    """Return the `Lines` over an interval with `low < high`, or NaN where `f` may be undefined."""
    half, middle = (high - low) / 2, (low + high) / 2
    if op == TEST:
        return 1.0, middle, middle, at(op, p, q, low)[0], at(op, p, q, high)[0]
    if op == OUTWARD:
        end = over(op, p, q, low, high)[0]
        return 0.0, end, end, end, end
    if op == CLIP or op == HINGE:
        return _along_chord(op, p, q, low, high)
    value, slope, curve = at(op, p, q, middle)
    second, third = curve * half * half / 2, bend(op, p, q, middle, slope, curve, half)
    least, most, reach = (
        value + min(second, 0.0) - third,
        value + max(second, 0.0) + third,
        abs(slope) * half,
    )
    bottom = max(least - reach, 0.0) if op == POWER and p == 2 else least - reach
    taylor = slope, least, most, bottom, most + reach
    if third <= 0.1 * abs(second) + 0.01 * reach and most - least + reach < math.inf:
        return taylor
    return _over_wide(op, p, q, low, high, taylor)
