"""Judge an action by the plans that may follow it, and find the safest when none is certified."""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.runtime.actions import Actions, admit, obey
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.choice import resume
from wassprop_gym.runtime.lookahead import (
    EITHER,
    GUESSED,
    JUDGED,
    bound_plan,
    feedback,
    first_action,
)
from wassprop_gym.runtime.means import guess_risk, mean_violates, sum_penetration
from wassprop_gym.runtime.model import Course, Map
from wassprop_gym.runtime.pledge import (
    Resting,
    crowding_of,
    is_covered,
    next_action,
    price_action,
    score_action,
)
from wassprop_gym.runtime.vectors import copy_plan, copy_vector, hold, is_finite

HOPELESS = 0.5  # the least risk of a Gaussian whose mean violates


@by_reference
class Frame(NamedTuple):
    """Where to look for actions from the present belief, and the best plan for the last one."""

    anchor: Array  # an action that is likely to be safe
    low: Array  # finite limits
    high: Array
    spare: Array
    best: Array  # (H, m)


def empty_frame(horizon: int, dim: int) -> Frame:
    anchor, low, high, spare = (np.zeros(dim) for _ in range(4))
    return Frame(anchor, low, high, spare, np.zeros((horizon, dim)))


@driver
def place(actions: Actions, frame: Frame, fractions: Array, action: Array) -> None:
    """Write the action that lies some fractions of the way across the frame."""
    for i in range(len(action)):
        action[i] = frame.low[i] + fractions[i] * (frame.high[i] - frame.low[i])
    admit(actions, action)


@driver
def _is_one_gaussian(case: Case) -> bool:
    kinds = case.model.plant.noise.heads[0]["count"]
    return bool(case.track.belief.ball.heads[0]["count"] == kinds == 1)


@driver
def judged_map(case: Case) -> Map:
    """Return the map that follows an action when it is judged."""
    model = case.model
    return model.plant if model.plans_backup else feedback(model, case.track.belief)


@driver
def _lead(resting: Resting | None, case: Case) -> None:
    """Begin the outlook's plan with the action of the plan in force, or else the controller's."""
    if resting is None:
        first_action(case.host, case)
    else:
        next_action(resting.pledge, case.track.belief, resting.desk, case.outlook.plan[0])
        admit(case.model.actions, case.outlook.plan[0])


@driver
def set_frame(case: Case, frame: Frame) -> None:
    """Prepare to judge actions.

    The anchor is the controller's action, else the next of the last certified plan, else the rest.
    """
    model, actions, kept = case.model, case.model.actions, case.track.kept
    linear = model.plant.dynamics.affine and not (judged_map(case).closed or model.refines)
    case.outlook.progress[0]["reusable"] = 0 if linear and _is_one_gaussian(case) else -1
    copy_vector(actions.rest, frame.anchor)
    if model.controlled:
        _lead(case.resting, case)
        if is_finite(case.outlook.plan[0]):
            copy_vector(case.outlook.plan[0], frame.anchor)
    elif kept.age[0] < model.horizon:
        copy_vector(kept.actions[kept.age[0]], frame.anchor)
    obey(actions, case.track.choice.allowed, frame.anchor)
    for i in range(len(frame.anchor)):
        reach = 1.0 + 2 * abs(frame.anchor[i]) if model.controlled else 1.0
        frame.low[i] = actions.low[i] if actions.low[i] > -math.inf else actions.rest[i] - reach
        frame.high[i] = actions.high[i] if actions.high[i] < math.inf else actions.rest[i] + reach


@driver
def _score(case: Case, given: int, hasty: bool) -> float:
    """Return a plan's risk, not capped. If `hasty`, any risk from HOPELESS up may read as that.

    Otherwise plans that surely violate are told apart by how deep their means go.
    """
    model, limit = case.model, math.inf
    progress = case.outlook.progress[0]
    if progress["leader"] == GUESSED or progress["trust"] > 0:
        guess = guess_risk(model, case.track.belief, case.scene, case.outlook, given)
        if progress["leader"] == GUESSED:
            return guess
        if guess * progress["trust"] > model.max_risk:
            return float(guess * progress["trust"])
    if hasty and model.max_risk < HOPELESS:
        limit, simple = HOPELESS, (model.traced or not model.controlled) and _is_one_gaussian(case)
        if simple and mean_violates(model, case.track.belief, case.scene, case.outlook, given):
            return HOPELESS
    risk = bound_plan(case, Course(judged_map(case), given, model.horizon, limit), JUDGED)[0]
    if risk > 1 and limit == math.inf:
        deep = sum_penetration(case.scene, case.outlook)
        risk += deep / (1 + deep) if deep < math.inf else 1.0
    return risk


