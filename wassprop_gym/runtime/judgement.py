"""Judge an action by the plans that may follow it, and find the safest when none is certified."""

import math

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.bounds.geometry import AVOID, TARGET, Geometry, depth, violates
from wassprop_gym.dynamics.graph.evaluation import run
from wassprop_gym.runtime.actions import admit, copy_vector, is_finite
from wassprop_gym.runtime.lookahead import (
    TRIED,
    bound_plan,
    control,
    feedback_map,
    hold,
    judged_regions,
)
from wassprop_gym.runtime.memory import ABSENT, NEVER, PLANT, UNTRACED, Episodes, Scratch, Setting

BEST, KEPT = 1, 2  # in `Scratch.plans`
LOW, HIGH, ANCHOR, TRIAL = range(4)  # in `Scratch.vectors`
HOPELESS = 0.5  # the least risk of a Gaussian whose mean violates


@kernel
def copy_plan(source: Array, target: Array) -> None:
    for step in range(len(target)):
        copy_vector(source[step], target[step])


@kernel
def place(setting: Setting, work: Scratch, fractions: Array, action: Array) -> None:
    """Write the action that lies some fractions of the way across the box from `frame`."""
    for i in range(len(action)):
        low, high = work.vectors[LOW, i], work.vectors[HIGH, i]
        action[i] = low + fractions[i] * (high - low)
    admit(setting.actions, action)


@kernel
def _is_one_gaussian(setting: Setting, episodes: Episodes, env: int) -> bool:
    return bool(episodes.balls.heads[env]["count"] == setting.noise.heads[0]["count"] == 1)


