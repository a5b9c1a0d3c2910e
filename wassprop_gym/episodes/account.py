"""One promise for a whole episode: a budget of risk, and the plan that is in force.

With `N` steps to go and `left` in the budget, a new plan is built at a fee and a spend with
`fee + N spend <= left`. The fee is paid with the plan's first step, and the spend with each of its
steps. So the plan in force can always be followed to the end, and the sum of all payments is surely
at most the first budget.

A violation needs the state to leave the funnel of the plan in force. Either that plan's Gaussian
part has a tail event, or its `V` reaches 1 while it is followed. Given the past at its adoption,
the first has a chance of at most the fee. `V` less the spends so far is a supermartingale, and the
step at which the shield leaves the plan is a stopping time, so the second has a chance of at most
the mean of the spends paid. Summed over the plans, the chance of a violation is at most the mean of
all payments, whatever the policy and the noise in the ball.

A plan assumes the hazards of its time, and a measurement within `reading` at every step. If either
fails, the backup is planned afresh from the present state. If that cannot be afforded, the promise
ends, before any step that it would not cover.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.motion import moves
from wassprop_gym.episodes.following import RestPlan, empty_rest_plan
from wassprop_gym.episodes.plans import CRAMMED, LONGEST, SHOWN, Rest, RestWork, Terms, follow_plan
from wassprop_gym.hazards import Hazards

STAY = 100  # the least steps for which a rest must be safe
USUAL_SPAN = STAY + 40
_USUAL_STEPS = 20  # of a look-ahead, for a first guess of the rate that `max_risk` allows
# Outside a promise, an action's plan may fill only this part of its room, so that noise seldom
# takes the next state beyond what can be certified.
_ROOM = 0.88

# Why a promise is not in force.
KEPT, START, FOREIGN, UNSEEN, CHANGED, COARSE, ALARM, VIOLATED, OVERRUN = range(9)
_BUDGET = np.dtype(
    [
        ("left", "f8"),
        ("steps", "i8"),  # still to go
        ("ended", "i8"),  # why it is not `promised`
        ("doubt", "i8"),  # why the plan must be made afresh; KEPT if it need not
        ("promised", "?"),
    ],
    align=True,
)


@by_reference
class Account(NamedTuple):
    risk: float  # of an episode; 0 if none is promised
    length: int
    max_risk: float  # of a look-ahead
    budget: NDArray[Any]  # one record
    plan: RestPlan  # in force


def new_account(risk: float, length: int, max_risk: float, dim: int, action_dim: int) -> Account:
    return Account(risk, length, max_risk, np.zeros(1, _BUDGET), empty_rest_plan(dim, action_dim))


def usual_rate(risk: float, length: int, max_risk: float) -> float:
    """Return about what a step may cost."""
    return min(risk / length, max_risk / _USUAL_STEPS) if risk else max_risk / USUAL_SPAN


@kernel
def open_budget(account: Account) -> None:
    budget, wanted = account.budget[0], account.risk > 0
    budget["left"], budget["steps"], budget["ended"] = account.risk, account.length, KEPT
    budget["promised"], budget["doubt"] = wanted, START if wanted else KEPT


@kernel
def end_promise(account: Account, cause: int) -> None:
    budget = account.budget[0]
    if budget["promised"]:
        budget["promised"], budget["left"], budget["ended"] = False, 0.0, cause
    budget["doubt"] = KEPT


@kernel
def pay(account: Account) -> None:
    """Pay for one step of the plan in force."""
    budget, status = account.budget[0], account.plan.status[0]
    if budget["promised"]:
        budget["left"] = max(budget["left"] - status["fee"] - status["spend"], 0.0)
    budget["steps"], status["fee"] = budget["steps"] - 1, 0.0


@kernel
def try_plan(
    account: Account,
    rest: Rest,
    hazards: Hazards,
    clock: int,
    action: Array,
    share: float,
    limit: float,
    work: RestWork,
) -> float:
    """Return a plan's crowding, at a `share` of the most that it may cost. Below 1, it is safe.

    Its look-ahead then costs at most that share of `max_risk`. Under a promise it also costs at
    most that share of what is left, up to the episode's end. `limit` is as in `Terms`.
    """
    budget, most = account.budget[0], share * account.max_risk * (1 - 1e-9)
    terms = Terms(most / USUAL_SPAN, USUAL_SPAN, STAY, limit)
    if budget["promised"]:
        even = share * budget["left"] * (1 - 1e-9) / max(budget["steps"], 1)
        # A forecast of moving hazards need not hold beyond the episode.
        least = SHOWN if moves(hazards.direct) or moves(hazards.mapped) else STAY
        terms = Terms(min(even, most / _USUAL_STEPS), max(budget["steps"], least), 0, limit)
    for _ in range(3):
        crowding, found = follow_plan(rest, hazards, clock, action, terms, work), work.found[0]
        if found["restless"] and terms.span == USUAL_SPAN and terms.stay:
            terms = Terms(most / (STAY + LONGEST), STAY + LONGEST, STAY, limit)
        elif crowding < 1 and found["risk"] > share * account.max_risk:
            terms = Terms(most / (1.3 * found["steps"] + 2), terms.span, terms.stay, limit)
        else:
            return crowding / _ROOM if len(action) and terms.stay else crowding
    return math.inf


@kernel
def thrifty_share(crowding: float) -> float:
    """Guess a share of its price at which a plan is still safe, or 1 if that would save little."""
    return max(4 * crowding**2, 0.02) if crowding < 0.25 else 1.0


@kernel
def price_plan(
    account: Account,
    rest: Rest,
    hazards: Hazards,
    clock: int,
    action: Array,
    dear: bool,
    work: RestWork,
) -> tuple[float, int]:
    """Bound the risk of a plan's look-ahead by trying a few prices, and count its steps.

    Prices that cannot be afforded are tried only if `dear`.
    """
    risk, steps, share, found = 1.0, -1, 1.0, work.found[0]
    for turn in range(3):
        crowding = try_plan(account, rest, hazards, clock, action, share, CRAMMED, work)
        if crowding < 1 or turn == 0:
            risk, steps = min(found["risk"] if crowding < 1 else 1.0, risk), found["steps"]
        share = thrifty_share(crowding) if crowding < 1 else 6 * share
        if (
            (crowding == math.inf and not found["restless"])
            or (share > 1 and not dear)
            or (risk < 1 and (turn > 0 or share == 1))
        ):
            break
    return risk, steps
