"""A key for a function that changes whenever what it computes may change."""

from collections.abc import Hashable, Iterator
from opcode import opmap
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "math", "numpy", "scipy", "torch")
_BY_NAME = frozenset(
    {"__import__", "eval", "exec", "globals", "vars"}
    | {"fromfile", "genfromtxt", "load", "loadmat", "loadtxt", "memmap", "open"}
)
_DEEPEST = 8
_LONGEST = 10_000


class _Same:
    """Stands for one object, and keeps it alive so that no other takes its address."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _is_library(value: Any) -> bool:
    """Tell whether this is a module of a numerical library, or one of its plain functions."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    owner = getattr(value, "__self__", None)
    # A closure may hold the user's objects under a library's name, as `torch.vmap(net)` does.
    unbound = isinstance(owner, ModuleType | None) and not getattr(value, "__closure__", None)
    plain = isinstance(value, FunctionType | type(len) | type(np.sum)) and unbound
    home = str(getattr(value, "__module__", "")).partition(".")[0]
    return isinstance(value, np.ufunc) or (plain and home in _LIBRARIES)


class Snapshot:
    """`key` holds a function's code, and copies of the numbers that it reads.

    An object that cannot be seen through, such as an environment or a network, enters by identity.
    The key is then not `complete`: the function may change while the key stays.
    """

    def __init__(self, function: Any) -> None:
        self.complete = True
        self.key = self._read(function, 0)

    def _read(self, value: Any, depth: int) -> Hashable:
        kind = type(value)
        if value is None or kind in (int, bool, str, float, slice, range):
            return repr(value)
        if kind is np.ndarray or isinstance(value, np.generic):
            if value.dtype.kind in "biuf" and value.size < _LONGEST:
                return value.dtype, value.shape, value.tobytes()
        elif kind in (tuple, list) and len(value) < _LONGEST and depth < _DEEPEST:
            return kind, *[self._read(item, depth + 1) for item in value]
        elif _is_library(value):
            return _Same(value)
        elif kind is MethodType:
            return self._read((value.__func__, value.__self__), depth)
        elif kind is FunctionType and depth < _DEEPEST and not vars(value):
            return self._read_function(value, depth + 1)
        self.complete = False
        return _Same(value)

    def _read_function(self, function: FunctionType, depth: int) -> Hashable:
        codes = list(_codes(function.__code__))
        names = [name for code in codes for name in code.co_names]
        read = [function.__globals__.get(name) for name in names]
        read += [function.__defaults__, list((function.__kwdefaults__ or {}).values())]
        for cell in function.__closure__ or ():
            try:
                read.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                read.append(None)
        imports = any(opmap["IMPORT_NAME"] in code.co_code[::2] for code in codes)
        if imports or not _BY_NAME.isdisjoint(names):
            self.complete = False
        return function.__code__, *[self._read(v, depth) for v in read if v is not function]
