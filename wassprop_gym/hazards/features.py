"""The traced functions of regions with `of=`, kept so that a new specification traces nothing."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.conditions import affine_forms
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph, is_same
from wassprop_gym.dynamics.graph.periods import SAME, after_turn
from wassprop_gym.dynamics.tracing import trace_lines, traces_to
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.dynamics.tracing.tracer import Traced
from wassprop_gym.hazards.snapshot import Snapshot

_KEPT = 256


class Features:
    """A function of the state as a graph. It is callable, and is what files give as `of`."""

    def __init__(self, source: Graph | Traced) -> None:
        self.traced = source if isinstance(source, Traced) else Traced(source, {})
        self.graph, self.size = self.traced.graph, len(self.traced.graph.outputs)
        self.affine: tuple[Array, Array] | None = None
        self._periodic: set[int] = set()
        forms = affine_forms(self.graph)
        if all(output in forms for output in self.graph.outputs):
            rows = np.array([forms[output] for output in self.graph.outputs])
            self.affine = rows[:, :-1], rows[:, -1]

    def __repr__(self) -> str:
        return f"<a function of {self.graph.state_dim} coordinates>"

    def __hash__(self) -> int:
        return hash((self.size, len(self.graph.nodes)))

    def __eq__(self, other: Any) -> bool:
        """Compare graphs, so that a stored function equals the one that it was traced from."""
        try:
            graph = trace_features(other, self.graph.state_dim).graph
        except (TypeError, ValueError):
            return False
        return is_same(graph, self.graph)

    def __call__(self, states: Any) -> Array:
        points = np.asarray(states, dtype=np.float64)
        found = evaluate(self.graph, points.reshape(-1, points.shape[-1]))
        return found.reshape(*points.shape[:-1], self.size)

    def enclose(self, low: Array, high: Array) -> tuple[Array, Array]:
        return enclose(self.graph, low, high)

    def require_periodic(self, angles: Sequence[int]) -> None:
        """Refuse a function unless its graph shows that no full turn of an angle changes it."""
        for axis in set(angles) - self._periodic:
            if any(change != SAME for change in after_turn(self.graph, axis)):
                raise ValueError(
                    f"a region's function `of` changes when the angle x[{axis}] makes a full turn, "
                    "for all that its form shows; read the angle through np.sin and np.cos, or "
                    "pick it with dims=[...]"
                )
            self._periodic.add(axis)


_traces: dict[Hashable, Features] = {}


def trace_features(of: Callable[..., Any], dim: int) -> Features:
    """Trace a function, unless one with the same code has been traced on the same numbers.

    If it also reads objects, it is recorded again at each call, and counts as the same function
    only if the graph is the same.
    """
    if isinstance(of, Features):
        if of.graph.state_dim != dim:
            raise ValueError(f"`of` is {of}, but the state has dimension {dim}")
        return of
    snapshot = Snapshot(of)
    known = _traces.pop((snapshot.key, dim), None)
    if known is None or not (snapshot.complete or traces_to(of, known.graph)):
        known = Features(trace_lines(of, dim, name="of"))
    _traces[snapshot.key, dim] = known
    for key in list(_traces)[: -_KEPT // 2] if len(_traces) > _KEPT else ():
        _traces.pop(key, None)
    return known


@functools.lru_cache(maxsize=_KEPT)
def join(dim: int, *parts: Features) -> Graph:
    """Return one graph with the outputs of all parts, in order."""
    tape = Tape(dim, 0)
    return tape.finish([value for part in parts for value in replay(part.graph, tape.inputs)])
