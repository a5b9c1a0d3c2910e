"""Say why the words of monitors and shields mean nothing offline."""

import functools
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_PROMISE = (
    "it is a promise that a shield keeps by replacing actions, and offline none is replaced; the "
    "risk of a whole episode is bounded by giving its length as steps and the limit as max_risk"
)
ONLINE = {
    "horizon": "it is a monitor's look-ahead from each measured state, and a certificate covers a "
    "stated number of steps from its start; give that number as steps",
    "backup": "it takes over when a monitor looks ahead or a shield steps in, and a certificate is "
    "for one stated controller; give that as policy",
    "episode_risk": _PROMISE,
    "episode_steps": _PROMISE,
}
_AUTOMATIC = {"steps": "horizon", "policy": "backup"}


def refuse_online(keywords: Iterable[str]) -> None:
    for key in keywords:
        if key in ONLINE:
            raise TypeError(f"{key} has no meaning offline: {ONLINE[key]}")


def refuse_auto(**arguments: object) -> None:
    for key, value in arguments.items():
        if isinstance(value, str) and value.strip().lower() == "auto":
            word = _AUTOMATIC[key]
            raise ValueError(
                f'{key} cannot be "auto" offline, as {word} can online: {ONLINE[word]}'
            )


def offline(function: Callable[P, R]) -> Callable[P, R]:
    """Explain such a keyword, where Python would only call it unexpected."""

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        refuse_online(keywords)
        return function(*arguments, **keywords)

    return checked
