"""Read the keywords of a monitor or a shield, and refuse those that do not go together."""

from typing import Any

from wassprop_gym._base.checks import as_array, as_count
from wassprop_gym.dynamics.system import System
from wassprop_gym.shield.budget import USUAL_RISK, USUAL_STEPS, Promise
from wassprop_gym.tubes.responses import SHOWN

MODES = ("measured", "open_loop", "closed_loop")
USUAL_HORIZON = 10
_ON_ALARM = ("backup", "continue", "raise")


def is_auto(value: Any, name: str) -> bool:
    if isinstance(value, str) and value != "auto":
        wanted = "an integer" if name == "horizon" else "a function from a state to an action"
        kind = ValueError if name == "horizon" else TypeError
        raise kind(f'{name} must be {wanted}, or "auto", got {value!r:.80}')
    return isinstance(value, str)


def makes_promise(shielded: bool, horizon: Any, episode_risk: Any) -> bool:
    return shielded and (horizon is None or episode_risk is not None)


def read_promise(shielded: bool, horizon: Any, risk: Any, steps: Any) -> Promise:
    """With no length, a promise is for each `USUAL_STEPS` steps."""
    if risk is not None and not shielded:
        raise ValueError(
            "episode_risk needs a shield, as a monitor cannot replace the actions that would "
            "break the promise; use SafetyShield or Shield"
        )
    if not makes_promise(shielded, horizon, risk):
        if steps is not None:
            raise ValueError(
                "episode_steps is the length of a shield's promise; pass episode_risk too, or "
                "leave horizon out"
            )
        return Promise()
    number = as_array(USUAL_RISK if risk is None else risk, "episode_risk", infinite=True)
    if number.size != 1 or not 0 < number.item() < 1:
        raise ValueError(f"episode_risk must be a number between 0 and 1, exclusive, got {risk!r}")
    length = USUAL_STEPS if steps is None else as_count(steps, "episode_steps")
    return Promise(number.item(), length, steps is None)


def read_on_alarm(value: Any) -> str:
    if not isinstance(value, str) or value not in _ON_ALARM:
        raise ValueError(f'on_alarm must be "backup", "continue" or "raise", got {value!r:.80}')
    return value


def read_horizon(horizon: Any, rests: bool, mode: str) -> int:
    """Return the steps that a report shows."""
    steps = SHOWN
    if not is_auto(horizon, "horizon"):
        steps = as_count(USUAL_HORIZON if horizon is None else horizon, "horizon")
    if rests and mode != "measured":
        raise ValueError(
            f'horizon="auto" needs mode="measured", got {mode!r}: a plan comes to rest by feedback '
            "from a measured state; pass a number of steps"
        )
    return SHOWN if rests else steps


def check_mode(mode: str, initial: Any, policy: Any) -> None:
    if not isinstance(mode, str) or mode not in MODES:
        raise ValueError(f'mode must be "measured", "open_loop" or "closed_loop", got {mode!r}')
    if initial is None and mode != "measured":
        raise ValueError(
            f'mode="{mode}" needs the law of the start; pass initial=AmbiguityBall(center, radius)'
        )
    if policy is None and mode == "closed_loop":
        raise ValueError('mode="closed_loop" needs the policy that acts; pass policy=function')


def check_shield(system: System, mode: str) -> None:
    if mode != "measured":
        raise ValueError(
            f'a shield needs mode="measured", got {mode!r}: it chooses actions from what it sees, '
            "so only a ball given the measurements is valid; leave mode out, or use a monitor"
        )
    if system.action_dim == 0:
        raise ValueError("a shield needs actions to replace, but system has action_dim=0")


def check_flow(system: System, mode: str, method: str, order: int, between_steps: bool) -> None:
    """Only the path bound and a plan's tube see what happens between the steps of an ODE."""
    if system.stray is None:
        return
    for wrong, need in (
        (method not in ("auto", "path"), f'method="auto" or "path", got {method!r}'),
        (order < 2, "balls of order 2 or more"),
        (mode == "closed_loop", 'another mode than "closed_loop"'),
        (not between_steps, "between_steps=True"),
    ):
        if wrong:
            raise ValueError(
                f"the hazards of an ode hold between its steps too, which needs {need}"
            )
