"""The moment cap: follow the state's distance from a point, and cap the radius with it.

A ball may spend its whole radius on crossing a jump, again at every step. The distance from a
well-chosen anchor does not suffer from that: at a fixed point that all branches share, no jump
is ever paid for.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.quantized.quantization import max_distance
from wassprop_gym.methods.quantized.step import least_radius, max_rounding

_FIXED_POINT_STEPS = 40


class Moment(NamedTuple):
    """`|X - anchor|_p <= distance`, over the mass that has not left the domain."""

    anchor: Array
    distance: float


def find_fixed_point(system: System, start: Array, action: Array, shift: Array) -> Array:
    """Look for a state of the domain with `f(x, action) + shift = x`, and return the best found.

    Each round takes Newton's step or the map's own, whichever leaves the smaller residual.
    """
    best, least = np.clip(start, system.low, system.high), math.inf
    points = best[None]
    with np.errstate(all="ignore"):
        for _ in range(_FIXED_POINT_STEPS):
            rows = np.hstack([points, np.tile(action, (len(points), 1))])
            values, jacobians = linearize(system.graph, rows)
            residuals = values + shift - points
            sizes = np.fmin(np.linalg.norm(residuals, axis=1), np.inf)
            k = int(sizes.argmin())
            if sizes[k] < least:
                best, least = points[k], sizes[k]
            matrix = np.eye(system.state_dim) - jacobians[k]
            if not (1e-15 * np.abs(points[k]).max() + 1e-100 < sizes[k] < math.inf):
                break
            newton = np.linalg.lstsq(np.nan_to_num(matrix, posinf=0, neginf=0), residuals[k])[0]
            points = np.clip(points[k] + np.array([newton, residuals[k]]), system.low, system.high)
    return np.asarray(best)


def add_noise(distance: float, spread: float, radius: float, order: int) -> float:
    """Bound `|V + w - E wc|_p`, for a vector `V` of the past with `|V|_p <= distance`.

    The centre's noise `wc`, with `|wc - E wc|_p <= spread`, is independent of the past, so for
    order 2 it adds in squares. The true noise may depend on the past, so its `radius` adds in full.
    """
    return (math.hypot(distance, spread) if order == 2 else distance + spread) + radius


def spread_before_noise(center: GaussianMixture, noise: GaussianMixture) -> float:
    """Bound the root of the total variance of `Z`, for a centre that is the law of `Z + wc`."""
    total, added = (max_distance(law, law.mean, 2) ** 2 for law in (center, noise))
    return math.sqrt(max(total * (1 + 1e-12) - added, 0.0))


def capped_radius(
    center: GaussianMixture, noise: AmbiguityBall, images: Sequence[tuple[Array, float]]
) -> float:
    """Bound the 2-distance from `f(X) + w` to the law of `Z + wc`, given moments of `f(X)`.

    Couple `w` with `wc`, and take `Z` independent of both and of the state. Then
    `E |f(X) - Z|^2 = E |f(X) - E Z|^2 + trace cov Z`.
    """
    mean = center.mean - noise.center.mean
    reach = min(reach + math.dist(image, mean) for image, reach in images)
    spread = spread_before_noise(center, noise.center)
    return (math.hypot(reach, spread) + noise.radius) * (1 + 1e-12)


class MomentCap:
    """Two chains of moments: one rests at a fixed point of `f`, and one follows the dynamics."""

    def __init__(self, system: System, bound: GainBound) -> None:
        self._system, self._bound = system, bound
        self.reset()

    def reset(self) -> None:
        """Forget the chains. The next step starts them from its ball."""
        self._moments: list[Moment] = []
        self._images: list[Moment] = []  # the last step's bounds on f(X), before the noise

    def _starts(self, ball: AmbiguityBall, action: Array, order: int) -> list[Moment]:
        """Let the ball tighten each chain, and move the second to the mean if that is nearer."""
        system, radius = self._system, least_radius(ball)

        def tightened(anchor: Array, distance: float = math.inf) -> Moment:
            return Moment(anchor, min(distance, radius + max_distance(ball.center, anchor, order)))

        mean = tightened(np.clip(ball.center.mean, system.low, system.high))
        if not self._moments:
            fixed = find_fixed_point(system, mean.anchor, action, np.zeros(system.state_dim))
            return [tightened(fixed), mean]
        resting, following = (tightened(*moment) for moment in self._moments)
        return [resting, following if following.distance < mean.distance else mean]

    def advance(self, ball: AmbiguityBall, action: Array) -> None:
        """Take one step from the state in `ball`. For anchors `p` and `p'`,

        X' - p' = (f(X) - f(p)) + (f(p) + E wc - p') + (w - E wc)
        """
        system, noise = self._system, self._system.noise
        order = min(ball.order, noise.order)
        starts = self._starts(ball, action, order)
        spread = max_distance(noise.center, noise.center.mean, order)
        self._images, self._moments = [], []
        for follows, (anchor, distance) in enumerate(starts):
            image = self._bound.images(anchor[None], action)[0]
            reach = self._bound.max_deviation(np.ones(1), anchor[None], action, distance, order)[0]
            if not np.abs(image).max() < 1e100:
                image, reach = anchor, math.inf
            arrival = image + noise.center.mean
            target = np.clip(arrival, system.low, system.high) if follows else anchor
            reach += max_rounding(image, arrival)
            self._images.append(Moment(image, reach))
            reach += math.dist(arrival, target)
            self._moments.append(Moment(target, add_noise(reach, spread, noise.radius, order)))

    def max_radius(self, center: GaussianMixture, order: int) -> float:
        """Bound the distance from the new state to a centre that is the law of `Z + wc`.

        Orders other than 2 go through the anchor.
        """
        if order != 2:
            return min(reach + max_distance(center, at, order) for at, reach in self._moments)
        return capped_radius(center, self._system.noise, self._images)
