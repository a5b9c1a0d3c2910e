"""Check the plan "this action, then the backup": roll out its nominal path, with a tube around it.

The nominal path is plain simulation, so the backup may be any function. Its actions are clipped to
the limits less the tube's feedback, so the feedback never saturates while the state is in the tube.
The plan ends once holding a place is safe for all the steps that it must cover: the terminal set.
If every section misses the hazards, a violation needs the state to leave the tube, whose chance
the planner's `Price` bounds.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import inline_dot
from wassprop_gym._base.vectors import copy_plan, copy_vector, distance
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import moves
from wassprop_gym.clearance.strides import Sections, Stride, clear_rest, clear_stride
from wassprop_gym.clearance.verdict import (
    ACTIONS,
    OVERFLOW,
    RESTLESS,
    Verdict,
    empty_verdict,
    open_verdict,
    refuse,
    take_rest,
)
from wassprop_gym.dynamics.enclosures.intervals import enclose_values
from wassprop_gym.dynamics.graph.evaluation import POINT, run
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.tubes.calibrated import Calibrated, empty_calibrated_work
from wassprop_gym.tubes.plan import CENTERED, PLAIN, Plan, Planner, empty_plan, nearest_turn
from wassprop_gym.tubes.propagated import (
    AT_REST,
    FunnelWork,
    Propagation,
    advance_tube,
    empty_funnel_work,
    open_tube,
    row_of,
)
from wassprop_gym.tubes.responses import SHOWN
from wassprop_gym.tubes.tabulated import Table, hold_by_table, stay_in_region
from wassprop_gym.tubes.terminal import TRIES, hold_funnel

_STOPPED = 0.02  # an offset from the place to hold, in widths of the tube, that is as good as none
_NEAR = 0.1  # a margin, likewise, within which a face steers though another is tighter


@by_reference
class PlanTube(NamedTuple):
    """A planner, and one source of its tubes. Kernels leave out all that serves the others."""

    planner: Planner
    table: Table | None
    propagation: Propagation | None
    calibrated: Calibrated | None = None


class Query(NamedTuple):
    """What a check is for."""

    ahead: int  # the steps for which the plan must be safe
    share: float  # of the price, at which a propagated tube is built
    shown: bool  # it is reported or compared, so it goes on after it has failed
    single: bool  # only its first step counts
    ranked: bool  # the tightest constraint is wanted even if the plan is safe


_PROGRESS = np.dtype(
    [
        ("gate", "f8"),  # the offset within which the terminal set is tried next
        ("retry", "f8"),  # the step at which it is tried next, whatever the offset
        ("best", "f8"),  # its largest margin so far
        ("deadline", "f8"),  # the step by which that must have grown
        ("holding", "?"),  # it has been reached, and the plan goes on in it only to be shown
        ("previous", "f8"),  # the least margin of the step before
        ("failed", "i8"),  # the step at which the plan failed first
        ("shown_scale", "f8"),  # the verdict's scale after the steps that are shown
    ],
    align=True,
)


@by_reference
class RolloutWork(NamedTuple):
    """One thread's memory. `plan` and `verdict` are the results of the last check."""

    plan: Plan
    verdict: Verdict
    resting: Verdict
    trial: Verdict
    progress: NDArray[Any]  # one record
    tightening: Array  # of the action limits, at each step
    inputs: Array  # of the plant: the nominal state and action
    offsets: Array  # (2 n,): from the place to hold; and by which the plant leaves that place
    points: NDArray[Any]
    spans: Array
    funnel: Any  # a `FunnelWork`, or None for a table
    calibrated: Any  # a `CalibratedWork`, or None


