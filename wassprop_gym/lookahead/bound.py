"""Bound the risk of a plan, by the least of the methods that are worth running."""

import math
from typing import Any

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector, hold
from wassprop_gym._jit.driving import driver
from wassprop_gym.dynamics.actions import admit, is_outside
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.estimation.model import Course, Map, Model
from wassprop_gym.lookahead.balls import bound_arrival, looseness, roll
from wassprop_gym.lookahead.forecast import Situation
from wassprop_gym.lookahead.means import control, sketch, tube_is_hopeless
from wassprop_gym.lookahead.paths import follow_path, funnel_radius, store_funnel

# What a tube is for: only its verdict counts; or its risk steers a search; or it is shown; or its
# first step is the next belief.
JUDGED, STEERED, REPORTED, TRACKED = range(4)
_UNBOUNDED = 2.0  # a sum of risks that shows nothing


@driver
def feedback(model: Model, belief: Belief) -> Map:
    """Return the map of the look-ahead. It is closed if the controller will see the state.

    A policy acts on whatever is measured. A backup that sees badly does better as a fixed plan.
    """
    facts = belief.facts[0]
    sees = facts["point"] if model.predicts else facts["exact"] and facts["sharp"]
    return model.ahead if model.closed_loop or (model.measured and sees) else model.plant


@driver
def first_action(python: Any, now: Situation) -> None:
    """Begin the forecast's plan with the controller's action for the belief."""
    if python is None:
        control(now.model, now.belief.ball, 0, now.forecast, 0)
    else:
        python.control(now.belief.ball, 0, now.forecast, 0)


@driver
def _linearize(python: Any, now: Situation, course: Course) -> float:
    if python is None:
        return roll(now.model, now.belief, now.scene, course, now.forecast, 0)
    return python.linearize(now, course)


@driver
def _refine(python: Any, now: Situation, course: Course, tracked: bool) -> float:
    if python is None:
        now.forecast.progress[0]["deferred"] = True
        return 0.0  # ends any search at once, so that Python can take over
    return python.refine(now, course, tracked)


@driver
def sketch_plan(python: Any, now: Situation, course: Course) -> None:
    if python is None:
        sketch(now.model, now.belief, course, now.forecast, 0)
    else:
        python.sketch(now, course)


@driver
def _has_balls(model: Model, course: Course) -> bool:
    plant, loop = model.plant.bounded or course.given == 0, course.loop.bounded
    return plant and (loop or course.given >= course.steps)


@driver
def _path_may_matter(now: Situation, course: Course, use: int, risk: float) -> bool:
    """Tell whether the path bound may change the verdict of the balls, or add to their tube."""
    model, forecast = now.model, now.forecast
    if not model.by_paths:
        return False
    if use >= REPORTED and not forecast.tube.heads[course.steps]["radius"] < math.inf:
        return True
    if risk <= model.max_risk:
        return bool(use == STEERED and risk > model.max_risk / 100)
    screens = model.by_balls and course.limit == math.inf and model.max_risk < 0.5
    return not (screens and tube_is_hopeless(now.scene, forecast))


@driver
def _add_path(now: Situation, course: Course, use: int, risk: float) -> float:
    """Return the lesser of `risk` and the path's. Where there is no ball, show the funnel's."""
    model, forecast, progress = now.model, now.forecast, now.forecast.progress[0]
    score = follow_path(model, now.belief, now.scene, course, forecast.plan, forecast.paths)
    progress["pathed"] = True
    if use >= REPORTED:
        radius = forecast.tube.heads[course.steps]["radius"]
        smaller = funnel_radius(now.scene, forecast.paths, course.steps) < radius
        if not radius < math.inf or (model.errs_locally and smaller):
            store_funnel(now.scene, forecast.paths, forecast.tube, course.steps)
            progress["funnelled"] = True
    return score if score < min(risk, 1.0) else risk


@driver
def bound_plan(now: Situation, course: Course, use: int) -> tuple[float, float]:
    """Fill the forecast for its plan, and return the least risk, not capped.

    If it is REPORTED, also bound from below the chance of reaching a target. Where jumps have made
    the linearized tube loose, Python's method is worth its cost if it may change the verdict, or if
    the tube has more use than that.
    """
    model, forecast, progress = now.model, now.forecast, now.forecast.progress[0]
    progress["pathed"] = progress["funnelled"] = False
    progress["capped"] = use == REPORTED
    counted = model.by_balls
    rolled, risk, reach = (
        _has_balls(model, course) and (counted or use >= REPORTED),
        _UNBOUNDED,
        -1.0,
    )
    if rolled and model.refines and use == TRACKED:
        risk = _refine(now.python, now, course, True)
    elif rolled:
        risk = _linearize(now.python, now, course)
    elif not (course.loop.closed and course.limit < math.inf):
        sketch_plan(now.python, now, course)
    loose = (
        looseness(model, course, forecast) if rolled and model.refines and use != TRACKED else 0.0
    )
    if use == REPORTED and not loose < (1.05 if risk > model.max_risk else 1.5):
        risk = _refine(now.python, now, course, False)
    if not counted:
        risk = _UNBOUNDED
    elif use == REPORTED:
        reach = bound_arrival(now.scene, forecast)
    undecided = model.by_paths and 0 <= reach < 1 - model.max_risk
    if undecided or _path_may_matter(now, course, use, risk):
        if progress["steps"] < course.steps and not course.loop.closed:
            sketch_plan(now.python, now, course)
        risk = _add_path(now, course, use, risk)
        reach = max(reach, forecast.paths.found[0]["reach"])
    if use < REPORTED and risk > model.max_risk and not loose < 1.05:
        risk = min(_refine(now.python, now, course, False), risk)
    return risk, max(reach, 0.0)


@driver
def _hold_action(model: Model, action: Array, clipped: int, plan: Array) -> None:
    """An environment may take an action outside its limits as it is, or clip it. Both count."""
    copy_vector(action, plan[0])
    if clipped:
        admit(model.actions, plan[0])
    hold(plan, plan[0], 1)


@driver
def bound_step(now: Situation, action: Array, tracked: bool) -> float:
    """Bound the risk of the applied action. The ball that follows is left in the tube."""
    model, forecast = now.model, now.forecast
    course, risk = Course(model.acting, 0 if model.closed_loop else 1, 1, math.inf), 0.0
    for clipped in range(int(is_outside(model.actions, action)), -1, -1):
        _hold_action(model, action, clipped, forecast.plan)
        risk = max(risk, bound_plan(now, course, TRACKED if tracked else JUDGED)[0])
    refined = model.refines and _has_balls(model, course)
    if tracked and not (refined or forecast.progress[0]["funnelled"]):
        forecast.tube.heads[1]["escaped"] = forecast.risks[0]
    return min(risk, 1.0)


@driver
def look_ahead(now: Situation, applied: Array) -> tuple[float, float]:
    """Bound the risk and the reach under the controller or, without one, the last action held."""
    model, plan = now.model, now.forecast.plan
    course = Course(
        feedback(model, now.belief), 0 if model.controlled else len(plan), len(plan), math.inf
    )
    risk, reach = 0.0, 1.0
    for clipped in range(int(not model.controlled and is_outside(model.actions, applied)), -1, -1):
        _hold_action(model, applied, clipped, plan)
        found = bound_plan(now, course, REPORTED)
        risk, reach = max(risk, found[0]), min(reach, found[1])
    return min(risk, 1.0), reach
