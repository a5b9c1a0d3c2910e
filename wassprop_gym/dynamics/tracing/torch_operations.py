"""PyTorch's primitive operations, by name, written with NumPy on traced arrays."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wassprop_gym.dynamics.graph import nodes
from wassprop_gym.dynamics.graph.operations import OPERATIONS as PRIMITIVES
from wassprop_gym.dynamics.tracing.algebra import apply
from wassprop_gym.dynamics.tracing.arrays import as_traced, each, lift, lower
from wassprop_gym.dynamics.tracing.casts import DOUBLE
from wassprop_gym.dynamics.tracing.errors import RANDOMNESS, TracingError, unsupported
from wassprop_gym.dynamics.tracing.functions import vector_norm
from wassprop_gym.dynamics.tracing.ufuncs import elementwise

# fmt: off
# Operations that only move entries, and operations that read only a shape.
MOVES = {"index", "index_select", "gather", "flip", "roll", "repeat", "diag_embed", "tril", "triu"}
SHAPE_ONLY = {
    "zeros_like", "ones_like", "empty_like", "full_like", "new_zeros", "new_ones", "new_empty",
    "new_full", "_linalg_check_errors",
}
_SAME_NAME = (
    "sinh", "cosh", "exp2", "expm1", "log2", "log10", "log1p", "logaddexp", "sqrt", "reciprocal",
    "hypot", "maximum", "minimum", "fmax", "fmin", "sign", "heaviside", "where", "deg2rad",
    "rad2deg", "logical_and", "logical_or", "logical_xor", "logical_not", "bitwise_and",
    "bitwise_or", "bitwise_xor",
)
_RENAMED = {
    "mul": "multiply", "pow": "power", "neg": "negative", "abs": "absolute", "sgn": "sign",
    "log_sigmoid_forward": "log_expit", "gt": "greater", "ge": "greater_equal", "lt": "less",
    "le": "less_equal", "eq": "equal", "ne": "not_equal", "bitwise_not": "invert",
    "_prelu_kernel": "leaky_relu", "asin": "arcsin", "acos": "arccos", "atan2": "arctan2",
}
# fmt: on


def _primitive(code: int, a: Any) -> Any:
    return lift(each(partial(apply, code), lower(a, DOUBLE)))


def _axes(dim: Any) -> Any:
    return (tuple(dim) or None) if isinstance(dim, list | tuple) else dim


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    def reduce(a: Any, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Any:
        return function(a, axis=_axes(dim) if a.ndim else None, keepdims=keepdim)

    return reduce


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Any:
    if rounding_mode is not None:
        raise unsupported("torch", "floor_divide")
    return a / b


def _scaled(alpha: float, a: Any) -> Any:
    return a if alpha == 1 else alpha * a


def _add_product(bias: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1) -> Any:
    return beta * bias + alpha * (a @ b)


def _softplus(a: Any, beta: float = 1, threshold: float = 20) -> Any:
    """PyTorch's switch to the identity is a rounding device, unless the threshold is low."""
    smooth = np.logaddexp(0.0, beta * a) / beta
    return smooth if threshold >= 20 else np.where(beta * a > threshold, a, smooth)


