"""A tube that was calibrated on the real paths of a learned plant. It is an estimate, not a proof.

One graph gives the nominal path of "this action, then the backup", and the size of its miss. The
tube is the box of `scale` sizes around that path. The backup itself is the feedback. Nothing bounds
the chance of leaving one tube. What is known is how often whole episodes of the finished shield had
a violation, and a plan's `Price` is that rate's limit, for each step.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import moves
from wassprop_gym.clearance.strides import Sections, Stride, clear_stride, empty_sections
from wassprop_gym.clearance.verdict import OVERFLOW, Verdict, open_verdict, refuse
from wassprop_gym.dynamics.calibration import FORGETTING
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.graph.values import compute
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.estimation.model_test import ModelTest
from wassprop_gym.estimation.readings import Measurement
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.tubes.plan import PLAIN, Plan, Planner, nearest_turn
from wassprop_gym.tubes.responses import SHOWN


@by_reference
class Calibrated(NamedTuple):
    """A `Calibration` as kernels read it. Its backup is the planner's."""

    plan: Graph
    forecast: Graph
    reads: NDArray[np.int64]
    knots: NDArray[np.int64]
    segments: NDArray[np.int64]  # for each step, the knot at or after it
    drift: Array
    horizon: int
    scale: float
    rms: float
    alarm: float


@by_reference
class CalibratedWork(NamedTuple):
    sections: Sections  # a row for each step
    path: Array  # the values of the plan's graph, as last computed
    blur: Array  # how far the readings' errors may move those
    history: Array
    values: Array
    layer: Array
    frozen: NDArray[np.bool_]  # one entry: checks keep the widths that they find, and only steer


def empty_calibrated_work(planner: Planner, source: Calibrated) -> CalibratedWork:
    nodes = max(len(graph.nodes) for graph in (planner.backup, source.plan, source.forecast))
    sections = empty_sections(planner.longest + 1, len(planner.mean), len(planner.low))
    path, blur, values, layer = np.full((4, nodes), np.nan)
    history = np.zeros(source.plan.state_dim)
    return CalibratedWork(sections, path, blur, history, values, layer, np.zeros(1, bool))


@kernel
def _predict(source: Calibrated, history: Array, action: Array, work: CalibratedWork) -> None:
    """Compute a plan's path, unless it is the last one again. A graph's inputs come first."""
    known, length = True, source.plan.state_dim
    for i in range(length + len(action)):
        known &= work.path[i] == (history[i] if i < length else action[i - length])
    if not known:
        compute(source.plan, history, action, work.path, work.layer)


@kernel
def _follow_errors(source: Calibrated, belief: Belief, action: Array, work: CalibratedWork) -> None:
    """Add up how far each remembered reading moves the path if it is off by the stated error.

    The tube holds the noise of the simulator's own sensor, but not an error that is given later.
    """
    outputs, dim = source.plan.outputs, len(source.drift)
    for node in outputs:
        work.blur[node] = 0.0
    for k in range(0 if belief.facts[0]["exact"] else len(work.history)):
        i = k % (dim + len(action))
        if i < dim and belief.errors[i] > 0:
            copy_vector(belief.history, work.history)
            work.history[k] += belief.errors[i]
            compute(source.plan, work.history, action, work.values, work.layer)
            for node in outputs:
                work.blur[node] += abs(work.values[node] - work.path[node])


@kernel
def _at_step(source: Calibrated, values: Array, step: int, column: int) -> float:
    """Join the knots of one column of the last `compute` by straight lines."""
    later, outputs, stride = source.segments[step], source.plan.outputs, len(source.reads)
    value = values[outputs[later * stride + column]]
    if source.knots[later] > step:
        share = (source.knots[later] - step) / (source.knots[later] - source.knots[later - 1])
        value += share * (values[outputs[(later - 1) * stride + column]] - value)
    return float(value)


@kernel
def _size(source: Calibrated, values: Array, step: int, k: int) -> float:
    first = len(source.knots) * len(source.reads)
    return abs(_at_step(source, values, min(step, source.horizon), first + k))


@kernel
def _write_section(
    source: Calibrated, belief: Belief, step: int, plan: Plan, work: CalibratedWork
) -> bool:
    """Write a step's nominal state and half-widths, and tell whether they are finite.

    A coordinate without a tube moves by at most its `drift` in each step.
    """
    states, widths, spreads, total = plan.states, work.sections.sure, work.sections.spreads, 0.0
    for i in range(len(source.drift)):
        states[step, i] = belief.history[i]
    for k in range(len(source.reads) if step else 0):
        states[step, source.reads[k]] = value = _at_step(source, work.path, step, k)
        total += value
    if work.frozen[0]:
        return math.isfinite(total)
    for i in range(len(source.drift)):
        widths[step, i] = spreads[step, i] = step * source.drift[i] + belief.errors[i]
    for k in range(len(source.reads) if step else 0):
        i, size = source.reads[k], _size(source, work.path, step, k)
        blur = _at_step(source, work.blur, step, k)
        widths[step, i] = source.scale * size + max(blur, belief.errors[i])
        spreads[step, i] = source.rms * size + max(blur, belief.errors[i])
        total += size + blur
    for i in range(len(source.drift)):
        plan.widths[step, i] = widths[step, i]
    return math.isfinite(total)


