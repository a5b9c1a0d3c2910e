"""Find the certified action nearest to a proposal.

The search only steers: an action is chosen after `judge` has certified exactly that action, as
clipped and cast. Going through a lattice by distance finds the nearest part of a certified set that
may have several. Line searches then move to its edge, so that the choice varies smoothly.
"""

import math

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.runtime.actions import admit, copy_vector, is_finite
from wassprop_gym.runtime.judgement import (
    ANCHOR,
    BEST,
    HIGH,
    HOPELESS,
    KEPT,
    LOW,
    TRIAL,
    copy_plan,
    fall_back,
    frame,
    judge,
    place,
)
from wassprop_gym.runtime.lookahead import feedback_map
from wassprop_gym.runtime.memory import CHOSEN, PLANT, PROPOSED, Episodes, Scratch, Setting

_GOAL, _GOOD, _BAD, _SLOPE = range(4, 8)  # in `Scratch.vectors`
_RESOLUTION = 0.004  # of the action range


@kernel
def _distance(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(second)):
        total += (first[i] - second[i]) ** 2
    return math.sqrt(total)


@kernel
def _margin(risk: float) -> float:
    """Turn a risk into something like deviations from a hazard, which is near linear in actions."""
    return math.sqrt(-2 * math.log(min(max(risk, 1e-300), HOPELESS) / HOPELESS))


@kernel
def _try(setting: Setting, episodes: Episodes, env: int, work: Scratch, found: bool) -> float:
    """Judge the TRIAL action, and choose it if it is certified and the nearest `found` so far."""
    trial, chosen, goal = work.vectors[TRIAL], episodes.actions[env, CHOSEN], work.vectors[_GOAL]
    admit(setting.actions, trial)
    risk = judge(setting, episodes, env, work, trial, True)
    nearer = not found or _distance(trial, goal) < _distance(chosen, goal)
    if nearer and min(risk, 1.0) <= setting.options.max_risk:
        copy_vector(trial, chosen)
        copy_plan(work.plans[BEST], work.plans[KEPT])
    return min(risk, 1.0)


@kernel
def _scan(
    setting: Setting, episodes: Episodes, env: int, work: Scratch, refused: float
) -> tuple[float, float]:
    """Go through the candidates by distance until one is certified, and return its risk.

    Also return the risk of _BAD: in one dimension the refused action next to it, else the goal.
    """
    points, goal, trial = work.points, work.vectors[_GOAL], work.vectors[TRIAL]
    dim, last, below, above = len(goal), len(points) - 1, -1, -1
    below_risk = above_risk = refused
    for index in range(len(points)):
        if index < last - 1:
            place(setting, work, setting.actions.lattice[index], points[index, :dim])
        else:
            source = work.vectors[ANCHOR] if index == last else setting.actions.rest
            copy_vector(source, points[index, :dim])
        points[index, dim] = _distance(points[index], goal)
    copy_vector(goal, trial)
    for _ in range(len(points)):
        nearest = 0
        for index in range(len(points)):
            nearest = index if points[index, dim] < points[nearest, dim] else nearest
        points[nearest, dim] = math.inf
        if _distance(points[nearest], trial) == 0:  # the same as the action just refused
            continue
        copy_vector(points[nearest], trial)
        risk, higher = _try(setting, episodes, env, work, False), trial[0] > goal[0]
        if risk <= setting.options.max_risk:
            neighbor = above if higher else below
            copy_vector(points[neighbor] if neighbor >= 0 else goal, work.vectors[_BAD])
            return risk, above_risk if higher else below_risk
        if dim == 1 and higher:
            above, above_risk = nearest, risk
        elif dim == 1:
            below, below_risk = nearest, risk
    return math.inf, refused


@kernel
def _approach(
    setting: Setting, episodes: Episodes, env: int, work: Scratch, good_risk: float, bad_risk: float
) -> float:
    """Move _GOOD toward _BAD while it stays certified, by a safeguarded secant. Return its risk."""
    good, bad, trial = work.vectors[_GOOD], work.vectors[_BAD], work.vectors[TRIAL]
    max_risk, size = setting.options.max_risk, _distance(work.vectors[LOW], work.vectors[HIGH])
    for attempt in range(10):
        length, gap = _distance(good, bad) / size, _margin(good_risk) - _margin(bad_risk)
        share = (_margin(good_risk) - _margin(max_risk)) / gap if gap > 0 else 0.5
        informed = good_risk > 1e-12 and bad_risk < HOPELESS
        if length * (share if informed else 1.0) < _RESOLUTION:
            break
        share = min(max(share - _RESOLUTION / 3 / length, 0.1), 0.9) if attempt % 3 < 2 else 0.5
        for i in range(len(trial)):
            trial[i] = good[i] + share * (bad[i] - good[i])
        risk = _try(setting, episodes, env, work, True)
        copy_vector(trial, good if risk <= max_risk else bad)
        good_risk, bad_risk = (risk, bad_risk) if risk <= max_risk else (good_risk, risk)
    return good_risk


