"""A graph's values alone. Without derivatives they lie side by side, which suits dense layers."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import dot
from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import AFFINE, HINGE, MAX, MIN, MUL, WHERE, Graph
from wassprop_gym.dynamics.graph.operations import at


@kernel
def compute(graph: Graph, state: Array, action: Array, values: Array, layer: Array) -> None:
    """Write every node's value, as `run` does. `layer` is scratch of the same size."""
    edges, dim = graph.edges, graph.state_dim
    for i in range(dim + graph.action_dim):
        values[i] = state[i] if i < dim else action[i - dim]
    for i in range(dim + graph.action_dim, len(graph.nodes)):
        node = graph.nodes[i]
        op, start, stop, value = node["op"], node["start"], node["stop"], node["p"]
        if graph.layers[i] >= 0:
            for e in range(start, stop if graph.layers[i] == i else start):
                layer[e - start] = values[edges[e]["node"]]
            value += dot(graph.weights[start:stop], layer)
        elif op == AFFINE:
            for e in range(start, stop):
                value += edges[e]["weight"] * values[edges[e]["node"]]
        else:
            a, b = values[edges[start]["node"]], values[edges[stop - 1]["node"]]
            if op == HINGE:
                value = a * (1.0 if a > 0 else value)
            elif op == MUL:
                value = a * b
            elif op == MAX or op == MIN:
                value = b if (b > a if op == MAX else b < a) or math.isnan(b) else a
            elif op == WHERE:
                value = values[edges[start + 1]["node"]] if a > 0 else a if math.isnan(a) else b
            else:
                value = at(op, value, node["q"], a)[0]
        values[i] = value
