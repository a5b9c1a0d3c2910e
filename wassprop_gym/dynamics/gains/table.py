"""For each cell of a grid, bound `|f(x) - f(y)| / |x - y|` for `y` in it and `x` anywhere."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.gains.subdivision import Cells
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph

_RINGS = 4
_BATCH = 16_384  # pairs of cells, so that the work stays in the processor's cache
_PADDING = 1e-9


class _Models(NamedTuple):
    """On a cell, `f(centre + d)` is within `errors` of `values + matrices @ d`. Cells come last."""

    places: Array  # (n, cells): the position in the grid
    values: Array  # (n, cells)
    matrices: Array  # (n, n, cells)
    errors: Array  # (n, cells)
    gains: Array  # (cells,): bounds on the Jacobian's norm


def _fit_models(graph: Graph, cells: Cells, grid: Array, action: Array) -> _Models:
    """Gather the finer `cells`, each of which lies in one cell of the grid."""
    (corner, widths), counts, dim = grid[:2], grid[2].astype(int), graph.state_dim
    places = np.indices(counts.tolist()).reshape(dim, -1)
    centers = (cells.low[:, :dim] + cells.high[:, :dim]) / 2
    homes = np.ravel_multi_index(((centers - corner) // widths).astype(int).T, counts, mode="clip")
    order = np.argsort(homes, kind="stable")
    starts = np.searchsorted(homes[order], np.arange(places.shape[1]))
    least = np.minimum.reduceat(cells.least[order], starts)
    most = np.maximum.reduceat(cells.most[order], starts)
    rows = np.hstack([corner + (places.T + 0.5) * widths, np.tile(action, (len(starts), 1))])
    values, middle = evaluate(graph, rows), (least + most) / 2
    errors = (most - least) / 2 @ (widths / 2)
    errors += 1e-14 * (np.abs(values) + np.abs(rows[:, :dim]).max() * np.abs(middle).sum(axis=2))
    gains = np.maximum.reduceat(cells.gains[order], starts)
    matrices = np.moveaxis(middle, 0, -1).copy()
    return _Models(places.astype(float), values.T.copy(), matrices, errors.T.copy(), gains)


def _nearby_gains(gains: Array, counts: NDArray[np.int64]) -> Array:
    """Row `k` has the largest gain within `k` cells on every axis, and the last row of all."""
    rings = [gains.reshape(counts)]
    for _ in range(_RINGS):
        padded = np.pad(rings[-1], 1, mode="edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, (3,) * len(counts))
        rings.append(windows.max(axis=tuple(range(-len(counts), 0))))
    return np.vstack([np.reshape(rings, (len(rings), -1)), np.full(len(gains), gains.max())])


def _squares(vectors: Array) -> Array:
    return np.asarray(np.einsum("i...,i...->...", vectors, vectors))


def _bound_anchors(models: _Models, nearby: Array, widths: Array, own: slice) -> Array:
    """Bound the gain for `y` in each of the cells `own`, by pairing it with every cell for `x`.

    A segment to a cell nearby stays nearby, so the Jacobians there bound its gain. For any other
    pair write `x - y = D + dx - dy` and `f(x) - f(y) = F + A dx - B dy + r`, where `D` and `F` are
    the differences between the centres. For any `g >= |B|`, `|f(x) - f(y)|^2 - g^2 |x - y|^2` is

        |F|^2 - g^2 |D|^2 + 2 (A'F - g^2 D) . dx - 2 (B'F - g^2 D) . dy + 2 F . r
        + |B (dx - dy) + e|^2 - g^2 |dx - dy|^2,    with e = (A - B) dx + r,

    and the last line is at most `|e|^2 + 2 g |e| |dx - dy|`. If the sum is at most `excess`, the
    squared gain is at most `g^2 + excess / (least distance)^2`. With `g` the largest gain between
    centres, the terms in `dx` vanish at the pair that matters most.
    """
    half, dim = widths / 2, len(widths)
    steps = models.places[:, None] - models.places[:, own, None]
    rings = np.abs(steps).max(axis=0).astype(np.int64)
    apart, change = (
        steps * widths[:, None, None],
        models.values[:, None] - models.values[:, own, None],
    )
    distances, lengths = _squares(apart), _squares(change)
    distances[rings == 0] = np.inf
    matrices = models.matrices[:, :, own]
    floor = np.maximum(nearby[1, own], np.linalg.norm(matrices, 2, axis=(0, 1)))
    square = np.maximum((lengths / distances).max(axis=1), floor**2)[:, None]
    errors = models.errors[:, None] + models.errors[:, own, None]
    excess = lengths - square * distances + 2 * (np.abs(change) * errors).sum(axis=0)
    for j in range(dim):
        far, near = models.matrices[:, j, None], matrices[:, j, :, None]
        for column in (far, near):
            excess += widths[j] * np.abs((column * change).sum(axis=0) - square * apart[j])
        errors += np.abs(far - near) * half[j]
    slack = _squares(errors)
    excess += slack + 2 * np.sqrt(square * slack) * np.linalg.norm(widths)
    gaps = _squares(np.maximum(np.abs(apart) - widths[:, None, None], 0.0))
    paired = np.where(rings > 1, square + np.maximum(excess, 0.0) / gaps, np.inf)
    along = np.take_along_axis(nearby[:, own].T, np.minimum(rings, _RINGS + 1), axis=1)
    return np.asarray(np.sqrt(np.fmin(paired, along**2).max(axis=1)))


def tabulate_gains(graph: Graph, cells: Cells, grid: Array, action: Array) -> Array:
    """Return `Gains.table` for `Gains.grid` under one action, from cells that refine the grid."""
    models = _fit_models(graph, cells, grid, action)
    nearby, size = _nearby_gains(models.gains, grid[2].astype(int)), len(models.gains)
    batch = max(_BATCH // size, 1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        parts = [
            _bound_anchors(models, nearby, grid[1], slice(start, start + batch))
            for start in range(0, size, batch)
        ]
    return np.concatenate(parts) * (1 + _PADDING)
