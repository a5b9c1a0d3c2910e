"""Name the operation to blame for an unbounded gain."""

from collections.abc import Mapping

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose_nodes
from wassprop_gym.dynamics.gains.subdivision import inputs_of
from wassprop_gym.dynamics.graph.nodes import LOG, MUL, NAMES, POWER, TAN, Graph, edge_owners
from wassprop_gym.dynamics.tracing import Place, describe

_POWERS = {-1.0: "division", 0.5: "square root", 2.0: "square"}
_NAMED_INPUTS = 6


def _name(op: int, p: float) -> str:
    if op == POWER:
        return _POWERS.get(p, f"power {p:g}")
    return "product" if op == MUL else NAMES[op]


def blame(graph: Graph, low: Array, high: Array, places: Mapping[int, Place]) -> str:
    """Describe the first node that may be undefined, or infinitely steep, on rows `[x, u]`."""
    least, most, flattest, steepest = enclose_nodes(graph, low, high)
    steep = ~np.isfinite([flattest, steepest]).all(axis=0)
    steep &= graph.nodes["moves"][graph.edges["node"]]
    suspects = np.isnan(least) | np.isnan(most)
    suspects[edge_owners(graph)[steep]] = True
    if not suspects.any():
        return "its slope overflows"
    index, dim = int(suspects.argmax()), graph.state_dim
    op, start, _, p, _, _ = graph.nodes[index].item()
    read = np.flatnonzero(inputs_of(graph, np.arange(len(suspects)) == index))
    names = [f"x[{i}]" if i < dim else f"u[{i - dim}]" for i in read[:_NAMED_INPUTS]]
    subject = f"the {_name(op, p)}{describe(places.get(index))}, which depends on "
    subject += ", ".join(names) + (" and more" if len(read) > _NAMED_INPUTS else "")
    argument = graph.edges["node"][start]
    if op == TAN or op == LOG or (op == POWER and (p < 1 or np.isnan(least[index]))):
        return (
            f"{subject}, is undefined or infinitely steep somewhere between "
            f"{least[argument]:.3g} and {most[argument]:.3g}, the range found for its argument"
        ) + (" (write a length as sqrt(v @ v + 1e-6))" if op == POWER and p == 0.5 else "")
    return f"{subject}, has a slope that grows without limit"
