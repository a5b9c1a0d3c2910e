"""How far a map is from its tangent, in root mean square over a Gaussian.

Let `v = Xc - m`. Each node changes by `l + R`, where `l` is its gradient times `v`. Level `k` is
the event that `|l| <= k * deviation(l)` for every linear form that enters a non-linear node; on it,
one forward pass bounds each `|R|`. The `R` obey a linear recursion, so an output's remainder is the
sum, over non-linear nodes, of the node's own error times the output's derivative by that node. The
second-order parts of those errors add up to `v' H v / 2`, with all their cancellations, and its
second moment is closed form. So is that of a kink's error at `l`; and as that error is Lipschitz,
it differs little at `l + R`. Only what is left is bounded level by level.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import add_scaled, mix_rows
from wassprop_gym._jit.compile import kernel, summing_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.gaussian import chi_tail, overshoot_moment
from wassprop_gym.bounds.geometry import quadratic_form
from wassprop_gym.dynamics.graph.evaluation import Tape, gather_layer
from wassprop_gym.dynamics.graph.nodes import AFFINE, MAX, MIN, MUL, TEST, WHERE, Graph
from wassprop_gym.dynamics.graph.operations import bend, kinks

LEVELS = (1.0, 1.6, 2.3, 3.0, 3.8, 4.8, 6.2, 9.0)
DEPTH = len(LEVELS)


@by_reference
class Remainders(NamedTuple):
    """Working memory."""

    totals: Array  # (nodes, DEPTH): bounds on |R|
    errors: Array  # (nodes, DEPTH): bounds on a node's own error beyond the closed forms
    kinked: Array  # (nodes,): the root mean square of a kink's own error at `l`
    adjoints: Array  # (2, nodes): each node's, and what a dense layer has yet to pass back
    matrices: Array  # (2, n, n): an output's Hessian, and its product with the covariance
    curved: NDArray[np.bool_]  # (n,): the rows of the Hessian that are not 0; the rest are stale
    bounds: Array  # (n, DEPTH + 1): the result; column `c` is for level `c - 1`, and column 0 is 0


def empty_remainders(nodes: int, dim: int) -> Remainders:
    return Remainders(
        np.zeros((nodes, DEPTH)),
        np.zeros((nodes, DEPTH)),
        np.zeros(nodes),
        np.zeros((2, nodes)),
        np.zeros((2, dim, dim)),
        np.zeros(dim, dtype=np.bool_),
        np.zeros((dim, DEPTH + 1)),
    )


def level_tails(graph: Graph, extra_forms: int = 0) -> Array:
    """Bound the chance of missing each level, after a leading 1 for the empty event.

    Take a union bound over the linear forms, or the chi law, since `|l| <= deviation(l) |Z|`.
    """
    ops = graph.nodes["op"][graph.nodes["moves"]]
    forms = extra_forms + int(((ops > AFFINE) & (ops != TEST)).sum() + (ops == MUL).sum())
    tails = [min(forms * chi_tail(1, k), chi_tail(graph.state_dim, k)) for k in LEVELS]
    return np.array([1.0, *tails])


@kernel
def _deviation(tape: Tape, node: int, covariance: Array) -> float:
    return math.sqrt(quadratic_form(covariance, tape.gradients[node]))


@kernel
def _product_levels(tape: Tape, covariance: Array, work: Remainders, i: int) -> None:
    """The own error is `(l_a + R_a)(l_b + R_b)`, of which `l_a l_b` is second order."""
    point, totals = tape.points[i], work.totals
    a, b = point["first"], point["second"]
    deviation_a, deviation_b = _deviation(tape, a, covariance), _deviation(tape, b, covariance)
    work.kinked[i] = 0.0
    for level in range(DEPTH):
        linear_a, linear_b = LEVELS[level] * deviation_a, LEVELS[level] * deviation_b
        rest_a, rest_b = totals[a, level], totals[b, level]
        error = linear_a * rest_b + linear_b * rest_a + rest_a * rest_b
        passed = abs(point["by_first"]) * rest_a + abs(point["by_second"]) * rest_b
        work.errors[i, level], totals[i, level] = error, passed + linear_a * linear_b + error


@kernel
def _selection_levels(tape: Tape, covariance: Array, work: Remainders, i: int, jumps: bool) -> None:
    """A max or min errs by as much as the other argument overtakes the chosen one.

    A `where` has no error while its condition keeps its sign, and no bound after that.
    """
    point, totals, difference = tape.points[i], work.totals, work.matrices[0, 0]
    a, b, own = point["first"], point["second"], 0.0 if jumps else 1.0
    for j in range(len(difference)):
        difference[j] = tape.gradients[b, j] - (0.0 if jumps else tape.gradients[a, j])
    deviation = math.sqrt(quadratic_form(covariance, difference))
    margin = abs(tape.points[b]["value"] - own * tape.points[a]["value"])
    work.kinked[i] = 0.0 if jumps else math.sqrt(overshoot_moment(margin, deviation))
    for level in range(DEPTH):
        rest = totals[b, level] + (0.0 if jumps else totals[a, level])
        change = LEVELS[level] * deviation + rest
        error = 0.0 if change < margin or change == 0 else math.inf if jumps else change - margin
        work.errors[i, level] = rest if rest < error and not jumps else error
        totals[i, level] = totals[a, level] + error


@summing_kernel
def _unary_levels(graph: Graph, tape: Tape, covariance: Array, work: Remainders, i: int) -> None:
    """With `d = l + R`, the own error is `f'' l^2 / 2 + f'' (l R + R^2 / 2) + bend(|d|)`."""
    node, point = graph.nodes[i], tape.points[i]
    op, p, q = node["op"], node["p"], node["q"]
    a, slope, curve = point["first"], point["by_first"], point["curve"]
    deviation, value = _deviation(tape, a, covariance), tape.points[a]["value"]
    turn, near, far = kinks(op, p, q, value)
    moment = overshoot_moment(near, deviation) + overshoot_moment(far, deviation) if turn else 0.0
    work.kinked[i], error = turn * math.sqrt(moment), math.inf
    rests, errors, totals = work.totals[a], work.errors[i], work.totals[i]
    for level in range(DEPTH - 1, -1, -1):
        if error != 0:  # the errors grow with the level, so below a zero there are only zeros
            error = bend(op, p, q, value, slope, curve, LEVELS[level] * deviation + rests[level])
        errors[level] = error
    for level in range(DEPTH):
        linear, rest = LEVELS[level] * deviation, rests[level]
        error = errors[level] + abs(curve) * rest * (linear + rest / 2)
        errors[level] = turn * rest if turn > 0 and turn * rest < error else error
        totals[level] = abs(slope) * rest + abs(curve) * linear * linear / 2 + error


@summing_kernel
def _layer_levels(weights: Array, rests: Array, totals: Array) -> None:
    """Add up a neuron's arguments, on all eight levels at once."""
    a = b = c = d = e = f = g = h = 0.0
    for k in range(len(weights)):
        w = abs(weights[k])
        a, b, c = a + w * rests[0, k], b + w * rests[1, k], c + w * rests[2, k]
        d, e, f = d + w * rests[3, k], e + w * rests[4, k], f + w * rests[5, k]
        g, h = g + w * rests[6, k], h + w * rests[7, k]
    totals[0], totals[1], totals[2], totals[3], totals[4], totals[5] = a, b, c, d, e, f
    totals[6], totals[7] = g, h


