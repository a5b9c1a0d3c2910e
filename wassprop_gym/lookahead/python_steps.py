"""The steps that only Python can take: an untraceable controller's, and the slower methods'."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym._base.threads import fork_safe_torch
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.distributions import AmbiguityBall, load_ball, store_ball
from wassprop_gym.dynamics.actions import admit
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.model import Course, Map, Model
from wassprop_gym.lookahead.balls import add_actuation_error, add_risk, bound_arrival, roll
from wassprop_gym.lookahead.forecast import Forecast, Situation, begin_tube
from wassprop_gym.lookahead.means import control, sketch, tube_is_hopeless
from wassprop_gym.lookahead.paths import follow_path

if TYPE_CHECKING:
    from wassprop_gym.methods.resting import RestingCap

Step = Callable[[AmbiguityBall, Array], AmbiguityBall]


def _call(controller: Any, state: Array) -> Any:
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(controller, torch.nn.Module):
        return controller(state)
    kind = next((weights.dtype for weights in controller.parameters()), torch.float64)
    return controller(torch.as_tensor(state, dtype=kind))


def ask_controller(controller: Any, state: Array, size: int) -> Array:
    with fork_safe_torch():
        chosen = _call(controller, state)
    chosen = chosen.reshape(-1) if hasattr(chosen, "reshape") else chosen
    return as_vector(chosen, "the controller's action", size, nan=True)


class Systems(NamedTuple):
    """The systems behind the model's maps of the same names."""

    plant: System
    ahead: System
    acting: System


