"""What Python hands over after a reset or a step, and the measurement that kernels make of it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference

# What there is to do for an environment. A REVIEW only looks ahead, and reports.
IDLE, RESET, STEP, REVIEW = range(4)
# What was seen of it: a state, a state with an error, a ball, or nothing.
POINT, BLURRED, BELIEF, MISSED = range(4)
# The test forgives an environment that computes in the precision of its observations.
_ARITHMETIC = 4.0


@by_reference
class Readings(NamedTuple):
    """A row for each event. A kernel sets it back to IDLE when it has dealt with it."""

    envs: NDArray[np.int64]
    events: NDArray[np.int64]
    applied: Array  # the action that led here
    sights: NDArray[np.int64]
    states: Array
    errors: Array  # read if BLURRED
    relative: Array  # x_i is also off by `relative |x_i| + overall max(|x|, scale)`
    overall: Array
    scale: Array


def empty_readings(count: int, dim: int, action_dim: int) -> Readings:
    events, sights = np.zeros(count, np.int64), np.zeros(count, np.int64)
    states, errors = np.zeros((count, dim)), np.zeros((count, dim))
    rounding = np.zeros(count), np.zeros(count), np.zeros(count)
    applied = np.zeros((count, action_dim))
    return Readings(np.arange(count), events, applied, sights, states, errors, *rounding)


_KIND = np.dtype([("sight", "i8"), ("relative", "f8"), ("overall", "f8"), ("broken", "?")], True)


@by_reference
class Measurement(NamedTuple):
    """The true state is within `errors` of `state`. One that is not finite is `broken`."""

    state: Array
    errors: Array
    forgiven: Array  # the error that the assumption test allows it
    kind: NDArray[Any]  # one record


def empty_measurement(dim: int) -> Measurement:
    return Measurement(np.zeros(dim), np.zeros(dim), np.zeros(dim), np.zeros(1, _KIND))


@kernel
def _least_normal(rounding: float) -> float:
    """Bound the size below which a float type's rounding does not shrink any more."""
    return 1.0 if rounding > 0.02 else 2.0**-14 if rounding > 1e-5 else 2.0**-126


@entry
def measure(readings: Readings, row: int, seen: Measurement) -> None:
    """Write a row's state, and all its errors."""
    kind, sight = seen.kind[0], readings.sights[row]
    relative, overall = readings.relative[row], readings.overall[row]
    kind["sight"], kind["relative"], kind["overall"] = sight, relative, overall
    kind["broken"] = sight != MISSED and not is_finite(readings.states[row])
    least = _least_normal(max(relative, overall))
    size = max(readings.scale[row], least)
    for i in range(readings.states.shape[1]):
        seen.state[i] = 0.0 if kind["broken"] or sight == MISSED else readings.states[row, i]
        size = max(size, abs(seen.state[i]))
    for i in range(readings.states.shape[1]):
        given, value = readings.errors[row, i] if sight == BLURRED else 0.0, abs(seen.state[i])
        rounding = relative * max(value, least) + overall * size
        seen.errors[i] = given + rounding
        seen.forgiven[i] = given + _ARITHMETIC * rounding + 1e-13 * value
