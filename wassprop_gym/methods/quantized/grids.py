"""One-dimensional grids for Gaussian mixtures, and the sharing of locations between them."""

import functools
import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array, frozen
from wassprop_gym._jit.compile import allocating_entry, kernel
from wassprop_gym.methods.quantized.ties import TILT, uneven

_TABULATED = 24
_LLOYD_STEPS = 8
_LLOYD_WORK = 20_000


@kernel
def _normal_mass(low: float, high: float) -> float:
    """Return the standard normal mass of an interval, from the side that keeps a tail accurate."""
    if low > 0:
        low, high = -high, -low
    return 0.5 * (math.erfc(-high / math.sqrt(2.0)) - math.erfc(-low / math.sqrt(2.0)))


@kernel
def _interval_moments(
    mean: float, deviation: float, low: float, high: float, point: float, moments: Array
) -> None:
    """Write `M_j = E[x^j; low < y <= high]` for `y ~ N(mean, deviation^2)` and `x = y - point`.

    Integration by parts gives `M_j = mean M_(j-1) + deviation^2 ((j-1) M_(j-2) - [x^(j-1) p(x)])`,
    with the mean and the density `p` of `x`. The same recursion in absolute values bounds the
    rounding, which is added to the even moments from the second on, so that those are upper bounds.
    """
    if deviation == 0:
        for j in range(len(moments)):
            moments[j] = (mean - point) ** j if low < mean <= high else 0.0
        return
    start, stop = (low - mean) / deviation, (high - mean) / deviation
    mean, low, high = mean - point, low - point, high - point
    left = deviation * math.exp(-0.5 * start * start) / math.sqrt(2 * math.pi)
    right = deviation * math.exp(-0.5 * stop * stop) / math.sqrt(2 * math.pi)
    mass = _normal_mass(start, stop)
    moments[0] = mass
    before, last, size_before, size = 0.0, mass, 0.0, mass + (left + right) / deviation
    for j in range(1, len(moments)):
        spread = (j - 1) * deviation * deviation
        before, last = last, mean * last + spread * before + left - right
        size_before, size = size, abs(mean) * size + spread * size_before + abs(left) + abs(right)
        moments[j] = last
        if j % 2 == 0:
            farthest = max(-low, high) ** j * mass if mass > 0 else 0.0
            moments[j] = farthest if farthest < last + 1e-14 * size else last + 1e-14 * size
        left, right = (left * low if left else 0.0), (right * high if right else 0.0)


@allocating_entry
def cell_moments(means: Array, deviations: Array, points: Array, degree: int) -> Array:
    """Return `E[(x - point)^j; x is nearest to point]` by component, sorted point and `j`."""
    moments = np.empty((len(means), len(points), degree + 1))
    for k, point in enumerate(points):
        # Neighbours must agree on their common edge, or a narrow component could lose mass.
        low = (points[k - 1] + point) / 2 if k > 0 else -math.inf
        high = (point + points[k + 1]) / 2 if k + 1 < len(points) else math.inf
        for c in range(len(means)):
            _interval_moments(means[c], deviations[c], low, high, point, moments[c, k])
    return moments


@allocating_entry
def _lloyd(weights: Array, means: Array, deviations: Array, points: Array, steps: int) -> None:
    """Move each point to the mean of its cell, again and again."""
    for _ in range(steps):
        moments = cell_moments(means, deviations, points, 1)
        for k in range(len(points)):
            mass = pull = 0.0
            for c in range(len(weights)):
                mass += weights[c] * moments[c, k, 0]
                pull += weights[c] * moments[c, k, 1]
            if mass > 1e-200:
                points[k] += pull / mass
            if k > 0:
                points[k] = max(points[k], points[k - 1])


