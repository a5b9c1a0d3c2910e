"""Bound slopes layer by layer with matrix norms, in any dimension and with or without a domain."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph, edge_owners

Indices = NDArray[np.int64]

_MOST_ENTRIES = 2**26
_MOST_CENTRED_LAYERS = 32  # centring couples every pair of layers
_PADDING = 1e-12


class _Wiring(NamedTuple):
    """The edges that carry a change of the state."""

    sources: Indices
    owners: Indices
    bent: Indices  # which of them enter a non-linear node, in the order of their layers
    layers: Indices  # for each of those, the most non-linear nodes on a path to its owner
    stages: list[Indices]  # all of them, in groups that read only what earlier groups wrote


def _wire(graph: Graph, live: NDArray[np.bool_]) -> _Wiring:
    sources, ops = graph.edges["node"], graph.nodes["op"]
    depths = np.zeros((len(ops), 2), dtype=np.int64)
    for i in np.flatnonzero(graph.nodes["moves"])[graph.state_dim :]:
        edges = slice(graph.nodes["start"][i], graph.nodes["stop"][i])
        depths[i] = depths[sources[edges]].max(axis=0) + np.array([1, ops[i] != AFFINE])
    owners = edge_owners(graph)[live]
    stages, layers = depths[owners].T
    bent = np.flatnonzero(ops[owners] != AFFINE)
    bent = bent[np.argsort(layers[bent], kind="stable")]
    order = np.argsort(stages, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(stages[order])) + 1)
    return _Wiring(sources[live], owners, bent, layers[bent], groups)


def _transfers(graph: Graph, wiring: _Wiring, middle: Array, roots: Array) -> Array:
    """Return each node's change as a linear function of the state's change and of the `w`."""
    dim, count = graph.state_dim, len(wiring.bent)
    transfers = np.zeros((len(graph.nodes), dim + count))
    transfers[:dim, :dim] = np.eye(dim)
    transfers[wiring.owners[wiring.bent], dim + np.arange(count)] = roots
    for edges in wiring.stages:
        owners, rows = np.unique(wiring.owners[edges], return_inverse=True)
        sources, columns = np.unique(wiring.sources[edges], return_inverse=True)
        weights = np.zeros((len(owners), len(sources)))
        np.add.at(weights, (rows, columns), middle[edges])
        transfers[owners] += weights @ transfers[sources]
    return transfers


def _bound(graph: Graph, wiring: _Wiring, middle: Array, half: Array) -> tuple[Array, float]:
    """Bound the slopes and the gain, if each local slope is within `half` of `middle`.

    A bent edge passes on `middle * d + sqrt(half) * w`, where `d` is the change of its source and
    `|w| <= sqrt(half) |d|`. So every change is linear in the state's change and in the `w` of
    earlier layers, and the triangle inequality bounds each layer's `w` in turn: in norm by the
    blocks' spectral norms, and entry by entry by their absolute values.
    """
    dim, roots = graph.state_dim, np.sqrt(half)
    transfers = _transfers(graph, wiring, middle, roots)
    cuts = dim + np.append(np.unique(wiring.layers, return_index=True)[1], len(roots))
    blocks = [slice(start, stop) for start, stop in zip([0, *cuts], cuts, strict=False)]
    norms, entries = np.zeros(dim + len(roots)), np.eye(dim + len(roots), dim)
    norms[:dim] = 1.0

    def gain(rows: Array) -> float:
        if not np.isfinite(rows).all():
            return np.inf
        reached = np.unique(np.searchsorted(cuts, np.flatnonzero(rows.any(axis=0)), side="right"))
        return sum(norms[cuts[k] - 1] * np.linalg.norm(rows[:, blocks[k]], 2) for k in reached)

    for block in blocks[1:]:
        own = slice(block.start - dim, block.stop - dim)
        rows = roots[own, None] * transfers[wiring.sources[wiring.bent[own]]]
        norms[block], entries[block] = gain(rows), np.abs(rows) @ entries
    rows = transfers[graph.outputs]
    center, reach = rows[:, :dim], np.abs(rows[:, dim:]) @ entries[dim:]
    reach += _PADDING * (reach + np.abs(center))
    return np.stack([center - reach, center + reach]), gain(rows) * (1 + _PADDING)


def bound_layers(graph: Graph, local_low: Array, local_high: Array) -> tuple[Array, float]:
    """Bound the entries and the norm of the chain rule's product, for local slopes between limits.

    Centring each activation's slope on 0 gives at most the product of the layers' norms. Centring
    it on its middle keeps the cancellations between layers, as in Combettes and Pesquet's bound,
    and is usually far smaller. Both bound the same matrix, so the better of each is kept.
    """
    shape = (len(graph.outputs), graph.state_dim)
    slopes, gain = np.stack([np.full(shape, -np.inf), np.full(shape, np.inf)]), np.inf
    live = graph.nodes["moves"][graph.edges["node"]]
    low, high, wiring = local_low[live], local_high[live], _wire(graph, live)
    if len(graph.nodes) * (graph.state_dim + len(wiring.bent)) > _MOST_ENTRIES:
        return slopes, gain
    with np.errstate(invalid="ignore", over="ignore"):
        centers = [(low + high) / 2, (low + high) / 2]
        centers[0][wiring.bent] = 0.0
        for middle in centers[: 1 + (len(np.unique(wiring.layers)) <= _MOST_CENTRED_LAYERS)]:
            half = np.maximum(high - middle, middle - low)[wiring.bent]
            found, bound = _bound(graph, wiring, middle, half)
            slopes = np.stack([np.fmax(slopes[0], found[0]), np.fmin(slopes[1], found[1])])
            gain = float(np.fmin(gain, bound))
    return slopes, gain