@summing_kernel
def _add_levels(scale: float, levels: Array, out: Array) -> None:
    for level in range(DEPTH):
        out[level] += scale * levels[level]


@kernel
def _bound_levels(graph: Graph, tape: Tape, covariance: Array, work: Remainders) -> None:
    totals = work.totals
    for i in range(len(graph.nodes)):
        node = graph.nodes[i]
        op, start, stop = node["op"], node["start"], node["stop"]
        if graph.layers[i] >= 0:
            gather_layer(graph, i, totals, tape)
            _layer_levels(graph.weights[start:stop], tape.columns, totals[i])
        elif op <= AFFINE or not node["moves"]:
            for level in range(DEPTH):
                totals[i, level] = 0.0
            for edge in graph.edges[start:stop]:
                if totals[edge["node"], DEPTH - 1] != 0:
                    _add_levels(abs(edge["weight"]), totals[edge["node"]], totals[i])
        elif op == MUL:
            _product_levels(tape, covariance, work, i)
        elif op == MAX or op == MIN or op == WHERE:
            _selection_levels(tape, covariance, work, i, op == WHERE)
        else:
            _unary_levels(graph, tape, covariance, work, i)


@kernel
def _add_curvature(weight: float, first: Array, second: Array, work: Remainders) -> None:
    """Add `weight (a b' + b a')` to the Hessian, for two gradients that may be sparse."""
    hessian = work.matrices[0]
    for j in range(len(first)):
        if first[j] != 0 or second[j] != 0:
            for k in range(len(first)):
                pair = first[j] * second[k] + second[j] * first[k]
                hessian[j, k] = weight * pair + (hessian[j, k] if work.curved[j] else 0.0)
            work.curved[j] = True


