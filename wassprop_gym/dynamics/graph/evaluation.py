"""A graph's value and Jacobian at a point."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import Array
from wassprop_gym._compile import entry, kernel
from wassprop_gym._references import by_reference
from wassprop_gym.dynamics.graph.nodes import AFFINE, MAX, MIN, MUL, WHERE, Graph
from wassprop_gym.dynamics.graph.operations import at

# A node that is not affine changes by `by_first` times the change of the node `first`, plus
# `by_second` times that of `second`. A selection (max, min, where) has its choice as `first`.
POINT = np.dtype(
    [
        ("value", "f8"),
        ("first", "i8"),
        ("second", "i8"),
        ("by_first", "f8"),
        ("by_second", "f8"),
        ("curve", "f8"),
    ]
)


@by_reference
class Tape(NamedTuple):
    """Every node's value, local derivatives, and gradient with respect to the state."""

    points: NDArray[Any]
    gradients: Array


def empty_tape(nodes: int, dim: int) -> Tape:
    return Tape(np.zeros(nodes, dtype=POINT), np.zeros((nodes, dim)))


@kernel
def run(graph: Graph, state: Array, action: Array, points: NDArray[Any]) -> None:
    """Evaluate every node."""
    edges, dim = graph.edges, graph.state_dim
    for i in range(dim):
        points[i]["value"] = state[i]
    for i in range(graph.action_dim):
        points[dim + i]["value"] = action[i]
    for i in range(dim + graph.action_dim, len(graph.nodes)):
        node, point = graph.nodes[i], points[i]
        op, start = node["op"], node["start"]
        if op == AFFINE:
            value = 0.0
            for e in range(start, node["stop"]):
                value += edges[e]["weight"] * points[edges[e]["node"]]["value"]
            point["value"] = value + node["p"]
            continue
        first, second = edges[start]["node"], edges[node["stop"] - 1]["node"]
        a, b = points[first]["value"], points[second]["value"]
        by_first, by_second, curve = 1.0, 0.0, 0.0
        if op == MUL:
            value, by_first, by_second = a * b, b, a
        elif op == MAX or op == MIN:
            if (b > a if op == MAX else b < a) or math.isnan(b):
                first, second = second, first
            value = points[first]["value"]
        elif op == WHERE:
            first, second = (edges[start + 1]["node"] if a > 0 else second), first
            value = a if math.isnan(a) else points[first]["value"]
        else:
            value, by_first, curve = at(op, node["p"], node["q"], a)
        point["value"], point["first"], point["second"] = value, first, second
        point["by_first"], point["by_second"], point["curve"] = by_first, by_second, curve


@kernel
def differentiate(graph: Graph, tape: Tape) -> None:
    """Apply the chain rule forward, at the point of the last `run`."""
    edges, gradients, dim = graph.edges, tape.gradients, graph.state_dim
    for i in range(len(graph.nodes)):
        node, point = graph.nodes[i], tape.points[i]
        for j in range(dim):
            total = 0.0
            if i < dim:
                total = 1.0 if i == j else 0.0
            elif node["op"] == AFFINE:
                for e in range(node["start"], node["stop"]):
                    total += edges[e]["weight"] * gradients[edges[e]["node"], j]
            elif node["moves"]:
                total = point["by_first"] * gradients[point["first"], j]
                if node["op"] == MUL:
                    total += point["by_second"] * gradients[point["second"], j]
            gradients[i, j] = total


@entry
def _evaluate(graph: Graph, inputs: Array, tape: Tape, values: Array, jacobians: Array) -> None:
    dim = graph.state_dim
    for row in range(len(inputs)):
        run(graph, inputs[row, :dim], inputs[row, dim:], tape.points)
        for k, output in enumerate(graph.outputs):
            values[row, k] = tape.points[output]["value"]
        if len(jacobians):
            differentiate(graph, tape)
            for k, output in enumerate(graph.outputs):
                for j in range(dim):
                    jacobians[row, k, j] = tape.gradients[output, j]


def as_rows(rows: ArrayLike, width: int, count: int | None = None) -> Array:
    """Check a batch before a kernel, which checks no index, reads it."""
    array = np.array(rows, dtype=np.float64, order="C")
    if array.ndim != 2 or array.shape[1] != width or count not in (None, len(array)):
        raise ValueError(f"expected shape ({count or 'rows'}, {width}), got shape {array.shape}")
    return array


def _batch(graph: Graph, points: ArrayLike, *, jacobians: bool) -> tuple[Array, Array]:
    inputs = as_rows(points, graph.state_dim + graph.action_dim)
    values = np.empty((len(inputs), len(graph.outputs)))
    slopes = np.empty((len(inputs) if jacobians else 0, len(graph.outputs), graph.state_dim))
    _evaluate(graph, inputs, empty_tape(len(graph.nodes), graph.state_dim), values, slopes)
    return values, slopes


def evaluate(graph: Graph, points: ArrayLike) -> Array:
    """Return the outputs for rows `[x, u]`."""
    return _batch(graph, points, jacobians=False)[0]


def linearize(graph: Graph, points: ArrayLike) -> tuple[Array, Array]:
    """Return the outputs, and their Jacobians with respect to the state, for rows `[x, u]`."""
    return _batch(graph, points, jacobians=True)
