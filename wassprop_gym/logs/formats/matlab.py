"""MATLAB's MAT files up to version 7, through SciPy. Version 7.3 is HDF5."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from scipy.io import loadmat

from wassprop_gym.logs.formats.arrays import ArrayTable, Stored, sliced
from wassprop_gym.logs.formats.table import RefusalError, blaming_damage, check_expansion

_HEADER_BYTES = 128
_COMPRESSED = 15


def open_mat(stream: IO[bytes], size: int) -> ArrayTable:
    """Load every variable. The fields of a struct `s` are called `s.NAME`."""
    with blaming_damage("MAT file"), warnings.catch_warnings(action="ignore"):
        _check_variables(stream, size)
        stream.seek(0)
        variables = {name: value for name, value in loadmat(stream).items() if name[:2] != "__"}
        arrays = [array for each in variables.items() for array in _arrays(*each)]
    if not arrays:
        raise RefusalError(
            "the MAT file has no numeric arrays; write a table or a timetable with writetable, "
            "or save its columns as variables"
        )
    return ArrayTable(arrays, size, "MAT file")


def _check_variables(stream: IO[bytes], size: int) -> None:
    """Measure what SciPy would inflate, before it does."""
    stream.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    end, at, total = stream.seek(0, io.SEEK_END), _HEADER_BYTES, 0
    while at < end:
        stream.seek(at)
        kind, length = tag.unpack(stream.read(tag.size))
        at += tag.size + length
        if at > end:
            raise EOFError("a variable ends early")
        inflater = zlib.decompressobj()
        while kind == _COMPRESSED and stream.tell() < at:
            total += len(inflater.decompress(stream.read(min(4096, at - stream.tell()))))
            check_expansion(total, size)


def _arrays(name: str, value: Any) -> Iterator[Stored]:
    if type(value) is not np.ndarray or value.size == 0:
        return
    if value.dtype.names:
        for field in value.dtype.names:
            entries = list(value[field].flat)
            if len(entries) == 1:
                yield from _arrays(f"{name}.{field}", entries[0])
            elif len({np.shape(entry) for entry in entries}) == 1:  # a struct for each step
                yield from _arrays(f"{name}.{field}", np.stack(list(map(np.ravel, entries))))
    elif value.dtype.kind in "biufU":
        value = np.atleast_1d(value.squeeze())
        yield sliced(name, value.T if value.shape[-1] > value.shape[0] else value)
