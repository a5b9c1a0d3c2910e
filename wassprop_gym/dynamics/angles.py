"""Find the coordinates whose measurements may wrap around by a full turn."""

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.dynamics.graph import AFFINE, CLIP, COS, SIN, TAN, Graph


def find_angles(graph: Graph) -> NDArray[np.bool_]:
    """Mark the coordinates that enter a sine, cosine or tangent, through sums and clips."""
    feeds, nodes = np.zeros(len(graph.nodes), dtype=bool), graph.nodes
    waves = np.isin(nodes["op"], (SIN, COS, TAN))
    for index in range(len(nodes) - 1, -1, -1) if waves.any() else ():
        if waves[index] or (feeds[index] and nodes["op"][index] in (AFFINE, CLIP)):
            feeds[graph.edges["node"][nodes["start"][index] : nodes["stop"][index]]] = True
    return feeds[: graph.state_dim]
