"""The operations of one argument. Each has three kernels, side by side:

- `at`: the value and the first two derivatives at a point (one-sided at a kink);
- `over`: enclosures of the value and of the derivative over an interval, which may be unbounded,
  or NaN if the operation may be undefined there;
- `bend`: a bound on `|f(a + d) - f(a) - f'(a) d - f''(a) d^2 / 2|` for `|d| <= w`, by Taylor's
  theorem with the Lagrange remainder, or infinity if the interval meets a pole.
"""

import math

from wassprop_gym._compile import kernel
from wassprop_gym.dynamics.graph.nodes import (
    ATAN,
    CLIP,
    COS,
    EXP,
    HINGE,
    LOG,
    POWER,
    SIGMOID,
    SIN,
    SOFTPLUS,
    TAN,
    TANH,
    TEST,
)

Jet = tuple[float, float, float]
Span = tuple[float, float, float, float]

UNDEFINED = (math.nan, math.nan, math.nan, math.nan)
_TIE = 1e-300  # the margin of a comparison whose two sides are equal


@kernel
def _magnitudes(low: float, high: float) -> tuple[float, float]:
    """Return the least and the greatest `|a|` over an interval."""
    return max(low, -high, 0.0), max(-low, high)


@kernel
def _meets(low: float, high: float, phase: float, period: float) -> bool:
    """Tell whether an interval may hold a point `phase + k * period`."""
    slack = 1e-15 * (max(-low, high) + 1.0)
    turns = (high + slack - phase) / period
    return not abs(turns) < 1e15 or phase + math.floor(turns) * period >= low - slack


@kernel
def _test_at(a: float, p: float) -> Jet:
    return (a if a != 0 else math.copysign(_TIE, p)), 1.0, 0.0


@kernel
def _test_over(low: float, high: float, p: float) -> Span:
    return _test_at(low, p)[0], _test_at(high, p)[0], 1.0, 1.0


@kernel
def _hinge_at(a: float, p: float) -> Jet:
    if a > 0:
        return a, 1.0, 0.0
    return (0.0 if p == 0 and a <= 0 else p * a), p, 0.0


@kernel
def _hinge_over(low: float, high: float, p: float) -> Span:
    left, right = _hinge_at(low, p)[0], _hinge_at(high, p)[0]
    if low >= 0:
        return left, right, 1.0, 1.0
    if high <= 0:
        return min(left, right), max(left, right), p, p
    return min(left, 0.0), max(left, right), min(p, 1.0), max(p, 1.0)


@kernel
def _hinge_bend(a: float, w: float, p: float) -> float:
    return abs(1.0 - p) * max(w - abs(a), 0.0)


@kernel
def _clip_at(a: float, p: float, q: float) -> Jet:
    if a < p:
        return p, 0.0, 0.0
    if a > q:
        return q, 0.0, 0.0
    return a, 1.0, 0.0


@kernel
def _clip_over(low: float, high: float, p: float, q: float) -> Span:
    least = 1.0 if low >= p and high <= q else 0.0
    most = 1.0 if least == 1.0 or (high > p and low < q) else 0.0
    return min(max(low, p), q), min(max(high, p), q), least, most


@kernel
def _clip_bend(a: float, w: float, p: float, q: float) -> float:
    return max(w - min(abs(a - p), abs(a - q)), 0.0)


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
def _wave_over(
    low: float, high: float, left: float, right: float, top: float
) -> tuple[float, float]:
    """Enclose a sinusoid that peaks at `top`, given its values at the interval's ends."""
    least = -1.0 if _meets(low, high, top + math.pi, math.tau) else min(left, right)
    return least, (1.0 if _meets(low, high, top, math.tau) else max(left, right))


@kernel
def _sin_at(a: float) -> Jet:
    value = math.sin(a)
    return value, math.cos(a), -value


@kernel
def _sin_over(low: float, high: float) -> Span:
    if not high - low < math.tau:
        return -1.0, 1.0, -1.0, 1.0
    least, most = _wave_over(low, high, math.sin(low), math.sin(high), math.pi / 2)
    flattest, steepest = _wave_over(low, high, math.cos(low), math.cos(high), 0.0)
    return least, most, flattest, steepest


@kernel
def _cos_at(a: float) -> Jet:
    value = math.cos(a)
    return value, -math.sin(a), -value


