"""Choose the points at which a new trace is compared with its function."""

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import Graph, Node, build_graph, list_nodes

_POINTS = 24
_NEWTON_STEPS = 24
_DISTANCES = (-0.5, -1e-3, 1e-3, 0.5)  # from an edge, as shares of the edge's own distance from 0
_NEGLIGIBLE = 1e-12
_KINK_WORK = 4e5  # how many edges of the graph one Newton step may visit for the sake of kinks


def _with_actions(low: Array, high: Array, action_dim: int) -> tuple[Array, Array]:
    free = np.full(action_dim, np.inf)
    return np.append(low, -free), np.append(high, free)


def probe_points(low: Array, high: Array, action_dim: int) -> Array:
    """Return seeded rows `[x, u]`, with `x` in the box. Unbounded entries take several scales."""
    rng = np.random.default_rng(0)
    low, high = _with_actions(low, high, action_dim)
    free = rng.normal(size=(_POINTS, len(low))) * np.resize([1.0, 0.1, 5.0], (_POINTS, 1))
    free[::2, len(low) - action_dim :] = rng.integers(0, 3, (_POINTS // 2, action_dim))
    share = rng.uniform(size=free.shape)
    return np.select(
        [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)],
        [(1 - share) * low + share * high, low + abs(free), high - abs(free)],
        free,
    )


def _kink_margins(node: Node) -> list[Node]:
    """Return the numbers that change sign where a continuous node changes its branch."""
    if node.op in (ops.MAX, ops.MIN):
        return [Node(ops.AFFINE, node.arguments, (1.0, -1.0))]
    limits = {ops.HINGE: [0.0], ops.CLIP: [node.p, node.q]}.get(node.op, [])
    return [Node(ops.AFFINE, node.arguments, (1.0,), -at) for at in limits if np.isfinite(at)]


def _margins(graph: Graph) -> tuple[Graph, int]:
    """Map `[x, u]` to the margins of all conditions, then of all kinks. Count the conditions."""
    nodes = list_nodes(graph)
    tests = sorted({node.arguments[0] for node in nodes if node.op in (ops.TEST, ops.WHERE)})
    tests = [index for index in tests if nodes[index].op != ops.TEST]
    kinks = [margin for node in nodes for margin in _kink_margins(node)]
    outputs = [*tests, *range(len(nodes), len(nodes) + len(kinks))]
    return build_graph(nodes + kinks, outputs, graph.state_dim + graph.action_dim, 0), len(tests)


def _toward_edges(
    margins: Graph, chosen: NDArray[np.intp], points: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Move each point by Newton's method to where its margin is 0. Return the unit normals too."""
    rows = np.arange(len(points))
    for _ in range(_NEWTON_STEPS):
        values, slopes = (found[rows, chosen] for found in linearize(margins, points))
        lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
        normals = np.nan_to_num(slopes / lengths)
        steps = np.nan_to_num(values[:, None] / lengths * normals, posinf=0.0, neginf=0.0)
        reach = 1e7 + abs(points)  # a flat margin would throw the point out of every float's range
        points, before = np.clip(points - np.clip(steps, -reach, reach), low, high), points
        if np.allclose(points, before, rtol=1e-6, atol=0):
            break
    return points, normals


def edge_points(graph: Graph, starts: Array, low: Array, high: Array) -> Array:
    """Return rows `[x, u]` on both sides of each condition, and of kinks that `starts` miss.

    Edges are found by local search. A large network has only some of its kinks searched for.
    """
    if not np.isin(graph.nodes["op"], (ops.TEST, ops.HINGE, ops.CLIP, ops.MAX, ops.MIN)).any():
        return starts[:0]
    (margins, tests), (low, high) = _margins(graph), _with_actions(low, high, graph.action_dim)
    values = evaluate(margins, starts)
    missed = np.flatnonzero(~((values > 0).any(axis=0) & (values < 0).any(axis=0)))
    affordable = int(_KINK_WORK / (len(margins.edges) * margins.state_dim))
    chosen = np.append(np.arange(tests), missed[missed >= tests][:affordable])
    nearest = np.argmin(np.nan_to_num(abs(values), nan=np.inf), axis=0)
    found = [starts[:0]]
    for batch in np.split(chosen, range(64, len(chosen), 64)) if len(chosen) else ():
        edges, normals = _toward_edges(margins, batch, starts[nearest[batch]], low, high)
        edges[abs(edges) < _NEGLIGIBLE] = 0.0  # there, rounding decides a test like `x + 1 > 1`
        sizes = abs(edges * normals).sum(axis=1, keepdims=True)
        across = np.where(sizes > _NEGLIGIBLE, sizes, 1.0) * normals
        for direction in (across, edges):  # the second leads past a corner where two edges meet
            found += [np.clip(edges + share * direction, low, high) for share in _DISTANCES]
    return np.unique(np.vstack(found), axis=0)
