"""Bound the risk of a plan, by the least of the methods that are worth running."""

import math
from typing import TYPE_CHECKING

from wassprop_gym._checks import Array
from wassprop_gym._driving import driver
from wassprop_gym.runtime.belief import Belief
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.model import Map, Model
from wassprop_gym.runtime.outlook import Course, control, looseness, roll
from wassprop_gym.runtime.vectors import copy_vector, hold

if TYPE_CHECKING:
    from wassprop_gym.runtime.host import Host

# What a tube is for: only its risk counts; or it is shown; or its first step is the next belief.
JUDGED, REPORTED, TRACKED = range(3)


@driver
def feedback(model: Model, belief: Belief) -> Map:
    """Return the map of the look-ahead. It is closed if the controller will see the state.

    A policy acts on whatever is measured. A backup that sees badly does better as a fixed plan.
    """
    facts = belief.facts[0]
    sees = facts["point"] if model.predicts else facts["exact"] and facts["sharp"]
    return model.ahead if model.closed_loop or (model.measured and sees) else model.plant


@driver
def first_action(host: "Host | None", case: Case) -> None:
    """Begin the outlook's plan with the controller's action for the belief."""
    if host is None:
        control(case.model, case.track.belief.ball, 0, case.outlook, 0)
    else:
        host.control(case.track.belief.ball, 0, case.outlook, 0)


@driver
def _linearize(host: "Host | None", case: Case, course: Course) -> float:
    if host is None:
        return roll(case.model, case.track.belief, case.scene, course, case.outlook, 0)
    return host.linearize(case, course)


@driver
def _refine(host: "Host | None", case: Case, course: Course, tracked: bool) -> float:
    if host is None:
        case.outlook.progress[0]["deferred"] = True
        return 0.0  # ends any search at once, so that Python can take over
    return host.refine(case, course, tracked)


@driver
def bound_plan(case: Case, course: Course, use: int) -> float:
    """Fill the outlook for its plan, and return the risk, not capped.

    Where jumps have made the linearized tube loose, Python's method is worth its cost if it may
    change the verdict, or if the tube has more use than that.
    """
    model = case.model
    if model.refines and use == TRACKED:
        return _refine(case.host, case, course, True)
    risk = _linearize(case.host, case, course)
    if model.refines:
        tolerated = 1.05 if risk > model.max_risk else 1.5 if use == REPORTED else math.inf
        if not looseness(model, course, case.outlook) < tolerated:
            risk = _refine(case.host, case, course, False)
    return risk


@driver
def bound_step(case: Case, action: Array, tracked: bool) -> float:
    """Bound the risk of the applied action. The ball that follows is left in the tube."""
    model, outlook = case.model, case.outlook
    copy_vector(action, outlook.plan[0])
    course = Course(model.acting, 0 if model.closed_loop else 1, 1, math.inf)
    risk = bound_plan(case, course, TRACKED if tracked else JUDGED)
    if not (tracked and model.refines):
        outlook.tube.heads[1]["escaped"] = outlook.risks[0]
    return min(risk, 1.0)


@driver
def look_ahead(case: Case) -> float:
    """Fill the outlook under the controller or, without one, with the last action held."""
    model, given = case.model, 0
    if not model.controlled:
        hold(case.outlook.plan, case.track.choice.applied, 0)
        given = model.horizon
    course = Course(feedback(model, case.track.belief), given, model.horizon, math.inf)
    return min(bound_plan(case, course, REPORTED), 1.0)
