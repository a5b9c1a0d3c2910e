"""A closed loop as a linear system with sure errors, for as long as it stays in a box.

A saturation that is idle at the rest is cut out of the graph: its value becomes one more
coordinate of the box, and equals its argument while that is within the box. So "the backup does not
saturate" is a condition like the others, and a gain's size does not widen the remainders. A sum
of several coordinates that a non-linear function reads may be cut likewise. That takes the corners
off the box, where the error of a fitted model is large for lack of data.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import AFFINE, CLIP, HINGE, POWER, Graph, Node, list_nodes
from wassprop_gym.dynamics.tracing.replay import redo
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.episodes.probes import enclose_linearly
from wassprop_gym.methods.path.maps import PathMap, as_path_map

_MOST_CUTS = 32


class Basin(NamedTuple):
    """While the rows `rows @ e + shifts + row_errors @ s` are within `low` and `high`, a deviation
    `e` from the rest moves to `matrix @ e + offset + errors @ s`, for some `|s_i| <= 1`.

    The first rows are the coordinates themselves. The errors from column `bent` on are remainders.
    """

    matrix: Array
    offset: Array
    errors: Array
    rows: Array
    shifts: Array
    row_errors: Array
    low: Array
    high: Array
    bent: int


def _bending_inputs(graph: Graph) -> NDArray[np.bool_]:
    """Mark the coordinates that reach a non-linear node."""
    feeds, nodes = np.zeros(len(graph.nodes), dtype=bool), graph.nodes
    for index in range(len(nodes) - 1, -1, -1):
        if feeds[index] or nodes["op"][index] > AFFINE:
            feeds[graph.edges["node"][nodes["start"][index] : nodes["stop"][index]]] = True
    return np.asarray(feeds[: graph.state_dim])


def _bent_sums(graph: Graph, nodes: list[Node], cuts: list[int]) -> list[int]:
    """List the sums of several coordinates and cuts that a power or a hinge reads."""
    moves, found = graph.nodes["moves"], set()
    for node in nodes:
        if node.op in (POWER, HINGE) and (read := nodes[node.arguments[0]]).op == AFFINE:
            moving = [a for a in read.arguments if moves[a]]
            if len(moving) > 1 and all(a < graph.state_dim or a in cuts for a in moving):
                found.add(node.arguments[0])
    return sorted(found)


class CutLoop:
    """A loop around a rest, with its idle saturations cut out, and if asked its `sums`."""

    def __init__(self, loop: PathMap, rest: Array, sums: bool = False) -> None:
        graph, dim, nodes = loop.graph, len(rest), list_nodes(loop.graph)
        every = graph._replace(outputs=np.arange(len(nodes)))
        values = evaluate(every, np.r_[rest, np.zeros(graph.action_dim)][None])[0]
        cuts = [
            index
            for index, node in enumerate(nodes)
            if node.op == CLIP
            and graph.nodes["moves"][index]
            and _is_idle(values[node.arguments[0]], node.p, node.q)
        ][:_MOST_CUTS]
        cuts = sorted((cuts + (_bent_sums(graph, nodes, cuts) if sums else []))[:_MOST_CUTS])
        tape = Tape(dim + len(cuts), graph.action_dim)
        inputs: list[Number] = list(tape.inputs)
        numbers, free = [*inputs[:dim], *inputs[dim + len(cuts) :]], iter(inputs[dim:])
        read: list[Number] = []
        limits = np.outer([-1, 1], np.full(len(cuts), np.inf))
        for index, node in enumerate(nodes[len(numbers) :], len(numbers)):
            arguments = [numbers[a] for a in node.arguments]
            numbers.append(next(free) if index in cuts else redo(node, arguments))
            if index in cuts and node.op == CLIP:
                limits[:, len(read)] = node.p, node.q
            if index in cuts:
                read.append(arguments[0] if node.op == CLIP else redo(node, arguments))
        cut = tape.finish([*(numbers[index] for index in graph.outputs.tolist()), *read])
        self.dim, self.center, self.bending = dim, np.r_[rest, values[cuts]], _bending_inputs(cut)
        self.limits = np.hstack([loop.limits, limits])
        self.sums = [dim + k for k, index in enumerate(cuts) if nodes[index].op == AFFINE]
        self._map = as_path_map(
            cut, loop.slack, *np.outer([-1, 1], np.full(len(self.center), np.inf))
        )

    def basin(self, halves: Array) -> Basin | None:
        """Enclose the loop over a box around the rest. It binds only the coordinates that bend."""
        dim, center = self.dim, self.center
        low, high = (
            np.maximum(center - halves, self.limits[0]),
            np.minimum(center + halves, self.limits[1]),
        )
        low, high = (
            np.where(self.bending, low, center - 1),
            np.where(self.bending, high, center + 1),
        )
        matrix, offset, slack, bends = enclose_linearly(self._map, low, high)
        errors, offset = np.hstack([slack, bends]), offset + matrix @ center - center
        if (
            not np.isfinite(np.r_[matrix.ravel(), offset, errors.ravel()]).all()
            or (low > high).any()
        ):
            return None
        # A cut reads only earlier ones, so this matrix is triangular with a unit diagonal.
        whole = np.hstack([matrix[:, :dim], offset[:, None], errors])
        cuts = np.linalg.solve(np.eye(len(center) - dim) - matrix[dim:, dim:], whole[dim:])
        step, rows = (
            whole[:dim] + matrix[:dim, dim:] @ cuts,
            np.vstack([np.eye(dim, whole.shape[1]), cuts]),
        )
        unbound = ~self.bending & (np.arange(len(center)) < dim)
        low, high = np.where(self.bending, [low, high], self.limits) - center
        return Basin(
            *(step[:, :dim], step[:, dim], step[:, dim + 1 :]),
            *(rows[:, :dim], rows[:, dim], rows[:, dim + 1 :]),
            np.where(unbound, -np.inf, low),
            np.where(unbound, np.inf, high),
            slack.shape[1],
        )


def _is_idle(value: float, low: float, high: float) -> bool:
    margin = 1e-6 * (high - low) if np.isfinite(high - low) else 1e-9 * max(abs(value), 1.0)
    return bool(low + margin < value < high - margin)
