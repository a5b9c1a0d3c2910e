"""Read the arguments of regions. Users build them at every step, so the usual ones are quick."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, as_array, as_count, as_number, as_vector, frozen

_REAL = (float, int, np.floating)


def quick_vector(value: Any) -> Array | None:
    """Return a read-only copy of a plain list or array of finite numbers, or None."""
    listed = value.tolist() if type(value) is np.ndarray else value
    if type(listed) is not list and type(listed) is not tuple:
        return None
    try:
        total = sum(listed)
        if not (listed and isinstance(total, _REAL) and math.isfinite(total)):
            return None
        vector = np.array(value, np.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    vector.setflags(write=False)
    return vector


def read_table(value: Any, name: str) -> Array:
    """Return a read-only array of finite numbers, with at least one dimension."""
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.ndim:
        table = value.astype(np.float64, order="C")
        if np.count_nonzero(np.isfinite(table)) == table.size:
            return frozen(table)
    vector = quick_vector(value)
    return frozen(np.atleast_1d(as_array(value, name))) if vector is None else vector


def read_vector(value: Any, name: str, size: int | None = None, infinite: bool = False) -> Array:
    vector = quick_vector(value)
    if vector is None or (size is not None and len(vector) != size):
        return frozen(as_vector(value, name, size, infinite=infinite))
    return vector


def read_length(value: Any, name: str) -> float:
    if isinstance(value, float) and 0 <= value < math.inf:
        return float(value)
    return float(value) if type(value) is int and 0 <= value < 2**53 else as_number(value, name)


def _check_dims(size: int, *listed: Any) -> tuple[int, ...]:
    chosen = tuple(as_count(dim, "each of dims", 0) for dim in listed)
    if len(chosen) != size or len(set(chosen)) != size:
        raise ValueError(f"dims must list {size} different coordinates, got {list(chosen)}")
    return chosen


_known_dims = functools.lru_cache(maxsize=1024, typed=True)(_check_dims)


def read_dims(dims: Any, size: int) -> tuple[int, ...] | None:
    if dims is None:
        return None
    try:
        return _known_dims(size, *dims)
    except TypeError:  # one number, or entries that cannot be hashed
        return _check_dims(size, *(dims if isinstance(dims, Iterable) else [dims]))


def read_function(of: Any) -> Callable[..., Any] | None:
    if of is None or callable(of):
        return of
    raise TypeError(
        f"of must be a function of the state, such as lambda x: x[:2] - x[2:], got {of!r:.80}; "
        "to pick coordinates, use dims=[...]"
    )