class PythonSteps:
    """Drives the kernels of `balls` and `means` a step at a time. `untraced` is the controller."""

    def __init__(self, model: Model, systems: Systems, method: str, untraced: Any) -> None:
        self._model, self._systems, self._untraced = model, systems, untraced
        self._quantized = method == "quantized"
        self.always = self._quantized or untraced is not None
        # A method remembers its last ball, so each tracked environment has its own.
        self._steps: dict[tuple[str, int | None], tuple[bytes, Step]] = {}
        self._caps: dict[str, RestingCap] = {}

    def ask(self, state: Array) -> Array:
        return ask_controller(self._untraced, state, len(self._model.actions.rest))

    def control(self, balls: Balls, slot: int, forecast: Forecast, step: int) -> None:
        """Do `control`, for any controller."""
        if self._untraced is None:
            return control(self._model, balls, slot, forecast, step)
        count, action = balls.heads[slot]["count"], forecast.plan[step]
        mean = balls.weights[slot, :count] @ balls.means[slot, :count]
        action[:] = self.ask(mean)
        return admit(self._model.actions, action)

    def sketch(self, now: Situation, course: Course) -> None:
        """Do `sketch`, for any controller."""
        model, belief, forecast = self._model, now.belief, now.forecast
        if self._untraced is None:
            return sketch(model, belief, course, forecast, 0)
        for step in range(course.steps):
            if step >= course.given:
                self.control(forecast.tube if step else belief.ball, step, forecast, step)
            sketch(model, belief, course._replace(steps=step + 1), forecast, step)

    def linearize(self, now: Situation, course: Course) -> float:
        """Do `roll`, for any controller. The method "quantized" takes its place."""
        if self._quantized:
            return self._run_method(now, course, False)
        return self._roll(now, course, 0)

    def _roll(self, now: Situation, course: Course, first: int) -> float:
        model, belief, forecast, risk = self._model, now.belief, now.forecast, 0.0
        if self._untraced is None or course.given >= course.steps:
            return roll(model, belief, now.scene, course, forecast, first)
        for step in range(first, course.steps):
            if step >= course.given:
                self.control(forecast.tube if step else belief.ball, step, forecast, step)
            single = Course(model.plant, step + 1, step + 1, course.limit)
            if (risk := roll(model, belief, now.scene, single, forecast, step)) > course.limit:
                break
        return risk

    def refine(self, now: Situation, course: Course, tracked: bool) -> float:
        """Improve on `linearize`, by the cheapest means that settle the verdict.

        A tracked ball is the next belief, so it gets the whole method in any now.
        """
        if tracked:
            return self._run_method(now, course, True)
        done = now.forecast.progress[0]["steps"]
        if self._quantized:
            return float(now.forecast.risks[done])
        if done == course.steps:
            self._cap(now, course)
            if self._is_settled(now, course):
                return float(now.forecast.risks[done])
        enough = self._model.max_risk if course.limit == np.inf else np.inf
        return self._run_method(now, course, False, enough)

    def _cap(self, now: Situation, course: Course) -> None:
        """Apply the resting cap, if all steps are alike and nothing but the noise was added."""
        from wassprop_gym.methods.resting import RestingCap

        forecast, steps = now.forecast, course.steps
        taken = self._model.plant if course.given else course.loop
        actions, actuation = forecast.plan[:steps, : taken.graph.action_dim], taken.actuation
        switches = course.loop.closed and 0 < course.given < steps
        slips = actuation.checked or actuation.casts or now.belief.facts[0]["blurred"]
        alike = (actions == actions[0]).all() and np.isfinite(actions).all()
        if switches or (taken.closed and slips) or not alike or forecast.tube.order != 2:
            return
        if (name := self._name(taken)) not in self._caps:
            self._caps[name] = RestingCap(*self._system(name))
        added = np.diff(forecast.risks[: steps + 1])
        self._caps[name].lower(forecast.tube, steps, actions[0].copy())
        for step in range(steps):  # a smaller ball has lost its shape, and may have more risk
            risk = add_risk(taken, now.scene, forecast, step) if added[step] else np.inf
            forecast.risks[step + 1] = np.fmin(risk, forecast.risks[step] + added[step])

    def _is_settled(self, now: Situation, course: Course) -> bool:
        """Tell whether the tube or the path bound proves all that is asked, or no method can."""
        model, forecast = self._model, now.forecast
        risk, reach = forecast.risks[course.steps], bound_arrival(now.scene, forecast)
        missing = 1 - reach if reach >= 0 else 0.0
        if max(risk, missing) <= model.max_risk:
            return True
        if reach < 0 and model.max_risk < 0.5 and tube_is_hopeless(now.scene, forecast):
            return True
        if not model.by_paths:
            return False
        paths = forecast.paths
        follow_path(model, now.belief, now.scene, course, forecast.plan, paths)
        risk, missing = min(risk, paths.found[0]["risk"]), min(missing, 1 - paths.found[0]["reach"])
        return bool(max(risk, missing) <= model.max_risk)

    def _run_method(
        self, now: Situation, course: Course, tracked: bool, enough: float = np.inf
    ) -> float:
        """Once the risk is above `enough`, the linearized method takes the steps that are left."""
        belief, forecast, risk = now.belief, now.forecast, 0.0
        begin_tube(belief, forecast)
        ball = load_ball(forecast.tube, 0)
        for step in range(course.steps):
            taken = self._model.plant if step < course.given else course.loop
            if step >= course.given and not taken.closed:
                self.control(forecast.tube, step, forecast, step)
            action = forecast.plan[step, : taken.graph.action_dim].copy()
            if np.isfinite(action).all() and ball.radius < np.inf:
                method = self._method(taken, belief.slack, now.env if tracked else None)
                ball = method(ball, action)
            else:
                ball = AmbiguityBall._computed(
                    ball.center, np.inf, ball.order, escaped=ball.escaped
                )
            store_ball(ball, forecast.tube, step + 1)
            if taken.closed and not taken.actuation.checked:
                add_actuation_error(taken, belief, forecast, step)
                ball = load_ball(forecast.tube, step + 1)
            if (risk := add_risk(taken, now.scene, forecast, step)) > course.limit:
                break
            if risk > enough and step + 1 < course.steps:
                return self._roll(now, course, step + 1)
        return risk

    def _name(self, taken: Map) -> str:
        return next(name for name in Systems._fields if getattr(self._model, name) is taken)

    def _system(self, name: str) -> tuple[System, Array, Array]:
        """Return a map's system, with its error in its noise, and the limits of its actions."""
        system, actions = getattr(self._systems, name), self._model.actions
        low, high = actions.low[: system.action_dim], actions.high[: system.action_dim]
        return system.widened(low, high), low, high

    def _method(self, taken: Map, slack: Array, env: int | None) -> Step:
        """Return a map's step. The slack of a checked loop joins its noise."""
        from wassprop_gym.methods.auto import AutoStep
        from wassprop_gym.methods.quantized.step import QuantizedStep

        name = self._name(taken)
        key, mark = (name, env), slack.tobytes() * taken.actuation.checked
        if key not in self._steps or self._steps[key][0] != mark:
            system, low, high = self._system(name)
            if taken.actuation.checked and slack.any():
                system = system.with_noise(widen(system.noise, slack))
            method = QuantizedStep if self._quantized else AutoStep
            self._steps[key] = mark, method(system, low, high, self._model.components)
        return self._steps[key][1]
