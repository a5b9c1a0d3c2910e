"""Hold both branches where an action lies within rounding of a threshold.

A trace folds constants, so `u / 3 > 0.09` becomes `0.333... u - 0.09 > 0`, and the two may differ
at `u = 0.27`. A state on a threshold is spread over both sides by the ball around it. An action is
applied as it is, so there the gap between the branches becomes model error, which all methods pay.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.nodes import Graph, Node, list_nodes
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.algebra import (
    add,
    combine,
    is_short,
    maximum,
    multiply,
    subtract,
)
from wassprop_gym.dynamics.tracing.replay import redo, replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape

# The share of the size of its terms within which a margin is tied: some roundings in float32.
_BAND = 2.0**-20
_SELECTIONS = (ops.MAX, ops.MIN, ops.WHERE, ops.TEST, ops.HINGE, ops.CLIP)
_STEEP = (ops.EXP, ops.LOG, ops.TAN, ops.POWER)
_SLOPE = 1.13  # bounds that of every other smooth operation; erf and gelu come nearest
# A node is computed with no rounding that could change its sign; with none if the actions are whole
# numbers; or with some.
_EXACT, _WHOLE, _ROUNDED = range(3)


def _size(number: Number) -> Number:
    return algebra.hinge(number, -1.0)


def _exactness(node: Node, known: Sequence[int]) -> int:
    read = [known[i] for i in node.arguments[node.op == ops.WHERE :]]
    if not all(map(is_short, (node.q, *node.weights, node.p))):
        return _ROUNDED
    if node.op == ops.AFFINE:
        is_shift = len(read) <= 1 and all(abs(math.frexp(w)[0]) == 0.5 for w in node.weights)
        return max([_EXACT if is_shift else _WHOLE, *read])
    if node.op == ops.MUL or (node.op == ops.POWER and node.p == 2):
        return max(_WHOLE, *read)
    return max([_EXACT, *read]) if node.op in (ops.INPUT, *_SELECTIONS) else _ROUNDED


def _magnitude(
    node: Node, value: Number, values: Sequence[Number], sizes: Sequence[Number]
) -> Number:
    """Return what a node's rounding is a small part of, given that of its arguments."""
    if node.op == ops.AFFINE:
        return combine(map(abs, node.weights), sizes, abs(node.p))
    if node.op == ops.MUL:
        return multiply(*sizes)
    if node.op == ops.WHERE:
        return algebra.switch(values[0], *sizes[1:])
    return combine([1.0] * (len(sizes) + 1), [_size(value), *sizes])


def _change(
    node: Node, value: Number, values: Sequence[Number], changes: Sequence[Number]
) -> Number:
    """Bound how far a node moves, if each argument moves by at most its entry of `changes`.

    A `where` moves as its farther branch does, plus the gap between them if its condition may turn.
    An operation that is monotone on each side of 0 moves most at an end of the range, or at 0.
    """
    if all(change == 0 for change in changes):
        return 0.0
    if node.op == ops.AFFINE:
        return combine(map(abs, node.weights), changes)
    if node.op == ops.MUL:
        (a, b), (da, db) = map(_size, values), changes
        return add(multiply(add(a, da), db), multiply(b, da))
    if node.op == ops.WHERE:
        margin = subtract(changes[0], _size(values[0]))
        turns = algebra.both_positive(changes[0], margin)
        gap = algebra.switch(turns, _size(subtract(values[1], values[2])), 0.0)
        return add(maximum(*changes[1:]), gap)
    if node.op in _STEEP:
        low, high = subtract(values[0], changes[0]), add(values[0], changes[0])
        inner = algebra.minimum(maximum(low, 0.0), high) if node.op == ops.POWER else high
        moves = (_size(subtract(redo(node, [end]), value)) for end in (low, inner, high))
        return functools.reduce(maximum, moves)
    slope = max(1.0, abs(node.p)) if node.op == ops.HINGE else 1.0
    return algebra.scale(
        slope if node.op in _SELECTIONS else _SLOPE, functools.reduce(maximum, changes)
    )


def with_ties(f: Graph, error: Graph | None) -> Graph | None:
    """Add to `error` how far `f` moves if a condition on the action turns within its rounding.

    Nothing is added away from such a tie, for a comparison that is exact, such as `u[0] == 1`, or
    to an `error` that has this term already.
    """
    tests = np.flatnonzero((f.nodes["op"] == ops.TEST) & ~f.nodes["moves"]).tolist()
    nodes, exactness = list_nodes(f) if tests else [], list[int]()
    for node in nodes:
        exactness.append(_exactness(node, exactness))
    if not (tests := [index for index in tests if exactness[index] != _EXACT]):
        return error
    tape = Tape(f.state_dim, f.action_dim)
    given = [0.0] * len(f.outputs) if error is None else replay(error, tape.inputs)
    known = len(tape.nodes)
    waves = (algebra.apply(ops.SIN, algebra.scale(math.pi, u)) for u in tape.inputs[f.state_dim :])
    fractional = algebra.compare(combine([1.0] * f.action_dim, map(_size, waves), -1e-12), -1.0)
    values: list[Number] = list(tape.inputs)
    sizes, changes = [*map(_size, values)], list[Number]([0.0] * len(values))
    tied: Number = -1.0
    for index, node in list(enumerate(nodes))[len(values) :]:
        read = [values[i] for i in node.arguments]
        values.append(value := redo(node, read))
        own = [sizes[i] for i in node.arguments]
        sizes.append(0.0 if f.nodes["moves"][index] else _magnitude(node, value, read, own))
        changes.append(_change(node, value, read, [changes[i] for i in node.arguments]))
        if index in tests:
            band = algebra.scale(_BAND, own[0])
            if exactness[index] == _WHOLE:
                band = algebra.switch(fractional, band, 0.0)
            changes[-1] = add(changes[-1], band)
            tied = maximum(tied, algebra.both_positive(band, subtract(band, _size(read[0]))))
    if tape.index(tied) < known:
        return error
    jumps = (algebra.switch(tied, changes[output], 0.0) for output in f.outputs)
    return tape.finish([_size(add(*pair)) for pair in zip(given, jumps, strict=True)])