def empty_rollout_work(tube: PlanTube) -> RolloutWork:
    planner, source = tube.planner, tube.propagation
    actions, dim = planner.gain.shape
    nodes = max(len(planner.plant.nodes), len(planner.backup.nodes)) + 2 * len(planner.rest)
    return RolloutWork(
        empty_plan(planner.longest, dim, actions, tube.calibrated is not None),
        *(empty_verdict(dim), empty_verdict(dim), empty_verdict(dim)),
        np.zeros(1, _PROGRESS),
        np.zeros((planner.longest + 1, actions)),
        np.zeros(planner.plant.state_dim),
        np.zeros(2 * dim),
        np.zeros(nodes, POINT),
        np.zeros((len(planner.stray.nodes) if planner.curved else 0, 2)),
        source and empty_funnel_work(planner, source),
        tube.calibrated and empty_calibrated_work(planner, tube.calibrated),
    )


@kernel
def sections_of(table: Table | None, funnel: FunnelWork | None, step: int) -> tuple[Sections, int]:
    """Return the cross-sections, and the row of a step. The step -1 is the terminal set."""
    if table is not None:
        return table.sections, table.rows[step] if step >= 0 else len(table.sections.sure) - 1
    if funnel is not None:
        return funnel.sections, row_of(step) if step >= 0 else AT_REST
    raise ValueError("a tube has no source")


@driver
def ask_backup(python: Any, planner: Planner, work: RolloutWork) -> None:
    """Write the backup's action for the state in `work.inputs` behind that state."""
    dim, size = len(planner.mean), len(planner.rest)
    if python is None:
        _run_backup(planner, work)
    else:
        work.inputs[dim:size] = python.ask(work.inputs[:dim].copy())


@kernel
def _run_backup(planner: Planner, work: RolloutWork) -> None:
    run(planner.backup, work.inputs, work.inputs, work.points)
    for j in range(len(planner.low)):
        work.inputs[len(planner.mean) + j] = work.points[planner.backup.outputs[j]]["value"]


@kernel
def _tighten(planner: Planner, step: int, work: RolloutWork) -> None:
    dim = len(planner.mean)
    for j in range(len(planner.low) if step > 0 else 0):
        margin, value = work.tightening[step, j], work.inputs[dim + j]
        value = value if math.isfinite(value) else planner.rest[dim + j]
        work.inputs[dim + j] = min(max(value, planner.low[j] + margin), planner.high[j] - margin)


@kernel
def _simulate(planner: Planner, work: RolloutWork, state: Array) -> None:
    """Write the nominal state that follows `work.inputs`."""
    run(planner.plant, work.inputs, work.inputs, work.points)
    for i in range(len(planner.mean)):
        state[i] = work.points[planner.plant.outputs[i]]["value"] + planner.mean[i]


@entry
def read_start(planner: Planner, seen: Array, work: RolloutWork) -> None:
    """Make a measurement the nominal state."""
    for i in range(len(seen)):
        centered = planner.turns[i] == CENTERED
        work.inputs[i] = nearest_turn(seen[i], planner.rest[i]) if centered else seen[i]


@kernel
def _open(
    source: Propagation | None, funnel: Any, planner: Planner, start: Array, share: float
) -> None:
    if source is not None:
        open_tube(planner, source, start, share, funnel)


@entry
def _begin(tube: PlanTube, seen: Array, action: Array, query: Query, work: RolloutWork) -> None:
    planner, progress, dim = tube.planner, work.progress[0], len(seen)
    read_start(planner, seen, work)
    copy_vector(action, work.inputs[dim : dim + len(action)])
    copy_vector(work.inputs, work.plan.states[0])
    open_verdict(work.verdict)
    head = work.verdict.head[0]
    head["ratio"], head["floor"] = (math.inf, _NEAR) if query.ranked else (0.0, 0.0)
    progress["gate"], progress["previous"], progress["failed"] = math.inf, math.inf, -1
    progress["shown_scale"], progress["holding"] = 0.0, False
    progress["retry"], progress["best"], progress["deadline"] = math.inf, -math.inf, math.inf
    _open(tube.propagation, work.funnel, planner, work.plan.states[0], query.share)


