"""What a funnel shows: boxes that hold the path, and balls around the mass that stays inside."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.methods.path.funnel import GAUSSIAN, Funnel

_HEAD = np.dtype([("level", "f8"), ("overflow", "i8")])


@by_reference
class Outline(NamedTuple):
    """A row for each step. The whole path is in the boxes, but for a chance of the head's `level`.

    The head's `overflow` is the first step whose remainder was not finite, or -1.
    """

    low: Array
    high: Array
    means: Array
    covariances: Array
    spreads: Array
    head: NDArray[Any]
    errors: Array  # (n,): the start's sure error


def empty_outline(steps: int, dim: int) -> Outline:
    low, high, means, spreads = np.zeros((4, steps + 1, dim))
    covariances = np.zeros((steps + 1, dim, dim))
    return Outline(low, high, means, covariances, spreads, np.zeros(1, _HEAD), np.zeros(dim))


@kernel
def outline_step(
    outline: Outline, step: int, funnel: Funnel, spent: float, gaussian: bool, limits: Array
) -> None:
    """Write a step's row. After a box that leaves the domain, nothing is known.

    Couple the state with the centre plus the Gaussian part. On paths that have stayed in the
    funnel, they differ by the sure parts and the kicks, whose `V` has a mean of at most `spent`. A
    part that is only sub-Gaussian is coupled independently, which adds at most twice its variance.
    """
    known = True
    for i in range(len(funnel.center) if step > 0 else 0):
        low, high = outline.low[step - 1, i], outline.high[step - 1, i]
        known = known and limits[0, i] <= low and high <= limits[1, i] and high < math.inf
    for i in range(len(funnel.center)):
        center, half = funnel.center[i], funnel.widths[i] if known else math.inf
        deviation, kicks, sure = funnel.extents[i, 0], funnel.extents[i, 1], funnel.extents[i, 2]
        spread = sure + kicks * math.sqrt(spent) + (0.0 if gaussian else 1.42 * deviation)
        outline.low[step, i], outline.high[step, i] = center - half, center + half
        outline.means[step, i], outline.spreads[step, i] = center, spread if known else math.inf
        for j in range(len(funnel.center)):
            outline.covariances[step, i, j] = funnel.shapes[i, j, GAUSSIAN]


@kernel
def outline_rest(outline: Outline, first: int) -> None:
    """Say that nothing is known from a step on."""
    outline.head[0]["overflow"] = first
    for step in range(first, len(outline.low)):
        for i in range(outline.low.shape[1]):
            outline.low[step, i], outline.high[step, i] = -math.inf, math.inf
            outline.means[step, i] = outline.means[step - 1, i] if step > 0 else 0.0
            outline.spreads[step, i] = math.inf
            for j in range(outline.low.shape[1]):
                outline.covariances[step, i, j] = 0.0


@kernel
def store_outline(outline: Outline, step: int, escaped: float, balls: Balls, slot: int) -> None:
    """Write a step's ball. Its `escaped` is the funnel's level, and what had `escaped` before."""
    dim, square = outline.low.shape[1], 0.0
    for i in range(dim):
        spread = balls.spreads[slot, i] = outline.spreads[step, i]
        balls.means[slot, 0, i], square = outline.means[step, i], square + spread * spread
        for j in range(dim):
            balls.covariances[slot, 0, i, j] = outline.covariances[step, i, j]
            balls.shapes[slot, i, j] = dim * spread * spread if i == j else 0.0
    head, balls.weights[slot, 0] = balls.heads[slot], 1.0
    head["count"], head["radius"] = 1, math.sqrt(square)
    head["escaped"] = min(escaped + outline.head[0]["level"], 1.0)