@kernel
def _cos_over(low: float, high: float) -> Span:
    sin_least, sin_most, least, most = _sin_over(low, high)
    return least, most, -sin_most, -sin_least


@kernel
def _wave_bend(w: float, slope: float) -> float:
    """The third derivative of sin or cos is minus the first, and the fourth is at most 1."""
    return min(abs(slope) + w / 4, 1.0) * w**3 / 6


@kernel
def _tan_at(a: float) -> Jet:
    value = math.tan(a)
    return value, 1 + value * value, 2 * value * (1 + value * value)


@kernel
def _tan_over(low: float, high: float) -> Span:
    if not high - low < math.pi or _meets(low, high, math.pi / 2, math.pi):
        return UNDEFINED
    least, most = math.tan(low), math.tan(high)
    near, far = _magnitudes(least, most)
    return least, most, 1 + near * near, 1 + far * far


@kernel
def _tan_bend(a: float, w: float) -> float:
    """The third derivative is `2 s (3 s - 2)`, where `s` is the first."""
    steepest = _tan_over(a - w, a + w)[3]
    return math.inf if math.isnan(steepest) else steepest * (3 * steepest - 2) * w**3 / 3


@kernel
def _atan_at(a: float) -> Jet:
    slope = 1 / (1 + a * a)
    return math.atan(a), slope, -2 * a * slope * slope


@kernel
def _atan_over(low: float, high: float) -> Span:
    near, far = _magnitudes(low, high)
    return math.atan(low), math.atan(high), 1 / (1 + far * far), 1 / (1 + near * near)


@kernel
def _atan_bend(a: float, w: float) -> float:
    """The third derivative is at most `2 / (1 + a^2)^(3/2)` in size."""
    scale = 1 + max(abs(a) - w, 0.0) ** 2
    return w**3 / (3 * scale * math.sqrt(scale))


@kernel
def _exp_at(a: float) -> Jet:
    value = math.exp(a)
    return value, value, value


@kernel
def _exp_over(low: float, high: float) -> Span:
    least, most = math.exp(low), math.exp(high)
    return least, most, least, most


@kernel
def _exp_bend(a: float, w: float) -> float:
    return math.exp(a + w) * w**3 / 6


@kernel
def _log_at(a: float) -> Jet:
    return math.log(a), 1 / a, -1 / (a * a)


@kernel
def _log_over(low: float, high: float) -> Span:
    if low < 0 or high == 0:
        return UNDEFINED
    return math.log(low), math.log(high), 1 / high, 1 / (low + 0.0)


@kernel
def _log_bend(a: float, w: float) -> float:
    return (w / (a - w)) ** 3 / 3 if w < a else math.inf


@kernel
def _sigmoid_at(a: float) -> Jet:
    decay = math.exp(-abs(a))
    value = (1.0 if a >= 0 else decay) / (1 + decay)
    slope = decay / (1 + decay) ** 2
    return value, slope, slope * (1 - 2 * value)


@kernel
def _sigmoid_over(low: float, high: float) -> Span:
    least, left, _ = _sigmoid_at(low)
    most, right, _ = _sigmoid_at(high)
    return least, most, min(left, right), (0.25 if low < 0 < high else max(left, right))


@kernel
def _sigmoid_slope_nearby(slope: float, w: float) -> float:
    """Bound the slope within `w` of a point: its logarithm is 1-Lipschitz, and `e^w <= 1/(1-w)`."""
    return min(slope / (1 - w), 0.25) if w < 1 else 0.25


@kernel
def _sigmoid_bend(w: float, slope: float) -> float:
    """With the slope `s`, the third derivative is `s (1 - 6 s)`, and the fourth at most `s`."""
    third = slope * abs(1 - 6 * slope) + _sigmoid_slope_nearby(slope, w) * w / 4
    return min(third, 0.125) * w**3 / 6


@kernel
def _tanh_at(a: float) -> Jet:
    value, slope = math.tanh(a), 4 * _sigmoid_at(2 * a)[1]
    return value, slope, -2 * value * slope


@kernel
def _tanh_over(low: float, high: float) -> Span:
    _, _, flattest, steepest = _sigmoid_over(2 * low, 2 * high)
    return math.tanh(low), math.tanh(high), 4 * flattest, 4 * steepest


