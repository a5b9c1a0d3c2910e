"""Angles, whose measurements may wrap around by a full turn."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.nodes import AFFINE, COS, SIN, TAN, Graph
from wassprop_gym.dynamics.graph.periods import SAME, after_turn


def find_angles(graph: Graph) -> Array:
    """Put 1 for each coordinate that enters a sine, and whose full turn is shown to change nothing.

    The coordinate's own output may turn with it.
    """
    feeds, nodes, dim = np.zeros(len(graph.nodes), dtype=bool), graph.nodes, graph.state_dim
    waves, angles = np.isin(nodes["op"], (SIN, COS, TAN)), np.zeros(dim)
    for index in range(len(nodes) - 1, -1, -1) if waves.any() else ():
        if waves[index] or (feeds[index] and nodes["op"][index] == AFFINE):
            feeds[graph.edges["node"][nodes["start"][index] : nodes["stop"][index]]] = True
    for i in np.flatnonzero(feeds[:dim]).tolist():
        changes = enumerate(after_turn(graph, i))
        angles[i] = all(each == SAME or (k, each) == (i, (1, 1)) for k, each in changes)
    return angles


@kernel
def wrap(before: float, after: float, residual: float) -> float:
    """Return the one turn, or 0, by which the measurement of an angle seems to have wrapped."""
    wrapped = max(abs(before), abs(after)) < 1.01 * math.tau and abs(residual) > math.pi
    return math.copysign(math.tau, residual) if wrapped else 0.0
