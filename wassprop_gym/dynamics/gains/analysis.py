"""Work out a map's `Gains`, once per domain and box of actions.

Every method here bounds one and the same matrix, the Jacobian wherever it exists, and so its mean
along any segment. That is why their results may be combined; anchored slopes may not be.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose_nodes, is_network
from wassprop_gym.dynamics.gains.layers import bound_layers
from wassprop_gym.dynamics.gains.norms import max_norms
from wassprop_gym.dynamics.gains.slopes import Gains, without_table
from wassprop_gym.dynamics.gains.subdivision import (
    Cells,
    cut_evenly,
    enclose_cells,
    inputs_of,
    refine,
)
from wassprop_gym.dynamics.gains.table import tabulate_gains
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph, has_jumps, is_affine

# Encloses the local slope of every edge, over a box of rows `[x, u]`.
LocalSlopes = Callable[[Graph, Array, Array], tuple[Array, Array]]

# Effort is counted, never timed, so that every machine finds the same bounds.
_FORMULA_CELLS = 48  # enclosures for each non-linear node
_NETWORK_CELLS = 512  # the same where intervals are loose enough to be worth seconds
_MOST_CELLS = 2**16
_MOST_WORK = 10**9  # enclosures times edges times columns
_MOST_AXES = 6
_TABLE_CELLS = 64**2
_TABLE_AXES = 3
_LEAST_SAVING = 0.01  # a table that saves less of the gain is not worth reading at every step


def interval_slopes(graph: Graph, low: Array, high: Array) -> tuple[Array, Array]:
    """The default `LocalSlopes`."""
    return enclose_nodes(graph, low, high)[2:]


def _bends(graph: Graph) -> NDArray[np.bool_]:
    """Mark the non-linear functions of the state. Only their inputs change a slope."""
    return np.asarray(graph.nodes["moves"] & (graph.nodes["op"] > AFFINE))


def _budget(graph: Graph) -> int:
    """Return how many enclosures the analysis may spend."""
    bends = int(_bends(graph).sum())
    wanted = bends * (_NETWORK_CELLS if is_network(graph) else _FORMULA_CELLS)
    work = (graph.state_dim + 2) * (len(graph.edges) + 10 * len(graph.nodes))
    return min(wanted, _MOST_CELLS, _MOST_WORK // work)


def _with_layers(graph: Graph, whole: Cells, local_slopes: LocalSlopes) -> Cells:
    slopes, gain = bound_layers(graph, *local_slopes(graph, whole.low[0], whole.high[0]))
    least, most = np.maximum(whole.least, slopes[0]), np.minimum(whole.most, slopes[1])
    gains = np.minimum(max_norms(least, most), gain)
    return whole._replace(least=least, most=most, gains=gains)


def _summary(cells: Cells) -> Gains:
    """No entry of a matrix exceeds its norm."""
    slopes = np.stack([cells.least.min(axis=0), cells.most.max(axis=0)])
    gain = float(min(cells.gains.max(), max_norms(*slopes)))
    return without_table(np.clip(slopes, -gain, gain), gain)


def _with_table(graph: Graph, whole: Cells, budget: int) -> Gains:
    """Spend half the budget evenly, on cells that refine the table's, and half where it tells."""
    dim, low, high = graph.state_dim, whole.low[0], whole.high[0]
    size = min(budget // 2, max(budget // 8, 256), _TABLE_CELLS)
    side = min(int(size ** (1 / dim) + 1e-9), 256)
    parts = max(int((budget // 2) ** (1 / dim) / side + 0.25), 1)
    cells = cut_evenly(graph, whole, np.array([side * parts] * dim + [1] * graph.action_dim))
    cells = refine(graph, cells, np.arange(dim), budget // 2)
    gains = _summary(cells)
    if not np.isfinite(gains.gain):
        return gains
    grid = np.array([low[:dim], (high[:dim] - low[:dim]) / side, np.full(dim, side)])
    table = tabulate_gains(graph, cells, grid, low[dim:])
    useful = table.min() < (1 - _LEAST_SAVING) * gains.gain
    return gains._replace(table=table, grid=grid) if useful else gains


def bound_gains(
    graph: Graph, low: Array, high: Array, local_slopes: LocalSlopes = interval_slopes
) -> Gains:
    """Bound the slopes over the box of rows `[x, u]`. The gain is infinite if they may be.

    Intervals and layer norms apply to every map. Branch and bound follows if the slopes depend on
    few bounded inputs, and the table if those are just a state's few coordinates. It is not for a
    map that jumps, whose branches are read beyond their own regions, nor for a flat domain, which
    may lie inside a kink.
    """
    whole = enclose_cells(graph, low[None], high[None])
    if is_affine(graph):
        return _summary(whole)
    if np.isfinite(whole.gains[0]):
        whole = _with_layers(graph, whole, local_slopes)
    dim, budget = graph.state_dim, _budget(graph)
    with np.errstate(over="ignore"):
        widths = high - low
    axes = np.flatnonzero(inputs_of(graph, _bends(graph)) & (widths > 0) & np.isfinite(widths))
    too_many = len(axes) > _MOST_AXES or 2 ** len(axes) > budget
    if has_jumps(graph) or not (widths[:dim] > 0).all() or not len(axes) or too_many:
        return _summary(whole)
    resolved = ((widths > 1e-6 * np.maximum(-low, high)) & (widths < 1e100))[:dim].all()
    if dim <= _TABLE_AXES and resolved and not widths[dim:].any() and budget >= 2 * 4**dim:
        return _with_table(graph, whole, budget)
    return _summary(refine(graph, whole, axes, budget))
