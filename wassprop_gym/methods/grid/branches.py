"""Follow each side of a switching line on its own.

Interval arithmetic does not know that `x <= 1` and `x >= 1` cannot both fail. On a cell across that
line it takes the hull of all branches, even of those that no state selects, and the recursion's
opponent would steer there. So comparisons of the same quantity with constants are read together,
and a cell is split into one case for each position of that quantity among the constants.
"""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.nodes import (
    AFFINE,
    INPUT,
    MAX,
    MIN,
    TEST,
    WHERE,
    Graph,
    Node,
    build_graph,
    list_nodes,
)
from wassprop_gym.methods.grid.cells import Indices

_MOST_CASES = 81

_Quantity = tuple[tuple[int, float], ...]


class _Comparison(NamedTuple):
    """The test of `direction * (quantity - constant)` against 0."""

    quantity: _Quantity
    direction: float
    constant: float


def _read_as_numbers(graph: Graph, nodes: list[Node]) -> set[int]:
    """Return the nodes of which more than the sign can reach an output."""
    numbers = set(graph.outputs.tolist())
    for index, node in reversed(list(enumerate(nodes))):
        scales = node.op == AFFINE and len(node.arguments) == 1 and node.p == 0
        if index in numbers or not (scales or node.op in (MIN, MAX, WHERE)):
            numbers.update(node.arguments[1:] if node.op == WHERE else node.arguments)
    return numbers


def _comparisons(graph: Graph, nodes: list[Node]) -> dict[int, _Comparison]:
    """Describe each comparison on the state that serves only to choose branches."""
    numbers, found = _read_as_numbers(graph, nodes), {}
    for index, node in enumerate(nodes):
        if node.op == TEST and graph.nodes["moves"][index] and index not in numbers:
            form = nodes[node.arguments[0]]
            if form.op != AFFINE:
                form = Node(AFFINE, node.arguments, [1.0])
            terms = sorted(zip(form.arguments, form.weights, strict=True))
            direction = 1.0 if terms[0][1] > 0 else -1.0
            quantity = tuple((argument, direction * weight) for argument, weight in terms)
            found[index] = _Comparison(quantity, direction, -direction * form.p)
    return found


def _margin_graph(graph: Graph, nodes: list[Node], constants: dict[_Quantity, Array]) -> Graph:
    """Return a graph of each quantity less each of its constants.

    Padding keeps the signs of these margins, so a state clipped to a constant is not beyond it.
    """
    margins = [
        Node(AFFINE, [node for node, _ in quantity], [weight for _, weight in quantity], -value)
        for quantity, values in constants.items()
        for value in values
    ]
    outputs = range(len(nodes), len(nodes) + len(margins))
    return build_graph(nodes + margins, outputs, graph.state_dim, graph.action_dim)


class Branches:
    """`graph` is the given function, but reads each quantity's position from an extra action.

    The position is `2i + 1` at the sorted constant `i`, and even between the constants.
    """

    def __init__(self, graph: Graph) -> None:
        nodes = list_nodes(graph)
        comparisons = _comparisons(graph, nodes)
        constants: dict[_Quantity, list[float]] = {}
        for comparison in comparisons.values():
            constants.setdefault(comparison.quantity, []).append(comparison.constant)
        self._constants = {quantity: np.unique(values) for quantity, values in constants.items()}
        self._margins = _margin_graph(graph, nodes, self._constants) if constants else None
        self.graph = self._steered(graph, nodes, comparisons) if constants else graph

    def _steered(
        self, graph: Graph, nodes: list[Node], comparisons: dict[int, _Comparison]
    ) -> Graph:
        inputs, extra = graph.state_dim + graph.action_dim, len(self._constants)
        slots = {quantity: inputs + slot for slot, quantity in enumerate(self._constants)}
        moved = [index + extra * (index >= inputs) for index in range(len(nodes))]
        steered = [Node(INPUT)] * (inputs + extra)
        for index, node in enumerate(nodes[inputs:], inputs):
            if index in comparisons:
                quantity, direction, constant = comparisons[index]
                at = 2.0 * np.searchsorted(self._constants[quantity], constant) + 1
                tie = 0.5 if node.p > 0 else -0.5
                steered.append(Node(AFFINE, [slots[quantity]], [direction], tie - direction * at))
            else:
                steered.append(node._replace(arguments=[moved[a] for a in node.arguments]))
        outputs = [moved[output] for output in graph.outputs]
        return build_graph(steered, outputs, graph.state_dim, graph.action_dim + extra)

    def cases(self, low: Array, high: Array) -> tuple[Indices, Array, Array]:
        """Split boxes of rows `[x, u]`. Return each case's box, and its range of inputs to `graph`.

        Every state of a box falls under one of its cases. A quantity keeps its whole range of
        positions where it may be undefined, or where the cases would be too many.
        """
        if self._margins is None:
            return np.arange(len(low)), low, high
        margins = np.array(enclose(self._margins, low, high))
        starts = np.cumsum([0, *map(len, self._constants.values())])[:-1]
        first, last = np.add.reduceat(np.sign(margins).astype(np.int64) + 1, starts, axis=2)
        counts, defined = last - first + 1, np.isfinite(margins[0][:, starts])
        split = defined & (np.cumprod(counts, axis=1, dtype=np.float64) <= _MOST_CASES)
        bases = np.where(split, counts, 1)
        strides, totals = np.cumprod(bases, axis=1) // bases, bases.prod(axis=1)
        owners = np.repeat(np.arange(len(low)), totals)
        numbers = np.arange(len(owners)) - (np.cumsum(totals) - totals)[owners]
        least = first[owners] + numbers[:, None] // strides[owners] % bases[owners]
        most = np.where(split[owners], least, last[owners])
        return owners, np.hstack([low[owners], least]), np.hstack([high[owners], most])
