"""Dynamics and policies as a scenario spells them: a table with a `kind`."""

from abc import abstractmethod
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.nodes import Graph, Node, build_graph, list_nodes
from wassprop_gym.dynamics.hidden.arguments import trace_whole
from wassprop_gym.dynamics.piecewise import PiecewiseAffine
from wassprop_gym.dynamics.tracing import Traced, trace_lines
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.files import limits
from wassprop_gym.files.imports import imported
from wassprop_gym.files.tables import (
    Items,
    Numbers,
    Table,
    Whole,
    length_within,
    located,
    one_of,
    read_word,
    suggest,
    validate,
    within,
)
from wassprop_gym.files.value_tables import MISPLACED, RegionTable, build_regions
from wassprop_gym.files.weights import read_layers
from wassprop_gym.regions import Box

_ACTIVATIONS = {
    "relu": Node(ops.HINGE),
    "leaky_relu": Node(ops.HINGE, p=0.01),
    "tanh": Node(ops.TANH),
    "sigmoid": Node(ops.SIGMOID),
    "softplus": Node(ops.SOFTPLUS),
    "identity": None,
}
Activation = Annotated[str, one_of(_ACTIVATIONS)]


class Setting(NamedTuple):
    """What a map needs to know of its scenario.

    If the dynamics take noise or parameters, `hidden` is the corners of a box of `[w, p]`, whose
    first `noise_dim` entries are the noise's.
    """

    dim: int
    domain: Box | None
    folder: Path
    allow_python: bool
    hidden: Array = np.zeros((2, 0))
    noise_dim: int = 0


def _append(nodes: list[Node], new: list[Node]) -> list[int]:
    """Add nodes, and return their indices."""
    nodes.extend(new)
    return list(range(len(nodes) - len(new), len(nodes)))


def _affine(inputs: list[int], matrix: Array, offset: Array) -> list[Node]:
    sources = np.array(inputs)
    return [
        Node(ops.AFFINE, sources[row != 0].tolist(), row[row != 0].tolist(), constant)
        for row, constant in zip(matrix, offset.tolist(), strict=True)
    ]


def _clip(nodes: list[Node], indices: list[int], table: RegionTable | None) -> list[int]:
    """Add nodes that clip those at `indices` to a box, and return the indices of the results."""
    if table is None:
        return indices
    low, high = table.build_box(len(indices)).limits(len(indices))
    return [
        _append(nodes, [Node(ops.CLIP, [index], p=p, q=q)])[0]
        if np.isfinite([p, q]).any()
        else index
        for index, p, q in zip(indices, low.tolist(), high.tolist(), strict=True)
    ]


def _as_whole(graph: Graph, count: int) -> Graph:
    """Move `[w, p]`, the last `count` inputs, from behind the action to behind the state."""
    dim, actions = graph.state_dim, graph.action_dim - count
    if actions < 0:
        raise ValueError(
            f"has {dim + graph.action_dim} inputs, but takes the state, the action, and then "
            f"{count} numbers of noise and parameters, which are at least {dim + count}"
        )
    tape = Tape(dim + count, actions)
    inputs = tape.inputs
    return tape.finish(
        replay(graph, [*inputs[:dim], *inputs[dim + count :], *inputs[dim : dim + count]])
    )


class _Map(Table):
    """A function of the state and the action. Its inputs and its output can be clipped to boxes."""

    hints: ClassVar[dict[str, str]] = MISPLACED

    kind: str
    clip_state: RegionTable | None = None
    clip_action: RegionTable | None = None
    clip_output: RegionTable | None = None

    @abstractmethod
    def _unclipped(self, setting: Setting) -> Graph | Traced: ...

    def build(self, setting: Setting) -> Traced:
        """Return the function's graph, beside the code that it was traced from, if any."""
        traced = trace_lines(self._unclipped(setting), setting.dim)
        if setting.hidden.size and traced.graph.state_dim == setting.dim:
            traced = Traced(_as_whole(traced.graph, setting.hidden.shape[1]), {})
        inner = traced.graph
        dim, inputs = inner.state_dim, inner.state_dim + inner.action_dim
        limits.DIMENSION.check(max(inner.action_dim, len(inner.outputs)))
        if not self.given("clip_state", "clip_action", "clip_output"):
            return traced
        nodes = [Node(ops.INPUT)] * inputs
        with located("clip_state"):
            places = _clip(nodes, list(range(setting.dim)), self.clip_state)
        places += range(setting.dim, dim)
        with located("clip_action"):
            places += _clip(nodes, list(range(dim, inputs)), self.clip_action)
        for node in list_nodes(inner)[inputs:]:
            places += _append(nodes, [node._replace(arguments=[places[a] for a in node.arguments])])
        with located("clip_output"):
            outputs = _clip(nodes, [places[index] for index in inner.outputs], self.clip_output)
        return traced._replace(graph=build_graph(nodes, outputs, dim, inner.action_dim), places={})


