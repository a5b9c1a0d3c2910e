"""What a shield and a monitor ask of a tube, whichever source bounds it.

A *margin* says how far the plan "this action, then the backup" is from failing. The plan is
certified if its margin is not negative, and in no other way.

Each function hands on to the source that is not None. Kernels leave out the others.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector, distance, is_finite
from wassprop_gym._jit.driving import driver
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.dynamics.actions import admit, is_outside
from wassprop_gym.estimation.belief import least_lost, recalls_all
from wassprop_gym.lookahead.bound import bound_step, first_action
from wassprop_gym.lookahead.forecast import Situation
from wassprop_gym.tubes.balls import BallWork, check_ahead
from wassprop_gym.tubes.calibrated import (
    CalibratedWork,
    calibrated_backup,
    calibrated_margin,
    check_calibrated,
)
from wassprop_gym.tubes.plan import Plan, Planner, leaving_chance, wanted_action
from wassprop_gym.tubes.rollout import (
    PlanTube,
    Query,
    RolloutWork,
    ask_backup,
    check_plan,
    margins_along,
    read_start,
)

# What a check is for: a verdict alone; a margin that steers a search; or one that is compared with
# those of other plans that fail, or is reported.
VERDICT, STEERING, THOROUGH = range(3)
_THRIFT = 0.02  # the share of its price at which a propagated tube is tried first, for a low risk


class Plans(NamedTuple):
    """Plans that end in a terminal set, and must be safe for the steps `ahead`."""

    tube: PlanTube
    work: RolloutWork
    ahead: int


class Checker(NamedTuple):
    """One environment as it stands, and the source of its tubes."""

    now: Situation
    in_force: Plan
    balls: BallWork | None
    plans: Plans | None


@driver
def can_check(checker: Checker) -> bool:
    """Tell whether the state is known well enough for any plan to be certified."""
    return _can_check(checker.plans, checker.now)


@driver
def _can_check(plans: Plans | None, now: Situation) -> bool:
    known = least_lost(now.belief) <= now.model.max_risk
    if plans is not None:
        known = known and now.belief.facts[0]["point"] and recalls_all(now.belief)
        for i in range(len(now.belief.errors)):
            known = known and now.belief.errors[i] <= plans.tube.planner.reading[i]
    return bool(known)


@driver
def _check_plan(now: Situation, plans: Plans, action: Array, query: Query) -> float:
    tube = plans.tube
    return _check_by(tube.table, tube.propagation, tube.calibrated, now, plans, action, query)


@driver
def _check_by(
    table: object,
    propagation: object,
    calibrated: Any,
    now: Situation,
    plans: Plans,
    action: Array,
    query: Query,
) -> float:
    margin, planner, work = -math.inf, plans.tube.planner, plans.work
    if table is not None or propagation is not None:
        center_mean(now.belief.ball, 0, now.forecast.mean)
        margin = check_plan(
            now.python, plans.tube, now.scene, now.forecast.mean, action, query, work
        )
    if calibrated is not None:
        steps, head = 1 if query.single else planner.longest, work.verdict.head[0]
        work.progress[0]["shown_scale"] = check_calibrated(
            planner,
            calibrated,
            now.scene,
            now.belief,
            action,
            steps,
            work.plan,
            work.verdict,
            work.calibrated,
        )
        margin = head["margin"] if head["least"] >= 0 else min(head["margin"], -1e-300)
    return float(margin)


@driver
def _margins_along(
    calibrated: Any, now: Situation, plans: Plans, action: Array, margins: Array
) -> None:
    work = plans.work
    if calibrated is None:
        margins_along(now.python, plans.tube, action, work, margins)
    else:
        margins[0] = calibrated_margin(
            calibrated, now.belief, action, work.verdict, work.calibrated
        )


@driver
def _ask_by(calibrated: Any, now: Situation, plans: Plans, action: Array) -> None:
    if calibrated is not None:
        return calibrated_backup(plans.tube.planner, now.belief, action, calibrated)
    center_mean(now.belief.ball, 0, now.forecast.mean)
    read_start(plans.tube.planner, now.forecast.mean, plans.work)
    ask_backup(now.python, plans.tube.planner, plans.work)
    return copy_vector(plans.work.inputs[len(now.forecast.mean) :], action)


@driver
def next_of_plan(calibrated: Any, checker: Checker, planner: Planner, action: Array) -> None:
    """Write what the plan in force asks for. With a `calibrated` tube, that is the backup's."""
    now = checker.now
    if calibrated is not None:
        return calibrated_backup(planner, now.belief, action, calibrated)
    center_mean(now.belief.ball, 0, now.forecast.mean)
    return wanted_action(checker.in_force, planner, now.forecast.mean, action)


