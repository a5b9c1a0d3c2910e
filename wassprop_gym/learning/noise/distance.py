"""An upper bound on the distance between a sample and a Gaussian mixture, in any dimension."""

import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import GaussianMixture

Indices = NDArray[np.intp]

_BLOCK = 320  # the most points in one exact transport problem
_SWEEPS = 3


def max_distance(rows: Array, center: GaussianMixture) -> float:
    """Bound from above W2 between the empirical law of the n `rows` and `center`.

    The weights of `center` must be multiples of 1 / n. Cut it into n cells of equal mass, and give
    each row x a cell, with centroid c. Drawing Y from that cell is a coupling, and since Y - c has
    mean zero its cost is `mean |x - c|^2 + E |Y - c|^2`. Every matching of rows and cells gives a
    bound, and nothing is sampled.
    """
    counts = np.rint(center.weights * len(rows)).astype(int)
    assert np.abs(counts - center.weights * len(rows)).max() < 1e-6
    variances, axes = np.linalg.eigh(center.covariances)
    variances = np.maximum(variances, 0)
    centroids, within = [], 0.0
    for k, count in enumerate(counts):
        standard = _equal_cells(variances[k], count)
        centroids.append(center.means[k] + standard * np.sqrt(variances[k]) @ axes[k].T)
        # The law of total variance, padded for the rounding of the eigenvalues and centroids.
        within += center.weights[k] * variances[k] @ (1 + 1e-9 - (standard**2).mean(axis=0))
    matched = _match(rows, np.vstack(centroids))
    return float(np.sqrt(((rows - matched) ** 2).sum(axis=1).mean() + within))


def _equal_cells(variances: Array, count: int) -> Array:
    """Cut a Gaussian into `count` boxes of equal mass; return their centroids, in deviations.

    A box that has to hold several cells is halved across the axis along which it varies most.
    `low` and `high` are its limits as quantiles.
    """
    shares = np.array([count])
    low, high = np.zeros((1, len(variances))), np.ones((1, len(variances)))
    while (split := np.flatnonzero(shares > 1)).size:
        axis = (_truncated_moments(low[split], high[split])[1] * variances).argmax(axis=1)
        first = shares[split] // 2
        start, end = low[split, axis], high[split, axis]
        cut = start + (end - start) * first / shares[split]
        second_low, second_high = low[split], high[split]
        second_low[np.arange(len(split)), axis] = high[split, axis] = cut
        low, high = np.vstack([low, second_low]), np.vstack([high, second_high])
        shares = np.concatenate([shares, shares[split] - first])
        shares[split] = first
    return _truncated_moments(low, high)[0]


def _truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the mean and variance of a standard normal between two of its quantiles."""
    from scipy.special import ndtri

    ends = np.clip(ndtri(np.array([low, high])), -40, 40)
    density = np.exp(-0.5 * ends**2) / np.sqrt(2 * np.pi) / (high - low)
    mean = density[0] - density[1]
    return mean, 1 + ends[0] * density[0] - ends[1] * density[1] - mean**2


def _match(rows: Array, targets: Array) -> Array:
    """Reorder `targets` to lie near `rows`, in time and memory nearly linear in their number.

    Both sets are halved together until the blocks are small enough for exact transport. Further
    sweeps regroup the matched pairs across the earlier cuts, and can only lower the cost.
    """
    varies = np.flatnonzero((np.ptp(rows, axis=0) > 0) & (np.ptp(targets, axis=0) > 0))
    matched = targets.copy()
    if len(varies) <= 1:
        axis = varies[0] if len(varies) else 0
        matched[np.argsort(rows[:, axis])] = targets[np.argsort(targets[:, axis])]
        return matched
    everything = np.arange(len(rows))
    for sweep in range(_SWEEPS if len(rows) > _BLOCK else 1):
        source = matched.copy()
        left, right = (rows, source) if sweep == 0 else ((rows + source) / 2,) * 2
        for mine, theirs in _blocks(left, right, everything, everything, (0.5, 0.37, 0.6)[sweep]):
            matched[mine] = source[theirs][_assign(rows[mine], source[theirs])]
    return matched


def _blocks(
    left: Array, right: Array, mine: Indices, theirs: Indices, share: float
) -> Iterator[tuple[Indices, Indices]]:
    """Split two sets of equal size at the same rank, across their longest direction."""
    if len(mine) <= _BLOCK:
        yield mine, theirs
        return
    direction = np.linalg.eigh(np.cov(np.vstack([left[mine], right[theirs]]).T))[1][:, -1]
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    mine = mine[np.argsort(left[mine] @ direction, kind="stable")]
    theirs = theirs[np.argsort(right[theirs] @ direction, kind="stable")]
    cut = int(share * len(mine))
    yield from _blocks(left, right, mine[:cut], theirs[:cut], share)
    yield from _blocks(left, right, mine[cut:], theirs[cut:], share)


def _assign(rows: Array, targets: Array) -> Indices:
    """Return the best permutation of `targets`, or the present order if the solver fails.

    POT may stop at its iteration cap with a partial plan and only a warning. Its plan is therefore
    used only if it is a permutation, which has the right marginals, and its cost is never read.
    """
    import ot
    from scipy.spatial.distance import cdist

    # Centring changes the cost of every permutation alike, and speeds the solver up.
    costs = cdist(rows - rows.mean(axis=0), targets - targets.mean(axis=0), "sqeuclidean")
    masses, unchanged = np.ones(len(rows)), np.arange(len(rows))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        order = ot.emd(masses, masses, costs / (costs.max() or 1.0)).argmax(axis=1)
    is_permutation = np.array_equal(np.sort(order), unchanged)
    return order if is_permutation and costs[unchanged, order].sum() <= costs.trace() else unchanged
