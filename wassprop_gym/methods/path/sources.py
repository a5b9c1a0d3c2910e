"""A ball of noise, or of starts, in the three terms that the path bound knows."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, interpreted, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls, center_mean
from wassprop_gym.distributions import AmbiguityBall, pack_ball
from wassprop_gym.methods.path.matrices import copy_matrix, dominate

_HEAD = np.dtype([("size", "f8"), ("gaussian", "?")], align=True)


@by_reference
class Source(NamedTuple):
    """A random vector `mean + g + d`.

    `g` is independent of the past, and `E exp(c' g) <= exp(c' covariance c / 2)` for every `c`; it
    is Gaussian if the head says so. Given the past, `E[d' shape^-1 d] <= 1`. The head's `size` is
    the trace of `shape`.
    """

    mean: Array
    covariance: Array
    shape: Array
    head: NDArray[Any]


def empty_source(dim: int) -> Source:
    return Source(np.zeros(dim), np.zeros((dim, dim)), np.zeros((dim, dim)), np.zeros(1, _HEAD))


@kernel
def _bound_mixture(balls: Balls, slot: int, source: Source, scratch: Array) -> None:
    """A mixture is a bounded offset and then a Gaussian, so their proxies of variance add.

    If `S >= o o'` for each offset `o`, then `c' o` lies within `sqrt(c' S c)` of 0, and by
    Hoeffding's lemma `S` is a proxy. So is any upper bound on the components' covariances.
    """
    offsets, outer, dim = source.shape, scratch[3], len(source.mean)
    offsets[:] = 0.0
    source.covariance[:] = 0.0
    for c in range(balls.heads[slot]["count"]):
        if balls.weights[slot, c] > 0:
            mean = balls.means[slot, c]
            for i in range(dim):
                for j in range(dim):
                    outer[i, j] = (mean[i] - source.mean[i]) * (mean[j] - source.mean[j])
            dominate(offsets, outer, 1.0, 6, scratch)
            dominate(source.covariance, balls.covariances[slot, c], 1.0, 6, scratch)
    for i in range(dim):
        for j in range(dim):
            source.covariance[i, j] += offsets[i, j]


@kernel
def read_source(balls: Balls, slot: int, source: Source, scratch: Array) -> None:
    """Read a ball of order 2. Its radius is a shape too, and the smaller of the two is taken."""
    head, dim, radius = source.head[0], len(source.mean), balls.heads[slot]["radius"]
    center_mean(balls, slot, source.mean)
    head["gaussian"] = balls.heads[slot]["count"] == 1
    if head["gaussian"]:
        copy_matrix(balls.covariances[slot, 0], source.covariance)
    else:
        _bound_mixture(balls, slot, source, scratch)
    trace = 0.0
    for i in range(dim):
        trace += balls.shapes[slot, i, i]
    shaped = trace < dim * radius * radius
    for i in range(dim):
        for j in range(dim):
            source.shape[i, j] = balls.shapes[slot, i, j] if shaped else 0.0
        source.shape[i, i] = source.shape[i, i] if shaped else radius * radius
    head["size"] = trace if shaped else dim * radius * radius
    if balls.order < 2:
        head["size"] = math.inf


_read_source = entry(interpreted(read_source))


def source_of(ball: AmbiguityBall) -> Source:
    dim = ball.center.dim
    source = empty_source(dim)
    _read_source(pack_ball(ball), 0, source, np.zeros((4, dim, dim)))
    return source
