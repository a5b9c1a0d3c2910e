"""Enclosures of a graph's values and slopes over boxes, by interval arithmetic.

For `x` in a box, `y` in an anchor box and a shared action, every node `v` satisfies

    v(x) - v(y) = S (x - y) + J

for some `S` and `J` inside the computed intervals. `J` is what a `where` may jump by. The proof is
by induction over the nodes; each rule stands in the docstring of its kernel. NaN marks a node that
may be undefined, and reaches the caller as `(-inf, inf)`. For a network, the functions that take
batches of boxes narrow the nodes' values by `forms` first.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.enclosures.forms import narrow
from wassprop_gym.dynamics.graph.evaluation import as_rows
from wassprop_gym.dynamics.graph.nodes import AFFINE, MAX, MIN, MUL, WHERE, Graph, edge_owners
from wassprop_gym.dynamics.graph.operations import at, bends_one_way, over

Interval = tuple[float, float]

_PADDING = 1e-13
_NETWORK_BENDS = 16
_CHUNK = 2**16  # boxes times nodes that are held at once


@by_reference
class Intervals(NamedTuple):
    """Working memory. The last axis of each array is `(low, high)`."""

    box: Array  # (nodes, 2) values over the box; the caller fills the inputs
    anchor: Array  # (nodes, 2) values over the anchor box, likewise
    slopes: Array  # (nodes, n + 1, 2): S, then J
    factors: Array  # (nodes, 2, 2): local slopes by the last two arguments, or by the only one


class Slopes(NamedTuple):
    """Bounds on `S` and `J` in `f(x) - f(y) = S (x - y) + J`."""

    low: Array
    high: Array
    jump_low: Array
    jump_high: Array


def empty_intervals(nodes: int, dim: int) -> Intervals:
    return Intervals(
        np.zeros((nodes, 2)),
        np.zeros((nodes, 2)),
        np.zeros((nodes, dim + 1, 2)),
        np.zeros((nodes, 2, 2)),
    )


@kernel
def _times(a: Interval, b: Interval) -> Interval:
    """Multiply intervals. An infinite end is a limit, so 0 times it is 0."""
    if not (a[0] <= a[1] and b[0] <= b[1]):
        return math.nan, math.nan
    low, high = math.inf, -math.inf
    for left in a:
        for right in b:
            product = 0.0 if left == 0 or right == 0 else left * right
            low, high = min(low, product), max(high, product)
    return low, high


@kernel
def _hull(a: Interval, b: Interval) -> Interval:
    if not (a[0] <= a[1] and b[0] <= b[1]):
        return math.nan, math.nan
    return min(a[0], b[0]), max(a[1], b[1])


@kernel
def _span(spans: Array, node: int) -> Interval:
    return spans[node, 0], spans[node, 1]


@kernel
def _slope(slopes: Array, node: int, column: int) -> Interval:
    return slopes[node, column, 0], slopes[node, column, 1]


@kernel
def padded(low: float, high: float) -> Interval:
    """Widen an interval for rounding, and read NaN as no knowledge."""
    if not (low <= high and low < math.inf and high > -math.inf):
        return -math.inf, math.inf
    return low - _PADDING * abs(low), high + _PADDING * abs(high)


@kernel
def _weighted_sum(graph: Graph, index: int, table: Array, offset: int, stride: int) -> Interval:
    """Sum an affine node's terms, reading node `i`'s interval at `offset + i * stride`."""
    low = high = 0.0
    for e in range(graph.nodes[index]["start"], graph.nodes[index]["stop"]):
        weight, place = graph.edges[e]["weight"], offset + graph.edges[e]["node"] * stride
        if weight != 0:
            flip = 1 if weight < 0 else 0
            low += weight * table.flat[place + flip]
            high += weight * table.flat[place + 1 - flip]
    return low, high


@kernel
def enclose_values(graph: Graph, spans: Array) -> None:
    """Enclose every node's value, given the inputs' intervals in `spans`."""
    for i in range(graph.state_dim + graph.action_dim, len(graph.nodes)):
        node = graph.nodes[i]
        op = node["op"]
        if op == AFFINE:
            low, high = _weighted_sum(graph, i, spans, 0, 2)
            spans[i, 0], spans[i, 1] = low + node["p"], high + node["p"]
            continue
        a = _span(spans, graph.edges[node["start"]]["node"])
        b = _span(spans, graph.edges[node["stop"] - 1]["node"])
        if op == WHERE and a[0] <= a[1]:
            chosen = _span(spans, graph.edges[node["start"] + 1]["node"])
            low, high = chosen if a[0] > 0 else b if a[1] <= 0 else _hull(chosen, b)
        elif not (a[0] <= a[1] and b[0] <= b[1]):
            low, high = math.nan, math.nan
        elif op == MUL:
            low, high = _times(a, b)
        elif op == MAX:
            low, high = max(a[0], b[0]), max(a[1], b[1])
        elif op == MIN:
            low, high = min(a[0], b[0]), min(a[1], b[1])
        else:
            low, high, _, _ = over(op, node["p"], node["q"], a[0], a[1])
        spans[i, 0], spans[i, 1] = low, high


@kernel
def _secant(op: int, p: float, q: float, x: float, y: float) -> Interval:
    """Enclose the slope of one chord, or return NaN if it has no finite length."""
    here, there = at(op, p, q, x)[0], at(op, p, q, y)[0]
    slope = (here - there) / (x - y)
    rounding = 1e-15 * (abs(here) + abs(there)) / abs(x - y)
    if not (math.isfinite(x - y) and math.isfinite(slope) and math.isfinite(rounding)):
        return math.nan, math.nan
    return slope - rounding, slope + rounding


@kernel
def _chord_slopes(op: int, p: float, q: float, x: Interval, y: Interval) -> Interval:
    """A chord's slope is a mean of derivatives between its ends.

    For a convex or concave operation it is also monotone in each end, so the chords between the
    lower ends and between the upper ends are the extremes.
    """
    low, high = _hull(x, y)
    _, _, least, most = over(op, p, q, low, high)
    if least < most and x != y and bends_one_way(op, p, q, low, high):
        chords = _hull(_secant(op, p, q, x[0], y[0]), _secant(op, p, q, x[1], y[1]))
        if chords[0] <= chords[1]:
            return max(least, chords[0]), min(most, chords[1])
    return least, most


@kernel
def _product_slopes(work: Intervals, a: int, b: int) -> tuple[Interval, Interval]:
    """`d(ab) = b(x) da + a(y) db = b(y) da + a(x) db`. Average the two if both are bounded."""
    ax, ay = _span(work.box, a), _span(work.anchor, a)
    bx, by = _span(work.box, b), _span(work.anchor, b)
    if not math.isfinite(ax[1] - ax[0]):
        return bx, ay
    if not math.isfinite(bx[1] - bx[0]):
        return by, ax
    return ((bx[0] + by[0]) / 2, (bx[1] + by[1]) / 2), ((ax[0] + ay[0]) / 2, (ax[1] + ay[1]) / 2)


@kernel
def _always_above(work: Intervals, a: int, b: int) -> bool:
    return bool(work.box[a, 0] >= work.box[b, 1] and work.anchor[a, 0] >= work.anchor[b, 1])


@kernel
def _select(work: Intervals, index: int, a: int, b: int, use_a: bool, use_b: bool) -> None:
    """The change of a selection lies between the changes of the arguments that it may select."""
    slopes, factors = work.slopes, work.factors
    for j in range(slopes.shape[1]):
        first, second = _slope(slopes, a if use_a else b, j), _slope(slopes, b if use_b else a, j)
        slopes[index, j, 0], slopes[index, j, 1] = _hull(first, second)
    factors[index, 0, 0], factors[index, 0, 1] = (0.0 if use_b else 1.0), (1.0 if use_a else 0.0)
    factors[index, 1, 0], factors[index, 1, 1] = (0.0 if use_a else 1.0), (1.0 if use_b else 0.0)


@kernel
def _add_jump(work: Intervals, index: int, test: int, a: int, b: int, ramp: float) -> None:
    """Pay for `where(test, a, b)` choosing differently at `x` and at `y`.

    The change is that of the branch chosen at `x`, plus `+-(a - b)(y)` if the choices differ. If
    `|test| >= margin` on the anchor box, they differ only when `test` changes by at least `margin`,
    so the jump is `k * d(test)` with `k` between 0 and `(a - b)(y) / margin`: a slope. That form is
    used if the switch is further than `ramp` from the anchor; else the jump goes into `J`.
    """
    slopes, dim = work.slopes, work.slopes.shape[1] - 1
    x, y = _span(work.box, test), _span(work.anchor, test)
    gap = work.anchor[a, 0] - work.anchor[b, 1], work.anchor[a, 1] - work.anchor[b, 0]
    margin, steepness = max(y[0], -y[1]), 0.0
    for j in range(dim):
        steepness += max(-slopes[test, j, 0], slopes[test, j, 1]) ** 2
    if margin > max(ramp * math.sqrt(steepness), 1e-150):
        rate = _hull((0.0, 0.0), (gap[0] / margin, gap[1] / margin))
        for j in range(dim + 1):
            low, high = _times(rate, _slope(slopes, test, j))
            slopes[index, j, 0] += low
            slopes[index, j, 1] += high
    else:
        turns = (-1.0 if y[1] > 0 >= x[0] else 0.0), (1.0 if x[1] > 0 >= y[0] else 0.0)
        low, high = _times(turns, gap)
        slopes[index, dim, 0] += low
        slopes[index, dim, 1] += high


@kernel
def propagate_slopes(graph: Graph, work: Intervals, ramp: float) -> None:
    """Enclose every node's `S` and `J`, once `enclose_values` has run on both boxes."""
    edges, slopes, factors, dim = graph.edges, work.slopes, work.factors, graph.state_dim
    for i in range(len(graph.nodes)):
        node = graph.nodes[i]
        op = node["op"]
        if i < dim or not node["moves"]:
            for j in range(dim + 1):
                slopes[i, j, 0] = slopes[i, j, 1] = 1.0 if i == j < dim else 0.0
            continue
        if op == AFFINE:
            for j in range(dim + 1):
                slopes[i, j, 0], slopes[i, j, 1] = _weighted_sum(
                    graph, i, slopes, 2 * j, 2 * dim + 2
                )
            continue
        a, b = edges[node["start"]]["node"], edges[node["stop"] - 1]["node"]
        if op == MAX or op == MIN:
            a_wins = _always_above(work, a, b) if op == MAX else _always_above(work, b, a)
            b_wins = _always_above(work, b, a) if op == MAX else _always_above(work, a, b)
            _select(work, i, a, b, a_wins or not b_wins, not a_wins)
        elif op == WHERE:
            test, a = a, edges[node["start"] + 1]["node"]
            x, y = _span(work.box, test), _span(work.anchor, test)
            _select(work, i, a, b, x[1] > 0, not x[0] > 0)
            if graph.nodes[test]["moves"] and (x[1] > 0 >= y[0] or y[1] > 0 >= x[0]):
                _add_jump(work, i, test, a, b, ramp)
        else:
            if op == MUL:
                by_a, by_b = _product_slopes(work, a, b)
            else:
                x, y = _span(work.box, a), _span(work.anchor, a)
                by_a, by_b = _chord_slopes(op, node["p"], node["q"], x, y), (0.0, 0.0)
            factors[i, 0, 0], factors[i, 0, 1] = by_a
            factors[i, 1, 0], factors[i, 1, 1] = by_b
            for j in range(dim + 1):
                low, high = _times(by_a, _slope(slopes, a, j))
                more = _times(by_b, _slope(slopes, b, j)) if op == MUL else by_b
                slopes[i, j, 0], slopes[i, j, 1] = low + more[0], high + more[1]


