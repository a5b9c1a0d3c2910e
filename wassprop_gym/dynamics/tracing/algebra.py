"""Arithmetic on traced numbers, in the shapes whose enclosures are the tightest.

A sigmoid or softplus that is spelt out with `exp` is recognised, because the slope of that spelling
has no finite enclosure over all of space.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph import nodes as graph
from wassprop_gym.dynamics.graph.operations import OPERATIONS
from wassprop_gym.dynamics.tracing.errors import TracingError
from wassprop_gym.dynamics.tracing.tape import Form, Number

ROUNDING = 4 * np.finfo(np.float64).eps


def combine(weights: Iterable[float], numbers: Iterable[Number], constant: float = 0.0) -> Number:
    """Return `constant + sum of weight * number`."""
    tape, terms = None, dict[int, float]()
    for weight, number in zip(weights, numbers, strict=True):
        if isinstance(number, Form):
            tape = number.tape
            for node, own in number.terms.items():
                terms[node] = terms.get(node, 0.0) + weight * own
        constant += weight * constant_of(number)
    terms = {node: weight for node, weight in terms.items() if weight != 0}
    return Form(tape, terms, constant) if tape and terms else constant


def transform(matrix: Array, numbers: Sequence[Number]) -> list[Number]:
    """Return `matrix @ numbers`: `combine` for each row, by one dense product."""
    forms = [(row, number) for row, number in enumerate(numbers) if isinstance(number, Form)]
    nodes = sorted({node for _, form in forms for node in form.terms})
    column = {node: index for index, node in enumerate(nodes)}
    dense = np.zeros((len(numbers), len(nodes)))
    for row, form in forms:
        dense[row, [column[node] for node in form.terms]] = list(form.terms.values())
    constants = matrix @ np.array([constant_of(number) for number in numbers])
    results: list[Number] = []
    for weights, constant in zip((matrix @ dense).tolist(), constants.tolist(), strict=True):
        terms = {node: weight for node, weight in zip(nodes, weights, strict=True) if weight != 0}
        results.append(Form(forms[0][1].tape, terms, constant) if terms else constant)
    return results


def constant_of(a: Number) -> float:
    """Return the constant term."""
    return a.constant if isinstance(a, Form) else a


def add(a: Number, b: Number) -> Number:
    return combine((1.0, 1.0), (a, b))


def subtract(a: Number, b: Number) -> Number:
    return combine((1.0, -1.0), (a, b))


def scale(weight: float, a: Number) -> Number:
    return combine((weight,), (a,))


def linear_ratio(a: Number, b: Number) -> float | None:
    """Return `k` if `a - k * b` is constant up to rounding, and neither is constant itself."""
    if not (isinstance(a, Form) and isinstance(b, Form)) or a.terms.keys() != b.terms.keys():
        return None
    first, *others = (weight / b.terms[node] for node, weight in a.terms.items())
    return first if all(math.isclose(first, k, rel_tol=ROUNDING) for k in others) else None


def ratio(a: Number, b: Number) -> float | None:
    """Return `k` if `a = k * b` up to rounding, and neither is constant."""
    k = linear_ratio(a, b)
    if k is None or not math.isclose(constant_of(a), k * constant_of(b), rel_tol=ROUNDING):
        return None
    return k


def _factor(a: Form) -> tuple[float, Number, float]:
    """Write `a` as `weight * base ** exponent`, with a positive integer exponent."""
    if len(a.terms) > 1 or a.constant != 0:
        return 1.0, a, 1.0
    [(index, weight)] = a.terms.items()
    node = a.tape.nodes[index]
    if node.op == graph.POWER and node.p > 0 and node.p.is_integer():
        return weight, a.tape.read(node.arguments[0]), node.p
    return weight, a.tape.read(index), 1.0


def _sole_argument(a: Number, op: int) -> Number | None:
    """Return `z` if `a` is a constant plus a multiple of `op(z)`."""
    if not isinstance(a, Form) or len(a.terms) > 1:
        return None
    node = a.tape.nodes[next(iter(a.terms))]
    return a.tape.read(node.arguments[0]) if node.op == op else None


def _logit(a: Form) -> Number | None:
    """Return `z` if `a = c * (1 + exp(z))`, where `c` is the constant term."""
    exponent, weight = _sole_argument(a, graph.EXP), next(iter(a.terms.values()))
    if exponent is None or not weight * a.constant > 0:
        return None
    return add(exponent, math.log(weight / a.constant))


def multiply(a: Number, b: Number) -> Number:
    """Multiply; two powers of one base become one power, which knows its sign."""
    if not isinstance(a, Form):
        return scale(a, b)
    if not isinstance(b, Form):
        return scale(b, a)
    (weight_a, base_a, power_a), (weight_b, base_b, power_b) = _factor(a), _factor(b)
    if (k := ratio(base_a, base_b)) is not None:
        return scale(weight_a * weight_b * k**power_a, power(base_b, power_a + power_b))
    for growing, fading in ((base_a, base_b), (base_b, base_a)):
        z, minus_z = _sole_argument(growing, graph.EXP), _sole_argument(fading, graph.SIGMOID)
        plain = power_a == power_b == 1 and constant_of(base_a) == constant_of(base_b) == 0
        if plain and z is not None and minus_z is not None and add(z, minus_z) == 0:
            return scale(weight_a * weight_b, apply(graph.SIGMOID, z))
    factors = sorted([power(base_a, power_a), power(base_b, power_b)], key=a.tape.index)
    return scale(weight_a * weight_b, a.tape.record(graph.MUL, *factors))


def divide(a: Number, b: Number) -> Number:
    if not isinstance(a, Form) and not isinstance(b, Form):
        return float(np.divide(a, b))
    return multiply(a, power(b, -1.0))


def power(a: Number, b: Number) -> Number:
    if isinstance(b, Form):
        if not isinstance(a, Form) and a <= 0:
            raise TracingError(f"a power with a traced exponent needs a positive base, got {a:g}")
        return apply(graph.EXP, multiply(b, apply(graph.LOG, a)))
    if not isinstance(a, Form):
        return float(np.power(a, b))
    if b in (0, 1):
        return a if b else 1.0
    if b == -1 and (z := _logit(a)) is not None:
        return scale(1 / a.constant, apply(graph.SIGMOID, scale(-1.0, z)))
    weight, base, exponent = _factor(a)
    if b == 0.5 and exponent == 2 and weight > 0:
        return scale(math.sqrt(weight), hinge(base, -1.0))
    return a.tape.record(graph.POWER, a, p=b)


def apply(op: int, a: Number) -> Number:
    """Apply a smooth function of one argument."""
    if not isinstance(a, Form):
        fold = OPERATIONS[op].fold
        assert fold is not None, "an operation with constants has a function of its own here"
        return float(fold(a))
    if op == graph.LOG and a.constant > 0 and (z := _logit(a)) is not None:
        return add(apply(graph.SOFTPLUS, z), math.log(a.constant))
    return a.tape.record(op, a)


def hinge(a: Number, slope: float) -> Number:
    """Return `a` where it is positive, else `slope * a`."""
    if not isinstance(a, Form):
        return a if a > 0 else slope * a
    return a if slope == 1 else a.tape.record(graph.HINGE, a, p=slope)


def outward(a: Number, side: float) -> Number:
    """Return any number at or above `a` if `side > 0`, and else any at or below it."""
    return a.tape.record(graph.OUTWARD, a, p=side) if isinstance(a, Form) else a


def clip(a: Number, low: float, high: float) -> Number:
    """Return `min(max(a, low), high)`. A clip of a clip is one clip."""
    if math.isnan(low) or math.isnan(high):
        return math.nan
    if not isinstance(a, Form):
        return min(max(a, low), high)
    if low >= high:
        return high
    if low == -math.inf and high == math.inf:
        return a
    inner = a.sole_node()
    if inner is not None and inner.op == graph.CLIP:
        low, high = (min(max(limit, low), high) for limit in (inner.p, inner.q))
        return clip(a.tape.read(inner.arguments[0]), low, high)
    return a.tape.record(graph.CLIP, a, p=low, q=high)


def _extreme(op: int, a: Number, b: Number) -> Number:
    larger = op == graph.MAX
    if not isinstance(b, Form):
        return clip(a, b, math.inf) if larger else clip(a, -math.inf, b)
    if not isinstance(a, Form):
        return _extreme(op, b, a)
    if not isinstance(gap := subtract(a, b), Form):
        return a if (gap > 0) == larger else b
    if (k := ratio(b, a)) is not None:
        return hinge(a, k) if (k < 1) == larger else scale(k, hinge(a, 1 / k))
    return a.tape.record(op, a, b)


def maximum(a: Number, b: Number) -> Number:
    return _extreme(graph.MAX, a, b)


def minimum(a: Number, b: Number) -> Number:
    return _extreme(graph.MIN, a, b)


def compare(margin: Number, side: float) -> Number:
    """Return the condition `margin > 0` if `side < 0`, else `margin >= 0`, as a signed number."""
    if isinstance(margin, Form) and math.isfinite(margin.constant):
        return margin.tape.record(graph.TEST, margin, p=side)
    constant = constant_of(margin)
    return 1.0 if constant > 0 or (constant == 0 and side > 0) else -1.0


def both_positive(strictly: Number, or_zero: Number) -> Number:
    """Return the condition `strictly > 0 and or_zero >= 0`."""
    return minimum(compare(strictly, -1.0), compare(or_zero, 1.0))


def is_short(constant: float) -> bool:
    """Tell whether a constant has so few binary digits that sums and products of such are exact."""
    return not math.isfinite(constant) or (math.frexp(constant)[0] * 2**12).is_integer()


def difference(a: Number, b: Number) -> Number:
    """Return the margin of a comparison, in a form that shows whether it was rounded.

    In `u - 0.9 >= 0.1` the constants add up to 1, yet it is false at `u = 1`. Such a margin is
    scaled by a number that is not short, which keeps its sign.
    """
    margin, constants = subtract(a, b), (constant_of(a), constant_of(b))
    rounded = all(constants) and not all(map(is_short, constants))
    if rounded and isinstance(margin, Form) and margin.constant:
        looks_exact = all(map(is_short, (margin.constant, *margin.terms.values())))
        return scale(1 + 2.0**-20, margin) if looks_exact else margin
    return margin


def switch(condition: Number, a: Number, b: Number) -> Number:
    """Return `a` where `condition` is positive, else `b`."""
    if not isinstance(condition, Form):
        return a if condition > 0 else b
    return condition.tape.record(graph.WHERE, condition, a, b)