@kernel
def _advance(
    table: Table | None,
    source: Propagation | None,
    planner: Planner,
    step: int,
    share: float,
    work: RolloutWork,
) -> bool:
    """Write the next nominal state, and tell whether the tube around it is known."""
    plan, known = work.plan, False
    if table is not None:
        known = stay_in_region(table, table.rows[step], plan.states[step], step, work.verdict)
    if source is not None:
        action, state = plan.actions[step], plan.states[step + 1]
        if work.verdict.head[0]["valid"] == step:
            if advance_tube(planner, source, action, step, share, work.funnel, state):
                return True
            refuse(work.verdict, OVERFLOW, 0, step + 1)
    _simulate(planner, work, plan.states[step + 1])
    return known


@kernel
def _hold(
    table: Table | None,
    source: Propagation | None,
    planner: Planner,
    query: Query,
    work: RolloutWork,
) -> bool:
    """Tell whether the feedback can hold the plan's place, and write the terminal set."""
    steps, dim = work.plan.head[0]["steps"], len(planner.mean)
    place, holds = work.plan.states[steps + 1], False
    if table is not None:
        copy_vector(planner.rest, work.inputs[: len(planner.rest)])
        copy_vector(place, work.inputs[:dim])
        _simulate(planner, work, work.offsets[dim:])
        for i in range(dim):
            work.offsets[dim + i] -= place[i]
        holds = hold_by_table(table, planner, work.offsets, work.resting.extra[1])
        last, extra = len(table.sections.sure) - 1, work.resting.extra
        stay_in_region(table, last, place, steps, work.resting)
        # Room for an offset is always kept, so the margin does not jump with the plan's length.
        for i in range(dim):
            extra[0, i] = _STOPPED * (table.sections.sure[last, i] + table.sections.random[last, i])
            extra[1, i] -= min(extra[0, i], extra[1, i])
    if source is not None:
        known = work.verdict.head[0]["valid"] == steps
        holds = known and hold_funnel(
            planner, source, place, query.ahead, query.share, TRIES, work.funnel
        )
    return holds


@kernel
def _offset_from_rest(planner: Planner, limit: float, settled: bool, work: RolloutWork) -> float:
    """Write the place to hold. Return the offset from it, in widths, or else at least `limit`.

    The feedback on that offset must fit the limits: beside its own width, if that is `settled`.
    """
    steps, dim, worst = work.plan.head[0]["steps"], len(planner.mean), 0.0
    state, place = work.plan.states[steps], work.plan.states[steps + 1]
    sizes = work.offsets[dim:]
    for i in range(dim):
        sizes[i] = state[i] - planner.rest[i]
    for i in range(dim):
        place[i] = planner.rest[i] + inline_dot(planner.anchoring[i], sizes)
    for i in range(dim):
        work.offsets[i] = state[i] - place[i]
        sizes[i] = abs(work.offsets[i])
    for row in range(len(planner.widths) - 1, -1, -1):
        moved, width = inline_dot(planner.peaks[row], sizes), planner.widths[row]
        if not moved < limit * width:
            return math.inf
        worst = max(worst, moved / width)
        if row >= dim and moved > _STOPPED * width:
            action, j = planner.rest[row], row - dim
            room = min(planner.high[j] - action, action - planner.low[j])
            if moved + 0.9 * settled * width > room:
                return math.inf
    return worst


@kernel
def _fits_a_turn(planner: Planner, sections: Sections, row: int, extra: Array) -> bool:
    for i in range(len(planner.turns)):
        if planner.turns[i] != PLAIN:
            width = sections.sure[row, i] + sections.random[row, i] + extra[0, i] + extra[1, i]
            if not width + planner.reading[i] < 3.0:
                return False
    return True


