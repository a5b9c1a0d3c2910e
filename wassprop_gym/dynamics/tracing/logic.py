"""Conditions, and the choice between two branches: a kink if it is continuous, else a jump."""

import math
from dataclasses import dataclass
from typing import Any

from wassprop_gym.dynamics.graph import nodes as graph
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import redo
from wassprop_gym.dynamics.tracing.tape import Form, Number, Tape


@dataclass(slots=True, eq=False)
class Condition:
    """A truth value that depends on the inputs: true where `signed` is positive."""

    signed: Form
    escaped: bool = False  # it was put where it may have become a number


Truth = Condition | bool
Value = Number | Truth


def tape_of(value: Form | Condition) -> Tape:
    return value.tape if isinstance(value, Form) else value.signed.tape


def as_number(value: Value) -> Number:
    """Read a condition as 1 or 0."""
    if isinstance(value, Condition):
        return algebra.switch(value.signed, 1.0, 0.0)
    return value if isinstance(value, Form) else float(value)


def as_truth(value: Value) -> Truth:
    """Read a number as the condition that it is not zero."""
    if isinstance(value, Form):
        return greater(algebra.hinge(value, -1.0), 0.0)
    return value if isinstance(value, Condition) else bool(value)


def _truth(signed: Number) -> Truth:
    return Condition(signed) if isinstance(signed, Form) else signed > 0


def greater(a: Number, b: Number) -> Truth:
    return _truth(algebra.compare(algebra.difference(a, b), -1.0))


def greater_equal(a: Number, b: Number) -> Truth:
    return _truth(algebra.compare(algebra.difference(a, b), 1.0))


def equal(a: Number, b: Number) -> Truth:
    return negate(algebra.difference(a, b))


def negate(value: Value) -> Truth:
    truth = as_truth(value)
    if not isinstance(truth, Condition):
        return not truth
    node = truth.signed.sole_node()
    if node is not None and node.op == graph.TEST:
        margin = truth.signed.tape.read(node.arguments[0])
        return _truth(algebra.compare(algebra.scale(-1.0, margin), -node.p))
    return _truth(algebra.scale(-1.0, truth.signed))


def both(first: Value, second: Value) -> Truth:
    a, b = as_truth(first), as_truth(second)
    if isinstance(a, Condition) and isinstance(b, Condition):
        return _truth(algebra.minimum(a.signed, b.signed))
    return a and b if isinstance(a, bool) else b and a


def either(first: Value, second: Value) -> Truth:
    a, b = as_truth(first), as_truth(second)
    if isinstance(a, Condition) and isinstance(b, Condition):
        return _truth(algebra.maximum(a.signed, b.signed))
    return a or b if isinstance(a, bool) else b or a


def differ(a: Value, b: Value) -> Truth:
    return either(both(a, negate(b)), both(negate(a), b))


def add(a: Value, b: Value) -> Value:
    """Add as NumPy and PyTorch do: the sum of two truth values is their `or`."""
    if isinstance(a, Truth) and isinstance(b, Truth):
        return either(a, b)
    return algebra.add(as_number(a), as_number(b))


def multiply(a: Value, b: Value) -> Value:
    """Multiply; a mask is a `where`, so that `(x > 0) * x` is seen to be continuous."""
    if isinstance(a, Truth):
        return both(a, b) if isinstance(b, Truth) else where(a, b, 0.0)
    return where(b, a, 0.0) if isinstance(b, Truth) else algebra.multiply(a, b)


def power(a: Value, b: Value) -> Value:
    """Raise to a power; a condition as the exponent is a `where`, so that an integer stays one."""
    if isinstance(b, Condition):
        return where(b, as_number(a), 1.0)
    return algebra.power(as_number(a), as_number(b))


def sign(a: Number) -> Value:
    return where(greater(a, 0.0), 1.0, where(greater(0.0, a), -1.0, 0.0))


def where(condition: Value, first: Value, second: Value) -> Value:
    """Return `first` where `condition` holds, else `second`."""
    truth = as_truth(condition)
    if not isinstance(truth, Condition):
        return first if truth else second
    if isinstance(first, Truth) and isinstance(second, Truth):
        return either(both(truth, first), both(negate(truth), second))
    a, b = as_number(first), as_number(second)
    if algebra.subtract(a, b) == 0:
        return a
    node = truth.signed.sole_node()
    if node is not None and node.op == graph.TEST:
        margin = truth.signed.tape.read(node.arguments[0])
        for rewrite in (_as_extreme, _as_two_halves):
            if (kink := rewrite(margin, a, b)) is not None:
                return kink
    return algebra.switch(truth.signed, a, b)


def _as_extreme(margin: Any, a: Number, b: Number) -> Number | None:
    """If `a - b = k * margin`, the branch taken is the larger for `k > 0`, else the smaller."""
    k = algebra.ratio(algebra.subtract(a, b), margin)
    if k is None:
        return None
    return algebra.maximum(a, b) if k > 0 else algebra.minimum(a, b)


def _as_two_halves(margin: Any, a: Number, b: Number) -> Number | None:
    """Join branches that, but for shared terms, are functions `g` and `h` of the margin `m` alone.

    If `g(0) = h(0)`, the choice equals `g(max(m, 0)) + h(min(m, 0)) - g(0)`. This covers dead
    zones, nested saturations and the exponential linear unit.
    """
    shared: Number = 0.0
    if isinstance(a, Form) and isinstance(b, Form):
        terms = dict(a.terms.items() & b.terms.items())
        shared = Form(a.tape, terms) if terms else 0.0
    g, h = algebra.subtract(a, shared), algebra.subtract(b, shared)
    meeting, other = _with_margin(g, margin, 0.0), _with_margin(h, margin, 0.0)
    if not (isinstance(meeting, float) and isinstance(other, float)):
        return None
    size = max(abs(meeting), abs(algebra.constant_of(g)), abs(algebra.constant_of(h)))
    if not abs(meeting - other) <= algebra.ROUNDING * size < math.inf:
        return None
    upper = _with_margin(g, margin, algebra.clip(margin, 0.0, math.inf))
    lower = _with_margin(h, margin, algebra.clip(margin, -math.inf, 0.0))
    if upper is None or lower is None:
        return None
    return algebra.combine((1.0, 1.0, 1.0), (shared, upper, lower), -meeting)


def _with_margin(number: Number, margin: Form, new: Number, depth: int = 4) -> Number | None:
    """Put `new` in the place of `margin`, or return None if `number` reads anything else."""
    if not isinstance(number, Form):
        return number
    direct = {node: weight for node, weight in number.terms.items() if node in margin.terms}
    weights, parts = [], []
    if direct:
        if (k := algebra.linear_ratio(Form(number.tape, direct), margin)) is None:
            return None
        weights.append(k)
        parts.append(algebra.subtract(new, margin.constant))
    for index in sorted(number.terms.keys() - direct.keys()):
        node = number.tape.nodes[index]
        if depth == 0 or node.op == graph.INPUT:
            return None
        arguments = []
        for argument in map(number.tape.read, node.arguments):
            if (moved := _with_margin(argument, margin, new, depth - 1)) is None:
                return None
            arguments.append(moved)
        weights.append(number.terms[index])
        parts.append(redo(node, arguments))
    return algebra.combine(weights, parts, number.constant)
