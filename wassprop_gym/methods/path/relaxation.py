"""Write a graph over the funnel as a linear map with bounded errors: affine arithmetic.

Every node is an affine function of its arguments, plus an error of its `own` that is bounded while
the state is in the funnel. By induction it equals `center + gradient . (x - m)`, give or take
`error`. The range of a non-linear node's argument comes from measuring the funnel along that
gradient, so correlations are kept. Each node also carries a plain interval, which knows more after
a saturation. NaN marks a node that may be undefined.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import dot
from wassprop_gym._jit.compile import inline_kernel, kernel, row_kernel, summing_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.enclosures.lines import enclose_by_lines
from wassprop_gym.dynamics.graph.nodes import AFFINE, CLIP, MAX, MIN, MUL, WHERE, Graph
from wassprop_gym.dynamics.graph.operations import at
from wassprop_gym.methods.path.funnel import KICKS, Funnel, extent, width
from wassprop_gym.methods.path.maps import ABSOLUTE, OVERALL, OWN, PathMap

FORM = np.dtype(
    [
        *((name, "f8") for name in ("center", "error", "own", "low", "high")),
        ("reach", "f8"),  # of `gradient . (x - m)`; NaN until it is needed
        ("kicks", "f8"),  # their part of that
        ("size", "f8"),  # of the own error's effect on the outputs, for whoever traces that
        *(("curve", "f8"), ("offset", "f8")),  # for `curvature`
        *(("first", "i8"), ("second", "i8"), ("by_first", "f8"), ("by_second", "f8")),
        ("moves", "?"),  # if not, the gradient is 0, and is not written
    ],
    align=True,
)


@by_reference
class Forms(NamedTuple):
    nodes: NDArray[Any]
    gradients: Array
    relied: NDArray[np.bool_]  # (1,): set once some form holds only inside the funnel
    columns: Array  # (n + 4, nodes): what a dense layer reads, side by side


def empty_forms(nodes: int, dim: int) -> Forms:
    relied, columns = np.zeros(1, dtype=np.bool_), np.zeros((dim + 4, nodes))
    return Forms(np.zeros(nodes, FORM), np.eye(nodes, dim), relied, columns)


@inline_kernel
def _is_constant(form: Any) -> bool:
    return bool(not form["moves"] and form["error"] == 0)


@kernel
def span(forms: Forms, funnel: Funnel, index: int) -> tuple[float, float]:
    """Return a node's range over the funnel."""
    form = forms.nodes[index]
    if _is_constant(form):
        return form["center"], form["center"]
    if math.isnan(form["reach"]):
        parts = extent(funnel, forms.gradients[index])
        form["reach"], form["kicks"] = width(funnel, parts), parts[1]
    half = form["reach"] + form["error"]
    if not (half + abs(form["center"]) < math.inf and form["low"] <= form["high"]):
        return math.nan, math.nan
    low = min(max(form["center"] - half, form["low"]), form["high"])
    return low, max(min(form["center"] + half, form["high"]), low)


@row_kernel
def _mix(
    forms: Forms, index: int, a: int, by_a: float, b: int, by_b: float, offset: float, own: float
) -> None:
    """Set a node to `by_a * a + by_b * b + offset`, give or take `own`."""
    form, first, second = forms.nodes[index], forms.nodes[a], forms.nodes[b]
    form["first"], form["second"], form["by_first"], form["by_second"] = a, b, by_a, by_b
    form["center"], form["own"] = by_a * first["center"] + by_b * second["center"] + offset, own
    form["error"] = abs(by_a) * first["error"] + abs(by_b) * second["error"] + own
    with_a, with_b = first["moves"] and by_a != 0, second["moves"] and by_b != 0
    form["moves"], form["reach"], form["kicks"] = with_a or with_b, 0.0, 0.0
    gradients = forms.gradients
    if with_a and with_b:
        form["reach"] = math.nan
        for j in range(gradients.shape[1]):
            gradients[index, j] = by_a * gradients[a, j] + by_b * gradients[b, j]
    elif with_a or with_b:
        source, weight = (a, by_a) if with_a else (b, by_b)
        form["reach"] = abs(weight) * forms.nodes[source]["reach"]
        form["kicks"] = abs(weight) * forms.nodes[source]["kicks"]
        for j in range(gradients.shape[1]):
            gradients[index, j] = weight * gradients[source, j]


@row_kernel
def _sum(graph: Graph, index: int, forms: Forms) -> None:
    node, form, gradient = graph.nodes[index], forms.nodes[index], forms.gradients[index]
    center = low = high = node["p"]
    error, reach, kicks, moving = 0.0, 0.0, 0.0, 0
    for e in range(node["start"], node["stop"]):
        weight, source = graph.edges[e]["weight"], graph.edges[e]["node"]
        term = forms.nodes[source]
        center, error = center + weight * term["center"], error + abs(weight) * term["error"]
        low += weight * (term["low"] if weight > 0 else term["high"])
        high += weight * (term["high"] if weight > 0 else term["low"])
        if term["moves"]:
            row = forms.gradients[source]
            reach, kicks = abs(weight) * term["reach"], abs(weight) * term["kicks"]
            for j in range(len(gradient)):
                gradient[j] = weight * row[j] + (gradient[j] if moving else 0.0)
            moving += 1
    form["center"], form["error"], form["own"] = center, error, 0.0
    form["low"], form["high"], form["moves"] = low, high, moving > 0
    form["reach"], form["kicks"] = (reach if moving < 2 else math.nan), kicks