def _elu(a: Any, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Any:
    return scale * np.where(a > 0, a, alpha * np.expm1(input_scale * a))


def _gelu(a: Any, approximate: str = "none") -> Any:
    if approximate != "tanh":
        return _primitive(nodes.GELU, a)
    return 0.5 * a * (1 + np.tanh(math.sqrt(2 / math.pi) * (a + 0.044715 * a**3)))


def _softmax(a: Any, dim: int, half_to_float: bool) -> Any:
    entries = np.moveaxis(a, dim, -1)
    shares = 1 / np.exp(entries[..., None, :] - entries[..., None]).sum(axis=-1)
    return np.moveaxis(shares, -1, dim)


def _rescale(a: Any, weight: Any, bias: Any) -> Any:
    return a * (1.0 if weight is None else weight) + (0.0 if bias is None else bias)


def _batch_norm(
    a: Any, weight: Any, bias: Any, mean: Any, variance: Any, training: bool, _: float, eps: float
) -> Any:
    if training:
        raise TracingError(RANDOMNESS)
    standard = (np.moveaxis(a, 1, -1) - mean) / np.sqrt(variance + eps)
    return np.moveaxis(_rescale(standard, weight, bias), -1, 1)


def _layer_norm(a: Any, shape: Any, weight: Any, bias: Any, eps: float) -> Any:
    mean = partial(np.mean, axis=tuple(range(-len(shape), 0)), keepdims=True)
    centred = a - mean(a)
    return _rescale(centred * (mean(centred**2) + eps) ** -0.5, weight, bias)


def _index_put(a: Any, indices: Any, values: Any, accumulate: bool = False) -> Any:
    if accumulate:
        raise unsupported("torch", "index_put(accumulate=True)")
    result, key = as_traced(a).copy(), tuple(slice(None) if i is None else i for i in indices)
    result[key[0] if len(key) == 1 else key] = values
    return result


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{op.torch: partial(_primitive, code) for code, op in PRIMITIVES.items() if op.torch},
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{name: getattr(np, ours, partial(elementwise, ours)) for name, ours in _RENAMED.items()},
    "add": lambda a, b, alpha=1: a + _scaled(alpha, b),
    "sub": lambda a, b, alpha=1: a - _scaled(alpha, b),
    "rsub": lambda a, b, alpha=1: b - _scaled(alpha, a),
    "div": _divide,
    "rsqrt": lambda a: a**-0.5,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    **dict.fromkeys(("mm", "mv", "bmm", "dot"), np.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "linalg_cross": lambda a, b, dim=-1: np.cross(as_traced(a), as_traced(b), axis=dim),
    "linalg_inv_ex": lambda a, check_errors=False: np.linalg.inv(a),
    "_linalg_solve_ex": lambda a, b: np.linalg.solve(as_traced(a), b),
    "linalg_vector_norm": lambda a, ord=2, dim=None, keepdim=False, dtype=None: vector_norm(
        a, ord, _axes(dim), keepdim
    ),
    **{name: _reduction(getattr(np, name)) for name in ("sum", "mean", "prod", "any", "all")},
    **{name: _reduction(getattr(np, name)) for name in ("max", "min", "amax", "amin")},
    **{name: _reduction(getattr(np, name)) for name in ("argmax", "argmin")},
    "cumsum": lambda a, dim, dtype=None: np.cumsum(a, dim),
    "clamp": lambda a, min=None, max=None: np.clip(a, min, max),
    "clamp_min": np.maximum,
    "clamp_max": np.minimum,
    "hardtanh": lambda a, low=-1.0, high=1.0: np.clip(a, low, high),
    "hardsigmoid": lambda a: np.clip(a / 6 + 0.5, 0.0, 1.0),
    "relu": lambda a: elementwise("leaky_relu", a, 0.0),
    "leaky_relu": lambda a, slope=0.01: elementwise("leaky_relu", a, slope),
    "softplus": _softplus,
    "elu": _elu,
    "celu": lambda a, alpha=1.0: _elu(a, alpha, 1, 1 / alpha),
    "silu": lambda a: a * _primitive(nodes.SIGMOID, a),
    "mish": lambda a: a * np.tanh(_softplus(a)),
    "gelu": _gelu,
    "_softmax": _softmax,
    "native_batch_norm": _batch_norm,
    "native_layer_norm": _layer_norm,
    "masked_fill": lambda a, mask, value: np.where(mask, value, a),
    "index_put": _index_put,
    "cat": lambda parts, dim=0: np.concatenate([as_traced(p) for p in parts if p.size], dim),
    "stack": lambda parts, dim=0: np.stack([as_traced(part) for part in parts], dim),
    "constant_pad_nd": lambda a, pad, value=0: np.pad(
        a, np.pad(pad, (0, 2 * a.ndim - len(pad))).reshape(-1, 2)[::-1], constant_values=value
    ),
    **dict.fromkeys(("clone", "_to_copy", "lift_fresh_copy"), lambda a, **options: a),
    **dict.fromkeys(("copy", "fill"), lambda a, source, non_blocking=False: source),
    "zero": lambda a: 0.0,
}
