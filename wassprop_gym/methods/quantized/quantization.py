"""Replace a Gaussian mixture by a few points, with masses and error in closed form.

Components that overlap and share eigenvectors form a group, and each group gets one product grid
along those eigenvectors. Given the component the coordinates are independent there, so the mass of
a cell is a product, and the error's moments follow from those of the single axes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import allocating_entry, kernel
from wassprop_gym.distributions import GaussianMixture
from wassprop_gym.dynamics.gains.power_mean import power_mean
from wassprop_gym.methods.quantized.compression import Discrete, compress
from wassprop_gym.methods.quantized.grids import cell_moments, fit_grid, share_locations
from wassprop_gym.methods.quantized.ties import TILT, uneven

_MODE_GAP = 2.5  # in sums of two components' standard deviations
_FINE_CELLS = 1000
_MOST_EXACT_ORDER = 64


class _Group(NamedTuple):
    """Components in the coordinates `(x - origin) @ axes`, where their covariances are diagonal."""

    mass: float
    weights: Array
    origin: Array
    axes: Array
    means: Array
    deviations: Array
    skew: float  # bounds the distance to the real components, whose rounding leaves off-diagonals


@kernel
def _overlap(means: Array, covariances: Array, a: int, b: int) -> bool:
    """Tell whether two components overlap along the line through their means."""
    squared = first = second = 0.0
    for i in range(means.shape[1]):
        step = means[a, i] - means[b, i]
        squared += step * step
        for j in range(means.shape[1]):
            both = step * (means[a, j] - means[b, j])
            first += both * covariances[a, i, j]
            second += both * covariances[b, i, j]
    return squared <= _MODE_GAP * (math.sqrt(max(first, 0.0)) + math.sqrt(max(second, 0.0)))


@allocating_entry
def _label_modes(means: Array, covariances: Array) -> NDArray[np.int64]:
    """Give one label to each chain of overlapping components."""
    labels = np.arange(len(means))
    for a in range(len(means)):
        for b in range(a):
            if labels[a] != labels[b] and _overlap(means, covariances, a, b):
                old, new = labels[a], labels[b]
                for c in range(a + 1):
                    if labels[c] == old:
                        labels[c] = new
    return labels


def _first_group(
    weights: Array, means: Array, covariances: Array
) -> tuple[_Group, NDArray[np.bool_]]:
    """Gather the components that are diagonal along the first one's eigenvectors.

    Dropping the off-diagonals `E` moves a Gaussian by at most `sqrt(sum |E_ij|)` in root mean
    square, by the Powers-Stormer inequality.
    """
    offsets, identity = means - means[0], np.eye(means.shape[1])
    guide = covariances[0]
    if np.abs(guide - guide[0, 0] * identity).sum() <= 1e-13 * guide[0, 0]:
        guide = GaussianMixture._computed(weights / weights.sum(), offsets, covariances).covariance
        guide = guide + TILT * np.trace(guide) * np.diag(uneven(len(guide)))
    axes = np.linalg.eigh(guide)[1]
    axes *= np.copysign(1.0, uneven(len(axes)) @ axes)
    turned = axes.T @ covariances @ axes
    variances = np.diagonal(turned, axis1=1, axis2=2)
    dropped = np.abs(turned * (1 - identity)).sum(axis=(1, 2))
    fits = dropped <= 1e-12 * variances.sum(axis=1)
    fits[0] = True
    mass, deviations = weights[fits].sum(), np.sqrt(np.maximum(variances[fits], 0.0))
    skew = math.sqrt(dropped[fits].max())
    group = _Group(
        mass, weights[fits] / mass, means[0], axes, offsets[fits] @ axes, deviations, skew
    )
    return group, fits


def _split(mixture: GaussianMixture) -> tuple[list[_Group], int]:
    """Return the groups, and the number of separate modes that they form."""
    present = mixture.weights > 0
    weights, means = mixture.weights[present], mixture.means[present]
    covariances = mixture.covariances[present]
    labels = _label_modes(means, covariances)
    groups, modes = [], np.unique(labels)
    for mode in modes:
        left = np.flatnonzero(labels == mode)
        while len(left):
            group, taken = _first_group(weights[left], means[left], covariances[left])
            groups.append(group)
            left = left[~taken]
    return groups, len(modes)


def _variances(group: _Group) -> Array:
    offsets = group.means - group.weights @ group.means
    return np.asarray(group.weights @ (group.deviations**2 + offsets**2))


def _moments_of_norm(by_axis: list[Array]) -> Array:
    """Turn each axis's `E d_i^(2j)` into `E |d|^(2j)`, by the binomial theorem and independence."""
    total = by_axis[0]
    for moments in by_axis[1:]:
        total = np.stack(
            [
                sum(float(math.comb(j, i)) * total[:, i] * moments[:, j - i] for i in range(j + 1))
                for j in range(total.shape[1])
            ],
            axis=1,
        )
    return total


