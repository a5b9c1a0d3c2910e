"""Try actions on the way to the certified one nearest to a goal, and remember what was learnt.

Searches only steer: an action is chosen here, after `judge` has certified exactly that action, as
clipped and cast. A wrong guess elsewhere costs closeness, and never safety. A choice made among the
hazards that `screen` keeps is provisional, until `confirm`.
"""

import math

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.runtime.actions import admit, copy_vector
from wassprop_gym.runtime.judgement import BEST, HIGH, HOPELESS, KEPT, LOW, TRIAL, copy_plan, judge
from wassprop_gym.runtime.memory import CHOSEN, Episodes, Scratch, Setting

GOAL, GOOD, BAD, SLOPE = range(4, 8)  # in `Scratch.vectors`


@kernel
def distance(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(second)):
        total += (first[i] - second[i]) ** 2
    return math.sqrt(total)


@kernel
def diagonal(work: Scratch) -> float:
    return distance(work.vectors[LOW], work.vectors[HIGH])


@kernel
def margin(risk: float) -> float:
    """Turn a risk into something like deviations from a hazard, which is near linear in actions."""
    return math.sqrt(-2 * math.log(min(max(risk, 1e-300), HOPELESS) / HOPELESS))


@kernel
def begin_search(work: Scratch) -> None:
    tally = work.tally[0]
    tally["reach"], tally["steepest"], tally["refused"], tally["informed"] = math.inf, 0.0, 0, 0
    tally["screened"] = False


@kernel
def _note_refusal(work: Scratch, risk: float) -> None:
    refusals, trial, tally = work.refusals, work.vectors[TRIAL], work.tally[0]
    count, own = tally["refused"], margin(risk)
    for other in range(count):
        change = abs(own - refusals[other, len(trial)])
        if change > 0:
            tally["steepest"] = max(tally["steepest"], change / distance(refusals[other], trial))
    if count < len(refusals):
        copy_vector(trial, refusals[count, : len(trial)])
        refusals[count, len(trial)], tally["refused"] = own, count + 1
        tally["informed"] += 1 if own > 0 else 0


@kernel
def attempt(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> float:
    """Return the TRIAL action's risk, and choose it if it is the nearest certified one so far."""
    trial, tally = work.vectors[TRIAL], work.tally[0]
    admit(setting.actions, trial)
    risk = min(judge(setting, episodes, env, work, trial, True), 1.0)
    if not risk <= setting.options.max_risk:
        _note_refusal(work, risk)
    elif distance(trial, work.vectors[GOAL]) < tally["reach"]:
        tally["reach"], tally["risk"] = distance(trial, work.vectors[GOAL]), risk
        copy_vector(trial, episodes.actions[env, CHOSEN])
        copy_plan(work.plans[BEST], work.plans[KEPT])
    return risk


@kernel
def confirm(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> bool:
    """End a screened search, and tell whether its result stands with all the hazards.

    Its action stays chosen only if it is certified. If it found none, another search is not worth
    its cost: more hazards seldom lower a bound.
    """
    found = work.tally[0]["reach"] < math.inf
    begin_search(work)
    copy_vector(episodes.actions[env, CHOSEN], work.vectors[TRIAL])
    return not found or attempt(setting, episodes, env, work) <= setting.options.max_risk
