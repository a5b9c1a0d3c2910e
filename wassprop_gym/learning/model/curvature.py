"""A polynomial map behind a sensor of the whole state, by the prediction-error method.

A regression of one noisy reading on the last one fits the sensor's noise. Here the terms are taken
at a Kalman filter's estimates, which do not depend on the next innovation, also under feedback.
For a given gain, the innovations are linear in the terms' coefficients. So least squares chooses
and fits the terms, the likelihood fits both noises and with them the gain, and the two take turns.
"""

from dataclasses import replace
from typing import Any, NamedTuple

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
    multiply_out,
    products,
    standard_factors,
)
from wassprop_gym.learning.model.transitions import Transitions

_ROUNDS = 4
_MOST_NUMBERS = 50_000  # of readings
_MOST_CANDIDATES = 600  # pairs of a term and the coordinate that it moves
_MOST_CHOSEN = 40  # such pairs that are not affine
_DOUBT = 3.0  # standard errors of a prediction; one is for the terms too slight to be chosen


class Doubt(NamedTuple):
    """What the error of a fit's coefficients may do to a step.

    `roots[:, :, i]` is a root of the covariance of the terms' coefficients in coordinate `i`.
    """

    factors: list[Factor]
    terms: list[Term]
    roots: Array

    def largest(self, inputs: Array) -> Array:
        """Return the most that it does from any of these `[x, u]`."""
        table = columns(self.factors, self.terms, inputs)
        return np.asarray(_DOUBT * np.linalg.norm(table @ self.roots, axis=0).max(axis=0))

    def at(self, point: Any) -> Any:
        """Return it for one `[x, u]`, which may be traced."""
        values = multiply_out(self.factors, self.terms, point)
        sums = [sum(values[t] * root[k] for k, t in enumerate(self.terms)) for root in self.roots]
        return _DOUBT * np.sqrt(sum(each**2 for each in sums))


class Curved(NamedTuple):
    """`gain` has both noises and the usual slopes.

    `doubt` is about the chosen terms. Where inputs moved together in the data, other products would
    have fitted as well, so `wider` is about all those of two inputs too.
    """

    model: Model
    gain: Linear
    doubt: Doubt
    wider: Doubt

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
    sizes = np.linalg.norm(table, axis=0) + 1e-100
    solution = np.linalg.lstsq(table[:, chosen] / sizes[chosen], target)[0] / sizes[chosen]
    coefficients, used = np.zeros((len(terms), dim)), np.unique(np.array(chosen) // dim)
    coefficients.reshape(-1)[chosen] = solution
    deviation = np.std(target - table[:, chosen] @ solution)

    def doubt_of(picked: Any) -> Doubt:
        _, spans, axes = np.linalg.svd(table[:, picked] / sizes[picked], full_matrices=False)
        known, kept = spans > 1e-9 * spans[0], np.unique(np.array(picked) // dim)
        roots = np.zeros((np.count_nonzero(known), len(terms) * dim))
        roots[:, picked] = deviation * axes[known] / spans[known, None] / sizes[picked]
        tables = roots.reshape(-1, len(terms), dim)[:, kept].transpose(2, 0, 1)
        return Doubt(
            model.factors, [terms[k] for k in kept], np.linalg.qr(tables).R.transpose(1, 2, 0)
        )

    plain = [len(term) < 3 and all(model.is_free((i,)) for i in term) for term in terms]
    wider = np.union1d(chosen, np.flatnonzero(np.repeat(plain, dim)))
    fitted = Model(model.factors, [terms[k] for k in used], coefficients[used])
    return Curved(fitted, gain, doubt_of(chosen), doubt_of(wider))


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
