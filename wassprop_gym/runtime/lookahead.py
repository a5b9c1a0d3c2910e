"""Bound the risk of a plan, from an environment's present ball."""

import math

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.bounds.balls import center_mean, copy_ball
from wassprop_gym.bounds.geometry import Geometry
from wassprop_gym.bounds.probability import failure_probability
from wassprop_gym.dynamics.graph.evaluation import run
from wassprop_gym.methods.linearized.step import HEADROOM, advance, give_up
from wassprop_gym.runtime.actions import admit, copy_vector
from wassprop_gym.runtime.callback import call_address
from wassprop_gym.runtime.memory import (
    ABSENT,
    AHEAD,
    ALWAYS,
    CLOSED,
    CLOSED_LOOP,
    IF_LOOSE,
    MEASURED,
    PLANT,
    UNTRACED,
    Episodes,
    Scratch,
    Setting,
)

# The entries of `Scratch.request`, and the tasks that Python is asked to do.
ADDRESS, TASK, ENV, SLOT, MAP = range(5)
NOTHING, LOOK, TRACK, CONTROL = range(4)
_QUANTIZATION = 0.3  # about the least that it costs, in deviations of the centre
_INVISIBLE = 1e-3  # a part of the state's size that no slower method is run for
TRIED = 0  # the plan in `Scratch.plans` that is bounded


@kernel
def _ask_python(work: Scratch, task: int, env: int, slot: int, which: int) -> None:
    request = work.request
    request[TASK], request[ENV], request[SLOT], request[MAP] = task, env, slot, which
    call_address(request[ADDRESS])


@kernel
def control(setting: Setting, work: Scratch, step: int) -> None:
    """Write the controller's action for the state `work.terms.mean` into the plan."""
    action, points = work.plans[TRIED, step], work.step.tangents.tape.points
    if setting.options.control == UNTRACED:
        action[:] = math.nan
        _ask_python(work, CONTROL, 0, step, PLANT)
    else:
        run(setting.controller, work.terms.mean, action, points)
        for i in range(len(action)):
            action[i] = points[setting.controller.outputs[i]]["value"]
    admit(setting.actions, action)


@kernel
def feedback_map(setting: Setting, episodes: Episodes, env: int) -> int:
    """Return AHEAD if the controller is part of the loop, which needs it to see the true state."""
    mode, status = setting.options.mode, episodes.status[env]
    sees = mode == CLOSED_LOOP or (mode == MEASURED and status["exact"] and status["sharp"])
    return AHEAD if sees and setting.options.control == CLOSED else PLANT


@kernel
def judged_regions(setting: Setting, work: Scratch) -> Geometry:
    return work.nearby if work.tally[0]["screened"] else setting.regions


@kernel
def _move_mean(setting: Setting, work: Scratch, step: int) -> bool:
    """Redo a step of a single Gaussian through a linear plant: another action moves only its mean.

    Tell whether that will do: the step's padding must cover the new mean's rounding, and be nothing
    beside the errors.
    """
    graph, tube, points = setting.maps[PLANT].graph, work.tube, work.step.tangents.tape.points
    run(graph, tube.means[step, 0], work.plans[TRIED, step], points)
    fits, size = tube.heads[step + 1]["radius"] < math.inf, work.sizes[step]
    for i, output in enumerate(graph.outputs):
        mean = tube.means[step + 1, 0, i] = points[output]["value"] + setting.noise.means[0, 0, i]
        fits &= abs(mean) <= HEADROOM * size and size <= 1e9 * tube.spreads[step + 1, i]
    return bool(fits)


