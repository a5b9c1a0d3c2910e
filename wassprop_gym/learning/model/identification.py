"""Choose the order and the delay of a linear model behind noisy or partial readings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.history import (
    SKIPPED,
    ages_of,
    delayed,
    forecast_errors,
    shortened,
    usable_lags,
)
from wassprop_gym.learning.model.kalman import Fitted, Linear, fit_linear_model, run_filter
from wassprop_gym.learning.model.search import usual_changes
from wassprop_gym.learning.model.subspace import Subspace, find_subspace, first_model
from wassprop_gym.learning.model.transitions import Transitions

MOST_READINGS = 8
_MOST_HIDDEN = 6
_DITHER = 1e-5  # of a usual change: noise for readings that have none, so that all fits are regular
_WORTH_A_COORDINATE = 0.1  # by which the logs of the readings' prediction errors must fall
_PATIENCE = 2  # orders tried beyond the best one so far
_AS_LIKELY = 8.0  # twice the log of a likelihood ratio that does not tell two delays apart


class Identified(NamedTuple):
    """`doubt` is as in `Fitted`."""

    model: Linear
    delay: int
    doubt: Array


def _in_units(steps: Transitions, origin: Array, units: Array, dither: Array) -> Transitions:
    noise = dither * np.random.default_rng(0).standard_normal((2, *steps.states.shape))
    noise[0, steps.continues] = noise[1, np.flatnonzero(steps.continues) - 1]
    states, following = (np.array([steps.states, steps.next_states]) - origin) / units + noise
    return replace(steps, states=states, next_states=following)


def _restored(found: Fitted, delay: int, origin: Array, units: Array) -> Identified:
    """Return to the readings' own units. A hidden coordinate has those of its parent."""
    model, scales = found.model, list(units)
    for parent in model.parents:
        scales.append(scales[parent])
    own, read = np.array(scales), len(units)
    rates = model.rates * own
    rates[: len(own)] /= own[:, None]
    rates[-1] -= origin @ rates[:read]
    roots = own[:, None] * model.process_root, units[:, None] * model.sensor_root
    restored = Linear(rates, *roots, model.parents, own[read:] * model.spreads)
    return Identified(restored, delay, own * found.doubt)


class _Readings(NamedTuple):
    """Steps in standard units. `least` is the dither in them."""

    steps: Transitions
    dead_time: int
    least: Array

    def with_delay(self, delay: int) -> Transitions:
        """Return the same rows for every delay."""
        shifted = delayed(self.steps, delay)
        return shifted[ages_of(shifted) >= self.dead_time - delay]

    def fit(self, steps: Transitions, subspace: Subspace, dim: int) -> Fitted:
        counted = ages_of(steps) >= SKIPPED
        return fit_linear_model(first_model(subspace, dim), steps, counted, self.least)


def _margins(found: Fitted) -> Iterator[Array]:
    """Yield how far the doubt may move each reading in one step, in two, and so on."""
    dim, read = len(found.doubt), len(found.model.sensor_root)
    effect, total = np.eye(dim, read), np.zeros(read)
    while True:
        yield (total := total + found.doubt @ np.abs(effect))
        effect = effect + found.model.rates[:dim] @ effect


def _choose_order(readings: _Readings, lags: int) -> Fitted:
    """Add coordinates while they improve the predictions by more than they add doubt."""
    steps, fits, scores = readings.with_delay(readings.dead_time), [], []
    subspace, read = find_subspace(steps, lags), len(readings.least)
    for dim in range(read, min(read + _MOST_HIDDEN, read * lags) + 1):
        fits.append(readings.fit(steps, subspace, dim))
        starts = run_filter(model := fits[-1].model, steps, ages_of(steps)).before
        errors = forecast_errors(
            model.step, starts, steps, np.ones(len(steps), dtype=bool), _margins(fits[-1])
        )
        scores.append(errors.sum() + _WORTH_A_COORDINATE * dim)
        if len(scores) - 1 - np.argmin(scores) >= _PATIENCE:
            break
    return fits[int(np.argmin(scores))]


def _choose_delay(readings: _Readings, lags: int, latest: Fitted) -> tuple[Fitted, int]:
    """Shorten the delay while the readings stay as likely.

    A force reaches a position a step later than it reaches the speed, so part of the dead time may
    be no delay.
    """
    best, least, dim = (latest, readings.dead_time), latest.cost, latest.model.rates.shape[1]
    for delay in reversed(range(readings.dead_time)):
        steps = readings.with_delay(delay)
        found = readings.fit(steps, find_subspace(steps, lags), dim)
        if 2 * steps.states.size * (found.cost - least) > _AS_LIKELY:
            break
        best, least = (found, delay), min(least, found.cost)
    return best


def identify(steps: Transitions, dead_time: int) -> Identified | None:
    """Return the simplest model that predicts about as well as any; None if runs are too short."""
    origin, units = steps.states.mean(axis=0), steps.states.std(axis=0)
    least = _DITHER * usual_changes(steps) / units
    readings = _Readings(_in_units(shortened(steps), origin, units, least), dead_time, least)
    if (lags := usable_lags(readings.with_delay(dead_time))) < 2:
        return None
    return _restored(*_choose_delay(readings, lags, _choose_order(readings, lags)), origin, units)
