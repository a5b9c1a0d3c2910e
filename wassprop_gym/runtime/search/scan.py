"""Look all over the actions for a certified one, as the certified set may have several parts."""

import math

from wassprop_gym._jit.driving import driver
from wassprop_gym.runtime.actions import Actions, obey
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.judgement import place
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.search.trials import Search, attempt, diagonal, margin
from wassprop_gym.runtime.vectors import copy_vector, distance

_WORTH = 0.06  # the least gain in distance that is looked for, in ranges of one action
_NEAR_MISS = 4.0  # times `max_risk`


@driver
def _within(search: Search) -> float:
    """Return how near to the goal an action must be, to be worth trying."""
    return float(search.tally[0]["reach"] - _WORTH * diagonal(search) / math.sqrt(len(search.goal)))


@driver
def _list_candidates(case: Case, search: Search) -> int:
    """List the lattice, the anchor and the rest, and count them."""
    actions: Actions = case.model.actions
    count, within, size = 0, _within(search), len(actions.lattice)
    for index in range(size + 2 if within > 0 else 0):
        candidate = search.candidates[count]
        if index < size:
            place(actions, search.frame, actions.lattice[index], candidate)
        else:
            copy_vector(search.frame.anchor if index == size else actions.rest, candidate)
        obey(actions, case.track.choice.allowed, candidate)
        search.distances[count] = distance(candidate, search.goal)
        count += 1 if search.distances[count] < within else 0
    return count


@driver
def _is_ruled_out(model: Model, search: Search) -> bool:
    """Tell whether the trial has been refused, or is too near a refusal for the slopes seen."""
    trial, tally, farthest = search.trial, search.tally[0], 0.25 * diagonal(search)
    guesses = not model.actions.listed and tally["informed"] > len(trial) > 1
    guesses, needed = guesses and distance(trial, search.frame.anchor) > 0, margin(model.max_risk)
    # The margin of a hopeless action is cut off at 0, which hides part of the slope.
    slope = tally["steepest"] * (1.3 if tally["informed"] == tally["refused"] else 4.0)
    for other in range(tally["refused"]):
        gap, lack = distance(search.refusals[other], trial), needed - search.margins[other]
        if gap == 0 or (guesses and gap < farthest and slope * gap < lack):
            return True
    return False


@driver
def descend(case: Case, search: Search) -> None:
    """Look around the best near miss for a certified part that is thinner than the lattice."""
    center, best, trial, frame = search.bad, search.good, search.trial, search.frame
    max_risk, cell = case.model.max_risk, 0.04 * diagonal(search) / math.sqrt(len(best))
    tally = search.tally[0]
    highest = least = max(
        margin(_NEAR_MISS * max_risk), margin(max_risk) - cell * tally["steepest"]
    )
    for index in range(tally["refused"]):
        refusal = search.refusals[index]
        if search.margins[index] > highest and distance(refusal, search.goal) < _within(search):
            highest = search.margins[index]
            copy_vector(refusal, best)
    share = 0.03
    for level in range(4 if highest > least else 0):
        copy_vector(best, center)
        before = highest
        for move in range(2 * len(center)):
            axis = move // 2
            step = share * (frame.high[axis] - frame.low[axis])
            copy_vector(center, trial)
            trial[axis] += step if move % 2 else -step
            risk = attempt(case, search)
            if risk <= max_risk:
                return
            if margin(risk) > highest:
                highest = margin(risk)
                copy_vector(trial, best)
        if distance(best, search.goal) > _within(search) or (level > 1 and highest == before):
            return
        share /= 2


@driver
def scan(case: Case, search: Search) -> None:
    """Go through the candidates by distance until one is certified."""
    candidates, distances = search.candidates, search.distances
    for left in range(_list_candidates(case, search), 0, -1):
        nearest = 0
        for index in range(left):
            nearest = index if distances[index] < distances[nearest] else nearest
        copy_vector(candidates[nearest], search.trial)
        copy_vector(candidates[left - 1], candidates[nearest])
        distances[nearest] = distances[left - 1]
        if not _is_ruled_out(case.model, search) and attempt(case, search) <= case.model.max_risk:
            break
