"""Bound the risk of a plan, by the least of the methods that are worth running."""

import math
from typing import TYPE_CHECKING

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import driver
from wassprop_gym.runtime.belief import Belief
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.means import control, sketch, tube_is_hopeless
from wassprop_gym.runtime.model import Course, Map, Model
from wassprop_gym.runtime.paths import follow_path, funnel_radius, store_funnel
from wassprop_gym.runtime.tubes import bound_arrival, looseness, roll
from wassprop_gym.runtime.vectors import copy_vector, hold

if TYPE_CHECKING:
    from wassprop_gym.runtime.host import Host

# What a tube is for: only its risk counts; or it is shown; or its first step is the next belief.
JUDGED, REPORTED, TRACKED = range(3)
# Which methods judge a plan. With EITHER, the path is tried if the balls do not certify. A search
# needs one smooth risk, so it runs both while it is UNDECIDED, and then only the better. It
# may rehearse with risks that are only GUESSED.
EITHER, UNDECIDED, BALLS, PATH, GUESSED = range(5)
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
def _sketch(host: "Host | None", case: Case, course: Course) -> None:
    if host is None:
        sketch(case.model, case.track.belief, course, case.outlook, 0)
    else:
        host.sketch(case, course)


@driver
def _has_balls(model: Model, course: Course) -> bool:
    plant, loop = model.plant.bounded or course.given == 0, course.loop.bounded
    return plant and (loop or course.given >= course.steps)


@driver
def _path_may_matter(case: Case, course: Course, use: int, risk: float) -> bool:
    """Tell whether the path bound may change the verdict of the balls, or add to their tube."""
    model, outlook = case.model, case.outlook
    leader = outlook.progress[0]["leader"]
    if not model.by_paths or leader == BALLS:
        return False
    if use != JUDGED and not outlook.tube.heads[course.steps]["radius"] < math.inf:
        return True
    if risk <= model.max_risk:
        return bool(leader == UNDECIDED and risk > model.max_risk / 100)
    screens = model.by_balls and course.limit == math.inf and model.max_risk < 0.5
    return not (screens and tube_is_hopeless(case.scene, outlook))


@driver
def _add_path(case: Case, course: Course, use: int, risk: float) -> float:
    """Return the lesser of `risk` and the path's. Where there is no ball, show the funnel's."""
    model, outlook, progress = case.model, case.outlook, case.outlook.progress[0]
    score = follow_path(model, case.track.belief, case.scene, course, outlook.plan, outlook.paths)
    progress["pathed"] = True
    if min(risk, score) < 0.1 or risk > 3 * score:
        progress["better"] = PATH if score < risk else BALLS
        if progress["leader"] == UNDECIDED:
            progress["leader"] = progress["better"]
    if use != JUDGED:
        radius = outlook.tube.heads[course.steps]["radius"]
        smaller = funnel_radius(case.scene, outlook.paths, course.steps) < radius
        if not radius < math.inf or (model.errs_locally and smaller):
            store_funnel(case.scene, outlook.paths, outlook.tube, course.steps)
            progress["funnelled"] = True
    return score if score < min(risk, 1.0) else risk


@driver
def bound_plan(case: Case, course: Course, use: int) -> tuple[float, float]:
    """Fill the outlook for its plan, and return the least risk, not capped.

    If it is REPORTED, also bound from below the chance of reaching a target. Where jumps have made
    the linearized tube loose, Python's method is worth its cost if it may change the verdict, or if
    the tube has more use than that.
    """
    model, outlook, progress = case.model, case.outlook, case.outlook.progress[0]
    progress["pathed"] = progress["funnelled"] = False
    progress["capped"] = use == REPORTED
    counted = model.by_balls and progress["leader"] != PATH
    rolled, risk, reach = _has_balls(model, course) and (counted or use != JUDGED), _UNBOUNDED, -1.0
    if rolled and model.refines and use == TRACKED:
        risk = _refine(case.host, case, course, True)
    elif rolled:
        risk = _linearize(case.host, case, course)
    elif not (course.loop.closed and course.limit < math.inf):
        _sketch(case.host, case, course)
    loose = (
        looseness(model, course, outlook) if rolled and model.refines and use != TRACKED else 0.0
    )
    if use == REPORTED and not loose < (1.05 if risk > model.max_risk else 1.5):
        risk = _refine(case.host, case, course, False)
    if not counted:
        risk = _UNBOUNDED
    elif use == REPORTED:
        reach = bound_arrival(case.scene, outlook)
    undecided = model.by_paths and 0 <= reach < 1 - model.max_risk
    if undecided or _path_may_matter(case, course, use, risk):
        if progress["steps"] < course.steps and not course.loop.closed:
            _sketch(case.host, case, course)
        risk = _add_path(case, course, use, risk)
        reach = max(reach, outlook.paths.found[0]["reach"])
    if use == JUDGED and risk > model.max_risk and not loose < 1.05:
        risk = min(_refine(case.host, case, course, False), risk)
    return risk, max(reach, 0.0)


@driver
def bound_step(case: Case, action: Array, tracked: bool) -> float:
    """Bound the risk of the applied action. The ball that follows is left in the tube."""
    model, outlook = case.model, case.outlook
    copy_vector(action, outlook.plan[0])
    course = Course(model.acting, 0 if model.closed_loop else 1, 1, math.inf)
    risk = bound_plan(case, course, TRACKED if tracked else JUDGED)[0]
    refined = model.refines and _has_balls(model, course)
    if tracked and not (refined or outlook.progress[0]["funnelled"]):
        outlook.tube.heads[1]["escaped"] = outlook.risks[0]
    return min(risk, 1.0)


@driver
def look_ahead(case: Case) -> tuple[float, float]:
    """Bound the risk and the reach under the controller or, without one, the last action held."""
    model, given = case.model, 0
    if not model.controlled:
        hold(case.outlook.plan, case.track.choice.applied, 0)
        given = model.horizon
    course = Course(feedback(model, case.track.belief), given, model.horizon, math.inf)
    risk, reach = bound_plan(case, course, REPORTED)
    return min(risk, 1.0), reach
