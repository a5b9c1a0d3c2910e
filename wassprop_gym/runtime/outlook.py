"""Push a belief along a plan, as a tube of balls, and add up its risk."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym._compile import entry, kernel
from wassprop_gym._references import by_reference
from wassprop_gym.bounds.balls import Balls, center_mean, copy_ball, empty_balls
from wassprop_gym.dynamics.graph.evaluation import Tape, empty_tape, run
from wassprop_gym.hazards import ball_risk, is_violated, penetration
from wassprop_gym.methods.linearized.step import HEADROOM, Workspace, advance, empty_workspace
from wassprop_gym.runtime.actions import admit
from wassprop_gym.runtime.belief import Belief
from wassprop_gym.runtime.model import Map, Model
from wassprop_gym.runtime.slips import bound_sizes, widen_ball
from wassprop_gym.runtime.task import Scene
from wassprop_gym.runtime.vectors import copy_vector

_QUANTIZATION = 0.3  # about the least that it costs, in deviations of the centre
_INVISIBLE = 1e-3  # a part of the state's size that no slower method is run for
_PROGRESS = np.dtype(
    [
        ("steps", "i8"),  # that the tube holds
        ("reusable", "i8"),  # steps of the tube that suit any plan but for their means; -1: never
        ("deferred", "?"),  # a kernel met work that only Python can do, so its result is void
    ],
    align=True,
)


@by_reference
class Outlook(NamedTuple):
    """A plan, what may come of it, and the memory for finding that out."""

    plan: Array  # (H, m)
    tube: Balls  # (H + 1)
    risks: Array  # (H + 1,): the risk up to each step
    progress: NDArray[Any]  # one record
    padded: Array  # (H,): the size of the mean for which each step of the tube was padded
    mean: Array
    sizes: Array
    pads: Array
    tape: Tape
    workspace: Workspace


class Course(NamedTuple):
    """How a plan is followed: its first `given` actions are fixed, and then `loop` takes over.

    If that is not closed, the controller picks fixed actions along the centre's mean. The bound may
    stop once it exceeds `limit`.
    """

    loop: Map
    given: int
    steps: int
    limit: float


def count_nodes(model: Model) -> int:
    maps = [each.dynamics.graph for each in (model.plant, model.ahead, model.acting)]
    return max(len(graph.nodes) for graph in (*maps, model.controller, model.bets.error))


def empty_outlook(model: Model, room: int, order: int) -> Outlook:
    graph, horizon, nodes = model.plant.dynamics.graph, model.horizon, count_nodes(model)
    dim = graph.state_dim
    return Outlook(
        plan=np.zeros((horizon, graph.action_dim)),
        tube=empty_balls(horizon + 1, room, dim, order),
        risks=np.zeros(horizon + 1),
        progress=np.zeros(1, _PROGRESS),
        padded=np.zeros(horizon),
        mean=np.zeros(dim),
        sizes=np.zeros(dim),
        pads=np.zeros(dim),
        tape=empty_tape(nodes, dim),
        workspace=empty_workspace(nodes, dim, room),
    )


@entry
def control(model: Model, balls: Balls, slot: int, outlook: Outlook, step: int) -> None:
    """Write the traced controller's action for the mean of a ball's centre into the plan."""
    center_mean(balls, slot, outlook.mean)
    _control_mean(model, outlook, step)


@kernel
def _control_mean(model: Model, outlook: Outlook, step: int) -> None:
    action, points = outlook.plan[step], outlook.tape.points
    run(model.controller, outlook.mean, action, points)
    for i in range(len(action)):
        action[i] = points[model.controller.outputs[i]]["value"]
    admit(model.actions, action)


@kernel
def follow_mean(model: Model, outlook: Outlook, step: int, given: int) -> None:
    """Move `outlook.mean` one step along the plan, whose first `given` actions are fixed."""
    graph, points, mean = model.plant.dynamics.graph, outlook.tape.points, outlook.mean
    if step >= given:
        _control_mean(model, outlook, step)
    run(graph, mean, outlook.plan[step], points)
    for i in range(len(mean)):
        mean[i] = points[graph.outputs[i]]["value"] + model.bets.mean[i]


@entry
def mean_violates(model: Model, belief: Belief, scene: Scene, outlook: Outlook, given: int) -> bool:
    """Follow the mean of a single Gaussian, which costs far less than a tube. This only rejects."""
    copy_vector(belief.ball.means[0, 0], outlook.mean)
    for step in range(model.horizon):
        follow_mean(model, outlook, step, given)
        if is_violated(scene.hazards, scene.clock + step + 1, outlook.mean, scene.work):
            return True
    return False


@entry
def sum_penetration(scene: Scene, outlook: Outlook) -> float:
    """Add up how deep the tube's means go into the hazards."""
    total = 0.0
    for step in range(1, outlook.progress[0]["steps"] + 1):
        center_mean(outlook.tube, step, outlook.mean)
        total += penetration(scene.hazards, scene.clock + step, outlook.mean, scene.work)
    return total


