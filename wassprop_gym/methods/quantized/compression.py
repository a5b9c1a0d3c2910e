"""Cut a discrete law down to a few points, and price the move."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.threads import serial_sklearn
from wassprop_gym._jit.compile import allocating_entry
from wassprop_gym.dynamics.gains.power_mean import power_mean
from wassprop_gym.methods.quantized.ties import warp


class Discrete(NamedTuple):
    """Masses on points. `error` bounds the cost of a coupling with the law that they stand for.

    Up to order 2, each point is the mean of the mass that it replaces, but for rounding that moves
    that law by at most `bias`.
    """

    masses: Array
    points: Array
    error: float
    bias: float = 0.0


def _centroids(masses: Array, points: Array, labels: NDArray[np.intp]) -> tuple[Array, Array]:
    totals = np.asarray(np.bincount(labels, masses), dtype=np.float64)
    shares = masses / totals[labels]
    return totals, np.stack([np.bincount(labels, shares * axis) for axis in points.T], axis=1)


@allocating_entry
def _first_centers(masses: Array, points: Array, size: int) -> Array:
    """Halve the cluster and coordinate with the largest sum of squares, until there are `size`."""
    labels, dim = np.zeros(len(masses), dtype=np.int64), points.shape[1]
    count = 1
    while True:
        totals, centers, squares = np.zeros(count), np.zeros((count, dim)), np.zeros((count, dim))
        for k, label in enumerate(labels):
            totals[label] += masses[k]
            for i in range(dim):  # Welford's update
                offset = points[k, i] - centers[label, i]
                centers[label, i] += offset * (masses[k] / totals[label])
                squares[label, i] += masses[k] * offset * (points[k, i] - centers[label, i])
        if count == size:
            return centers
        widest, axis = divmod(squares.argmax(), dim)
        for k, label in enumerate(labels):
            if label == widest and points[k, axis] > centers[widest, axis]:
                labels[k] = count
        count += 1


def _cluster(masses: Array, points: Array, size: int) -> NDArray[np.intp]:
    """Label the points by weighted k-means, from a start that draws no random numbers."""
    from sklearn import config_context
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    points = warp(masses, points)
    with (
        serial_sklearn(),
        config_context(assume_finite=True, skip_parameter_validation=True),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        means = KMeans(size, init=_first_centers(masses, points, size), n_init=1, tol=0.0)
        labels = means.fit(points, sample_weight=masses).labels_
    return np.unique(labels, return_inverse=True)[1]


def compress(masses: Array, points: Array, size: int | None, order: int) -> Discrete:
    """Move positive masses to at most `size` points, each the mean of what it receives.

    `error` is the cost of that very move, so it is sound whatever the clustering does. It is also
    the exact Wasserstein distance, with no linear programme to solve: once k-means has converged,
    every mass goes to its nearest centre, up to ties, and no transport plan can do better.
    """
    if size is None or len(masses) <= size:
        return Discrete(masses, points, 0.0)
    labels = np.zeros(len(masses), dtype=np.intp) if size == 1 else _cluster(masses, points, size)
    totals, centers = _centroids(masses, points, labels)
    moves = np.hypot.reduce(points - centers[labels], axis=1, initial=0.0)
    return Discrete(totals, centers, power_mean(masses, moves, order))