@kernel
def _pass_back(graph: Graph, i: int, work: Remainders) -> None:
    """Hand an affine node's adjoint to its arguments. A dense layer does so at its first node."""
    adjoints, pending = work.adjoints[0], work.adjoints[1]
    start, stop = graph.nodes[i]["start"], graph.nodes[i]["stop"]
    if graph.layers[i] < 0:
        for edge in graph.edges[start:stop]:
            adjoints[edge["node"]] += adjoints[i] * edge["weight"]
        return
    add_scaled(adjoints[i], graph.weights[start:stop], pending[: stop - start])
    for e in range(stop - start if graph.layers[i] == i else 0):
        adjoints[graph.edges[start + e]["node"]] += pending[e]
        pending[e] = 0.0


@kernel
def _gather(graph: Graph, tape: Tape, work: Remainders, output: int, errors: Array) -> float:
    """Run the chain rule backward. Sum the own errors and the Hessian, and return the kinks'."""
    adjoints, gradients = work.adjoints[0], tape.gradients
    for i in range(output):
        adjoints[i] = 0.0
    for j in range(graph.state_dim):
        work.curved[j] = False
    adjoints[output], kinked = 1.0, 0.0
    for i in range(output, graph.state_dim - 1, -1):
        node, point, adjoint = graph.nodes[i], tape.points[i], adjoints[i]
        if (adjoint == 0 and graph.layers[i] != i) or not node["moves"]:
            continue
        if node["op"] == AFFINE:
            _pass_back(graph, i, work)
            continue
        a, b = point["first"], point["second"]
        adjoints[a] += adjoint * point["by_first"]
        adjoints[b] += adjoint * point["by_second"]
        kinked += abs(adjoint) * work.kinked[i]
        _add_levels(abs(adjoint), work.errors[i], errors)
        weight = adjoint if node["op"] == MUL else adjoint * point["curve"] / 2
        if weight != 0:
            _add_curvature(weight, gradients[a], gradients[b], work)
    return kinked


@kernel
def _quadratic_norm(covariance: Array, work: Remainders) -> float:
    """`E (v' H v)^2 = tr(H C)^2 + 2 tr(H C H C)`, by Isserlis' theorem."""
    product, trace, square = work.matrices[1], 0.0, 0.0
    for j in range(len(product)):
        if work.curved[j]:
            mix_rows(work.matrices[0, j], covariance, product[j])
            trace, square = trace + product[j, j], square + product[j, j] ** 2
            for k in range(j):
                square += 2 * product[j, k] * product[k, j] if work.curved[k] else 0.0
    return math.sqrt(trace * trace + 2 * abs(square)) / 2


@kernel
def bound_remainders(
    graph: Graph, tape: Tape, covariance: Array, tails: Array, work: Remainders
) -> None:
    """Bound `sqrt(E[R^2; level])` for each output and level, after `differentiate` at the mean.

    If a quantity is at most `b_j` on level `j`, and the `b_j` increase, summation by parts bounds
    its mean square on level `c` by the sum for `j <= c` of `P(not level j-1) (b_j^2 - b_(j-1)^2)`.
    That is applied to the errors beyond the closed forms, and to the whole remainder; the lesser
    wins.
    """
    _bound_levels(graph, tape, covariance, work)
    for k, output in enumerate(graph.outputs):
        bounds = work.bounds[k]
        for cut in range(DEPTH + 1):
            bounds[cut] = 0.0
        if work.totals[output, DEPTH - 1] == 0:
            continue
        closed = _gather(graph, tape, work, output, bounds[1:]) + _quadratic_norm(covariance, work)
        beyond = whole = last_error = last_total = 0.0
        for level in range(DEPTH):
            error, total = bounds[level + 1] ** 2, work.totals[output, level] ** 2
            if not (error < math.inf and total < math.inf):
                error = total = beyond = whole = math.inf
            if error > last_error:
                beyond, last_error = beyond + tails[level] * (error - last_error), error
            if total > last_total:
                whole, last_total = whole + tails[level] * (total - last_total), total
            split = closed + math.sqrt(beyond)
            bounds[level + 1] = split if split * split < whole else math.sqrt(whole)
