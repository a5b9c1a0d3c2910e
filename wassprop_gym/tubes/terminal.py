"""The terminal set of a propagated tube: a box around one place, which the feedback never leaves.

Over a box, the plant is the linear loop of `responses.py` up to a bounded disturbance: the
remainder of its linear form, the model's error there, and the amount by which the place is no
equilibrium. If the loop's responses to that, to the noise and to the last funnel lie in the box,
then by induction the state stays in it at every later step. The box is as small as this allows, so
an error that vanishes at rest costs next to nothing.

The kicks go on in the ellipsoid `k^2 F`, where `k^2 F` holds the funnel's and `k^2 >= 1 / spend`.
So their `V` does not jump, and still grows by at most `spend` a step.

A coordinate that *drifts* follows `y' = y + a e + noise`, for the held deviation `e' = A e + ...`.
With `c = a (I - A)^-1`, the sum `y + c e` is a random walk, whose parts have closed forms for any
number of steps. Its kicks are a martingale, with a share of the spend of their own.
"""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import largest_eigenvalue
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.geometry import quadratic_form
from wassprop_gym.dynamics.enclosures.intervals import enclose_values
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.methods.path.funnel import KICKS, extent, measure_axes, open_funnel
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.matrices import pull_back
from wassprop_gym.methods.path.relaxation import Forms, place_inputs, relax
from wassprop_gym.tubes.plan import Planner
from wassprop_gym.tubes.propagated import AT_REST, FunnelWork, Propagation, open_tube

TRIES, _HEADROOM = 12, 1.12
# The rows of `FunnelWork.vectors`.
_CENTER, _OFFSETS, _HALVES, _NEEDED, _BOX, _DISTURBANCE, _WALK = range(7)


@kernel
def _kick_scale(source: Propagation, spend: float, work: FunnelWork) -> float:
    squares, shapes, dim = work.funnel.matrices, work.funnel.shapes, len(source.drifting)
    for i in range(dim):
        for j in range(dim):
            held = not (source.drifting[i] or source.drifting[j])
            squares[0, i, j] = shapes[i, j, KICKS] if held else 0.0
    pull_back(source.responses.whitener, squares[0], squares[0], squares[1])
    largest = largest_eigenvalue(squares[0], 5, squares[0], squares[1])
    return math.sqrt(max(largest, 1 / spend) * (1 + 1e-6))


@kernel
def _carry_funnel(source: Propagation, work: FunnelWork) -> None:
    """Bound each row in each block, but for the kicks and the bounded disturbance."""
    table, funnel, offsets = source.responses, work.funnel, work.vectors[_OFFSETS]
    for block in range(len(table.ends)):
        for row in range(len(table.reaches)):
            response, middle, sway = table.middles[block, row], 0.0, 0.0
            for j in range(len(response)):
                middle += response[j] * offsets[j]
                sway += table.sways[block, row, j] * (abs(offsets[j]) + funnel.widths[j])
            deviation, _, sure = extent(funnel, response)
            gaussian = math.sqrt(deviation * deviation + table.variances[block, row])
            fresh = (
                table.drifts[block, row] + table.carried[min(block + 1, len(table.ends) - 1), row]
            )
            gaussian *= funnel.head[0]["deviations"]
            work.carried[block, row] = abs(middle) + sway + sure + gaussian + fresh


@kernel
def _enclose(step: PathMap, center: Array, halves: Array, work: FunnelWork) -> None:
    size = step.graph.state_dim
    open_funnel(work.box, center[:size], halves, 0.0)
    measure_axes(work.box)
    place_inputs(step, work.box, center, work.forms)
    relax(step.graph, work.box, work.forms)


@kernel
def _slope(graph: Graph, forms: Forms, output: int, j: int) -> float:
    node = graph.outputs[output]
    return forms.gradients[node, j] if forms.nodes[node]["moves"] else 0.0


@kernel
def _departure(
    graph: Graph, output: int, value: float, slopes: Array, side: float, work: FunnelWork
) -> float:
    """Bound how far an output is from `value + side * slopes @ change`, after `_enclose`."""
    form = work.forms.nodes[graph.outputs[output]]
    total = abs(form["center"] - value) + form["error"] + 4e-15 * abs(value)
    for j in range(graph.state_dim):
        slope = side * slopes[j] if j < len(slopes) else 0.0
        total += abs(_slope(graph, work.forms, output, j) - slope) * work.box.widths[j]
    return float(total * (1 + 1e-12))


@kernel
def _bound_disturbance(planner: Planner, source: Propagation, work: FunnelWork) -> bool:
    """Write the disturbance of the state, and then of the action. Tell whether actions fit."""
    center, halves, box = work.vectors[_CENTER], work.vectors[_HALVES], work.vectors[_BOX]
    found, size = work.vectors[_DISTURBANCE], len(source.drifting)
    dim, plant, fits = len(planner.mean), planner.plant, True
    for i in range(plant.state_dim):
        box[i] = halves[i] + planner.reading[i] if i < dim else 1.0
    if not planner.tracks:
        _enclose(source.law, center, box, work)
    for j in range(len(planner.low)):
        action, error = center[dim + j], planner.actuation[j]
        if not planner.tracks:
            error += _departure(source.law.graph, j, action, planner.gain[j], -1.0, work)
        up, down = planner.high[j] - action, action - planner.low[j]
        fits &= halves[dim + j] + error <= min(up, down)
        found[size + j] = error
        box[dim + j] = min(halves[dim + j] + error + planner.gaps[j], max(up, down))
    _enclose(source.plant, center, box, work)
    for i in range(dim):
        for j in range(plant.state_dim):
            held = j < len(planner.rest) and not (j < dim and source.drifting[j])
            own = source.drifting[i] and held
            work.reference[i, j] = _slope(plant, work.forms, i, j) if own else source.slopes[i, j]
        found[i] = _departure(plant, i, center[i] - planner.mean[i], work.reference[i], 1.0, work)
    for i in range(dim, size):
        found[i] = 0.0
    if source.errs:
        for i in range(len(planner.rest)):
            work.spans[i, 0], work.spans[i, 1] = center[i] - box[i], center[i] + box[i]
        enclose_values(source.error, work.spans)
        for i in range(dim):
            found[i] += work.spans[source.error.outputs[i], 1] * (1 + 1e-13)
    return fits


