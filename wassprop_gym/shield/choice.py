"""Choose an action, and settle the plan in force by the action that was applied.

The budget is settled from the applied action, not from the chosen one, so nothing that a caller
does between the two can void the promise in silence.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector, distance, is_finite
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.clearance.verdict import Verdict, copy_verdict, empty_verdict
from wassprop_gym.dynamics.actions import Mask, admit, cast, obey
from wassprop_gym.shield.budget import COARSE, EXPIRED, FOREIGN, KEPT, Budget, end_promise, pay
from wassprop_gym.shield.projection import (
    Problem,
    Search,
    nearest_safe_action,
    open_search,
    way_out,
)
from wassprop_gym.tubes.interface import (
    THOROUGH,
    VERDICT,
    Checker,
    Plans,
    can_check,
    check,
    checked_plan,
    next_of_plan,
)
from wassprop_gym.tubes.plan import Plan, empty_plan, keep_plan

# An action begins a new plan, goes on with the plan in force, or does neither.
ADOPTS, CONTINUES, UNCERTIFIED = range(3)

_OUTCOME = np.dtype(
    [
        ("interventions", "i8"),  # in this episode
        ("kind", "i8"),
        ("pending", "?"),  # the choice is for the present state, and has not been applied
        ("intervened", "?"),
        ("certified", "?"),
    ],
    align=True,
)


@by_reference
class Choice(NamedTuple):
    allowed: Mask  # the environment's own mask; empty if it has none
    proposed: Array
    action: Array
    plan: Plan  # the one that `action` begins
    applied: Array  # what the environment received in the last step
    outcome: NDArray[Any]  # one record
    reason: Verdict  # why the last plan that mattered failed


def empty_choice(steps: int, dim: int, action_dim: int, calibrated: bool) -> Choice:
    proposed, action, applied = np.zeros((3, action_dim))
    plan = empty_plan(steps, dim, action_dim, calibrated)
    records = np.zeros(1, _OUTCOME), empty_verdict(dim)
    return Choice(np.zeros(0, bool), proposed, action, plan, applied, *records)


@driver
def keep_reason(plans: Plans | None, choice: Choice) -> None:
    if plans is not None:
        copy_verdict(plans.work.verdict, choice.reason)


@driver
def continuation(plans: Plans | None, checker: Checker, wanted: Array, action: Array) -> bool:
    """Write what the plan in force asks for, and that as applied. Tell whether there is one.

    A calibrated plan goes on with the backup, which holds only once its first action was applied.
    """
    if plans is not None:
        now, head = checker.now, checker.in_force.head[0]
        begun = head["age"] > 0 or len(checker.in_force.widths) == 0
        if begun and head["age"] < head["life"] and now.belief.facts[0]["point"]:
            next_of_plan(plans.work.calibrated, checker, plans.tube.planner, wanted)
            copy_vector(wanted, action)
            admit(now.model.actions, action)
            return is_finite(action)
    return False


@driver
def continues(checker: Checker, action: Array, search: Search) -> bool:
    """Tell whether an action is the next of the plan in force."""
    exists = continuation(checker.plans, checker, search.nudges, search.earlier)
    return exists and distance(action, search.earlier) == 0


@driver
def _aim(problem: Problem, proposed: Array) -> None:
    """Make the goal the proposal as it could be received, or the backup's if it is no number."""
    search, actions = problem.search, problem.checker.now.model.actions
    copy_vector(proposed, search.goal)
    admit(actions, search.goal)
    obey(actions, problem.allowed, search.goal)
    if not is_finite(search.goal):
        open_search(problem)
        copy_vector(search.backup, search.goal)


