"""Gaussian mixtures fitted to residuals, whatever the unit of each coordinate."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import GaussianMixture

MAX_COMPONENTS = 8
_PATIENCE = 2  # sizes tried beyond the best one so far


class Frame(NamedTuple):
    """`rows = origin + white @ axes`, where `white` has unit covariance."""

    origin: Array
    axes: Array
    white: Array

    def restore(self, weights: Array, means: Array, covariances: Array) -> GaussianMixture:
        """Return, in the units of the rows, a mixture that is given in those of `white`."""
        spreads = self.axes.T @ covariances @ self.axes
        return GaussianMixture(weights, self.origin + means @ self.axes, spreads)


def fit_mixtures(rows: Array, components: int | None) -> list[GaussianMixture]:
    """Return candidates for the centre, the best fit last.

    With `components=None` they have 1, 2, ... components, up to the size with the least Bayesian
    information criterion. Directions in which the rows do not vary keep a variance of zero.
    """
    frame = whiten(rows)
    gaussian = GaussianMixture([1.0], [frame.origin], [frame.axes.T @ frame.axes])
    distinct = len(np.unique(rows, axis=0))
    if components == 1 or distinct == 1:
        return [gaussian]
    if components is not None:
        return [_restore(_fit(frame.white, min(components, distinct)), frame)]
    largest = min(MAX_COMPONENTS, distinct, len(rows) // (5 * (len(frame.axes) + 1)))
    models: list[Any] = []
    scores: list[float] = []
    for size in range(1, max(largest, 1) + 1):
        models.append(_fit(frame.white, size))
        scores.append(models[-1].bic(frame.white))
        if size - 1 - np.argmin(scores) >= _PATIENCE:
            break
    return [gaussian] + [_restore(model, frame) for model in models[1 : np.argmin(scores) + 1]]


def whiten(rows: Array) -> Frame:
    """Leave out the directions in which the rows vary by less than 1e-7 of their size."""
    varies = np.ptp(rows, axis=0) > 0
    origin = np.where(varies, rows.mean(axis=0), rows[0])
    scale = np.abs(rows - origin).max(axis=0)
    scaled = (rows - origin) / np.where(varies, scale, 1.0)
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    kept, root = singular > 1e-7 * singular[0], np.sqrt(len(rows))
    return Frame(origin, singular[kept, None] / root * right[kept] * scale, left[:, kept] * root)


def _fit(white: Array, size: int) -> Any:
    from sklearn import exceptions, mixture
    from threadpoolctl import threadpool_limits

    model = mixture.GaussianMixture(size, n_init=1 if size == 1 else 2, random_state=0)
    # A team of OpenMP threads, once started, would hang any worker that is forked later.
    with warnings.catch_warnings(), threadpool_limits(1, user_api="openmp"):
        # A poor fit is no error: the radius is measured afterwards, on other rows.
        warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
        return model.fit(white)


def _restore(model: Any, frame: Frame) -> GaussianMixture:
    order = np.argsort(-model.weights_, kind="stable")
    return frame.restore(model.weights_[order], model.means_[order], model.covariances_[order])


def round_weights(mixture: GaussianMixture, parts: int) -> GaussianMixture:
    """Move each weight to a nearby multiple of `1 / parts`, and drop those that become zero."""
    counts = np.diff(np.rint(np.cumsum(mixture.weights) * parts), prepend=0)
    kept = counts > 0
    return GaussianMixture(counts[kept] / parts, mixture.means[kept], mixture.covariances[kept])
