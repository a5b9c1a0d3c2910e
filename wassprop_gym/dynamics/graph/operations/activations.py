"""Smooth steps and ramps, as networks use them."""

import math

import numpy as np

from wassprop_gym._compile import kernel
from wassprop_gym.dynamics.graph.nodes import SIGMOID, SOFTPLUS, TANH
from wassprop_gym.dynamics.graph.operations.operation import (
    Growth,
    Jet,
    Operation,
    Span,
    everywhere,
)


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


def _ramp_growth(size: float, degree: float, least: float, p: float, q: float) -> Growth:
    return size + 1, degree


OPERATIONS = (
    Operation(TANH, _tanh_at, _tanh_over, _tanh_bend, fold=np.tanh, numpy="tanh", torch="tanh"),
    Operation(
        SIGMOID,
        _sigmoid_at,
        _sigmoid_over,
        _sigmoid_bend,
        fold=lambda a: 1 / (1 + np.exp(-a)),
        numpy="expit",
        torch="sigmoid",
    ),
    Operation(
        SOFTPLUS,
        _softplus_at,
        _softplus_over,
        _softplus_bend,
        bends_one_way=everywhere,
        growth=_ramp_growth,
        fold=lambda a: np.logaddexp(0, a),
    ),
)
