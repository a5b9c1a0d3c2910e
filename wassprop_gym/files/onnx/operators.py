"""ONNX operators in NumPy, written so that they also run on traced values.

A function takes the operator's inputs in order and its attributes by name, so an attribute that it
does not know is refused. Where a later opset turned an attribute into an input, one parameter
takes both. Integers are divided as floats here; the caller truncates the results of `TRUNCATING`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from wassprop_gym.files import limits

Operator = Callable[..., Any]

TRUNCATING = ("Div", "Pow", "ReduceMean", "ReduceLogSumExp", "ReduceL2", "Gemm")
_TYPES = {1: float, 11: float, 6: np.int32, 7: np.int64, 9: bool}  # by `onnx.TensorProto`'s codes
_ENDLESS = (2**31 - 1, 2**63 - 1)  # as the end of a slice


def _broadcasting(function: Operator) -> Operator:
    """Fold a function of two tensors over all inputs."""

    def operator(*tensors: Any, broadcast: int = 1) -> Any:
        limits.EDGES.check(math.prod(np.broadcast_shapes(*map(np.shape, tensors))))
        return functools.reduce(function, tensors)

    return operator


def _unary(function: Operator) -> Operator:
    return lambda x: function(x)


def _matmul(a: Any, b: Any) -> Any:
    limits.EDGES.check(math.prod(a.shape[:-1]) * (b.shape[-1] if b.ndim > 1 else 1))
    return a @ b


def _gemm(
    a: Any,
    b: Any,
    c: Any = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
    broadcast: int = 1,
    flatten: bool = True,
) -> Any:
    """From opset 29 on, `a` may have any rank. Before, MATLAB left the axes of an image on it."""
    a = a.reshape(len(a), -1) if flatten else a
    a = np.swapaxes(a, -1, -2) if transA and a.ndim > 1 else a
    product = alpha * _matmul(a, b.T if transB else b)
    return product if c is None or not beta else product + beta * c


def _dense_conv(
    x: Any,
    weights: Any,
    bias: Any = None,
    *,
    auto_pad: str = "NOTSET",
    dilations: Any = 1,
    group: int = 1,
    kernel_shape: Any = None,
    pads: Any = 0,
    strides: Any = None,
) -> Any:
    """A kernel that covers its whole input fits in one place, whatever the strides."""
    padded = np.any(pads) or (auto_pad.startswith("SAME") and max(weights.shape[2:]) > 1)
    if x.shape[1:] != weights.shape[1:] or padded or group != 1 or np.max(dilations) > 1:
        raise ValueError(
            "it is supported only as a dense layer, with a kernel as large as its input and no "
            f"padding, but the input has shape {x.shape} and the weights {weights.shape}"
        )
    rows = _gemm(x, weights.reshape(len(weights), -1), bias, transB=1)
    return rows.reshape(*rows.shape, *[1] * (x.ndim - 2))


def _leaky_relu(x: Any, alpha: Any = 0.01) -> Any:
    if np.max(alpha) <= 1:
        return np.maximum(x, alpha * x)
    return np.maximum(x, 0) + alpha * np.minimum(x, 0)


def _elu(x: Any, *, alpha: float = 1.0) -> Any:
    return np.maximum(x, 0) + alpha * np.expm1(np.minimum(x, 0))


def _selu(x: Any, *, alpha: float = 1.6732631921768188, gamma: float = 1.0507010221481323) -> Any:
    return gamma * _elu(x, alpha=alpha)


def _gelu(x: Any, *, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))
    return 0.5 * x * (1 + special.erf(x / math.sqrt(2)))


def _clip(x: Any, min: Any = None, max: Any = None) -> Any:
    raised = x if min is None else np.maximum(x, min)
    return raised if max is None else np.minimum(raised, max)


def _hard_sigmoid(x: Any, *, alpha: float = 0.2, beta: float = 0.5) -> Any:
    return _clip(alpha * x + beta, 0.0, 1.0)


def _log_sum_exp(x: Any, axis: Any, keepdims: bool) -> Any:
    top = np.max(x, axis, keepdims=True)
    total = top + np.log(np.sum(np.exp(x - top), axis, keepdims=True))
    return total if keepdims else np.squeeze(total, axis)


def _log_softmax(x: Any, *, axis: int = -1, flatten_from: int | None = None) -> Any:
    """Before opset 13 it ran over all axes from the given one on, which is `flatten_from`."""
    axes = axis if flatten_from is None else tuple(range(flatten_from % x.ndim, x.ndim))
    return x - _log_sum_exp(x, axes, True)


def _argmax(x: Any, *, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Any:
    rows = np.moveaxis(x, axis, 0)
    best, index = rows[:1], np.zeros(rows[:1].shape, dtype=np.int64)
    for k in range(1, len(rows)):
        row = rows[k : k + 1]
        index = np.where(row >= best if select_last_index else row > best, k, index)
        best = np.maximum(best, row)
    return np.moveaxis(index, 0, axis) if keepdims else index[0]


def _axes(axes: Any) -> tuple[int, ...] | None:
    return None if axes is None else tuple(np.ravel(axes).tolist()) or None


def _reduction(function: Operator) -> Operator:
    def operator(x: Any, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0) -> Any:
        if noop_with_empty_axes and _axes(axes) is None:
            return function(x[None], (0,), keepdims=False)
        return function(x, _axes(axes), keepdims=bool(keepdims))

    return operator


def _layer_norm(
    x: Any,
    scale: Any,
    bias: Any = None,
    *,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> Any:
    axes = tuple(range(axis % x.ndim, x.ndim))
    centred = x - (mean := np.mean(x, axes, keepdims=True))
    inverse = (np.mean(centred**2, axes, keepdims=True) + epsilon) ** -0.5
    scaled = scale * centred * inverse
    return scaled if bias is None else scaled + bias, mean, inverse


def _rms_norm(
    x: Any, scale: Any, *, axis: int = -1, epsilon: float = 1e-5, stash_type: int = 1
) -> Any:
    axes = tuple(range(axis % x.ndim, x.ndim))
    return scale * x * (np.mean(x**2, axes, keepdims=True) + epsilon) ** -0.5


def _batch_norm(
    x: Any,
    *statistics: Any,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    training_mode: int = 0,
    is_test: int = 1,
    spatial: int = 1,
) -> Any:
    _refuse_training(training_mode or not is_test)
    shape = (-1, *[1] * (x.ndim - 2)) if spatial else x.shape[1:]
    scale, bias, mean, variance = (each.reshape(shape) for each in statistics)
    return (x - mean) * (scale / np.sqrt(variance + epsilon)) + bias


def _dropout(
    x: Any, ratio: Any = None, training_mode: Any = None, *, seed: int = 0, is_test: int = 1
) -> Any:
    _refuse_training(training_mode or not is_test)
    return x, np.ones(x.shape, dtype=bool)


def _refuse_training(training_mode: Any) -> None:
    if training_mode:
        raise ValueError("it was exported in training mode; call .eval() before exporting")


def _cast(x: Any, *, to: int, saturate: int = 1, round_mode: str = "up") -> Any:
    if to not in _TYPES:
        raise ValueError("only casts to float32, float64, int32, int64 and bool are supported")
    return x.astype(_TYPES[to])


def _constant(**value: Any) -> Any:
    [(key, content)] = value.items()
    if key not in ("value", "value_float", "value_floats", "value_int", "value_ints"):
        raise ValueError(f"the attribute {key!r} is not supported")
    return content


def _reshape(x: Any, shape: Any, *, allowzero: int = 0) -> Any:
    sizes = np.ravel(shape).tolist()
    return x.reshape([size if size or allowzero else x.shape[i] for i, size in enumerate(sizes)])


def _slice(x: Any, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Any:
    """Unlike Python, ONNX moves a start that lies before the first entry onto it."""
    index = [slice(None)] * x.ndim
    for k, axis in enumerate(_axes(axes) or range(len(starts))):
        start, end, step = int(starts[k]), int(ends[k]), 1 if steps is None else int(steps[k])
        index[axis] = slice(max(start, -x.shape[axis]), None if end in _ENDLESS else end, step)
    return x[tuple(index)]


def _gather(x: Any, indices: Any, *, axis: int = 0) -> Any:
    """An index that depends on the state, as from an ArgMax, chooses among all the entries."""
    before, size = (slice(None),) * (axis % x.ndim), x.shape[axis]
    if indices.dtype != object:
        return x[(*before, indices)]
    limits.EDGES.check(x.size * indices.size)
    places = indices.reshape(*indices.shape, *[1] * (x.ndim - len(before) - 1))
    chosen = x[(*before, np.zeros(indices.shape, dtype=int))]
    for k in range(1, size):
        entry = x[(*before, np.full(indices.shape, k))]
        chosen = np.where((places == k) | (places == k - size), entry, chosen)
    return chosen


def _linear_regressor(
    x: Any,
    *,
    coefficients: Any,
    intercepts: Any = 0.0,
    targets: int = 1,
    post_transform: str = "NONE",
) -> Any:
    if post_transform != "NONE":
        raise ValueError(f"the post_transform {post_transform} is not supported")
    return _matmul(np.atleast_2d(x), np.reshape(coefficients, (targets, -1)).T) + np.array(
        intercepts
    )


def _split(x: Any, split: Any = None, *, axis: int = 0, num_outputs: int) -> tuple[Any, ...]:
    sizes = [-(-x.shape[axis] // num_outputs)] * num_outputs if split is None else split
    return tuple(np.split(x, np.cumsum(sizes)[:-1], axis))


def _expand(x: Any, shape: Any) -> Any:
    return np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(shape)), subok=True)


OPERATORS: dict[str, Operator] = {
    "Gemm": _gemm,
    "MatMul": _matmul,
    "Conv": _dense_conv,
    "BatchNormalization": _batch_norm,
    "LayerNormalization": _layer_norm,
    "RMSNormalization": _rms_norm,
    "Dropout": _dropout,
    # Arithmetic and comparisons.
    "Add": _broadcasting(np.add),
    "Sum": _broadcasting(np.add),
    "Sub": _broadcasting(np.subtract),
    "Mul": _broadcasting(np.multiply),
    "Div": _broadcasting(np.divide),
    "Pow": _broadcasting(lambda x, y: np.power(1.0 * x if x.dtype.kind == "i" else x, y)),
    "Max": _broadcasting(np.maximum),
    "Min": _broadcasting(np.minimum),
    "Equal": _broadcasting(np.equal),
    "Greater": _broadcasting(np.greater),
    "GreaterOrEqual": _broadcasting(np.greater_equal),
    "Less": _broadcasting(np.less),
    "LessOrEqual": _broadcasting(np.less_equal),
    "And": _broadcasting(np.logical_and),
    "Or": _broadcasting(np.logical_or),
    "Xor": _broadcasting(np.logical_xor),
    "Not": _unary(np.logical_not),
    "Where": lambda condition, a, b: np.where(condition, a, b),
    "Neg": _unary(np.negative),
    "Abs": _unary(np.abs),
    "Sign": _unary(np.sign),
    "Reciprocal": lambda x: 1 / x,
    "Sqrt": _unary(np.sqrt),
    "Exp": _unary(np.exp),
    "Log": _unary(np.log),
    "Sin": _unary(np.sin),
    "Cos": _unary(np.cos),
    "Tan": _unary(np.tan),
    "Atan": _unary(np.arctan),
    "Erf": _unary(special.erf),
    "ReduceSum": _reduction(np.sum),
    "ReduceMean": _reduction(np.mean),
    "ReduceMax": _reduction(np.max),
    "ReduceMin": _reduction(np.min),
    "ReduceLogSumExp": _reduction(_log_sum_exp),
    "ReduceL2": _reduction(
        lambda x, axes, keepdims: np.sqrt(np.sum(x**2, axes, keepdims=keepdims))
    ),
    "ArgMax": _argmax,
    "ArgMin": lambda x, **options: _argmax(-x, **options),
    # Activations.
    "Relu": lambda x: np.maximum(x, 0),
    "LeakyRelu": _leaky_relu,
    "PRelu": _leaky_relu,
    "Elu": _elu,
    "Selu": _selu,
    "Celu": lambda x, *, alpha=1.0: alpha * _elu(x / alpha),
    "Gelu": _gelu,
    "Tanh": _unary(np.tanh),
    "Sigmoid": _unary(special.expit),
    "Softplus": lambda x: np.logaddexp(0, x),
    "Softsign": lambda x: x / (1 + np.abs(x)),
    "Swish": lambda x, *, alpha=1.0: x * special.expit(alpha * x),
    "Mish": lambda x: x * np.tanh(np.logaddexp(0, x)),
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, alpha=1 / 6),
    "Clip": _clip,
    "Softmax": lambda x, **axes: np.exp(_log_softmax(x, **axes)),
    "LogSoftmax": _log_softmax,
    # Shapes and constants.
    "Identity": lambda x: x,
    "Cast": _cast,
    "Constant": _constant,
    "ConstantOfShape": lambda shape, *, value=0.0: np.broadcast_to(np.ravel(value)[0], shape),
    "Shape": lambda x, *, start=0, end=None: np.array(x.shape[start:end], dtype=np.int64),
    "Flatten": lambda x, *, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Reshape": _reshape,
    "Squeeze": lambda x, axes=None: np.squeeze(x, _axes(axes)),
    "Unsqueeze": lambda x, axes: np.expand_dims(x, _axes(axes) or ()),
    "Transpose": lambda x, *, perm=None: np.transpose(x, perm),
    "Expand": _expand,
    "Concat": lambda *tensors, axis: np.concatenate(tensors, axis),
    "Split": _split,
    "Slice": _slice,
    "Gather": _gather,
    # What skl2onnx writes for scikit-learn.
    "ai.onnx.ml.Scaler": lambda x, *, offset=0.0, scale=1.0: (
        (x - np.array(offset)) * np.array(scale)
    ),
    "ai.onnx.ml.LinearRegressor": _linear_regressor,
    "ai.onnx.ml.ArrayFeatureExtractor": lambda x, at: _gather(
        np.atleast_2d(x), at.ravel(), axis=-1
    ),
}
