"""Read the keywords that say how far a monitor or a shield looks ahead, and what it promises."""

from typing import Any

from wassprop_gym._base.checks import as_array, as_count
from wassprop_gym.shield.budget import USUAL_RISK, USUAL_STEPS, Promise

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
