"""MATLAB's MAT files, through pymatreader. The fields of a struct `s` are called `s.NAME`."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from wassprop_gym.logs.formats import hdf5
from wassprop_gym.logs.formats.arrays import ArrayTable, Stored, sliced
from wassprop_gym.logs.formats.table import RefusalError, blaming_damage, check_expansion

_HEADER_BYTES = 128
_COMPRESSED = 15


def open_mat(path: Path, size: int, in_hdf5: bool) -> ArrayTable:
    from pymatreader import read_mat

    with blaming_damage("MAT file"), warnings.catch_warnings(action="ignore"):
        if in_hdf5:  # version 7.3, whose variables come in no order
            stored = hdf5.forms(hdf5.open_file(path), size)
            check_expansion(sum(math.prod(s) * kind.itemsize for _, s, kind in stored), size)
        else:
            _check_variables(path, size)
        variables = {k: v for k, v in read_mat(path).items() if not k.startswith(("__", "#"))}
        arrays = [array for each in variables.items() for array in _arrays(*each)]
    if not arrays:
        raise RefusalError(
            "the MAT file has no numeric arrays; write a table or a timetable with writetable, "
            "or save its columns as variables"
        )
    return ArrayTable(sorted(arrays, key=lambda array: in_hdf5 and array.name), size, "MAT file")


def _check_variables(path: Path, size: int) -> None:
    """Measure what would be inflated, before it is."""
    with path.open("rb") as stream:
        tag = struct.Struct("<II" if stream.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        end, at, total = path.stat().st_size, _HEADER_BYTES, 0
        while at < end:
            stream.seek(at)
            kind, length = tag.unpack(stream.read(tag.size))
            if (at := at + tag.size + length) > end:
                raise EOFError("a variable ends early")
            inflater = zlib.decompressobj()
            while kind == _COMPRESSED and stream.tell() < at:
                total += len(inflater.decompress(stream.read(min(4096, at - stream.tell()))))
                check_expansion(total, size)


def _arrays(name: str, value: Any) -> Iterator[Stored]:
    """A struct array comes as a list for each field, with an entry for each step or each signal."""
    if isinstance(value, dict):
        if isinstance(signals := value.get("values"), list) and {"label", "dimensions"} & {*value}:
            labels = [each if isinstance(each, str) else "" for each in value.get("label", ())]
            if len({*labels} - {""}) < len(signals):  # Simulink's structure with time
                labels = [f"signal{at + 1}" for at in range(len(signals))]
            value = {"values": dict(zip(labels, signals, strict=True))}
        for field, each in value.items():
            yield from _arrays(f"{name}.{field}", each)
    elif isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        yield from _arrays(name, {field: [each.get(field) for each in value] for field in value[0]})
    elif isinstance(value, list):
        shapes: set[Any] = {getattr(each, "shape", type(each) is list and None) for each in value}
        if (
            len(shapes) == 1
            and (shape := shapes.pop()) is not None
            and math.prod(shape or ()) <= len(value)
        ):
            yield from _arrays(name, np.array(list(map(np.ravel, value))))
        else:
            for at, each in enumerate(value, start=1):
                yield from _arrays(f"{name}({at})", each)
    elif isinstance(value, np.ndarray) and value.size and value.dtype.kind in "biufU":
        value = np.atleast_1d(value.squeeze())
        yield sliced(name, value.T if value.shape[-1] > value.shape[0] else value)
