"""An `f` with further arguments: noise `w`, and unknown parameters `p`.

Its *whole* graph takes `[x, w, p]` as its state, and then the action.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, require_type
from wassprop_gym.dynamics.flows.ranges import Range, enclose_node, gated
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph, Node, list_nodes
from wassprop_gym.dynamics.tracing import Traced, TracingError, algebra, trace_lines
from wassprop_gym.dynamics.tracing.replay import redo, replay
from wassprop_gym.dynamics.tracing.tape import Form, Number, Tape
from wassprop_gym.regions import Box

_PADDING = 1 + 1e-12


def parameter_limits(parameters: Box | None) -> Array:
    """Return the two corners of the box."""
    if parameters is None:
        return np.zeros((2, 0))
    require_type(parameters, Box, "parameters", "Box(low, high)")
    if parameters.dims or parameters.of or not np.isfinite(parameters.high - parameters.low).all():
        raise ValueError(
            "parameters must be a plain Box(low, high), with finite limits for each entry of p, "
            f"got {parameters}"
        )
    return np.array([parameters.low, parameters.high])


def trace_whole(
    f: Callable[..., Any] | Graph | Traced, sizes: tuple[int, int], action_dim: int, limits: Array
) -> Traced:
    """Trace `f(x, u, w, p)` between limits of `[x, w, p]`. `sizes` are those of `x` and `w`."""
    dim, width = sizes[0], limits.shape[1]
    parts = {"w": slice(dim, sum(sizes)), "p": slice(sum(sizes), width)}
    parts = {name: part for name, part in parts.items() if part.start < part.stop}

    def joined(vector: Any, *action: Any) -> Any:
        assert callable(f)
        return f(vector[:dim], *action, *(vector[part] for part in parts.values()))

    try:
        law = joined if callable(f) else f
        return trace_lines(law, width, action_dim, low=limits[0], high=limits[1])
    except TracingError as error:
        shapes = {"x": dim, "u": action_dim} | {k: s.stop - s.start for k, s in parts.items()}
        shapes = {name: size for name, size in shapes.items() if size}
        raise TracingError(
            f"f is called as f({', '.join(shapes)}) here, with vectors of the sizes "
            f"{tuple(shapes.values())}, and that failed: {error.__cause__ or error}"
        ) from error


def with_values(whole: Graph, values: Array) -> Graph:
    """Return the graph of `(x, u)` for these values of `[w, p]`."""
    dim = whole.state_dim - len(values)
    tape = Tape(dim, whole.action_dim)
    return tape.finish(replay(whole, [*tape.inputs[:dim], *values.tolist(), *tape.inputs[dim:]]))


def _change(node: Node, values: list[Number], changes: list[Number], value: Number) -> Number:
    """Bound how far a node moves from its value, if its arguments move by at most `changes`."""
    if node.op == AFFINE:
        return algebra.combine(map(abs, node.weights), changes)
    local = enclose_node(
        node, [Range(a, a).widened(r) for a, r in zip(values, changes, strict=True)]
    )
    if not any(isinstance(each, Form) for each in (*values, *changes)):
        low, high = local.range
        return algebra.maximum(algebra.subtract(high, value), algebra.subtract(value, low))
    terms = [slope(change) for slope, change in zip(local.slopes, changes, strict=True)]
    if local.jumps:
        terms.append(gated(local.rough, algebra.scale(2.0, local.range.radius)))
    return algebra.combine([1.0] * len(terms), terms)


def parameter_error(whole: Graph, values: Array, reaches: Array, stated: Graph | None) -> Graph:
    """Bound how far `f` is from `with_values`, if `[w, p]` is within `reaches` of those values.

    By induction over the nodes, each is within its change of its nominal value: the change is its
    steepest slope over its arguments' ranges, times their changes, plus any jump. That holds at
    each step for every `p` in the box, and so for one that stays the same. A `stated` error is
    added.
    """
    dim = whole.state_dim - len(values)
    tape = Tape(dim, whole.action_dim)
    found: list[Number] = [*tape.inputs[:dim], *values.tolist(), *tape.inputs[dim:]]
    changes: list[Number] = [0.0] * dim + reaches.tolist() + [0.0] * whole.action_dim
    with np.errstate(all="ignore"):
        for node in list_nodes(whole)[len(found) :]:
            own, moved = ([each[a] for a in node.arguments] for each in (found, changes))
            found.append(redo(node, own))
            moves = any(change != 0 for change in moved)
            changes.append(_change(node, own, moved, found[-1]) if moves else 0.0)
    bounds = [algebra.scale(_PADDING, changes[output]) for output in whole.outputs]
    if stated is not None:
        bounds = list(map(algebra.add, bounds, replay(stated, tape.inputs)))
    try:
        return tape.finish(bounds)
    except TracingError:
        raise ValueError(
            "f is not finite for all of parameters; keep that box clear of the zeros of divisors, "
            "roots and logarithms"
        ) from None
