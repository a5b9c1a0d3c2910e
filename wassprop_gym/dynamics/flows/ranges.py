"""Interval arithmetic that is recorded on a tape, so that its result is itself a graph.

Over a box of inputs, each node of a derivative gets its range, and bounds on the sizes of its own
derivatives. A node that *selects* (a kink or a `where`) is smooth if the box decides its choice.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.nodes import Node
from wassprop_gym.dynamics.tracing.algebra import (
    add,
    apply,
    clip,
    combine,
    hinge,
    maximum,
    minimum,
    multiply,
    power,
    scale,
    subtract,
    switch,
)
from wassprop_gym.dynamics.tracing.tape import Number

ORDER = 4
_NEAR_ROOT = 0.01  # a range whose ends differ by more is taken to reach the root's infinite slope


class Range(NamedTuple):
    low: Number
    high: Number

    @property
    def far(self) -> Number:
        """The greatest size of a number in the range."""
        return maximum(scale(-1.0, self.low), self.high)

    @property
    def near(self) -> Number:
        """The least size."""
        return hinge(maximum(self.low, scale(-1.0, self.high)), 0.0)

    @property
    def middle(self) -> Number:
        return combine((0.5, 0.5), self)

    @property
    def radius(self) -> Number:
        return combine((-0.5, 0.5), self)

    def widened(self, margin: Number) -> "Range":
        return Range(subtract(self.low, margin), add(self.high, margin))

    def straddles(self, point: float) -> Number:
        """Return a number that is positive if the point lies strictly inside."""
        return minimum(subtract(self.high, point), subtract(point, self.low))


Slope = Callable[[Number], Number]  # from a bound on an argument's change to one on the node's


class Local(NamedTuple):
    """A non-linear node over a box.

    `slopes` has an entry for each argument. `curves()` bounds `|f^(j)| / j!` for `j` from 2 to
    `ORDER`. The node is smooth unless `rough` is positive. There it is Lipschitz with these slopes,
    or, if it `jumps`, changes by at most the width of its range more than they say.
    """

    range: Range
    slopes: Sequence[Slope]
    curves: Callable[[], Sequence[Number]] = tuple
    rough: Number = 0.0
    jumps: bool = False


def gated(condition: Number, change: Number) -> Number:
    """Return `change` where `condition` is positive, and 0 elsewhere, even for a NaN."""
    return 0.0 if change == 0 else switch(condition, change, 0.0)


def _defined_if(condition: Number, span: Range) -> Range:
    """Return a range that is NaN unless `condition` is positive."""
    undefined = power(subtract(-1.0, hinge(condition, -1.0)), 0.5)
    return Range(*(switch(condition, end, undefined) for end in span))


def _hull(*ends: Number) -> Range:
    return Range(reduce(minimum, ends), reduce(maximum, ends))


def _rising(op: int, a: Range) -> Range:
    return Range(apply(op, a.low), apply(op, a.high))


def _smooth(span: Range, slope: Number, curves: Callable[[], Sequence[Number]]) -> Local:
    return Local(span, [partial(multiply, slope)], curves)


def _multiples(size: Number, *factors: float) -> Callable[[], Sequence[Number]]:
    return lambda: [scale(factor, size) for factor in factors]


def _waves(op: int, a: Range) -> Range:
    """Enclose sin or cos by Taylor's theorem about the middle."""
    steepness = hinge(apply(ops.SIN + ops.COS - op, a.middle), -1.0)
    reach = multiply(a.radius, combine((1.0, 0.5), (steepness, a.radius)))
    value = apply(op, a.middle)
    return Range(*(clip(end, -1.0, 1.0) for end in Range(value, value).widened(reach)))


def _sinusoid(node: Node, a: Range) -> Local:
    own, other = _waves(node.op, a), _waves(ops.SIN + ops.COS - node.op, a).far
    return _smooth(
        own, other, lambda: [scale(1 / 2, own.far), scale(1 / 6, other), scale(1 / 24, own.far)]
    )


