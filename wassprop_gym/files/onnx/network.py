"""`load_onnx`: the nodes of an ONNX file, run in order by the operators of our own table."""

import inspect
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath
from wassprop_gym.files.onnx.operators import OPERATORS, TRUNCATING
from wassprop_gym.files.tables import located, suggest

_STANDARD_DOMAINS = ("", "ai.onnx")
_SOFTMAXES = ("Softmax", "LogSoftmax")
_MASKING = ("Where", "Add", "Sub", "Concat", "Equal")
_LARGEST = float(np.finfo(np.float32).max)


class _Step(NamedTuple):
    """One node. An input that is left out has an empty name. A `whole` result is truncated."""

    operator: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]
    whole: bool = False


class OnnxFunction:
    """A network from `load_onnx`, which has an example. Call it as `f(x)` or `f(x, u)`.

    `x` and `u` are joined, and fill the network's inputs in order. The result is a flat float64
    array. A matrix with a state in each row gives a matrix with a result in each row.

    Attributes:
        input_size: The number of values that the network takes, over all its inputs.
        output_size: The number of values that it returns.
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
        values, steps = self._start(np.zeros(self.input_size)), dict[str, _Step]()
        for step in self._steps:
            place = f"the {step.operator} that makes {step.outputs[0]!r:.80}"
            with located(place), np.errstate(all="ignore"):
                _check_step(step, values)
                try:
                    _run(step := _typed(step, values, steps), values)
                except (
                    LookupError,
                    ArithmeticError,
                    AttributeError,
                    TypeError,
                    MemoryError,
                ) as error:
                    raise ValueError(f"its inputs do not fit ({error!s:.120})") from None
                limits.EDGES.check(max(values[name].size for name in step.outputs if name))
            steps[step.outputs[0]] = step
        if values.get(self._output) is None:
            raise ValueError(f"no node makes the output {self._output!r:.80}")
        self._steps = _needed(list(steps.values()), self._output)
        return int(values[self._output].size)


def _check_step(step: _Step, values: dict[str, Any]) -> None:
    for name in set(step.inputs) - values.keys():
        raise ValueError(f"no earlier node makes its input {name!r:.80}")
    known = inspect.signature(OPERATORS[step.operator]).parameters
    if all(each.kind != each.VAR_KEYWORD for each in known.values()):
        for name in step.attributes.keys() - known.keys():
            raise ValueError(f"its attribute {name!r:.80} is not supported")


def _typed(step: _Step, values: dict[str, Any], makers: dict[str, _Step]) -> _Step:
    """Settle what depends on types and shapes, which traced values do not show."""
    whole = bool(step.inputs) and values[step.inputs[0]].dtype.kind == "i"
    if step.operator == "Cast" and whole and step.attributes.get("to") in (6, 7):  # int32, int64
        return step._replace(operator="Identity", attributes={})
    while step.operator == "ArgMax" and (maker := makers.get(step.inputs[0])):
        if not _keeps_order(maker, step.attributes.get("axis", 0), values):
            break
        step = step._replace(inputs=maker.inputs[:1])
    return step._replace(whole=whole and step.operator in TRUNCATING)


def _keeps_order(step: _Step, axis: int, values: dict[str, Any]) -> bool:
    """Tell whether a step only normalises scores along `axis`. ArgMax traces better without it."""
    shape = values[step.outputs[0]].shape
    axis = range(len(shape))[axis]
    if step.operator in _SOFTMAXES and "flatten_from" in step.attributes:
        return bool(axis >= step.attributes["flatten_from"] % len(shape))
    if step.operator in _SOFTMAXES:
        return bool(axis == step.attributes.get("axis", -1) % len(shape))
    if step.operator != "Sub" or values[step.inputs[0]].shape != shape:
        return False
    shift = values[step.inputs[1]]
    return bool(np.broadcast_shapes(shift.shape, (1,) * len(shape))[axis] == 1)


def _as_numbers(value: Any) -> Any:
    array = np.asanyarray(value)
    return array if array.dtype == object else array.astype(np.float64)


def _run(step: _Step, values: dict[str, Any]) -> None:
    inputs = [values[name] for name in step.inputs]
    if step.operator in _MASKING and any(each.dtype == object for each in inputs):
        # A trace holds no infinity, and the largest float32 masks a score as well.
        inputs = [
            np.nan_to_num(x, True, np.nan, _LARGEST, -_LARGEST) if x.dtype == float else x
            for x in inputs
        ]
    result = OPERATORS[step.operator](*inputs, **step.attributes)
    results = result if type(result) is tuple else (result,)
    if any(step.outputs[len(results) :]):
        raise ValueError(
            f"only {len(results)} of its outputs are supported; export in .eval() mode"
        )
    for name, value in zip(step.outputs, results, strict=False):
        value = np.asarray(value) if type(value) in (int, float, list) else value
        values[name] = value.astype(np.int64) if step.whole else value
    values[""] = None


def _needed(steps: list[_Step], output: str) -> list[_Step]:
    """Keep the nodes that `output` reads. The others, such as a critic's, may be of any kind."""
    wanted, kept = {output}, []
    for step in reversed(steps):
        if wanted.intersection(step.outputs):
            kept.append(step)
            wanted.update(filter(None, step.inputs))
    return kept[::-1]


