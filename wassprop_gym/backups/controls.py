"""The actions of a plant, and the plant as a smooth function of them."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.actions import Actions, cast_errors
from wassprop_gym.dynamics.graph.nodes import AFFINE, WHERE, Graph, list_nodes
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import redo, replay
from wassprop_gym.dynamics.tracing.tape import Form, Number, Tape

_MOST_LISTED = 16  # discrete values between which a plant is read as a line


class Controls(NamedTuple):
    """An entry for each coordinate of the action."""

    low: Array
    high: Array
    gaps: Array  # the widest between two valid values; 0 if the coordinate is continuous
    casts: Array  # the part of a continuous value that its number type may round away
    choices: Array  # the valid values of a single discrete action; else empty

    @property
    def discrete(self) -> list[int]:
        return [int(j) for j in np.flatnonzero(self.gaps)]


def read_controls(actions: Actions) -> Controls:
    gaps, choices = (actions.counts > 1).astype(np.float64), np.sort(actions.choices)
    if len(choices) > 1:
        gaps[:] = np.diff(choices).max()
    elif len(gaps) == 1 and 1 < actions.counts[0] <= _MOST_LISTED:
        choices = actions.low + np.arange(actions.counts[0])
    return Controls(actions.low, actions.high, gaps, cast_errors(actions)[0], choices)


def _fit_line(choices: Array, values: list[float]) -> tuple[float, float, float]:
    """Return the chord through a function's values, moved to their middle, and their distance."""
    slope = (values[-1] - values[0]) / (choices[-1] - choices[0])
    rest = np.array(values) - slope * choices
    return float(slope), float(rest.max() + rest.min()) / 2, float(np.ptp(rest)) / 2


class Interpolation:
    """Replays a plant for an action between its discrete values, as if it had no jumps there.

    Each function of the action alone becomes a line, give or take a slack input. At every valid
    action, some value of those inputs gives the plant's own result.
    """

    def __init__(self, graph: Graph, choices: Array) -> None:
        self._graph, self._nodes, self._choices = graph, list_nodes(graph), np.sort(choices)
        self._lines: dict[int, tuple[float, float, float]] = {}
        self._switches: dict[int, tuple[float, float, float]] = {}
        if len(choices) > 1:
            self._tabulate()
        lines = (*self._lines.values(), *self._switches.values())
        self.slack = [distance for *_, distance in lines if distance > 0]

    def _tabulate(self) -> None:
        dim, moves = self._graph.state_dim, self._graph.nodes["moves"]
        values: dict[int, list[float]] = {dim: self._choices.tolist()}
        read = set(self._graph.outputs.tolist())
        for index, node in enumerate(self._nodes[dim + 1 :], dim + 1):
            if not moves[index]:
                rows = [[values[a][k] for a in node.arguments] for k in range(len(self._choices))]
                with np.errstate(all="ignore"):
                    values[index] = [algebra.constant_of(redo(node, row)) for row in rows]
            elif node.op == WHERE and not moves[node.arguments[0]]:
                taken = [float(value > 0) for value in values[node.arguments[0]]]
                self._switches[index] = _fit_line(self._choices, taken)
                read.update(node.arguments[1:])
            else:
                read.update(node.arguments)
        for index in sorted(read & values.keys()):
            self._lines[index] = _fit_line(self._choices, values[index])

    def __call__(
        self, state: list[Number], action: list[Number], slack: list[Number]
    ) -> list[Number]:
        """`slack` has a number in `[-d, d]` for each `d` in `self.slack`."""
        if len(self._choices) < 2:
            return replay(self._graph, [*state, *action])
        spare = iter(slack)

        def along(slope: float, offset: float, distance: float) -> Number:
            return algebra.combine(
                (slope, 1.0), (action[0], next(spare) if distance else 0.0), offset
            )

        values: dict[int, Number] = dict(enumerate(state))
        values |= {index: along(*line) for index, line in self._lines.items()}
        for index, node in enumerate(self._nodes[len(state) :], len(state)):
            if index in self._switches:
                first, second = (values[a] for a in node.arguments[1:])
                part = algebra.multiply(
                    along(*self._switches[index]), algebra.subtract(first, second)
                )
                values[index] = algebra.add(second, part)
            elif self._graph.nodes["moves"][index]:
                values[index] = redo(node, [values[a] for a in node.arguments])
        return [values[output] for output in self._graph.outputs.tolist()]


def relaxed_plant(graph: Graph, controls: Controls, *, slack: bool = False) -> Graph:
    """Return the `Interpolation` of `f` as a function of one vector, `[x, u]`.

    With `slack`, its slack inputs follow in that vector, each scaled to lie in [-1, 1].
    """
    dim, plant = graph.state_dim, Interpolation(graph, controls.choices)
    size = dim + graph.action_dim
    tape = Tape(size + slack * len(plant.slack), 0)
    inputs: list[Number] = list(tape.inputs)
    units = inputs[size:] if slack else [0.0] * len(plant.slack)
    misses = list(map(algebra.scale, plant.slack, units))
    return tape.finish(plant(inputs[:dim], inputs[dim:size], misses))


def constant_action(law: Graph, controls: Controls) -> bool:
    """Tell whether a law always gives one valid action, so that it has no rounding to carry."""
    nodes = law.nodes[law.outputs]
    if (nodes["op"] != AFFINE).any() or (nodes["start"] < nodes["stop"]).any():
        return False
    values = np.clip(nodes["p"], controls.low, controls.high)[controls.discrete]
    valid = np.isin(values, controls.choices) if len(controls.choices) else values % 1 == 0
    return bool(valid.all())


def clipped(action: list[Number], controls: Controls) -> list[Number]:
    limits = zip(action, controls.low.tolist(), controls.high.tolist(), strict=True)
    return [
        algebra.clip(u, low, high) if isinstance(u, Form) else float(np.clip(u, low, high))
        for u, low, high in limits
    ]