@entry
def check_calibrated(
    planner: Planner,
    source: Calibrated,
    scene: Scene,
    belief: Belief,
    action: Array,
    steps: int,
    plan: Plan,
    verdict: Verdict,
    work: CalibratedWork,
) -> float:
    """Check the first `steps` of a plan. Return the verdict's scale after those that are shown.

    The sections between two knots lie in the hull of theirs, so one stride serves for them all,
    unless the hazards move or bend. The shortfall sums squares, so that a way out does not buy a
    little room for many steps with a violation in a few.
    """
    head, hazards, shown = verdict.head[0], scene.hazards, 0.0
    open_verdict(verdict)
    _predict(source, belief.history, action, work)
    _follow_errors(source, belief, action, work)
    by_step, first = moves(hazards.direct) or len(hazards.mapped.heads) > 0, 0
    for step in range(steps + 1):
        if not _write_section(source, belief, step, plan, work):
            refuse(verdict, OVERFLOW, 0, step)
            head["shortfall"] = -math.inf
            break
        is_knot = source.knots[source.segments[step]] == step
        if step and (by_step or is_knot or step == SHOWN or step == steps):
            span, head["latest"] = step - first, math.inf
            stride = Stride(first, step, step, scene.clock + step, span, planner.swept or span > 1)
            before, after = plan.states[first], plan.states[step]
            clear_stride(hazards, before, after, work.sections, stride, verdict, scene.clearance)
            head["shortfall"] -= span * min(head["latest"], 0.0) ** 2
            head["valid"], first = min(step, source.horizon), step
            shown = head["scale"] if step <= SHOWN else shown
    plan.head[0]["steps"], plan.head[0]["life"] = steps, min(steps, source.horizon)
    plan.head[0]["fee"], plan.head[0]["rate"] = 0.0, planner.price.rate
    plan.reading[:] = math.inf
    return shown


@entry
def calibrated_margin(
    source: Calibrated, belief: Belief, action: Array, verdict: Verdict, work: CalibratedWork
) -> float:
    """Return the verdict's tightest margin, up to a constant, had it been for another action."""
    step, total = verdict.head[0]["step"], 0.0
    _predict(source, belief.history, action, work)
    for k in range(len(source.reads) if step > 0 else 0):
        normal = verdict.normal[source.reads[k]]
        total += normal * _at_step(source, work.path, step, k)
        total -= abs(normal) * source.scale * _size(source, work.path, step, k)
    return total


@entry
def calibrated_backup(
    planner: Planner, belief: Belief, action: Array, work: CalibratedWork
) -> None:
    compute(planner.backup, belief.history, action, work.values, work.layer)
    for j in range(len(action)):
        action[j] = work.values[planner.backup.outputs[j]]


@entry
def has_left_tube(planner: Planner, plan: Plan, belief: Belief) -> bool:
    """Tell whether the state is outside the tube of a plan that is being followed."""
    age, left = plan.head[0]["age"], False
    for i in range(len(planner.mean) if age < plan.head[0]["life"] else 0):
        value, nominal = belief.history[i], plan.states[age, i]
        value = value if planner.turns[i] == PLAIN else nearest_turn(value, nominal)
        left |= not abs(value - nominal) <= plan.widths[age, i] + belief.errors[i]
    return left


@entry
def count_surprise(
    planner: Planner,
    source: Calibrated,
    belief: Belief,
    action: Array,
    seen: Measurement,
    test: ModelTest,
    work: CalibratedWork,
) -> None:
    """Test the step from the belief's history to a measurement, by a running count."""
    compute(source.forecast, belief.history, action, work.values, work.layer)
    dim, outputs, findings = len(seen.state), source.forecast.outputs, test.findings[0]
    change = -FORGETTING
    for i in range(dim):
        value, nominal = seen.state[i], work.values[outputs[i]]
        value = value if planner.turns[i] == PLAIN else nearest_turn(value, nominal)
        allowed = work.values[outputs[dim + i]] + seen.errors[i] + belief.errors[i]
        if abs(value - nominal) > allowed:
            change, findings["surprising"] = 1.0, i
    findings["surprises"] = max(findings["surprises"] + change, 0.0)
    findings["most_surprises"] = max(findings["most_surprises"], findings["surprises"])
    findings["alarm"] = findings["surprises"] > source.alarm
