"""Enclosures over boxes that carry linear forms through the graph, as zonotopes do.

Every input, and every non-linear node's own error, is a *symbol* that ranges over [-1, 1]. At each
point of the box there are values of the symbols for which every node is within `rest` of
`center + row . symbols`. The proof is by induction: a node is an affine function of its arguments,
give or take an error that is bounded over their ranges, and that error defines the new symbol.
Terms that share a symbol cancel, where intervals would add their widths. Once there is no room for
more symbols, errors join `rest`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, inline_kernel, kernel, summing_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.enclosures.lines import enclose_by_lines
from wassprop_gym.dynamics.graph.nodes import AFFINE, HINGE, MAX, MIN, MUL, OUTWARD, WHERE, Graph

_ROUNDING = 1e-14  # of the sizes of a node's terms
_SLIGHT = 1e-12  # likewise: an error that is not worth a symbol
_MOST_SYMBOLS = 1024
_MOST_ENTRIES = 2**22


_FORM = np.dtype(
    [
        ("center", "f8"),
        ("rest", "f8"),
        ("size", "f8"),  # bounds the sum of the sizes of the form's terms
        ("length", "u8"),  # the row is 0 from here on
        ("own", "f8"),  # the weight of the node's own symbol, which is kept out of its row
        ("symbol", "u8"),
    ]
)


@by_reference
class Zonotope(NamedTuple):
    """Working memory."""

    forms: NDArray[Any]
    rows: Array  # (nodes, symbols)


def empty_zonotope(graph: Graph) -> Zonotope:
    nodes, inputs = len(graph.nodes), graph.state_dim + graph.action_dim
    bends = min(int((graph.nodes["op"] > AFFINE).sum()), _MOST_SYMBOLS, _MOST_ENTRIES // nodes)
    return Zonotope(np.zeros(nodes, _FORM), np.zeros((nodes, inputs + bends)))


@summing_kernel
def _reach(work: Zonotope, i: int, first: int) -> float:
    """Bound the terms of a node's row from the symbol `first` on, and its `rest`."""
    total = 0.0
    for weight in work.rows[i, first : np.int64(work.forms[i]["length"])]:
        total += abs(weight)
    return float(total * (1 + _ROUNDING) + work.forms[i]["rest"])


@kernel
def _begin(work: Zonotope, i: int, constant: float) -> None:
    form = work.forms[i]
    for k in range(form["length"]):
        work.rows[i, k] = 0.0
    form["center"], form["rest"] = constant, _ROUNDING * abs(constant)
    form["length"], form["own"], form["symbol"] = 0, 0.0, 0


@inline_kernel
def _add(work: Zonotope, i: int, weight: float, source: int) -> None:
    """Add a multiple of another node's form."""
    form, term, row, added = work.forms[i], work.forms[source], work.rows[i], work.rows[source]
    if weight != 0:
        form["center"] += weight * term["center"]
        form["rest"] += abs(weight) * (term["rest"] + _ROUNDING * term["size"])
        form["length"] = max(form["length"], term["length"], term["symbol"] + np.uint64(1))
        for k in range(term["length"]):
            row[k] += weight * added[k]
        row[term["symbol"]] += weight * term["own"]


