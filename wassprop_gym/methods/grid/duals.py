"""Bound a worst-case expectation by putting a price on transport.

For any price `l >= 0`, and any coupling with `E |X - Y|^p <= r^p`,

    E g(X) <= l + E sup over x of [g(x) - l (|x - Y| / r)^p]

and the best price is exact. Every price is sound, so the search for it may stop anywhere.
"""

import math
from collections.abc import Callable

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.gains.shells import climb, farthest, segments
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.growth import max_growth
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.methods.quantized.quantization import max_distance, quantize

_FINE_RUNGS, _COARSE_RUNGS = 56, 40
_PADDING = 1e-12


def _least_over_prices(bound: Callable[[float], float], scale: float) -> float:
    """Minimise a convex function that may be infinite at low prices, by thirds on a log scale."""
    low, high, least = -45.0, 30.0, math.inf
    for _ in range(32):
        places = low + (high - low) * 0.45, low + (high - low) * 0.55
        left, right = (np.fmin(bound(scale * math.exp(place)), np.inf) for place in places)
        low, high = (low, places[1]) if left < right else (places[0], high)
        least = min(least, left, right)
    return float(least)


def max_quadratic(ball: AmbiguityBall, matrix: Array) -> float:
    """Bound `g = [d, 1] @ matrix @ [d, 1]`, with `d` the offset from the mean; exact for order 2.

    Write the error as `W z` with `E |z|^2 <= 1`, where `W` is the radius or the root of the shape.
    With `H` the quadratic part and `2 v` the gradient at the centre's state, the supremum over `z`
    is `g + v' W (l - W' H W)^-1 W' v`, and `E v v'` follows from the centre's covariance.
    """
    hessian, slope, covariance = matrix[:-1, :-1], matrix[:-1, -1], ball.center.covariance
    nominal = matrix[-1, -1] + (hessian * covariance).sum()
    pulls = np.outer(slope, slope) + hessian @ covariance @ hessian
    metrics = [ball.radius * np.eye(len(slope))]
    if ball.shape is not None:
        variances, axes = np.linalg.eigh(ball.shape)
        metrics.append(axes * np.sqrt(np.maximum(variances, 0) + 1e-15 * variances[-1]))

    def rise(metric: Array) -> float:
        curvatures, axes = np.linalg.eigh(metric.T @ hessian @ metric)
        squares = np.abs(np.diagonal((metric @ axes).T @ pulls @ (metric @ axes)))
        floor = max(curvatures[-1], 0.0) * (1 + _PADDING)
        scale = math.sqrt(squares.sum())
        if scale == 0:
            return float(floor)
        return _least_over_prices(
            lambda extra: floor + extra + (squares / (floor - curvatures + extra)).sum(), scale
        )

    added = min(map(rise, metrics))
    size = abs(matrix[-1, -1]) + np.abs(hessian * covariance).sum() + added
    return float(nominal + added + _PADDING * size)


def _max_rise(cover: Array, price: float, order: int) -> Array:
    """Maximise the concave `jump + slope t - price t^order` on each segment."""
    near, far, jump, slope = cover
    if order == 1:
        distance = np.where(slope > price, far, near)
    else:
        distance = np.clip((slope / (order * price)) ** (1 / (order - 1)), near, far)
    return np.asarray(np.fmin(jump + slope * distance - price * distance**order, np.inf))


def max_by_shells(ball: AmbiguityBall, graph: Graph, locations: int) -> float:
    """Bound any `g`: quantize the centre, and bound `g` on nested cubes around each point.

    The quantization error joins the radius. At a distance `t` that lies between two rungs, `g`
    rises by at most `min(jump + slope t, limit)`, from the enclosures over the outer cube. Beyond
    the last rung `T` also `g <= size (t / T)^degree`, and if `degree <= p` and the price at `T`
    outweighs `size`, then the price outgrows `g` from there on.
    """
    order, dim = ball.order, ball.center.dim
    masses, points, error, _ = quantize(ball.center, locations, order)
    values, radius = evaluate(graph, points)[:, 0], ball.radius + error
    nominal = masses @ values + _PADDING * (masses @ np.abs(values))
    if radius == 0:
        return float(nominal)
    width = 30 * (radius + max_distance(ball.center, ball.center.mean, 2))
    last = 1e4 * (width + np.abs(points).max())
    fine = np.geomspace(radius / 2, width, _FINE_RUNGS, endpoint=False)
    rungs = np.append(fine, np.geomspace(width, last, _COARSE_RUNGS))
    space = np.array([[-np.inf] * dim, [np.inf] * dim])
    ladder = climb(graph, space, points, rungs, 2 * has_jumps(graph))
    slopes = farthest(np.zeros(1), ladder.slopes.low, ladder.slopes.high)[..., 0] * radius
    jumps, limits = ladder.slopes.jump_high[..., 0], ladder.high[..., 0] - values[:, None]
    cover = segments(ladder.near / radius, ladder.radii / radius, jumps, slopes, limits)
    cover = np.ascontiguousarray(np.moveaxis(cover, -1, 0))
    size, degree = max_growth(graph, last + np.linalg.norm(points, axis=1).max())

    def bound(price: float) -> float:
        rises, paid = _max_rise(cover, price, order), price * np.float64(last / radius) ** order
        if degree <= order and size <= paid and size < math.inf:
            rises[:, -1] = np.minimum(rises[:, -1], size - paid - values)
        return float(price + masses @ rises.max(axis=1).clip(0))

    # The rise within a few radii sets the scale of the price; where there is none, any rise does.
    heights = np.where(np.isfinite(limits) & (limits > 0), limits, 0.0)
    scale = heights[:, 0].max() + heights[:, _FINE_RUNGS].max() or heights.max() or 1.0
    return float(nominal + _least_over_prices(bound, scale) * (1 + _PADDING))
