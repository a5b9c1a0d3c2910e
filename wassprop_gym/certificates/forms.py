"""The ways in which `certify` writes a system with hidden parts as a plain one.

Each holds all of the user's runs, so a proof of any one is a proof. Only the runs of "exact" are
surely the user's, so only it may refute.

- "exact" is the lifting. Parameters are coordinates if the path bound can use them.
- "bounded_noise" replaces the noise inside `f` by the most that it adds, whatever the state and the
  action. That is tighter where the product of the noise and a wide tube's actions runs away.
- "parameter_error" leaves the parameters as a sure error, for the balls and the grid.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.hidden.lifting import lay_out, with_bounded_noise
from wassprop_gym.dynamics.hidden.scaled_noise import UnboundedNoiseError
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.findings import Findings
from wassprop_gym.methods.lifting import Lifted, lift
from wassprop_gym.methods.path.findings import path_findings
from wassprop_gym.methods.table import find_method
from wassprop_gym.methods.task import Start, Task, read_start

FORMS = EXACT, BOUNDED_NOISE, PARAMETER_ERROR = "exact", "bounded_noise", "parameter_error"
BY_PATHS = ("auto", "path")
_ROOM = 1.3  # for the actions that answer their own noise


def _uses_paths(system: System, initial: Start, method: str) -> bool:
    return method in BY_PATHS and min(read_start(system, initial)[0].order, system.noise.order) >= 2


def forms_of(system: System, initial: Start, method: str) -> list[str]:
    """Return the forms that differ, in the order in which they are tried."""
    paths = _uses_paths(system, initial, method)
    useful = True, paths and not system.additive, paths and method == "auto" and system.parameters
    return [form for form, wanted in zip(FORMS, useful, strict=True) if wanted]


def _keeps_parameters(form: str, system: System, initial: Start, method: str) -> bool:
    given = form != PARAMETER_ERROR and system.parameters is not None
    return given and _uses_paths(system, initial, method)


def lifted_dim(form: str, system: System, initial: Start, options: Mapping[str, Any]) -> int:
    """Return the size of the state that the methods see."""
    kept = _keeps_parameters(form, system, initial, options["method"])
    layout = lay_out(system, options["policy"] is not None, kept)
    return layout.size - (layout.noise.stop - layout.noise.start) * (form == BOUNDED_NOISE)


def _action_limits(lifted: Lifted) -> Array:
    """Bound the actions that are sent, and the zeros that arrive before them."""
    system, sent = lifted.system, lifted.plan
    if lifted.feedback is not None:
        free = np.full((1, system.reading_dim), np.inf)
        seen = (
            (-free, free) if system.sensor else (system.low[None].copy(), system.high[None].copy())
        )
        low, high = enclose(lifted.feedback.graph, *seen)
        sent = np.vstack([np.fmax(low, -np.inf), np.fmin(high, np.inf)])
    return np.array([sent.min(axis=0, initial=0.0), sent.max(axis=0, initial=0.0)])


def _guess_action_limits(calm: Lifted, max_risk: float) -> Array:
    """Widen what a policy asks for in the funnel of a system whose actions cause no noise."""
    assert calm.law is not None
    path = _paths_alone(calm.task(1, 1, max_risk=max_risk)).path
    sizes = np.abs(enclose(calm.law, *path)).max(axis=(0, 1))[: calm.system.action_dim]
    if not np.isfinite(sizes).all():
        raise UnboundedNoiseError("the actions that scale the noise have no bound")
    return np.outer([-1, 1], 2 ** (np.ceil(4 * np.log2(_ROOM * sizes + 1e-100)) / 4))


def _paths_alone(task: Task) -> Findings:
    """The ball of a bounded noise is only a description for the path bound."""
    try:
        return path_findings(task)
    except MemoryError as error:
        raise ValueError(str(error)) from None


def in_form(
    form: str, system: System, initial: Start, steps: int, options: Mapping[str, Any]
) -> tuple[Lifted, Callable[[Task], Findings]]:
    """Return the lifted problem, and what bounds it. Raise an `UnboundedNoiseError` if need be."""
    method, control = options["method"], (options["actions"], options["policy"])
    if form == BOUNDED_NOISE and form not in forms_of(system, initial, method):
        raise ValueError(f"the form {form!r} is for additive=False, and the path bound")
    kept = _keeps_parameters(form, system, initial, method)
    lifted = lift(system, initial, steps, *control, kept)
    if form != BOUNDED_NOISE:
        return lifted, find_method("path" if kept else method, "certify").prove

    def bounded(actions: Array, guessed: bool = False) -> Lifted:
        plant = with_bounded_noise(system, actions, guessed)
        return replace(
            lift(plant, initial, steps, control[0], lifted.feedback, kept), system=system
        )

    try:
        return bounded(_action_limits(lifted)), _paths_alone
    except UnboundedNoiseError:
        if lifted.feedback is None:
            raise
    calm = bounded(np.zeros((2, system.action_dim)))
    return bounded(_guess_action_limits(calm, options["max_risk"]), True), _paths_alone