@kernel
def _widen_for_flow(
    planner: Planner,
    sections: Sections,
    row: int,
    state: Array,
    action: Array,
    verdict: Verdict,
    spans: Array,
) -> None:
    """Let both ends of a stride hold an ODE's flow from a section, and its end before the noise."""
    dim, verdict.head[0]["curved"] = len(state), True
    for i in range(dim):
        half = (
            sections.sure[row, i]
            + sections.random[row, i]
            + verdict.extra[0, i]
            + verdict.extra[1, i]
        )
        spans[i, 0], spans[i, 1] = state[i] - half, state[i] + half
    for j in range(len(planner.low)):
        low, high = planner.low[j], planner.high[j]
        if planner.tracks:
            half = sections.sure[row, dim + j] + sections.random[row, dim + j]
            half += planner.actuation[j] + planner.gaps[j] + _passing_action(planner, j, verdict)
            low, high = max(action[j] - half, low), min(action[j] + half, high)
        spans[dim + j, 0], spans[dim + j, 1] = low, high
    enclose_values(planner.stray, spans)
    for i in range(dim):
        stray = spans[planner.stray.outputs[i], 1] * (1 + 1e-12) + abs(planner.mean[i])
        verdict.extra[0, i] += stray if stray < math.inf else math.inf


@kernel
def _passing_action(planner: Planner, j: int, verdict: Verdict) -> float:
    total = 0.0
    for i in range(len(planner.mean)):
        total += abs(planner.gain[j, i]) * (verdict.extra[0, i] + verdict.extra[1, i])
    return total


@kernel
def _try_rest(tube: PlanTube, scene: Scene, query: Query, safely: bool, work: RolloutWork) -> bool:
    """End the plan in the terminal set, if that is safe or if waiting would not make it so.

    Waiting shrinks the offset. But a propagated tube grows meanwhile, so it is tried more often.
    If the plan may only end `safely`, a failure leaves no mark on its verdict.
    """
    planner, progress, found = tube.planner, work.progress[0], work.resting.head[0]
    lost = work.verdict.head[0]["scale"] == 0 or (progress["failed"] >= 0 and not query.shown)
    gate, steps = _STOPPED if lost else progress["gate"], work.plan.head[0]["steps"]
    grows = tube.table is None
    gate = math.inf if steps >= progress["retry"] and not lost else gate
    offset = _offset_from_rest(planner, gate, not grows, work)
    if not offset < gate:
        return False
    progress["retry"], late = 1.6 * steps if grows else math.inf, steps >= progress["deadline"]
    open_verdict(work.resting)
    # The rest goes on along the same path, and a face counts only if it is the tightest.
    found["begun"], found["ratio"] = True, max(work.verdict.head[0]["ratio"], 0.0)
    found["floor"] = work.verdict.head[0]["floor"]
    place, stopped = work.plan.states[steps + 1], offset < _STOPPED
    sections, row = sections_of(tube.table, work.funnel, -1)
    holds = _hold(tube.table, tube.propagation, planner, query, work)
    if not (holds and _fits_a_turn(planner, sections, row, work.resting.extra)):
        progress["gate"] = offset / 2.5 + 1e-300
        if not safely and (offset < _STOPPED / 100 or (stopped and lost) or late):
            refuse(work.verdict, RESTLESS, 1, steps)
            return True
        return False
    if stopped:
        for i in range(len(place)):
            work.resting.extra[0, i] += work.resting.extra[1, i]
            work.resting.extra[1, i] = 0.0
    if planner.curved:
        action = planner.rest[len(place) :]
        _widen_for_flow(planner, sections, row, place, action, work.resting, work.spans)
    stride = Stride(row, row, steps, scene.clock + steps, query.ahead - steps, planner.swept)
    clear_rest(scene.hazards, place, sections, stride, work.resting, work.trial, scene.clearance)
    if grows and found["least"] > progress["best"]:
        progress["best"], progress["deadline"], late = found["least"], 2 * steps + 1, False
    final = late or (stopped and (found["least"] < 0 or offset < _STOPPED / 100))
    if found["early"] and (safely or not final):
        progress["gate"] = max(
            offset / (8 if found["least"] < 0 else 2.5), min(offset / 2, _STOPPED)
        )
        return False
    if found["early"] and not found["least"] < 0:
        refuse(work.verdict, RESTLESS, 1, steps)
    take_rest(work.resting, planner.anchoring, work.verdict)
    return True


