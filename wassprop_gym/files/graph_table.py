"""A traced function as a certificate spells it."""

from typing import Annotated, Any

from wassprop_gym.dynamics.graph.nodes import NAMES, OUTWARD, Graph, Node, build_graph, list_nodes
from wassprop_gym.files import limits
from wassprop_gym.files.tables import (
    Count,
    ExtendedNumber,
    Integer,
    Items,
    Table,
    Whole,
    length_within,
    suggest,
    within,
)

_STORED = [name for name in NAMES if name != NAMES[OUTWARD]]  # An ODE is stored by its derivative.


class NodeTable(Table):
    """One operation on earlier nodes."""

    op: str
    arguments: Items[Integer] = []  # noqa: RUF012 (pydantic copies defaults)
    weights: Items[float] = []  # noqa: RUF012
    p: ExtendedNumber = 0.0
    q: ExtendedNumber = 0.0

    def build(self) -> Node:
        if self.op not in _STORED:
            raise ValueError(f"unknown operation {self.op[:60]!r}; {suggest(self.op, _STORED)}")
        return Node(NAMES.index(self.op), self.arguments, self.weights, self.p, self.q)


class GraphTable(Table):
    """The nodes in the order of evaluation, inputs first, and those that are outputs."""

    state_dim: Annotated[Count, within(limits.DIMENSION)]
    action_dim: Annotated[Whole, within(limits.DIMENSION)]
    outputs: Annotated[Items[Integer], length_within(limits.DIMENSION)]
    nodes: Annotated[Items[NodeTable], length_within(limits.NODES)]

    def build(self) -> Graph:
        """Return the graph, with every index checked."""
        edges = sum(len(node.arguments) for node in self.nodes)
        limits.check_graph_size(len(self.nodes), edges, self.state_dim)
        nodes = [node.build() for node in self.nodes]
        return build_graph(nodes, self.outputs, self.state_dim, self.action_dim)


def describe_graph(graph: Graph) -> dict[str, Any]:
    """Return what a `GraphTable` reads. Operations go by name, and empty fields are left out."""
    nodes = [node._asdict() | {"op": NAMES[node.op]} for node in list_nodes(graph)]
    return {
        "state_dim": graph.state_dim,
        "action_dim": graph.action_dim,
        "outputs": graph.outputs,
        "nodes": [{key: value for key, value in node.items() if value} for node in nodes],
    }
