"""Read the data in a pickle that another library wrote, and import or call nothing that it names.

Every name in the file stands for the one class `_Record`, which only keeps what it is given.
"""

import io
import pickle
import pickletools
from types import SimpleNamespace
from typing import Any

import numpy as np

from wassprop_gym.files import limits
from wassprop_gym.files.atomic import StrPath

_DEEPEST = 4
_NUMBER_TYPES = ("f2", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "b1")


class _Record(dict[Any, Any]):
    """A call that did not take place: its name, its arguments, and what was then put into it."""

    name, state = "", None
    arguments: tuple[Any, ...] = ()

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return type("Record", (_Record,), {"name": f"{module.partition('.')[0]}.{name}"})


def _require_plain_operations(data: bytes) -> None:
    """Refuse what would bypass `find_class`, or take far more memory than the file has bytes."""
    for operation, argument, _ in pickletools.genops(data):
        is_large = operation.name.endswith(("PUT", "FRAME")) and int(argument or 0) > len(data)
        if is_large or operation.name.startswith("EXT"):
            raise ValueError(f"it has a stray {operation.name}")


def _numbers(kind: Any, data: Any, shape: Any = (), order: str = "C") -> Any:
    if kind.arguments[0] not in _NUMBER_TYPES or not isinstance(data, bytes | bytearray):
        return None
    dtype = np.dtype(kind.arguments[0]).newbyteorder(kind.state[1])
    return np.frombuffer(data, dtype).reshape(shape, order="F" if order == "F" else "C")


def _plain(value: Any, depth: int, done: dict[tuple[int, int], Any]) -> Any:
    """Turn records into arrays, dicts and namespaces. `done` has the parts that occur again."""
    if not isinstance(value, dict):
        return value
    name = getattr(value, "name", "") if isinstance(value, _Record) else ""
    record: Any = value
    if name == "numpy._reconstruct":
        _, shape, kind, is_fortran, data = record.state
        return _numbers(kind, data, shape, "F" if is_fortran else "C")
    if name == "numpy._frombuffer":
        data, kind, shape, order, *_ = record.arguments
        return _numbers(kind, data, shape, order)
    if name == "numpy.scalar":
        return _numbers(*record.arguments)
    if depth < _DEEPEST and (id(value), depth) not in done:
        is_object = bool(name) and type(record.state) is dict
        parts = (record.state if is_object else value).items()
        found = {key: _plain(part, depth + 1, done) for key, part in parts}
        done[id(value), depth] = SimpleNamespace(**found) if is_object else found
    return done.get((id(value), depth))


def read_inert(path: StrPath) -> Any:
    """Return a file's outer levels. An object becomes a namespace of its attributes."""
    data = limits.read_within(path, limits.WEIGHTS_BYTES)
    try:
        _require_plain_operations(data)
        return _plain(_Reader(io.BytesIO(data)).load(), 0, {})
    except Exception as error:  # damaged data may raise nearly anything in the unpickler
        raise ValueError(f"it is not a pickle of plain data, or is cut off ({error})") from None
