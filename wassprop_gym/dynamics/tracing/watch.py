"""Refuse a trace during which the function caught an error that numbers do not cause.

A handler such as `except ValueError` would else put its own branch into the graph, for all states.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, TypeVar

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.tracing.errors import REFUSALS, SwallowedError, TracingError, is_users

T = TypeVar("T")
Raised = dict[tuple[Any, int, type], BaseException]  # by the user's code, its line, and the type

_CAUGHT = "The function caught this error, so its trace would follow the handler at every state"


@contextlib.contextmanager
def _errors_in_users_code() -> Iterator[Raised]:
    raised: Raised = {}

    def on_event(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and not issubclass(details[0], StopIteration | GeneratorExit):
            raised[frame.f_code, frame.f_lineno, details[0]] = details[1]
        return on_event

    def on_call(frame: FrameType, event: str, details: Any) -> Any:
        if not is_users(frame.f_globals.get("__name__", "")):
            return None
        frame.f_trace_lines = False
        return on_event

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield raised
    finally:
        sys.settrace(previous)


def _watched(record: Callable[[], T]) -> tuple[T, Raised]:
    refusals: list[TracingError] = []
    token = REFUSALS.set(refusals)
    try:
        with _errors_in_users_code() as raised:
            result = record()
    finally:
        REFUSALS.reset(token)
    for refusal in refusals:
        raise SwallowedError(f"{refusal}. {_CAUGHT}").with_traceback(refusal.__traceback__)
    return result, raised


def swallowing_nothing(
    record: Callable[[], T], function: Callable[[Array], Any], points: Array
) -> T:
    """Run `record`. It may catch only the errors that `function` catches at all `points`."""
    result, raised = _watched(record)
    if raised:  # a module that is imported on first use may catch errors of its own
        result, raised = _watched(record)
    for point in points if raised else ():
        with _errors_in_users_code() as usual, contextlib.suppress(Exception):
            function(point)
        for error in (raised[key] for key in raised.keys() - usual.keys()):
            message = f"on traced values it raised {type(error).__name__}: {error}. {_CAUGHT}"
            raise SwallowedError(message).with_traceback(error.__traceback__)
    return result
