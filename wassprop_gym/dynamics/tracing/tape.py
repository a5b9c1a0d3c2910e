"""The record of a trace. Affine work stays symbolic, and becomes a node only when it is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wassprop_gym.dynamics.graph.nodes import AFFINE, CLIP, INPUT, TEST, Graph, Node, build_graph
from wassprop_gym.dynamics.tracing.errors import REFUSALS, Place, TracingError, current_place

_MOST_DROPPED = 64  # a network's smooth `where` drops a condition at each neuron


@dataclass(slots=True, eq=False)
class Form:
    """`constant + sum of weight * node`, with at least one term, none of them affine or zero."""

    tape: "Tape"
    terms: dict[int, float]
    constant: float = 0.0

    def sole_node(self) -> Node | None:
        """Return the node that this form equals, if it equals one."""
        if self.constant == 0 and list(self.terms.values()) == [1.0]:
            return self.tape.nodes[next(iter(self.terms))]
        return None


Number = Form | float
Range = tuple[float, float] | None  # the limits of a whole number, or None if it may not be whole


class Recording(NamedTuple):
    """A graph, the user's line behind each non-linear node, and the function's own rounding."""

    graph: Graph
    places: dict[int, Place]
    epsilon: float
    dropped: Graph | None = None  # conditions that were computed, and that no result seems to read


class Tape:
    """The nodes recorded so far. Equal nodes are recorded once."""

    def __init__(self, state_dim: int, action_dim: int) -> None:
        self.state_dim, self.action_dim = state_dim, action_dim
        self.nodes = [Node(INPUT)] * (state_dim + action_dim)
        self.inputs = [Form(self, {index: 1.0}) for index in range(len(self.nodes))]
        self.epsilon = float(np.finfo(np.float64).eps)  # of the coarsest type that was used
        self.has_untyped_arrays = False  # NumPy has put traced values into an array of its own
        self.ranges: list[Range] = []  # of the first nodes; `casts` extends it when it needs to
        self.refusals = REFUSALS.get()  # for a thread that the function starts, and that has none
        self._known: dict[Node, int] = {}
        self._places: dict[int, Place] = {}

    def _add(self, node: Node) -> int:
        index = self._known.setdefault(node, len(self.nodes))
        if index == len(self.nodes):
            self.nodes.append(node)
        return index

    def index(self, number: Number) -> int:
        """Return the node that holds `number`."""
        if not isinstance(number, Form):
            return self._add(Node(AFFINE, (), (), float(number)))
        if number.tape is not self:
            raise TracingError("it keeps a traced value between calls; make it a pure function")
        if number.sole_node() is not None:
            return next(iter(number.terms))
        arguments, weights = zip(*sorted(number.terms.items()), strict=True)
        return self._add(Node(AFFINE, arguments, weights, number.constant))

    def read(self, index: int) -> Number:
        """Return the number that a node holds."""
        node = self.nodes[index]
        if node.op != AFFINE:
            return Form(self, {index: 1.0})
        terms = dict(zip(node.arguments, node.weights, strict=True))
        return Form(self, terms, node.p) if terms else node.p

    def record(self, op: int, *arguments: Number, p: float = 0.0, q: float = 0.0) -> Form:
        """Record one non-linear operation."""
        indices = tuple(self.index(argument) for argument in arguments)
        index = self._add(Node(op, indices, (), float(p), float(q)))
        if index not in self._places and (place := current_place()):
            self._places[index] = place
        return Form(self, {index: 1.0})

    def ancestors(self, indices: Sequence[int]) -> list[int]:
        """List these nodes and all that they read, in the order of evaluation."""
        found, pending = set(indices), list(indices)
        while pending:
            new = set(self.nodes[pending.pop()].arguments) - found
            found |= new
            pending.extend(new)
        return sorted(found)

    def finish(self, results: Sequence[Number]) -> Graph:
        """Build the graph of `results`, without the nodes that they do not need."""
        return self._cut([self.index(result) for result in results]).graph

    def finish_with_lines(self, results: Sequence[Number]) -> Recording:
        """Do `finish` for a user's function, which may have read a condition behind our back."""
        outputs = [self.index(result) for result in results]
        recording, read = self._cut(outputs), set(self.ancestors(outputs))
        tests = [i for i, node in enumerate(self.nodes) if node.op == TEST and i not in read]
        if tests and self._is_finite(self.ancestors(tests := tests[:_MOST_DROPPED])):
            return recording._replace(dropped=self._cut(tests).graph)
        return recording

    def _is_finite(self, indices: Sequence[int]) -> bool:
        nodes = (self.nodes[index] for index in indices)
        return all(np.isfinite([n.p, *n.weights]).all() for n in nodes if n.op != CLIP)

    def _cut(self, outputs: Sequence[int]) -> Recording:
        kept = self.ancestors([*range(len(self.inputs)), *outputs])
        moved = {old: new for new, old in enumerate(kept)}
        nodes = [self.nodes[old] for old in kept]
        if not self._is_finite(kept):
            raise TracingError(
                "it computes with a constant that is NaN or infinite; check its parameters, and "
                "look for a division by zero"
            )
        nodes = [n._replace(arguments=[moved[old] for old in n.arguments]) for n in nodes]
        graph = build_graph(nodes, [moved[old] for old in outputs], self.state_dim, self.action_dim)
        places = {moved[old]: at for old, at in self._places.items() if old in moved}
        return Recording(graph, places, self.epsilon)
