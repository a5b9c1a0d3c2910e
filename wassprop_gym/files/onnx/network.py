"""`load_onnx`: the nodes of an ONNX file, run in order by the operators of our own table."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath
from wassprop_gym.files.onnx.operators import INTEGER_TYPES, OPERATORS
from wassprop_gym.files.tables import located, suggest

_STANDARD_DOMAINS = ("", "ai.onnx")
_SOFTMAXES = ("Softmax", "LogSoftmax")


class _Step(NamedTuple):
    """One node. An input that is left out has an empty name."""

    operator: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]


class OnnxFunction:
    """A network as `f(x)` or `f(x, u)`. `[x, u]` fills its inputs in order; the result is flat.

    It computes in float64. A matrix with a state in each row gives a matrix of results.
    """

    def __init__(
        self,
        shapes: dict[str, tuple[int, ...]],
        weights: dict[str, Any],
        steps: list[_Step],
        output: str,
    ) -> None:
        self._shapes, self._weights, self._steps, self._output = shapes, weights, steps, output
        self.input_size = sum(map(math.prod, shapes.values()))
        limits.NODES.check(self.input_size)
        self.output_size = self._try_once()

    def __repr__(self) -> str:
        return f"OnnxFunction(input_size={self.input_size}, output_size={self.output_size})"

    def __call__(self, x: Any, u: Any = None) -> Any:
        parts = [_as_numbers(part) for part in (x, u) if part is not None]
        if parts[0].ndim == 2:
            return np.stack([self(*rows) for rows in zip(*parts, strict=True)])
        vector = np.concatenate([part.ravel() for part in parts])
        if len(vector) != self.input_size:
            raise ValueError(
                f"the network takes {self.input_size} numbers, in inputs of shapes "
                f"{self._shapes}, got {len(vector)}"
            )
        values = self._start(vector)
        for step in self._steps:
            _run(step, values)
        return values[self._output].ravel() * 1.0

    def _start(self, vector: Any) -> dict[str, Any]:
        values, start = {**self._weights, "": None}, 0
        for name, shape in self._shapes.items():
            values[name] = vector[start : start + math.prod(shape)].reshape(shape)
            start += math.prod(shape)
        return values

    def _try_once(self) -> int:
        """Run on zeros, so that a node that cannot work is named when the file is read."""
        values = self._start(np.zeros(self.input_size))
        for step in self._steps:
            place = f"the {step.operator} that makes {step.outputs[0]!r:.80}"
            with located(place), np.errstate(all="ignore"):
                try:
                    _run(step, values)
                except (LookupError, ArithmeticError, AttributeError, MemoryError) as error:
                    raise ValueError(f"its inputs do not fit ({error!r:.120})") from None
                limits.EDGES.check(max(values[name].size for name in step.outputs))
        if values.get(self._output) is None:
            raise ValueError(f"no node makes the output {self._output!r:.80}")
        return int(values[self._output].size)


def _as_numbers(value: Any) -> Any:
    array = np.asanyarray(value)
    return array if array.dtype == object else array.astype(np.float64)


def _run(step: _Step, values: dict[str, Any]) -> None:
    result = OPERATORS[step.operator](*(values[name] for name in step.inputs), **step.attributes)
    for name, value in zip(
        step.outputs, result if type(result) is tuple else [result], strict=True
    ):
        values[name] = np.asarray(value) if type(value) in (int, float, list) else value


def _needed(nodes: list[Any], output: str) -> list[Any]:
    """Keep the nodes that `output` reads. The others, such as a critic's, may be of any kind."""
    wanted, kept = {output}, []
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            kept.append(node)
            wanted.update(filter(None, node.input))
    return kept[::-1]


