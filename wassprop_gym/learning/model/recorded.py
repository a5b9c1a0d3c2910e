"""`fit_system`: the model that suits recorded steps, be they states or mere readings."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.fit import Fit, Setting, fit_transitions
from wassprop_gym.learning.model.history import ages_of, dead_time, delayed, forecast_errors
from wassprop_gym.learning.model.readings import fit_readings
from wassprop_gym.learning.model.transitions import (
    HELD_OUT_SHARE,
    Transitions,
    read_transitions,
    with_enough_episodes,
)

_FEW = 1000  # steps, among which something hidden may pass for noise
# Logs of the factors by which held-out errors must shrink:
_FOR_A_DELAY = 0.03
_FOR_A_SENSOR = -0.02  # where something is seen to be hidden; a sensor's model has white residuals
_FOR_A_GUESS = 0.7  # for a sensor, where the map may merely fit badly


def _conditions(steps: Transitions, length: int | None) -> tuple[str, ...]:
    drawn = "The episode is drawn as the recorded ones were: plant, starts, controller, length."
    if length is not None:
        return drawn, (
            f"The data have few episodes, so each stretch of {length} step(s) counts as one. "
            "Stretches of one run depend on each other, which makes the claim approximate."
        )
    if len(steps) < 2 * len(np.unique(steps.episodes)):
        return drawn, (
            "Most episodes have a single step, so the claim is for one step, and the chances of a "
            "run's steps add up. If the rows were shuffled or interleaved, label their episodes."
        )
    return (drawn,)


def _fit_states(steps: Transitions, names: Sequence[str], delay: int) -> Fit:
    steps, length = with_enough_episodes(delayed(steps, delay))
    aside, setting = steps.pick_episodes(HELD_OUT_SHARE), Setting(_conditions(steps, length))
    return fit_transitions(steps[~aside], steps[aside], setting._replace(names=names, delay=delay))


def _with_delay(fit: Fit, steps: Transitions, names: Sequence[str], delay: int) -> Fit:
    """Return the better of `fit` and one to the actions of `delay` rows before."""
    with contextlib.suppress(ValueError):  # too few steps are left
        later, floor = _fit_states(steps, names, delay), 1e-6 * steps.changes.std(axis=0) + 1e-300
        before, after = (np.log(each.system.report.rms + floor).sum() for each in (fit, later))
        return later if before - after > _FOR_A_DELAY else fit
    return fit


def _with_sensor(fit: Fit, steps: Transitions, names: Sequence[str], waited: int) -> Fit:
    """Return the better of `fit` and a model that takes the rows for readings."""
    system, found = fit.system, fit.diagnosis
    assert found is not None
    doubted = found.abrupt | found.misfit | (found.random & (len(steps) < _FEW))
    poor = found.hidden if found.hidden.any() else doubted
    labels, length = with_enough_episodes(steps)
    aside, conditions = labels.pick_episodes(HELD_OUT_SHARE), _conditions(labels, length)
    if not (
        poor.any() and (other := fit_readings(steps, labels, aside, waited, names, conditions))
    ):
        return fit

    def step(states: Array, actions: Array) -> Array:
        return system(np.nan_to_num(states).clip(system.low, system.high), actions)

    shifted, judged = delayed(steps, system.delay), aside[ages_of(steps) >= system.delay]
    gain = np.mean((forecast_errors(step, shifted.states, shifted, judged) - other[1])[poor])
    return other[0] if gain > (_FOR_A_SENSOR if found.hidden.any() else _FOR_A_GUESS) else fit


def fit_recorded(steps: Transitions, names: Sequence[str] | None = None) -> Fit:
    """Take the rows for whole states; then try a delay, and a sensor if something may be hidden."""
    names = names or [f"x[{i}]" for i in range(steps.states.shape[1])]
    with threadpool_limits(1):
        fit = _fit_states(steps, names, 0)
        if waited := dead_time(steps):
            fit = _with_delay(fit, steps, names, waited)
        fit = _with_sensor(fit, steps, names, waited)
    if not (delay := fit.system.delay):
        return fit
    report, finding = fit.system.report, f"An action takes effect {delay} step(s) after it is sent."
    report = replace(report, findings=(*report.findings, finding))
    return fit._replace(system=fit.system.as_estimate(report))


def fit_system(
    states: ArrayLike,
    actions: ArrayLike | None,
    next_states: ArrayLike,
    *,
    episodes: ArrayLike | None = None,
    angles: Iterable[int] | None = None,
) -> System:
    """Return a `System` fitted to transitions, one in each row. Its `.report` says what it claims.

    `f` is the simplest sum of products, and if need be of tanh units, that the data allow. What it
    misses is a sure `error`, scaled on held-out episodes, unless it behaves as noise. The domain is
    the box around the data, and far from them the error is as wide as that box.
    Every bound that rests on the result is an estimate.

    The rows may be noisy or partial readings, in the order of time. The result then has a `sensor`,
    and a linear `f` whose first coordinates are those read; the others are their changes per step,
    as many as the data call for. If actions take effect late, it has a `delay`.

    `episodes` labels each row; by default an episode ends where a row does not start at the end of
    the last. `angles` lists coordinates that are angles; by default, those that are seen to wrap.
    """
    return fit_recorded(read_transitions(states, actions, next_states, episodes, angles)).system
