"""A digest of everything that goes into a kernel's machine code.

Numba checks only the file of a cached function, although the machine code includes its callees and
the constants that they read. Here the digest follows the objects themselves, from each name in a
function's bytecode to its value, so it does not matter how they were imported.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np


@functools.cache
def _machinery() -> bytes:
    """Return the modules that decide how kernels are compiled, and the versions behind them."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    texts = [text for path in sources if b"numba" in (text := path.read_bytes())]
    versions = " ".join(each.__version__ for each in (llvmlite, numba, np))
    return b"".join([sys.version.encode(), versions.encode(), *texts])


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _named(space: dict[str, Any], names: list[str], modules: set[str]) -> Iterator[Any]:
    """Yield what the names mean in a namespace, and as attributes of the modules among them."""
    for name in filter(space.__contains__, names):
        value = space[name]
        if not isinstance(value, ModuleType):
            yield name, value
        elif value.__name__ not in modules:
            yield name, value.__name__
            if value.__name__.partition(".")[0] not in ("math", "numba", "numpy"):
                yield from _named(vars(value), names, modules | {value.__name__})


def _function_parts(function: FunctionType) -> list[Any]:
    codes = list(_codes(function.__code__))
    names = [name for code in codes for name in code.co_names]
    parts: list[Any] = [function.__qualname__, function.__defaults__, names]
    for code in codes:
        constants = [c for c in code.co_consts if not isinstance(c, CodeType)]
        parts += [code.co_code, [c for c in constants if c is not function.__doc__]]
    parts += [cell.cell_contents for cell in function.__closure__ or ()]
    return [*parts, *_named(function.__globals__, names, set())]


def _describe(value: Any, seen: dict[int, int]) -> Iterator[str]:
    if value is None or isinstance(value, int | float | str | bytes | np.generic | np.dtype):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, tuple | list | dict):
        yield f"{type(value).__name__} {len(value)}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, seen)
    elif isinstance(value, type):
        members = {k: v for k, v in vars(value).items() if isinstance(v, int | float)}
        yield f"{value.__qualname__} {getattr(value, '_fields', '')} {members}"
    elif id(value) in seen:
        yield f"again {seen[id(value)]}"
    else:
        seen[id(value)] = len(seen)
        function = getattr(value, "py_func", None) or inspect.unwrap(value)
        if not isinstance(function, FunctionType) or function.__module__.startswith("num"):
            yield getattr(value, "__name__", type(value).__name__)
            return
        yield from _describe(getattr(value, "targetoptions", None), seen)
        yield from _describe(_function_parts(function), seen)


def fingerprint(function: Any) -> str:
    """Hash a function, all that it calls and all that they read, but not their docstrings."""
    text = "\n".join(_describe(function, {}))
    return hashlib.sha256(_machinery() + text.encode()).hexdigest()[:20]
