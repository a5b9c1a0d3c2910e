"""The work that kernels leave to Python: untraceable controllers, and the slower methods."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._checks import Array, as_vector
from wassprop_gym.distributions import AmbiguityBall, load_ball, store_ball
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.lookahead import CONTROL, TRACK, TRIED
from wassprop_gym.runtime.memory import Scratch

Step = Callable[[AmbiguityBall, Array], AmbiguityBall]


def _call(controller: Any, state: Array) -> Any:
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(controller, torch.nn.Module):
        return controller(state)
    kind = next((weights.dtype for weights in controller.parameters()), torch.float64)
    return controller(torch.as_tensor(state, dtype=kind))


class Delegate:
    """Answers the request in a `Scratch`."""

    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        # A method remembers its last ball, so each environment that is tracked has its own.
        self._steps: dict[tuple[int, int | None], Step] = {}

    def answer(self, work: Scratch) -> None:
        _, task, env, slot, which = work.request.tolist()
        action = work.plans[TRIED, slot]
        if task == CONTROL:
            chosen = _call(self._configuration.untraced, work.terms.mean.copy())
            chosen = chosen.reshape(-1) if hasattr(chosen, "reshape") else chosen
            action[:] = as_vector(chosen, "the controller's action", len(action), nan=True)
            return
        action = action[: self._configuration.systems[which].action_dim]
        ball = load_ball(work.tube, slot)
        if np.isfinite(action).all() and ball.radius < np.inf:
            step = self._step(which, env if task == TRACK else None)
            store_ball(step(ball, action.copy()), work.tube, slot + 1)

    def _step(self, which: int, env: int | None) -> Step:
        if (which, env) not in self._steps:
            from wassprop_gym.methods.auto import AutoStep
            from wassprop_gym.methods.quantized.step import QuantizedStep

            setting, system = self._configuration.setting, self._configuration.systems[which]
            method = QuantizedStep if self._configuration.method == "quantized" else AutoStep
            low, high = setting.actions.limits[:, : system.action_dim]
            self._steps[which, env] = method(system, low, high, setting.options.components)
        return self._steps[which, env]
