"""The noises of a given model behind a sensor, from its readings.

The filter's gain is that of the model's usual slopes `A`. What `f` adds to `A x` at the estimates
is an input to that linear filter, which is run again until the estimates and the input agree.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.history import ages_of, delayed, shortened
from wassprop_gym.learning.model.innovations import SETTLING, Noises, noises_of
from wassprop_gym.learning.model.kalman import Filtered, Linear, fit_linear_model, run_filter
from wassprop_gym.learning.model.transitions import (
    HELD_OUT_SHARE,
    Mask,
    Transitions,
    fewest_transitions,
)
from wassprop_gym.learning.noise.validation import pick_rows

_ROUNDS = 3
_MOST_PASSES = 60
_AGREED = 0.01  # of an innovation's deviation, in root mean square
_LOOKED_AHEAD = 20  # steps in which a hidden coordinate must show in the readings
_LEAST = 1e-4  # of the first guess at the sensor's deviation


class SensorFit(NamedTuple):
    """The noises, and the innovations in units of their deviation, each with the last reading."""

    noises: Noises
    white: Array
    readings: Array


class ModelledLog(NamedTuple):
    """The state is reordered so that the coordinates that are read come first."""

    system: System
    order: NDArray[np.intp]
    steps: Transitions

    def moved(self, states: Array) -> tuple[Array, Array]:
        """Return `f` at each row, and its slopes."""
        rows = np.hstack([states[:, np.argsort(self.order)], self.steps.actions])
        values, slopes = linearize(self.system.graph, rows)
        return values[:, self.order], slopes[:, self.order][:, :, self.order]

    def with_input(self, model: Linear, states: Array) -> Transitions:
        linear = states + states @ model.rates[: len(self.order)]
        return replace(self.steps, actions=self.moved(states)[0] - linear)

    def settle(self, model: Linear, states: Array) -> tuple[Filtered, bool]:
        """Filter from a guess at the estimates, and tell whether they came to agree."""
        ages, last = ages_of(self.steps), np.array(np.inf)
        for _ in range(_MOST_PASSES):
            found = run_filter(model, self.with_input(model, states), ages)
            if np.sqrt(np.mean((found.white - last) ** 2)) < _AGREED:
                return found, True
            states, last = found.before, found.white
        return found, False

    def usual_rates(self, states: Array) -> Array:
        slopes, dim = np.nan_to_num(np.median(self.moved(states)[1], axis=0)), len(self.order)
        return np.vstack([slopes.T - np.eye(dim), np.eye(dim), np.zeros(dim)])

    def first_model(self, states: Array) -> Linear:
        """Guess that the sensor and each coordinate's noise do about as much to the readings."""
        steps, rates = self.steps, self.usual_rates(states)
        dim, read, moves = rates.shape[1], steps.states.shape[1], steps.changes.std(axis=0) + 1e-100
        sizes = np.diff(steps.changes, axis=0)[steps.continues[1:]].std(axis=0) / 3 + _LEAST * moves
        effect, most = np.eye(dim, read), np.zeros((dim, read))
        for _ in range(_LOOKED_AHEAD):
            most, effect = np.maximum(most, np.abs(effect)), effect + rates[:dim] @ effect
        for i in self.order[~most.any(axis=1)][:1]:
            raise ValueError(f"the readings do not depend on x[{i}], so they cannot show its noise")
        spreads = _LOOKED_AHEAD / (most / moves).max(axis=1)
        return Linear(
            rates, np.diag(1 / (most / sizes).max(axis=1)), np.diag(sizes), (), spreads[read:]
        )

    def fit_noises(self, first: Linear, states: Array, counted: Mask) -> Linear:
        """Maximise the likelihood of the `counted` rows, with the slopes and input at `states`."""
        first = first._replace(rates=self.usual_rates(states))
        inputs, least = self.with_input(first, states), _LEAST * np.diagonal(first.sensor_root)
        return fit_linear_model(first, inputs, counted, least, known_rates=True).model


def fit_sensor_noise(system: System, steps: Transitions) -> SensorFit:
    """Fit both noises by maximum likelihood. `steps` has readings in place of states."""
    assert system.sensor is not None
    read, dim = system.sensor.coordinates, system.state_dim
    if len(set(read) - {-1}) < len(read):
        raise ValueError(
            "to fit a sensor's noise, each number of a reading must be one coordinate of the "
            "state; choose the state so, or let `wassprop learn --log` fit a model too"
        )
    steps = delayed(steps, system.delay)
    if not np.allclose(steps.changes, steps.next_states - steps.states):
        raise ValueError("to fit a sensor's noise, unwrap the angles in the log, as np.unwrap does")
    settling, order = (
        SETTLING * max(dim - len(read), 1),
        np.r_[read, np.setdiff1d(range(dim), read)],
    )
    if (count := np.sum(ages_of(steps) >= settling)) < (needed := fewest_transitions(dim)):
        raise ValueError(
            f"to fit a sensor's noise, the log needs {needed} steps that follow {settling} others "
            f"without a gap, but has {count}"
        )
    aside = pick_rows(len(steps), int(HELD_OUT_SHARE * len(steps)))
    log = ModelledLog(system, order, shortened(steps))
    states = log.steps.states @ np.eye(len(read), dim)
    first = model = log.first_model(states)
    counted = ages_of(log.steps) >= settling
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            states = log.settle(model, states)[0].before
            model = log.fit_noises(first, states, counted)
        log, settled = ModelledLog(system, order, steps), ages_of(steps) >= settling
        found, agreed = log.settle(model, steps.states @ np.eye(len(read), dim))
    if not agreed:
        raise ValueError(
            "no estimate of the state settles on this log, as the slopes of the dynamics vary too "
            "much; check the model, or add readings"
        )
    corrections, inputs = (
        found.after - log.moved(found.before)[0],
        np.c_[found.before, steps.actions],
    )
    back = np.argsort(order)
    model = model._replace(process_root=model.process_root[back])
    white, corrections = found.white[settled], corrections[settled][:, back]
    noises = noises_of(model, white, corrections, inputs[settled], aside[settled])
    return SensorFit(noises, white, steps.states[settled])
