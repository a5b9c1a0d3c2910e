"""The most accurate map that the data support, however large: terms are added greedily."""

from collections.abc import Sequence

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.terms import (
    Factor,
    Model,
    Term,
    columns,
    extensions,
    products,
    special_factors,
    standard_factors,
)
from wassprop_gym.learning.model.transitions import Transitions

_MOST_ROWS = 4000  # for choosing terms; their coefficients are fitted to all rows
_MOST_TERMS = 120
_ROUNDS = 3
_EXACT = 1e-6  # a residual below this share of a usual change needs no further term
_BETTER = 0.9  # the factor by which held-out residuals must shrink to justify a larger model


def usual_changes(steps: Transitions) -> Array:
    """Return the size of a step in each coordinate, which is the unit of its residuals."""
    rounding = 1e-9 * np.abs(steps.states).max(axis=0) + 1e-100
    return np.asarray(np.sqrt(np.mean(steps.changes**2, axis=0)) + rounding)


def usual_residuals(residuals: Array, unit: Array) -> Array:
    """Return a deviation for each coordinate that ignores outliers."""
    return np.asarray(1.5 * np.median(np.abs(residuals), axis=0) + _EXACT * unit)


def row_weights(residuals: Array, unit: Array, reach: float = 3.0) -> Array:
    """Weigh down the rows beyond `reach` deviations, so that rare impacts do not bend the fit."""
    sizes = np.mean((residuals / usual_residuals(residuals, unit)) ** 2, axis=1, keepdims=True)
    return np.asarray(1 / np.sqrt(1 + sizes / reach**2))


def robust_fit(
    factors: list[Factor], terms: list[Term], steps: Transitions, weights: Array | float = 1.0
) -> Model:
    """Fit the coefficients by least squares, reweighted a few times."""
    table, unit = columns(factors, terms, steps.inputs), usual_changes(steps)
    sizes = np.linalg.norm(table, axis=0) + 1e-100
    table /= sizes
    for _ in range(3):
        solution = np.linalg.lstsq(weights * table, weights * steps.changes, rcond=1e-10)[0]
        weights = row_weights(steps.changes - table @ solution, unit)
    return Model(factors, terms, solution / sizes[:, None])


def fit_linear(steps: Transitions) -> Model:
    """Fit a map that is linear in the standard factors."""
    factors = standard_factors(steps)
    return robust_fit(factors, [(), *products(range(len(factors)), 1)], steps)


def select_columns(
    table: Array, targets: Array, costs: Array, floor: Array, most: int
) -> list[int]:
    """Choose columns by orthogonal least squares, until the best might have won by chance.

    Columns that cost 0 are taken first. Each coordinate counts by the share of its own residual
    that a column explains, so a noisy coordinate does not drown the exact ones. `table` is spoilt.
    """
    rows, dim = targets.shape
    table /= np.linalg.norm(table, axis=0) + 1e-100
    residuals, basis = targets.copy(), np.empty((most + np.sum(costs == 0), rows))
    left, overlaps = table.any(axis=0).astype(float), table.T @ targets
    surprise = np.log(table.shape[1]) + 3
    by_chance = (dim + 2 * np.sqrt(dim * surprise) + 2 * surprise) / rows  # a chi-squared tail
    chosen: list[int] = []
    while len(chosen) < len(basis):
        new = left > 1e-9
        shares = overlaps**2 @ (1 / (np.sum(residuals**2, axis=0) + rows * floor**2))
        gains = np.where(new, shares, 0.0) / np.maximum(left, 1e-9)
        merits = np.where(gains > by_chance, gains / np.maximum(costs, 1), 0.0)
        merits[new & (costs == 0)] = np.inf
        if merits[best := int(merits.argmax())] == 0:
            break
        known, direction = basis[: len(chosen)], table[:, best]
        for _ in range(2):  # once more, for what rounding left
            direction = direction - (known @ direction) @ known
        direction = basis[len(chosen)] = direction / np.linalg.norm(direction)
        along, explained = direction @ table, direction @ residuals
        left -= along**2
        overlaps -= np.outer(along, explained)
        residuals -= np.outer(direction, explained)
        chosen.append(best)
    return chosen


def refit(model: Model, candidates: Sequence[Term], steps: Transitions) -> Model:
    """Choose anew among the model's terms and the candidates."""
    unit, terms = usual_changes(steps), list(dict.fromkeys([*model.terms, *candidates]))
    weights = row_weights(model.residuals(steps), unit)
    costs = [
        0 if model.is_free(term) else sum(1 + (model.factors[i].function is not None) for i in term)
        for term in terms
    ]
    table = columns(model.factors, terms, steps.inputs)
    table *= weights
    most = min(_MOST_TERMS, len(steps) // 15)
    chosen = select_columns(table, weights * steps.changes, np.array(costs), _EXACT * unit, most)
    return robust_fit(model.factors, [terms[i] for i in chosen], steps, weights)


def is_better(new: Model, old: Model, check: Transitions, by: float = _BETTER) -> bool:
    """Compare the geometric mean of the residuals' sizes, on steps that neither was fitted to."""
    misses = np.array([np.abs(model.residuals(check)) for model in (new, old)])
    sizes = np.log(misses + usual_residuals(misses[0], usual_changes(check))).mean(axis=1)
    gains = sizes[1] - sizes[0]
    return bool(gains.sum() > 0 and gains.max() >= -np.log(by))


def split_off_check(steps: Transitions) -> tuple[Transitions, Transitions]:
    """Return steps to choose terms on, and other episodes to judge the choice."""
    aside = steps.pick_episodes(0.2)
    if not 0 < aside.mean() < 0.5:
        aside = np.arange(len(steps)) >= 0.8 * len(steps)
    return steps[~aside].sample(_MOST_ROWS), steps[aside].sample(_MOST_ROWS)


def search(steps: Transitions) -> Model:
    """Grow a linear map by products of ever higher degree, while held-out steps improve."""
    chosen, check = split_off_check(steps)
    model = fit_linear(chosen)
    standard = range(len(model.factors))
    model = model._replace(factors=model.factors + special_factors(steps))
    every = range(len(model.factors))
    simple = products(every, 2) + products(standard, 3)
    for number in range(_ROUNDS):
        grown = [term for term in model.terms if not model.is_free(term)]
        larger = refit(model, simple + extensions(grown, every), chosen)
        if not is_better(larger, model, check, _BETTER if number else 1.0):
            break
        model = larger
    return model
