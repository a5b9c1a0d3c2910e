"""NumPy's NPY files and NPZ archives, without pickle and without loading whole arrays."""

import contextlib
import functools
import io
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from wassprop_gym.logs.formats.arrays import ArrayTable, Stored
from wassprop_gym.logs.formats.compressed import ARRAY
from wassprop_gym.logs.formats.table import blaming_damage
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.values import unnamed_header

Opener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


def open_npz(stream: IO[bytes], size: int) -> ArrayTable:
    with blaming_damage("archive"):
        archive = zipfile.ZipFile(stream)
        arrays = [
            _stored(match[1], functools.partial(archive.open, match[0]))
            for match in filter(None, map(ARRAY.fullmatch, archive.namelist()))
        ]
    return ArrayTable(arrays, size, "archive")


def open_npy(stream: IO[bytes], size: int, layout: Layout) -> ArrayTable:
    """A structured array names its columns. Those of a plain matrix are named by `layout`."""
    with blaming_damage("NPY file"):
        array = _stored("the matrix", lambda: contextlib.nullcontext(stream))
        start = stream.tell()
        end = start + math.prod(array.shape) * array.dtype.itemsize
        if stream.seek(0, io.SEEK_END) < end and not array.dtype.hasobject:
            raise EOFError("the data end early")
    table = ArrayTable([array], size, "NPY file")
    if not array.dtype.names:
        table.header = unnamed_header(len(table.header), layout)
        table.notes.append(f"The matrix has no names; its columns are {', '.join(table.header)}.")
    return table


def _stored(name: str, opened: Opener) -> Stored:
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
