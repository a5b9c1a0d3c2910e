"""Follow a plan along the centre's mean, which costs far less than any bound."""

import math

from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.balls import Balls, center_mean
from wassprop_gym.dynamics.graph.evaluation import run
from wassprop_gym.hazards import is_violated, penetration
from wassprop_gym.methods.linearized.step import (
    give_up,
)
from wassprop_gym.methods.path.guess import note_nearest, price_nearest
from wassprop_gym.runtime.actions import admit
from wassprop_gym.runtime.belief import Belief
from wassprop_gym.runtime.model import Course, Model
from wassprop_gym.runtime.outlook import Outlook, begin_tube
from wassprop_gym.runtime.task import Scene
from wassprop_gym.runtime.vectors import copy_vector, is_finite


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


@entry
def follow_mean(model: Model, outlook: Outlook, step: int, given: int) -> None:
    """Move `outlook.mean` one step along the plan, whose first `given` actions are fixed."""
    graph, points, mean = model.plant.graph, outlook.tape.points, outlook.mean
    if step >= given:
        _control_mean(model, outlook, step)
    run(graph, mean, outlook.plan[step], points)
    for i in range(len(mean)):
        mean[i] = points[graph.outputs[i]]["value"] + model.bets.mean[i]


@entry
def mean_violates(model: Model, belief: Belief, scene: Scene, outlook: Outlook, given: int) -> bool:
    """Tell whether the mean of a single Gaussian violates. This only rejects."""
    copy_vector(belief.ball.means[0, 0], outlook.mean)
    for step in range(model.horizon):
        follow_mean(model, outlook, step, given)
        if is_violated(scene.hazards, scene.clock + step + 1, outlook.mean, scene.work):
            return True
    return False


@entry
def guess_risk(model: Model, belief: Belief, scene: Scene, outlook: Outlook, given: int) -> float:
    """Guess the risk of a plan from a measured state, if the model has `spreads`."""
    regions, view, nearest, count = (
        scene.hazards.direct,
        scene.path.sight.direct,
        scene.path.goal,
        0,
    )
    copy_vector(belief.ball.means[0, 0], outlook.mean)
    for step in range(model.horizon):
        follow_mean(model, outlook, step, given)
        copy_vector(outlook.mean, view.point)
        clock = scene.clock + step + 1
        count = note_nearest(regions, clock, step, model.spreads, view, nearest, count)
    return price_nearest(nearest, count)


@entry
def sketch(model: Model, belief: Belief, course: Course, outlook: Outlook, first: int) -> None:
    """Fill the plan from the step `first`, and the tube with balls that only show the mean."""
    tube, progress = outlook.tube, outlook.progress[0]
    if first == 0:
        begin_tube(belief, outlook)
        center_mean(belief.ball, 0, outlook.mean)
    for step in range(first, course.steps):
        follow_mean(model, outlook, step, course.given if model.traced else course.steps)
        head, tube.weights[step + 1, 0], outlook.risks[step + 1] = tube.heads[step + 1], 1.0, 1.0
        head["count"], head["escaped"], finite = (
            1,
            tube.heads[0]["escaped"],
            is_finite(outlook.mean),
        )
        for i in range(len(outlook.mean)):
            tube.means[step + 1, 0, i] = outlook.mean[i] if finite else 0.0
        if course.limit == math.inf:
            tube.covariances[step + 1, 0] = 0.0
            give_up(tube, step + 1)
    progress["steps"], progress["reusable"] = course.steps, min(progress["reusable"], 0)


@entry
def tube_is_hopeless(scene: Scene, outlook: Outlook) -> bool:
    """Tell whether the mean of some ball violates, so that no method will certify the plan."""
    for step in range(1, outlook.progress[0]["steps"] + 1):
        center_mean(outlook.tube, step, outlook.mean)
        single = outlook.tube.heads[step]["count"] == 1
        if single and is_violated(scene.hazards, scene.clock + step, outlook.mean, scene.work):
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