@kernel
def roll(
    setting: Setting,
    episodes: Episodes,
    env: int,
    work: Scratch,
    given: int,
    steps: int,
    loop: int,
    limit: float,
    task: int,
) -> tuple[float, float]:
    """Fill the tube and `work.risks` for `steps` steps, or until the risk exceeds `limit`.

    The plan's first `given` actions are fixed. Then the map `loop` takes over or, if that is PLANT,
    the controller picks fixed actions along the centre's mean. Python takes the steps if `task` is
    LOOK or TRACK.

    An episode that violates does so at a first step, and has not left the domain before that step
    unless it was `lost` at the start. So `lost` and the sum of each step's bound for the surviving
    mass bound the risk. Return that sum, not capped, and how many times the last radius is what
    quantization could hope for: the growth by the branches' slopes alone, and its own error.
    """
    tube, risk, kept = work.tube, episodes.status[env]["lost"], setting.options.components
    tally, regions = work.tally[0], judged_regions(setting, work)
    copy_ball(episodes.balls, env, tube, 0)
    work.risks[0], smooth, radius, variance = risk, tube.heads[0]["radius"], 0.0, 0.0
    for step in range(steps):
        which = PLANT if step < given else loop
        if step >= given and loop == PLANT:
            center_mean(tube, step, work.terms.mean)
            control(setting, work, step)
        dynamics, action = setting.maps[which], work.plans[TRIED, step]
        if task != NOTHING:
            copy_ball(tube, step, tube, step + 1)
            give_up(tube, step + 1)
            _ask_python(work, task, env, step, which)
        elif not (step < tally["reusable"] and _move_mean(setting, work, step)):
            advance(dynamics, setting.noise, action, tube, step, step + 1, kept, work.step)
            tally["reusable"] = step + 1 if tally["reusable"] >= 0 else -1
            work.sizes[step] = 0.0
            for value in tube.means[step + 1, 0]:
                work.sizes[step] = max(work.sizes[step], abs(value))
        for i in range(dynamics.graph.action_dim):
            risk += 0.0 if math.isfinite(action[i]) else 1.0
        risk += failure_probability(tube, step + 1, regions, work.terms, False, False)
        work.risks[step + 1], radius = risk, tube.heads[step + 1]["radius"]
        smooth = dynamics.gains.gain * smooth + setting.noise.heads[0]["radius"]
        variance = 0.0
        for i in range(tube.means.shape[2]):
            variance += tube.covariances[step + 1, 0, i, i]
            variance += (_INVISIBLE * tube.means[step + 1, 0, i]) ** 2
        if risk > limit:
            break
    return risk, radius / (smooth + _QUANTIZATION * math.sqrt(variance) + 1e-150)


@kernel
def bound_plan(
    setting: Setting,
    episodes: Episodes,
    env: int,
    work: Scratch,
    given: int,
    steps: int,
    loop: int,
    limit: float,
    reported: bool,
) -> float:
    """Run `roll` with the kernel, and again with Python's method if jumps have made it loose.

    That is worth its cost if it may change the verdict, or if the tube is `reported`.
    """
    refine, risk = setting.options.refine, math.inf
    for task in range(LOOK if refine == ALWAYS else NOTHING, LOOK + 1):
        risk, excess = roll(setting, episodes, env, work, given, steps, loop, limit, task)
        tolerated = 1.05 if risk > setting.options.max_risk else 1.5 if reported else math.inf
        if refine != IF_LOOSE or excess < tolerated:
            break
    return risk


@kernel
def hold(plan: Array, action: Array, first: int) -> None:
    """Repeat an action from the step `first` to the end of a plan."""
    for step in range(first, len(plan)):
        copy_vector(action, plan[step])


@kernel
def look_ahead(setting: Setting, episodes: Episodes, env: int, work: Scratch, last: Array) -> float:
    """Fill the tube under the controller or, without one, with the `last` action held."""
    horizon, given = setting.options.horizon, 0
    if setting.options.control == ABSENT:
        hold(work.plans[TRIED], last, 0)
        given = horizon
    loop = feedback_map(setting, episodes, env)
    return bound_plan(setting, episodes, env, work, given, horizon, loop, math.inf, True)