@kernel
def _tanh_bend(w: float, slope: float) -> float:
    """`tanh(a) = 2 sigmoid(2 a) - 1`."""
    return 2 * _sigmoid_bend(2 * w, slope / 4)


@kernel
def _softplus_at(a: float) -> Jet:
    slope, curve, _ = _sigmoid_at(a)
    return max(a, 0.0) + math.log1p(math.exp(-abs(a))), slope, curve


@kernel
def _softplus_over(low: float, high: float) -> Span:
    least, flattest, _ = _softplus_at(low)
    most, steepest, _ = _softplus_at(high)
    return least, most, flattest, steepest


@kernel
def _softplus_bend(w: float, curve: float) -> float:
    """The third derivative is at most the second, which is the sigmoid's slope, and below 0.1."""
    return min(_sigmoid_slope_nearby(curve, w), 0.1) * w**3 / 6


@kernel
def at(op: int, p: float, q: float, a: float) -> Jet:
    if op == CLIP:
        return _clip_at(a, p, q)
    if op == HINGE:
        return _hinge_at(a, p)
    if op == TEST:
        return _test_at(a, p)
    if op == POWER:
        return _power_at(a, p)
    if op == SIN:
        return _sin_at(a)
    if op == COS:
        return _cos_at(a)
    if op == TAN:
        return _tan_at(a)
    if op == ATAN:
        return _atan_at(a)
    if op == EXP:
        return _exp_at(a)
    if op == LOG:
        return _log_at(a)
    if op == TANH:
        return _tanh_at(a)
    if op == SIGMOID:
        return _sigmoid_at(a)
    return _softplus_at(a)


@kernel
def over(op: int, p: float, q: float, low: float, high: float) -> Span:
    if not low <= high:
        return UNDEFINED
    if op == CLIP:
        return _clip_over(low, high, p, q)
    if op == HINGE:
        return _hinge_over(low, high, p)
    if op == TEST:
        return _test_over(low, high, p)
    if op == POWER:
        return _power_over(low, high, p)
    if op == SIN:
        return _sin_over(low, high)
    if op == COS:
        return _cos_over(low, high)
    if op == TAN:
        return _tan_over(low, high)
    if op == ATAN:
        return _atan_over(low, high)
    if op == EXP:
        return _exp_over(low, high)
    if op == LOG:
        return _log_over(low, high)
    if op == TANH:
        return _tanh_over(low, high)
    if op == SIGMOID:
        return _sigmoid_over(low, high)
    return _softplus_over(low, high)


@kernel
def bend(op: int, p: float, q: float, a: float, slope: float, curve: float, w: float) -> float:
    if op == CLIP:
        return _clip_bend(a, w, p, q)
    if op == HINGE:
        return _hinge_bend(a, w, p)
    if op == TEST:
        return 0.0
    if op == POWER:
        return _power_bend(a, w, p)
    if op == SIN or op == COS:
        return _wave_bend(w, slope)
    if op == TAN:
        return _tan_bend(a, w)
    if op == ATAN:
        return _atan_bend(a, w)
    if op == EXP:
        return _exp_bend(a, w)
    if op == LOG:
        return _log_bend(a, w)
    if op == TANH:
        return _tanh_bend(w, slope)
    if op == SIGMOID:
        return _sigmoid_bend(w, slope)
    return _softplus_bend(w, curve)


@kernel
def kinks(op: int, p: float, q: float, a: float) -> tuple[float, float, float]:
    """Return a change of slope `s`, and gaps such that `f` leaves its tangent at `a` by at most
    `s` times the overshoot of one gap to one side, or of the other gap to the other side.

    `s` is 0 for a smooth operation.
    """
    if op == HINGE:
        return abs(1.0 - p), abs(a), math.inf
    if op == CLIP:
        return (1.0, a - p, q - a) if p <= a <= q else (1.0, max(p - a, a - q), math.inf)
    return 0.0, math.inf, math.inf


@kernel
def bends_one_way(op: int, p: float, q: float, low: float, high: float) -> bool:
    """Tell whether the operation is known to be convex, or concave, on the interval."""
    if op == CLIP:
        return low >= p or high <= q
    if op == POWER:
        return low >= 0 or high <= 0 or p % 2 == 0
    return op == HINGE or op == EXP or op == LOG or op == SOFTPLUS
