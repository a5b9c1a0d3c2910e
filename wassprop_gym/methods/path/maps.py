"""The map that runs, with every sure error as an input of its graph."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.nodes import AFFINE, MUL, OUTWARD, WHERE, Graph, list_nodes
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape

ABSOLUTE, OWN, OVERALL = range(3)  # the columns of `PathMap.slack`


@by_reference
class PathMap(NamedTuple):
    """A graph whose last inputs are *slack*: they may take any value in an interval around 0.

    Slack input `j` has the half-width `ABSOLUTE + OWN |x_j| + OVERALL max |x|`.

    For an ODE, the rows of `waypoints` are the nodes of the state, of the state after each substep,
    and of the margin around their chords. Any other map has no rows.
    """

    graph: Graph
    slack: Array
    limits: Array  # (2, n): the domain
    directions: int  # how many its relaxation may measure the funnel in
    affine: bool  # in all inputs
    waypoints: NDArray[np.int64]


def count_directions(graph: Graph) -> int:
    """Behind an outward node all is constant over the funnel."""
    moves = graph.nodes["moves"].copy()
    if (outward := graph.nodes["op"] == OUTWARD).any():
        varies = (moves & ~outward).tolist()
        for index, node in enumerate(list_nodes(graph)):
            if node.arguments:
                moves[index] = reads = any(varies[argument] for argument in node.arguments)
                varies[index] &= reads
    ops = graph.nodes["op"][moves]
    return int((ops > AFFINE).sum() + np.isin(ops, (MUL, WHERE)).sum())


def as_path_map(graph: Graph, slack: Array, low: Array, high: Array) -> PathMap:
    affine = bool((graph.nodes["op"] <= AFFINE).all())
    none = np.zeros((0, graph.state_dim), dtype=np.int64)
    return PathMap(graph, slack, np.array([low, high]), count_directions(graph), affine, none)


class MapBuilder:
    """Records a map, and hands out its slack inputs."""

    def __init__(self, state_dim: int, action_dim: int, slack: int) -> None:
        self._tape, self._rows = Tape(state_dim, action_dim + slack), np.zeros((slack, 3))
        inputs: list[Number] = list(self._tape.inputs)
        self.state, self.action = inputs[:state_dim], inputs[state_dim : state_dim + action_dim]
        self._slack, self._used = inputs[state_dim + action_dim :], 0

    def slack(self, half_width: float) -> Number:
        self._rows[self._used, ABSOLUTE] = half_width
        self._used += 1
        return self._slack[self._used - 1]

    def control(
        self, controller: Graph, misread: bool, relative: Array, absolute: Array
    ) -> list[Number]:
        """Return the actions that a controller may apply. Call this before any other slack."""
        seen = self.state[: controller.state_dim]
        if misread:
            seen = [algebra.add(x, self.slack(0.0)) for x in seen]
        actions = []
        for u, part, amount in zip(replay(controller, seen), relative, absolute, strict=True):
            scaled = algebra.multiply(u, self.slack(part)) if part else 0.0
            shifted = self.slack(amount) if amount else 0.0
            actions.append(algebra.combine((1.0, 1.0, 1.0), (u, scaled, shifted)))
        return actions

    def step(self, system: System, action: list[Number]) -> list[Number]:
        """Return `f`, with the system's sure error."""
        following = replay(system.graph, [*self.state[: system.state_dim], *action])
        return self.with_error(system, action, following)

    def with_error(
        self, system: System, action: list[Number], following: list[Number]
    ) -> list[Number]:
        if system.error is None:
            return following
        inputs = [*self.state[: system.state_dim], *action]
        errors = [algebra.multiply(e, self.slack(1.0)) for e in replay(system.error, inputs)]
        return list(map(algebra.add, following, errors))

    def finish(self, outputs: list[Number], low: Array, high: Array) -> PathMap:
        return as_path_map(self._tape.finish(outputs), self._rows, low, high)

    def finish_step(self, system: System, action: list[Number]) -> PathMap:
        """Return the map of `step`, with the waypoints of an ODE."""
        outputs, dim = self.step(system, action), system.state_dim
        if system.waypoints is None:
            return self.finish(outputs, system.low, system.high)
        state = self.state[:dim]
        outputs += [*state, *replay(system.waypoints, [*state, *action])]
        whole = self.finish(outputs, system.low, system.high)
        nodes = whole.graph.outputs
        return whole._replace(
            graph=whole.graph._replace(outputs=nodes[:dim].copy()),
            waypoints=nodes[dim:].reshape(-1, dim).copy(),
        )


def error_inputs(system: System) -> int:
    return 0 if system.error is None else system.state_dim


def plant_map(system: System) -> PathMap:
    """Return the system's own map, which takes its actions."""
    if system.error is None and system.waypoints is None:
        return as_path_map(system.graph, np.zeros((0, 3)), system.low, system.high)
    builder = MapBuilder(system.state_dim, system.action_dim, error_inputs(system))
    return builder.finish_step(system, builder.action)


def loop_map(
    system: System,
    controller: Graph,
    *,
    misread: bool = False,
    relative: Array | float = 0.0,
    absolute: Array | float = 0.0,
) -> PathMap:
    """Return the system under a controller, whose action `u` is off by `relative |u| + absolute`.

    If it may have `misread` the state, the first `n` rows of `slack` say by how much. They start at
    0, and are the caller's to keep up to date.
    """
    parts, amounts = (np.broadcast_to(bound, system.action_dim) for bound in (relative, absolute))
    count = misread * system.state_dim + int(np.count_nonzero([parts, amounts]))
    builder = MapBuilder(system.state_dim, 0, count + error_inputs(system))
    action = builder.control(controller, misread, parts, amounts)
    return builder.finish_step(system, action)
