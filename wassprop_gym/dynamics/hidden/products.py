"""One ball for several vectors, each of which is in its own ball given those before it."""

import itertools
from collections.abc import Sequence

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture

_PADDING = 1 + 1e-9


def _joined(centers: Sequence[GaussianMixture], places: Sequence[slice]) -> GaussianMixture:
    """Return the law of independent draws from the centres."""
    picks = np.array(list(itertools.product(*(range(len(each.weights)) for each in centers)))).T
    count, size = picks.shape[1], places[-1].stop
    weights, means, covariances = (
        np.ones(count),
        np.zeros((count, size)),
        np.zeros((count, size, size)),
    )
    for center, place, pick in zip(centers, places, picks, strict=True):
        weights *= center.weights[pick]
        means[:, place], covariances[:, place, place] = center.means[pick], center.covariances[pick]
    return GaussianMixture._computed(weights, means, covariances)


def own_shape(ball: AmbiguityBall) -> Array:
    """Return the smaller of the ball's two shapes: its own, and that of its radius."""
    rounded = np.diag(np.full(ball.center.dim, ball.radius * ball.radius))
    return rounded if ball.shape is None or np.trace(rounded) < np.trace(ball.shape) else ball.shape


def product(balls: Sequence[AmbiguityBall], shares: Array | None = None) -> AmbiguityBall:
    """Return a ball for the vectors end to end. It remembers them, for `parts_of`.

    Couple each vector with its centre, given all that was drawn before. The centres' draws are then
    independent, and the errors' powers add in the mean. For positive `shares` `a_i` that sum to 1,
    the shape `diag(Q_i / a_i)` gives `E[e' Q^-1 e] = sum a_i E[e_i' Q_i^-1 e_i] <= 1`. A vector
    with no error needs no share. The path bound takes a round shape if that has the smaller trace,
    which would spread one vector's error over all; so the radius is raised until it has not.
    """
    ends = np.cumsum([0, *(ball.center.dim for ball in balls)]).tolist()
    places = list(itertools.starmap(slice, itertools.pairwise(ends)))
    order, shape = min(2, *(ball.order for ball in balls)), None
    radius = float(np.linalg.norm([ball.radius for ball in balls], order))
    if order == 2 and radius < 1e150:
        blocks, shape = [own_shape(ball) for ball in balls], np.zeros((ends[-1], ends[-1]))
        weights = np.array([block.any() for block in blocks]) * (1.0 if shares is None else shares)
        for block, place, weight in zip(blocks, places, weights, strict=True):
            shape[place, place] = block * (_PADDING * weights.sum() / weight if weight else 0.0)
        radius = max(radius, float(np.sqrt(np.trace(shape) / len(shape))))
    whole = AmbiguityBall._computed(
        _joined([ball.center for ball in balls], places),
        radius * _PADDING,
        order,
        shape=shape,
        escaped=sum(ball.escaped for ball in balls),
        spread=np.concatenate([ball.spread for ball in balls]),
    )
    vars(whole)["_parts"] = list(zip(places, balls, strict=True))
    return whole


def parts_of(ball: AmbiguityBall) -> list[tuple[slice, AmbiguityBall]]:
    """Return the place and the ball of each vector of a `product`. Any other ball is one part."""
    return list(vars(ball).get("_parts", [(slice(None), ball)]))


def shifted(ball: AmbiguityBall, shift: Array) -> AmbiguityBall:
    center = ball.center
    moved = GaussianMixture._computed(center.weights, center.means + shift, center.covariances)
    return AmbiguityBall._computed(
        moved, ball.radius, ball.order, shape=ball.shape, escaped=ball.escaped, spread=ball.spread
    )


def marginal_law(law: GaussianMixture, place: slice) -> GaussianMixture:
    means, covariances = law.means[:, place].copy(), law.covariances[:, place, place].copy()
    return GaussianMixture._computed(law.weights, means, covariances)


def marginal(ball: AmbiguityBall, place: slice) -> AmbiguityBall:
    """Return a ball for some of the coordinates, under the same coupling.

    Their error is no longer than the whole, nor than their spreads allow. Its shape is their block
    `Q` of the shape, so its mean square is at most the largest eigenvalue of `Q`.
    """
    spread, shape = ball.spread[place], None if ball.shape is None else ball.shape[place, place]
    radius = min(ball.radius, _PADDING * float(np.linalg.norm(spread, min(ball.order, 2))))
    if shape is not None and np.isfinite(shape).all():
        radius = min(radius, _PADDING * float(np.sqrt(np.linalg.eigvalsh(shape)[-1].clip(0))))
    return AmbiguityBall._computed(
        marginal_law(ball.center, place),
        radius,
        ball.order,
        shape=None if shape is None else shape.copy(),
        escaped=ball.escaped,
        spread=spread,
    )
