"""Cut a mixture down to a number of components, and pay for it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import square, take_root
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls


@by_reference
class Merges(NamedTuple):
    """Working memory: each component's cheapest partner, and what merging with it costs."""

    partners: NDArray[np.int64]
    prices: Array


def empty_merges(components: int) -> Merges:
    return Merges(np.zeros(components, dtype=np.int64), np.zeros(components))


@kernel
def _row_distance(means: Array, roots: Array, a: int, b: int, i: int, rooted: bool) -> float:
    total = (means[a, i] - means[b, i]) ** 2
    if rooted:
        for j in range(means.shape[1]):
            total += (roots[a, i, j] - roots[b, i, j]) ** 2
    return float(total)


@kernel
def _share(weights: Array, a: int, b: int) -> float:
    return float(weights[b] / (weights[a] + weights[b])) if weights[b] > 0 else 0.0


@kernel
def _find_partner(
    weights: Array, means: Array, roots: Array, count: int, a: int, rooted: bool, work: Merges
) -> None:
    work.partners[a], work.prices[a] = (1 if a == 0 else 0), math.inf
    for b in range(count):
        price = 0.0
        for i in range(means.shape[1]):
            price += _row_distance(means, roots, a, b, i, rooted)
        price *= weights[a] * _share(weights, a, b)
        if b != a and price < work.prices[a]:
            work.partners[a], work.prices[a] = b, price


@kernel
def _differ(covariances: Array, count: int) -> bool:
    size, flat = covariances[0].size, covariances.flat
    for place in range(size, count * size):  # noqa: SIM110 (kernels have no generators)
        if flat[place] != flat[place - size]:
            return True
    return False


@kernel
def merge(
    balls: Balls, slot: int, components: int, work: Merges, matrices: Array, costs: Array
) -> None:
    """Merge the cheapest pairs (Ward's rule), and write each coordinate's mean squared move.

    Write component `i` as `m_i + R_i Z`, with `R_i` the root of its covariance, and couple it with
    its cluster's `m + R Z` through the same `Z`. That moves coordinate `k` by
    `(m_i - m)_k^2 + |row k of (R_i - R)|^2` in mean square. With `m` and `R` the weighted means,
    the total is a within-cluster sum of squares, which each merge raises by `w_a w_b / (w_a + w_b)`
    times the squared distance between the two clusters.
    """
    weights, means, roots = balls.weights[slot], balls.means[slot], balls.covariances[slot]
    count, dim = balls.heads[slot]["count"], means.shape[1]
    rooted = _differ(roots, count)
    for c in range(count if rooted else 0):
        take_root(roots[c], matrices[0], matrices[1])
    work.partners[:count] = -1
    while count > components:
        a = 0
        for c in range(count):
            if work.partners[c] < 0:
                _find_partner(weights, means, roots, count, c, rooted, work)
            a = c if work.prices[c] < work.prices[a] else a
        a, b = min(a, work.partners[a]), max(a, work.partners[a])
        share, count = _share(weights, a, b), count - 1
        for i in range(dim):
            costs[i] += weights[a] * share * _row_distance(means, roots, a, b, i, rooted)
            means[a, i] += share * (means[b, i] - means[a, i])
            means[b, i] = means[count, i]
            for j in range(dim):
                roots[a, i, j] += share * (roots[b, i, j] - roots[a, i, j])
                roots[b, i, j] = roots[count, i, j]
        weights[a], weights[b] = weights[a] + weights[b], weights[count]
        work.partners[b], work.prices[b] = work.partners[count], work.prices[count]
        for c in range(count):
            partner = work.partners[c]
            stale = c == a or partner == a or partner == b
            work.partners[c] = -1 if stale else b if partner == count else partner
    for c in range(count if rooted else 0):
        square(roots[c], matrices[0])
        for i in range(dim):
            for j in range(dim):
                roots[c, i, j] = matrices[0, i, j]
    balls.heads[slot]["count"] = count