@driver
def check(checker: Checker, action: Array, purpose: int) -> float:
    """Return the margin of an action."""
    return _check(checker.balls, checker.plans, checker, action, purpose)


@driver
def _check(
    balls: BallWork | None, plans: Plans | None, checker: Checker, action: Array, purpose: int
) -> float:
    margin, thorough = -math.inf, purpose == THOROUGH
    if balls is not None:
        steering = purpose == STEERING
        margin = check_ahead(checker.now, balls, checker.in_force, action, steering, not thorough)
    if plans is not None:
        query = Query(plans.ahead, 1.0, thorough, False, purpose != VERDICT)
        margin = _check_plan(checker.now, plans, action, query)
    return margin


@driver
def checked_plan(balls: BallWork | None, plans: Plans | None, checker: Checker) -> Plan:
    """Return the plan of the last check."""
    plan = checker.in_force
    if balls is not None:
        plan = balls.plan
    if plans is not None:
        plan = plans.work.plan
    return plan


@driver
def shortfall(checker: Checker, action: Array, again: bool) -> float:
    """Tell how much room an action's plan lacks over all its steps; 0 if it is certified.

    Asked `again`, a calibrated tube keeps its last widths. It widens with any motion, so standing
    still would else always look best.
    """
    _freeze(checker.plans, again)
    margin = check(checker, action, THOROUGH)
    _freeze(checker.plans, False)
    return _shortfall(checker.plans, margin)


@driver
def _freeze(plans: Plans | None, frozen: bool) -> None:
    if plans is not None:
        _freeze_widths(plans.work.calibrated, frozen)


@driver
def _freeze_widths(work: CalibratedWork | None, frozen: bool) -> None:
    if work is not None:
        work.frozen[0] = frozen


@driver
def _shortfall(plans: Plans | None, margin: float) -> float:
    lack = -margin
    if plans is not None:
        lack = -plans.work.verdict.head[0]["shortfall"] + (1e-18 if margin < 0 else 0.0)
    return 0.0 if margin >= 0 else lack if lack < math.inf else 1e300


@driver
def regions_entered(balls: BallWork | None) -> int:
    """At a fixed horizon, return a bit for each region that the last check's mean comes to."""
    entered = 0
    if balls is not None:
        entered = balls.verdict.head[0]["entered"]
    return entered


@driver
def recovers_by_estimate(plans: Plans | None) -> bool:
    """Tell whether the last check's tube is calibrated, and ends clear of the hazards."""
    recovers = False
    if plans is not None:
        recovers = len(plans.work.plan.widths) > 0 and plans.work.verdict.head[0]["latest"] >= 0
    return recovers


@driver
def list_constraints(
    plans: Plans | None, margin: float, keys: NDArray[np.int64], margins: Array
) -> int:
    """Write a key and a margin for each near constraint of the last check, and count them."""
    count, keys[0], margins[0] = int(math.isfinite(margin)), 0, margin
    if plans is not None:
        verdict, head = plans.work.verdict, plans.work.verdict.head[0]
        keys[0] = 8 * head["name"] + head["cause"]
        if count and len(plans.work.plan.widths) == 0:  # a calibrated tube gives only the tightest
            count = head["listed"]
            for k in range(count):
                keys[k], margins[k] = verdict.near[k]["key"], verdict.near[k]["margin"]
    return count


@driver
def margins_at(
    balls: BallWork | None, plans: Plans | None, checker: Checker, action: Array, margins: Array
) -> None:
    """Write the margins of those constraints for another action. Plans leave out a constant."""
    if balls is not None:
        margins[0] = check_ahead(checker.now, balls, checker.in_force, action, True, True)
    if plans is not None:
        _margins_along(plans.tube.calibrated, checker.now, plans, action, margins)


