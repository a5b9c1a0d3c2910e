"""Hold rows out of a fit, and run the assumption test on them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.estimation.betting import first_alarm

_LEVEL = 0.01  # ten times a monitor's default, so that what passes here has room there
_STRETCHES = 16
_GROWTH = 1.25
_FIRST_ERROR = 0.05  # of a coordinate's deviation


def pick_rows(total: int, count: int) -> NDArray[np.bool_]:
    """Mark `count` rows by their place alone: one run of them in each of 16 equal stretches.

    Places are shares of the whole, so losing a few rows moves only a few others across the split.
    """
    stretch, place = np.divmod((np.arange(total) + 0.5) * _STRETCHES / total, 1)
    turned = (place + np.random.default_rng(0).random(_STRETCHES)[stretch.astype(int)]) % 1
    picked = np.zeros(total, dtype=bool)
    picked[np.argsort(turned, kind="stable")[:count]] = True
    return picked


class Tested(NamedTuple):
    """An `error` that passes the test, and the row at which the first one failed, if it did."""

    error: Array
    alarm: int | None


def pass_test(
    ball: AmbiguityBall, error: Array, rows: Array, held_out: NDArray[np.bool_]
) -> Tested:
    """Widen `error` until neither the held-out rows nor all of them contradict it and the ball."""

    def alarm_at(slack: Array) -> int | None:
        for numbers in (np.flatnonzero(held_out), np.arange(len(rows))):
            if (found := first_alarm(ball, rows[numbers], slack, _LEVEL)) is not None:
                return int(numbers[found])
        return None

    if (alarm := alarm_at(error)) is None:
        return Tested(error, None)
    extra = _FIRST_ERROR * np.sqrt(np.mean((rows - ball.center.mean) ** 2, axis=0))
    while alarm_at(error + extra) is not None:
        extra = _GROWTH * extra + 1e-15 * np.abs(rows).max()
    return Tested(error + _GROWTH * extra, alarm)
