"""The noise ball of a fitted system, whose radius is estimated along lines."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.learning.noise.fit import restore_ball
from wassprop_gym.learning.noise.margins import estimated_margin
from wassprop_gym.learning.noise.mixture import fit_mixtures, whiten

_MOST_FITTED = 3000
_MOST_ROWS = 20_000
_BASES = 6
_DRAWS_PER_ROW = 5
_WORTH_A_COMPONENT = 1.5  # the factor by which further components must shrink the radius


def _random_bases(dim: int, rng: np.random.Generator) -> list[Array]:
    return [np.linalg.qr(rng.normal(size=(dim, dim)))[0] for _ in range(_BASES)]


def _projected_distance(rows: Array, center: GaussianMixture, bases: list[Array]) -> float:
    """Return the largest root of the summed squared distances along the axes of a basis."""
    draws = center.sample(_DRAWS_PER_ROW * len(rows), 0)
    squares = []
    for basis in bases:
        expected = np.sort(draws @ basis, axis=0).reshape(len(rows), _DRAWS_PER_ROW, -1)
        gaps = expected - np.sort(rows @ basis, axis=0)[:, None]
        squares.append(np.mean(gaps**2, axis=(0, 1)).sum())
    return float(np.sqrt(max(squares)))


def gaussian_radius(white: Array) -> float:
    """Estimate how far the law of these rows is from the standard normal."""
    rng, dim = np.random.default_rng(0), white.shape[1]
    rows, center = rng.permutation(white)[:_MOST_ROWS], GaussianMixture.normal(np.zeros(dim), 1.0)
    distance = _projected_distance(rows, center, [np.eye(dim), *_random_bases(dim, rng)])
    return distance + estimated_margin(rows, len(rows), 0.95)


def projected_ball(residuals: Array) -> AmbiguityBall:
    """Fit a shaped ball to residuals that vary. Its radius is an estimate, not a bound.

    In several dimensions, the distance from a sample to its own law is a large part of a deviation,
    and `fit_noise` pays it. Along lines that part is small. The sum over a basis is the true
    distance when the coordinates along it are independent under both laws, and is less otherwise.
    """
    rng = np.random.default_rng(0)
    frame = whiten(rng.permutation(residuals)[:_MOST_ROWS])
    rows, dim = frame.white, len(frame.axes)
    left, _, right = np.linalg.svd(frame.axes / np.linalg.norm(frame.axes, axis=0))
    bases = [np.eye(dim), left @ right[:dim] if dim == len(right) else left]
    bases += _random_bases(dim, rng)
    centers = fit_mixtures(rows[:_MOST_FITTED], None)
    centers[0] = GaussianMixture.normal(np.zeros(dim), 1.0)  # the best Gaussian for all rows
    radii = np.array([_projected_distance(rows, center, bases) for center in centers])
    radii += estimated_margin(rows, len(rows), 0.95)
    simplest = np.argmax(radii <= _WORTH_A_COMPONENT * radii.min())
    return restore_ball(AmbiguityBall(centers[simplest], radii[simplest]), frame)
