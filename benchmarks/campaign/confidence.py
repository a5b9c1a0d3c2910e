"""What a sample shows for sure. Each statement here is wrong about once in a billion."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtr

import wassprop_gym as wp
from wassprop_gym._base.checks import Array

_DOUBT, _DEVIATIONS = 1e-9, 6.0
_LEVELS = ndtr(np.linspace(-3.3, 3.3, 166))
_PLACES = 600


def least_chance(hits: int, size: int) -> float:
    """Return the lower limit of Clopper and Pearson."""
    return float(betaincinv(hits, size - hits + 1, _DOUBT)) if hits else 0.0


def mean_range(values: Array) -> tuple[Array, Array]:
    """Enclose the mean of each row. The range covers rare values, as in Bernstein's inequality."""
    size, mean = values.shape[1], values.mean(axis=1)
    error = _DEVIATIONS * values.std(axis=1) / size**0.5 + 12 * np.ptp(values, axis=1) / size
    return mean - error, mean + error


@functools.cache
def _highest_levels(size: int) -> Array:
    """For each sorted value, return a level whose quantile it surely does not exceed."""
    ranks = np.arange(1, size + 1)
    return np.asarray(betaincinv(ranks, size - ranks + 1, 1 - _DOUBT))


def _quantile_ceilings(weights: Array, means: Array, deviations: Array) -> Array:
    """Bound from above a mixture's quantiles on the line, from its exact distribution function."""
    places = np.linspace((means - 4 * deviations).min(), (means + 4 * deviations).max(), _PLACES)
    gaps = places[:, None] - means
    below = np.where(deviations > 0, ndtr(gaps / (deviations + 1e-300)), gaps >= 0) @ weights
    return np.asarray(np.append(places, np.inf)[np.searchsorted(below, _LEVELS)])


class Projections:
    """A centre's exact laws along the rows of `axes`, for comparing samples with it."""

    def __init__(self, center: wp.GaussianMixture, axes: Array) -> None:
        means = axes @ center.means.T
        variances = np.einsum("ai,cij,aj->ac", axes, center.covariances, axes).clip(0)
        laws = list(zip(means, np.sqrt(variances), strict=True))
        self.axes, self.mean = axes, means @ center.weights
        self.deviation = np.sqrt((variances + (means - self.mean[:, None]) ** 2) @ center.weights)
        self._ceilings = [
            np.array([_quantile_ceilings(center.weights, sign * m, d) for m, d in laws])
            for sign in (1, -1)
        ]

    def shift_range(
        self, states: Array, alive: NDArray[np.bool_], mortal: bool
    ) -> tuple[Array, Array]:
        """Enclose `E[e; alive]` along each axis, under any coupling.

        It is `E[X - m; alive] + E[Xc - m; not alive]`, and by Cauchy-Schwarz the second term is at
        most the centre's deviation times the root of the lost mass.
        """
        low, high = mean_range((self.axes @ states.T - self.mean[:, None]) * alive)
        lost = 1 - least_chance(int(alive.sum()), len(alive)) if mortal else 0.0
        return low - self.deviation * lost**0.5, high + self.deviation * lost**0.5

    def least_distances(
        self, states: Array, alive: NDArray[np.bool_], order: int, hidden: float = 0.0
    ) -> Array:
        """Bound from below the Wasserstein distance along each axis, by the gaps of quantiles.

        Between two levels, the true quantile is at least an order statistic for the lower level and
        the centre's is at most that of the upper one. Mirroring gives the gaps of the other sign.
        Lost mass may be anywhere, so it is put where it shows least. So is a `hidden` mass, which
        a ball has written off without saying which trajectories it is.
        """
        values = np.sort(self.axes @ states[alive].T, axis=1)
        ranks = np.searchsorted(_highest_levels(len(alive)), _LEVELS[:-1] - hidden, side="right")
        ranks -= len(alive) - values.shape[1]
        total, known = np.zeros(len(self.axes)), ranks > 0
        for side, ceilings in zip((values, -values[:, ::-1]), self._ceilings, strict=True):
            gaps = side[:, ranks[known] - 1] - ceilings[:, 1:][:, known]
            total += gaps.clip(0) ** order @ np.diff(_LEVELS)[known]
        return np.asarray(total ** (1 / order))