@driver
def choose(
    checker: Checker, choice: Choice, proposed: Array, trusted: bool, search: Search
) -> None:
    """Take the nearest action that begins a safe plan; else go on with the plan in force; else
    take the way out. A model that is not `trusted` may leave only the backup."""
    model, outcome = checker.now.model, choice.outcome[0]
    problem, kind = Problem(checker, search, choice.allowed, choice.plan), UNCERTIFIED
    _aim(problem, proposed)
    covered = continuation(checker.plans, checker, search.trial, choice.action)
    copy_vector(choice.action, search.trial)
    obey(model.actions, choice.allowed, search.trial)
    covered = covered and distance(search.trial, choice.action) == 0
    paid = covered and model.promises  # without a promise, each step needs a plan of its own
    within = distance(choice.action, search.goal) + 1e-9 if paid else math.inf
    last = choice.applied[: len(proposed) if outcome["intervened"] else 0]
    if model.controlled and not (trusted or model.ignores_alarm):
        open_search(problem)
        copy_vector(search.backup, choice.action)
    elif can_check(checker) and nearest_safe_action(
        problem, last, within, not (covered or model.rests)
    ):
        kind = CONTINUES if within < search.tally[0]["distance"] else ADOPTS
        copy_vector(search.best if kind == ADOPTS else choice.action, choice.action)
    elif covered:
        kind = CONTINUES
    else:
        way_out(problem)
        copy_vector(search.best, choice.action)
        if check(checker, choice.action, THOROUGH) >= 0 and can_check(checker):
            kind = ADOPTS
            keep_plan(checked_plan(checker.balls, checker.plans, checker), choice.plan)
        keep_reason(checker.plans, choice)
    outcome["pending"], outcome["kind"], outcome["intervened"] = True, kind, False
    for i in range(len(proposed)):
        outcome["intervened"] |= choice.action[i] != cast(proposed[i], model.actions.bits[i])
    copy_vector(proposed, choice.proposed)


@driver
def _judge_foreign(plans: Plans | None, checker: Checker, choice: Choice, search: Search) -> int:
    """An action that the shield did not choose keeps a promise if it could have been chosen."""
    if plans is not None:
        action, inside = choice.applied, is_finite(choice.applied)
        for j in range(len(action)):
            inside &= plans.tube.planner.low[j] <= action[j] <= plans.tube.planner.high[j]
        if inside and can_check(checker) and check(checker, action, VERDICT) >= 0:
            keep_plan(plans.work.plan, choice.plan)
            return ADOPTS
    return CONTINUES if continues(checker, choice.applied, search) else UNCERTIFIED


@driver
def follow_action(
    checker: Checker, choice: Choice, budget: Budget, applied: Array, search: Search
) -> None:
    """Adopt the plan that the applied action begins, or go on with the one in force, and pay.

    This reads only what was known before the step.
    """
    outcome, plan = choice.outcome[0], checker.in_force
    chosen = outcome["pending"] and distance(applied, choice.action) == 0
    copy_vector(applied, choice.applied)
    kind = outcome["kind"]
    if not chosen:
        copy_vector(applied, choice.proposed)
        shielded = checker.now.model.shielded
        kind = _judge_foreign(checker.plans, checker, choice, search) if shielded else UNCERTIFIED
    if kind == ADOPTS:
        keep_plan(choice.plan, plan)
    elif kind == CONTINUES:
        continuation(checker.plans, checker, search.nudges, search.earlier)
        for j in range(len(applied)):
            plan.carry[j] = (
                search.nudges[j] - applied[j] if checker.now.model.actions.counts[j] else 0.0
            )
    elif checker.now.model.rests:
        plan.head[0]["life"] = 0.0
        end_promise(budget, FOREIGN)
    plan.head[0]["age"] += 1
    pay(budget, plan)
    outcome["intervened"] &= chosen
    certified = kind == ADOPTS or (kind == CONTINUES and checker.now.model.promises)
    outcome["certified"], outcome["pending"] = chosen and certified, False
    outcome["interventions"] += outcome["intervened"]


@driver
def forget_choice(choice: Choice, plan: Plan, rest: Array) -> None:
    """Begin an episode."""
    outcome, plan.head[0]["life"] = choice.outcome[0], 0.0
    outcome["pending"] = outcome["intervened"] = outcome["certified"] = False
    outcome["interventions"] = 0
    copy_vector(rest, choice.applied)
    copy_vector(rest, choice.proposed)


@driver
def renew_plan(checker: Checker, choice: Choice, budget: Budget, search: Search) -> None:
    """If the plan in force no longer holds, plan afresh, or else end the promise."""
    status, plan = budget.status[0], checker.in_force
    head, doubt = plan.head[0], status["doubt"]
    for i in range(len(plan.reading) if doubt == KEPT else 0):
        doubt = doubt if checker.now.belief.errors[i] <= plan.reading[i] else COARSE
    if doubt == KEPT and not head["age"] < head["life"] and status["steps"] > 0:
        doubt = EXPIRED
    if doubt == KEPT:
        return
    head["life"], status["doubt"] = 0.0, KEPT
    if status["promised"]:
        problem = Problem(checker, search, choice.allowed[:0], choice.plan)
        open_search(problem)
        copy_vector(search.backup, search.goal)
        if can_check(checker) and nearest_safe_action(problem, search.goal[:0], math.inf, False):
            keep_plan(choice.plan, plan)
        else:
            check(checker, search.backup, THOROUGH)
            keep_reason(checker.plans, choice)
            end_promise(budget, doubt)
