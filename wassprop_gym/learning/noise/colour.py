"""Split residuals into white noise and a part that the past, the state or the action foretells.

A noise ball must hold the law of each residual given everything before it. The pooled law of
coloured or biased residuals does not: their mean moves, and so may their deviation. Both are
predicted here by regression. What is left is white, and the rest is bounded as an `error`.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from wassprop_gym._base.checks import Array

Column = Callable[[], Array]  # computed when needed, as a long log has no room for all at once

_FALSE_FIND = 1e-3  # the chance that white noise is taken for coloured
_MOST_ROWS = 30_000  # for choosing the regressors
_MOST_CHOSEN = 32
_LAGS = 32
_KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)  # quantiles at which the effect of an input may bend or jump
_LEAST_SCALE = 0.5  # of the mean size, for a predicted size
_REACH = 5.0  # deviations of a Gaussian process that its bound is to cover


def _lagged(values: Array, lag: int) -> Array:
    return np.concatenate([np.zeros(lag), values[:-lag]])


def _recent_mean(values: Array, span: float) -> Array:
    from scipy.signal import lfilter

    return np.asarray(lfilter([0, 1 / span], [1, 1 / span - 1], values))


def _regressors(rows: Array, own: int, inputs: Array) -> Iterator[Column]:
    """Yield what is known before each row: earlier rows, their running means, and the inputs."""
    for lag in range(2, min(_LAGS, len(rows) // 10) + 1):
        yield functools.partial(_lagged, rows[:, own], lag)
    for column in rows.T:
        yield functools.partial(_lagged, column, 1)
    for power in range(1, int(math.log2(len(rows))) - 1):
        yield functools.partial(_recent_mean, rows[:, own], 2.0**power)
    for column in inputs.T:
        yield column.copy
        for knot in (0.0, *np.quantile(column, _KNOTS)):
            yield functools.partial(np.maximum, column, knot)
            yield functools.partial(np.greater, column, knot)


def _choose(table: Array, target: Array, threshold: float) -> list[int]:
    """Choose rows of `table` greedily, while one explains more of `target` than chance would.

    The score `(sum x r)^2 / sum (x r)^2` is nearly chi-squared for white `r`, whatever its tails.
    """
    table -= table.mean(axis=1, keepdims=True)
    table /= np.linalg.norm(table, axis=1, keepdims=True) + 1e-300
    left, chosen = target - target.mean(), list[int]()
    while len(chosen) < _MOST_CHOSEN and left @ left > 1e-20 * (target @ target):
        squares = table * table
        overlaps, lengths = (table @ left) ** 2, squares.sum(axis=1)
        telling = (overlaps > threshold * (squares @ (left * left))) & (lengths > 1e-10)
        if not telling.any():
            break
        chosen.append(int(np.argmax(telling * overlaps / (lengths + 1e-300))))
        direction = table[chosen[-1]] / math.sqrt(lengths[chosen[-1]])
        left = left - (direction @ left) * direction
        table -= np.outer(table @ direction, direction)
    return chosen


def _foretold(rows: Array, inputs: Array) -> Array:
    """Predict how far each entry is from its column's mean. It is 0 where nothing tells."""
    from scipy.special import chdtri

    rows = (rows - rows.mean(axis=0)) * (np.ptp(rows, axis=0) > 0)
    units = np.abs(rows).max(axis=0) + 1e-300
    rows, predicted = rows / units, np.zeros(rows.shape)
    some = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MOST_ROWS])
    for own in np.flatnonzero(rows.any(axis=0)).tolist():
        columns = list(_regressors(rows, own, inputs))
        table = np.array([column()[some] for column in columns], dtype=float)
        threshold = chdtri(1, _FALSE_FIND / (2 * len(columns) * rows.shape[1]))
        if chosen := _choose(table, rows[some, own], threshold):
            table = np.array([columns[k]() for k in chosen], dtype=float).T
            table = (table - table.mean(axis=0)) / table.std(axis=0)
            predicted[:, own] = table @ np.linalg.lstsq(table, rows[:, own])[0]
    return np.asarray(predicted * units)


def white_part(rows: Array, inputs: Array) -> Array:
    """Return the rows with their mean and deviation made steady. White rows come back as given."""
    innovations = rows - _foretold(rows, inputs)
    offsets = innovations - innovations.mean(axis=0)
    sizes = np.abs(offsets)
    scales = np.maximum(1 + _foretold(sizes, inputs) / (sizes.mean(axis=0) + 1e-300), _LEAST_SCALE)
    return np.asarray(innovations + offsets * (1 / scales - 1))


def bound_of(parts: Array) -> Array:
    """Estimate a limit on each column, for a run that is far longer than these rows.

    A Gaussian process that crosses its mean `N` times peaks near `sqrt(2 log N)` deviations, by
    Rice's formula. The peak that was seen is scaled from there to five deviations.
    """
    crossings = np.count_nonzero(np.diff(parts > parts.mean(axis=0), axis=0), axis=0)
    seen = np.sqrt(2 * np.log(np.maximum(crossings, math.e)))
    return np.asarray(np.abs(parts).max(axis=0) * np.maximum(_REACH / seen, 1.0))
