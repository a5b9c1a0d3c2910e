"""The steps that only Python can take: an untraceable controller's, and the slower methods'."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._checks import Array, as_vector
from wassprop_gym._threads import fork_safe_torch
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.distributions import AmbiguityBall, load_ball, store_ball
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.runtime.actions import admit
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.means import control, sketch
from wassprop_gym.runtime.model import Course, Map
from wassprop_gym.runtime.outlook import Outlook, begin_tube
from wassprop_gym.runtime.tubes import add_risk, pay_slip, roll

Step = Callable[[AmbiguityBall, Array], AmbiguityBall]


def _call(controller: Any, state: Array) -> Any:
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(controller, torch.nn.Module):
        return controller(state)
    kind = next((weights.dtype for weights in controller.parameters()), torch.float64)
    return controller(torch.as_tensor(state, dtype=kind))


class Host:
    """Drives the kernels of `tubes` and `means` a step at a time."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration, self._model = configuration, configuration.model
        self._quantized = configuration.method == "quantized"
        self.always = self._quantized or configuration.untraced is not None
        self.may_be_needed = self._model.refines
        # A method remembers its last ball, so each tracked environment has its own.
        self._steps: dict[tuple[str, int | None], tuple[bytes, Step]] = {}

    def control(self, balls: Balls, slot: int, outlook: Outlook, step: int) -> None:
        """Do `control`, for any controller."""
        if self._configuration.untraced is None:
            return control(self._model, balls, slot, outlook, step)
        count, action = balls.heads[slot]["count"], outlook.plan[step]
        mean = balls.weights[slot, :count] @ balls.means[slot, :count]
        with fork_safe_torch():
            chosen = _call(self._configuration.untraced, mean)
        chosen = chosen.reshape(-1) if hasattr(chosen, "reshape") else chosen
        action[:] = as_vector(chosen, "the controller's action", len(action), nan=True)
        return admit(self._model.actions, action)

    def sketch(self, case: Case, course: Course) -> None:
        """Do `sketch`, for any controller."""
        model, belief, outlook = self._model, case.track.belief, case.outlook
        if self._configuration.untraced is None:
            return sketch(model, belief, course, outlook, 0)
        for step in range(course.steps):
            if step >= course.given:
                self.control(outlook.tube if step else belief.ball, step, outlook, step)
            sketch(model, belief, course._replace(steps=step + 1), outlook, step)

    def linearize(self, case: Case, course: Course) -> float:
        """Do `roll`, for any controller. The method "quantized" takes its place."""
        model, belief, outlook, risk = self._model, case.track.belief, case.outlook, 0.0
        if self._quantized:
            return self._run_method(case, course, False)
        if self._configuration.untraced is None or course.given >= course.steps:
            return roll(model, belief, case.scene, course, outlook, 0)
        for step in range(course.steps):
            if step >= course.given:
                self.control(outlook.tube if step else belief.ball, step, outlook, step)
            single = Course(model.plant, step + 1, step + 1, course.limit)
            if (risk := roll(model, belief, case.scene, single, outlook, step)) > course.limit:
                break
        return risk

    def refine(self, case: Case, course: Course, tracked: bool) -> float:
        """Fill the tube with the method that was asked for, unless `linearize` has done so."""
        if self._quantized and not tracked:
            return float(case.outlook.risks[case.outlook.progress[0]["steps"]])
        return self._run_method(case, course, tracked)

    def _run_method(self, case: Case, course: Course, tracked: bool) -> float:
        belief, outlook, risk = case.track.belief, case.outlook, 0.0
        begin_tube(belief, outlook)
        ball = load_ball(outlook.tube, 0)
        for step in range(course.steps):
            taken = self._model.plant if step < course.given else course.loop
            if step >= course.given and not taken.closed:
                self.control(outlook.tube, step, outlook, step)
            action = outlook.plan[step, : taken.graph.action_dim].copy()
            if np.isfinite(action).all() and ball.radius < np.inf:
                method = self._method(taken, belief.slack, case.env if tracked else None)
                ball = method(ball, action)
            else:
                ball = AmbiguityBall._computed(
                    ball.center, np.inf, ball.order, escaped=ball.escaped
                )
            store_ball(ball, outlook.tube, step + 1)
            if taken.closed and not taken.slip.checked:
                pay_slip(taken, belief, outlook, step)
                ball = load_ball(outlook.tube, step + 1)
            if (risk := add_risk(taken, case.scene, outlook, step)) > course.limit:
                break
        return risk

    def _method(self, taken: Map, slack: Array, env: int | None) -> Step:
        """Return a map's step. The slack of a checked loop joins its noise."""
        from wassprop_gym.methods.auto import AutoStep
        from wassprop_gym.methods.quantized.step import QuantizedStep

        model = self._model
        name = next(name for name in ("plant", "ahead", "acting") if getattr(model, name) is taken)
        key, mark = (name, env), slack.tobytes() * taken.slip.checked
        if key not in self._steps or self._steps[key][0] != mark:
            system = getattr(self._configuration.systems, name)
            limits = model.actions.low[: system.action_dim], model.actions.high[: system.action_dim]
            system = system.widened(*limits)
            if taken.slip.checked and slack.any():
                system = system.with_noise(widen(system.noise, slack))
            method = QuantizedStep if self._quantized else AutoStep
            self._steps[key] = mark, method(system, *limits, model.components)
        return self._steps[key][1]
