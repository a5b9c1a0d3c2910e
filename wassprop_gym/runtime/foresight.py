"""Read `horizon="auto"`, `backup="auto"` and `episode_risk`, and prepare what they need."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import as_array, as_count
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.episodes.account import USUAL_SPAN, Account, new_account, usual_rate
from wassprop_gym.episodes.backup import Backup
from wassprop_gym.episodes.controls import Controls
from wassprop_gym.episodes.design import Design, automatic_backup, rest_under
from wassprop_gym.episodes.equilibrium import Equilibrium
from wassprop_gym.episodes.plans import Rest
from wassprop_gym.hazards import Hazards
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.actions import Actions
from wassprop_gym.runtime.slips import cast_errors

_USUAL_READING = 2.0**-18  # of each coordinate's scale: room for float32
_MOST_LISTED = 16  # discrete values between which a plant is read as a line


def is_auto(value: Any, name: str) -> bool:
    if isinstance(value, str) and value != "auto":
        wanted = "an integer" if name == "horizon" else "a function from a state to an action"
        kind = ValueError if name == "horizon" else TypeError
        raise kind(f'{name} must be {wanted}, or "auto", got {value!r:.80}')
    return isinstance(value, str)


def require_measured(mode: str) -> None:
    if mode != "measured":
        raise ValueError(
            f'horizon="auto" needs mode="measured", got {mode!r}: a plan comes to rest by feedback '
            "from a measured state; pass a number of steps"
        )


class Promise(NamedTuple):
    """`risk` is 0 if there is none."""

    risk: float
    length: int
    max_risk: float

    @property
    def sizing(self) -> tuple[int, float]:
        """The steps for which a rest must be known, and about what they may cost."""
        steps = max(self.length, USUAL_SPAN)
        return steps, steps * usual_rate(*self)


def read_promise(risk: Any, steps: Any, max_risk: float, shielded: bool) -> Promise:
    if risk is None:
        if steps is not None:
            raise ValueError("episode_steps is the length of a promise; pass episode_risk too")
        return Promise(0.0, 0, max_risk)
    if not shielded:
        raise ValueError(
            "episode_risk needs a shield, as a monitor cannot replace the actions that would "
            "break the promise; use SafetyShield or Shield"
        )
    number = as_array(risk, "episode_risk", infinite=True)
    if number.size != 1 or not 0 < number.item() < 1:
        raise ValueError(f"episode_risk must be a number between 0 and 1, exclusive, got {risk!r}")
    if steps is None:
        raise ValueError("episode_risk needs the length of an episode; pass episode_steps=...")
    # A search reads a risk of one half as hopeless.
    return Promise(number.item(), as_count(steps, "episode_steps"), min(max_risk, 0.4))


def _controls(actions: Actions) -> Controls:
    gaps, choices = (actions.counts > 1).astype(np.float64), np.sort(actions.choices)
    if len(choices) > 1:
        gaps[:] = np.diff(choices).max()
    elif len(gaps) == 1 and 1 < actions.counts[0] <= _MOST_LISTED:
        choices = actions.low + np.arange(actions.counts[0])
    return Controls(actions.low, actions.high, gaps, cast_errors(actions)[0], choices)


class Derived(NamedTuple):
    backup: Backup
    equilibrium: Equilibrium


def derive(
    system: System, actions: Actions, spec: ReachAvoid, hazards: Hazards, promise: Promise
) -> Derived:
    if system.action_dim == 0:
        raise ValueError('backup="auto" needs actions, but system has action_dim=0')
    return Derived(*automatic_backup(system, _controls(actions), spec, hazards, *promise.sizing))


@dataclass(frozen=True)
class Foresight:
    """All that plans to rest need. `rest` suits measurements as exact as float32."""

    design: Design
    rest: Rest
    promise: Promise

    def new_account(self) -> Account:
        return new_account(*self.promise, len(self.rest.reading), len(self.rest.carried))


def foresee(
    system: System,
    actions: Actions,
    spec: ReachAvoid,
    hazards: Hazards,
    promise: Promise,
    law: Graph,
    derived: Derived | None,
) -> Foresight:
    controls, backup = _controls(actions), derived and derived.backup
    at = derived.equilibrium if derived else rest_under(system, controls, spec, hazards, law)
    design = Design(system, controls, spec, law, at, backup, *promise.sizing)
    rest = design.build(_USUAL_READING * design.scales)
    if len(rest.tails.limits) == 0:
        cause = (
            "the backup brings the system to no safe equilibrium"
            if at is None
            else f"noise and model error are too large for a rest at {at.state.round(4)}"
        )
        mend = "a smaller noise ball" if derived else 'a smooth backup, or backup="auto"'
        warnings.warn(
            f"plans may never come to rest, and so not be certified: {cause}; try {mend}, or a "
            "fixed horizon",
            stacklevel=5,
        )
    return Foresight(design, rest, promise)
