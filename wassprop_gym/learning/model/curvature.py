"""A polynomial map behind a sensor of the whole state, by the prediction-error method.

A regression of one noisy reading on the last one fits the sensor's noise. Here the terms are taken
at a Kalman filter's estimates, which do not depend on the next innovation, also under feedback.
For a given gain, the innovations are linear in the terms' coefficients. So least squares chooses
and fits the terms, the likelihood fits both noises and with them the gain, and the two take turns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import around_zero
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.coverage import state_fences
from wassprop_gym.learning.model.history import SKIPPED, ages_of, shortened
from wassprop_gym.learning.model.kalman import Filtered, Linear, run_filter
from wassprop_gym.learning.model.search import select_columns
from wassprop_gym.learning.model.sensor_noise import ModelledLog
from wassprop_gym.learning.model.terms import (
    Factor,
    Model,
    Term,
    columns,
    products,
    standard_factors,
)
from wassprop_gym.learning.model.transitions import Transitions

_ROUNDS = 4
_MOST_NUMBERS = 50_000  # of readings
_MOST_CANDIDATES = 600  # pairs of a term and the coordinate that it moves
_MOST_CHOSEN = 40  # such pairs that are not affine
_DOUBT = 3.0  # standard errors of a prediction; one is for the terms too slight to be chosen


class Curved(NamedTuple):
    """`gain` has both noises and the usual slopes.

    `changes` are tables like `model.coefficients`, whose squares sum to the covariance of those.
    """

    model: Model
    gain: Linear
    changes: Array

    def doubt(self, inputs: Array) -> Array:
        """Bound what the error of the coefficients does to a step from any of these `[x, u]`."""
        table = columns(self.model.factors, self.model.terms, inputs)
        return np.asarray(_DOUBT * np.linalg.norm(table @ self.changes, axis=0).max(axis=0))

    def run_filter(self, steps: Transitions) -> Filtered | None:
        """Return None if the estimates do not settle."""
        found, agreed = _log_of(self.model, steps).settle(self.gain, steps.states)
        return found if agreed else None


def _log_of(model: Model, steps: Transitions) -> ModelledLog:
    dim = steps.states.shape[1]
    system = System(model.next_state, around_zero(dim), action_dim=steps.actions.shape[1])
    return ModelledLog(system, np.arange(dim), steps)


def _candidates(steps: Transitions) -> tuple[list[Factor], list[Term]]:
    """List the products of up to three inputs, and the terms that bend along one direction.

    These are `x |x|`, as in drag, and powers up to the fifth: of an input, or of a direction in
    which the states are thin, such as the difference of two coupled levels.
    """
    factors, dim = standard_factors(steps), steps.states.shape[1]
    plain, others = range(len(factors)), (0, steps.actions.shape[1])
    for position, hole in state_fences(steps):
        factors += [] if hole else [Factor(np.pad(position.weights, others), position.offset)]
    bends = [(i,) * degree for degree in range(2, 6) for i in range(len(factors))]
    for i in plain:
        if not factors[i].offset:
            bends.append((i, len(factors)))
            factors.append(factors[i]._replace(function=np.abs))
    terms = dict.fromkeys([(), *products(plain, 2), *bends, *products(plain, 3)])
    return factors, list(terms)[: _MOST_CANDIDATES // dim]


def _refit(
    model: Model, terms: list[Term], gain: Linear, found: Filtered, steps: Transitions
) -> Curved:
    """Choose anew among `terms`, each by what it would take from the innovations of `found`."""
    ages, dim = ages_of(steps), steps.states.shape[1]
    silent = replace(steps, states=0 * steps.states, next_states=0 * steps.states)
    inputs = np.c_[found.before, steps.actions]

    def effect(pushes: Array) -> Array:
        return -run_filter(gain, replace(silent, actions=pushes), ages).white.ravel()

    values, axes = columns(model.factors, terms, inputs).T, np.eye(dim)
    table = np.array([effect(np.outer(value, axis)) for value in values for axis in axes]).T
    target = found.white.ravel() + effect(model.changes(inputs))
    costs = np.repeat([0 if model.is_free(term) else len(term) for term in terms], dim)
    chosen = select_columns(table.copy(), target[:, None], costs, np.zeros(1), _MOST_CHOSEN)
    sizes = np.linalg.norm(table[:, chosen], axis=0)
    basis, triangle = np.linalg.qr(table[:, chosen] / sizes)
    changes = np.zeros((len(chosen), len(terms), dim))
    changes.reshape(len(chosen), -1)[:, chosen] = np.linalg.inv(triangle).T / sizes
    used, along = np.unique(np.array(chosen) // dim), target @ basis
    coefficients = np.tensordot(along, changes[:, used], 1)
    model = Model(model.factors, [terms[k] for k in used], coefficients)
    return Curved(model, gain, changes[:, used] * np.std(target - basis @ along))


def fit_curved(steps: Transitions) -> Curved | None:
    """Start from `x' = x`. Return None if the filter does not settle, or the map is affine."""
    steps = shortened(replace(steps, angles=()), _MOST_NUMBERS)
    states, counted = steps.states, ages_of(steps) >= SKIPPED
    factors, terms = _candidates(steps)
    model = Model(factors, [()], np.zeros((1, states.shape[1])))
    for _ in range(_ROUNDS):
        log = _log_of(model, steps)
        gain = log.fit_noises(log.first_model(states), states, counted)
        found, agreed = log.settle(gain, states)
        if not agreed:
            return None
        curved = _refit(model, terms, gain, found, steps)
        model, states = curved.model, found.before
    return curved if model.bent_inputs().any() else None
