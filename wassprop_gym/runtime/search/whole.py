"""Search among whole numbers that are too many to list, one coordinate at a time."""

import math

import numpy as np

from wassprop_gym._jit.driving import driver
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.search.trials import Search, attempt, has_found, margin
from wassprop_gym.runtime.vectors import copy_vector, distance


@driver
def climb(case: Case, search: Search, risk: float) -> None:
    """From the goal, which has this risk, take the best single steps until one is certified."""
    actions, center, best, trial = case.model.actions, search.bad, search.good, search.trial
    highest = margin(risk)
    copy_vector(search.goal, best)
    for _ in range(len(center)):
        copy_vector(best, center)
        for move in range(2 * len(center)):
            axis = move // 2
            copy_vector(center, trial)
            trial[axis] += 1 if move % 2 else -1
            if actions.counts[axis] == 0 or not (
                actions.low[axis] <= trial[axis] <= actions.high[axis]
            ):
                continue
            own = margin(attempt(case, search))
            if has_found(search):
                return
            if own > highest:
                highest = own
                copy_vector(trial, best)
        if distance(best, center) == 0:
            return


@driver
def polish(case: Case, search: Search) -> None:
    """Move each whole coordinate of the chosen action as near to the goal's as bisection can."""
    trial, tally = search.trial, search.tally[0]
    for i in range(len(trial)):
        bad = value = search.goal[i]
        while case.model.actions.counts[i] > 0 and value != search.chosen[i]:
            copy_vector(search.chosen, trial)
            trial[i], before = value, tally["reach"]
            attempt(case, search)
            bad = bad if tally["reach"] < before else value
            gap = bad - search.chosen[i]
            if not 1 < abs(gap) < math.inf:
                break
            value = search.chosen[i] + np.trunc(gap / 2)