def _as_step(node: Any) -> _Step:
    """Its attributes are read only if it is needed."""
    name = node.op_type if node.domain in _STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
    attributes = {each.name: each for each in node.attribute if each.name != "consumed_inputs"}
    return _Step(name, tuple(node.input), tuple(node.output), attributes)


def _refuse_unsupported(steps: list[_Step]) -> None:
    if unknown := sorted({step.operator for step in steps} - OPERATORS.keys()):
        random = any(name.startswith(("Random", "Multinomial", "Bernoulli")) for name in unknown)
        mend = "export the deterministic policy" if random else "dense networks are supported"
        raise ValueError(f"unsupported operator(s) {', '.join(unknown)[:200]}; {mend}")


def _read_attributes(step: _Step, folder: Path, opset: int) -> _Step:
    import onnx

    from wassprop_gym.files.onnx.tensors import read_tensor

    attributes: dict[str, Any] = {}
    for attribute in step.attributes.values():
        value = onnx.helper.get_attribute_value(attribute)
        if isinstance(value, onnx.TensorProto):
            value = read_tensor(value, folder)
        attributes[attribute.name] = value.decode() if isinstance(value, bytes) else value
    if step.operator == "Split":
        attributes["num_outputs"] = len(step.outputs)
    if step.operator == "Gemm":
        attributes["flatten"] = opset < 29
    if step.operator in _SOFTMAXES and opset < 13:
        attributes["flatten_from"] = attributes.pop("axis", 1)
    return step._replace(attributes=attributes)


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
    """Read a dense network from an ONNX file, as a function for `f`, `policy` or `backup`.

    The file runs no code, and the network computes in float64. This needs
    `pip install 'wassprop-gym[onnx]'`.

    A Stable-Baselines3 export holds the network only. Clip or rescale its action as `predict` does,
    or use `sb3.deterministic_policy` instead.

    Args:
        path: The ONNX file. Weights that are stored in other files must lie in its folder.
        output: The name of the output to return. By default it is the first, which is the action
            of an exported Stable-Baselines3 policy.

    Returns:
        An `OnnxFunction`, which is called as `f(x)` or `f(x, u)`.

    Raises:
        ValueError: If the file is not an ONNX model, has no such output, or needs an operator or
            attribute that is not supported. The message names it.

    Example:
        >>> import tempfile
        >>> import onnx
        >>> import wassprop_gym as wp
        >>> model = onnx.parser.parse_model('''
        ...     <ir_version: 8, opset_import: ["" : 17]>
        ...     policy (float[1, 2] x) => (float[1, 1] u) <float[2, 1] w = {-1, -2}> {
        ...         u = MatMul(x, w)
        ...     }''')
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     onnx.save(model, f"{folder}/policy.onnx")
        ...     policy = wp.load_onnx(f"{folder}/policy.onnx")
        >>> policy.input_size, policy([1, 3])
        (2, array([-7.]))

    Notes:
        Only the nodes that lead to the chosen output must be among these operators:

        Layers
            `Gemm`, `MatMul`, `Conv` with a kernel as large as its input, `BatchNormalization`,
            `LayerNormalization`, `RMSNormalization`, `Dropout`
        Activations
            `Relu`, `LeakyRelu`, `PRelu`, `Elu`, `Selu`, `Celu`, `Gelu`, `Tanh`, `Sigmoid`,
            `Softplus`, `Softsign`, `Swish`, `Mish`, `HardSigmoid`, `HardSwish`, `Clip`, `Softmax`,
            `LogSoftmax`
        Arithmetic
            `Add`, `Sum`, `Sub`, `Mul`, `Div`, `Pow`, `Neg`, `Abs`, `Sign`, `Reciprocal`, `Sqrt`,
            `Exp`, `Log`, `Sin`, `Cos`, `Tan`, `Atan`, `Erf`, `Min`, `Max`, `ReduceSum`,
            `ReduceMean`, `ReduceMin`, `ReduceMax`, `ReduceL2`, `ReduceLogSumExp`
        Choices
            `ArgMax`, `ArgMin`, `Where`, `Equal`, `Greater`, `GreaterOrEqual`, `Less`,
            `LessOrEqual`, `And`, `Or`, `Xor`, `Not`
        Shapes
            `Flatten`, `Reshape`, `Squeeze`, `Unsqueeze`, `Transpose`, `Expand`, `Concat`, `Split`,
            `Slice`, `Gather`, `Shape`, `Constant`, `ConstantOfShape`, `Cast`, `Identity`
        From scikit-learn, through skl2onnx
            `Scaler`, `LinearRegressor`, `ArrayFeatureExtractor`. These cover scalers, linear
            regression and MLPs, also in a pipeline.

        Scores may be masked with `-inf`, and the result of `ArgMax` may pick a row of a table.
        Arithmetic on integers truncates, as in onnxruntime; a `System` refuses it if those integers
        depend on the state.
    """
    with located(path):
        model, folder = _parse(Path(path)), Path(path).parent
        from wassprop_gym.files.onnx.tensors import input_shape, read_tensor

        graph = model.graph
        names = [value.name for value in graph.output]
        if (output := names[0] if output is None else output) not in names:
            raise ValueError(f"there is no output {output!r}; {suggest(output, names)}")
        steps = _needed(list(map(_as_step, graph.node)), output)
        _refuse_unsupported(steps)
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
        steps = [_read_attributes(step, folder, max(opsets, default=1)) for step in steps]
        return OnnxFunction(shapes, weights, steps, output)
