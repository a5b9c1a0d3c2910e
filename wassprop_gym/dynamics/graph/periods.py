"""Prove from a graph what a full turn of one coordinate does to its outputs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.nodes import Graph, Node, list_nodes

_ODD = (ops.SIN, ops.TAN, ops.ATAN, ops.TANH, ops.ERF)


class Change(NamedTuple):
    """A node's value `v` becomes `sign * v + 2 pi * turns`."""

    sign: float
    turns: float


SAME, _NEGATED = Change(1.0, 0.0), Change(-1.0, 0.0)


def _snapped(turns: float) -> float:
    """Take a number for a multiple of a half if only the rounding of weights keeps it from one."""
    return (
        round(2 * turns) / 2 if math.isclose(turns, round(2 * turns) / 2, abs_tol=1e-12) else turns
    )


def _of_one(node: Node, read: Change) -> Change | None:
    """Use the periods of waves, and the symmetries of odd and even operations."""
    sign, halves = read.sign, 2 * read.turns
    if node.op in (ops.SIN, ops.COS, ops.TAN) and halves.is_integer():
        flip = -1.0 if halves % 2 and node.op != ops.TAN else 1.0
        return Change(flip if node.op == ops.COS else flip * sign, 0.0)
    if read != _NEGATED:
        return None
    if node.op == ops.POWER and node.p.is_integer():
        return _NEGATED if node.p % 2 else SAME
    return SAME if (node.op, node.p) == (ops.HINGE, -1) else _NEGATED if node.op in _ODD else None


def _change(node: Node, read: Sequence[Change]) -> Change | None:
    if all(each == SAME for each in read):
        return SAME
    if node.op == ops.AFFINE:
        turns = sum(weight * each.turns for weight, each in zip(node.weights, read, strict=True))
        signs = {each.sign for each in read} | ({1.0} if node.p else set())
        return Change(signs.pop(), _snapped(turns)) if len(signs) == 1 else None
    if node.op == ops.MUL:
        return None if read[0].turns or read[1].turns else Change(read[0].sign * read[1].sign, 0.0)
    if node.op in (ops.MAX, ops.MIN):
        return read[0] if read[0] == read[1] and read[0].sign > 0 else None
    if node.op == ops.WHERE:
        return read[1] if read[0] == SAME and read[1] == read[2] else None
    return _of_one(node, read[0])


def after_turn(graph: Graph, axis: int) -> list[Change | None]:
    """Return how each output changes when `x[axis]` grows by 2 pi, or None if no rule shows it.

    Each rule is an identity, so by induction over the nodes the result holds at every input.
    """
    found: list[Change | None] = []
    for index, node in enumerate(list_nodes(graph)):
        read = [each for i in node.arguments if (each := found[i]) is not None]
        if index == axis:
            found.append(Change(1.0, 1.0))
        else:
            found.append(_change(node, read) if len(read) == len(node.arguments) else None)
    return [found[output] for output in graph.outputs]