@kernel
def output_slope(work: Intervals, node: int, column: int) -> Interval:
    """Read an entry of `S`, or `J` at column `n`. It is unbounded if the node may be undefined."""
    defined = _hull(_span(work.box, node), _span(work.anchor, node))
    if not defined[0] <= defined[1]:
        return -math.inf, math.inf
    return padded(work.slopes[node, column, 0], work.slopes[node, column, 1])


@entry
def _enclose(
    graph: Graph, spans: Array, anchors: Array, work: Intervals, slopes: Array, fresh: bool
) -> None:
    """Fill `spans` from its inputs if it is `fresh`, and then any rows of `slopes`."""
    for row in range(len(spans)):
        if fresh:
            enclose_values(graph, spans[row])
        if slopes.shape[1] == 0:
            continue
        for i in range(len(graph.nodes)):
            work.anchor[i, 0] = work.box[i, 0] = spans[row, i, 0]
            work.anchor[i, 1] = work.box[i, 1] = spans[row, i, 1]
        if anchors.shape[1]:
            for i in range(graph.state_dim):
                work.anchor[i, 0], work.anchor[i, 1] = anchors[0, row, i], anchors[1, row, i]
            enclose_values(graph, work.anchor)
        propagate_slopes(graph, work, math.inf)
        for k, output in enumerate(graph.outputs):
            for j in range(graph.state_dim + 1):
                slopes[0, row, k, j], slopes[1, row, k, j] = output_slope(work, output, j)


