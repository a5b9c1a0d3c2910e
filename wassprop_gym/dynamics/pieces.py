"""Split a map that jumps into pieces, on each of which every `where` keeps its branch."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.dynamics.conditions import Conditions, Facts, Formula, Opaque
from wassprop_gym.dynamics.graph import INPUT, WHERE, Graph, Node, build_graph, list_nodes

MAX_PIECES = 512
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


def _switches(graph: Graph, nodes: list[Node]) -> list[frozenset[int]]:
    """For each node, find the outermost `where`s on the state that its value depends on."""
    found: list[frozenset[int]] = []
    for index, node in enumerate(nodes):
        if node.op == WHERE and graph.nodes["moves"][node.arguments[0]]:
            found.append(frozenset([index]))
        else:
            found.append(frozenset().union(*(found[argument] for argument in node.arguments)))
    return found


def _free_conditions(graph: Graph, nodes: list[Node], conditions: list[int]) -> Graph:
    """Make the conditions inputs, and drop the nodes that only they needed."""
    inputs = graph.state_dim + graph.action_dim
    slots = {condition: inputs + k for k, condition in enumerate(conditions)}
    needed = set(graph.outputs.tolist())
    for index in reversed(range(len(nodes))):
        if index in needed:
            node = nodes[index]
            freed = node.op == WHERE and node.arguments[0] in slots
            needed.update(node.arguments[1:] if freed else node.arguments)
    kept, places = [Node(INPUT)] * (inputs + len(slots)), {i: i for i in range(inputs)}
    for index in sorted(needed - places.keys()):
        node = nodes[index]
        if node.op == WHERE and node.arguments[0] in slots:
            arguments = [slots[node.arguments[0]], *(places[a] for a in node.arguments[1:])]
        else:
            arguments = [places[a] for a in node.arguments]
        places[index] = len(kept)
        kept.append(node._replace(arguments=arguments))
    outputs = [places[output] for output in graph.outputs.tolist()]
    return build_graph(kept, outputs, graph.state_dim, graph.action_dim + len(slots))


def _cases(
    graph: Graph, nodes: list[Node], formulas: dict[int, Formula], domain: Facts
) -> list[tuple[Facts, dict[int, bool]]] | None:
    """Split on one open test at a time, until every `where` that matters is decided."""
    switches = _switches(graph, nodes)
    limit = min(MAX_PIECES, max(_MAX_PIECE_NODES // len(nodes), 2))
    pending = frozenset().union(*(switches[output] for output in graph.outputs))
    stack: list[tuple[Facts, dict[int, bool], frozenset[int]]] = [(domain, {}, pending)]
    cases = []
    while stack:
        facts, chosen, pending = stack.pop()
        if not pending:
            cases.append((facts, chosen))
            continue
        switch = max(pending)
        condition, if_true, if_false = nodes[switch].arguments
        verdict = facts.decide(formulas[condition])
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
    nodes, reader, dim = list_nodes(graph), Conditions(graph), graph.state_dim
    tested = {node.arguments[0] for node in nodes if node.op == WHERE}
    formulas = {
        index: reader.formula(index) for index in sorted(tested) if graph.nodes["moves"][index]
    }
    axes = [tuple(axis) for axis in np.eye(dim).tolist()]
    domain = Facts(dict(zip(axes, zip(low.tolist(), high.tolist(), strict=True), strict=True)), {})
    cases = _cases(graph, nodes, formulas, domain)
    if cases is None:
        return None
    boxes = np.array([[facts.span(axis) for axis in axes] for facts, _ in cases])
    listed = [_faces(facts) for facts, _ in cases]
    faces = np.zeros((len(cases), max(map(len, listed)), dim + 1))
    for piece, rows in enumerate(listed):
        faces[piece, : len(rows)] = np.reshape(rows, (-1, dim + 1))
    return Pieces(
        _free_conditions(graph, nodes, list(formulas)),
        np.array([[1.0 if chosen.get(c) else -1.0 for c in formulas] for _, chosen in cases]),
        boxes[..., 0],
        boxes[..., 1],
        faces,
        not any(isinstance(test, Opaque) for facts, _ in cases for test in facts.truths),
    )
