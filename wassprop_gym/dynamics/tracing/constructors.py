"""Let `np.array([...])` and `np.zeros(n)` hold traced values.

NumPy has no protocol for functions that take no array. Where a function cannot be traced without
it, they are replaced during one call. The replacements act only in the tracing thread and only for
the user's code: any other caller gets NumPy's own behaviour.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from wassprop_gym.dynamics.tracing.arrays import as_traced, is_traced
from wassprop_gym.dynamics.tracing.errors import is_library

# Functions that are given traced values inside lists, where NumPy does not look for them.
# fmt: off
READERS = (
    "array", "asarray", "asanyarray", "ascontiguousarray", "atleast_1d", "atleast_2d", "diag",
    "concatenate", "hstack", "vstack", "clip", "max", "min", "amax", "amin", "sum", "mean", "dot",
)
# fmt: on
ALLOCATORS = ("zeros", "ones", "empty", "full", "eye", "identity")
_CONVERTERS = READERS[:4]
_LOCK = threading.RLock()


def _read(name: str, original: Callable[..., Any], data: Any, *rest: Any, **options: Any) -> Any:
    if name in ("concatenate", "hstack", "vstack"):
        return original([as_traced(part) for part in data], *rest, **options)
    if name not in _CONVERTERS:
        return original(as_traced(data), *rest, **options)
    dtype = rest[0] if rest else options.get("dtype")
    array = as_traced(original(data, **{**options, "dtype": object}))
    return array if dtype is None else array.astype(dtype)


def _replacement(name: str, original: Callable[..., Any], allocate: bool) -> Callable[..., Any]:
    thread = threading.get_ident()

    def replacement(*arguments: Any, **options: Any) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if threading.get_ident() != thread or is_library(caller) or caller.startswith(__package__):
            return original(*arguments, **options)
        if name in READERS and is_traced(arguments[:1]):
            return _read(name, original, *arguments, **options)
        result = original(*arguments, **options)
        is_float = type(result) is np.ndarray and result.dtype.kind == "f"
        return as_traced(result) if allocate and is_float else result

    return replacement


def replaced(names: Sequence[str], function: Any) -> contextlib.AbstractContextManager[None]:
    """Let these functions of NumPy hold traced values while `function` runs."""
    return substituted(np, names, function, partial(_replacement, allocate=ALLOCATORS[0] in names))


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