@kernel
def _relax(graph: Graph, spans: Array, work: Zonotope, i: int) -> tuple[float, float, float]:
    """Write the affine part of a non-linear node. Return its own error, and bounds on its value.

    `a b = b0 a + a0 b - a0 b0 + (a - a0)(b - b0)`, `max(a, b) = b + relu(a - b)` and
    `min(a, b) = a - relu(a - b)`. The error is NaN if the node has no such form.
    """
    node = graph.nodes[i]
    op, p, q = node["op"], node["p"], node["q"]
    a, b = graph.edges[node["start"]]["node"], graph.edges[node["stop"] - 1]["node"]
    low, high, by_a, by_b = spans[a, 0], spans[a, 1], 0.0, 0.0
    offset, own, bottom, top = 0.0, 0.0, -math.inf, math.inf
    if op == WHERE:
        a = graph.edges[node["start"] + 1]["node"]
        by_a, by_b = (1.0 if low > 0 else 0.0), (1.0 if high <= 0 else 0.0)
        own = 0.0 if by_a + by_b == 1 else math.nan
    elif op == MUL:
        by_a, by_b = (spans[b, 0] + spans[b, 1]) / 2, (low + high) / 2
        offset, own = -by_a * by_b, (high - low) * (spans[b, 1] - spans[b, 0]) / 4
    else:
        if op == MAX or op == MIN:
            _begin(work, i, 0.0)
            _add(work, i, 1.0, a)
            _add(work, i, -1.0, b)
            center, reach, p = work.forms[i]["center"], _reach(work, i, 0), 0.0
            low = max(low - spans[b, 1], center - reach)
            high = min(high - spans[b, 0], center + reach)
        if op == OUTWARD or not 0 < high - low < math.inf:
            return math.nan, bottom, top
        by_a, least, most, bottom, top = enclose_by_lines(
            HINGE if op == MAX or op == MIN else op, p, q, low, high
        )
        offset = (least + most) / 2 - by_a * (low + high) / 2
        slack = _ROUNDING * max(-least, most)
        own, bottom, top = (most - least) / 2 + slack, bottom - slack, top + slack
        if op == MAX:
            by_b, bottom, top = 1 - by_a, max(spans[a, 0], spans[b, 0]), math.inf
        elif op == MIN:
            by_a, by_b, offset = 1 - by_a, by_a, -offset
            bottom, top = -math.inf, min(spans[a, 1], spans[b, 1])
    _begin(work, i, offset)
    _add(work, i, by_a, a)
    _add(work, i, by_b, b)
    return own, bottom, top


@summing_kernel
def _sum(graph: Graph, spans: Array, work: Zonotope, i: int) -> tuple[float, float]:
    """Write an affine node's form, and return the interval sum of its narrowed arguments."""
    node = graph.nodes[i]
    low = high = node["p"]
    _begin(work, i, node["p"])
    for edge in graph.edges[node["start"] : node["stop"]]:
        weight, source = edge["weight"], edge["node"]
        if weight != 0:
            _add(work, i, weight, source)
            left, right = weight * spans[source, 0], weight * spans[source, 1]
            low, high = low + min(left, right), high + max(left, right)
    return low, high


@kernel
def _narrow_box(graph: Graph, spans: Array, work: Zonotope) -> None:
    """A node with no finite form starts afresh from its interval, with a symbol of its own."""
    inputs, symbols = graph.state_dim + graph.action_dim, 0
    for i in range(len(graph.nodes)):
        own, low, high = math.nan, -math.inf, math.inf
        if graph.nodes[i]["op"] == AFFINE:
            own, (low, high) = 0.0, _sum(graph, spans, work, i)
        elif i >= inputs:
            own, low, high = _relax(graph, spans, work, i)
        form, least, most = work.forms[i], spans[i, 0], spans[i, 1]
        reach = _reach(work, i, 0) + own
        if reach + abs(form["center"]) + (most - least) < math.inf:
            low, high = max(low, form["center"] - reach), min(high, form["center"] + reach)
            spans[i, 0] = min(max(least, low), most)
            spans[i, 1] = max(min(most, high), spans[i, 0])
        else:
            _begin(work, i, (least + most) / 2)
            own = reach = (most - least) / 2
        form["size"] = abs(form["center"]) + reach
        if i < inputs or (own > _SLIGHT * form["size"] and symbols < work.rows.shape[1]):
            form["own"], form["symbol"] = own, symbols
            symbols += 1
        else:
            form["rest"] += own


@entry
def _narrow(graph: Graph, spans: Array, work: Zonotope, errors: Array) -> None:
    inputs = graph.state_dim + graph.action_dim
    for box in range(len(spans)):
        _narrow_box(graph, spans[box], work)
        for k, i in enumerate(graph.outputs):
            errors[box, k] = _reach(work, i, inputs) + work.forms[i]["own"] if i >= inputs else 0.0


def narrow(graph: Graph, spans: Array) -> Array:
    """Narrow enclosures `(boxes, nodes, 2)` of all nodes, in place. NaN stays NaN.

    Return, for each box and output, how far it may be from an affine function of the inputs.
    """
    errors = np.empty((len(spans), len(graph.outputs)))
    _narrow(graph, spans, empty_zonotope(graph), errors)
    return errors
