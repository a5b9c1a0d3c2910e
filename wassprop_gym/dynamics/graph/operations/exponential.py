"""The exponential and the natural logarithm."""

import math

import numpy as np

from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import EXP, LOG
from wassprop_gym.dynamics.graph.operations.operation import (
    UNDEFINED,
    Growth,
    Jet,
    Operation,
    Span,
    everywhere,
)

_LOG_ROOT = 8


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


def _log_growth(size: float, degree: float, least: float, p: float, q: float) -> Growth:
    """`log a <= k a^(1/k)` for any `k > 0`."""
    if not least > 0:
        return math.inf, math.inf
    return max(_LOG_ROOT * size ** (1 / _LOG_ROOT), -math.log(least)), degree / _LOG_ROOT


OPERATIONS = (
    Operation(
        EXP,
        _exp_at,
        _exp_over,
        _exp_bend,
        bends_one_way=everywhere,
        fold=np.exp,
        numpy="exp",
        torch="exp",
    ),
    Operation(
        LOG,
        _log_at,
        _log_over,
        _log_bend,
        bends_one_way=everywhere,
        growth=_log_growth,
        fold=np.log,
        numpy="log",
        torch="log",
    ),
)
