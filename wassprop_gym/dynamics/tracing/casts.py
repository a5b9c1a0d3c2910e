"""Give a traced value a NumPy type, where the graph can follow what that type does to it.

The graph is the function in exact arithmetic. So float32 and float64 change nothing, while a cast
that may truncate, wrap around or round coarsely is refused.
"""

import math
from collections.abc import Sequence

import numpy as np

from wassprop_gym.dynamics.graph import nodes as graph
from wassprop_gym.dynamics.graph.nodes import Node
from wassprop_gym.dynamics.tracing.errors import TracingError
from wassprop_gym.dynamics.tracing.logic import Value, as_number, as_truth
from wassprop_gym.dynamics.tracing.tape import Form, Number, Range

DOUBLE = np.dtype(np.float64)
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


def _sum_range(weights: Sequence[float], parts: Sequence[Range], constant: float) -> Range:
    if None in parts or not all(float(w).is_integer() for w in (constant, *weights)):
        return None
    ends = [sorted(w * end for end in part or ()) for w, part in zip(weights, parts, strict=True)]
    return constant + sum(end[0] for end in ends), constant + sum(end[1] for end in ends)


def _node_range(node: Node, known: Sequence[Range]) -> Range:
    parts = [known[index] for index in node.arguments[node.op == graph.WHERE :]]
    if node.op == graph.AFFINE:
        return _sum_range(node.weights, parts, node.p)
    if None in parts:
        return None
    ends = [end for part in parts for end in part or ()]
    if node.op == graph.MUL:
        ends = [a * b for a in ends[:2] for b in ends[2:]]
    elif node.op == graph.CLIP:
        ends = [min(max(end, node.p), node.q) for end in ends]
    elif node.op == graph.HINGE and node.p.is_integer():
        ends = [0.0, *(end if end > 0 else node.p * end for end in ends)]
    elif node.op == graph.POWER and node.p.is_integer() and node.p > 0:
        ends = [0.0, *np.power(ends, node.p).tolist()]
    elif node.op not in (graph.WHERE, graph.MAX, graph.MIN):
        return None
    return (min(ends), max(ends)) if all(end.is_integer() for end in ends) else None


def is_whole_within(number: Number, low: float, high: float) -> bool:
    """Tell whether a number is sure to be an integer between these limits, as a count is."""
    if not isinstance(number, Form):
        return float(number).is_integer() and low <= number <= high
    known = number.tape.ranges
    for node in number.tape.nodes[len(known) :]:
        known.append(_node_range(node, known))
    parts = [known[index] for index in number.terms]
    found = _sum_range(list(number.terms.values()), parts, number.constant)
    return found is not None and low <= found[0] and found[1] <= high


def _exact_integers(dtype: np.dtype) -> tuple[float, float]:
    """Return the limits of the integers that both this type and the graph hold exactly."""
    if dtype.kind == "f":
        return -2048, 2048
    return max(np.iinfo(dtype).min, -(2**53)), min(np.iinfo(dtype).max, 2**53)


def cast(value: Value, dtype: np.dtype) -> Value:
    """Return what an array of this type holds once `value` is stored in it."""
    if dtype.kind == "b":
        return as_truth(value)
    if dtype.kind not in "iuf":
        raise TracingError(f"it must compute with real numbers, got the type {dtype}")
    number = as_number(value)
    if dtype.kind == "f" and dtype.itemsize >= 8:
        return number
    if not isinstance(number, Form):
        whole = dtype.kind != "f" and math.isfinite(number)
        return float(np.array(int(number) if whole else number).astype(dtype))
    if dtype.kind == "f" and dtype.itemsize == 4:
        number.tape.epsilon = _SINGLE_EPSILON
    elif not is_whole_within(number, *_exact_integers(dtype)):
        raise TracingError(
            f"a traced value becomes {dtype}, by astype, by being stored in such an array or by "
            "arithmetic on truth values or integers, and may be rounded or wrap around; compute "
            "in float64 or float32, and convert a condition with 1.0 * condition"
        )
    return number
