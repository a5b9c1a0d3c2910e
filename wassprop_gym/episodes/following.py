"""Remember a plan that has come to rest, and take its steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.evaluation import run
from wassprop_gym.episodes.plans import CAST, GAP, HIGH, LOW, Rest, RestWork
from wassprop_gym.episodes.turns import CENTERED, turned

_STATUS = np.dtype(
    [
        ("fee", "f8"),  # still to be paid
        ("spend", "f8"),
        ("braking", "i8"),  # steps before the hold takes over
        ("covered", "?"),  # it was certified, and has been followed since
        ("anchored", "?"),
    ],
    align=True,
)


@by_reference
class RestPlan(NamedTuple):
    status: NDArray[Any]  # one record
    anchors: Array
    carry: Array  # for each coordinate of the action
    state: Array  # the last measurement, with its angles as the plan counts them
    reading: Array  # the error of measurement that it allows for
    counted: NDArray[np.bool_]  # the coordinates whose turns it counts


def empty_rest_plan(dim: int, action_dim: int) -> RestPlan:
    anchors, state, reading = (np.zeros(dim) for _ in range(3))
    carry, counted = np.zeros(action_dim), np.zeros(dim, bool)
    return RestPlan(np.zeros(1, _STATUS), anchors, carry, state, reading, counted)


@kernel
def copy_rest_plan(source: RestPlan, target: RestPlan) -> None:
    old, new = source.status[0], target.status[0]
    new["fee"], new["spend"], new["braking"] = old["fee"], old["spend"], old["braking"]
    new["covered"], new["anchored"] = old["covered"], old["anchored"]
    for i in range(len(source.state)):
        target.anchors[i], target.state[i] = source.anchors[i], source.state[i]
        target.reading[i], target.counted[i] = source.reading[i], source.counted[i]
    for j in range(len(source.carry)):
        target.carry[j] = source.carry[j]


@kernel
def place_start(rest: Rest, state: Array, errors: Array, work: RestWork) -> None:
    """Make plans start from a measurement."""
    for i in range(len(state)):
        start = turned(state[i], rest.center[i]) if rest.angles[i] == CENTERED else state[i]
        work.start[0, i] = start
        work.start[1, i] = errors[i] + (0.0 if start == state[i] else 1e-15 * abs(state[i]))


@kernel
def take_down(rest: Rest, work: RestWork, taken: int, plan: RestPlan) -> None:
    """Remember the last plan, which was found safe, of which so many steps have been `taken`."""
    found, status = work.found[0], plan.status[0]
    status["fee"], status["spend"] = found["fee"], found["spend"]
    status["braking"], status["covered"] = found["steps"] - taken, True
    status["anchored"] = found["held"]
    for j in range(len(plan.carry)):
        plan.carry[j] = 0.0
    for i in range(len(plan.state)):
        plan.state[i], plan.reading[i] = work.start[0, i], rest.reading[i]
        plan.counted[i] = work.lookout.counted[i]
    for a in range(len(rest.anchoring)):
        plan.anchors[a] = 0.0
        for i in range(len(plan.state)):
            plan.anchors[a] += rest.anchoring[a, i] * (work.funnel.center[i] - rest.center[i])


@kernel
def abandon(plan: RestPlan) -> None:
    """Leave only the backup, with nothing carried over."""
    plan.status[0]["covered"] = plan.status[0]["anchored"] = False
    for j in range(len(plan.carry)):
        plan.carry[j] = 0.0


@kernel
def continue_plan(rest: Rest, plan: RestPlan, state: Array, work: RestWork) -> None:
    """Move a plan on by one step from a measurement. Its `carry` is then the action it asks for.

    Round or cast that to a valid action, and pass the result to `note_rounding`.
    """
    status, inputs, dim = plan.status[0], work.inputs, len(state)
    for i in range(dim):
        near = plan.state[i] if status["covered"] else rest.center[i]
        turns = plan.counted[i] if status["covered"] else rest.angles[i] == CENTERED
        inputs[i] = plan.state[i] = turned(state[i], near) if turns else state[i]
    for a in range(len(inputs) - dim):
        inputs[dim + a] = plan.anchors[a]
    law = rest.hold if status["anchored"] and status["braking"] <= 0 else rest.law
    run(law, inputs, plan.carry, work.points)
    for j in range(len(plan.carry)):
        wanted = work.points[law.outputs[j]]["value"]
        if not math.isnan(wanted):
            wanted = min(max(wanted, rest.controls[LOW, j]), rest.controls[HIGH, j])
        plan.carry[j] = wanted + (plan.carry[j] if rest.carried[j] else 0.0)
    status["braking"] -= 1


@kernel
def note_rounding(rest: Rest, plan: RestPlan, action: Array) -> None:
    """Carry over what a valid action lacks. If that is more than rounding, the plan is left."""
    followed = True
    for j in range(len(action)):
        wanted, part = plan.carry[j], rest.controls[CAST, j]
        allowed = part * max(abs(wanted), 2.0**-14 if part > 1e-5 else 2.0**-126)
        allowed = rest.controls[GAP, j] / 2 * (1 + 1e-12) if rest.carried[j] else allowed
        plan.carry[j] = wanted - action[j]
        followed = followed and abs(plan.carry[j]) <= allowed
    if not followed:
        abandon(plan)
