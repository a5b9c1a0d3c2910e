"""Read the condition of a `where` as a formula over half-spaces and opaque tests."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import (
    AFFINE,
    CLIP,
    HINGE,
    MAX,
    MIN,
    TEST,
    Graph,
    Node,
    list_nodes,
)

_MAX_DEPTH = 6
_MAX_CONDITION_NODES = 300


class Threshold(NamedTuple):
    """`direction @ x >= start` if true, and `<= stop` if false; `direction` starts with a 1.

    `closed` says that it is true on the edge itself. Where rounding makes the two sides overlap,
    only that tells `>=` from `>`.
    """

    direction: tuple[float, ...]
    stop: float
    start: float
    closed: bool = True


class Kink(NamedTuple):
    """`direction @ x >= edge`, for two branches that meet at the edge: either is right there."""

    direction: tuple[float, ...]
    edge: float


class Opaque(NamedTuple):
    """A test that may come out either way anywhere, but the same way wherever it is repeated."""

    key: Hashable


class Junction(NamedTuple):
    """An `or` if `decisive` is true, an `and` if it is false."""

    decisive: bool
    parts: tuple["Formula", ...]


class Negation(NamedTuple):
    part: "Formula"


Formula = bool | Threshold | Kink | Opaque | Junction | Negation


def affine_forms(graph: Graph) -> dict[int, Array]:
    """Return `form` with `node = form @ [x, 1]`, for the nodes that are affine in the state."""
    dim = graph.state_dim
    forms = dict(enumerate(np.eye(dim, dim + 1)))
    for index, node in enumerate(list_nodes(graph)):
        if node.op == AFFINE and all(argument in forms for argument in node.arguments):
            terms = np.array([forms[argument] for argument in node.arguments]).reshape(-1, dim + 1)
            forms[index] = np.asarray(node.weights) @ terms
            forms[index][dim] += node.p
    return forms


def _half_space(form: Array, strict: bool) -> Formula:
    """Read `form @ [x, 1] > 0`, or `>= 0`. Where a division rounds, the two sides overlap."""
    used = np.flatnonzero(form[:-1])
    if len(used) == 0:
        return bool(form[-1] > 0 if strict else form[-1] >= 0)
    lead = form[used[0]]
    edge, direction = -form[-1] / lead, tuple((form[:-1] / lead + 0.0).tolist())
    closed = bool(strict != (lead > 0))
    if abs(lead) != 1:
        stop, start = edge + 1e-15 * abs(edge), edge - 1e-15 * abs(edge)
    else:
        stop = start = edge
    if stop == start and not closed:
        start = math.nextafter(edge, math.inf)
    elif stop == start:
        stop = math.nextafter(edge, -math.inf)
    above = Threshold(direction, float(stop), float(start), closed)
    return above if lead > 0 else Negation(above)


def kink_side(form: Array) -> Formula:
    """Read `form @ [x, 1] >= 0`, where it does not matter which way 0 goes."""
    used = np.flatnonzero(form[:-1])
    if len(used) == 0:
        return bool(form[-1] >= 0)
    scaled = (form / form[used[0]] + 0.0).tolist()
    above = Kink(tuple(scaled[:-1]), -scaled[-1])
    return above if form[used[0]] > 0 else Negation(above)


class Conditions:
    """The formulas of one graph's conditions."""

    def __init__(self, graph: Graph) -> None:
        self._nodes, self._forms = list_nodes(graph), affine_forms(graph)
        self._visits = 0

    def formula(self, index: int) -> Formula:
        """Say when a node is positive."""
        self._visits = 0
        formula = self._logic(index)
        return Opaque(index) if formula is None else formula

    def _logic(self, index: int) -> Formula | None:
        """Read `&`, `|` and `~` over comparisons, which are never 0. Return None for all else."""
        node = self._nodes[index]
        self._visits += 1
        if node.op == TEST:
            return self._compare(node.arguments[0], 1.0, 0.0, node.p < 0, _MAX_DEPTH)
        negates = node.op == AFFINE and node.p == 0 and list(node.weights) == [-1.0]
        if self._visits > _MAX_CONDITION_NODES or not (negates or node.op in (MAX, MIN)):
            return None
        parts = []
        for argument in node.arguments:
            if (part := self._logic(argument)) is None:
                return None
            parts.append(part)
        return Negation(parts[0]) if negates else Junction(node.op == MAX, tuple(parts))

    def _compare(self, index: int, scale: float, shift: float, strict: bool, depth: int) -> Formula:
        """Read `scale * node + shift > 0`, or `>= 0`, through maxima, minima, kinks and clips."""
        node: Node = self._nodes[index]
        if index in self._forms:
            form = scale * self._forms[index]
            form[-1] += shift
            return _half_space(form, strict)
        if depth == 0 or len(node.arguments) == 0:
            return Opaque((index, scale, shift, strict))

        def inner(factor: float, more: float = 0.0, place: int = 0) -> Formula:
            argument = node.arguments[place]
            return self._compare(argument, scale * factor, shift + scale * more, strict, depth - 1)

        def extreme(largest: bool, *parts: Formula) -> Formula:
            return Junction(largest == (scale > 0), parts)

        def constant(value: float) -> Formula:
            return _half_space(np.array([scale * value + shift if scale else shift]), strict)

        if node.op == AFFINE and len(node.arguments) == 1:
            return inner(node.weights[0], node.p)
        if node.op in (MAX, MIN):
            return extreme(node.op == MAX, inner(1.0), inner(1.0, place=1))
        if node.op == HINGE:
            return extreme(node.p <= 1, inner(1.0), inner(node.p))
        if node.op == CLIP:
            return extreme(False, constant(node.q), extreme(True, constant(node.p), inner(1.0)))
        return Opaque((index, scale, shift, strict))


