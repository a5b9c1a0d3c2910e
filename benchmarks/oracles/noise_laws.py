"""Noise laws, and an oracle for their W2 distance to a Gaussian mixture.

A law is `rotation @ (g_0(Z_0), g_1(Z_1))` for standard normal Z and increasing maps g. The oracle
integrates the cost of the Knothe-Rosenblatt coupling on a grid. That is W2 itself in one dimension
and an upper bound in two, so a ball that passes truly holds the law. It shares no code with the
fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

SCORES = np.linspace(-8, 8, 4001)
ROTATIONS = {1: np.eye(1), 2: np.array([[0.8, -0.6], [0.6, 0.8]])}


def _bimodal():
    """Equal parts of N(+-1, 0.25^2), each cut off at 4 deviations."""
    mode = stats.truncnorm(-4, 4, scale=0.25)
    upper = 1 + mode.isf(2 * special.ndtr(-np.abs(SCORES)))
    return np.sign(SCORES) * upper


def _from(distribution):
    tail = special.ndtr(-np.abs(SCORES))
    return np.where(SCORES < 0, distribution.ppf(tail), distribution.isf(tail))


NORMAL, UNIFORM = SCORES, _from(stats.uniform(-1, 2))
TABLES = {
    "gaussian": (NORMAL, NORMAL),
    "bimodal": (_bimodal(), _from(stats.truncnorm(-4, 4, scale=0.25))),
    "uniform": (UNIFORM, UNIFORM),
    "skewed": (_from(stats.expon(-1)),) * 2,
    "lognormal": (np.exp(SCORES) - np.exp(0.5),) * 2,
    "student": (_from(stats.t(4)),) * 2,
    "beta": (_from(stats.beta(1, 4, loc=-0.2)),) * 2,
}


class Law(NamedTuple):
    name: str
    dim: int

    @property
    def bound(self):
        """A limit on the norm; a useful one only for the bimodal, uniform and beta laws."""
        return np.linalg.norm([np.abs(table).max() for table in TABLES[self.name][: self.dim]])

    def _values(self, scores, axis):
        return np.interp(scores, SCORES, TABLES[self.name][axis])

    def sample(self, size, seed):
        scores = np.random.default_rng(seed).standard_normal((self.dim, size))
        values = np.array([self._values(row, axis) for axis, row in enumerate(scores)])
        return values.T @ ROTATIONS[self.dim].T

    def max_distance(self, center):
        rotation, weights = ROTATIONS[self.dim], center.weights
        means, covariances = center.means @ rotation, rotation.T @ center.covariances @ rotation
        nodes = np.linspace(-6.5, 6.5, 4000 if self.dim == 1 else 120)
        grid = np.stack(np.meshgrid(*[nodes] * self.dim), axis=-1).reshape(-1, self.dim)
        masses = special.softmax(-0.5 * (grid**2).sum(axis=1))
        cost = 0.0
        for weight, mean, covariance in zip(weights, means, covariances, strict=True):
            points = mean + grid @ np.linalg.cholesky(covariance).T
            scores = _rosenblatt(points, weights, means, covariances)
            moved = np.array([self._values(row, axis) for axis, row in enumerate(scores)])
            cost += weight * masses @ ((points - moved.T) ** 2).sum(axis=1)
        return np.sqrt(cost)


def _rosenblatt(points, weights, means, covariances):
    """Map points of a mixture to independent standard normal scores, one coordinate at a time."""
    deviations = np.sqrt(covariances[:, 0, 0])
    first = (points[:, :1] - means[:, 0]) / deviations
    levels = [special.ndtr(first) @ weights]
    if points.shape[1] == 2:
        shares = special.softmax(np.log(weights / deviations) - 0.5 * first**2, axis=1)
        slopes = covariances[:, 0, 1] / deviations
        second = points[:, 1:] - means[:, 1] - slopes * first
        second /= np.sqrt(covariances[:, 1, 1] - slopes**2)
        levels.append((shares * special.ndtr(second)).sum(axis=1))
    return special.ndtri(np.clip(levels, 1e-15, 1 - 1e-15))
