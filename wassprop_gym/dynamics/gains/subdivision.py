"""Bound the Jacobian over a box by branch and bound.

A segment crosses finitely many cells, so the mean Jacobian along it is a convex combination of
matrices from the cells' enclosures. It lies in their hull, and its norm is at most their largest.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose_slopes
from wassprop_gym.dynamics.gains.norms import max_norms
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.graph.nodes import Graph

_TOLERANCE = 1e-3  # of the gain
_ROUNDS = 40
_SAMPLED = 64  # cells per round whose centres are tried


class Cells(NamedTuple):
    """Boxes of rows `[x, u]`, each with bounds on the Jacobian's entries and norm."""

    low: Array
    high: Array
    least: Array
    most: Array
    gains: Array

    def take(self, which: NDArray[np.int64]) -> "Cells":
        return Cells(*(part[which] for part in self))


def inputs_of(graph: Graph, nodes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark the inputs on which any of the marked nodes depends."""
    marked = nodes.copy()
    for i in range(len(marked) - 1, -1, -1):
        if marked[i]:
            marked[graph.edges["node"][graph.nodes["start"][i] : graph.nodes["stop"][i]]] = True
    return np.asarray(marked[: graph.state_dim + graph.action_dim])


def enclose_cells(graph: Graph, low: Array, high: Array, parents: Cells | None = None) -> Cells:
    """Enclose the Jacobian over boxes. What bounds it on a parent bounds it on the parts."""
    least, most, _, _ = enclose_slopes(graph, low, high)
    if parents is not None:
        least, most = np.maximum(least, parents.least), np.minimum(most, parents.most)
    gains = np.minimum(max_norms(least, most), np.inf if parents is None else parents.gains)
    return Cells(low, high, least, most, gains)


def cut_evenly(graph: Graph, whole: Cells, counts: NDArray[np.int64]) -> Cells:
    """Cut one cell into `counts[i]` equal parts along each axis `i`."""
    places = np.indices(counts.tolist()).reshape(len(counts), -1).T
    parents = whole.take(np.zeros(len(places), dtype=np.int64))
    low, high = parents.low.copy(), parents.high.copy()
    for axis in np.flatnonzero(counts > 1):
        edges = np.linspace(whole.low[0, axis], whole.high[0, axis], counts[axis] + 1)
        low[:, axis], high[:, axis] = edges[places[:, axis]], edges[places[:, axis] + 1]
    return enclose_cells(graph, low, high, parents)


def _halve(graph: Graph, cells: Cells, axes: NDArray[np.int64], widths: Array) -> Cells:
    """Cut each cell across the one of `axes` on which it is longest, in units of `widths`."""
    rows = np.arange(len(cells.low))
    axis = axes[((cells.high[:, axes] - cells.low[:, axes]) / widths).argmax(axis=1)]
    parents = cells.take(np.tile(rows, 2))
    low, high = parents.low.copy(), parents.high.copy()
    high[rows, axis] = low[len(rows) + rows, axis] = low[rows, axis] / 2 + high[rows, axis] / 2
    return enclose_cells(graph, low, high, parents)


def _sample(graph: Graph, cells: Cells) -> Array:
    """Return the finite Jacobians at the cells' centres."""
    with np.errstate(invalid="ignore"):
        centers = cells.low / 2 + cells.high / 2
    points = np.where(np.isfinite(centers), centers, np.clip(0.0, cells.low, cells.high))
    jacobians = linearize(graph, points)[1]
    return np.asarray(jacobians[np.isfinite(jacobians).all(axis=(1, 2))])


def refine(graph: Graph, cells: Cells, axes: NDArray[np.int64], budget: int) -> Cells:
    """Halve the cells whose bounds most exceed all Jacobians seen, for `budget` more enclosures.

    The Jacobians seen only steer the search, and enter no bound.
    """
    widths = cells.high[:, axes].max(axis=0) - cells.low[:, axes].min(axis=0)
    least, most, gain = np.array(np.inf), np.array(-np.inf), 0.0
    batch, tried = max(budget // 16, 1), np.argsort(-cells.gains, kind="stable")[:_SAMPLED]
    for _ in range(_ROUNDS):
        seen = _sample(graph, cells.take(tried))
        if len(seen):
            least, most = np.minimum(least, seen.min(axis=0)), np.maximum(most, seen.max(axis=0))
            gain = max(gain, np.linalg.norm(seen, 2, axis=(1, 2)).max())
        beyond = np.maximum(least - cells.least, cells.most - most).max(axis=(1, 2))
        excess = np.maximum(cells.gains - gain, beyond / 2)
        order = np.argsort(-excess, kind="stable")
        count = min(int((excess > _TOLERANCE * gain).sum()), batch, budget // 2)
        if count == 0:
            break
        halves, kept = _halve(graph, cells.take(order[:count]), axes, widths), order[count:]
        cells = Cells(*map(np.concatenate, zip(halves, cells.take(kept), strict=True)))
        budget, tried = budget - 2 * count, np.arange(0, 2 * count, 1 + 2 * count // _SAMPLED)
    return cells