def _tangent(node: Node, a: Range) -> Local:
    """With the slope `s = 1 + t^2`, the next derivatives are `2 t s`, `2 s (3 s - 2)` and
    `8 t s (3 s - 1)`."""
    cosine, value = _waves(ops.COS, a).near, apply(ops.TAN, a.middle)
    slope = power(cosine, -2.0)
    span = _defined_if(cosine, Range(value, value).widened(multiply(slope, a.radius)))
    square = multiply(slope, slope)
    return _smooth(
        span, slope, lambda: [multiply(span.far, slope), square, multiply(span.far, square)]
    )


def _arc_tangent(node: Node, a: Range) -> Local:
    """Derivative `j` is at most `(j - 1)! (1 + a^2)^(-j / 2)` in size."""
    base = add(power(a.near, 2.0), 1.0)
    return _smooth(
        _rising(node.op, a),
        power(base, -1.0),
        lambda: [scale(1 / j, power(base, -j / 2)) for j in range(2, ORDER + 1)],
    )


def _exponential(node: Node, a: Range) -> Local:
    span = _rising(node.op, a)
    return _smooth(span, span.high, _multiples(span.high, 1 / 2, 1 / 6, 1 / 24))


def _logarithm(node: Node, a: Range) -> Local:
    return _smooth(
        _defined_if(a.low, _rising(node.op, a)),
        power(a.low, -1.0),
        lambda: [scale(1 / j, power(a.low, -float(j))) for j in range(2, ORDER + 1)],
    )


def _bell(size: Number) -> Number:
    """Return the sigmoid's slope, which is even, and falls with the size of its argument."""
    return multiply(apply(ops.SIGMOID, size), apply(ops.SIGMOID, scale(-1.0, size)))


def _sigmoid(node: Node, a: Range) -> Local:
    """The second to fourth derivatives are at most the first in size."""
    slope = _bell(a.near)
    return _smooth(_rising(node.op, a), slope, _multiples(slope, 1 / 2, 1 / 6, 1 / 24))


def _hyperbolic_tangent(node: Node, a: Range) -> Local:
    """`tanh(a) = 2 sigmoid(2 a) - 1`."""
    slope = scale(4.0, _bell(scale(2.0, a.near)))
    return _smooth(_rising(node.op, a), slope, _multiples(slope, 2 / 2, 4 / 6, 8 / 24))


def _softplus(node: Node, a: Range) -> Local:
    """Its slope is the sigmoid."""
    curves = _multiples(_bell(a.near), 1 / 2, 1 / 6, 1 / 24)
    return _smooth(_rising(node.op, a), apply(ops.SIGMOID, a.high), curves)


def _error_function(node: Node, a: Range) -> Local:
    """By Cramér's inequality, `|H_k(a)| exp(-a^2) <= 1.09 sqrt(2^k k!) exp(-a^2 / 2)`."""
    decay, peak = apply(ops.EXP, scale(-0.5, power(a.near, 2.0))), 2 / math.sqrt(math.pi)
    curves = _multiples(scale(1.09 * peak, decay), 1.415 / 2, 2.829 / 6, 6.929 / 24)
    return _smooth(_rising(node.op, a), scale(peak, power(decay, 2.0)), curves)


def _gelu(node: Node, a: Range) -> Local:
    """Its first four derivatives are at most 1.13, 0.8, 0.78 and 1.6 in size."""
    value = apply(node.op, a.middle)
    span = Range(value, value).widened(scale(1.13, a.radius))
    return _smooth(span, 1.13, _multiples(1.0, 0.8 / 2, 0.78 / 6, 1.6 / 24))