class _Affine(Table):
    """`A x + B u + G w + P p + offset`."""

    hints: ClassVar[dict[str, str]] = MISPLACED

    A: Numbers
    B: Numbers | None = None
    G: Numbers | None = None
    P: Numbers | None = None
    offset: Numbers | None = None

    def _further(self, key: str, columns: int, needs: str) -> Array:
        matrix, shape = getattr(self, key), (len(self.A), columns)
        if matrix is not None and not columns:
            raise ValueError(f"{key} is only for dynamics with {needs}")
        if columns and np.shape(matrix) != shape:
            found = "none" if matrix is None else f"shape {matrix.shape}"
            raise ValueError(f"with {needs}, {key} must be a matrix of shape {shape}, got {found}")
        return matrix if columns else np.zeros(shape)

    def matrices(self, setting: Setting) -> tuple[Array, Array, Array]:
        """Return `A`, `[B G P]` and `offset`, with shapes that fit."""
        dim, parameters = setting.dim, setting.hidden.shape[1] - setting.noise_dim
        if self.A.ndim != 2 or self.A.shape[1] != dim:
            raise ValueError(
                f"A must be a list of rows of {dim} numbers, one for each coordinate of the state, "
                f"got shape {self.A.shape}"
            )
        rows = len(self.A)
        gain = np.zeros((rows, 0)) if self.B is None else self.B
        if gain.ndim != 2 or len(gain) != rows:
            raise ValueError(f"B must be a list of {rows} rows, like A, got shape {gain.shape}")
        limits.DIMENSION.check(max(gain.shape))
        offset = np.zeros(rows) if self.offset is None else as_vector(self.offset, "offset", rows)
        noise = self._further("G", setting.noise_dim, "additive = false")
        return (
            self.A,
            np.hstack([gain, noise, self._further("P", parameters, "parameters")]),
            offset,
        )


class _Linear(_Map, _Affine):
    def _unclipped(self, setting: Setting) -> Graph:
        drift, gain, offset = self.matrices(setting)
        nodes: list[Node] = []
        inputs = _append(nodes, [Node(ops.INPUT)] * (setting.dim + gain.shape[1]))
        outputs = _append(nodes, _affine(inputs, np.hstack([drift, gain]), offset))
        return build_graph(nodes, outputs, setting.dim, gain.shape[1])


class _Piece(_Affine):
    region: RegionTable | None = None


class _Piecewise(_Map):
    """The first piece whose region holds the state applies. The last piece has no region."""

    pieces: Annotated[Items[_Piece], length_within(limits.REGIONS)]

    def _unclipped(self, setting: Setting) -> Graph:
        tables = [piece.region for piece in self.pieces if piece.region]
        if not 0 < len(tables) == len(self.pieces) - 1 or self.pieces[-1].region:
            raise ValueError(
                "give two or more pieces, each with a region except the last, which says what "
                "happens everywhere else"
            )
        regions = build_regions(tables, setting.dim, "the region of pieces")
        maps = []
        for index, piece in enumerate(self.pieces):
            with located(f"pieces[{index}]"):
                maps.append(piece.matrices(setting))
                if maps[-1][1].shape != maps[0][1].shape:
                    raise ValueError("A and B must have the same shapes in every piece")
        size = sum(3 * table.count_faces(setting.dim) + 2 * len(maps[0][0]) for table in tables)
        limits.check_graph_size(size, 0, setting.dim)
        *cases, default = [(np.hstack([A, B]), offset) for A, B, offset in maps]
        pieces = tuple((region.base, case) for region, case in zip(regions, cases, strict=True))
        unlimited = np.full(setting.dim, np.inf)
        function = PiecewiseAffine(pieces, default, (-unlimited, unlimited))
        return trace_lines(function, setting.dim, default[0].shape[1] - setting.dim).graph


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class _Network(_Map):
    """A multilayer perceptron of `[x, u]`. With `residual`, its output is added to the state."""

    weights: str
    activation: Annotated[Items[Activation], BeforeValidator(_as_list)]
    output_activation: Activation = "identity"
    layers: Annotated[Items[str], length_within(limits.NODES)] | None = None
    residual: bool = False

    def _activations(self, layers: int) -> list[Activation]:
        hidden = self.activation * (layers - 1) if len(self.activation) == 1 else self.activation
        if len(hidden) != layers - 1:
            raise ValueError(
                f"activation must be one name, or a list with one for each of the {layers - 1} "
                f"hidden layers, got {len(hidden)}"
            )
        return [*hidden, self.output_activation]

    def _unclipped(self, setting: Setting) -> Graph:
        with located(self.weights):
            layers = read_layers(setting.folder / self.weights, self.layers)
        inputs, outputs = layers[0][0].shape[1], len(layers[-1][0])
        if inputs < setting.dim or (self.residual and outputs != setting.dim):
            raise ValueError(
                f"the network has {inputs} inputs and {outputs} outputs, which does not fit a "
                f"state of dimension {setting.dim}; its inputs are the state and then the action"
            )
        limits.DIMENSION.check(inputs - setting.dim)
        nodes: list[Node] = []
        values = _append(nodes, [Node(ops.INPUT)] * inputs)
        for (weight, bias), name in zip(layers, self._activations(len(layers)), strict=True):
            values = _append(nodes, _affine(values, weight, bias))
            if unit := _ACTIVATIONS[name]:
                values = _append(nodes, [unit._replace(arguments=[value]) for value in values])
        if self.residual:
            values = _append(nodes, [Node(ops.AFFINE, pair, [1, 1]) for pair in enumerate(values)])
        return build_graph(nodes, values, setting.dim, inputs - setting.dim)