@kernel
def _bound_walk(
    planner: Planner, source: Propagation, axis: int, steps: int, spend: float, work: FunnelWork
) -> float:
    """Bound a drifting coordinate for so many steps, given the held ones in `_NEEDED`."""
    size, dim, slopes = len(source.drifting), len(planner.mean), work.reference[axis]
    walk, found, funnel = work.vectors[_WALK, :size], work.vectors[_DISTURBANCE], work.funnel
    walk[:], carry, each = 0.0, dim, found[axis]
    for i in range(dim + len(planner.low)):
        if source.drifting[i] if i < dim else planner.gaps[i - dim] == 0:
            continue
        slope = slopes[i]
        for j in range(len(planner.low) if i < dim else 0):
            slope -= slopes[dim + j] * planner.gain[j, i]
        for k in range(size):
            walk[k] += slope * source.settling[i if i < dim else carry, k]
        carry += i >= dim
    start, carry = 0.0, dim
    for i in range(dim):
        if walk[i] != 0:
            each += abs(walk[i]) * found[i]
            start += abs(walk[i]) * (abs(work.vectors[_OFFSETS, i]) + work.vectors[_NEEDED, i])
    for j in range(len(planner.low)):
        pushed, carried = slopes[dim + j], -slopes[dim + j] * planner.gaps[j] / 2
        for k in range(size):
            pushed += walk[k] * source.push[k, j]
            carried += walk[k] * source.carries[k, carry - dim] if planner.gaps[j] > 0 else 0.0
        each += abs(pushed) * found[size + j] + abs(carried)
        if planner.gaps[j] > 0:
            start, carry = start + abs(walk[carry]) * planner.gaps[j] / 2, carry + 1
    walk[axis] = 1.0
    deviation, kicks, sure = extent(funnel, walk)
    variance = deviation * deviation + steps * quadratic_form(source.noise.covariance, walk)
    radius = math.sqrt(quadratic_form(source.noise.shape, walk))
    gaussian = funnel.head[0]["deviations"] * math.sqrt(variance)
    return start + kicks + sure + gaussian + radius / math.sqrt(spend) + steps * (radius + each)


@kernel
def hold_funnel(
    planner: Planner,
    source: Propagation,
    place: Array,
    steps: int,
    share: float,
    tries: int,
    work: FunnelWork,
) -> bool:
    """Find a box around a place that holds the funnel for so many steps, as the section AT_REST."""
    table, vectors, dim, size = source.responses, work.vectors, len(place), len(source.drifting)
    halves, needed, found, walks = vectors[_HALVES], vectors[_NEEDED], vectors[_DISTURBANCE], 0
    for i in range(size):
        vectors[_OFFSETS, i] = work.funnel.center[i] - (place[i] if i < dim else 0.0)
        walks += source.drifting[i]
    for i in range(planner.plant.state_dim):
        vectors[_CENTER, i] = (
            place[i] if i < dim else planner.rest[i] if i < len(planner.rest) else 0.0
        )
    spend = share * planner.price.spend / (2 if walks else 1)
    scale, fits = _kick_scale(source, spend, work), False
    _carry_funnel(source, work)
    halves[:], found[:] = 0.0, 0.0
    for turn in range(tries):
        if turn > 0 and not _bound_disturbance(planner, source, work):
            return False
        for row in range(len(table.reaches)):
            needed[row] = 0.0
            for block in range(len(table.ends)):
                width = work.carried[block, row]
                for j in range(table.sums.shape[2]):
                    width += table.sums[block, row, j] * found[j]
                needed[row] = max(needed[row], width) if width < math.inf else math.inf
            needed[row] += scale * table.reaches[row]
        for i in range(dim if turn > 0 else 0):
            if source.drifting[i]:
                vectors[_BOX, i] = _bound_walk(planner, source, i, steps, spend / walks, work)
        fits = turn > 0
        for row in range(len(table.reaches)):
            if row < dim and source.drifting[row]:
                needed[row] = vectors[_BOX, row] if turn > 0 else work.funnel.widths[row]
            fits &= needed[row] <= halves[row]
            halves[row] = max(halves[row], needed[row] * _HEADROOM)
        if fits:
            break
    for i in range(dim):
        random = scale * table.reaches[i]
        work.sections.random[AT_REST, i], work.sections.sure[AT_REST, i] = (
            random,
            needed[i] - random,
        )
        work.sections.shapes[AT_REST, 0, i, i] = math.inf
    for row in range(dim, len(table.reaches)):
        work.sections.sure[AT_REST, row] = needed[row]
    return fits


@entry
def hold_rest(
    planner: Planner, source: Propagation, steps: int, tries: int, work: FunnelWork
) -> bool:
    """Do `hold_funnel` for a plant that starts at the planner's rest."""
    place = planner.rest[: len(planner.mean)]
    open_tube(planner, source, place, 1.0, work)
    return hold_funnel(planner, source, place, steps, 1.0, tries, work)
