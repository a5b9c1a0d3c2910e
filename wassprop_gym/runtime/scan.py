"""Look all over the actions for a certified one, as the certified set may have several parts."""

import math

from wassprop_gym._compile import kernel
from wassprop_gym.runtime.actions import copy_vector
from wassprop_gym.runtime.judgement import ANCHOR, HIGH, LOW, TRIAL, place
from wassprop_gym.runtime.memory import Episodes, Scratch, Setting
from wassprop_gym.runtime.trials import BAD, GOAL, SLOPE, attempt, diagonal, distance, margin

_WORTH = 0.06  # the least gain in distance that is looked for, in ranges of one action
_NEAR_MISS = 4.0  # times `max_risk`


@kernel
def _within(work: Scratch) -> float:
    """Return how near to the goal an action must be, to be worth trying."""
    return float(
        work.tally[0]["reach"] - _WORTH * diagonal(work) / math.sqrt(work.vectors.shape[1])
    )


@kernel
def _list_candidates(setting: Setting, work: Scratch) -> int:
    """Put the lattice, the rest and the anchor into `work.points`, and count them."""
    points, dim, lattice = work.points, work.vectors.shape[1], setting.actions.lattice
    count, within = 0, _within(work)
    for index in range(len(points) if within > 0 else 0):
        if index < len(lattice):
            place(setting, work, lattice[index], points[count, :dim])
        else:
            source = work.vectors[ANCHOR] if index == len(lattice) else setting.actions.rest
            copy_vector(source, points[count, :dim])
        points[count, dim] = distance(points[count], work.vectors[GOAL])
        count += 1 if points[count, dim] < within else 0
    return count


@kernel
def _is_ruled_out(setting: Setting, work: Scratch) -> bool:
    """Tell whether TRIAL has been refused, or is too near a refusal for the slopes seen."""
    trial, tally, farthest = work.vectors[TRIAL], work.tally[0], 0.25 * diagonal(work)
    boxed, needed = len(setting.actions.choices) == 0, margin(setting.options.max_risk)
    guesses = boxed and tally["informed"] > len(trial) > 1
    guesses = guesses and distance(trial, work.vectors[ANCHOR]) > 0
    # The margin of a hopeless action is cut off at 0, which hides part of the slope.
    slope = tally["steepest"] * (1.3 if tally["informed"] == tally["refused"] else 4.0)
    for other in range(tally["refused"]):
        gap, lack = distance(work.refusals[other], trial), needed - work.refusals[other, len(trial)]
        if gap == 0 or (guesses and gap < farthest and slope * gap < lack):
            return True
    return False


@kernel
def descend(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Look around the best near miss for a certified part that is thinner than the lattice."""
    center, best, trial = work.vectors[BAD], work.vectors[SLOPE], work.vectors[TRIAL]
    max_risk, cell = setting.options.max_risk, 0.04 * diagonal(work) / math.sqrt(len(best))
    least = max(margin(_NEAR_MISS * max_risk), margin(max_risk) - cell * work.tally[0]["steepest"])
    highest = least
    for refusal in work.refusals[: work.tally[0]["refused"]]:
        if refusal[len(best)] > highest and distance(refusal, work.vectors[GOAL]) < _within(work):
            highest = refusal[len(best)]
            copy_vector(refusal, best)
    for level in range(4 if highest > least else 0):
        copy_vector(best, center)
        before = highest
        for move in range(2 * len(center)):
            axis = move // 2
            step = 0.03 * 0.5**level * (work.vectors[HIGH, axis] - work.vectors[LOW, axis])
            copy_vector(center, trial)
            trial[axis] += step if move % 2 else -step
            risk = attempt(setting, episodes, env, work)
            if risk <= max_risk:
                return
            if margin(risk) > highest:
                highest = margin(risk)
                copy_vector(trial, best)
        if distance(best, work.vectors[GOAL]) > _within(work) or (level > 1 and highest == before):
            return


@kernel
def scan(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Go through the candidates by distance until one is certified."""
    points, trial, count = work.points, work.vectors[TRIAL], _list_candidates(setting, work)
    dim = len(trial)
    for left in range(count, 0, -1):
        nearest = 0
        for index in range(left):
            nearest = index if points[index, dim] < points[nearest, dim] else nearest
        copy_vector(points[nearest], trial)
        copy_vector(points[left - 1], points[nearest])
        if _is_ruled_out(setting, work):
            continue
        if attempt(setting, episodes, env, work) <= setting.options.max_risk:
            break
