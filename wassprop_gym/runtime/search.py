"""Find the certified action nearest to a proposal.

Line searches and steps along the risk's gradient move to the edge of the certified set, so that the
choice varies smoothly with the state. `scan` makes sure that no other part of that set is nearer.
"""

import math

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.runtime.actions import admit, copy_vector, is_finite
from wassprop_gym.runtime.judgement import (
    ANCHOR,
    HIGH,
    HOPELESS,
    KEPT,
    LOW,
    TRIAL,
    copy_plan,
    fall_back,
    frame,
    judged_map,
)
from wassprop_gym.runtime.memory import CHOSEN, PLANT, PROPOSED, Episodes, Scratch, Setting
from wassprop_gym.runtime.scan import descend, scan
from wassprop_gym.runtime.screen import screen
from wassprop_gym.runtime.trials import (
    BAD,
    GOAL,
    GOOD,
    SLOPE,
    attempt,
    begin_search,
    confirm,
    diagonal,
    distance,
    margin,
)

_RESOLUTION = 0.008  # of the action range


@kernel
def _approach(
    setting: Setting, episodes: Episodes, env: int, work: Scratch, good_risk: float, bad_risk: float
) -> float:
    """Move GOOD toward BAD while it stays certified, by a safeguarded secant. Return its risk."""
    good, bad, trial = work.vectors[GOOD], work.vectors[BAD], work.vectors[TRIAL]
    max_risk, size = setting.options.max_risk, diagonal(work)
    for turn in range(10):
        length, gap = distance(good, bad) / size, margin(good_risk) - margin(bad_risk)
        share = (margin(good_risk) - margin(max_risk)) / gap if gap > 0 else 0.5
        informed = good_risk > 1e-12 and bad_risk < HOPELESS
        if length * (share if informed else 1.0) < _RESOLUTION:
            break
        share = min(max(share - _RESOLUTION / 3 / length, 0.1), 0.9) if turn % 3 < 2 else 0.5
        for i in range(len(trial)):
            trial[i] = good[i] + share * (bad[i] - good[i])
        risk = attempt(setting, episodes, env, work)
        copy_vector(trial, good if risk <= max_risk else bad)
        good_risk, bad_risk = (risk, bad_risk) if risk <= max_risk else (good_risk, risk)
    return good_risk


@kernel
def _project(work: Scratch, gain: float, action: Array) -> None:
    """Write the action nearest to the goal whose margin, by its tangent at GOOD, gains `gain`."""
    goal, good, slope = work.vectors[GOAL], work.vectors[GOOD], work.vectors[SLOPE]
    steepness = 1e-300
    for value in slope:
        steepness += value * value
    low, high = 0.0, 16 * diagonal(work) / math.sqrt(steepness)
    for _ in range(16):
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
    """Move GOOD to the goal's foot on the edge of the certified set, as its tangent there has it.

    GOOD need not be certified at first. Return its new risk, or infinity if it did not move far.
    """
    good, bad, trial = work.vectors[GOOD], work.vectors[BAD], work.vectors[TRIAL]
    low, high, max_risk = work.vectors[LOW], work.vectors[HIGH], setting.options.max_risk
    for i in range(len(good)):
        copy_vector(good, trial)
        nudge = 0.02 * (high[i] - low[i]) * (1 if good[i] < (low[i] + high[i]) / 2 else -1)
        trial[i] += nudge
        change = margin(attempt(setting, episodes, env, work)) - margin(risk)
        work.vectors[SLOPE, i] = change / nudge if nudge != 0 else 0.0
    gain, refused = margin(max_risk) - margin(risk) + 0.02, risk if risk > max_risk else HOPELESS
    copy_vector(work.vectors[GOAL], bad)
    for turn in range(4):
        _project(work, gain, trial)
        moved = distance(trial, good) / diagonal(work)
        if (risk <= max_risk and moved < 2 * _RESOLUTION) or distance(trial, bad) == 0:
            break
        found = attempt(setting, episodes, env, work)
        if found <= max_risk:
            copy_vector(trial, good)
            found = _approach(setting, episodes, env, work, found, refused)
            return found if moved > 0.08 else math.inf
        copy_vector(trial, bad)
        gain, refused = gain + (margin(max_risk) - margin(found) + 0.02) * (1.3 + turn), found
    return math.inf


