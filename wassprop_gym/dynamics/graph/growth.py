"""How a scalar function grows: exactly if it is a quadratic, and else at most like a power."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose_nodes
from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.nodes import Graph, Node, list_nodes
from wassprop_gym.dynamics.graph.operations import OPERATIONS


def quadratic_matrix(graph: Graph, origin: Array) -> Array | None:
    """Return the symmetric `M` with `g(origin + d) = [d, 1] @ M @ [d, 1]`, if `g` is a quadratic.

    Affine nodes are held as vectors, and quadratic ones as matrices.
    """
    dim = graph.state_dim
    one = np.eye(dim + 1)[dim]

    def lifted(form: Array) -> Array:
        return form if form.ndim == 2 else np.outer(form, one)

    forms = list(np.column_stack([np.eye(dim), origin]))
    for node in list_nodes(graph)[dim:]:
        parts = [forms[argument] for argument in node.arguments]
        linear = all(part.ndim == 1 for part in parts)
        if node.op == ops.AFFINE:
            terms = [part if linear else lifted(part) for part in (one, *parts)]
            forms.append(np.tensordot([node.p, *node.weights], terms, 1))
        elif linear and (node.op == ops.MUL or (node.op, node.p) == (ops.POWER, 2)):
            forms.append(np.outer(parts[0], parts[-1]))
        else:
            return None
    matrix = lifted(forms[graph.outputs[0]])
    return np.asarray(matrix + matrix.T) / 2


def _node_growth(node: Node, sizes: Array, degrees: Array, least: Array) -> tuple[float, float]:
    """Bound a node by `size * s^degree`, given that of its arguments and their least values."""
    if node.op == ops.AFFINE:
        return abs(node.p) + float(np.abs(node.weights) @ sizes), degrees.max()
    if node.op == ops.MUL:
        return sizes.prod(), degrees.sum()
    if node.op in (ops.MAX, ops.MIN, ops.WHERE):
        return sizes[-2:].max(), degrees[-2:].max()
    growth = OPERATIONS[node.op].growth
    return (
        growth(sizes[0], degrees[0], least[0], node.p, node.q) if growth else (math.inf, math.inf)
    )


def max_growth(graph: Graph, reach: float) -> tuple[float, float]:
    """Return `(size, degree)` with `|g(x)| <= size s^degree` if `|x| <= reach s` and `s >= 1`."""
    space = np.full(graph.state_dim, np.inf)
    low, high = enclose_nodes(graph, -space, space)[:2]
    sizes, degrees = np.full(len(low), reach), np.ones(len(low))
    for index, node in enumerate(list_nodes(graph)[graph.state_dim :], graph.state_dim):
        read, largest = list(node.arguments), np.maximum(-low[index], high[index])
        if largest < math.inf:
            found = largest, 0.0
        elif math.isnan(largest):
            found = math.inf, math.inf
        else:
            found = _node_growth(node, sizes[read], degrees[read], low[read])
        sizes[index], degrees[index] = found
    return float(sizes[graph.outputs[0]] * (1 + 1e-12)), float(degrees[graph.outputs[0]])
