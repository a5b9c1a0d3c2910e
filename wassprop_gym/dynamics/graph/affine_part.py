"""Split a map into the part that is affine in the state, and the rest."""

from typing import NamedTuple

import numpy as np

from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph, Node, build_graph, list_nodes


class AffineSplit(NamedTuple):
    """`f(x, u) = A x + rest(x, u)` for a matrix `A` of at most this spectral `norm`."""

    norm: float
    rest: Graph


def split_affine(graph: Graph) -> AffineSplit:
    """`A` gathers the paths from the state to the outputs that pass through affine nodes only.

    Each node on such a path gets a twin, which reads 0 for the state and twins for other nodes. By
    induction a node is its row of `A` times the state, plus its twin. So `rest` never subtracts
    `A x`, and its enclosure is bounded wherever those of the non-linear nodes are.
    """
    nodes, dim = list_nodes(graph), graph.state_dim
    rows, twins = np.eye(len(nodes), dim), [len(nodes)] * dim + list(range(dim, len(nodes)))
    added = [Node(AFFINE)]
    for index, node in enumerate(nodes):
        if node.op == AFFINE and rows[list(node.arguments)].any():
            rows[index] = np.asarray(node.weights) @ rows[list(node.arguments)]
            twins[index] = len(nodes) + len(added)
            added.append(node._replace(arguments=[twins[read] for read in node.arguments]))
    matrix, outputs = rows[graph.outputs], [twins[output] for output in graph.outputs]
    norm = np.linalg.norm(matrix, 2) * (1 + 1e-13) if np.isfinite(matrix).all() else np.inf
    return AffineSplit(float(norm), build_graph(nodes + added, outputs, dim, graph.action_dim))
