"""Bounds on how a derivative `g` changes within a box, recorded on a tape."""

from collections.abc import Callable, Sequence
from functools import partial

from wassprop_gym.dynamics.flows.ranges import ORDER, Local, Range, enclose_node
from wassprop_gym.dynamics.graph.nodes import AFFINE, MUL, WHERE, Graph, list_nodes
from wassprop_gym.dynamics.tracing.algebra import add, combine, multiply, scale, switch
from wassprop_gym.dynamics.tracing.tape import Number

Vector = list[Number]
Amend = Callable[[int, Number], Number]  # from a node's index and its change by the chain rule


def total(terms: Sequence[Number]) -> Number:
    return combine([1.0] * len(terms), terms)


def _plus(terms: Vector, index: int, change: Number) -> Number:
    return add(change, terms[index])


def _convolve(first: Vector, second: Vector, order: int) -> Number:
    """Return one coefficient of a product of series, without the terms that read a constant."""
    return total([multiply(first[k], second[order - k]) for k in range(1, order)])


class Majorants:
    """A derivative over a box of states and actions. All results bound sizes from above.

    `ties` bounds how far the true derivative is from this one, which counts as a jump.
    """

    def __init__(self, derivative: Graph, box: Sequence[Range], ties: Graph | None = None) -> None:
        self._nodes, self._moves = list_nodes(derivative), derivative.nodes["moves"].tolist()
        self._dim, self._outputs = derivative.state_dim, derivative.outputs.tolist()
        self._inputs = len(box)
        self._locals = [Local(span, ()) for span in box]
        for node in self._nodes[len(box) :]:
            arguments = [self._locals[index].range for index in node.arguments]
            self._locals.append(enclose_node(node, arguments))
        self._gaps: Vector = Majorants(ties, box).speeds if ties else [0.0] * self._dim
        speeds = (self._locals[index].range.far for index in self._outputs)
        self.speeds: Vector = list(map(add, speeds, self._gaps))

    def _chain(self, index: int, changes: Vector) -> Number:
        """Apply the chain rule to one node."""
        node = self._nodes[index]
        read = [changes[argument] for argument in node.arguments]
        if node.op == AFFINE:
            return combine(map(abs, node.weights), read)
        slopes = self._locals[index].slopes
        return total([slope(change) for slope, change in zip(slopes, read, strict=True)])

    def _rough(self, index: int) -> Number:
        """An action is held, so a `where` on the action alone makes one choice for a whole step."""
        node = self._nodes[index]
        held = node.op == WHERE and not self._moves[node.arguments[0]]
        return self._locals[index].rough if self._moves[index] and not held else 0.0

    def _changes(self, state: Vector, amend: Amend = lambda index, change: change) -> Vector:
        """Follow a change of the state through every node, and let `amend` correct each."""
        changes = [*state, *[0.0] * (self._inputs - self._dim)]
        for index in range(self._inputs, len(self._nodes)):
            changes.append(amend(index, self._chain(index, changes)) if self._moves[index] else 0.0)
        return changes

    def _of_outputs(self, changes: Vector) -> Vector:
        return [changes[index] for index in self._outputs]

    def times_slopes(self, change: Vector) -> Vector:
        """Return `L d`, where `|g(x) - g(y)| <= L |x - y| + jumps()` in the box."""
        return self._of_outputs(self._changes(change))

    def times_growth(self, change: Vector) -> Vector:
        """Return `L d` without each term `-a x_i` of `g_i`, which only pulls solutions together."""
        changes, rates = self._changes(change), []
        for axis, index in enumerate(self._outputs):
            node = self._nodes[index]
            terms = zip(node.weights, node.arguments, strict=False)
            kept = [scale(abs(w), changes[a]) for w, a in terms if a != axis or w > 0]
            rates.append(total(kept) if node.op == AFFINE else changes[index])
        return rates

    def _with_jump(self, index: int, change: Number) -> Number:
        """A node that may jump changes by at most the width of its range."""
        local = self._locals[index]
        width = scale(2.0, local.range.radius)
        return switch(self._rough(index), width, change) if local.jumps else change

    def jumps(self) -> Vector:
        own = self._of_outputs(self._changes([0.0] * self._dim, self._with_jump))
        return [combine((1.0, 2.0), pair) for pair in zip(own, self._gaps, strict=True)]

    def roughness(self, stride: Vector) -> Vector:
        """Bound `|g - s|` within `stride` of a state, where `s` is the *smooth part* of `g` there.

        That is `g` with each rough node frozen at its value at the state. Its nodes stay within
        their ranges, and so all bounds of this class hold for it too.
        """
        rough = [self._rough(index) for index in range(len(self._nodes))]
        if not any(rough):
            return [0.0] * self._dim
        own = self._changes(stride, self._with_jump)
        apart = self._changes([0.0] * self._dim, lambda k, change: switch(rough[k], own[k], change))
        return self._of_outputs(apart)

    def _curved(self, index: int, series: list[Vector], powers: list[Vector], order: int) -> Number:
        """Return the terms of one coefficient that the chain rule lacks, by Faà di Bruno."""
        node = self._nodes[index]
        first, last = series[node.arguments[0]], series[node.arguments[-1]]
        if node.op == MUL:
            return _convolve(first, last, order)
        terms, lower = [], first
        for curve, raised in zip(self._locals[index].curves(), powers, strict=False):
            raised.append(_convolve(lower, first, order) if curve else 0.0)
            terms.append(multiply(curve, raised[order]))
            lower = raised
        return total(terms)

    def last_coefficient(self) -> Vector:
        """Return `G_4` of the series `G` that majorises `g(y)`, if `Y` does `y`.

        Say that `M` majorises a function of `t >= 0` if, for each `k`, the function differs by at
        most `M_k t^k` from its Taylor polynomial of degree `k - 1` at 0. Sums and products keep
        this, and so does a smooth operation, by Taylor's theorem with the derivatives' bounds over
        the box. The series is the one with `Y_1 = G_0`, and `Y_(k+1) = G_k / 2` from there on.
        """
        series: list[Vector] = [[0.0] for _ in self._nodes]  # the constant terms are not read
        powers: list[list[Vector]] = [[[0.0] for _ in range(ORDER - 1)] for _ in self._nodes]
        state = self.speeds
        for order in range(1, ORDER + 1):
            curved = [
                self._curved(index, series, powers[index], order)
                if self._moves[index] and node.op > AFFINE
                else 0.0
                for index, node in enumerate(self._nodes)
            ]
            changes = self._changes(state, partial(_plus, curved))
            for coefficients, change in zip(series, changes, strict=True):
                coefficients.append(change)
            state = [scale(0.5, each) for each in self._of_outputs(changes)]
        return self._of_outputs(changes)