@driver
def judge(case: Case, frame: Frame, action: Array, hasty: bool) -> float:
    """Score an action. It is certified if that is at most `max_risk`, and in no other way."""
    return _judge(case.resting, case, frame, action, hasty)


@driver
def _judge(resting: Resting | None, case: Case, frame: Frame, action: Array, hasty: bool) -> float:
    if resting is None:
        return _judge_ahead(case, frame, action, hasty)
    return score_action(resting.pledge, case.track.belief, case.scene, resting.desk, action)


@driver
def risk_of(resting: Resting | None, case: Case, action: Array, score: float) -> float:
    """Bound the risk of an action that has this score."""
    if resting is None:
        return min(score, 1.0)
    return price_action(resting.pledge, case.track.belief, case.scene, resting.desk, action)


@driver
def _judge_ahead(case: Case, frame: Frame, action: Array, hasty: bool) -> float:
    """Return the least score of the plans that begin with an action, and keep that plan as best.

    The controller follows if there is one. Else the action is held; and a shield also tries the
    rest of the last certified plan, the action nearest to zero, and the extremes. If `hasty`, the
    first certified plan will do.
    """
    model, plan, best = case.model, case.outlook.plan, math.inf
    searching = model.shielded and not model.controlled and model.horizon > 1
    for option in range(3 + len(model.actions.extremes) if searching else 1):
        hold(plan, action, 0)
        if option == 1 and not resume(case.track.kept, plan, 1):
            continue
        if option == 2:
            hold(plan, model.actions.rest, 1)
        elif option > 2:
            place(model.actions, frame, model.actions.extremes[option - 3], plan[1])
            hold(plan, plan[1], 2)
        score = _score(case, 1 if model.controlled else model.horizon, hasty)
        if score < best:
            best = score
            copy_plan(plan, frame.best)
        if hasty and best <= model.max_risk:
            break
    return best


@driver
def _place_option(case: Case, frame: Frame, option: int) -> None:
    """Make `frame.spare` the action nearest to zero or, from option 1 on, one of the extremes."""
    actions = case.model.actions
    copy_vector(actions.rest, frame.spare)
    if option > 0:
        place(actions, frame, actions.extremes[option - 1], frame.spare)
    obey(actions, case.track.choice.allowed, frame.spare)


@driver
def _retreat(resting: Resting | None, case: Case, frame: Frame, action: Array) -> bool:
    """Improve on an action by the room that its plan has at rest. Tell whether that settles it.

    A backup alone would stay put where it is too near a hazard for anything to be certified.
    """
    if resting is None:
        return False
    pledge, belief, desk = resting.pledge, case.track.belief, resting.desk
    least = crowding_of(pledge, belief, case.scene, desk, action)
    for option in range(0 if least < 1 else len(case.model.actions.extremes) + 1):
        _place_option(case, frame, option)
        crowding = crowding_of(pledge, belief, case.scene, desk, frame.spare)
        if crowding < least:
            least = crowding
            copy_vector(frame.spare, action)
    return least < math.inf or is_covered(pledge)


@driver
def fall_back(case: Case, frame: Frame, action: Array) -> None:
    """Write the safest action that we know, whatever was proposed.

    A controller may be right beyond the horizon, so it gives way only to a plan that has a real
    chance, and less than half its risk.
    """
    model, plan = case.model, case.outlook.plan
    case.outlook.progress[0]["leader"] = EITHER
    copy_vector(frame.anchor, action)
    if _retreat(case.resting, case, frame, action):
        return
    best = _judge_ahead(case, frame, action, False)
    if model.controlled:
        if best <= model.max_risk:
            return
        best = min(best, 1.0) / 2
        if resume(case.track.kept, plan, 0):
            obey(model.actions, case.track.choice.allowed, plan[0])
            score = _score(case, model.horizon, True)
            if score < best:
                best = score
                copy_vector(plan[0], action)
    for option in range(len(model.actions.extremes) + 1):
        _place_option(case, frame, option)
        score = _judge_ahead(case, frame, frame.spare, model.controlled)
        if score < best:
            best = score
            copy_vector(frame.spare, action)