def _power(node: Node, a: Range) -> Local:
    """Derivative `j` over `j!` is the binomial coefficient times `a^(p - j)`."""
    p, whole = node.p, node.p.is_integer()
    near, far = (a.near, a.far) if whole else a
    rough = combine((-1.0, _NEAR_ROOT), a, 1e-300) if p > 0 and not whole else 0.0

    def size(j: int) -> Number:
        binomial = abs(math.prod((p - k) / (k + 1) for k in range(j)))
        bound = binomial and scale(binomial, power(far if p > j else near, p - j))
        return switch(rough, 0.0, bound)

    ends = [power(end, p) for end in ((near, far) if p % 2 == 0 else a)]
    span = Range(*ends) if p > 0 else _defined_if(near, Range(*ends[::-1]))
    local = _smooth(span, size(1), lambda: [size(j) for j in range(2, ORDER + 1)])
    return local._replace(rough=rough, jumps=True)


def _product(node: Node, a: Range, b: Range) -> Local:
    span = _hull(*(multiply(first, second) for first in a for second in b))
    return Local(span, [partial(multiply, b.far), partial(multiply, a.far)])


def _hinge(node: Node, a: Range) -> Local:
    span = _hull(*(hinge(end, node.p) for end in (*a, maximum(a.low, minimum(a.high, 0.0)))))
    slope = maximum(gated(a.high, 1.0), gated(scale(-1.0, a.low), abs(node.p)))
    return Local(span, [partial(multiply, slope)], rough=a.straddles(0.0))


def _clip(node: Node, a: Range) -> Local:
    limits = {sign: limit for sign, limit in ((1, node.p), (-1, node.q)) if math.isfinite(limit)}
    inside = [scale(sign, subtract(a[sign > 0], limit)) for sign, limit in limits.items()]
    return Local(
        Range(*(clip(end, node.p, node.q) for end in a)),
        [partial(gated, reduce(minimum, inside) if inside else 1.0)],
        rough=_hull(0.0, *map(a.straddles, limits.values())).high,
    )


def _extreme(node: Node, a: Range, b: Range) -> Local:
    above, below = subtract(a.high, b.low), subtract(b.high, a.low)
    pick, uses = (maximum, (above, below)) if node.op == ops.MAX else (minimum, (below, above))
    slopes = [partial(gated, use) for use in uses]
    return Local(Range(*map(pick, a, b)), slopes, rough=minimum(above, below))


def _test(node: Node, a: Range) -> Local:
    return Local(a, [lambda change: change])


def _where(node: Node, test: Range, a: Range, b: Range) -> Local:
    """A range that only touches the threshold decides nothing."""
    true, false = test.low, scale(-1.0, test.high)

    def chosen(first: Number, second: Number, either: Number) -> Number:
        return switch(true, first, switch(false, second, either))

    span = map(chosen, a, b, (minimum(a.low, b.low), maximum(a.high, b.high)))
    slopes: list[Slope] = [
        lambda change: 0.0,
        lambda change: change and switch(false, 0.0, change),
        lambda change: change and switch(true, 0.0, change),
    ]
    return Local(Range(*span), slopes, rough=chosen(0.0, 0.0, 1.0), jumps=True)


RULES: dict[int, Callable[..., Local]] = {
    ops.MUL: _product,
    ops.MAX: _extreme,
    ops.MIN: _extreme,
    ops.WHERE: _where,
    ops.TEST: _test,
    ops.HINGE: _hinge,
    ops.CLIP: _clip,
    ops.POWER: _power,
    ops.SIN: _sinusoid,
    ops.COS: _sinusoid,
    ops.TAN: _tangent,
    ops.ATAN: _arc_tangent,
    ops.EXP: _exponential,
    ops.LOG: _logarithm,
    ops.TANH: _hyperbolic_tangent,
    ops.SIGMOID: _sigmoid,
    ops.SOFTPLUS: _softplus,
    ops.ERF: _error_function,
    ops.GELU: _gelu,
}


def enclose_node(node: Node, arguments: Sequence[Range]) -> Local:
    """Enclose a node, given the ranges of its arguments."""
    if node.op != ops.AFFINE:
        return RULES[node.op](node, *arguments)
    ordered = [a if w > 0 else a[::-1] for w, a in zip(node.weights, arguments, strict=True)]
    ends = (combine(node.weights, [a[side] for a in ordered], node.p) for side in (0, 1))
    return Local(Range(*ends), ())
