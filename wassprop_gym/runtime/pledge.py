"""Judge actions by plans that end at rest, and keep the episode's promise.

`episodes.account` has the proof. The account is settled from the action that was applied, not from
the one that was chosen, so nothing that a caller does between the two can void it in silence.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.episodes.account import (
    ALARM,
    COARSE,
    FOREIGN,
    KEPT,
    OVERRUN,
    UNSEEN,
    VIOLATED,
    Account,
    end_promise,
    open_budget,
    pay,
    price_plan,
    thrifty_share,
    try_plan,
)
from wassprop_gym.episodes.following import (
    RestPlan,
    abandon,
    continue_plan,
    copy_rest_plan,
    note_rounding,
    place_start,
    take_down,
)
from wassprop_gym.episodes.plans import CRAMMED, SHOWN, Rest, RestWork
from wassprop_gym.runtime.belief import Belief
from wassprop_gym.runtime.evidence import Evidence, assumptions_hold
from wassprop_gym.runtime.task import Scene
from wassprop_gym.runtime.vectors import copy_vector


@by_reference
class Desk(NamedTuple):
    """One thread's memory for plans."""

    work: RestWork
    plan: RestPlan
    state: Array


@by_reference
class Pledge(NamedTuple):
    """One environment's account, and what its plans are made with."""

    rest: Rest
    account: Account
    desks: Roster  # for each thread, to suit the task's hazards
    earlier: Roster  # likewise, while that task is upcoming
    notice: NDArray[np.bool_]  # one entry, shared by all: Python should look at the accounts


class Resting(NamedTuple):
    pledge: Pledge
    desk: Desk


@driver
def resting_of(pledges: Roster | None, env: int, thread: int, upcoming: bool) -> Resting | None:
    if pledges is None:
        return None
    pledge = member(pledges, env)
    return Resting(pledge, member(pledge.earlier if upcoming else pledge.desks, thread))


@kernel
def _is_within(errors: Array, reading: Array) -> bool:
    within = True
    for i in range(len(errors)):
        within = within and errors[i] <= reading[i]
    return within


@kernel
def _begin(pledge: Pledge, belief: Belief, desk: Desk) -> bool:
    """Start plans from the belief's mean. Tell whether it is a measurement that they allow for."""
    facts = belief.facts[0]
    center_mean(belief.ball, 0, desk.state)
    place_start(pledge.rest, desk.state, belief.errors, desk.work)
    return bool(
        facts["point"] and facts["lost"] == 0 and _is_within(belief.errors, pledge.rest.reading)
    )


@kernel
def _follow(pledge: Pledge, desk: Desk, action: Array) -> bool:
    """Move a copy of the plan in force on by an action. Tell whether it still covers the steps."""
    copy_rest_plan(pledge.account.plan, desk.plan)
    continue_plan(pledge.rest, desk.plan, desk.state, desk.work)
    note_rounding(pledge.rest, desk.plan, action)
    return bool(desk.plan.status[0]["covered"])


@entry
def next_action(pledge: Pledge, belief: Belief, desk: Desk, action: Array) -> None:
    """Write what the plan in force asks for or, if there is none, the backup."""
    _begin(pledge, belief, desk)
    copy_rest_plan(pledge.account.plan, desk.plan)
    continue_plan(pledge.rest, desk.plan, desk.state, desk.work)
    copy_vector(desk.plan.carry, action)


@entry
def score_action(pledge: Pledge, belief: Belief, scene: Scene, desk: Desk, action: Array) -> float:
    """Return a number that is at most `max_risk` if an action may be taken, and else more.

    It may if it begins a plan that can be afforded, or goes on with the plan of a promise.
    """
    account, budget = pledge.account, pledge.account.budget[0]
    if not _begin(pledge, belief, desk):
        return 1.0
    crowding = try_plan(
        account, pledge.rest, scene.hazards, scene.clock, action, 1.0, CRAMMED, desk.work
    )
    if crowding < 1:
        return float(account.max_risk * crowding**2)
    if budget["promised"] and budget["steps"] > 0 and _follow(pledge, desk, action):
        return float(account.max_risk)
    return min(1.001 * account.max_risk * crowding**2 + 1e-300, 1.0) if crowding < CRAMMED else 1.0


