"""What to add to the distance between a sample and the centre, to reach the sample's law."""

from statistics import NormalDist

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import GaussianMixture

_RESAMPLES = 64


def guaranteed_margin(center: GaussianMixture, size: int, confidence: float, bound: float) -> float:
    """Return M with `W2(P, Q) <= W2(P_n, Q) + M`, with probability at least `confidence`.

    Q is `center`, P any law with `|X| <= bound`, and P_n the empirical law of `n = size`
    independent draws from P that Q does not depend on. With `eps = log(1 / (1 - confidence)) / n`,

        M = sqrt(eps) (bound + R) + S,

    where R is `_tail_norm` and S is `_entropy_radius`. No term grows with the number of points
    needed to cover the space, so M has no curse of dimension.

    Proof. Let pi be an optimal coupling of (P, Q), D = |X - Y| and W = W2(P, Q) = |D|_L2(pi). Draw
    the n pairs from pi. Suppose that the event E = {W2(P_n, Q) < W - M} has probability at least
    1 - confidence. Let gamma be the law of one pair given E, with marginals gamma_X and gamma_Y.

    1. The law of all pairs given E has relative entropy log(1 / P(E)) from pi^n. Relative entropy
       from a product is at least the sum over the marginals, so KL(gamma | pi) <= eps.
    2. gamma_X = E[P_n | E] and W2^2 is convex, so W2(gamma_X, Q) < W - M.
    3. gamma has a density g under pi, so it lives on the same cyclically monotone set and is
       optimal between its marginals: |D|_L2(gamma) = W2(gamma_X, gamma_Y) <= W2(gamma_X, Q) + S,
       because KL(gamma_Y | Q) <= eps.
    4. Put h = max(0, 1 - sqrt g)^2. Then 1 <= sqrt g + sqrt h, and Minkowski's inequality gives
       W <= |D|_L2(gamma) + sqrt(E D^2 h). Also 0 <= h <= 1 and h <= g log g - g + 1, so E h <= eps.
       With D <= bound + |Y|, sqrt(E D^2 h) <= sqrt(eps) (bound + R).

    Steps 4, 3 and 2 give W < W, so E is rarer than 1 - confidence.
    """
    entropy = -np.log1p(-confidence) / size
    mass = min(entropy, 1.0)  # E h <= 1 in any case
    tail = np.sqrt(mass) * (bound + _tail_norm(center, mass))
    return float(tail + _entropy_radius(center, entropy))


def _tail_norm(center: GaussianMixture, mass: float) -> float:
    """Return R with `E[|Y|^2 h] <= mass R^2` for Y from `center`, 0 <= h <= 1 and `E h <= mass`.

    Raise h until `E h = mass`. Under the law `h dQ / mass`, Jensen's inequality gives
    `E[|Y|^2 h] / mass <= log(E exp(t |Y|^2) / mass) / t` for every t > 0. Along each principal axis
    of a component, `E exp(t y^2) = exp(t m^2 / (1 - 2 t v)) / sqrt(1 - 2 t v)` while 2 t v < 1.
    """
    variances, axes = np.linalg.eigh(center.covariances)
    variances = np.maximum(variances, 0)
    squares = np.einsum("kij,ki->kj", axes, center.means) ** 2
    width = variances.max() + 1e-6 * squares.max() + 1e-300
    rates = 0.5 / width / (1 + np.geomspace(1e-3, 1e6, 120))
    t = rates[:, None, None]
    room = 1 - 2 * t * variances
    logs = (t * squares / room - 0.5 * np.log(room)).sum(axis=2) + np.log(center.weights)
    excess = np.logaddexp.reduce(logs, axis=1) - np.log(mass) + 1e-12  # padded for rounding
    return float(np.sqrt((excess / rates).min()))


def _entropy_radius(center: GaussianMixture, entropy: float) -> float:
    """Return S with `W2(N, Q) <= S` for every law N with `KL(N | Q) <= entropy`; Q is `center`.

    Label the points of N as Q labels its own. Then N has weights w' and parts N_k with
    `KL(w' | w) + sum w'_k KL(N_k | Q_k) <= entropy`. Talagrand's inequality moves each N_k onto Q_k
    for `W2^2 <= 2 v KL(N_k | Q_k)`, with v the largest variance of any component. It remains to
    move the mass TV(w', w) between components, each unit for at most
    `|m_j - m_k|^2 + |C_j^1/2 - C_k^1/2|_F^2`. A component that weighs at least TV can act as a
    relay, taking in one unit and sending on one of its own, so these costs add along the cheapest
    path.

    Pinsker's inequality gives TV <= sqrt(entropy / 2). More finely, `kl(q | p) >= (p - q)^2 / (2
    u)` where u bounds r (1 - r) between p and q. Apply this to the side of the TV-maximal split
    that lacks the heaviest component: there r <= 1 - max w + TV, which tightens any bound on TV.
    """
    variances, axes = np.linalg.eigh(center.covariances)
    deviations = np.sqrt(np.maximum(variances, 0))
    roots = (axes * deviations[:, None, :]) @ axes.swapaxes(1, 2)
    points = np.hstack([center.means, roots.reshape(len(roots), -1)])
    costs = np.array([((points - point) ** 2).sum(axis=1) for point in points])
    moved = 1.0
    for _ in range(8):
        share = min(0.5, 1 - center.weights.max() + moved)
        moved = min(moved, np.sqrt(2 * entropy * share * (1 - share)))
    for relay in np.flatnonzero(center.weights >= moved):
        costs = np.minimum(costs, costs[:, relay, None] + costs[relay])
    return float(deviations.max() * np.sqrt(2 * entropy) + np.sqrt(moved * costs.max()))


def estimated_margin(rows: Array, size: int, confidence: float) -> float:
    """Estimate how far `W2(P_n, Q)` may fall short of `W2(P, Q)`. This is not a bound.

    None exists without a limit on the noise, since a rare kick that the data miss may have any
    size. `W2(P_n, Q)^2` is too large on average, by convexity, so the margin has to cover only its
    fluctuation, and the tail that a sample of `size` of the `rows` does not show. Both are measured
    along the principal axes: the first by the bootstrap, as a root mean square times the normal
    quantile; the second as a mass `log(1 / (1 - confidence)) / size` that overshoots the extremes
    as far as the outermost rows overshoot their neighbours.
    """
    offsets = rows - rows.mean(axis=0)
    ordered = np.sort(offsets @ np.linalg.eigh(offsets.T @ offsets)[1], axis=0)
    quantiles = ordered[((np.arange(size) + 0.5) * len(rows) / size).astype(int)]
    generator = np.random.default_rng(0)
    squares = [
        ((ordered[np.sort(generator.integers(len(rows), size=size))] - quantiles) ** 2).sum() / size
        for _ in range(_RESAMPLES)
    ]
    fluctuation = -NormalDist().inv_cdf((1 - confidence) / 2) * np.sqrt(np.mean(squares))
    outer = int(np.sqrt(len(rows)))
    overshoot = np.maximum(
        ((ordered[:outer] - ordered[outer]) ** 2).mean(axis=0),
        ((ordered[-outer:] - ordered[-outer - 1]) ** 2).mean(axis=0),
    )
    return float(np.hypot(fluctuation, np.sqrt(-np.log1p(-confidence) / size * overshoot.sum())))
