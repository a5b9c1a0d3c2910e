"""Ambiguity balls as kernels see them: numbered slots in preallocated arrays."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference

HEAD = np.dtype([("count", "i8"), ("radius", "f8"), ("escaped", "f8")], align=True)


@by_reference
class Balls(NamedTuple):
    """Each slot has `count` components, and three bounds on the error under one coupling.

    They are the Euclidean `radius`, a radius per coordinate (`spreads`) and, for order 2 only, a
    matrix Q with `E[e' Q^-1 e] <= 1` (`shapes`).
    """

    heads: NDArray[Any]
    weights: Array
    means: Array
    covariances: Array
    shapes: Array
    spreads: Array
    order: int


def empty_balls(slots: int, components: int, dim: int, order: int) -> Balls:
    return Balls(
        np.zeros(slots, dtype=HEAD),
        np.zeros((slots, components)),
        np.zeros((slots, components, dim)),
        np.zeros((slots, components, dim, dim)),
        np.zeros((slots, dim, dim)),
        np.zeros((slots, dim)),
        order,
    )


@kernel
def copy_ball(source: Balls, origin: int, target: Balls, slot: int) -> None:
    dim = source.means.shape[2]
    head, copy = source.heads[origin], target.heads[slot]
    copy["count"], copy["radius"], copy["escaped"] = head["count"], head["radius"], head["escaped"]
    for c in range(head["count"]):
        target.weights[slot, c] = source.weights[origin, c]
        for i in range(dim):
            target.means[slot, c, i] = source.means[origin, c, i]
            for j in range(dim):
                target.covariances[slot, c, i, j] = source.covariances[origin, c, i, j]
    for i in range(dim):
        target.spreads[slot, i] = source.spreads[origin, i]
        for j in range(dim):
            target.shapes[slot, i, j] = source.shapes[origin, i, j]


@entry
def center_mean(balls: Balls, slot: int, mean: Array) -> None:
    for i in range(len(mean)):
        total = 0.0
        for c in range(balls.heads[slot]["count"]):
            total += balls.weights[slot, c] * balls.means[slot, c, i]
        mean[i] = total


@entry
def store_point(ball: Balls, state: Array, errors: Array) -> None:
    """Write the ball around a state whose error `e` has `E[e_i^2] <= errors_i^2`.

    The radius is the norm of `errors`, and `n diag(errors^2)` is a shape.
    """
    square = 0.0
    for i in range(len(state)):
        ball.means[0, 0, i], ball.spreads[0, i] = state[i], errors[i]
        for j in range(len(state)):
            ball.covariances[0, 0, i, j] = ball.shapes[0, i, j] = 0.0
        ball.shapes[0, i, i] = len(state) * errors[i] ** 2
        square += errors[i] ** 2
    head = ball.heads[0]
    head["count"], head["radius"], head["escaped"] = 1, math.sqrt(square), 0.0
    ball.weights[0, 0] = 1.0
