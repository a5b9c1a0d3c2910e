"""A first linear model of any order, by subspace identification.

It is the method called SSARX, which holds under feedback too. A long regression predicts each
reading. What it owes to the rows from `t` on is taken from the later readings, and the state at
`t` is the part of the earlier rows that correlates best with what is left.
"""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.history import ages_of, window
from wassprop_gym.learning.model.kalman import Linear
from wassprop_gym.learning.model.transitions import Transitions


class Subspace(NamedTuple):
    """Consecutive states, with the coordinate that foretells the most first."""

    states: Array
    next_states: Array
    steps: Transitions


def _regress(table: Array, targets: Array) -> Array:
    sizes = np.linalg.norm(table, axis=0) + 1e-300
    return np.asarray(np.linalg.lstsq(table / sizes, targets, rcond=1e-13)[0] / sizes[:, None])


def _with_ones(*tables: Array) -> Array:
    return np.column_stack([*tables, np.ones(len(tables[0]))])


def find_subspace(steps: Transitions, lags: int) -> Subspace:
    ages, width = ages_of(steps), steps.inputs.shape[1]
    rows = np.flatnonzero(ages >= lags - 1)
    weights = _regress(_with_ones(window(steps.inputs, rows, lags)), steps.next_states[rows])
    rows = np.flatnonzero(ages >= 2 * lags - 1) - lags + 1
    future = np.hstack(
        [steps.states[rows]]
        + [
            steps.states[rows + k] - window(steps.inputs, rows + k - 1, k) @ weights[: k * width]
            for k in range(1, lags)
        ]
    )
    past = window(steps.inputs, rows - 1, lags)
    middle = past.mean(axis=0)
    bases = [np.linalg.qr(table - table.mean(axis=0))[0] for table in (past, future)]
    variates = bases[0] @ np.linalg.svd(bases[0].T @ bases[1], full_matrices=False)[0]
    reading = _regress(past - middle, variates)
    following = window(steps.inputs, rows, lags)
    return Subspace((past - middle) @ reading, (following - middle) @ reading, steps[rows])


def _root(misses: Array) -> Array:
    covariance = misses.T @ misses / len(misses)
    return np.asarray(
        np.linalg.cholesky(covariance + np.diag(0.01 * np.diagonal(covariance) + 1e-30))
    )


def first_model(subspace: Subspace, dim: int) -> Linear:
    """Return a model with `dim` coordinates: the readings, and then the changes that tell most."""
    steps = subspace.steps
    states, following = (_with_ones(each[:, :dim]) for each in subspace[:2])
    moves = _regress(np.hstack([states, steps.actions]), following - states)[: dim + 1]
    basis = _regress(states, steps.states)
    noise, parents = steps.states - states @ basis, list[int]()
    units = list(noise.std(axis=0))
    while basis.shape[1] < dim:
        known, changes = _with_ones(states @ basis), states @ moves @ basis
        news = (changes - known @ _regress(known, changes)).std(axis=0) / units
        news[parents] = -1.0
        parents.append(int(news.argmax()))
        basis = np.column_stack([basis, moves @ basis[:, parents[-1]]])
        units.append(units[parents[-1]])
    table, changes = _with_ones(states @ basis, steps.actions), (following - states) @ basis
    rates, read = _regress(table, changes), noise.shape[1]
    spreads = np.sqrt(np.mean(table[:, read:dim] ** 2, axis=0))
    model = Linear(rates, _root(changes - table @ rates), 0.7 * _root(noise), (*parents,), spreads)
    rates[~model.free] = 0.0
    rates[np.arange(read, dim), parents] = 1.0
    return model
