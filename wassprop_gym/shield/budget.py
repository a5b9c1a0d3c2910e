"""One promise for a whole episode: a budget of risk, which pays for the plan in force.

Each of the episode's `N` steps may cost `risk / N`. That covers a new plan's fee and its rate, so a
plan can be adopted at every step, and the plan in force can always be followed to the end. The sum
of all payments is surely at most `risk`.

A violation needs the state to leave the tube of the plan in force. Either that plan's Gaussian part
has a tail event, or the `V` of its kicks reaches 1 while it is followed. Given the past at its
adoption, the first has a chance of at most the fee. `V` less the spends so far is a
supermartingale, and the step at which the shield leaves the plan is a stopping time, so the second
has a chance of at most the mean of the spends paid. Summed over the plans, the chance of a
violation is at most the mean of all payments, whatever the policy and the noise in the ball.

With no time limit the budget is filled again every `N` steps, and the plan in force goes on. Its
fee covers the tails of its first `L` steps, for an `L` after which the loop has forgotten its
state. So at each step that it is followed, the Gaussian part of `L` steps later does not depend on
the past, and that step's rate pays for its tails. The chance of a violation in `k N` steps is then
at most `k risk`. A plan that cannot last for ever is good for `N` steps, and is replaced by then.

A plan assumes the hazards of its time, and a measurement within `reading` at every step. If either
fails, the shield plans afresh from the present state. If no plan is certified, the promise ends,
before any step that it would not cover.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.tubes.design import Allowance
from wassprop_gym.tubes.plan import Plan
from wassprop_gym.tubes.responses import SHOWN

USUAL_RISK, USUAL_STEPS = 0.01, 1000
SPAN = 140  # the steps that a plan must be safe for, where there is no promise
_USUAL_PLAN = 20  # steps; a report's risk for so many is within `max_risk`
# Without a promise, actions are certified at this part of `max_risk`, so that noise seldom takes
# the next state beyond it.
_ROOM = 0.7

# Why a promise is not in force.
KEPT, START, FOREIGN, UNSEEN, CHANGED, COARSE, ALARM, VIOLATED, OVERRUN, EXPIRED = range(10)
UNTESTED, BLURRY = range(10, 12)  # a calibrated tube's validation does not cover the episode
GAP = 12  # in a sensor's readings

_STATUS = np.dtype(
    [
        ("left", "f8"),
        ("steps", "i8"),  # still to go
        ("ended", "i8"),  # why it is not `promised`
        ("doubt", "i8"),  # why the plan must be made afresh; KEPT if it need not
        ("untested", "?"),  # a calibrated tube's validation does not support the promise
        ("promised", "?"),
        ("news", "?"),  # it has ended, and Python has not said so yet
    ],
    align=True,
)


class Promise(NamedTuple):
    """At most `risk` for so many `steps`, and again for as many if it `renews`; 0 is no promise."""

    risk: float = 0.0
    steps: int = SPAN
    renews: bool = False

    def allowance(self, max_risk: float) -> Allowance:
        """Return what plans may cost under this promise, or else under `max_risk` alone."""
        max_risk = max(max_risk, 1e-30)
        if not self.risk:
            return Allowance(_ROOM * max_risk / SPAN, SPAN, SPAN, False, False)
        rate = min(self.risk / self.steps, max_risk / _USUAL_PLAN) * (1 - 1e-9)
        steps = max(self.steps, SHOWN)
        return Allowance(rate, steps, min(int(max_risk / rate), steps), True, self.renews)


@by_reference
class Budget(NamedTuple):
    promise: Promise
    status: NDArray[Any]  # one record


def new_budget(promise: Promise) -> Budget:
    return Budget(promise, np.zeros(1, _STATUS))


@driver
def steps_ahead(budget: Budget) -> int:
    """Return the steps for which a new plan must be safe."""
    promise, status = budget.promise, budget.status[0]
    if promise.risk > 0 and not promise.renews and status["steps"] > 0:
        return int(max(status["steps"], SHOWN))
    return max(promise.steps, SHOWN)


@driver
def open_budget(budget: Budget) -> None:
    status, wanted = budget.status[0], budget.promise.risk > 0
    if not status["promised"]:
        status["doubt"] = START if wanted else KEPT
    status["left"], status["steps"] = budget.promise.risk, budget.promise.steps
    status["promised"], status["ended"] = wanted, KEPT
    if status["untested"]:
        end_promise(budget, UNTESTED)


@driver
def end_promise(budget: Budget, cause: int) -> None:
    status = budget.status[0]
    if status["promised"]:
        status["promised"], status["left"], status["ended"], status["news"] = (
            False,
            0.0,
            cause,
            True,
        )


@driver
def pay(budget: Budget, plan: Plan) -> None:
    """Pay for one step of the plan in force."""
    status, head = budget.status[0], plan.head[0]
    if status["steps"] <= 0:
        end_promise(budget, OVERRUN)
    if status["promised"]:
        status["left"] = max(status["left"] - head["fee"] - head["rate"], 0.0)
    status["steps"], head["fee"] = status["steps"] - 1, 0.0
    if status["steps"] == 0 and budget.promise.renews and status["promised"]:
        open_budget(budget)
