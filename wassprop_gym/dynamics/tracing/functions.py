"""Record NumPy's functions, with versions of those that would read traced values as numbers."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from wassprop_gym.dynamics.tracing.arrays import (
    Scalar,
    TracedArray,
    as_traced,
    is_traced,
    lift,
    lower,
    meant_type,
    plain,
    stand_in,
    type_of,
    view_as,
)
from wassprop_gym.dynamics.tracing.errors import TracingError, UnsupportedError, unsupported
from wassprop_gym.dynamics.tracing.logic import Condition, tape_of
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.dynamics.tracing.ufuncs import elementwise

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


def _as_floats(a: Any) -> Any:
    return as_traced(a) if type_of(a).kind == "f" else as_traced(a).astype(float)


def _mean(a: Any, axis: Any = None, dtype: Any = None, out: Any = None, **options: Any) -> Any:
    total = (_as_floats(a) if dtype is None else as_traced(a)).sum(axis, dtype, **options)
    return np.divide(total, np.size(a) // np.size(total), out=out)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _as_floats(x)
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


def _place_of_extreme(sign: int) -> Callable[..., Any]:
    """Return `argmax` for 1 and `argmin` for -1. Among equals, the first counts."""

    def place(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
        a = _as_floats(a)
        scores = sign * (a.ravel() if axis is None else np.moveaxis(a, axis, 0))
        choice, best = np.zeros(scores.shape[1:], np.intp), scores[0]
        for index in range(1, len(scores)):
            choice = _where(scores[index] > best, index, choice)
            best = np.maximum(best, scores[index])
        kept = np.argmax(np.empty(a.shape, bool), axis, keepdims=keepdims)
        return as_traced(choice).reshape(kept.shape)

    return place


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
    row = _as_floats(matrix)[0]
    return sum(entry * _cofactor(matrix, 0, column) for column, entry in enumerate(row))


def _inv(matrix: Any) -> Any:
    if not is_traced(matrix):
        return np.linalg.inv(np.asarray(matrix, dtype=float))
    matrix = as_traced(matrix)
    determinant, indices = _det(matrix), range(len(matrix))
    return as_traced([[_cofactor(matrix, j, i) for j in indices] for i in indices]) / determinant


def interpolate(x: Any, knots: Any, heights: Any, extrapolate: bool = False) -> Any:
    """Add up one clipped ramp per segment of a table, whose heights may be traced."""
    total, last = heights[0], len(knots) - 2
    for k, (start, end) in enumerate(itertools.pairwise(map(float, knots))):
        low, high = (
            None if extrapolate and k == 0 else start,
            None if extrapolate and k == last else end,
        )
        total = total + (heights[k + 1] - heights[k]) / (end - start) * (
            _clip(x, low, high) - start
        )
    return total


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    knots = np.asarray(xp, dtype=float)
    if not (np.diff(knots) > 0).all():
        raise UnsupportedError("np.interp needs a table whose xp increases strictly; sort it")
    return interpolate(x, knots, as_traced(fp) if is_traced(fp) else np.asarray(fp, dtype=float))


def _full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    held = type_of(a) if dtype is None else meant_type(dtype)
    result = view_as(np.empty_like(np.asarray(a, dtype=object), shape=shape), held)
    result[...] = fill_value
    return result if dtype is None else result.astype(held)


def _filled_with(value: float) -> Callable[..., Any]:
    return lambda a, dtype=None, shape=None: _full_like(a, value, dtype, shape)


_ON_FLOATS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.interp: _interp,
    np.linalg.det: _det,
    np.linalg.inv: _inv,
    np.linalg.solve: lambda a, b: _inv(a) @ as_traced(b),
}
_OURS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.dot: _dot,
    np.argmax: _place_of_extreme(1),
    np.argmin: _place_of_extreme(-1),
    np.mean: _mean,
    np.linalg.norm: _norm,
    np.full_like: _full_like,
    np.zeros_like: _filled_with(0.0),
    np.empty_like: _filled_with(0.0),
    np.ones_like: _filled_with(1.0),
}


def _gathered(data: Any) -> Any:
    """Turn each regular list of traced values into an array of one type, as NumPy would."""
    if isinstance(data, np.ndarray) and data.dtype == object:
        return as_traced(data)
    if type(data) not in (list, tuple) or not is_traced(data):
        return data
    parts = [_gathered(part) for part in data]
    is_ragged = any(type(part) in (list, tuple) and is_traced(part) for part in parts)
    if is_ragged or len({np.shape(stand_in(part)) for part in parts}) > 1:
        return type(data)(parts)
    return as_traced(parts)


def _tapes_of_truths(data: Any) -> Iterator[Tape]:
    if type(data) in (list, tuple):
        yield from (tape for part in data for tape in _tapes_of_truths(part))
    elif isinstance(data, Scalar | TracedArray) and data.held.kind == "b":
        yield from (tape_of(value) for value in lower(data).flat if isinstance(value, Condition))


@contextlib.contextmanager
def _distrusting_truths(arguments: Any) -> Iterator[None]:
    """Inside NumPy's code, which makes arrays of its own, a sum of truth values may be a count."""
    tapes = {tape for tape in _tapes_of_truths(arguments) if not tape.has_untyped_arrays}
    for tape in tapes:
        tape.has_untyped_arrays = True
    yield
    for tape in tapes:
        tape.has_untyped_arrays = False


def _typed_like(result: Any, model: Any) -> Any:
    """Give a result the type that it has on numbers. A view stays a view."""
    if type(result) in (list, tuple):
        return type(result)(map(_typed_like, result, model))
    if isinstance(model, np.dtype):
        return model
    is_array = isinstance(result, np.ndarray) and result.dtype == object
    if not is_array and not isinstance(result, Scalar):
        return result
    if not isinstance(model, np.ndarray):
        return lift(lower(result), type_of(model))[()]
    return view_as(result, model.dtype).settle() if is_array else lift(lower(result), model.dtype)


def _by_numpy(function: Any, arguments: Any, options: Any, model: Any) -> Any:
    """Most of NumPy only moves entries, or is written with functions that we record."""
    is_logic = isinstance(model, np.ndarray | np.generic) and model.dtype.kind == "b"
    if options.get("dtype") is not None and np.dtype(options["dtype"]).kind == "f":
        options = {**options, "dtype": None}
    try:
        with _distrusting_truths(() if is_logic else arguments):
            result = function._implementation(*arguments, **options)
    except (TracingError, TypeError, AttributeError) as error:
        raise unsupported(function.__module__.replace("numpy", "np"), function.__name__) from error
    if result is None and arguments and isinstance(arguments[0], TracedArray):
        arguments[0].settle()
    return result


def run_function(function: Any, arguments: Any, options: Any) -> Any:
    """Answer `__array_function__`. NumPy itself, run on stand-ins, gives the result's type."""
    if function in (np.shape, np.ndim, np.size):
        return function(*stand_in(arguments), **{k: stand_in(v) for k, v in options.items()})
    if function is not np.block:  # which reads the depth of its lists
        arguments = tuple(map(_gathered, arguments))
    if function in _ON_FLOATS:
        return _ON_FLOATS[function](*arguments, **options)
    if function.__module__ == "numpy.linalg" and not is_traced((arguments, [*options.values()])):
        return function(*plain(arguments), **options)
    if options.get("dtype") is not None:
        options = {**options, "dtype": meant_type(options["dtype"])}
    model = function(*stand_in(arguments), **{k: stand_in(v) for k, v in options.items()})
    if function in _OURS:
        return _typed_like(_OURS[function](*arguments, **options), model)
    return _typed_like(_by_numpy(function, arguments, options, model), model)