@kernel
def _move_mean(model: Model, outlook: Outlook, step: int) -> bool:
    """Redo a step of a single Gaussian through a linear plant: another action moves only its mean.

    Tell whether that will do: the step's padding must cover the new mean's rounding, and be nothing
    beside the errors.
    """
    graph, tube, points = model.plant.dynamics.graph, outlook.tube, outlook.tape.points
    run(graph, tube.means[step, 0], outlook.plan[step], points)
    fits, size = tube.heads[step + 1]["radius"] < math.inf, outlook.padded[step]
    for i in range(graph.state_dim):
        mean = points[graph.outputs[i]]["value"] + model.plant.noise.means[0, 0, i]
        tube.means[step + 1, 0, i] = mean
        fits &= abs(mean) <= HEADROOM * size and size <= 1e9 * tube.spreads[step + 1, i]
    return bool(fits)


@kernel
def _push(model: Model, taken: Map, outlook: Outlook, step: int) -> None:
    progress, tube, action = outlook.progress[0], outlook.tube, outlook.plan[step]
    if step < progress["reusable"] and _move_mean(model, outlook, step):
        return
    kept, work = model.components, outlook.workspace
    advance(taken.dynamics, taken.noise, action, tube, step, step + 1, kept, work)
    if progress["reusable"] >= 0:
        progress["reusable"], outlook.padded[step] = step + 1, 0.0
        for i in range(len(outlook.mean)):
            outlook.padded[step] = max(outlook.padded[step], abs(tube.means[step + 1, 0, i]))


@entry
def pay_slip(taken: Map, belief: Belief, outlook: Outlook, step: int) -> None:
    """Widen the ball after a closed step. Later readings are taken to be as good as the last."""
    slip, facts, sizes, pads = taken.slip, belief.facts[0], outlook.sizes, outlook.pads
    if not (slip.checked or slip.casts or facts["blurred"]):
        return
    copy_vector(belief.slack if slip.checked else slip.floor, pads)
    if not slip.checked:
        length = 0.0
        for i in range(len(sizes)):
            sizes[i] = 0.0
        bound_sizes(outlook.tube, step, sizes)
        bound_sizes(outlook.tube, step + 1, sizes)
        for i in range(len(sizes)):
            length += sizes[i] ** 2
        common = facts["overall"] * math.sqrt(length)
        for j in range(len(sizes)):
            error = belief.errors[j] + (facts["relative"] + slip.relative) * sizes[j] + common
            for i in range(len(pads) if error != 0 else 0):
                pads[i] += slip.leverage[i, j] * error
    widen_ball(outlook.tube, step + 1, pads)


@entry
def begin_tube(belief: Belief, outlook: Outlook) -> None:
    copy_ball(belief.ball, 0, outlook.tube, 0)
    outlook.risks[0] = belief.facts[0]["lost"]


@entry
def add_risk(taken: Map, scene: Scene, outlook: Outlook, step: int) -> float:
    """Add the risk of the ball after `step`, and return the sum so far, not capped.

    An episode that violates does so at a first step, and has not left the domain before that step
    unless it was `lost` at the start. So `lost` and the sum of each step's bound for the surviving
    mass bound the risk.
    """
    risk, time = outlook.risks[step], scene.clock + step + 1
    for i in range(taken.dynamics.graph.action_dim):
        risk += 0.0 if math.isfinite(outlook.plan[step, i]) else 1.0
    risk += ball_risk(outlook.tube, step + 1, scene.hazards, time, scene.work, False)
    outlook.risks[step + 1], outlook.progress[0]["steps"] = risk, step + 1
    return float(risk)


@entry
def roll(
    model: Model, belief: Belief, scene: Scene, course: Course, outlook: Outlook, first: int
) -> float:
    """Fill the tube from the step `first` with the linearized method, and return its risk."""
    if first == 0:
        begin_tube(belief, outlook)
    risk = 0.0
    for step in range(first, course.steps):
        taken = model.plant if step < course.given else course.loop
        if step >= course.given and not taken.closed:
            control(model, outlook.tube, step, outlook, step)
        _push(model, taken, outlook, step)
        if taken.closed:
            pay_slip(taken, belief, outlook, step)
        risk = add_risk(taken, scene, outlook, step)
        if risk > course.limit:
            break
    return risk


@entry
def looseness(model: Model, course: Course, outlook: Outlook) -> float:
    """Return how many times the tube's last radius is what quantization could hope for.

    That is the growth by the branches' slopes alone, and its own error.
    """
    tube, last, variance = outlook.tube, outlook.progress[0]["steps"], 0.0
    smooth = tube.heads[0]["radius"]
    for step in range(last):
        taken = model.plant if step < course.given else course.loop
        smooth = taken.dynamics.gains.gain * smooth + taken.noise.heads[0]["radius"]
    for i in range(len(outlook.mean)):
        variance += tube.covariances[last, 0, i, i] + (_INVISIBLE * tube.means[last, 0, i]) ** 2
    hoped = smooth + _QUANTIZATION * math.sqrt(variance) + 1e-150
    return float(tube.heads[last]["radius"] / hoped)
