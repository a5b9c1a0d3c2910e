"""Bound `|f(x) - f(y)|` for `x` in one piece of a map that jumps, and any `y`.

Let `z` be the point of the piece's box nearest to `y`, `j` the piece's branch at `z` less `f(y)`,
and `S = A + E` the branch's slopes over the box, with `|E| <= slack`. Then `f(x) - f(y) = j + S s`
with `s = x - z`, and `|s| <= |x - y|`.
"""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import allocating_entry, kernel
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.gains.norms import max_norms
from wassprop_gym.dynamics.gains.pieces import Pieces
from wassprop_gym.dynamics.gains.shells import farthest, segment_excess, segments
from wassprop_gym.dynamics.graph.evaluation import evaluate

_SWEEPS = 12


class Branches(NamedTuple):
    """Each piece's branch under one action."""

    inputs: Array  # (pieces, m + conditions): what follows the state in a row of the graph
    low: Array  # (pieces, n): its values over the piece's box
    high: Array
    gains: Array  # (pieces,): bounds on |S|
    matrices: Array  # (pieces, n, n): A
    slack: Array  # (pieces,)
    stretches: Array  # (pieces, n): the singular values of A
    axes: Array  # (pieces, n, n): its right singular vectors, as rows
    normals: Array  # (pieces, faces, n): the piece's normals along those axes


class Approach(NamedTuple):
    """How each piece looks from each point `y`. Vectors are along the piece's `axes`."""

    segments: Array  # (points, pieces, 4)
    gaps: Array  # (points, pieces): |j|
    pulls: Array  # (points, pieces, n): A' j
    steps: Array  # (points, pieces, n): z - y
    margins: Array  # (points, pieces, faces): the piece is normals @ s <= margins


def bound_branches(pieces: Pieces, action_low: Array, action_high: Array) -> Branches:
    """Enclose each branch over its box. `inputs` carries `action_low`."""
    lower, upper = (
        np.hstack([side, np.tile(action, (len(side), 1)), pieces.choices])
        for side, action in ((pieces.low, action_low), (pieces.high, action_high))
    )
    slopes = enclose_slopes(pieces.branches, lower, upper)
    free = (pieces.low < pieces.high)[:, None]  # along other coordinates, s is 0
    slopes = slopes._replace(low=np.where(free, slopes.low, 0), high=np.where(free, slopes.high, 0))
    gains = max_norms(slopes.low, slopes.high)
    known = np.isfinite(gains)[:, None, None]
    matrices = (np.where(known, slopes.low, 0.0) + np.where(known, slopes.high, 0.0)) / 2
    _, stretches, axes = np.linalg.svd(matrices)
    return Branches(
        lower[:, pieces.low.shape[1] :].copy(),
        *enclose(pieces.branches, lower, upper),
        gains,
        matrices,
        max_norms(slopes.low - matrices, slopes.high - matrices),
        stretches,
        axes,
        pieces.faces[..., :-1] @ axes.swapaxes(1, 2),
    )


@kernel
def _max_concave(
    curvatures: Array, pull: Array, normals: Array, margins: Array, prices: Array
) -> float:
    """Bound `2 pull . s - sum(curvatures s^2)` from above, subject to `normals @ s <= margins`.

    By weak duality any `prices >= 0` give `sum(rest^2 / curvatures) + 2 prices . margins`,
    with `rest = pull - prices @ normals`. They are improved one at a time; `pull` becomes `rest`.
    """
    for face in range(len(margins)):
        prices[face] = 0.0
    for _ in range(_SWEEPS):
        moved = False
        for face in range(len(margins)):
            reach = stiffness = 0.0
            for i in range(len(pull)):
                reach += normals[face, i] * pull[i] / curvatures[i]
                stiffness += normals[face, i] ** 2 / curvatures[i]
            change = max((reach - margins[face]) / stiffness, -prices[face]) if stiffness else 0.0
            prices[face] += change
            moved |= abs(change) > 1e-6 * prices[face]
            for i in range(len(pull)):
                pull[i] -= change * normals[face, i]
        if not moved:
            break
    bound = 0.0
    for i in range(len(pull)):
        bound += pull[i] ** 2 / curvatures[i] * (1 + 1e-12)
    for face in range(len(margins)):
        bound += 2 * prices[face] * (margins[face] + 1e-12 * abs(margins[face]))
    return bound


