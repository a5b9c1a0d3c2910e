"""Piecewise linear operations: a comparison's margin, hinges and clips."""

import math

from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import CLIP, HINGE, TEST
from wassprop_gym.dynamics.graph.operations.operation import (
    Growth,
    Jet,
    Operation,
    Span,
    everywhere,
)

_TIE = 1e-300  # the margin of a comparison whose two sides are equal


@kernel
def _test_at(a: float, p: float) -> Jet:
    return (a if a != 0 else math.copysign(_TIE, p)), 1.0, 0.0


@kernel
def _test_over(low: float, high: float, p: float) -> Span:
    return _test_at(low, p)[0], _test_at(high, p)[0], 1.0, 1.0


@kernel
def _test_bend() -> float:
    return 0.0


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
def _hinge_kinks(a: float, p: float) -> Jet:
    return abs(1.0 - p), abs(a), math.inf


def _hinge_growth(size: float, degree: float, least: float, p: float, q: float) -> Growth:
    return size * max(1, abs(p)), degree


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
def _clip_kinks(a: float, p: float, q: float) -> Jet:
    return (1.0, a - p, q - a) if p <= a <= q else (1.0, max(p - a, a - q), math.inf)


@kernel
def _clip_one_way(low: float, high: float, p: float, q: float) -> bool:
    return low >= p or high <= q


def _clip_growth(size: float, degree: float, least: float, p: float, q: float) -> Growth:
    return max(size, p, -q), degree


OPERATIONS = (
    Operation(CLIP, _clip_at, _clip_over, _clip_bend, _clip_kinks, _clip_one_way, _clip_growth),
    Operation(HINGE, _hinge_at, _hinge_over, _hinge_bend, _hinge_kinks, everywhere, _hinge_growth),
    Operation(TEST, _test_at, _test_over, _test_bend),
)
