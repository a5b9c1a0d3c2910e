"""Let the second-order errors of a network's neurons cancel.

A neuron's argument is `a0 + l + r`, where `l` is linear in `v = x - m`, `|l| <= reach` and
`|r| <= error`. With its form's `center` and slope `s`, its own error is

    (f(a0) - center) + f'' l^2 / 2 + [(f' - s)(l + r) + f'' (l r + r^2 / 2) + bend].

Own errors reach the outputs linearly. So the first terms add up to a constant, and the second to
one quadratic in `v` for each output, which is bounded on the funnel's bounding box. Only the
bracket is left as the neuron's own error. A trained network is far flatter than its neurons are.
"""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import TANH, Graph
from wassprop_gym.dynamics.graph.operations import at, bend
from wassprop_gym.methods.path.relaxation import Forms

_MOST_STATES = 8  # the work grows with the cube
LEAST_NEURONS = 8
_WORTH = 0.7  # the quadratic's error is a box, which must be smaller to make up for its corners


@kernel
def _split_neurons(graph: Graph, forms: Forms) -> int:
    """Note the terms of each neuron whose bracket, as its `size`, is below its own error."""
    count = 0
    for index in range(len(graph.nodes)):
        node, form = graph.nodes[index], forms.nodes[index]
        form["curve"] = 0.0
        if node["op"] >= TANH and form["own"] > 0:
            argument = forms.nodes[form["first"]]
            center, reach, error = argument["center"], argument["reach"], argument["error"]
            value, slope, curve = at(node["op"], node["p"], node["q"], center)
            left = bend(node["op"], node["p"], node["q"], center, slope, curve, reach + error)
            left += abs(slope - form["by_first"]) * (reach + error) + 1e-15 * abs(value)
            left += abs(curve) * error * (reach + error / 2)
            if argument["moves"] and left < form["own"] and curve != 0:
                form["curve"], form["offset"], form["size"] = curve, value - form["center"], left
                count += 1
    return count


@kernel
def _quadratic_range(graph: Graph, forms: Forms, effects: Array, k: int) -> tuple[float, float]:
    """Return the middle and the half-width of output `k`'s quadratic. A square is not negative."""
    middle = half = 0.0
    for i in range(graph.state_dim):
        for j in range(i + 1):
            total = 0.0
            for index in range(len(graph.nodes)):
                form = forms.nodes[index]
                if form["curve"] != 0:
                    row = forms.gradients[form["first"]]
                    total += effects[index, k] * form["curve"] * row[i] * row[j]
            total *= forms.nodes[i]["reach"] * forms.nodes[j]["reach"]
            middle += total / 4 if i == j else 0.0
            half += abs(total) / 4 if i == j else abs(total)
    return middle, half


@kernel
def cancel_curvature(
    graph: Graph,
    forms: Forms,
    effects: Array,
    weights: Array,
    center: Array,
    box: Array,
    scratch: Array,
) -> None:
    """Move the errors' second order to the next funnel's `center` and `box`, if that shrinks them.

    `effects` is from `trace_effects`, `weights` gives the units, and `scratch` is two matrices.
    """
    dim, shifts, halves = graph.state_dim, scratch[0, 0], scratch[1, 0]
    if dim > _MOST_STATES or _split_neurons(graph, forms) < LEAST_NEURONS:
        return
    saved = added = 0.0
    for k in range(dim):
        shifts[k], halves[k] = _quadratic_range(graph, forms, effects, k)
        added += halves[k] * weights[k]
        for index in range(len(graph.nodes)):
            form = forms.nodes[index]
            if form["curve"] != 0:
                shifts[k] += effects[index, k] * form["offset"]
                saved += abs(effects[index, k]) * (form["own"] - form["size"]) * weights[k]
    if not added < _WORTH * saved < math.inf:
        return
    for k in range(dim):
        center[k], box[k] = center[k] + shifts[k], box[k] + halves[k] * (1 + 1e-12)
    for index in range(len(graph.nodes)):
        form = forms.nodes[index]
        if form["curve"] != 0:
            form["own"] = form["size"] + 1e-12 * form["own"]
