"""NumPy's NPY files and NPZ archives, without pickle and without loading whole arrays."""

import functools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from wassprop_gym.logs.formats.arrays import ArrayTable, Stored
from wassprop_gym.logs.formats.table import blaming_damage
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.values import find_values

_ARRAY = re.compile(r"(?!__MACOSX/)(?:.*/)?(.*)\.npy")


def array_names(path: Path) -> list[re.Match[str]]:
    """Return the arrays in a zip archive, which is an NPZ file if it has any."""
    with blaming_damage("archive"), zipfile.ZipFile(path) as archive:
        return list(filter(None, map(_ARRAY.fullmatch, archive.namelist())))


def open_npz(path: Path, size: int) -> ArrayTable:
    with blaming_damage("archive"):
        archive = zipfile.ZipFile(path)
        arrays = [_stored(m[1], functools.partial(archive.open, m[0])) for m in array_names(path)]
    return ArrayTable(arrays, size, "archive")


def open_npy(path: Path, size: int, layout: Layout) -> ArrayTable:
    """A structured array names its columns. A matrix goes by its file's name, or by `layout`."""
    with blaming_damage("NPY file"):
        array = _stored(path.stem, lambda: path.open("rb"))
        stored = math.prod(array.shape) * array.dtype.itemsize
        if stored > path.stat().st_size and not array.dtype.hasobject:
            raise EOFError("the data end early")
    table = ArrayTable([array], size, "NPY file")
    found = find_values(table.header, layout)
    if not (array.dtype.names or ((found.states or found.actions) and not layout.positional)):
        table.header = layout.unnamed_header(len(table.header))
        table.notes.append(f"The matrix has no names; its columns are {', '.join(table.header)}.")
    return table


def _stored(name: str, opened: Callable[[], IO[bytes]]) -> Stored:
    with opened() as stream, warnings.catch_warnings(action="ignore"):
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        start = stream.tell()
    if min(shape, default=0) < 0:
        raise ValueError(f"the shape is {shape}")
    width = math.prod(shape[1:])

    def strip(offset: int, columns: int) -> Iterator[NDArray[Any]]:
        with opened() as stream:
            for first in range(0, shape[0], BLOCK_ROWS):
                rows = min(BLOCK_ROWS, shape[0] - first)
                stream.seek(offset + first * columns * dtype.itemsize)
                data = stream.read(rows * columns * dtype.itemsize)
                yield np.frombuffer(data, dtype, rows * columns).reshape(rows, columns)

    def blocks() -> Iterator[NDArray[Any]]:
        if not fortran:
            return strip(start, width)
        strips = [strip(start + at * shape[0] * dtype.itemsize, 1) for at in range(width)]
        return map(np.hstack, zip(*strips, strict=True))

    return Stored(name, shape, dtype, blocks)