def _boxes(low: ArrayLike, high: ArrayLike, width: int, count: int | None = None) -> Array:
    lower = as_rows(low, width, count)
    return np.stack([lower, as_rows(high, width, len(lower))])


class _Batch(NamedTuple):
    values: Array  # (2, rows, outputs)
    slopes: Array  # (2, rows, outputs, n + 1)
    errors: Array  # (rows, outputs), as `narrow` returns them
    work: Intervals  # of the last row


def is_network(graph: Graph) -> bool:
    """Tell whether so many non-linear nodes read the state that plain intervals are loose."""
    return bool((graph.nodes["moves"] & (graph.nodes["op"] > AFFINE)).sum() >= _NETWORK_BENDS)


def _batch(
    graph: Graph,
    boxes: Array,
    anchors: Array | None = None,
    *,
    with_slopes: bool = False,
    with_forms: bool | None = None,
) -> _Batch:
    """Networks get linear forms unasked, on boxes that have some finite side."""
    dim, rows, outputs = graph.state_dim, boxes.shape[1], len(graph.outputs)
    values, errors = np.empty((2, rows, outputs)), np.empty((rows, outputs))
    slopes = np.empty((2, rows if with_slopes else 0, outputs, dim + 1))
    work, size = empty_intervals(len(graph.nodes), dim), max(_CHUNK // len(graph.nodes), 1)
    anchors = np.empty((2, 0, dim)) if anchors is None else anchors
    if with_forms is None:
        with_forms = is_network(graph) and bool(np.isfinite(boxes[..., :dim]).all(0).any())
    for start in range(0, rows, size):
        part = slice(start, start + size)
        spans = np.empty((min(size, rows - start), len(graph.nodes), 2))
        spans[:, : boxes.shape[2]] = np.moveaxis(boxes[:, part], 0, -1)
        ends, found = anchors[:, part].copy(), slopes[:, part].copy()
        if with_forms:
            _enclose(graph, spans, ends, work, found[:, :0].copy(), True)
            errors[part] = narrow(graph, spans)
        _enclose(graph, spans, ends, work, found, not with_forms)
        values[:, part], slopes[:, part] = np.moveaxis(spans[:, graph.outputs], -1, 0), found
    return _Batch(values, slopes, errors, work)


def enclose(
    graph: Graph, low: ArrayLike, high: ArrayLike, *, with_forms: bool | None = None
) -> tuple[Array, Array]:
    """Enclose the outputs over each box of rows `[x, u]`. Forms are slow on a long graph."""
    boxes = _boxes(low, high, graph.state_dim + graph.action_dim)
    least, most = _batch(graph, boxes, with_forms=with_forms).values
    known = (least <= most) & (least < np.inf) & (most > -np.inf)
    least, most = np.where(known, least, -np.inf), np.where(known, most, np.inf)
    return least - _PADDING * np.abs(least), most + _PADDING * np.abs(most)


def max_bends(graph: Graph, low: ArrayLike, high: ArrayLike) -> Array:
    """Bound how far each output is from some affine function, over each box of rows `[x, u]`."""
    boxes = _boxes(low, high, graph.state_dim + graph.action_dim)
    return np.fmin(_batch(graph, boxes, with_forms=True).errors, np.inf)


def enclose_slopes(
    graph: Graph,
    low: ArrayLike,
    high: ArrayLike,
    anchor_low: ArrayLike | None = None,
    anchor_high: ArrayLike | None = None,
    *,
    with_forms: bool | None = None,
) -> Slopes:
    """Enclose the slopes between each box of rows `[x, u]` and its anchor box of states."""
    boxes, anchors = _boxes(low, high, graph.state_dim + graph.action_dim), None
    if anchor_low is not None:
        anchor_high = anchor_low if anchor_high is None else anchor_high
        anchors = _boxes(anchor_low, anchor_high, graph.state_dim, boxes.shape[1])
    least, most = _batch(graph, boxes, anchors, with_slopes=True, with_forms=with_forms).slopes
    return Slopes(least[..., :-1], most[..., :-1], least[..., -1], most[..., -1])


def enclose_nodes(graph: Graph, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Over one box, enclose each node's value and each edge's local slope; NaN if undefined.

    Edges into nodes that do not depend on the state, and conditions, get the slope 0.
    """
    boxes = _boxes(low[None], high[None], graph.state_dim + graph.action_dim)
    work = _batch(graph, boxes, with_slopes=True).work
    nodes, owner = graph.nodes, edge_owners(graph)
    place = np.arange(len(owner)) - nodes["start"][owner] - (nodes["op"][owner] == WHERE)
    local = work.factors[owner, np.clip(place, 0, 1)] * (place >= 0)[:, None]
    local = np.where((nodes["op"][owner] == AFFINE)[:, None], graph.edges["weight"][:, None], local)
    local[~nodes["moves"][owner]] = 0.0
    return work.box[:, 0], work.box[:, 1], local[:, 0], local[:, 1]
