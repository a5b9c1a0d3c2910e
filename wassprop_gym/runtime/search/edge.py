"""Move a certified action to the edge of the certified set, so that it varies smoothly."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import driver
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.judgement import HOPELESS
from wassprop_gym.runtime.search.trials import Search, attempt, diagonal, margin
from wassprop_gym.runtime.vectors import copy_vector, distance

_RESOLUTION = 0.008  # of the action range


@driver
def _approach(case: Case, search: Search, good_risk: float, bad_risk: float) -> float:
    """Move `good` toward `bad` while it is certified, by a safeguarded secant. Return its risk."""
    good, bad, trial = search.good, search.bad, search.trial
    max_risk, size = case.model.max_risk, diagonal(search)
    for turn in range(10):
        length, gap = distance(good, bad) / size, margin(good_risk) - margin(bad_risk)
        share = (margin(good_risk) - margin(max_risk)) / gap if gap > 0 else 0.5
        informed = good_risk > 1e-12 and bad_risk < HOPELESS
        if length * (share if informed else 1.0) < _RESOLUTION:
            break
        share = min(max(share - _RESOLUTION / 3 / length, 0.1), 0.9) if turn % 3 < 2 else 0.5
        for i in range(len(trial)):
            trial[i] = good[i] + share * (bad[i] - good[i])
        risk = attempt(case, search)
        copy_vector(trial, good if risk <= max_risk else bad)
        good_risk, bad_risk = (risk, bad_risk) if risk <= max_risk else (good_risk, risk)
    return good_risk


@driver
def _project(search: Search, gain: float, action: Array) -> None:
    """Write the action nearest to the goal whose margin, by its tangent at `good`, gains `gain`."""
    goal, good, slope, frame = search.goal, search.good, search.slope, search.frame
    steepness = 1e-300
    for i in range(len(slope)):
        steepness += slope[i] ** 2
    low, high = 0.0, 16 * diagonal(search) / math.sqrt(steepness)
    for _ in range(16):
        pull, gained = (low + high) / 2, 0.0
        for i in range(len(action)):
            lowest, highest = min(frame.low[i], goal[i]), max(frame.high[i], goal[i])
            action[i] = min(max(goal[i] + pull * slope[i], lowest), highest)
            gained += slope[i] * (action[i] - good[i])
        low, high = (low, pull) if gained >= gain else (pull, high)


@driver
def measure_slope(case: Case, search: Search, risk: float) -> None:
    """Write the slope of the margin at `good`, which has this risk."""
    good, trial, low, high = search.good, search.trial, search.frame.low, search.frame.high
    for i in range(len(good)):
        copy_vector(good, trial)
        nudge = max(0.02 * (high[i] - low[i]), min(case.model.actions.counts[i], 1.0))
        nudge *= 1 if good[i] < (low[i] + high[i]) / 2 else -1
        trial[i] += nudge
        change = margin(attempt(case, search)) - margin(risk)
        search.slope[i] = change / nudge if nudge != 0 else 0.0


@driver
def confirm(case: Case, search: Search) -> bool:
    """Find the true edge near `good`, which is on a guessed one that has the `slope`.

    Tell whether an action on that edge was chosen.
    """
    trial, max_risk, steepness = search.trial, case.model.max_risk, 0.0
    for slope in search.slope:
        steepness += slope**2
    close = 1.5 * _RESOLUTION * diagonal(search) * math.sqrt(steepness)
    aim, rate = margin(max_risk) + close / 3, 1.0
    gain = change = last = 0.0
    copy_vector(search.good, trial)
    for _ in range(5):
        risk = attempt(case, search)
        if risk <= max_risk and margin(risk) - margin(max_risk) < close:
            return True
        rate = (margin(risk) - last) / change if change != 0 else rate
        if not 0.25 < rate < 4:
            break
        last, change = margin(risk), (aim - margin(risk)) / rate
        gain += change
        _project(search, gain, trial)
    return False


@driver
def slide(case: Case, search: Search, risk: float) -> float:
    """Move `good` to the goal's foot on the edge of the certified set, as its tangent has it.

    It need not be certified at first. Return its new risk, or infinity if it did not move far.
    """
    good, bad, trial, max_risk = search.good, search.bad, search.trial, case.model.max_risk
    measure_slope(case, search, risk)
    gain, refused = margin(max_risk) - margin(risk) + 0.02, risk if risk > max_risk else HOPELESS
    copy_vector(search.goal, bad)
    for turn in range(4):
        _project(search, gain, trial)
        moved = distance(trial, good) / diagonal(search)
        if (risk <= max_risk and moved < 2 * _RESOLUTION) or distance(trial, bad) == 0:
            break
        found = attempt(case, search)
        if found <= max_risk:
            copy_vector(trial, good)
            found = _approach(case, search, found, refused)
            return found if moved > 0.08 else math.inf
        copy_vector(trial, bad)
        gain, refused = gain + (margin(max_risk) - margin(found) + 0.02) * (1.3 + turn), found
    return math.inf


@driver
def move_to_edge(case: Case, search: Search) -> None:
    """Move the chosen action toward the refusal that is most in its way, then along the edge."""
    goal, tally = search.goal, search.tally[0]
    nearest, least = 0, tally["reach"]
    for index in range(tally["refused"]):
        gap = distance(search.refusals[index], search.chosen)
        if gap < least and gap + distance(search.refusals[index], goal) < 1.05 * tally["reach"]:
            nearest, least = index, gap
    copy_vector(search.chosen, search.good)
    copy_vector(search.refusals[nearest], search.bad)
    refused = HOPELESS * math.exp(-0.5 * search.margins[nearest] ** 2)
    risk = _approach(case, search, tally["risk"], refused)
    for _ in range(3 if len(goal) > 1 else 0):
        risk = slide(case, search, risk) if risk < math.inf else risk
