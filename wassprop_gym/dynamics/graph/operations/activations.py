"""Smooth steps and ramps, as networks use them."""

import math

import numpy as np

from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import ERF, GELU, SIGMOID, SOFTPLUS, TANH
from wassprop_gym.dynamics.graph.operations.operation import (
    Growth,
    Jet,
    Operation,
    Span,
    everywhere,
    magnitudes,
)

_ROOT_2 = math.sqrt(2)
_FLAT = 40.0  # beyond this, a bell curve is 0 in floating point
_GELU_LEAST = -0.169971207480  # near -0.7518, rounded down
_GELU_DIP = 0.128904145186  # how far the slope leaves [0, 1], at -sqrt(2) and sqrt(2), rounded up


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
def _erf_at(a: float) -> Jet:
    near = math.copysign(_FLAT, a) if abs(a) > _FLAT else a
    slope = 2 / math.sqrt(math.pi) * math.exp(-near * near)
    return math.erf(a), slope, -2 * near * slope


@kernel
def _erf_over(low: float, high: float) -> Span:
    near, far = magnitudes(low, high)
    return math.erf(low), math.erf(high), _erf_at(far)[1], _erf_at(near)[1]


@kernel
def _erf_bend(a: float, w: float) -> float:
    """The third derivative is `4 a^2 - 2` times the first.

    Its size falls from `a = 0` to a root, peaks below 1.008 at `a^2 = 1.5`, and falls from there.
    """
    near = min(max(abs(a) - w, 0.0), _FLAT)
    third = abs(4 * near * near - 2) * _erf_at(near)[1]
    return max(third, 1.008 if near * near < 1.5 else 1e-300) * w**3 / 6


@kernel
def _gelu_at(a: float) -> Jet:
    near = math.copysign(_FLAT, a) if abs(a) > _FLAT else a
    share, density = (
        math.erfc(-near / _ROOT_2) / 2,
        math.exp(-near * near / 2) / math.sqrt(math.tau),
    )
    return (a if a > 0 else near) * share, share + near * density, (2 - near * near) * density


@kernel
def _gelu_over(low: float, high: float) -> Span:
    """The value has one turning point, and the slope has two."""
    left, left_slope, _ = _gelu_at(low)
    right, right_slope, _ = _gelu_at(high)
    least = _GELU_LEAST if low < -0.75179 and high > -0.7518 else min(left, right)
    flattest = -_GELU_DIP if low <= -_ROOT_2 <= high else min(left_slope, right_slope)
    steepest = 1 + _GELU_DIP if low <= _ROOT_2 <= high else max(left_slope, right_slope)
    return least, max(left, right), flattest, steepest


@kernel
def _gelu_bend(a: float, w: float) -> float:
    """The third derivative is `a^3 - 4 a` times the normal density.

    Its size peaks below 0.779 before `|a| = 0.8`, and below 0.099 before 2.53, and then falls.
    """
    near = min(max(abs(a) - w, 0.0), _FLAT)
    third = abs(near**3 - 4 * near) * math.exp(-near * near / 2) / math.sqrt(math.tau)
    return max(third, 0.779 if near < 0.8 else 0.099 if near < 2.53 else 1e-300) * w**3 / 6


@kernel
def _gelu_one_way(low: float, high: float) -> bool:
    near, far = magnitudes(low, high)
    return far <= _ROOT_2 or near >= _ROOT_2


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
    Operation(
        ERF, _erf_at, _erf_over, _erf_bend, fold=np.vectorize(math.erf), numpy="erf", torch="erf"
    ),
    Operation(
        GELU,
        _gelu_at,
        _gelu_over,
        _gelu_bend,
        bends_one_way=_gelu_one_way,
        growth=_ramp_growth,
        fold=np.vectorize(lambda a: a * math.erfc(-a / _ROOT_2) / 2),
    ),
)