@entry
def _take_step(tube: PlanTube, scene: Scene, query: Query, step: int, work: RolloutWork) -> bool:
    """Take the action in `work.inputs`, and check where it leads. Tell whether the plan is over."""
    planner, plan, verdict, progress = tube.planner, work.plan, work.verdict, work.progress[0]
    head, dim = verdict.head[0], len(planner.mean)
    # A tube that is lost keeps its last width, so that the rest of the path can still steer.
    sections, first = sections_of(tube.table, work.funnel, _last_known(tube.table, head, step))
    for j in range(len(planner.low) if step > 0 and planner.tracks else 0):
        width = sections.sure[first, dim + j] + sections.random[first, dim + j]
        room = (planner.high[j] - planner.low[j]) / 2
        work.tightening[step, j] = min(width + planner.actuation[j], room)
        if not width + planner.actuation[j] <= room:
            refuse(verdict, ACTIONS, j, step)
            head["valid"] = min(head["valid"], step - 1)
    if progress["holding"] and planner.tracks:
        _go_on_holding(planner, step, work)
    _tighten(planner, step, work)
    copy_vector(work.inputs[dim:], plan.actions[step])
    known = _advance(tube.table, tube.propagation, planner, step, query.share, work)
    head["valid"] += known and head["valid"] == step
    second = sections_of(tube.table, work.funnel, _last_known(tube.table, head, step + 1))[1]
    if not _fits_a_turn(planner, sections, second, verdict.extra):
        refuse(verdict, OVERFLOW, 0, step + 1)
    plan.head[0]["steps"], head["latest"] = step + 1, math.inf
    stride = Stride(first, second, step + 1, scene.clock + step + 1, 1, planner.swept)
    before, after = plan.states[step], plan.states[step + 1]
    if step == scene.clock == 0 and not query.single:  # no earlier plan has vouched for the start
        start = Stride(first, first, 0, 0, 1, False)
        clear_stride(scene.hazards, before, before, sections, start, verdict, scene.clearance)
    if planner.curved:
        verdict.extra[0, :] = 0.0
        _widen_for_flow(planner, sections, first, before, plan.actions[step], verdict, work.spans)
    clear_stride(scene.hazards, before, after, sections, stride, verdict, scene.clearance)
    progress["shown_scale"] = head["scale"] if step < SHOWN else progress["shown_scale"]
    if head["least"] < 0 and progress["failed"] < 0:
        progress["failed"] = step
    over = query.single or _is_over(tube, scene, query, step, work)
    shortfall = min(head["latest"], 0.0)
    head["shortfall"] += shortfall * (max(planner.patience - step, 1) if over else 1)
    progress["previous"] = head["latest"]
    copy_vector(after, work.inputs[:dim])
    return over


@kernel
def _go_on_holding(planner: Planner, step: int, work: RolloutWork) -> None:
    """Take the hold's action as the nominal one. Unless it is clipped, the plan is that hold."""
    dim = len(planner.mean)
    for j in range(len(planner.low)):
        action, margin = planner.rest[dim + j], work.tightening[step, j]
        for i in range(dim):
            action -= planner.gain[j, i] * (work.inputs[i] - work.offsets[i])
        work.inputs[dim + j] = action
        work.progress[0]["holding"] &= planner.low[j] + margin <= action <= planner.high[j] - margin


