"""The largest expectation, over an ambiguity ball, of a function that is bounded on a grid."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods.grid.blur import Blur, Span, as_triples, as_volume
from wassprop_gym.methods.grid.cell_kernels import box_minima, cheapest_moves
from wassprop_gym.methods.grid.cells import Grid, Indices

_MOST_PRICES = 48


class Bound(NamedTuple):
    """An upper bound on a function of the state.

    It is `values` on the cells, none of them above `ceiling`, and `ceiling + slope d` at the
    distance `d` from the window.
    """

    values: Array
    ceiling: float
    slope: float = 0.0

    @property
    def depth(self) -> float:
        return self.ceiling - float(self.values.min())


class _Blocks:
    """Minima over many blocks of cells, at a cost that does not grow with their size.

    A large block is read from a coarser copy of the array. That widens the block, which can only
    lower its minimum.
    """

    def __init__(self, first: Indices, last: Indices) -> None:
        volumes = (last - first + 1).prod(axis=1)
        budget = 100 * len(volumes) + 10**6
        most = next(v for v in (16384, 4096, 1024, 256, 64) if volumes.clip(0, v).sum() <= budget)
        self._count, self._levels = len(first), []
        members = np.arange(len(first))
        while len(members):
            small = (last - first + 1).prod(axis=1) <= most
            self._levels.append((members[small], as_triples(first[small]), as_triples(last[small])))
            members, first, last = members[~small], first[~small] // 2, last[~small] // 2

    def minima(self, values: Array) -> Array:
        result = np.empty(self._count)
        for level, (members, first, last) in enumerate(self._levels):
            for axis in range(values.ndim if level else 0):
                values = np.minimum.reduceat(values, np.arange(0, values.shape[axis], 2), axis)
            found = np.empty(len(members))
            box_minima(as_volume(values), first, last, found)
            result[members] = found
        return result


def _expected_excess(mean: Array, deviation: float) -> Array:
    """Return `E max(0, X)` for a Gaussian `X`."""
    from scipy.special import ndtr

    if deviation == 0:
        return np.maximum(mean, 0.0)
    score = mean / deviation
    return np.asarray(mean * ndtr(score) + deviation * np.exp(-0.5 * score**2) / np.sqrt(2 * np.pi))


class WorstCase:
    """Bounds on `E V(y + w)` for all laws of `w` in a ball and all `y` in each of some boxes.

    Let `p` be the order, `r` the radius and `wc` have the centre's law. Under a coupling with
    `E |w - wc|^p <= r^p`, and for any price `l >= 0`, which may depend on `y`,

        E V(y + w) <= l r^p + E W(y + wc),    W(x) = sup_z V(z) - l |z - x|^p.

    For order 2 the supremum splits by axis. For order 1 it does once `|z - x|` is replaced by the
    smaller `|z - x|_1 / sqrt(n)`. A ball of a higher order lies inside that of order 2.

    Off the window `V = ceiling + slope d`. A move of length `t` beyond the edge gains `slope t`
    and costs at least `l t^p` more, so it nets at most `slope^2 / 4l` for order 2, and nothing for
    order 1 with `l >= slope`. With that added to the ceiling, `W(x)` is at most the supremum with
    a constant off the window, plus `slope d(x)`, whose expectation is bounded in closed form.

    The work is done on the saving `ceiling - V`, which is non-negative and 0 off the window.
    """

    def __init__(self, ball: AmbiguityBall, grid: Grid, low: Array, high: Array) -> None:
        self._center, self._grid, self._low, self._high = ball.center, grid, low, high
        self._radius, self._order = np.float64(ball.radius), min(ball.order, 2)
        # `cheapest_moves` answers on cells that are shifted by half a width.
        shifted, width, mean = int(ball.radius > 0), grid.width, ball.center.mean
        origin, size = grid.low - 0.5 * shifted * width, grid.count + shifted
        first = np.floor((low + mean - grid.pad - origin) / width)
        last = np.floor((high + mean + grid.pad - origin) / width)
        self._inside = np.asarray(((first >= 0) & (last < size)).all(axis=1))
        first, last = first[self._inside].astype(np.int64), last[self._inside].astype(np.int64)
        corner = first.min(axis=0, initial=size - 1)
        span = Span(corner, np.maximum(last.max(axis=0, initial=0), corner) + 1)
        self._blocks = _Blocks(first - corner, last - corner)
        means = (ball.center.means - mean) / width
        covariances = ball.center.covariances / width / width[:, None]
        self._blur = Blur(ball.center.weights, means, covariances, size, span)

    @cached_property
    def _overshoot(self) -> Array:
        """Bound `E d(y + wc)` for each box, by the sum of the excesses over the window's faces."""
        center, total = self._center, np.zeros(len(self._low))
        above, below = self._high - self._grid.high, self._grid.low - self._low
        for weight, mean, cov in zip(center.weights, center.means, center.covariances, strict=True):
            for axis, deviation in enumerate(np.sqrt(np.diagonal(cov))):
                total += weight * _expected_excess(above[:, axis] + mean[axis], deviation)
                total += weight * _expected_excess(below[:, axis] - mean[axis], deviation)
        return total

    def _after_moves(self, saving: Array, price: float) -> Array:
        """Return the saving that is left of `W`, on the cells that the blur reads."""
        first, stop = self._blur.needed
        lengths = self._grid.width / (np.sqrt(saving.ndim) if self._order == 1 else 1.0)
        # From four times the largest saving on, no move pays.
        prices = np.clip(price * lengths**self._order, 1e-200, 4 * saving.max() + 1e-200)
        for axis in reversed(range(saving.ndim)):
            rows, count = saving.reshape(-1, saving.shape[-1]), stop[axis] - first[axis]
            moved = cheapest_moves(rows, prices[axis], self._order, first[axis], count)
            saving = moved.reshape(count, *saving.shape[:-1])
        return saving

    def _saving(self, bound: Bound, price: float) -> Array:
        """Bound `ceiling - l r^p - E W` from below, at one price and without the overshoot."""
        extra = bound.slope * bound.slope / (4 * price) if self._order == 2 else 0.0
        saving = self._after_moves(bound.ceiling + extra - bound.values, price)
        return self._blurred(saving) - (extra + price * self._budget)

    def _blurred(self, saving: Array) -> Array:
        return self._blur(saving) * (1 - 1e-15 * (1000 + self._grid.count))

    @property
    def _budget(self) -> float:
        return float(self._radius**self._order)

    def _price_range(self, bound: Bound, tolerance: float) -> tuple[float, float]:
        """Return the prices worth trying. Any price is sound.

        Below them, leaving the window pays from everywhere, or `l r^p` is under `tolerance`.
        Above them, no move pays, or `l r^p` alone uses up the saving.
        """
        width, depth = self._grid.width, bound.depth
        shortest = max(self._radius, 0.5 * width.min() / np.sqrt(len(width)))
        longest = np.linalg.norm(width) * self._grid.count
        high = depth / shortest**self._order
        low = min(high, max(depth / longest**self._order, np.divide(tolerance, self._budget)))
        least = bound.slope if self._order == 1 else 0.0
        return max(low, least), max(high, least)

    def _best_saving(self, bound: Bound, tolerance: float, spacing: float) -> Array:
        """Return, for each box on the grid, the best saving over a choice of prices."""
        if self._radius == 0:
            block = tuple(map(slice, *self._blur.needed))
            return self._blocks.minima(self._blurred(bound.ceiling - bound.values[block]))
        low, high = self._price_range(bound, tolerance)
        if not 0 < low <= high < np.inf:
            return np.full(self._inside.sum(), -np.inf)
        if len(self._inside) == 1:
            return self._searched_saving(bound, low, high)
        ratio = spacing ** (self._order / (4 if bound.values.ndim == 1 else 2))
        count = min(_MOST_PRICES, 1 + round(np.log(high / low) / np.log(ratio)))
        best = self._saving(bound, high)
        for price in np.geomspace(high, low, count)[1:]:
            np.maximum(best, self._saving(bound, price), out=best)
        return self._blocks.minima(best)

    def _searched_saving(self, bound: Bound, low: float, high: float) -> Array:
        """Search for the best price of a single box: the saving is concave in the price."""
        from scipy.optimize import minimize_scalar

        def loss(log_price: float) -> float:
            price = max(low, float(np.exp(log_price)))
            return -float(self._blocks.minima(self._saving(bound, price))[0])

        accuracy = {"xatol": 0.2 if self._order == 2 else 0.02}
        found = minimize_scalar(loss, bounds=np.log([low, high]), options=accuracy)
        return np.array([-found.fun])

    def __call__(self, bound: Bound, tolerance: float, spacing: float = 2.0) -> Array:
        """Return the bound for each box; one that gives away `tolerance` is good enough.

        `spacing` is the ratio between the prices that are tried. A line of cells is cheap, and gets
        twice as many.
        """
        if not np.isfinite(bound.ceiling + bound.slope):
            return np.full(len(self._inside), np.inf)
        # Everywhere V <= ceiling + slope d, and the ball adds at most its radius to E d.
        result = np.full(len(self._inside), bound.ceiling)
        if bound.slope:
            result += bound.slope * self._radius
        if self._inside.any():
            found = bound.ceiling - self._best_saving(bound, tolerance, spacing)
            result[self._inside] = np.fmin(result[self._inside], found)
        if bound.slope:
            result += bound.slope * self._overshoot
        return np.fmin(result, np.inf)