@kernel
def _gather_layer(graph: Graph, index: int, forms: Forms) -> None:
    """Copy the forms that a dense layer reads: the gradient, and then four numbers."""
    node, columns, dim = graph.nodes[index], forms.columns, forms.gradients.shape[1]
    for e in range(node["stop"] - node["start"]):
        source = graph.edges[node["start"] + e]["node"]
        term = forms.nodes[source]
        for j in range(dim):
            columns[j, e] = forms.gradients[source, j] if term["moves"] else 0.0
        columns[dim, e], columns[dim + 1, e] = term["center"], term["error"]
        columns[dim + 2, e], columns[dim + 3, e] = term["low"], term["high"]


@summing_kernel
def _dense_sum(graph: Graph, index: int, forms: Forms) -> None:
    """Do `_sum` for a later node of a dense layer, whose arguments are gathered."""
    node, form, dim = graph.nodes[index], forms.nodes[index], forms.gradients.shape[1]
    weights, columns = graph.weights[node["start"] : node["stop"]], forms.columns
    errors, lows, highs = columns[dim + 1], columns[dim + 2], columns[dim + 3]
    error = low = high = 0.0
    for e in range(len(weights)):
        weight, bottom, top = weights[e], lows[e], highs[e]
        error += abs(weight) * errors[e]
        low += weight * (bottom if weight > 0 else top)
        high += weight * (top if weight > 0 else bottom)
    for j in range(dim):
        forms.gradients[index, j] = dot(weights, columns[j])
    form["center"], form["error"], form["own"] = dot(weights, columns[dim]) + node["p"], error, 0.0
    form["low"], form["high"] = low + node["p"], high + node["p"]
    form["moves"] = forms.nodes[graph.layers[index]]["moves"]
    form["reach"], form["kicks"] = (math.nan if form["moves"] else 0.0), 0.0