@kernel
def _project(work: Scratch, gain: float, action: Array) -> None:
    """Write the action nearest to the goal whose margin, by its tangent at _GOOD, gains `gain`."""
    goal, good, slope = work.vectors[_GOAL], work.vectors[_GOOD], work.vectors[_SLOPE]
    steepness = 1e-300
    for value in slope:
        steepness += value * value
    low, high = 0.0, 16 * _distance(work.vectors[LOW], work.vectors[HIGH]) / math.sqrt(steepness)
    for _ in range(20):
        pull, gained = (low + high) / 2, 0.0
        for i in range(len(action)):
            lowest, highest = (
                min(work.vectors[LOW, i], goal[i]),
                max(work.vectors[HIGH, i], goal[i]),
            )
            action[i] = min(max(goal[i] + pull * slope[i], lowest), highest)
            gained += slope[i] * (action[i] - good[i])
        low, high = (low, pull) if gained >= gain else (pull, high)


@kernel
def _slide(setting: Setting, episodes: Episodes, env: int, work: Scratch, risk: float) -> float:
    """Slide along the edge of the certified set, from _GOOD toward the goal's foot on its tangent.

    Return the risk of the new _GOOD, or infinity if there is no more to gain.
    """
    good, trial, slope = work.vectors[_GOOD], work.vectors[TRIAL], work.vectors[_SLOPE]
    low, high, max_risk = work.vectors[LOW], work.vectors[HIGH], setting.options.max_risk
    for i in range(len(good)):
        copy_vector(good, trial)
        nudge = 0.02 * (high[i] - low[i]) * (1 if good[i] < (low[i] + high[i]) / 2 else -1)
        trial[i] += nudge
        change = _margin(_try(setting, episodes, env, work, True)) - _margin(risk)
        slope[i] = change / nudge if nudge != 0 else 0.0
    spare, refused = _margin(risk) - _margin(max_risk), HOPELESS
    copy_vector(work.vectors[_GOAL], work.vectors[_BAD])
    for extra in (0.01, 0.1, 0.4, 1.5):
        _project(work, extra - spare, trial)
        if _distance(trial, good) < 2 * _RESOLUTION * _distance(low, high):
            break
        found = _try(setting, episodes, env, work, True)
        if found <= max_risk:
            copy_vector(trial, good)
            return (
                found if extra < 0.05 else _approach(setting, episodes, env, work, found, refused)
            )
        copy_vector(trial, work.vectors[_BAD])
        refused = found
    return math.inf


@kernel
def filter_action(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Turn the PROPOSED action into the CHOSEN one, and write the verdicts."""
    proposed, chosen = episodes.actions[env, PROPOSED], episodes.actions[env, CHOSEN]
    goal, status, max_risk = work.vectors[_GOAL], episodes.status[env], setting.options.max_risk
    frame(setting, episodes, env, work)
    copy_vector(proposed, goal)
    admit(setting.actions, goal)
    if not is_finite(goal):
        copy_vector(work.vectors[ANCHOR], goal)
    risk = math.inf
    if not status["alarm"] and status["lost"] <= max_risk:
        copy_vector(goal, work.vectors[TRIAL])
        risk = _try(setting, episodes, env, work, False)
        if risk > max_risk:
            risk, refused = _scan(setting, episodes, env, work, risk)
            if risk <= max_risk and len(setting.actions.choices) == 0:
                copy_vector(chosen, work.vectors[_GOOD])
                edge = _approach(setting, episodes, env, work, risk, refused)
                for _ in range(3 if len(goal) > 1 else 0):
                    edge = _slide(setting, episodes, env, work, edge) if edge <= max_risk else edge
    if risk > max_risk:
        fall_back(setting, episodes, env, work, chosen)
    elif feedback_map(setting, episodes, env) == PLANT:
        copy_plan(work.plans[KEPT], episodes.plans[env])
        status["age"] = 0
    intervened = False
    for i, value in enumerate(proposed):
        intervened |= chosen[i] != (np.float32(value) if setting.actions.float32 else value)
    episodes.verdicts[env, 0], episodes.verdicts[env, 1] = intervened, risk <= max_risk
