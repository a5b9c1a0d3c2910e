"""The sine, cosine, tangent and arc tangent."""

import math

import numpy as np

from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import ATAN, COS, SIN, TAN
from wassprop_gym.dynamics.graph.operations.operation import (
    UNDEFINED,
    Jet,
    Operation,
    Span,
    magnitudes,
)


@kernel
def _meets(low: float, high: float, phase: float, period: float) -> bool:
    """Tell whether an interval may hold a point `phase + k * period`."""
    slack = 1e-15 * (max(-low, high) + 1.0)
    turns = (high + slack - phase) / period
    return not abs(turns) < 1e15 or phase + math.floor(turns) * period >= low - slack


@kernel
def _wave_over(
    low: float, high: float, left: float, right: float, top: float
) -> tuple[float, float]:
    """Enclose a sinusoid that peaks at `top`, given its values at the interval's ends."""
    least = -1.0 if _meets(low, high, top + math.pi, math.tau) else min(left, right)
    return least, (1.0 if _meets(low, high, top, math.tau) else max(left, right))


@kernel
def _wave_bend(w: float, slope: float) -> float:
    """The third derivative of sin or cos is minus the first, and the fourth is at most 1."""
    return min(abs(slope) + w / 4, 1.0) * w**3 / 6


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
def _tan_at(a: float) -> Jet:
    value = math.tan(a)
    return value, 1 + value * value, 2 * value * (1 + value * value)


@kernel
def _tan_over(low: float, high: float) -> Span:
    if not high - low < math.pi or _meets(low, high, math.pi / 2, math.pi):
        return UNDEFINED
    least, most = math.tan(low), math.tan(high)
    near, far = magnitudes(least, most)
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
    near, far = magnitudes(low, high)
    return math.atan(low), math.atan(high), 1 / (1 + far * far), 1 / (1 + near * near)


@kernel
def _atan_bend(a: float, w: float) -> float:
    """The third derivative is at most `2 / (1 + a^2)^(3/2)` in size."""
    scale = 1 + max(abs(a) - w, 0.0) ** 2
    return w**3 / (3 * scale * math.sqrt(scale))


OPERATIONS = (
    Operation(SIN, _sin_at, _sin_over, _wave_bend, fold=np.sin, numpy="sin", torch="sin"),
    Operation(COS, _cos_at, _cos_over, _wave_bend, fold=np.cos, numpy="cos", torch="cos"),
    Operation(TAN, _tan_at, _tan_over, _tan_bend, fold=np.tan, numpy="tan", torch="tan"),
    Operation(ATAN, _atan_at, _atan_over, _atan_bend, fold=np.arctan, numpy="arctan", torch="atan"),
)