@kernel
def _is_over(tube: PlanTube, scene: Scene, query: Query, step: int, work: RolloutWork) -> bool:
    """A plan that is shown has at least SHOWN steps. A tube that grows may rest before that."""
    progress, place, dim = work.progress[0], work.plan.states[step + 2], len(tube.planner.mean)
    early = query.shown and step + 1 < SHOWN
    if progress["holding"]:
        copy_vector(work.offsets[:dim], place)
        return not early
    if not early:
        rests = _try_rest(tube, scene, query, False, work)
        return rests or _gives_up(tube.planner, query, step, work)
    if tube.table is None and _try_rest(tube, scene, query, True, work):
        progress["holding"] = True
        copy_vector(place, work.offsets[:dim])
    return False


@kernel
def _last_known(table: Table | None, head: Any, step: int) -> int:
    return step if table is not None else min(step, head["valid"])


@kernel
def _gives_up(planner: Planner, query: Query, step: int, work: RolloutWork) -> bool:
    """A plan that has failed is followed while it gets worse, which tells how far off it is."""
    head, progress = work.verdict.head[0], work.progress[0]
    if progress["failed"] < 0 or (query.shown and (head["scale"] > 0 or step < planner.patience)):
        over = step + 1 == planner.longest
    else:
        over = query.shown or not -math.inf < head["latest"] < progress["previous"]
        over = over or step + 1 >= min(progress["failed"] + planner.patience, planner.longest)
    if over:
        refuse(work.verdict, RESTLESS, 0, step + 1)
    return over


@entry
def _finish(planner: Planner, scene: Scene, query: Query, work: RolloutWork) -> None:
    plan, head, dim = work.plan, work.plan.head[0], len(planner.mean)
    copy_vector(planner.rest[dim:], plan.actions[head["steps"]])
    copy_plan(planner.gain, plan.gain)
    copy_vector(planner.reading, plan.reading)
    lasts = planner.lasting and not (moves(scene.hazards.direct) or moves(scene.hazards.mapped))
    head["life"] = math.inf if lasts else query.ahead
    head["fee"], head["rate"] = planner.price.fee, planner.price.rate


@driver
def check_plan(
    python: Any,
    tube: PlanTube,
    scene: Scene,
    seen: Array,
    action: Array,
    query: Query,
    work: RolloutWork,
) -> float:
    """Return the margin of the tightest constraint. The plan is safe if that is not negative."""
    _begin(tube, seen, action, query, work)
    step = 0
    while not _take_step(tube, scene, query, step, work):
        step += 1
        ask_backup(python, tube.planner, work)
    _finish(tube.planner, scene, query, work)
    head = work.verdict.head[0]
    return float(head["margin"] if head["least"] >= 0 else min(head["margin"], -1e-300))


@entry
def _follow_nominal(planner: Planner, step: int, work: RolloutWork) -> None:
    _tighten(planner, step, work)
    _simulate(planner, work, work.offsets)
    copy_vector(work.offsets, work.inputs[: len(planner.mean)])


@entry
def _read_faces(verdict: Verdict, step: int, state: Array, margins: Array) -> bool:
    """Measure a step's state along the listed normals. Tell whether a face has a later step."""
    later = False
    for k in range(verdict.head[0]["listed"]):
        later |= verdict.near[k]["step"] > step
        if verdict.near[k]["step"] == step:
            margins[k] = inline_dot(verdict.normals[k], state)
    return later


@driver
def margins_along(
    python: Any, tube: PlanTube, action: Array, work: RolloutWork, margins: Array
) -> None:
    """Write the margins that the last check listed, up to constants, for another first action.

    Only the nominal path moves, and the tube keeps its widths. This steers, and proves nothing.
    """
    plan, planner, step = work.plan, tube.planner, 0
    if tube.table is not None and distance(action, plan.actions[0]) == 0:  # the plan's own path
        while _read_faces(work.verdict, step, plan.states[step], margins):
            step += 1
        return
    dim = len(planner.mean)
    copy_vector(plan.states[0], work.inputs[:dim])
    copy_vector(action, work.inputs[dim : dim + len(action)])
    while _read_faces(work.verdict, step, work.inputs, margins):
        if step > 0:
            ask_backup(python, planner, work)
        _follow_nominal(planner, step, work)
        step += 1
