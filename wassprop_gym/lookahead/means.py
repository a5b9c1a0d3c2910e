"""Follow a plan along the centre's mean, which costs far less than any bound."""

import math

from wassprop_gym._base.vectors import is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.balls import Balls, center_mean
from wassprop_gym.dynamics.actions import admit
from wassprop_gym.dynamics.graph.evaluation import run
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.estimation.model import Course, Model
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.hazards import is_violated
from wassprop_gym.lookahead.forecast import Forecast, begin_tube
from wassprop_gym.methods.linearized.step import (
    give_up,
)


@entry
def control(model: Model, balls: Balls, slot: int, forecast: Forecast, step: int) -> None:
    """Write the traced controller's action for the mean of a ball's centre into the plan."""
    center_mean(balls, slot, forecast.mean)
    _control_mean(model, forecast, step)


@kernel
def _control_mean(model: Model, forecast: Forecast, step: int) -> None:
    action, points = forecast.plan[step], forecast.tape.points
    run(model.controller, forecast.mean, action, points)
    for i in range(len(action)):
        action[i] = points[model.controller.outputs[i]]["value"]
    admit(model.actions, action)


@entry
def follow_mean(model: Model, forecast: Forecast, step: int, given: int) -> None:
    """Move `forecast.mean` one step along the plan, whose first `given` actions are fixed."""
    graph, points, mean = model.plant.graph, forecast.tape.points, forecast.mean
    if step >= given:
        _control_mean(model, forecast, step)
    run(graph, mean, forecast.plan[step], points)
    for i in range(len(mean)):
        mean[i] = points[graph.outputs[i]]["value"] + model.bets.mean[i]


@entry
def sketch(model: Model, belief: Belief, course: Course, forecast: Forecast, first: int) -> None:
    """Fill the plan from the step `first`, and the tube with balls that only show the mean."""
    tube, progress = forecast.tube, forecast.progress[0]
    if first == 0:
        begin_tube(belief, forecast)
        center_mean(belief.ball, 0, forecast.mean)
    for step in range(first, course.steps):
        follow_mean(model, forecast, step, course.given if model.traced else course.steps)
        head, tube.weights[step + 1, 0], forecast.risks[step + 1] = tube.heads[step + 1], 1.0, 1.0
        head["count"], head["escaped"], finite = (
            1,
            tube.heads[0]["escaped"],
            is_finite(forecast.mean),
        )
        for i in range(len(forecast.mean)):
            tube.means[step + 1, 0, i] = forecast.mean[i] if finite else 0.0
        if course.limit == math.inf:
            tube.covariances[step + 1, 0] = 0.0
            give_up(tube, step + 1)
    progress["steps"], progress["reusable"] = course.steps, min(progress["reusable"], 0)


@entry
def tube_is_hopeless(scene: Scene, forecast: Forecast) -> bool:
    """Tell whether the mean of some ball violates, so that no method will certify the plan."""
    for step in range(1, forecast.progress[0]["steps"] + 1):
        center_mean(forecast.tube, step, forecast.mean)
        single = forecast.tube.heads[step]["count"] == 1
        if single and is_violated(scene.hazards, scene.clock + step, forecast.mean, scene.work):
            return True
    return False
