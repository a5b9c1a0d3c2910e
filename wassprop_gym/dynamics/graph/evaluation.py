"""A graph's value and Jacobian at a point."""

import functools
import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import LONG, add_scaled, dot
from wassprop_gym._jit.compile import entry, kernel, summing_kernel
from wassprop_gym._jit.references import by_reference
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
    columns: Array  # (LONG, nodes): what a dense layer reads, side by side


def empty_tape(nodes: int, dim: int) -> Tape:
    return Tape(np.zeros(nodes, dtype=POINT), np.zeros((nodes, dim)), np.zeros((LONG, nodes)))


@summing_kernel
def _long_value(edges: NDArray[Any], points: NDArray[Any]) -> float:
    total = 0.0
    for e in range(len(edges)):
        total += edges[e]["weight"] * points[np.uint64(edges[e]["node"])]["value"]
    return total


@kernel
def gather_layer(graph: Graph, node: int, table: Array, tape: Tape) -> None:
    """Copy the rows that a dense layer reads into `tape.columns`, if this is its first node."""
    start, stop = graph.nodes[node]["start"], graph.nodes[node]["stop"]
    for e in range(stop - start if graph.layers[node] == node else 0):
        for j in range(table.shape[1]):
            tape.columns[j, e] = table[graph.edges[start + e]["node"], j]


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
            if graph.layers[i] >= 0:
                value = _long_value(edges[start : node["stop"]], points)
            else:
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
        node, point, row = graph.nodes[i], tape.points[i], gradients[i]
        start, stop = node["start"], node["stop"]
        if i < dim or not node["moves"]:
            for j in range(dim):
                row[j] = 1.0 if i == j else 0.0
        elif node["op"] != AFFINE:
            for j in range(dim):
                row[j] = point["by_first"] * gradients[point["first"], j]
                if node["op"] == MUL:
                    row[j] += point["by_second"] * gradients[point["second"], j]
        elif dim >= LONG:
            for j in range(dim):
                row[j] = 0.0
            for e in range(start, stop):
                add_scaled(edges[e]["weight"], gradients[edges[e]["node"]], row)
        elif graph.layers[i] >= 0:
            gather_layer(graph, i, gradients, tape)
            for j in range(dim):
                row[j] = dot(graph.weights[start:stop], tape.columns[j])
        else:
            for j in range(dim):
                total = 0.0
                for edge in edges[start:stop]:
                    total += edge["weight"] * gradients[edge["node"], j]
                row[j] = total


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


@functools.lru_cache(maxsize=8)
def _kept_tape(nodes: int, dim: int, thread: int) -> Tape:
    """Making a tape costs more than evaluating one point. Each thread needs its own."""
    return empty_tape(nodes, dim)


def _batch(graph: Graph, points: ArrayLike, *, jacobians: bool) -> tuple[Array, Array]:
    inputs = as_rows(points, graph.state_dim + graph.action_dim)
    values = np.empty((len(inputs), len(graph.outputs)))
    slopes = np.empty((len(inputs) if jacobians else 0, len(graph.outputs), graph.state_dim))
    tape = _kept_tape(len(graph.nodes), graph.state_dim, threading.get_ident())
    _evaluate(graph, inputs, tape, values, slopes)
    return values, slopes


def evaluate(graph: Graph, points: ArrayLike) -> Array:
    """Return the outputs for rows `[x, u]`."""
    return _batch(graph, points, jacobians=False)[0]


def linearize(graph: Graph, points: ArrayLike) -> tuple[Array, Array]:
    """Return the outputs, and their Jacobians with respect to the state, for rows `[x, u]`."""
    return _batch(graph, points, jacobians=True)
