"""Push a belief along a plan, as a tube of balls, and add up its risk."""

import math

from wassprop_gym._base.vectors import copy_vector
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.bounds.geometry import at_step
from wassprop_gym.bounds.probability import complement, near_target
from wassprop_gym.dynamics.actions import is_outside
from wassprop_gym.dynamics.graph.evaluation import run
from wassprop_gym.estimation.actuation_error import bound_sizes, widen_ball
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.estimation.model import Course, Map, Model
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.hazards import ball_miss, ball_risk
from wassprop_gym.lookahead.forecast import Forecast, begin_tube
from wassprop_gym.lookahead.means import control
from wassprop_gym.methods.linearized.step import (
    HEADROOM,
    advance,
    give_up,
)
from wassprop_gym.methods.path.faces import has_target

_QUANTIZATION = 0.3  # about the least that it costs, in deviations of the centre
_INVISIBLE = 1e-3  # a part of the state's size that no slower method is run for


@kernel
def _move_mean(model: Model, forecast: Forecast, step: int) -> bool:
    """Redo a step of a single Gaussian through a linear plant: another action moves only its mean.

    Tell whether that will do: the step's padding must cover the new mean's rounding, and be nothing
    beside the errors.
    """
    graph, tube, points = model.plant.graph, forecast.tube, forecast.tape.points
    run(graph, tube.means[step, 0], forecast.plan[step], points)
    fits, size = tube.heads[step + 1]["radius"] < math.inf, forecast.padded[step]
    for i in range(graph.state_dim):
        mean = points[graph.outputs[i]]["value"] + model.plant.noise.means[0, 0, i]
        tube.means[step + 1, 0, i] = mean
        fits &= abs(mean) <= HEADROOM * size and size <= 1e9 * tube.spreads[step + 1, i]
    return bool(fits)


@kernel
def _push(model: Model, taken: Map, forecast: Forecast, step: int) -> None:
    progress, tube, action = forecast.progress[0], forecast.tube, forecast.plan[step]
    beyond = model.errs_locally and not taken.closed and is_outside(model.actions, action)
    if step < progress["reusable"] and not beyond and _move_mean(model, forecast, step):
        return
    kept, work = model.components, forecast.workspace
    advance(taken.dynamics, taken.noise, action, tube, step, step + 1, kept, work)
    if beyond:
        give_up(tube, step + 1)  # the ball has the model's error for actions within the limits
        progress["reusable"] = -1
    if progress["reusable"] >= 0:
        progress["reusable"], forecast.padded[step] = step + 1, 0.0
        for i in range(len(forecast.mean)):
            forecast.padded[step] = max(forecast.padded[step], abs(tube.means[step + 1, 0, i]))


@entry
def add_actuation_error(taken: Map, belief: Belief, forecast: Forecast, step: int) -> None:
    """Widen the ball after a closed step. Later readings are taken to be as good as the last."""
    actuation, facts, sizes, pads = taken.actuation, belief.facts[0], forecast.sizes, forecast.pads
    if not (actuation.checked or actuation.casts or facts["blurred"]):
        return
    copy_vector(belief.slack if actuation.checked else actuation.floor, pads)
    if not actuation.checked:
        length = 0.0
        for i in range(len(sizes)):
            sizes[i] = 0.0
        bound_sizes(forecast.tube, step, sizes)
        bound_sizes(forecast.tube, step + 1, sizes)
        for i in range(len(sizes)):
            length += sizes[i] ** 2
        common = facts["overall"] * math.sqrt(length)
        for j in range(len(sizes)):
            error = belief.errors[j] + (facts["relative"] + actuation.relative) * sizes[j] + common
            for i in range(len(pads) if error != 0 else 0):
                pads[i] += actuation.leverage[i, j] * error
    widen_ball(forecast.tube, step + 1, pads)


@entry
def add_risk(taken: Map, scene: Scene, forecast: Forecast, step: int) -> float:
    """Add the risk of the ball after `step`, and return the sum so far, not capped.

    An episode that violates does so at a first step, and has not left the domain before that step
    unless it was `lost` at the start. So `lost` and the sum of each step's bound for the surviving
    mass bound the risk.
    """
    risk, time = forecast.risks[step], scene.clock + step + 1
    for i in range(taken.graph.action_dim):
        risk += 0.0 if math.isfinite(forecast.plan[step, i]) else 1.0
    if not (risk >= 1 and forecast.progress[0]["capped"]):
        risk += ball_risk(forecast.tube, step + 1, scene.hazards, time, scene.work, False)
    forecast.risks[step + 1], forecast.progress[0]["steps"] = risk, step + 1
    return float(risk)


@entry
def roll(
    model: Model, belief: Belief, scene: Scene, course: Course, forecast: Forecast, first: int
) -> float:
    """Fill the tube from the step `first` with the linearized method, and return its risk."""
    if first == 0:
        begin_tube(belief, forecast)
    risk = 0.0
    for step in range(first, course.steps):
        taken = model.plant if step < course.given else course.loop
        if step >= course.given and not taken.closed:
            control(model, forecast.tube, step, forecast, step)
        _push(model, taken, forecast, step)
        if taken.closed:
            add_actuation_error(taken, belief, forecast, step)
        risk = add_risk(taken, scene, forecast, step)
        if risk > course.limit:
            break
    return risk


@entry
def looseness(model: Model, course: Course, forecast: Forecast) -> float:
    """Return how many times the tube's last radius is what quantization could hope for.

    That is the growth by the branches' slopes alone, and its own error.
    """
    tube, last, variance = forecast.tube, forecast.progress[0]["steps"], 0.0
    smooth = tube.heads[0]["radius"]
    for step in range(last):
        taken = model.plant if step < course.given else course.loop
        smooth = taken.dynamics.gains.gain * smooth + taken.noise.heads[0]["radius"]
    for i in range(len(forecast.mean)):
        variance += tube.covariances[last, 0, i, i] + (_INVISIBLE * tube.means[last, 0, i]) ** 2
    hoped = smooth + _QUANTIZATION * math.sqrt(variance) + 1e-150
    return float(tube.heads[last]["radius"] / hoped)


@entry
def bound_arrival(scene: Scene, forecast: Forecast) -> float:
    """Bound from below the chance of reaching a target safely. Return -1 if no mean is in one.

    A state that is in a target at a step, with no violation up to then, has reached it safely. That
    fails with at most the chance of the surviving mass missing the targets, plus the risk.
    """
    tube, hazards, work, reach = forecast.tube, scene.hazards, scene.work, -1.0
    for step in range(1, len(forecast.risks) if has_target(hazards) else 0):
        center_mean(tube, step, forecast.mean)
        regions = at_step(hazards.direct, scene.clock + step, forecast.mean, work.direct)
        if len(hazards.mapped.heads) or near_target(tube, step, regions):
            reach = max(reach, 0.0)
            if 1 - forecast.risks[step] > reach:
                missed = ball_miss(tube, step, hazards, scene.clock + step, work, False)
                reach = max(reach, complement(missed + forecast.risks[step]))
    return reach
