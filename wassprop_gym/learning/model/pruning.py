"""The simplest map that is nearly as good as an accurate one. A shield pays for every term."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.search import row_weights, usual_changes
from wassprop_gym.learning.model.terms import Model, columns
from wassprop_gym.learning.model.transitions import Mask, Transitions

_MOST_TERMS = 40  # that are not affine
_GOOD_ENOUGH = 1e-4  # as a share of a usual change
_SIGNIFICANT = 12.0  # the square of a coefficient's t-value


def _solve(triangle: Array, targets: Array, kept: list[int]) -> tuple[Array, Array, Array]:
    """Return the coefficients, the squared misfit, and what dropping each column adds to it."""
    inverse = np.linalg.pinv(triangle[:, kept], rtol=1e-12)
    solution = inverse @ targets
    misfit = np.sum((targets - triangle[:, kept] @ solution) ** 2, axis=0)
    return solution, misfit, solution**2 / (np.sum(inverse**2, axis=1, keepdims=True) + 1e-300)


def _eliminate(
    triangle: Array, targets: Array, kept: list[int], fixed: list[int], allowed: Array, most: int
) -> list[int]:
    """Drop the least useful column while the misfit stays `allowed`, or too many are left."""
    kept = list(kept)
    while loose := [k for k, column in enumerate(kept) if column not in fixed]:
        _, misfit, losses = _solve(triangle, targets, kept)
        least = loose[np.argmin((losses[loose] / (misfit + allowed)).sum(axis=1))]
        if len(loose) <= most and (misfit + losses[least] > allowed).any():
            break
        del kept[least]
    return kept


def _significant(triangle: Array, target: Array, kept: list[int], negligible: float) -> list[int]:
    """Drop the columns that do less than `negligible` for one coordinate."""
    kept = list(kept)
    while kept and (losses := _solve(triangle, target, kept)[2]).min() <= negligible:
        del kept[losses.argmin()]
    return kept


def prune(model: Model, steps: Transitions, most: int | None = _MOST_TERMS) -> Model:
    """Drop terms from all coordinates at once, which saves nodes, and then from each alone.

    The second pass leaves exact zeros where a coordinate has no effect on another. With no
    limit `most` on the terms, it is the only pass.
    """
    unit = usual_changes(steps)
    weights = row_weights(model.residuals(steps), unit, reach=10.0)
    table, changes = (
        weights * columns(model.factors, model.terms, steps.inputs),
        weights * steps.changes,
    )
    sizes = np.linalg.norm(table, axis=0) + 1e-100
    basis, triangle = np.linalg.qr(table / sizes)
    targets = basis.T @ changes
    variance = np.mean((changes - basis @ targets) ** 2, axis=0)
    free = [k for k, term in enumerate(model.terms) if model.is_free(term)]
    allowed = len(steps) * (_GOOD_ENOUGH * unit) ** 2 + 2 * len(model.terms) * variance
    kept = list(range(len(sizes)))
    if most is not None:
        kept = _eliminate(triangle, targets, kept, free, allowed, most)
    variance += _solve(triangle, targets, kept)[1] / len(steps) + (1e-12 * unit) ** 2
    coefficients = np.zeros((len(sizes), len(unit)))
    for i in range(len(unit)):
        own = _significant(triangle, targets[:, [i]], kept, _SIGNIFICANT * variance[i])
        coefficients[own, i] = _solve(triangle, targets[:, [i]], own)[0][:, 0] / sizes[own]
    used = [k for k in kept if k in free or coefficients[k].any()]
    return Model(model.factors, [model.terms[k] for k in used], coefficients[used])


def _own_terms(model: Model, coordinate: int) -> list[int]:
    return [
        k for k, term in enumerate(model.terms) if model.coefficients[k, coordinate] or not term
    ]


def sharpen(model: Model, steps: Transitions, sizes: Array, wanted: Mask) -> Model:
    """Fit the `wanted` coordinates again, with each residual measured in its expected size.

    The model gets better where it is good, and a backup can rest only where it is very good.
    """
    table, coefficients = (
        columns(model.factors, model.terms, steps.inputs),
        model.coefficients.copy(),
    )
    for i in np.flatnonzero(wanted & sizes.all(axis=0)).tolist():
        own, weights = _own_terms(model, i), sizes[:, i].min() / sizes[:, i]
        weighted = weights[:, None] * table[:, own]
        lengths = np.linalg.norm(weighted, axis=0) + 1e-100
        found = np.linalg.lstsq(weighted / lengths, weights * steps.changes[:, i], rcond=1e-10)[0]
        coefficients[own, i] = found / lengths
    return model._replace(coefficients=coefficients)


def leverage(model: Model, fitted: Transitions, steps: Transitions) -> Array:
    """Return the deviation of each coordinate's prediction at `steps`, in units of its noise's."""
    table, asked = (columns(model.factors, model.terms, each.inputs) for each in (fitted, steps))
    sizes = np.linalg.norm(table, axis=0) + 1e-100
    triangle = np.asarray(np.linalg.qr(table / sizes, mode="r"))
    found: Array = np.zeros(steps.states.shape)
    for i in range(found.shape[1]):
        own = _own_terms(model, i)
        inverse = np.linalg.pinv(triangle[:, own], rtol=1e-10)
        found[:, i] = np.linalg.norm((asked / sizes)[:, own] @ inverse, axis=1)
    return found
