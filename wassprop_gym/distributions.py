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
    """A probability distribution that is a weighted sum of `M` Gaussians in `n` dimensions.

    It serves as the centre of an `AmbiguityBall`. For a single Gaussian, use
    `GaussianMixture.normal`. Here and throughout the library, an array argument may be a list, a
    NumPy array or a PyTorch tensor, and numerical results are float64.

    Args:
        weights: The probability of each component, of shape `(M,)`. They must sum to 1.
        means: The mean of each component, of shape `(M, n)`.
        covariances: The covariance of each component, of shape `(M, n, n)`. A covariance may be
            singular, so a coordinate may have no noise at all.

    Raises:
        ValueError: If the shapes do not agree, the weights are not probabilities, or a covariance
            is not symmetric and positive semidefinite.

    Attributes:
        weights: The weights, as a read-only array.
        means: The means, as a read-only array.
        covariances: The covariances, as a read-only array.

    Example:
        >>> import wassprop_gym as wp
        >>> mixture = wp.GaussianMixture([0.75, 0.25], [[0], [4]], [[[1]], [[1]]])
        >>> mixture.mean, mixture.covariance
        (array([1.]), array([[4.]]))
        >>> mixture.sample(5, rng=0).shape
        (5, 1)
    """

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
        """Build a single Gaussian.

        Args:
            mean: Its mean, of shape `(n,)`.
            covariance: One variance for all coordinates, a list of `n` variances, or a matrix of
                shape `(n, n)`. These are variances, not standard deviations.

        Returns:
            A mixture with one component.
        """
        center = as_vector(mean, "mean")
        matrix = _as_matrix(covariance, "covariance", center.size)
        return cls._computed(np.ones(1), center[None], matrix[None])

    @property
    def dim(self) -> int:
        """The number of coordinates, `n`."""
        return int(self.means.shape[1])

    @property
    def mean(self) -> Array:
        """The mean of the whole mixture, of shape `(n,)`."""
        return self.weights @ self.means

    @property
    def covariance(self) -> Array:
        """The covariance of the whole mixture, of shape `(n, n)`."""
        offsets = self.means - self.mean
        within = np.tensordot(self.weights, self.covariances, axes=1)
        return np.asarray(within + (offsets.T * self.weights) @ offsets)

    def sample(self, size: int, rng: np.random.Generator | int | None = None) -> Array:
        """Draw independent samples.

        Args:
            size: The number of samples.
            rng: A NumPy generator or a seed. By default the samples differ at each call.

        Returns:
            An array of shape `(size, n)`.
        """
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
    """The set of all distributions within a Wasserstein distance of a Gaussian mixture.

    A ball describes noise, or a state, whose distribution is known only approximately. The centre
    is your best guess, and the radius says how wrong that guess may be. A bound that is computed
    from a ball holds for every distribution in it, Gaussian or not.

    Args:
        center: The nominal distribution.
        radius: The largest Wasserstein distance from the centre, in the units of the state and
            with the Euclidean norm. For example, the centre shifted by `radius` is in the ball.
        order: The order of the distance, a positive integer. The default, 2, limits the root mean
            square distance by which mass is moved. A higher order allows fewer outliers.
        shape: A matrix `Q` that also limits the error in each direction, which helps if some
            coordinates are known better than others. A number or a vector is read as a diagonal.
            It needs `order=2`. By default only the radius limits the error.

    Raises:
        ValueError: If the radius is negative, or `shape` is not positive semidefinite or comes
            with another order than 2.

    Attributes:
        center: The nominal distribution.
        radius: The radius, which is infinite if nothing is known.
        order: The order of the distance.
        shape: The matrix `Q`, or None.
        escaped: An upper bound on the probability that the state has left the system's domain at
            an earlier step. It is 0 for a ball that you build yourself.

    Example:
        The centre alone exceeds 0.5 with a probability below one in a million. The bound for the
        ball is far higher, because even a small radius can move some mass a long way.

        >>> import numpy as np
        >>> import wassprop_gym as wp
        >>> ball = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.1**2), radius=0.004)
        >>> ball.mean_bounds()
        (array([-0.004]), array([0.004]))
        >>> round(ball.max_probability(wp.Box([0.5], [np.inf])), 4)
        0.0007

    Notes:
        **Definition.** The distribution of `X` is in the ball if `X` can be coupled with a sample
        `Xc` of the centre so that the error `e = X - Xc` satisfies::

            E |e|^order <= radius^order,   and with a shape also   E[e' Q^-1 e] <= 1.

        **Escaped mass.** A `System` with a `domain` is analysed inside that box only, so nothing
        is known of a trajectory after it has left. `escaped` bounds the share of those.

        - Probabilities hold for the real system: `max_probability` adds `escaped`,
          `min_probability` subtracts it, and a risk counts the exit once.
        - The radius, `mean_bounds` and `max_expectation` describe only the trajectories that have
          stayed inside. At order 2 the radius then means `E[|e|^2; stayed] <= radius^2`, and "the
          mean" is the centre's mean plus `E[e; stayed]`. The grid method of `certify` bounds the
          average over those trajectories instead.
        - If the slopes of `f` are unbounded and there is no domain, no ball holds all the mass.
          The balls then describe the trajectories that stay in a tube around the noise-free path,
          and `escaped` bounds the probability of having left that tube.
        - With a domain, `invariant_ball` returns `escaped = 1`, because it does not bound the
          probability of ever leaving.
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
        """A radius for each coordinate on its own, under the same coupling as `radius`.

        :meta private:
        """
        return np.asarray(vars(self)["_spread"])

    def mean_bounds(self) -> tuple[Array, Array]:
        """Bound the mean of every distribution in the ball.

        Returns:
            The arrays `(low, high)`, each of shape `(n,)`.

        Notes:
            The mean differs from the centre's by `E e`, and `|E e_i| <= E |e_i| <= r_i`. Here `r_i`
            is the radius, or a smaller bound on coordinate `i` alone, such as `sqrt(Q_ii)`.
        """
        mean = self.center.mean
        return mean - self.spread, mean + self.spread

    def max_probability(self, region: Region | Iterable[Region]) -> float:
        """Bound the probability of a region from above, for every distribution in the ball.

        Args:
            region: A region, or a list of regions, which stands for their union.

        Returns:
            The upper bound, which includes `escaped`.
        """
        inside = analysis().max_probability(self, as_regions(region, "region"))
        return min(1.0, inside + self.escaped)

    def min_probability(self, region: Region | Iterable[Region]) -> float:
        """Bound the probability of a region from below, for every distribution in the ball.

        Args:
            region: A region, or a list of regions, which stands for their union.

        Returns:
            The lower bound, from which `escaped` has been subtracted.
        """
        inside = analysis().min_probability(self, as_regions(region, "region"))
        return max(0.0, inside - self.escaped)

    def max_expectation(self, g: Callable[..., Any]) -> float:
        """Bound the expectation `E g(X)` from above, for every distribution in the ball.

        Args:
            g: A function from a state to one number, written as the `f` of a `System` is.

        Returns:
            The upper bound. It is exact for an affine `g`, and for a quadratic one at order 2. It
            is infinite if `g` is undefined somewhere, or grows faster than `|x|^order`.

        Raises:
            TracingError: If `g` cannot be traced.
        """
        return analysis().max_expectation(self, g)


def around_zero(dim: int, radius: float = 0.0) -> AmbiguityBall:
    """Return a ball around the point mass at zero. With the radius 0, it stands for no noise."""
    return AmbiguityBall(GaussianMixture.normal(np.zeros(dim), 0), radius)


def shape_of(ball: AmbiguityBall) -> Array:
    """Return the ball's shape, or else the round one of its radius."""
    return ball.radius**2 * np.eye(ball.center.dim) if ball.shape is None else ball.shape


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
