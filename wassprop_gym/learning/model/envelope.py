"""The stated error: small where the data are dense, and growing away from there."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from wassprop_gym._checks import Array
from wassprop_gym.learning.model.coverage import Fence
from wassprop_gym.learning.model.terms import Model, Term, columns, standard_factors
from wassprop_gym.learning.model.transitions import Transitions

_BATCH = 100  # constraints that enter the linear program at a time
_MOST_BATCHES = 20


class Envelope(NamedTuple):
    """`growth`, a sum of even powers with no negative weight, plus `wall` beyond each fence."""

    growth: Model
    fences: list[Fence]
    wall: Array

    def __call__(self, *arguments: Any) -> Any:
        """The traceable `error(x, u)`, or `error(x)`."""
        inputs = np.concatenate(arguments)
        return self.growth.at(inputs) + self.wall * sum(fence(inputs) for fence in self.fences)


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


def fit_growth(steps: Transitions, sizes: Array) -> Model:
    """Return a sum of even powers above `sizes`, with nearly the least geometric mean."""
    factors = standard_factors(steps)
    terms: list[Term] = [(), *((i,) * power for power in (2, 4) for i in range(len(factors)))]
    table = columns(factors, terms, steps.inputs)
    coefficients = np.zeros((len(terms), sizes.shape[1]))
    for i in np.flatnonzero(sizes.any(axis=0)):
        unit = np.median(sizes[:, i]) + 1e-6 * sizes[:, i].max()
        heights = np.ones(len(table))
        for _ in range(3):
            prices = np.mean(table / heights[:, None], axis=0)
            cover = _least_cover(table, sizes[:, i] / unit, prices / prices[0], floor=1.0)
            heights = table @ cover
        coefficients[:, i] = unit * cover
    return Model(factors, terms, coefficients)


def conformal_scale(ratios: Array, episodes: NDArray[np.intp]) -> tuple[float, float]:
    """Return `q` and `p`: some ratio of a fresh episode exceeds `q` with a chance of at most `p`.

    Score each of the `m` held-out episodes by its largest ratio. If the fresh one is exchangeable
    with them, and the ratios were defined without any of them, then each of the `m + 1` scores is
    equally likely to be the largest. So the fresh one beats all others with a chance of at most
    `1 / (m + 1)`. `episodes` has the label of every held-out episode, also of one with no ratio.
    """
    return float(ratios.max(initial=0.0)), 1 / (len(np.unique(episodes)) + 1)
