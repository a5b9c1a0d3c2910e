"""Take the funnel through one step of a map.

The nodes' own errors reach the outputs linearly, so one backward pass gives the direction of each.
An error that moves several coordinates together, as a saturated action's does, becomes one
generator, which later ones join if they are nearly parallel. All else goes into a box.
"""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import add_scaled
from wassprop_gym._jit.compile import kernel, row_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph
from wassprop_gym.methods.path.curvature import LEAST_NEURONS, cancel_curvature
from wassprop_gym.methods.path.funnel import MERGED, Funnel, add_source, carry, measure_axes
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.relaxation import Forms, empty_forms, place_inputs, relax
from wassprop_gym.methods.path.sources import Source

_ROUNDING = 4e-15  # of the largest coordinate
_SLIGHT = 1e-4  # a part of the funnel's width that is not worth a generator


@by_reference
class Linear(NamedTuple):
    """The last step, as `x' - m' = matrix (x - m)` plus errors along `columns` and in a `box`."""

    forms: Forms
    matrix: Array
    columns: Array  # (most, n)
    box: Array
    effects: Array  # (nodes, n): of each node on the outputs
    weights: Array  # (n,): one over the next funnel's widths, roughly


def empty_linear(nodes: int, dim: int) -> Linear:
    return Linear(
        empty_forms(nodes, dim),
        np.zeros((dim, dim)),
        np.zeros((dim // 2 + 2, dim)),
        np.zeros(dim),
        np.zeros((nodes, dim)),
        np.zeros(dim),
    )


@kernel
def _scatter_layer(graph: Graph, index: int, forms: Forms, effects: Array) -> None:
    node = graph.nodes[index]
    for e in range(node["stop"] - node["start"]):
        source = graph.edges[node["start"] + e]["node"]
        for j in range(effects.shape[1] if forms.nodes[source]["error"] != 0 else 0):
            effects[source, j] += forms.columns[j, e]


@row_kernel
def trace_effects(graph: Graph, forms: Forms, effects: Array) -> None:
    """Write the effect on the outputs of every node that has an error."""
    size = effects.shape[1]
    for index in range(len(graph.nodes)):
        if forms.nodes[index]["error"] != 0:
            for j in range(size):
                effects[index, j] = 0.0
    for j in range(size):
        effects[graph.outputs[j], j] = 1.0
    pending = -1  # the dense layer whose effects wait in the forms' columns
    for index in range(len(graph.nodes) - 1, graph.state_dim + graph.action_dim - 1, -1):
        node, form, layer = graph.nodes[index], forms.nodes[index], graph.layers[index]
        if index == pending:
            _scatter_layer(graph, index, forms, effects)
        if not form["own"] < form["error"] < math.inf:
            continue
        if 0 <= layer < index:
            weights = graph.weights[node["start"] : node["stop"]]
            for j in range(size):
                if layer != pending:
                    forms.columns[j, : len(weights)] = 0.0
                add_scaled(effects[index, j], weights, forms.columns[j])
            pending = layer
            continue
        affine = node["op"] == AFFINE
        for e in range(node["stop"] - node["start"] if affine else 2):
            source, weight = (
                (form["second"], form["by_second"]) if e else (form["first"], form["by_first"])
            )
            if affine:
                edge = graph.edges[node["start"] + e]
                source, weight = edge["node"], edge["weight"]
            if weight != 0 and forms.nodes[source]["error"] != 0:
                for j in range(size):
                    effects[source, j] += weight * effects[index, j]


@row_kernel
def _join(column: Array, error: Array, size: float, weights: Array) -> bool:
    """Lengthen a column by the part of an error along it, if little is left of the error then."""
    along = length = left = 0.0
    for j in range(len(column)):
        along += column[j] * error[j] * weights[j] * weights[j]
        length += (column[j] * weights[j]) ** 2
    along /= length
    for j in range(len(column)):
        left += abs(error[j] - along * column[j]) * weights[j]
    if not left < 0.15 * size:
        return False
    for j in range(len(column)):
        error[j] -= along * column[j]
        column[j] *= 1 + abs(along)
    return True


@row_kernel
def _sizes(error: Array, weights: Array) -> tuple[float, float]:
    """Return the sum and the largest of an error's entries, as parts of the funnel's widths."""
    total = most = 0.0
    for j in range(len(error)):
        total, most = total + abs(error[j]) * weights[j], max(most, abs(error[j]) * weights[j])
    return total, most


@row_kernel
def _gather(graph: Graph, linear: Linear) -> tuple[int, float]:
    """Sort the errors into columns and the box, the large ones first.

    Return the number of columns, and the non-linear nodes' errors as a part of the funnel's width.
    """
    nodes, effects, weights = linear.forms.nodes, linear.effects, linear.weights
    dim, largest, strain, count = len(weights), 0.0, 0.0, 0
    for index in range(dim, len(graph.nodes)):
        form = nodes[index]
        form["size"] = 0.0
        if form["own"] != 0 and form["error"] < math.inf:
            for j in range(dim):
                effects[index, j] *= form["own"]
            form["size"] = size = _sizes(effects[index], weights)[0]
            largest = max(largest, size)
            strain += size if index >= dim + graph.action_dim else 0.0
    for large in (True, False):
        for index in range(dim, len(graph.nodes)):
            size = nodes[index]["size"]
            if size == 0 or (size > 0.3 * largest) != large:
                continue
            error, joined = effects[index], False
            if size > _SLIGHT and _sizes(error, weights)[1] < 0.98 * size:
                for c in range(count):
                    joined = joined or _join(linear.columns[c], error, size, weights)
                if not joined and count < len(linear.columns) and size > 0.03 * largest:
                    for j in range(dim):
                        linear.columns[count, j], error[j] = error[j], 0.0
                    count += 1
            for j in range(dim):
                linear.box[j] += abs(error[j])
    return count, strain / math.sqrt(dim)


@row_kernel
def _free_generator(funnel: Funnel, weights: Array, total: float) -> tuple[int, float]:
    """Return a place for a generator. One that stood there joins the sum of `_add_errors`."""
    head, generators = funnel.head[0], funnel.generators
    if head["count"] < generators.shape[1]:
        head["count"] += 1
        return head["count"] - 1, total
    place, size = head["oldest"], 1e-200
    head["oldest"] = place + 1 if place + 1 < head["count"] else head["pinned"]
    column = funnel.matrices[0, 0]
    for i in range(len(weights)):
        column[i] = generators[i, place]
        size += (column[i] * weights[i]) ** 2
    size = math.sqrt(size)
    for i in range(len(weights)):
        weight = column[i] / size
        if weight != 0:
            for j in range(len(weights)):
                funnel.shapes[i, j, MERGED] += weight * column[j]
    return place, total + size


@kernel
def _add_errors(funnel: Funnel, linear: Linear, columns: int) -> None:
    """Add the columns and the box as generators, and merge the slight and the old ones.

    By Cauchy-Schwarz, a sum of ellipsoids `Q_k`, which may be segments, lies in the sum of
    `Q_k / s_k` times the sum of `s_k`, for any positive sizes `s_k`.
    """
    shapes, weights, dim, total = funnel.shapes, linear.weights, len(linear.box), 1e-200
    for i in range(dim):
        total += shapes[i, i, MERGED] * weights[i] * weights[i]
    total = math.sqrt(total)
    for i in range(dim):
        for j in range(dim):
            shapes[i, j, MERGED] /= total
    for c in range(columns + dim):
        axis = c - columns
        size = linear.box[max(axis, 0)] * weights[max(axis, 0)]
        if axis >= 0 and size < _SLIGHT:
            shapes[axis, axis, MERGED] += linear.box[axis] / weights[axis]
            total += size
            continue
        place, total = _free_generator(funnel, weights, total)
        for j in range(dim):
            along = linear.box[j] if j == axis else 0.0
            funnel.generators[j, place] = linear.columns[c, j] if axis < 0 else along
    for i in range(dim):
        for j in range(dim):
            shapes[i, j, MERGED] *= total


@kernel
def advance_funnel(
    step: PathMap, action: Array, noise: Source, spend: float, funnel: Funnel, linear: Linear
) -> float:
    """Move the funnel on. Return the strain, as in `_gather`, or infinity on overflow."""
    place_inputs(step, funnel, action, linear.forms)
    relax(step.graph, funnel, linear.forms)
    return apply_forms(step, noise, spend, funnel, linear)


@kernel
def apply_forms(
    step: PathMap, noise: Source, spend: float, funnel: Funnel, linear: Linear
) -> float:
    """Do the rest of `advance_funnel`, once the map's forms over this funnel are written."""
    graph, forms, dim = step.graph, linear.forms, len(funnel.center)
    size = errors = 0.0
    for i in range(dim):
        form = forms.nodes[graph.outputs[i]]
        size = max(size, abs(form["center"]), abs(funnel.center[i]))
        funnel.center[i], errors = form["center"] + noise.mean[i], errors + form["error"]
        for j in range(dim):
            linear.matrix[i, j] = forms.gradients[graph.outputs[i], j] if form["moves"] else 0.0
    if not errors < math.inf:
        return math.inf
    carry(funnel, linear.matrix)
    add_source(funnel, noise, spend)
    measure_axes(funnel)
    for i in range(dim):
        linear.box[i] = _ROUNDING * max(size, abs(funnel.center[i])) + 1e-140
        linear.weights[i] = 1 / (
            funnel.widths[i] + forms.nodes[graph.outputs[i]]["error"] + linear.box[i]
        )
    columns, strain = 0, 0.0
    if errors > 0:
        trace_effects(graph, forms, linear.effects)
        if step.directions >= LEAST_NEURONS:
            effects, weights, box = linear.effects, linear.weights, linear.box
            cancel_curvature(graph, forms, effects, weights, funnel.center, box, funnel.matrices)
        columns, strain = _gather(graph, linear)
    _add_errors(funnel, linear, columns)
    return strain if measure_axes(funnel) else math.inf
