"""Angles, whose measurements may wrap around by a full turn."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import AFFINE, COS, SIN, TAN, Graph


def find_angles(graph: Graph) -> Array:
    """Put 1 for each coordinate that enters a sine, and whose full turn changes nothing.

    That is tried at a few points. It is no bound: it only says which jumps are not read as noise.
    """
    feeds, nodes, dim = np.zeros(len(graph.nodes), dtype=bool), graph.nodes, graph.state_dim
    waves, angles = np.isin(nodes["op"], (SIN, COS, TAN)), np.zeros(dim)
    for index in range(len(nodes) - 1, -1, -1) if waves.any() else ():
        if waves[index] or (feeds[index] and nodes["op"][index] == AFFINE):
            feeds[graph.edges["node"][nodes["start"][index] : nodes["stop"][index]]] = True
    points = np.random.default_rng(0).uniform(0.1, 1, (4, dim + graph.action_dim))
    for i in np.flatnonzero(feeds[:dim]):
        turned = points + math.tau * np.eye(points.shape[1])[i]
        change = evaluate(graph, turned) - evaluate(graph, points)
        change[:, i] -= math.tau * (change[:, i] > math.pi)
        angles[i] = (np.abs(change) < 1e-6).all()
    return angles


@kernel
def wrap(before: float, after: float, residual: float) -> float:
    """Return the one turn, or 0, by which the measurement of an angle seems to have wrapped."""
    wrapped = max(abs(before), abs(after)) < 1.01 * math.tau and abs(residual) > math.pi
    return math.copysign(math.tau, residual) if wrapped else 0.0
