"""The stated error: small where the data are dense, and growing away from there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.distance import Distance, fit_distance
from wassprop_gym.learning.model.terms import Model
from wassprop_gym.learning.model.transitions import Transitions

_BATCH = 100  # constraints that enter the linear program at a time
_MOST_BATCHES = 20
_FLOOR = 0.3  # the quantile of the sizes below which the error never falls


class Growth(NamedTuple):
    """A cubic in the `distance`, with a column of `coefficients >= 0` for each coordinate."""

    distance: Distance
    coefficients: Array

    def __call__(self, inputs: Any) -> Any:
        """Return the sizes for rows `[x, u]`, or for one that is traced."""
        distance = self.distance(inputs)
        used = np.flatnonzero(self.coefficients.any(axis=1)).tolist() or [0]
        return np.stack([distance**k for k in used], axis=-1) @ self.coefficients[used]

    def times(self, scale: float) -> "Growth":
        return Growth(self.distance, scale * self.coefficients)


class Envelope(NamedTuple):
    """`growth`, plus `wall` beyond each fence."""

    growth: Growth
    fences: list[Callable[[Any], Any]]
    wall: Array

    def __call__(self, *arguments: Any) -> Any:
        """The traceable `error(x, u)`, or `error(x)`."""
        inputs = np.concatenate(arguments)
        return self.growth(inputs) + self.wall * sum(fence(inputs) for fence in self.fences)


def _least_cover(table: Array, sizes: Array, prices: Array, floor: float) -> Array:
    """Return the cheapest `c >= 0` with `table @ c >= sizes`, and a constant of at least `floor`.

    Few rows bind, so the rows that are missed worst are added until none is.
    """
    bounds = [(floor, None)] + [(0.0, None)] * (len(prices) - 1)
    cover, active = floor * np.eye(len(prices))[0], np.zeros(0, dtype=int)
    for _ in range(_MOST_BATCHES):
        ratios = sizes / (table @ cover)
        if ratios.max() <= 1.001:
            break
        active = np.union1d(active, np.argsort(-ratios)[:_BATCH])
        result = linprog(prices, -table[active], -sizes[active], bounds=bounds)
        if not result.success:
            break
        cover = np.maximum(result.x, [low for low, _ in bounds])
    return np.asarray(cover * max(1.0, np.max(sizes / (table @ cover))))


def fit_growth(steps: Transitions, sizes: Array, model: Model) -> Growth:
    """Return a growth above `sizes`, with nearly the least geometric mean."""
    distance = fit_distance(steps, sizes, model.bent_inputs())
    table = distance(steps.inputs)[:, None] ** np.arange(4)
    coefficients = np.zeros((4, sizes.shape[1]))
    for i in np.flatnonzero(sizes.any(axis=0)):
        unit = np.quantile(sizes[:, i], _FLOOR) + 1e-6 * sizes[:, i].max()
        heights = np.ones(len(table))
        for _ in range(3):
            prices = np.mean(table / heights[:, None], axis=0)
            cover = _least_cover(table, sizes[:, i] / unit, prices / prices[0], floor=1.0)
            heights = table @ cover
        coefficients[:, i] = unit * cover
    return Growth(distance, coefficients)


def conformal_scale(ratios: Array, episodes: NDArray[np.intp]) -> tuple[float, float]:
    """Return `q` and `p`: some ratio of a fresh episode exceeds `q` with a chance of at most `p`.

    Score each of the `m` held-out episodes by its largest ratio. If the fresh one is exchangeable
    with them, and the ratios were defined without any of them, then each of the `m + 1` scores is
    equally likely to be the largest. So the fresh one beats all others with a chance of at most
    `1 / (m + 1)`. `episodes` has the label of every held-out episode, also of one with no ratio.
    """
    return float(ratios.max(initial=0.0)), 1 / (len(np.unique(episodes)) + 1)
