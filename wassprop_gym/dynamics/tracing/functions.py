"""The NumPy functions whose own code would read traced values as plain numbers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym.dynamics.tracing.arrays import FUNCTIONS, as_traced, elementwise, is_traced
from wassprop_gym.dynamics.tracing.errors import UnsupportedError, unsupported

_LARGEST_INVERSE = 4


def _where(condition: Any, *branches: Any) -> Any:
    if len(branches) != 2:
        raise UnsupportedError("np.where(condition) cannot be traced; give it both branches")
    return elementwise("where", condition, *branches)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **limits: Any) -> Any:
    low, high = limits.get("min", a_min), limits.get("max", a_max)
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    return np.minimum(np.maximum(as_traced(a), low), high, out=out)


def _dot(a: Any, b: Any) -> Any:
    a, b = as_traced(a), as_traced(b)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    return a @ b if b.ndim <= 2 else np.tensordot(a, b, (-1, -2))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_traced(x)
    if ord not in (None, "fro") and x.ndim > 1 and not isinstance(axis, int):
        if is_traced(x):
            raise unsupported("np.linalg", f"norm(matrix, {ord})")
        return np.linalg.norm(np.asarray(x, dtype=float), ord, axis, keepdims)
    return vector_norm(x, 2 if ord in (None, "fro") else ord, axis, keepdims)


def vector_norm(x: Any, order: float, axis: Any, keepdims: bool) -> Any:
    """Return the norm of this order along `axis`."""
    if abs(order) == np.inf:
        return (np.max if order > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    return np.sum((x if order == 2 else abs(x)) ** order, axis, keepdims=keepdims) ** (1 / order)


def _cofactor(matrix: Any, row: int, column: int) -> Any:
    return (-1) ** (row + column) * _det(np.delete(np.delete(matrix, row, 0), column, 1))


def _det(matrix: Any) -> Any:
    if not is_traced(matrix):
        return np.linalg.det(np.asarray(matrix, dtype=float))
    if matrix.ndim != 2 or len(matrix) > _LARGEST_INVERSE:
        raise UnsupportedError(
            "np.linalg.det, inv and solve take one traced matrix of at most "
            f"{_LARGEST_INVERSE} rows; solve a larger system block by block"
        )
    return sum(entry * _cofactor(matrix, 0, column) for column, entry in enumerate(matrix[0]))


def _inv(matrix: Any) -> Any:
    if not is_traced(matrix):
        return np.linalg.inv(np.asarray(matrix, dtype=float))
    matrix = as_traced(matrix)
    determinant, indices = _det(matrix), range(len(matrix))
    return as_traced([[_cofactor(matrix, j, i) for j in indices] for i in indices]) / determinant


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """Add up one clipped ramp per segment of the table."""
    knots, heights = np.asarray(xp, dtype=float), np.asarray(fp, dtype=float)
    slopes = np.diff(heights) / np.diff(knots)
    ramps = zip(slopes, knots[:-1], knots[1:], strict=True)
    return heights[0] + sum(slope * (_clip(x, start, end) - start) for slope, start, end in ramps)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    result = as_traced(np.empty(np.shape(a) if shape is None else shape, dtype=object))
    result[...] = fill_value
    return result if dtype is None else result.astype(dtype)


def _filled_with(value: float) -> Callable[..., Any]:
    return lambda a, dtype=None, shape=None: _full_like(a, value, dtype, shape)


def _by_method(name: str, a: Any, *arguments: Any, **options: Any) -> Any:
    return getattr(as_traced(a), name)(*arguments, **options)


FUNCTIONS.update(
    {
        np.where: _where,
        np.select: _select,
        np.clip: _clip,
        np.dot: _dot,
        np.interp: _interp,
        np.linalg.norm: _norm,
        np.linalg.det: _det,
        np.linalg.inv: _inv,
        np.linalg.solve: lambda a, b: _inv(a) @ as_traced(b),
        np.full_like: _full_like,
        np.zeros_like: _filled_with(0.0),
        np.empty_like: _filled_with(0.0),
        np.ones_like: _filled_with(1.0),
        np.mean: functools.partial(_by_method, "mean"),
    }
)
