"""Gaussian mixtures, and Wasserstein balls around them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.analysis import analysis
from wassprop_gym._base.checks import (
    Array,
    as_array,
    as_count,
    as_number,
    as_semidefinite,
    as_vector,
    frozen,
    require_type,
)
from wassprop_gym.bounds.balls import Balls, empty_balls
from wassprop_gym.regions import Region, as_regions


def _as_matrix(value: ArrayLike, name: str, dim: int) -> Array:
    array = as_array(value, name)
    if array.shape in ((), (dim,)):
        array = np.eye(dim) * array
    if array.shape != (dim, dim):
        raise ValueError(
            f"{name} must be a scalar, a diagonal of shape ({dim},) or a matrix of shape "
            f"({dim}, {dim}), got shape {array.shape}"
        )
    return as_semidefinite(array, name)


@dataclass(frozen=True, eq=False, init=False)
class GaussianMixture:
    """A weighted sum of Gaussians, whose covariances may differ and be singular."""

    weights: Array
    means: Array
    covariances: Array

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        masses = as_vector(weights, "weights")
        if (masses < 0).any() or abs(masses.sum() - 1) > 1e-6:
            raise ValueError(
                f"weights must be non-negative and sum to 1, got {masses} with the sum "
                f"{masses.sum():g}; divide non-negative weights by their sum"
            )
        centers = as_array(means, "means")
        if centers.ndim != 2 or len(centers) != len(masses) or centers.size == 0:
            raise ValueError(
                f"means must have shape ({len(masses)}, n), one row for each of the weights, "
                f"got shape {centers.shape}"
            )
        spreads = as_array(covariances, "covariances")
        wanted = (*centers.shape, centers.shape[1])
        if spreads.shape != wanted:
            raise ValueError(
                f"covariances must have shape {wanted}, one matrix for each of the means, "
                f"got shape {spreads.shape}"
            )
        # Leave weights that sum to 1 up to rounding as they are, so that copies are exact.
        total = masses.sum() if abs(masses.sum() - 1) > 1e-14 else 1.0
        self._fill(masses / total, centers, as_semidefinite(spreads, "covariances"))

    def _fill(self, weights: Array, means: Array, covariances: Array) -> None:
        vars(self).update(
            weights=frozen(weights), means=frozen(means), covariances=frozen(covariances)
        )

    @classmethod
    def _computed(cls, weights: Array, means: Array, covariances: Array) -> Self:
        """Adopt arrays that we computed ourselves, without checking or copying them."""
        mixture = object.__new__(cls)
        mixture._fill(weights, means, covariances)
        return mixture

    @classmethod
    def normal(cls, mean: ArrayLike, covariance: ArrayLike) -> Self:
        """Return one Gaussian. `covariance` is a scalar, a diagonal or a matrix of variances."""
        center = as_vector(mean, "mean")
        matrix = _as_matrix(covariance, "covariance", center.size)
        return cls._computed(np.ones(1), center[None], matrix[None])

    @property
    def dim(self) -> int:
        return int(self.means.shape[1])

    @property
    def mean(self) -> Array:
        return self.weights @ self.means

    @property
    def covariance(self) -> Array:
        offsets = self.means - self.mean
        within = np.tensordot(self.weights, self.covariances, axes=1)
        return np.asarray(within + (offsets.T * self.weights) @ offsets)

    def sample(self, size: int, rng: np.random.Generator | int | None = None) -> Array:
        """Draw an array of shape `(size, n)`."""
        size, generator = as_count(size, "size", 0), np.random.default_rng(rng)
        shares = self.weights.cumsum()
        chosen = (shares / shares[-1]).searchsorted(generator.random(size), side="right")
        draws = generator.standard_normal((size, self.dim))
        variances, axes = np.linalg.eigh(self.covariances)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
        if len(roots) == 1:
            return np.asarray(draws @ roots[0].T + self.means)
        for index in np.unique(chosen):
            draws[chosen == index] = draws[chosen == index] @ roots[index].T
        return np.asarray(draws + self.means[chosen])


@dataclass(frozen=True, eq=False, init=False)
class AmbiguityBall:
    """All laws within Wasserstein distance `radius` of `center`.

    A law belongs to the ball if it can be coupled with the centre so that the error `e = X - Xc`
    has `E |e|^order <= radius^order` and, with a `shape` Q, also `E[e' Q^-1 e] <= 1`.

    For a system with a domain, these expectations run over the mass that has not left the domain
    before, and `escaped` bounds the rest. Probabilities account for it. The radius, `mean_bounds`
    and `max_expectation` speak of the surviving mass only.
    """

    center: GaussianMixture
    radius: float
    order: int
    shape: Array | None
    escaped: float

    def __init__(
        self,
        center: GaussianMixture,
        radius: float,
        *,
        order: int = 2,
        shape: ArrayLike | None = None,
    ) -> None:
        require_type(center, GaussianMixture, "center", "GaussianMixture.normal(mean, covariance)")
        order = as_count(order, "order")
        if shape is not None and order != 2:
            raise ValueError(f"shape needs order=2, got order={order}; leave one of them out")
        matrix = None if shape is None else _as_matrix(shape, "shape", center.dim)
        self._fill(center, as_number(radius, "radius", infinite=True), order, matrix, 0.0, None)

    def _fill(
        self,
        center: GaussianMixture,
        radius: float,
        order: int,
        shape: Array | None,
        escaped: float,
        spread: Array | None,
    ) -> None:
        radius = np.inf if np.isnan(radius) else float(radius)
        limits = np.full(center.dim, radius)
        if shape is not None:
            limits = np.fmin(limits, np.sqrt(np.diagonal(frozen(shape))))
        vars(self).update(
            center=center,
            radius=radius,
            order=order,
            shape=shape,
            escaped=float(np.fmin(escaped, 1.0)),
            _spread=frozen(limits if spread is None else np.fmin(limits, spread)),
        )

    @classmethod
    def _computed(
        cls,
        center: GaussianMixture,
        radius: float,
        order: int,
        *,
        shape: Array | None = None,
        escaped: float = 0.0,
        spread: Array | None = None,
    ) -> Self:
        """Adopt a propagated ball. All of its bounds must hold under one coupling."""
        ball = object.__new__(cls)
        ball._fill(center, radius, order, shape, escaped, spread)
        return ball

    @property
    def spread(self) -> Array:
        """A radius for each coordinate on its own, under the same coupling as `radius`."""
        return np.asarray(vars(self)["_spread"])

    def mean_bounds(self) -> tuple[Array, Array]:
        """Return `(low, high)` around every mean in the ball: `|E e_i| <= E |e_i| <= spread_i`."""
        mean = self.center.mean
        return mean - self.spread, mean + self.spread

    def max_probability(self, region: Region | Iterable[Region]) -> float:
        """Bound from above the probability of a region, or of a union, over the whole ball."""
        inside = analysis().max_probability(self, as_regions(region, "region"))
        return min(1.0, inside + self.escaped)

    def min_probability(self, region: Region | Iterable[Region]) -> float:
        """Bound from below the probability of a region, or of a union, over the whole ball."""
        inside = analysis().min_probability(self, as_regions(region, "region"))
        return max(0.0, inside - self.escaped)

    def max_expectation(self, g: Callable[..., Any]) -> float:
        """Bound from above `E g(X)` over the whole ball, for a traceable scalar function `g`."""
        return analysis().max_expectation(self, g)


def around_zero(dim: int, radius: float = 0.0) -> AmbiguityBall:
    """Return a ball around the point mass at zero. With the radius 0, it stands for no noise."""
    return AmbiguityBall(GaussianMixture.normal(np.zeros(dim), 0), radius)


def store_ball(ball: AmbiguityBall, balls: Balls, slot: int) -> None:
    """Write a ball into kernel memory. A ball of higher order lies in that of a lower one."""
    center, count = ball.center, len(ball.center.weights)
    balls.heads[slot] = (count, ball.radius, ball.escaped)
    balls.weights[slot, :count] = center.weights
    balls.means[slot, :count] = center.means
    balls.covariances[slot, :count] = center.covariances
    round_shape = np.diag(np.full(center.dim, ball.radius * ball.radius))
    balls.shapes[slot] = round_shape if ball.shape is None else ball.shape
    balls.spreads[slot] = ball.spread


def pack_ball(ball: AmbiguityBall) -> Balls:
    """Return kernel memory that holds just this ball."""
    balls = empty_balls(1, len(ball.center.weights), ball.center.dim, min(ball.order, 2))
    store_ball(ball, balls, 0)
    return balls


def load_ball(balls: Balls, slot: int) -> AmbiguityBall:
    """Copy a ball out of kernel memory."""
    count, radius, escaped = balls.heads[slot].item()
    center = GaussianMixture._computed(
        balls.weights[slot, :count].copy(),
        balls.means[slot, :count].copy(),
        balls.covariances[slot, :count].copy(),
    )
    shaped = balls.order == 2 and 0 < radius < np.inf and np.isfinite(balls.shapes[slot]).all()
    return AmbiguityBall._computed(
        center,
        radius,
        balls.order,
        shape=balls.shapes[slot].copy() if shaped else None,
        escaped=escaped,
        spread=balls.spreads[slot],
    )
