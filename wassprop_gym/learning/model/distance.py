"""How far an input is from where the model is best, in the directions in which it gets worse."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.search import usual_changes
from wassprop_gym.learning.model.terms import Factor, standard_factors
from wassprop_gym.learning.model.transitions import Mask, Transitions

_MOST_ROWS = 4000
_MATTERS = 0.01  # of the worst coordinate's misfit, both as parts of a usual change
_SLIGHT = 0.004  # the share of the squared distance below which a direction is dropped
_NEGLIGIBLE = 0.15  # a rise in the logarithm of the usual size
_MOST_POWER = 3.0


class Distance(NamedTuple):
    """The squared length of `factors @ matrix + shift`. Its mean over the data is about 1."""

    factors: list[Factor]
    matrix: Array
    shift: Array

    def __call__(self, inputs: Any) -> Any:
        """Measure rows `[x, u]`, or one that is traced."""
        parts = np.stack([factor(inputs) for factor in self.factors], axis=-1)
        return np.sum((parts @ self.matrix + self.shift) ** 2, axis=-1)


def _loss(values: Array, rows: Array, squares: Array) -> tuple[float, Array]:
    """Return the Gaussian deviance, and its slope, of sizes that grow as `(1 + |rows M|^2)^p`."""
    powers, matrix = values[: squares.shape[1]], values[squares.shape[1] :]
    images = rows @ matrix.reshape(rows.shape[1], -1)
    heights = 1 + np.sum(images**2, axis=1)
    logs = np.log(heights)
    shares = squares * np.exp(-2 * np.outer(logs, powers)) + 1e-300
    totals = shares.sum(axis=0)
    slopes = 1 / len(rows) - shares / totals
    by_matrix = rows.T @ (images * (2 * (slopes @ powers) / heights)[:, None])
    value = np.log(totals).sum() / 2 + powers.sum() * logs.mean()
    return float(value), np.r_[logs @ slopes, by_matrix.ravel()]


def _fit(factors: list[Factor], steps: Transitions, squares: Array) -> tuple[Distance, float]:
    """Begin with the Mahalanobis distance, and turn it until it best explains the `squares`."""
    table = np.column_stack([factor(steps.inputs) for factor in factors])
    mean = table.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(table.T)))
    spanned = variances > 1e-12 * variances.max()
    whitening = axes[:, spanned] / np.sqrt(variances[spanned])
    rows = np.column_stack([(table - mean) @ whitening, np.ones(len(table))])
    count, dim = squares.shape[1], whitening.shape[1]
    found = minimize(
        _loss,
        np.r_[np.ones(count), np.eye(dim + 1, dim).ravel() / np.sqrt(dim)],
        (rows, squares),
        method="L-BFGS-B",
        jac=True,
        bounds=[(0.5, _MOST_POWER)] * count + [(None, None)] * (dim + 1) * dim,
        options={"maxiter": 150},
    )
    matrix = found.x[count:].reshape(dim + 1, dim)
    _, lengths, turn = np.linalg.svd(matrix[:-1])
    kept = lengths**2 >= _SLIGHT * np.sum(lengths**2)
    matrix = matrix @ turn[kept].T
    matrix /= np.linalg.norm(matrix) + 1e-100
    shift = matrix[-1] - mean @ whitening @ matrix[:-1]
    return Distance(factors, whitening @ matrix[:-1], shift), float(found.fun) / count


def fit_distance(steps: Transitions, sizes: Array, needed: Mask) -> Distance:
    """Fit a distance to the `sizes`. It leaves out inputs that do little, unless they are `needed`.

    A plant that is the same anywhere along a coordinate can then rest anywhere along it.
    """
    rms = np.sqrt(np.mean(sizes**2, axis=0)) + 1e-100
    worst = (shares := rms / usual_changes(steps)) >= _MATTERS * shares.max()
    taken = np.random.default_rng(0).permutation(len(steps))[:_MOST_ROWS]
    steps, squares = steps[taken], (sizes / rms)[taken][:, worst] ** 2
    factors = standard_factors(steps)
    if not factors:
        return Distance([Factor(np.zeros(len(needed)), 0.0)], np.eye(1), np.zeros(1))
    best, loss = _fit(factors, steps, squares)
    for i in np.flatnonzero(~needed):
        fewer = [factor for factor in best.factors if not factor.weights[i]]
        if 0 < len(fewer) < len(best.factors):
            distance, found = _fit(fewer, steps, squares)
            best = distance if found < loss + _NEGLIGIBLE else best
    return best