@kernel
def frame(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Prepare to judge actions: find one that is likely to be safe, and finite limits for others.

    That ANCHOR is the controller's, else the next of the last certified plan, else the rest.
    """
    linear = setting.maps[PLANT].affine and judged_map(setting, episodes, env) == PLANT
    if linear and setting.options.refine == NEVER and _is_one_gaussian(setting, episodes, env):
        work.tally[0]["reusable"] = 0
    anchor, age, limits = work.vectors[ANCHOR], episodes.status[env]["age"], setting.actions.limits
    copy_vector(setting.actions.rest, anchor)
    if setting.options.control != ABSENT:
        center_mean(episodes.balls, env, work.terms.mean)
        control(setting, work, 0)
        if is_finite(work.plans[TRIED, 0]):
            copy_vector(work.plans[TRIED, 0], anchor)
    elif age < setting.options.horizon:
        copy_vector(episodes.plans[env, age], anchor)
    for i in range(len(anchor)):
        rest, reach = setting.actions.rest[i], 1.0
        if setting.options.control != ABSENT:
            reach += 2 * abs(anchor[i])
        work.vectors[LOW, i] = limits[0, i] if limits[0, i] > -math.inf else rest - reach
        work.vectors[HIGH, i] = limits[1, i] if limits[1, i] < math.inf else rest + reach


@kernel
def follow_mean(setting: Setting, work: Scratch, step: int, given: int) -> None:
    """Move `work.terms.mean` one step along the plan, whose first `given` actions are fixed."""
    graph, points, mean = setting.maps[PLANT].graph, work.step.tangents.tape.points, work.terms.mean
    if step >= given:
        control(setting, work, step)
    run(graph, mean, work.plans[TRIED, step], points)
    for i in range(len(mean)):
        mean[i] = points[graph.outputs[i]]["value"] + setting.noise.means[0, 0, i]


@kernel
def _mean_violates(
    setting: Setting, episodes: Episodes, env: int, work: Scratch, given: int
) -> bool:
    """Follow the mean of a single Gaussian, which costs far less than a tube. This only rejects."""
    if not _is_one_gaussian(setting, episodes, env):
        return False
    copy_vector(episodes.balls.means[env, 0], work.terms.mean)
    for step in range(setting.options.horizon):
        follow_mean(setting, work, step, given)
        if violates(judged_regions(setting, work), work.terms.mean):
            return True
    return False


@kernel
def _penetration(geometry: Geometry, point: Array) -> float:
    total = 0.0
    for index in range(len(geometry.heads)):
        role = geometry.heads[index]["role"]
        if role != TARGET:
            total += max(depth(geometry, index, point) * (1 if role == AVOID else -1), 0.0)
    return total


@kernel
def judged_map(setting: Setting, episodes: Episodes, env: int) -> int:
    """Return the map that follows an action when it is judged."""
    return PLANT if setting.options.plans_backup else feedback_map(setting, episodes, env)


@kernel
def _score(
    setting: Setting, episodes: Episodes, env: int, work: Scratch, given: int, hasty: bool
) -> float:
    """Return a plan's risk, not capped. If `hasty`, any risk from HOPELESS up may read as that.

    Otherwise plans that surely violate are told apart by how deep their means go.
    """
    options, limit = setting.options, math.inf
    if hasty and options.max_risk < HOPELESS:
        limit = HOPELESS
        if options.control != UNTRACED and _mean_violates(setting, episodes, env, work, given):
            return HOPELESS
    loop = judged_map(setting, episodes, env)
    risk = bound_plan(setting, episodes, env, work, given, options.horizon, loop, limit, False)
    if risk > 1 and limit == math.inf:
        deep = 0.0
        for step in range(1, options.horizon + 1):
            center_mean(work.tube, step, work.terms.mean)
            deep += _penetration(setting.regions, work.terms.mean)
        risk += deep / (1 + deep) if deep < math.inf else 1.0
    return risk


@kernel
def _resume(episodes: Episodes, env: int, plan: Array, first: int) -> bool:
    """Fill a plan, from the step `first`, with what is left of the last certified one, if any."""
    age = episodes.status[env]["age"]
    for step in range(first, len(plan)):
        copy_vector(episodes.plans[env, min(step + age, len(plan) - 1)], plan[step])
    return bool(age < len(plan))


@kernel
def judge(
    setting: Setting, episodes: Episodes, env: int, work: Scratch, action: Array, hasty: bool
) -> float:
    """Return the least score of the plans that begin with an action, and keep that plan as BEST.

    The controller follows if there is one. Else the action is held; and a shield also tries the
    rest of the last certified plan, the action nearest to zero, and the extremes. If `hasty`, the
    first certified plan will do. Call `frame` first.
    """
    options, plan, best = setting.options, work.plans[TRIED], math.inf
    searching = options.control == ABSENT and options.shielded and options.horizon > 1
    for option in range(3 + len(setting.actions.extremes) if searching else 1):
        hold(plan, action, 0)
        if option == 1 and not _resume(episodes, env, plan, 1):
            continue
        if option == 2:
            hold(plan, setting.actions.rest, 1)
        elif option > 2:
            place(setting, work, setting.actions.extremes[option - 3], plan[1])
            hold(plan, plan[1], 2)
        given = options.horizon if options.control == ABSENT else 1
        score = _score(setting, episodes, env, work, given, hasty)
        if score < best:
            best = score
            copy_plan(plan, work.plans[BEST])
        if hasty and best <= options.max_risk:
            break
    return best


@kernel
def fall_back(setting: Setting, episodes: Episodes, env: int, work: Scratch, action: Array) -> None:
    """Write the safest action that we know, whatever was proposed.

    A controller may be right beyond the horizon, so it gives way only to a plan that has a real
    chance, and less than half its risk. Call `frame` first.
    """
    options, trial = setting.options, work.vectors[TRIAL]
    copy_vector(work.vectors[ANCHOR], action)
    best = judge(setting, episodes, env, work, action, False)
    if options.control != ABSENT:
        if best <= options.max_risk:
            return
        best = min(best, 1.0) / 2
        if _resume(episodes, env, work.plans[TRIED], 0):
            score = _score(setting, episodes, env, work, options.horizon, True)
            if score < best:
                best = score
                copy_vector(work.plans[TRIED, 0], action)
    for option in range(len(setting.actions.extremes) + 1):
        copy_vector(setting.actions.rest, trial)
        if option > 0:
            place(setting, work, setting.actions.extremes[option - 1], trial)
        score = judge(setting, episodes, env, work, trial, options.control != ABSENT)
        if score < best:
            best = score
            copy_vector(trial, action)
