"""The steps that only Python can take: an untraceable controller's, and the slower methods'."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym._base.threads import fork_safe_torch
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.distributions import AmbiguityBall, load_ball, store_ball
from wassprop_gym.dynamics.model_error import widen
from wassprop_gym.dynamics.system import System
from wassprop_gym.runtime.actions import admit
from wassprop_gym.runtime.case import Case
from wassprop_gym.runtime.configuration import Configuration, Systems
from wassprop_gym.runtime.lookahead import EITHER
from wassprop_gym.runtime.means import control, sketch, tube_is_hopeless
from wassprop_gym.runtime.model import Course, Map
from wassprop_gym.runtime.outlook import Outlook, begin_tube
from wassprop_gym.runtime.paths import follow_path
from wassprop_gym.runtime.tubes import add_risk, bound_arrival, pay_slip, roll

if TYPE_CHECKING:
    from wassprop_gym.methods.resting import RestingCap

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
        self._caps: dict[str, RestingCap] = {}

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
        if self._quantized:
            return self._run_method(case, course, False)
        return self._roll(case, course, 0)

    def _roll(self, case: Case, course: Course, first: int) -> float:
        model, belief, outlook, risk = self._model, case.track.belief, case.outlook, 0.0
        if self._configuration.untraced is None or course.given >= course.steps:
            return roll(model, belief, case.scene, course, outlook, first)
        for step in range(first, course.steps):
            if step >= course.given:
                self.control(outlook.tube if step else belief.ball, step, outlook, step)
            single = Course(model.plant, step + 1, step + 1, course.limit)
            if (risk := roll(model, belief, case.scene, single, outlook, step)) > course.limit:
                break
        return risk

    def refine(self, case: Case, course: Course, tracked: bool) -> float:
        """Improve on `linearize`, by the cheapest means that settle the verdict.

        A tracked ball is the next belief, so it gets the whole method in any case.
        """
        if tracked:
            return self._run_method(case, course, True)
        done = case.outlook.progress[0]["steps"]
        if self._quantized:
            return float(case.outlook.risks[done])
        if done == course.steps:
            self._cap(case, course)
            if self._is_settled(case, course):
                return float(case.outlook.risks[done])
        enough = self._model.max_risk if course.limit == np.inf else np.inf
        return self._run_method(case, course, False, enough)

    def _cap(self, case: Case, course: Course) -> None:
        """Apply the resting cap, if all steps are alike and nothing but the noise was added."""
        from wassprop_gym.methods.resting import RestingCap

        outlook, steps = case.outlook, course.steps
        taken = self._model.plant if course.given else course.loop
        actions, slip = outlook.plan[:steps, : taken.graph.action_dim], taken.slip
        switches = course.loop.closed and 0 < course.given < steps
        slips = slip.checked or slip.casts or case.track.belief.facts[0]["blurred"]
        alike = (actions == actions[0]).all() and np.isfinite(actions).all()
        if switches or (taken.closed and slips) or not alike or outlook.tube.order != 2:
            return
        if (name := self._name(taken)) not in self._caps:
            self._caps[name] = RestingCap(*self._system(name))
        added = np.diff(outlook.risks[: steps + 1])
        self._caps[name].lower(outlook.tube, steps, actions[0].copy())
        for step in range(steps):  # a smaller ball has lost its shape, and may have more risk
            risk = add_risk(taken, case.scene, outlook, step) if added[step] else np.inf
            outlook.risks[step + 1] = np.fmin(risk, outlook.risks[step] + added[step])

    def _is_settled(self, case: Case, course: Course) -> bool:
        """Tell whether the tube or the path bound proves all that is asked, or no method can."""
        model, outlook = self._model, case.outlook
        risk, reach = outlook.risks[course.steps], bound_arrival(case.scene, outlook)
        missing = 1 - reach if reach >= 0 else 0.0
        if max(risk, missing) <= model.max_risk:
            return True
        if reach < 0 and model.max_risk < 0.5 and tube_is_hopeless(case.scene, outlook):
            return True
        if not (model.by_paths and outlook.progress[0]["leader"] == EITHER):
            return False
        paths = outlook.paths
        follow_path(model, case.track.belief, case.scene, course, outlook.plan, paths)
        risk, missing = min(risk, paths.found[0]["risk"]), min(missing, 1 - paths.found[0]["reach"])
        return bool(max(risk, missing) <= model.max_risk)

    def _run_method(
        self, case: Case, course: Course, tracked: bool, enough: float = np.inf
    ) -> float:
        """Once the risk is above `enough`, the linearized method takes the steps that are left."""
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
            if risk > enough and step + 1 < course.steps:
                return self._roll(case, course, step + 1)
        return risk

    def _name(self, taken: Map) -> str:
        return next(name for name in Systems._fields if getattr(self._model, name) is taken)

    def _system(self, name: str) -> tuple[System, Array, Array]:
        """Return a map's system, with its error in its noise, and the limits of its actions."""
        system, actions = getattr(self._configuration.systems, name), self._model.actions
        low, high = actions.low[: system.action_dim], actions.high[: system.action_dim]
        return system.widened(low, high), low, high

    def _method(self, taken: Map, slack: Array, env: int | None) -> Step:
        """Return a map's step. The slack of a checked loop joins its noise."""
        from wassprop_gym.methods.auto import AutoStep
        from wassprop_gym.methods.quantized.step import QuantizedStep

        name = self._name(taken)
        key, mark = (name, env), slack.tobytes() * taken.slip.checked
        if key not in self._steps or self._steps[key][0] != mark:
            system, low, high = self._system(name)
            if taken.slip.checked and slack.any():
                system = system.with_noise(widen(system.noise, slack))
            method = QuantizedStep if self._quantized else AutoStep
            self._steps[key] = mark, method(system, low, high, self._model.components)
        return self._steps[key][1]
