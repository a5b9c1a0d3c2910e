"""Try actions on the way to the certified one nearest to a goal, and remember what was learnt.

Searches only steer: an action is chosen here, after `judge` has certified exactly that action, as
clipped and cast. A wrong guess elsewhere costs closeness, and never safety.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.runtime.actions import admit, obey
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.judgement import HOPELESS, Frame, empty_frame, judge
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.vectors import copy_plan, copy_vector, distance

_TALLY = np.dtype(
    [
        ("reach", "f8"),  # from the chosen action to the goal; infinite if there is none
        ("risk", "f8"),  # its risk
        ("steepest", "f8"),  # the largest slope of the margin between two refusals
        ("refused", "i8"),
        ("informed", "i8"),  # refusals that were not hopeless
    ]
)


@by_reference
class Search(NamedTuple):
    frame: Frame
    goal: Array  # the proposal, as the environment could receive it
    trial: Array  # the action that `attempt` judges
    chosen: Array  # the nearest certified action so far
    good: Array  # the ends of a line search
    bad: Array
    slope: Array  # of the margin, at `good`
    plan: Array  # (H, m): the plan that certifies `chosen`
    candidates: Array  # (k, m), for a scan
    distances: Array  # (k,): theirs from the goal
    refusals: Array  # actions that were refused
    margins: Array  # theirs
    tally: NDArray[Any]  # one record


def empty_search(model: Model) -> Search:
    count, dim = model.actions.lattice.shape
    goal, trial, chosen, good, bad, slope = (np.zeros(dim) for _ in range(6))
    return Search(
        empty_frame(model.horizon, dim),
        *(goal, trial, chosen, good, bad, slope),
        plan=np.zeros((model.horizon, dim)),
        candidates=np.zeros((count + 2, dim)),
        distances=np.zeros(count + 2),
        refusals=np.zeros((count + 64, dim)),
        margins=np.zeros(count + 64),
        tally=np.zeros(1, _TALLY),
    )


@driver
def diagonal(search: Search) -> float:
    return max(distance(search.frame.low, search.frame.high), 1e-300)


@driver
def margin(risk: float) -> float:
    """Turn a risk into something like deviations from a hazard, which is near linear in actions."""
    return math.sqrt(-2 * math.log(min(max(risk, 1e-300), HOPELESS) / HOPELESS))


@driver
def begin_search(search: Search) -> None:
    tally = search.tally[0]
    tally["reach"], tally["steepest"], tally["refused"], tally["informed"] = math.inf, 0.0, 0, 0


@driver
def has_found(search: Search) -> bool:
    return bool(search.tally[0]["reach"] < math.inf)


@driver
def _note_refusal(search: Search, risk: float) -> None:
    tally, own = search.tally[0], margin(risk)
    count = tally["refused"]
    for other in range(count):
        change = abs(own - search.margins[other])
        if change > 0:
            slope = change / distance(search.refusals[other], search.trial)
            tally["steepest"] = max(tally["steepest"], slope)
    if count < len(search.refusals):
        copy_vector(search.trial, search.refusals[count])
        search.margins[count], tally["refused"] = own, count + 1
        tally["informed"] += 1 if own > 0 else 0


@driver
def attempt(case: Case, search: Search) -> float:
    """Return the trial's risk, and choose it if it is the nearest certified action so far."""
    trial, tally = search.trial, search.tally[0]
    admit(case.model.actions, trial)
    obey(case.model.actions, case.track.choice.allowed, trial)
    risk = min(judge(case, search.frame, trial, True), 1.0)
    if not risk <= case.model.max_risk:
        _note_refusal(search, risk)
    elif distance(trial, search.goal) < tally["reach"]:
        tally["reach"], tally["risk"] = distance(trial, search.goal), risk
        copy_vector(trial, search.chosen)
        copy_plan(search.frame.best, search.plan)
    return risk