class _Python(_Map):
    """A function in a file or a module. Importing it runs code, so the caller must allow that."""

    function: str
    action_dim: Annotated[Whole, within(limits.DIMENSION)] = 0

    def _unclipped(self, setting: Setting) -> Traced:
        if not setting.allow_python:
            raise ValueError(
                f"importing {self.function[:200]!r} would run its code; if you trust it, pass "
                "--allow-python (allow_python=True)"
            )
        low, high = setting.domain.limits(setting.dim) if setting.domain else (None, None)
        with imported(self.function, setting.folder) as function:
            if setting.hidden.size:
                free = np.outer([-1, 1], np.full(setting.dim, np.inf))
                corners = np.hstack(
                    [free if low is None else np.array([low, high]), setting.hidden]
                )
                sizes = setting.dim, setting.noise_dim
                return trace_whole(function, sizes, self.action_dim, corners)
            return trace_lines(function, setting.dim, self.action_dim, low=low, high=high)


class _Onnx(_Map):
    """A network in an ONNX file, whose inputs are the state and then the action."""

    hints: ClassVar[dict[str, str]] = MISPLACED | dict.fromkeys(["path", "weights"], "write 'file'")

    file: str
    output: str | None = None

    def _unclipped(self, setting: Setting) -> Graph:
        from wassprop_gym.files.onnx.network import load_onnx

        network = load_onnx(setting.folder / self.file, output=self.output)
        if network.input_size < setting.dim:
            raise ValueError(
                f"{self.file} has {network.input_size} inputs, which does not fit a state of "
                f"dimension {setting.dim}; its inputs are the state and then the action"
            )
        limits.DIMENSION.check(network.input_size - setting.dim)
        return trace_lines(network, setting.dim, network.input_size - setting.dim).graph


_KINDS: dict[str, type[_Map]] = {
    "linear": _Linear,
    "piecewise": _Piecewise,
    "network": _Network,
    "onnx": _Onnx,
    "python": _Python,
}


def _kind_of(data: Any, *others: str) -> type[_Map]:
    if not isinstance(data, dict):
        raise ValueError(f"must be a table, got {data!r:.60}")
    if "kind" not in data:
        keys = {key for kind in _KINDS.values() for key in kind.model_fields}
        for key in sorted(data.keys() - keys):
            raise ValueError(f"unknown key {key[:60]!r}; {suggest(key, sorted(keys))}")
        raise ValueError(f"the key 'kind' is missing; choose from {', '.join([*_KINDS, *others])}")
    with located("kind"):
        kind = read_word(str(data["kind"]), [*_KINDS, *others])
    return _KINDS[kind]


def read_map(data: Any, *others: str) -> _Map:
    """Read a table of any kind. `others` are more kinds to suggest."""
    return _kind_of(data, *others).model_validate(data)


MapTable = Annotated[_Map, PlainValidator(lambda data: read_map(data))]


def read_function(setting: Setting, data: Any) -> Traced:
    """Return a region's `of`, which is written as the dynamics are."""
    return validate(_kind_of(data), data).build(setting)