def _high_order_error(group: _Group, grids: list[Array], order: int, unit: float) -> float:
    """Bound the norm of `d`, the move to the nearest grid point.

    Moments are exact for even orders; for odd ones, `E |d|^p <= sqrt(E |d|^(p-1) E |d|^(p+1))`.
    Very high moments overflow, and there the move to one fixed grid point bounds `d`.
    """
    if order > _MOST_EXACT_ORDER:
        covariances = group.deviations[:, None] ** 2 * np.eye(len(grids))
        law = GaussianMixture._computed(group.weights.copy(), group.means.copy(), covariances)
        return max_distance(law, np.array([grid[len(grid) // 2] for grid in grids]), order)
    degree = order + order % 2
    by_axis = [
        cell_moments(means / unit, deviations / unit, grid / unit, degree).sum(axis=1)[:, ::2]
        for means, deviations, grid in zip(group.means.T, group.deviations.T, grids, strict=True)
    ]
    with np.errstate(over="ignore", invalid="ignore"):
        moments = _moments_of_norm(by_axis)
        powers = np.sqrt(moments[:, order // 2]) * np.sqrt(moments[:, degree // 2])
    return power_mean(group.weights, unit * powers ** (1 / order), order)


def _cells(weights: Array, moments: list[Array]) -> tuple[Array, Array]:
    """Return the mass of each cell, in C order, and the mean offset from its grid point."""
    masses = weights[:, None]
    for axis in moments:
        masses = (masses[:, :, None] * axis[:, None, :, 0]).reshape(len(weights), -1)
    totals, pulls, before = masses.sum(axis=0), [], 1
    for axis in moments:
        size = axis.shape[1]
        offsets = axis[:, :, 1] / np.maximum(axis[:, :, 0], 1e-300)
        blocks = masses.reshape(len(weights), before, size, -1)
        pulls.append(np.einsum("cbka,ck->bka", blocks, offsets).ravel())
        before *= size
    return totals, np.stack(pulls, axis=1) / np.maximum(totals, 1e-300)[:, None]


def _quantize_group(group: _Group, sizes: NDArray[np.int64], order: int) -> Discrete:
    """Lay one product grid over a group.

    Up to order 2 each location is the mean of its cell, which takes the squared shift off the mean
    squared error; that root mean square bounds the mean error too.
    """
    grids, moments = [], []
    for means, deviations, size in zip(
        group.means.T.copy(), group.deviations.T.copy(), sizes.tolist(), strict=True
    ):
        grids.append(fit_grid(group.weights, means, deviations, size))
        moments.append(cell_moments(means, deviations, grids[-1], 2))
    masses, shifts = _cells(group.weights, moments)
    strides = len(masses) // np.cumprod(sizes)
    places = np.arange(len(masses))[:, None] // strides % sizes
    points = np.stack([grid[place] for grid, place in zip(grids, places.T, strict=True)], axis=1)
    squared = sum(group.weights @ axis[:, :, 2].sum(axis=1) for axis in moments) * (1 + 1e-9)
    if order <= 2:
        points += shifts
        error = math.sqrt(max(squared - masses @ (shifts**2).sum(axis=1), 0.0))
    else:
        error = _high_order_error(group, grids, order, math.sqrt(squared)) if squared else 0.0
    return Discrete(group.mass * masses, group.origin + points @ group.axes.T, error)


def quantize(mixture: GaussianMixture, locations: int, order: int) -> Discrete:
    """Return at most `locations` points, and a bound on their distance from the mixture.

    Groups that overlap would waste locations on each other's ground, so they get finer grids, whose
    points are then clustered. Up to order 2, each point is the mean of the mass that it replaces,
    so that the two errors are orthogonal and add in squares.
    """
    groups, modes = _split(mixture)
    budget = max(locations, min(locations * len(groups) // modes, _FINE_CELLS))
    shares = np.array([group.mass for group in groups])
    sizes = share_locations(shares[:, None] * [_variances(group) for group in groups], budget)
    parts = [_quantize_group(*pair, order) for pair in zip(groups, sizes, strict=True)]
    error = power_mean(shares, np.array([part.error for part in parts]), order)
    masses = np.concatenate([part.masses for part in parts])
    points = np.concatenate([part.points for part in parts])[masses > 0]
    fewer = compress(masses[masses > 0] / masses.sum(), points, locations, max(order, 2))
    total = math.hypot(error, fewer.error) if order <= 2 else error + fewer.error
    bias = max(group.skew for group in groups) * math.sqrt(max(order - 1, 1))
    return Discrete(fewer.masses, fewer.points, total + bias, bias)


def max_distance(mixture: GaussianMixture, point: Array, order: int) -> float:
    """Bound `(E |X - point|^order)^(1 / order)`; exact for order 2.

    A lower order has a smaller norm. Above 2, a Gaussian's norm grows by at most `sqrt(order - 1)`.
    """
    offsets = np.linalg.norm(mixture.means - point, axis=1)
    spreads = np.sqrt(np.maximum(np.trace(mixture.covariances, axis1=1, axis2=2), 0.0))
    return power_mean(mixture.weights, np.hypot(offsets, spreads * max(order - 1, 1) ** 0.5), order)
