"""Work out a map's `Gains`, once per domain and box of actions."""

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.dynamics.enclosure import enclose_slopes
from wassprop_gym.dynamics.gains import Gains, without_table
from wassprop_gym.dynamics.graph import Graph


def bound_gains(graph: Graph, low: Array, high: Array) -> Gains:
    """Bound the slopes over the box of rows `[x, u]`. The gain is infinite if they are."""
    found = enclose_slopes(graph, low[None], high[None])
    slopes = np.stack([found.low[0], found.high[0]])
    if not np.isfinite(slopes).all():
        return without_table(slopes, np.inf)
    middle, half = slopes.mean(axis=0), (slopes[1] - slopes[0]) / 2
    norms = [np.linalg.norm(matrix, 2) for matrix in (middle, half, np.abs(middle) + half)]
    return without_table(slopes, min(norms[0] + norms[1], norms[2]) * (1 + 1e-13))