@driver
def backup_action(checker: Checker, action: Array) -> None:
    """Write the backup's action; with none, the next of the last certified plan, or else zero."""
    actions, head = checker.now.model.actions, checker.in_force.head[0]
    copy_vector(actions.rest, action)
    if checker.now.model.controlled:
        _ask(checker.balls, checker.plans, checker.now, action)
    elif head["age"] < head["life"]:
        copy_vector(checker.in_force.actions[head["age"]], action)
    if not is_finite(action):
        copy_vector(actions.rest, action)
    admit(actions, action)


@driver
def _ask(balls: BallWork | None, plans: Plans | None, now: Situation, action: Array) -> None:
    if balls is not None:
        first_action(now.python, now)
        copy_vector(now.forecast.plan[0], action)
    if plans is not None:
        _ask_by(plans.work.calibrated, now, plans, action)


@driver
def scaled_doubt(doubt: float, scale: float) -> float:
    """An estimate's earlier kicks are in the random part, and leave a narrower one sooner."""
    return doubt / min(max(scale, 1e-100), 1.0) ** 2


@driver
def price_plan(now: Situation, plans: Plans, action: Array) -> tuple[float, float, int]:
    """Return a plan's risk, the share of the price at which it was checked, and its steps."""
    price, head = plans.tube.planner.price, plans.work.verdict.head[0]
    share = _THRIFT if _is_thrifty(plans.tube.propagation, now) else 1.0
    # A safe plan needs an explanation only if it may be reported as not certified.
    doubt = now.belief.facts[0]["doubt"]
    dear = leaving_chance(price, 1.0, 1.0, price.shown) + doubt > now.model.max_risk
    ranked = dear or not _can_check(plans, now)
    while True:
        _check_plan(now, plans, action, Query(plans.ahead, share, True, False, ranked))
        if share == 1 or head["least"] >= 0:
            break
        share = 1.0
    steps = min(plans.work.plan.head[0]["steps"], price.shown)
    covered = steps if now.model.promises else price.shown
    return (
        min(
            leaving_chance(price, share, head["scale"], covered)
            + scaled_doubt(doubt, head["scale"]),
            1.0,
        ),
        share,
        steps,
    )


@driver
def _is_thrifty(source: object, now: Situation) -> bool:
    """A monitor's risk is read as a number, so a second funnel is worth its time there."""
    return source is not None and not now.model.shielded


@driver
def assess(checker: Checker, action: Array) -> tuple[float, bool]:
    """Return the risk of the plan that begins with an action, and whether it is certified."""
    return _assess(checker.balls, checker.plans, checker, action)


@driver
def _assess(
    balls: BallWork | None, plans: Plans | None, checker: Checker, action: Array
) -> tuple[float, bool]:
    risk, certified, now = 1.0, False, checker.now
    if balls is not None:
        certified = check(checker, action, THOROUGH) >= 0
        risk = balls.found[0]["risk"]
    if plans is not None:
        if can_check(checker) and is_finite(action):
            risk = price_plan(now, plans, action)[0]
            certified = (
                check(checker, action, VERDICT) >= 0
                if now.model.shielded
                else risk <= now.model.max_risk
            )
    return risk, certified


@driver
def step_risk(checker: Checker, action: Array, adopted: Array, tracked: bool) -> float:
    """Bound the risk of one step. `adopted` is an action whose plan is certified, or is empty.

    If it is `tracked`, its ball is left in the forecast's tube.
    """
    return _step_risk(checker.balls, checker.plans, checker, action, adopted, tracked)


@driver
def _step_risk(
    balls: BallWork | None,
    plans: Plans | None,
    checker: Checker,
    action: Array,
    adopted: Array,
    tracked: bool,
) -> float:
    risk = 1.0
    if balls is not None:
        risk = bound_step(checker.now, action, tracked)
    if plans is not None:
        known = len(adopted) > 0 and distance(adopted, action) == 0
        scale, planner = 1.0 if known else 0.0, plans.tube.planner
        if not known and can_check(checker) and is_finite(action):
            _check_plan(checker.now, plans, action, Query(1, 1.0, False, True, False))
            outside = is_outside(checker.now.model.actions, action)
            scale = 0.0 if outside else plans.work.verdict.head[0]["scale"]
        doubt = checker.now.belief.facts[0][
            "doubt"
        ]  # of which the step's report adds the plain part
        risk = min(
            leaving_chance(planner.price, 1.0, scale, 1) + scaled_doubt(doubt, scale) - doubt, 1.0
        )
    return risk
