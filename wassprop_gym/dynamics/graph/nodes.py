"""A traced function as plain arrays: one node per scalar, in the order of evaluation.

The first `state_dim + action_dim` nodes are the inputs. Every other node reads the earlier nodes
`edges[start:stop]`, and has up to two constants `p` and `q`.

Conditions are numbers too: positive means true, negative means false, and the size is the margin
by which the comparison holds. So `&` is `MIN`, `|` is `MAX` and `~` is a change of sign, and an
enclosure knows how far a state is from a jump.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._jit.references import by_reference

INPUT = 0
AFFINE = 1  # p + sum of weight * argument; a constant if there is no argument
MUL = 2
MAX = 3
MIN = 4
WHERE = 5  # the second argument if the first is positive, else the third
# Operations of one argument `a`.
TEST = 6  # the condition a > 0 if p < 0, or a >= 0 if p > 0
HINGE = 7  # a if a > 0, else p * a: relu, leaky_relu and abs
CLIP = 8  # a limited to [p, q]; either may be infinite
POWER = 9  # a ** p: squares, roots and reciprocals
SIN = 10
COS = 11
TAN = 12
ATAN = 13
EXP = 14
LOG = 15
TANH = 16
SIGMOID = 17
SOFTPLUS = 18
ERF = 19
GELU = 20  # a times the standard normal distribution function at a
OUTWARD = 21  # any number at or above a if p > 0, else at or below it: see `operations/outward.py`

# fmt: off
NAMES = (
    "input", "affine", "mul", "max", "min", "where", "test", "hinge", "clip", "power",
    "sin", "cos", "tan", "atan", "exp", "log", "tanh", "sigmoid", "softplus", "erf", "gelu",
    "outward",
)
# fmt: on
_DENSE = 16  # the least arguments of a node in a dense layer
_ARITY = {INPUT: 0, MUL: 2, MAX: 2, MIN: 2, WHERE: 3}

NODE = np.dtype(
    [("op", "i8"), ("start", "i8"), ("stop", "i8"), ("p", "f8"), ("q", "f8"), ("moves", "?")],
    align=True,
)
EDGE = np.dtype([("node", "i8"), ("weight", "f8")], align=True)


class Node(NamedTuple):
    """One operation, as `build_graph` reads it. Only `AFFINE` has `weights`."""

    op: int
    arguments: Sequence[int] = ()
    weights: Sequence[float] = ()
    p: float = 0.0
    q: float = 0.0


@by_reference
class Graph(NamedTuple):
    """The form that kernels run. `nodes["moves"]` marks the nodes that depend on the state."""

    nodes: NDArray[Any]
    edges: NDArray[Any]
    outputs: NDArray[np.int64]
    state_dim: int
    action_dim: int
    weights: NDArray[np.float64]  # those of the edges, side by side
    layers: NDArray[np.int64]  # for each node, the first node of its dense layer, or -1


def _find_layers(nodes: Sequence[Node]) -> NDArray[np.int64]:
    """A dense layer is a run of long sums over the same nodes, with no other long sum between."""
    layers, first = np.full(len(nodes), -1, dtype=np.int64), -1
    shared: Sequence[int] = []
    for index, node in enumerate(nodes):
        if _DENSE <= len(node.arguments) <= len(nodes):
            if list(node.arguments) != shared:
                first, shared = index, list(node.arguments)
            layers[index] = first
    return layers


def _problem(node: Node, index: int, inputs: int) -> str | None:
    if not 0 <= node.op < len(NAMES) or (node.op == INPUT) != (index < inputs):
        return "has an unknown or misplaced operation"
    arity = len(node.weights) if node.op == AFFINE else _ARITY.get(node.op, 1)
    if len(node.arguments) != arity or (node.op != AFFINE and len(node.weights)):
        return "has the wrong number of arguments or weights"
    if not all(0 <= argument < index for argument in node.arguments):
        return "reads a node that does not come before it"
    if node.op == CLIP:
        ordered = node.p <= node.q and node.p < np.inf and node.q > -np.inf
        return None if ordered else "has limits that leave no value"
    if not np.isfinite([node.p, node.q, *node.weights]).all():
        return "has a constant that is NaN or infinite"
    if node.op in (TEST, POWER) and node.p == 0:
        return "needs a non-zero constant"
    return None


def build_graph(
    nodes: Sequence[Node], outputs: Sequence[int], state_dim: int, action_dim: int
) -> Graph:
    """Pack nodes, inputs included. Kernels check no index, so every graph comes through here."""
    inputs = state_dim + action_dim
    if state_dim < 1 or action_dim < 0 or len(nodes) < inputs:
        raise ValueError("the graph must start with one node for each state and action entry")
    if not len(outputs) or not all(0 <= output < len(nodes) for output in outputs):
        raise ValueError("the graph's outputs must be some of its nodes")
    rows = []
    moves: list[bool] = []
    edges: list[tuple[int, float]] = []
    for index, node in enumerate(nodes):
        if problem := _problem(node, index, inputs):
            raise ValueError(f"node {index} of the graph {problem}")
        start = len(edges)
        weights = node.weights if node.op == AFFINE else [1.0] * len(node.arguments)
        edges.extend(zip(node.arguments, weights, strict=True))
        moves.append(index < state_dim or any(moves[argument] for argument in node.arguments))
        rows.append((node.op, start, len(edges), node.p, node.q, moves[-1]))
    return Graph(
        np.array(rows, dtype=NODE),
        np.array(edges, dtype=EDGE),
        np.array(outputs, dtype=np.int64),
        int(state_dim),
        int(action_dim),
        np.array([weight for _, weight in edges], dtype=np.float64),
        _find_layers(nodes),
    )


def list_nodes(graph: Graph) -> list[Node]:
    """Return the nodes from which `build_graph` builds `graph` again."""
    arguments, weights = graph.edges["node"].tolist(), graph.edges["weight"].tolist()
    return [
        Node(op, arguments[start:stop], weights[start:stop] if op == AFFINE else (), p, q)
        for op, start, stop, p, q, _ in graph.nodes.tolist()
    ]


def is_same(first: Graph, second: Graph) -> bool:
    """Tell whether two graphs have the same nodes and outputs."""
    parts: Any = zip(first[:5], second[:5], strict=True)
    return all(np.array_equal(*pair) for pair in parts)


def edge_owners(graph: Graph) -> NDArray[np.int64]:
    """Return the node that each edge enters."""
    return np.repeat(np.arange(len(graph.nodes)), graph.nodes["stop"] - graph.nodes["start"])


def has_jumps(graph: Graph) -> bool:
    """Tell whether a `where` switches on the state."""
    conditions = graph.edges["node"][graph.nodes["start"][graph.nodes["op"] == WHERE]]
    return bool(graph.nodes["moves"][conditions].any())


def is_affine(graph: Graph) -> bool:
    """Tell whether the function is affine in the state, with a matrix that no action changes."""
    return bool((graph.nodes["op"][graph.nodes["moves"]] <= AFFINE).all())


def reaches_a_bend(graph: Graph) -> NDArray[np.bool_]:
    """Mark the inputs that reach a non-linear node."""
    feeds, nodes = np.zeros(len(graph.nodes), dtype=bool), graph.nodes
    for index in range(len(nodes) - 1, -1, -1):
        if feeds[index] or nodes["op"][index] > AFFINE:
            feeds[graph.edges["node"][nodes["start"][index] : nodes["stop"][index]]] = True
    return feeds[: graph.state_dim + graph.action_dim]