def _simplify_choices(nodes: list[Any]) -> None:
    """Drop two steps around an ArgMax that do not change its value, and do not trace well.

    A softmax along its axis keeps the order of the scores, and an index is whole already.
    """
    makers = {name: node for node in nodes for name in node.output}
    for node in nodes:
        if (source := makers.get(next(iter(node.input), None))) is None:
            continue
        same_axis = _integer(node, "axis", 0) == _integer(source, "axis", None)
        if node.op_type == "ArgMax" and source.op_type in _SOFTMAXES and same_axis:
            node.input[:1] = source.input[:1]
        to_whole = node.op_type == "Cast" and _integer(node, "to", None) in INTEGER_TYPES
        if source.op_type == "ArgMax" and to_whole:
            node.op_type = "Identity"
            node.ClearField("attribute")


def _integer(node: Any, name: str, default: int | None) -> int | None:
    return next((each.i for each in node.attribute if each.name == name), default)


def _refuse_unsupported(nodes: list[Any]) -> None:
    names = {
        node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        for node in nodes
    }
    if unknown := sorted(names - OPERATORS.keys()):
        random = any(name.startswith(("Random", "Multinomial", "Bernoulli")) for name in unknown)
        mend = "export the deterministic policy" if random else "dense networks are supported"
        raise ValueError(f"unsupported operator(s) {', '.join(unknown)[:200]}; {mend}")


def _read_step(node: Any, folder: Path, opset: int) -> _Step:
    import onnx

    from wassprop_gym.files.onnx.tensors import read_tensor

    attributes: dict[str, Any] = {}
    for attribute in node.attribute:
        value = onnx.helper.get_attribute_value(attribute)
        if isinstance(value, onnx.TensorProto):
            value = read_tensor(value, folder)
        attributes[attribute.name] = value.decode() if isinstance(value, bytes) else value
    if node.op_type == "Split":
        attributes["num_outputs"] = len(node.output)
    if node.op_type in _SOFTMAXES and opset < 13:
        attributes["flatten_from"] = attributes.pop("axis", 1)
    outputs = node.output[:1] if node.op_type == "Dropout" else node.output
    return _Step(node.op_type, tuple(node.input), tuple(outputs), attributes)


def _parse(path: Path) -> Any:
    try:
        import onnx
        from google.protobuf.message import DecodeError
    except ImportError:
        raise ValueError("reading ONNX needs pip install 'wassprop-gym[onnx]'") from None
    try:
        model = onnx.load_model_from_string(limits.read_within(path, limits.WEIGHTS_BYTES))
    except DecodeError:
        model = None
    if model is None or not model.graph.output or not model.opset_import:
        raise ValueError("not an ONNX model, or cut off; torch.onnx.export writes one")
    return model


def load_onnx(path: StrPath, *, output: str | None = None) -> OnnxFunction:
    """Read a dense network as a function for `f`, `policy` or `backup`. The file runs no code.

    `output` names the output to return; by default it is the first, which is the action of an
    exported Stable-Baselines3 policy. Weights in other files must lie in the model's folder.
    """
    with located(path):
        model, folder = _parse(Path(path)), Path(path).parent
        from wassprop_gym.files.onnx.tensors import input_shape, read_tensor

        graph = model.graph
        names = [value.name for value in graph.output]
        if (output := names[0] if output is None else output) not in names:
            raise ValueError(f"there is no output {output!r}; {suggest(output, names)}")
        _simplify_choices(list(graph.node))
        nodes = _needed(list(graph.node), output)
        _refuse_unsupported(nodes)
        weights: dict[str, Any] = {}
        shapes, total = {}, 0
        for tensor in graph.initializer:
            with located(f"the tensor {tensor.name!r:.80}"):
                weights[tensor.name] = read_tensor(tensor, folder)
            limits.EDGES.check(total := total + weights[tensor.name].size)
        for value in graph.input:
            if value.name not in weights:  # older files list their weights among the inputs
                with located(f"the input {value.name!r:.80}"):
                    shapes[value.name] = input_shape(value)
        opsets = [each.version for each in model.opset_import if each.domain in _STANDARD_DOMAINS]
        steps = [_read_step(node, folder, max(opsets, default=1)) for node in nodes]
        return OnnxFunction(shapes, weights, steps, output)