class Facts(NamedTuple):
    """What is known on one piece: an interval for some directions, and the tests assumed."""

    spans: dict[tuple[float, ...], tuple[float, float]]
    truths: dict[Threshold | Opaque, bool]

    def span(self, direction: tuple[float, ...]) -> tuple[float, float]:
        return self.spans.get(direction, (-math.inf, math.inf))

    def assume(self, test: Threshold | Opaque, truth: bool) -> "Facts":
        if isinstance(test, Opaque):
            return Facts(self.spans, {**self.truths, test: truth})
        low, high = self.span(test.direction)
        span = (max(low, test.start), high) if truth else (low, min(high, test.stop))
        return Facts({**self.spans, test.direction: span}, {**self.truths, test: truth})

    def _decide_kink(self, kink: Kink) -> bool | Threshold:
        """A kink that lies on a known face, up to rounding, cuts no sliver off the piece."""
        parallel = (d for d in self.spans if np.allclose(d, kink.direction, rtol=1e-14, atol=0))
        direction, rounding = next(parallel, kink.direction), 1e-14 * abs(kink.edge)
        low, high = self.span(direction)
        if low >= kink.edge - rounding or high <= kink.edge + rounding:
            return low >= kink.edge - rounding
        return Threshold(direction, kink.edge, kink.edge)

    def decide(self, formula: Formula) -> bool | Threshold | Opaque:
        """Return the truth of a formula, or else an open test that it depends on."""
        if isinstance(formula, Negation):
            inner = self.decide(formula.part)
            return not inner if isinstance(inner, bool) else inner
        if isinstance(formula, Junction):
            verdicts = [self.decide(part) for part in formula.parts]
            if any(verdict is formula.decisive for verdict in verdicts):
                return formula.decisive
            return next((v for v in verdicts if not isinstance(v, bool)), not formula.decisive)
        if isinstance(formula, Kink):
            return self._decide_kink(formula)
        if isinstance(formula, Threshold):
            low, high = self.span(formula.direction)
            if low > formula.stop or high < formula.start:
                return low > formula.stop
            if self.truths.get(formula._replace(closed=not formula.closed)) is formula.closed:
                return formula.closed  # `>` implies `>=`
        return formula if isinstance(formula, bool) else self.truths.get(formula, formula)