@row_kernel
def _kicks_product(funnel: Funnel, first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        if first[i] != 0:
            for j in range(len(second)):
                total += first[i] * funnel.shapes[i, j, KICKS] * second[j]
    return total


@kernel
def _multiply(forms: Forms, funnel: Funnel, index: int, a: int, b: int) -> None:
    """`a b = b0 a + a0 b - a0 b0 + (a - a0)(b - b0)`, for any `a0` and `b0`.

    Around the centres, the kicks' part of the last product is a product of two linear forms on an
    ellipsoid `E`, whose range is `(first' E second +- the product of their reaches) / 2`.
    """
    first, second, form = forms.nodes[a], forms.nodes[b], forms.nodes[index]
    a_low, a_high, b_low, b_high = first["low"], first["high"], second["low"], second["high"]
    a0, b0, shift, own = first["center"], second["center"], 0.0, 0.0
    if not (_is_constant(first) or _is_constant(second)):
        forms.relied[0] |= first["moves"] or second["moves"]
        (a_low, a_high), (b_low, b_high) = span(forms, funnel, a), span(forms, funnel, b)
        own = (first["reach"] + first["error"]) * (second["reach"] + second["error"])
        kicks = first["kicks"] * second["kicks"]
        if kicks > 0.05 * own:
            own -= kicks / 2
            shift = _kicks_product(funnel, forms.gradients[a], forms.gradients[b]) / 2
        boxed = (a_high - a_low) * (b_high - b_low) / 4
        if not boxed >= own:
            a0, b0, shift, own = (a_low + a_high) / 2, (b_low + b_high) / 2, 0.0, boxed
    _mix(forms, index, a, b0, b, a0, shift - a0 * b0, own)
    corners = a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high
    form["low"], form["high"] = min(corners), max(corners)
    if _is_constant(form):
        form["center"] = form["low"] = form["high"] = first["center"] * second["center"]


@kernel
def _choose(forms: Forms, funnel: Funnel, index: int, op: int, a: int, b: int) -> None:
    """Enclose `max`, `min` or an undecided `where`, as `b` plus a function of `d = a - b`.

    The first two are a hinge of `d`, which lies along its chord. The last is `d` or 0.
    """
    first, second, form = forms.nodes[a], forms.nodes[b], forms.nodes[index]
    _mix(forms, index, a, 1.0, b, -1.0, 0.0, 0.0)
    form["low"], form["high"] = first["low"] - second["high"], first["high"] - second["low"]
    forms.relied[0] |= first["moves"] or second["moves"]
    low, high = span(forms, funnel, index)
    share, shift, own = 0.5, 0.0, (max(-low, high) / 2 if low <= high else math.nan)
    bottom, top = min(first["low"], second["low"]), max(first["high"], second["high"])
    if op != WHERE and low <= high:
        share = 1.0 if low >= 0 else 0.0 if high <= 0 else high / (high - low)
        own = -share * min(low, 0.0) / 2
        share, shift = (share, own) if op == MAX else (1 - share, -own)
        bottom = max(first["low"], second["low"]) if op == MAX else bottom
        top = min(first["high"], second["high"]) if op == MIN else top
    _mix(forms, index, a, share, b, 1 - share, shift, own)
    form["low"], form["high"] = bottom, top


@kernel
def _apply(forms: Forms, funnel: Funnel, index: int, op: int, p: float, q: float, a: int) -> None:
    argument, form = forms.nodes[a], forms.nodes[index]
    forms.relied[0] |= argument["moves"]
    low, high = argument["low"], argument["high"]
    if not (op == CLIP and p <= low <= high <= q):
        low, high = span(forms, funnel, a)
    if op == CLIP and p <= low <= high <= q:
        _mix(forms, index, a, 1.0, a, 0.0, 0.0, 0.0)
        form["low"], form["high"] = low, high
    elif low < high:
        slope, least, most, form["low"], form["high"] = enclose_by_lines(op, p, q, low, high)
        offset = (least + most) / 2 - slope * (low + high) / 2
        _mix(forms, index, a, slope, a, 0.0, offset, (most - least) / 2)
    else:
        form["low"] = form["high"] = value = at(op, p, q, low)[0]
        _mix(forms, index, a, 0.0, a, 0.0, value, 0.0 if low == high else math.nan)


@kernel
def place_inputs(step: PathMap, funnel: Funnel, action: Array, forms: Forms) -> None:
    """The state is in the funnel and in the domain, and each slack input is an error of its own."""
    dim, fixed, largest = step.graph.state_dim, step.graph.action_dim - len(step.slack), 0.0
    for i in range(dim):
        form, center, reach = forms.nodes[i], funnel.center[i], funnel.widths[i]
        form["center"], form["error"], form["own"], form["moves"] = center, 0.0, 0.0, True
        form["reach"], form["kicks"] = reach, funnel.extents[i, 1]
        form["low"] = min(max(center - reach, step.limits[0, i]), step.limits[1, i])
        form["high"] = max(min(center + reach, step.limits[1, i]), step.limits[0, i])
        largest = max(largest, abs(center) + reach)
    for i in range(step.graph.action_dim):
        form, center, half = forms.nodes[dim + i], 0.0, 0.0
        if i < fixed:
            center = action[i]
        else:
            row, j = step.slack[i - fixed], min(i - fixed, dim - 1)
            half = row[OWN] * (abs(funnel.center[j]) + funnel.widths[j]) + row[OVERALL] * largest
            forms.relied[0] |= half > 0
            half += row[ABSOLUTE]
        form["center"], form["error"], form["own"], form["moves"] = center, half, half, False
        form["low"], form["high"] = center - half, center + half
        form["reach"] = form["kicks"] = 0.0


@kernel
def relax(graph: Graph, funnel: Funnel, forms: Forms) -> None:
    """Write every node's form, given those of the inputs."""
    gathered = -1
    for index in range(graph.state_dim + graph.action_dim, len(graph.nodes)):
        node, form = graph.nodes[index], forms.nodes[index]
        op, layer = node["op"], graph.layers[index]
        if 0 <= layer < index:
            if layer != gathered:
                _gather_layer(graph, index, forms)
            _dense_sum(graph, index, forms)
            gathered = layer
            continue
        if op == AFFINE:
            _sum(graph, index, forms)
            continue
        a, b = graph.edges[node["start"]]["node"], graph.edges[node["stop"] - 1]["node"]
        if op == MUL:
            _multiply(forms, funnel, index, a, b)
        elif op == MAX or op == MIN:
            _choose(forms, funnel, index, op, a, b)
        elif op == WHERE:
            test, a = forms.nodes[a], graph.edges[node["start"] + 1]["node"]
            low, high = span(forms, funnel, graph.edges[node["start"]]["node"])
            forms.relied[0] |= graph.nodes[graph.edges[node["start"]]["node"]]["moves"]
            if low > 0 or high < 0 or (high == 0 and _is_constant(test)):
                a = a if low > 0 else b
                _mix(forms, index, a, 1.0, a, 0.0, 0.0, 0.0)
                form["low"], form["high"] = forms.nodes[a]["low"], forms.nodes[a]["high"]
            else:
                _choose(forms, funnel, index, op, a, b)
                form["error"] += 0.0 if low <= high else math.nan
        else:
            _apply(forms, funnel, index, op, node["p"], node["q"], a)
        if not form["error"] + abs(form["center"]) < math.inf:
            form["center"] = form["error"] = form["low"] = form["high"] = math.nan