@entry
def crowding_of(pledge: Pledge, belief: Belief, scene: Scene, desk: Desk, action: Array) -> float:
    """Tell how far from safe an action's plan is, however far that is. Below 1, it may be taken."""
    account, budget = pledge.account, pledge.account.budget[0]
    if not _begin(pledge, belief, desk):
        return math.inf
    if budget["promised"] and _follow(pledge, desk, action):
        return 0.0
    hazards = scene.hazards
    return try_plan(account, pledge.rest, hazards, scene.clock, action, 1.0, math.inf, desk.work)


@entry
def price_action(pledge: Pledge, belief: Belief, scene: Scene, desk: Desk, action: Array) -> float:
    """Bound the risk of the plan that begins with an action."""
    if not _begin(pledge, belief, desk):
        return 1.0
    account, rest = pledge.account, pledge.rest
    return price_plan(account, rest, scene.hazards, scene.clock, action, True, desk.work)[0]


@entry
def price_backup(
    pledge: Pledge, belief: Belief, scene: Scene, desk: Desk, shown: float
) -> tuple[float, int]:
    """Bound the risk if the backup takes over now, and count the steps of that look-ahead.

    A promise has a plan to rest already. So if no new one can be afforded, the look-ahead is the
    tube's, whose risk is `shown`.
    """
    account, rest, idle = pledge.account, pledge.rest, desk.state[:0]
    if not _begin(pledge, belief, desk):
        return 1.0, 0
    enough = account.budget[0]["promised"] and shown <= account.max_risk
    risk, steps = price_plan(account, rest, scene.hazards, scene.clock, idle, not enough, desk.work)
    return (shown, SHOWN) if enough and risk > account.max_risk else (risk, steps)


@driver
def is_covered(pledge: Pledge) -> bool:
    """Tell whether the plan in force was certified, and has been followed since."""
    return bool(pledge.account.plan.status[0]["covered"])


@kernel
def _end(pledge: Pledge, cause: int) -> None:
    if pledge.account.budget[0]["promised"]:
        pledge.notice[0] = True
    end_promise(pledge.account, cause)


@entry
def pay_step(pledge: Pledge, belief: Belief, scene: Scene, desk: Desk, action: Array) -> None:
    """Adopt the plan that the applied action begins, or go on with the one in force, and pay.

    This reads only what was known before the step.
    """
    account, rest, budget = pledge.account, pledge.rest, pledge.account.budget[0]
    if budget["steps"] <= 0:
        _end(pledge, OVERRUN)
    share, adopted, known = 1.0, False, _begin(pledge, belief, desk)
    for _ in range(2 if known else 0):
        crowding = try_plan(
            account, rest, scene.hazards, scene.clock, action, share, CRAMMED, desk.work
        )
        if not crowding < 1:
            break
        take_down(rest, desk.work, 1, account.plan)
        share, adopted = thrifty_share(crowding), True
        if share == 1 or not budget["promised"]:
            break
    if not adopted:
        if not _follow(pledge, desk, action):
            _end(pledge, FOREIGN)
        copy_rest_plan(desk.plan, account.plan)
    pay(account)


@entry
def open_episode(pledge: Pledge) -> None:
    open_budget(pledge.account)
    abandon(pledge.account.plan)


@entry
def review_promise(
    pledge: Pledge, belief: Belief, evidence: Evidence, scene: Scene, desk: Desk
) -> None:
    """End the promise if an assumption has broken, and plan afresh if the plan's own have.

    A measurement that is too coarse for any plan leaves that open, and asks Python for new tables.
    """
    account, budget, facts = pledge.account, pledge.account.budget[0], belief.facts[0]
    if not facts["point"]:
        _end(pledge, UNSEEN)
        return
    if budget["doubt"] == KEPT and not _is_within(belief.errors, account.plan.reading):
        budget["doubt"] = COARSE
    if not assumptions_hold(evidence):
        _end(pledge, ALARM)
    if evidence.findings[0]["violated"] or facts["lost"] > 0:
        _end(pledge, budget["doubt"] if budget["doubt"] != KEPT else VIOLATED)
    if not _is_within(belief.errors, pledge.rest.reading):
        pledge.notice[0] = True
    elif budget["promised"] and budget["doubt"] != KEPT:
        _begin(pledge, belief, desk)
        rest, idle = pledge.rest, desk.state[:0]
        crowding = try_plan(
            account, rest, scene.hazards, scene.clock, idle, 1.0, CRAMMED, desk.work
        )
        if crowding < 1:
            take_down(rest, desk.work, 0, account.plan)
            budget["doubt"] = KEPT
        else:
            _end(pledge, budget["doubt"])
