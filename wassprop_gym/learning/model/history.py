"""What earlier readings and actions tell of the next reading, by linear regression (ARX)."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.transitions import Mask, Transitions

_MOST_LAGS = 20
_MOST_NUMBERS = 20_000  # of readings, in one fit
_PIECES = 20  # that are taken from a longer log
SKIPPED = 2  # rows at the start of a run, which tell more of the start than of the model
_HORIZONS = (1, 2, 4, 8, 16)
_ROWS_PER_REGRESSOR = 10
_FALSE_FIND = 1e-4  # the chance that an action without effect is found to have one


def ages_of(steps: Transitions) -> NDArray[np.intp]:
    """Count the rows before each that lead to it without a break."""
    numbers = np.arange(len(steps))
    return numbers - np.maximum.accumulate(np.where(steps.continues, 0, numbers))


def delayed(steps: Transitions, delay: int) -> Transitions:
    """Give each row the action that was sent `delay` rows before. Drop those for which none was."""
    return replace(steps, actions=np.roll(steps.actions, delay, axis=0))[ages_of(steps) >= delay]


def shortened(steps: Transitions, most: int = _MOST_NUMBERS) -> Transitions:
    """Keep evenly spread pieces of a long log, with about `most` numbers of readings."""
    share = most / steps.states.size
    return steps[np.arange(len(steps)) * _PIECES / len(steps) % 1 < share]


def usable_lags(steps: Transitions) -> int:
    """Return how far back a regression can look, given the number and length of the runs."""
    ages, width = ages_of(steps), steps.inputs.shape[1]
    for lags in range(_MOST_LAGS, 0, -1):
        if np.sum(ages >= 2 * lags) >= max(_ROWS_PER_REGRESSOR * width * lags, len(steps) / 3):
            return lags
    return 0


def window(table: Array, rows: NDArray[np.intp], lags: int) -> Array:
    """Return each of these rows beside those before it, the latest first."""
    return np.hstack([table[rows - lag] for lag in range(lags)])


def standardized(table: Array) -> Array:
    return np.asarray((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-300))


def dead_time(steps: Transitions) -> int:
    """Return how many of the latest actions tell nothing of the next reading; 0 if none tells.

    The actions enter the regression from the oldest on, so the share that the latest ones explain
    is a sum of squares, which is chi-squared where they have no effect.
    """
    from scipy.special import chdtri

    lags, count = usable_lags(steps), steps.actions.shape[1]
    if not count or lags < 2:
        return 0
    rows = np.flatnonzero(ages_of(steps) >= lags)
    states, actions = (window(standardized(t), rows, lags) for t in (steps.states, steps.actions))
    changes = standardized(steps.changes)[rows]
    table = np.hstack([np.ones((len(rows), 1)), states, actions[:, ::-1], changes])
    dither = np.random.default_rng(0).normal(0, 1e-7, table.shape)  # for columns that repeat others
    parts = np.asarray(np.linalg.qr(table + dither, mode="r"))[:, -changes.shape[1] :] ** 2
    known = table.shape[1] - changes.shape[1]
    scores = parts[:known][::-1] / parts[known:].sum(axis=0) * (len(rows) - known)
    sizes = count * np.arange(1, lags + 1)
    by_chance = chdtri(sizes, _FALSE_FIND / changes.shape[1])
    return int(np.argmax(np.cumsum(scores, axis=0)[sizes - 1].max(axis=1) > by_chance))


def forecast_errors(
    step: Callable[[Array, Array], Array],
    starts: Array,
    steps: Transitions,
    judged: Mask,
    margins: Iterator[Array] | None = None,
) -> Array:
    """Return each reading's mean log of its rms error, from one to several steps ahead.

    `starts` has a model's state for each row, whose first coordinates are the readings. `margins`
    are added to the errors, one for each step ahead.
    """
    ages, read, logs = ages_of(steps), steps.states.shape[1], []
    with np.errstate(all="ignore"):
        for ahead, margin in zip(
            range(1, _HORIZONS[-1] + 1), margins or itertools.repeat(np.zeros(read)), strict=False
        ):
            ends = step(starts, steps.actions)
            starts, rows = np.roll(ends, 1, axis=0), judged & (ages >= ahead + SKIPPED)
            if ahead in _HORIZONS and rows.any():
                squares = np.mean((ends[:, :read] - steps.next_states)[rows] ** 2, axis=0)
                logs.append(np.log(np.sqrt(squares) + margin + 1e-300))
    return np.fmin(np.mean(logs, axis=0), 1e3) if logs else np.full(read, 1e3)