@allocating_entry
def _min_distances(faces: Array, margins: Array) -> Array:
    """Bound from below the distance from the origin to each polytope `normals @ s <= margins`."""
    dim, distances = faces.shape[2], np.zeros(margins.shape[:2])
    ones, pull, prices = np.ones(dim), np.zeros(dim), np.zeros(faces.shape[1])
    for point in range(margins.shape[0]):
        for piece in range(margins.shape[1]):
            pull[:] = 0.0
            bound = _max_concave(ones, pull, faces[piece], margins[point, piece], prices)
            distances[point, piece] = math.sqrt(-bound) if bound < 0 else 0.0
    return distances


def approach(
    pieces: Pieces, branches: Branches, points: Array, values: Array, beyond: Array
) -> Approach:
    """Bound each piece by a segment, for the states further than `beyond` from each point.

    `|j + S s|` is at most `|j| + gain t`, and also `|j - S (z - y)| + gain t`, at the distance `t`.
    """
    points, values = points[:, None], values[:, None]
    nearest = np.clip(points, pieces.low, pieces.high)
    rest = np.broadcast_to(branches.inputs, (len(points), *branches.inputs.shape))
    rows = np.concatenate([nearest, rest], axis=2)
    gaps = (
        evaluate(pieces.branches, rows.reshape(-1, rows.shape[2])).reshape(nearest.shape) - values
    )
    steps, normals, offsets = nearest - points, pieces.faces[..., :-1].copy(), pieces.faces[..., -1]

    def times(matrices: Array, vectors: Array) -> Array:
        return np.ascontiguousarray(
            (vectors.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1)
        )

    sizes, lengths = np.linalg.norm(gaps, axis=2), np.linalg.norm(steps, axis=2)
    extended = np.linalg.norm(gaps - times(branches.matrices, steps), axis=2)
    jumps = np.fmin(sizes, extended + branches.slack * lengths)
    near = _min_distances(normals, offsets - times(normals, nearest - steps))
    near = np.maximum(np.maximum(near, lengths), beyond[:, None])
    far = np.maximum(farthest(points, pieces.low, pieces.high), lengths)
    return Approach(
        segments(near, far, jumps, branches.gains, farthest(values, branches.low, branches.high)),
        sizes,
        times(branches.axes @ branches.matrices.swapaxes(1, 2), gaps),
        times(branches.axes, steps),
        offsets - times(normals, nearest),
    )


@kernel
def _quadratic_excess(
    branches: Branches,
    seen: Approach,
    point: int,
    piece: int,
    gain: float,
    scale: float,
    work: Array,
) -> float:
    """Maximise `|j + S s|^2 - gain^2 |s + z - y|^2` over the piece; exact for an affine branch.

    `|j + S s|^2 <= |j + A s|^2 + slack (2 |j| |s| + (2 |A| + slack) |s|^2)`, and `2 |s|` is at most
    `scale + |s|^2 / scale`. What is left is a quadratic that is diagonal along the axes.
    """
    gap, slack, price = seen.gaps[point, piece], branches.slack[piece], gain * gain
    extra = slack * (gap / scale + 2 * branches.stretches[piece, 0] + slack)
    dim, bound = branches.stretches.shape[1], (gap * gap + slack * gap * scale) * (1 + 1e-12)
    for i in range(dim):
        step = seen.steps[point, piece, i]
        work[0, i] = price * (1 - 1e-12) - branches.stretches[piece, i] ** 2 - extra
        work[1, i] = seen.pulls[point, piece, i] - price * step
        bound -= price * step * step * (1 - 1e-12)
        if not work[0, i] > 0:
            return math.inf
    normals, margins = branches.normals[piece], seen.margins[point, piece]
    bound += _max_concave(work[0, :dim], work[1, :dim], normals, margins, work[2])
    return 0.0 if bound <= 0 else math.sqrt(bound) if bound < math.inf else math.inf


@allocating_entry
def max_piece_excess(
    branches: Branches, seen: Approach, gains: Array, order: int, scale: float
) -> Array:
    """Return `b` by gain and point, with `|f(x) - f(y)|^p <= (gain |x - y|)^p + b^p` on all pieces.

    `scale` is a typical `|x - y|`; it affects tightness only.
    """
    points, pieces, faces = seen.margins.shape
    excess, work = np.zeros((len(gains), points)), np.empty((3, max(faces, seen.steps.shape[2])))
    for g, gain in enumerate(gains):
        for point in range(points):
            for piece in range(pieces):
                bound = segment_excess(seen.segments[point, piece], gain, order)
                if order == 2 and bound > excess[g, point]:
                    exact = _quadratic_excess(branches, seen, point, piece, gain, scale, work)
                    bound = min(bound, exact)
                excess[g, point] = max(excess[g, point], bound)
    return excess