@functools.lru_cache(maxsize=256)
def normal_grid(size: int) -> Array:
    """Return the points that quantize N(0, 1) best.

    Lloyd's iteration starts from the quantiles of N(0, 3), which are optimal for large sizes.
    """
    points = np.array([NormalDist(0, 3**0.5).inv_cdf((k + 0.5) / size) for k in range(size)])
    _lloyd(np.ones(1), np.zeros(1), np.ones(1), points, min(1000, 100_000 // size))
    return frozen(points)


def fit_grid(weights: Array, means: Array, deviations: Array, size: int) -> Array:
    """Return sorted points for a mixture: the optimal grid of its Gaussian fit, then refined."""
    mean = weights @ means
    spread = math.sqrt(weights @ (deviations**2 + (means - mean) ** 2))
    points = mean + spread * (normal_grid(size) + TILT)
    if size > 1 and len(weights) > 1:
        steps = min(_LLOYD_STEPS, _LLOYD_WORK // (size * len(weights)))
        _lloyd(weights, means, deviations, points, steps)
    return np.asarray(points)


@functools.lru_cache(maxsize=8)
def _distortions(largest: int) -> Array:
    """Return the mean squared error of `normal_grid` by size; asymptotic for large sizes."""
    errors = math.sqrt(3) * math.pi / 2 / (np.arange(largest + 1) + 0.95) ** 2
    for size in range(1, min(largest, _TABULATED) + 1):
        moments = cell_moments(np.zeros(1), np.ones(1), normal_grid(size).copy(), 2)
        errors[size] = moments[0, :, 2].sum()
    return errors


@allocating_entry
def _best_products(variances: Array, distortions: Array) -> tuple[Array, NDArray[np.int64]]:
    """For each exact number of cells, find the least error of a product grid, axis by axis."""
    limit = len(distortions)
    errors = np.full((len(variances) + 1, limit), math.inf)
    sizes = np.ones((len(variances), limit), dtype=np.int64)
    errors[0, 1] = 0.0
    for axis, variance in enumerate(variances):
        for size in range(1, limit if variance > 0 else 2):
            for rest in range(1, (limit - 1) // size + 1):
                error = errors[axis, rest] + variance * distortions[size]
                if error < errors[axis + 1, rest * size]:
                    errors[axis + 1, rest * size], sizes[axis, rest * size] = error, size
    return errors[-1], sizes


def _share_between_grids(errors: Array, budget: int) -> NDArray[np.int64]:
    """Put the least price on a cell at which the grids fit, then hand out what is left."""
    cells = np.arange(errors.shape[1])
    counts = np.ones(len(errors), dtype=np.int64)
    if len(errors) > 1:
        low, high = -40.0, 0.0
        for _ in range(16):
            middle = (low + high) / 2
            trial = (errors + errors[:, 1].max() * math.exp(middle) * cells).argmin(axis=1)
            low, high, counts = (
                (low, middle, trial) if trial.sum() <= budget else (middle, high, counts)
            )
    for grid in np.argsort(-errors[np.arange(len(errors)), counts]):
        counts[grid] = errors[grid, : counts[grid] + budget - counts.sum() + 1].argmin()
    return np.maximum(counts, 1)


def share_locations(variances: Array, budget: int) -> NDArray[np.int64]:
    """Choose a size for each axis of each grid, so that all grids have at most `budget` cells.

    `variances` has a row for each grid, weighted by its mass. Each grid gets at least one cell.
    """
    sizes = np.ones(variances.shape, dtype=np.int64)
    if len(variances) >= budget:
        return sizes
    variances = variances * (1 + TILT * uneven(*variances.shape))
    distortions = _distortions(budget)[: budget - len(variances) + 2]
    products = [_best_products(row, distortions) for row in variances]
    counts = _share_between_grids(np.array([errors for errors, _ in products]), budget)
    for grid, cells in enumerate(counts):
        for axis in reversed(range(variances.shape[1])):
            sizes[grid, axis] = products[grid][1][axis, cells]
            cells //= sizes[grid, axis]
    return sizes
