"""NumPy's universal functions, by name, on single traced values."""

import math
from collections.abc import Callable
from functools import partial

from wassprop_gym.dynamics.graph import nodes as graph
from wassprop_gym.dynamics.graph.operations import OPERATIONS
from wassprop_gym.dynamics.tracing import logic
from wassprop_gym.dynamics.tracing.algebra import (
    add,
    apply,
    combine,
    divide,
    hinge,
    maximum,
    minimum,
    multiply,
    power,
    scale,
    subtract,
)
from wassprop_gym.dynamics.tracing.logic import Value
from wassprop_gym.dynamics.tracing.tape import Number

Rule = Callable[..., Value]
_exp, _log, _softplus = (partial(apply, op) for op in (graph.EXP, graph.LOG, graph.SOFTPLUS))


def _hyperbolic(sign: float, a: Number) -> Number:
    return combine((0.5, 0.5 * sign), (_exp(a), _exp(scale(-1.0, a))))


def _arcsin(a: Number) -> Number:
    """Go by the tangent of half the angle, which stays finite at both ends."""
    cosine = power(subtract(1.0, multiply(a, a)), 0.5)
    return scale(2.0, apply(graph.ATAN, divide(a, add(cosine, 1.0))))


def _hypot(a: Number, b: Number) -> Number:
    return power(add(multiply(a, a), multiply(b, b)), 0.5)


def _arctan2(y: Number, x: Number) -> Value:
    """Find the angle of `(|x|, y)` by the tangent of its half, and mirror it if `x < 0`."""
    if isinstance(x, float) and x > 0:
        return apply(graph.ATAN, scale(1 / x, y))
    across = combine((1.0, 1.0), (_hypot(x, y), hinge(x, -1.0)), 1e-300)
    right = scale(2.0, apply(graph.ATAN, divide(y, across)))
    turn = logic.as_number(logic.where(logic.greater_equal(y, 0.0), math.pi, -math.pi))
    return logic.where(logic.greater_equal(x, 0.0), right, subtract(turn, right))


def _heaviside(a: Number, at_zero: Number) -> Value:
    rest = logic.where(logic.greater(0.0, a), 0.0, at_zero)
    return logic.where(logic.greater(a, 0.0), 1.0, rest)


_ON_NUMBERS: dict[str, Rule] = {
    **{each.numpy: partial(apply, code) for code, each in OPERATIONS.items() if each.numpy},
    "subtract": subtract,
    "divide": divide,
    "float_power": power,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "negative": partial(scale, -1.0),
    "deg2rad": partial(scale, math.pi / 180),
    "radians": partial(scale, math.pi / 180),
    "rad2deg": partial(scale, 180 / math.pi),
    "degrees": partial(scale, 180 / math.pi),
    "square": lambda a: multiply(a, a),
    "sqrt": lambda a: power(a, 0.5),
    "reciprocal": lambda a: power(a, -1.0),
    "hypot": _hypot,
    "arcsin": _arcsin,
    "arccos": lambda a: subtract(math.pi / 2, _arcsin(a)),
    "arctan2": _arctan2,
    "sinh": partial(_hyperbolic, -1.0),
    "cosh": partial(_hyperbolic, 1.0),
    "exp2": partial(power, 2.0),
    "expm1": lambda a: subtract(_exp(a), 1.0),
    "log2": lambda a: scale(1 / math.log(2), _log(a)),
    "log10": lambda a: scale(1 / math.log(10), _log(a)),
    "log1p": lambda a: _log(add(a, 1.0)),
    "logaddexp": lambda a, b: (
        add(a, _softplus(subtract(b, a)))
        if isinstance(a, float)
        else add(b, _softplus(subtract(a, b)))
    ),
    "log_expit": lambda a: scale(-1.0, _softplus(scale(-1.0, a))),
    "absolute": lambda a: hinge(a, -1.0),
    "fabs": lambda a: hinge(a, -1.0),
    "leaky_relu": hinge,
    "maximum": maximum,
    "fmax": maximum,
    "minimum": minimum,
    "fmin": minimum,
    "clip": lambda a, low, high: minimum(maximum(a, low), high),
    "sign": logic.sign,
    "heaviside": _heaviside,
    "greater": logic.greater,
    "greater_equal": logic.greater_equal,
    "less": lambda a, b: logic.greater(b, a),
    "less_equal": lambda a, b: logic.greater_equal(b, a),
    "equal": logic.equal,
    "not_equal": lambda a, b: logic.negate(logic.equal(a, b)),
}


def _on_numbers(rule: Rule) -> Rule:
    return lambda *values: rule(*map(logic.as_number, values))


RULES: dict[str, Rule] = {
    **{name: _on_numbers(rule) for name, rule in _ON_NUMBERS.items()},
    "add": logic.add,
    "multiply": logic.multiply,
    "power": logic.power,
    "where": logic.where,
    "logical_and": logic.both,
    "bitwise_and": logic.both,
    "logical_or": logic.either,
    "bitwise_or": logic.either,
    "logical_xor": logic.differ,
    "bitwise_xor": logic.differ,
    "logical_not": logic.negate,
    "invert": logic.negate,
}
