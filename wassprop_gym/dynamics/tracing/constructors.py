"""Let `np.array([...])` and `np.zeros(n)` hold traced values.

NumPy has no protocol for functions that take no array. Where a function cannot be traced without
it, they are replaced during one call. The replacements act only in the tracing thread and only for
the user's code: any other caller gets NumPy's own behaviour.
"""

import contextlib
import enum
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from wassprop_gym.dynamics.tracing.arrays import (
    TracedArray,
    as_traced,
    each,
    is_traced,
    lift,
    lower,
    meant_type,
    type_of,
    view_as,
)
from wassprop_gym.dynamics.tracing.errors import is_library
from wassprop_gym.dynamics.tracing.functions import run_function

_CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray")
_ALLOCATORS = ("zeros", "ones", "empty", "full", "eye", "identity")
# Functions that are given traced values inside lists, where NumPy does not look for them.
# fmt: off
_READERS = (
    "atleast_1d", "atleast_2d", "diag", "concatenate", "hstack", "vstack", "stack", "append",
    "reshape", "ravel", "copy", "clip", "where", "max", "min", "amax", "amin", "sum", "cumsum",
    "prod", "mean", "any", "all", "dot", "inner", "outer", "zeros_like", "ones_like", "full_like",
    "argmax", "argmin", "interp",
)
# fmt: on
_LOCK = threading.RLock()


class Constructors(enum.Enum):
    """Which new arrays can hold traced values, from the fewest to the most."""

    UNTOUCHED = enum.auto()
    OF_TRACED = enum.auto()  # those made from traced values, or with their `dtype`
    ALL_FLOATS = enum.auto()  # also `np.zeros(n)` and the like


def _convert(original: Callable[..., Any], data: Any, dtype: Any = None, **options: Any) -> Any:
    """Copy or share the memory exactly where NumPy does."""
    array = as_traced(data)
    if dtype is not None:
        array = array.astype(dtype, copy=False)
    if not isinstance(array, TracedArray):
        return original(array, **options)
    return view_as(original(array, **options), array.held)


def _allocate(original: Callable[..., Any], floats: bool, *arguments: Any, **options: Any) -> Any:
    """Return a traced array for the type of a traced value, and for floats if `floats` is set."""
    fill = arguments[1] if len(arguments) > 1 else options.get("fill_value")
    if is_traced(fill):
        dtype = options.get("dtype", arguments[2] if len(arguments) > 2 else None)
        filled = np.broadcast_to(lower(fill), options.get("shape") or arguments[0])
        return lift(filled, type_of(fill) if dtype is None else meant_type(dtype))
    result = original(*arguments, **options)
    held = meant_type(result.dtype)
    if result.dtype == object and held.kind != "O":
        return lift(each(lambda entry: float(entry or 0), result), held)  # `empty` holds None
    is_float = type(result) is np.ndarray and held.kind == "f"
    return as_traced(result) if floats and is_float else result


def _replacement(name: str, original: Callable[..., Any], floats: bool) -> Callable[..., Any]:
    thread = threading.get_ident()

    def replacement(*arguments: Any, **options: Any) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if threading.get_ident() != thread or is_library(caller) or caller.startswith(__package__):
            return original(*arguments, **options)
        if name in _ALLOCATORS:
            return _allocate(original, floats, *arguments, **options)
        if name in _READERS and is_traced(arguments):
            return run_function(original, arguments, options)
        if name in _CONVERTERS and arguments:
            if is_traced(arguments[0]) or isinstance(arguments[0], TracedArray):
                return _convert(original, *arguments, **options)
            return _allocate(original, False, *arguments, **options)
        return original(*arguments, **options)

    return replacement


def replaced(constructors: Constructors, function: Any) -> contextlib.AbstractContextManager[None]:
    """Let NumPy's constructors hold traced values while `function` runs."""
    names = (
        () if constructors is Constructors.UNTOUCHED else (*_CONVERTERS, *_ALLOCATORS, *_READERS)
    )
    replace = partial(_replacement, floats=constructors is Constructors.ALL_FLOATS)
    return substituted(np, names, function, replace)


@contextlib.contextmanager
def substituted(
    library: ModuleType, names: Sequence[str], function: Any, replace: Callable[[str, Any], Any]
) -> Iterator[None]:
    """Replace these functions in `library`, and where the module of `function` imported them."""
    with _LOCK:
        originals = {name: getattr(library, name) for name in names}
        places = [
            (namespace, name)
            for namespace in (vars(library), getattr(function, "__globals__", {}))
            for name in names
            if namespace.get(name) is originals[name]
        ]
        try:
            for namespace, name in places:
                namespace[name] = replace(name, originals[name])
            yield
        finally:
            for namespace, name in places:
                namespace[name] = originals[name]
