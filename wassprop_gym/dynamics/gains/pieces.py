"""Split a map that jumps into pieces, on each of which every `where` keeps its branch."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.conditions import (
    Conditions,
    Facts,
    Formula,
    Opaque,
    affine_forms,
    kink_side,
)
from wassprop_gym.dynamics.graph.nodes import (
    AFFINE,
    CLIP,
    HINGE,
    INPUT,
    MAX,
    MIN,
    WHERE,
    Graph,
    Node,
    build_graph,
    list_nodes,
)

_MAX_PIECES = 512
_MAX_KINKED_PIECES = 128
_MAX_PIECE_NODES = 200_000


class Pieces(NamedTuple):
    """Polytopes that cover the domain. At each state, `f` is the branch of one that holds it.

    `branches` is `f` with an extra action entry in place of each condition on the state, so the
    branch of piece `k` is the continuous map `branches(x, [u, choices[k]])`.
    """

    branches: Graph
    choices: Array  # (pieces, conditions)
    low: Array  # (pieces, n): a box around the piece
    high: Array
    faces: Array  # (pieces, most faces, n + 1): rows [unit normal, offset], padded with zeros
    exact: bool  # false if a curved condition, or one that reads the action, makes pieces overlap


class _Switched:
    """A graph's nodes, with a formula for each condition on the state.

    With `kinks`, each clip, hinge, maximum and minimum of affine forms is spelt as a `where` too,
    so that the branches of a piecewise affine map come out affine.
    """

    def __init__(self, graph: Graph, kinks: bool) -> None:
        self.nodes: list[Node] = []
        self.formulas: dict[int, Formula] = {}
        self.kinks: set[int] = set()
        reader, forms, places = Conditions(graph), affine_forms(graph), list[int]()
        for old in list_nodes(graph):
            node = old._replace(arguments=[places[argument] for argument in old.arguments])
            if node.op == WHERE and graph.nodes["moves"][old.arguments[0]]:
                self.formulas[node.arguments[0]] = reader.formula(old.arguments[0])
            if kinks and node.op in (CLIP, HINGE, MAX, MIN) and forms.keys() >= {*old.arguments}:
                places.append(self._spell(node, [forms[argument] for argument in old.arguments]))
            else:
                places.append(self._add(node))
        self.outputs = [places[output] for output in graph.outputs]

    def _add(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _choose(self, form: Array, if_above: int, if_below: int) -> int:
        condition = self._add(Node(AFFINE))  # only its formula is ever read
        self.formulas[condition] = kink_side(form)
        self.kinks.add(len(self.nodes))
        return self._add(Node(WHERE, [condition, if_above, if_below]))

    def _spell(self, node: Node, forms: list[Array]) -> int:
        result = node.arguments[0]
        if node.op == HINGE:
            return self._choose(forms[0], result, self._add(Node(AFFINE, [result], [node.p])))
        if node.op != CLIP:
            gap = forms[0] - forms[1]
            return self._choose(gap if node.op == MAX else -gap, result, node.arguments[1])
        for limit, sign in ((node.p, 1), (node.q, -1)):
            if np.isfinite(limit):
                room = sign * np.append(forms[0][:-1], forms[0][-1] - limit)
                result = self._choose(room, result, self._add(Node(AFFINE, p=limit)))
        return result

    def is_switch(self, node: Node) -> bool:
        return node.op == WHERE and node.arguments[0] in self.formulas


def _outermost(graph: _Switched) -> list[frozenset[int]]:
    """For each node, find the outermost switches that its value depends on."""
    found: list[frozenset[int]] = []
    for index, node in enumerate(graph.nodes):
        inherited = frozenset[int]().union(*(found[argument] for argument in node.arguments))
        found.append(frozenset([index]) if graph.is_switch(node) else inherited)
    return found


def _free_conditions(graph: _Switched, state_dim: int, action_dim: int) -> Graph:
    """Make the conditions inputs, and drop the nodes that only they needed."""
    inputs, nodes, needed = state_dim + action_dim, graph.nodes, set(graph.outputs)
    slots = {condition: inputs + k for k, condition in enumerate(graph.formulas)}
    for index in reversed(range(len(nodes))):
        if index in needed:
            needed.update(nodes[index].arguments[graph.is_switch(nodes[index]) :])
    kept, places = [Node(INPUT)] * (inputs + len(slots)), {i: i for i in range(inputs)}
    for index in sorted(needed - places.keys()):
        node = nodes[index]
        if graph.is_switch(node):
            arguments = [slots[node.arguments[0]], *(places[a] for a in node.arguments[1:])]
        else:
            arguments = [places[a] for a in node.arguments]
        places[index] = len(kept)
        kept.append(node._replace(arguments=arguments))
    outputs = [places[output] for output in graph.outputs]
    return build_graph(kept, outputs, state_dim, action_dim + len(slots))


def _cases(
    graph: _Switched, domain: Facts, limit: int
) -> list[tuple[Facts, dict[int, bool]]] | None:
    """Split on one open test at a time, kinks last, until every switch that matters is decided."""
    switches, limit = _outermost(graph), min(limit, max(_MAX_PIECE_NODES // len(graph.nodes), 2))
    pending = frozenset[int]().union(*(switches[output] for output in graph.outputs))
    stack: list[tuple[Facts, dict[int, bool], frozenset[int]]] = [(domain, {}, pending)]
    cases = []
    while stack:
        facts, chosen, pending = stack.pop()
        if not pending:
            cases.append((facts, chosen))
            continue
        switch = max(pending - graph.kinks or pending)
        condition, if_true, if_false = graph.nodes[switch].arguments
        verdict = facts.decide(graph.formulas[condition])
        if isinstance(verdict, bool):
            pending = pending - {switch} | switches[if_true if verdict else if_false]
            stack.append((facts, {**chosen, condition: verdict}, pending))
        else:
            stack.extend((facts.assume(verdict, truth), chosen, pending) for truth in (False, True))
            if len(cases) + len(stack) > limit:
                return None
    return cases


def _faces(facts: Facts) -> list[Array]:
    rows = []
    for direction, (low, high) in facts.spans.items():
        length = np.linalg.norm(direction)
        rows += [np.array([*direction, high]) / length, -np.array([*direction, low]) / length]
    return [row for row in rows if np.isfinite(row[-1])]


def split_pieces(graph: Graph, low: Array, high: Array) -> Pieces | None:
    """Split the box of states from `low` to `high`, or return None if the pieces are too many."""
    dim = graph.state_dim
    axes = [tuple(axis) for axis in np.eye(dim).tolist()]
    domain = Facts(dict(zip(axes, zip(low.tolist(), high.tolist(), strict=True), strict=True)), {})
    for kinks, limit in ((True, _MAX_KINKED_PIECES), (False, _MAX_PIECES)):
        switched = _Switched(graph, kinks)
        if (cases := _cases(switched, domain, limit)) is not None:
            break
    else:
        return None
    boxes = np.array([[facts.span(axis) for axis in axes] for facts, _ in cases])
    listed = [_faces(facts) for facts, _ in cases]
    faces = np.zeros((len(cases), max(map(len, listed)), dim + 1))
    for piece, rows in enumerate(listed):
        faces[piece, : len(rows)] = np.reshape(rows, (-1, dim + 1))
    return Pieces(
        _free_conditions(switched, dim, graph.action_dim),
        np.array(
            [[1.0 if chosen.get(c) else -1.0 for c in switched.formulas] for _, chosen in cases]
        ),
        boxes[..., 0],
        boxes[..., 1],
        faces,
        not any(isinstance(test, Opaque) for facts, _ in cases for test in facts.truths),
    )