@kernel
def _refine(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Move the chosen action to the edge: toward the refusal most in its way, then along."""
    chosen, goal, tally = episodes.actions[env, CHOSEN], work.vectors[GOAL], work.tally[0]
    nearest, least = 0, tally["reach"]
    for index in range(tally["refused"]):
        gap = distance(work.refusals[index], chosen)
        if gap < least and gap + distance(work.refusals[index], goal) < 1.05 * tally["reach"]:
            nearest, least = index, gap
    copy_vector(chosen, work.vectors[GOOD])
    copy_vector(work.refusals[nearest], work.vectors[BAD])
    refused = HOPELESS * math.exp(-0.5 * work.refusals[nearest, len(goal)] ** 2)
    risk = _approach(setting, episodes, env, work, tally["risk"], refused)
    for _ in range(3 if len(goal) > 1 else 0):
        risk = _slide(setting, episodes, env, work, risk) if risk < math.inf else risk


@kernel
def _search(setting: Setting, episodes: Episodes, env: int, work: Scratch, risk: float) -> None:
    """Look around a goal that has this risk. With several actions, first follow its gradient."""
    goal, trial, tally = work.vectors[GOAL], work.vectors[TRIAL], work.tally[0]
    boxed, max_risk = len(setting.actions.choices) == 0, setting.options.max_risk
    if len(goal) > 1 and risk < HOPELESS:
        copy_vector(goal, work.vectors[GOOD])
        _slide(setting, episodes, env, work, risk)
    if len(goal) > 1 and tally["reach"] == math.inf:
        copy_vector(work.vectors[ANCHOR], trial)
        if attempt(setting, episodes, env, work) <= max_risk:
            _refine(setting, episodes, env, work)
    for _ in range(4):  # a steeper slope than the scan knew of reopens what it has ruled out
        before, steepest = tally["reach"], tally["steepest"]
        scan(setting, episodes, env, work)
        if boxed and (len(goal) == 1 or tally["steepest"] <= 1.2 * steepest):
            descend(setting, episodes, env, work)
        if boxed and tally["reach"] < before:
            _refine(setting, episodes, env, work)
        if len(goal) == 1 or tally["steepest"] <= 1.2 * steepest:
            break


@kernel
def _choose(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Try the goal; then search among the hazards in its way; and among all if that misleads."""
    goal, trial, tally = work.vectors[GOAL], work.vectors[TRIAL], work.tally[0]
    for turn in range(2):
        begin_search(work)
        copy_vector(goal, trial)
        risk = attempt(setting, episodes, env, work)
        if risk <= setting.options.max_risk:
            return
        tally["screened"] = turn == 0 and screen(setting, episodes, env, work, goal)
        _search(setting, episodes, env, work, risk)
        if not tally["screened"] or confirm(setting, episodes, env, work):
            return


@kernel
def filter_action(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Turn the PROPOSED action into the CHOSEN one, and write the verdicts."""
    proposed, chosen = episodes.actions[env, PROPOSED], episodes.actions[env, CHOSEN]
    goal, status = work.vectors[GOAL], episodes.status[env]
    frame(setting, episodes, env, work)
    copy_vector(proposed, goal)
    admit(setting.actions, goal)
    if not is_finite(goal):
        copy_vector(work.vectors[ANCHOR], goal)
    begin_search(work)
    if not status["alarm"] and status["lost"] <= setting.options.max_risk:
        _choose(setting, episodes, env, work)
    certified, intervened = work.tally[0]["reach"] < math.inf, False
    if not certified:
        fall_back(setting, episodes, env, work, chosen)
    elif judged_map(setting, episodes, env) == PLANT:
        copy_plan(work.plans[KEPT], episodes.plans[env])
        status["age"] = 0
    for i, value in enumerate(proposed):
        intervened |= chosen[i] != (np.float32(value) if setting.actions.float32 else value)
    episodes.verdicts[env, 0], episodes.verdicts[env, 1] = intervened, certified
