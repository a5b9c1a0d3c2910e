"""Read a log from NumPy's NPZ archives, without pickle and without loading whole arrays."""

import contextlib
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from wassprop_gym.files.logs.layout import BLOCK_ROWS, Block, Layout, find_columns, missing_names

_WIDEST_ROW = 1 << 14  # bytes


class _Column(NamedTuple):
    """Column `position` of an array whose data start `offset` bytes into the archive's `member`."""

    name: str
    member: str
    offset: int
    dtype: np.dtype[Any]
    rows: int
    width: int
    position: int
    fortran: bool


class ArchiveLog:
    """A vector is a column, and a matrix `x` has the columns `x0, x1, ...`.

    Matrices called `states` and `actions` stand in for missing names. NaN is an empty cell, and
    rows count from 0, as in NumPy.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path = path
        self.notes: list[str] = []
        with _opened(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            if not members:
                raise ValueError(
                    "the log is a zip archive or a workbook, with no NumPy arrays in it; "
                    "unpack it, or save the sheet as CSV"
                )
            offered = [column for member in members for column in _columns(archive, member)]
        if missing_names([column.name for column in offered], layout):
            offered = [_renamed(column, layout) for column in offered]
        header = [column.name for column in offered]
        found = find_columns(header, layout)
        self._values = [offered[at] for at in found.values]
        self._episode = None if found.episode is None else offered[found.episode]
        self.names, self.ignored = [header[at] for at in found.values], found.ignored(header)
        self._rows = self._values[0].rows
        for at, column in enumerate(self._values):
            # The last state needs no action.
            _check(column, "biuf", self._values[0], spare=int(at >= len(layout.states)))
        if self._episode is not None:
            _check(self._episode, "biufUS", self._values[0], spare=0)

    def blocks(self) -> Iterator[Block]:
        with _opened(self._path) as archive:
            streams = [_read(archive, column) for column in self._values]
            episodes = None if self._episode is None else _read(archive, self._episode)
            for first in range(0, self._rows, BLOCK_ROWS):
                numbers = np.arange(first, min(first + BLOCK_ROWS, self._rows))
                values = np.full((len(numbers), len(streams)), np.nan)
                for at, stream in enumerate(streams):
                    cells = next(stream, np.empty(0))
                    values[: len(cells), at] = cells
                for row, at in np.argwhere(np.isinf(values))[:1]:
                    raise ValueError(
                        f"row {numbers[row]}, column {self.names[at]!r}: {values[row, at]} is not "
                        "a finite number; correct it, or store NaN for a missed measurement"
                    )
                labels = [""] * len(numbers) if episodes is None else _labels(next(episodes), first)
                yield Block(numbers, labels, values)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, tokenize.TokenError) as error:
        raise ValueError(
            f"the archive is damaged or cut off ({error}); write it again with numpy.savez"
        ) from None


def _columns(archive: zipfile.ZipFile, member: str) -> list[_Column]:
    with archive.open(member) as stream:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        offset = stream.tell()
    name = member.removesuffix(".npy")
    if len(shape) not in (1, 2) or np.prod(shape[1:]) * max(dtype.itemsize, 1) > _WIDEST_ROW:
        return []
    width = shape[1] if len(shape) == 2 else 1
    numbered = width != 1 or (len(shape) == 2 and name in ("x", "u"))
    names = [f"{name}{i}" for i in range(width)] if numbered else [name]
    return [
        _Column(title, member, offset, dtype, shape[0], width, index, fortran)
        for index, title in enumerate(names)
    ]


def _renamed(column: _Column, layout: Layout) -> _Column:
    """Give the columns of `states` and `actions` the layout's names, if their number fits."""
    kind = column.member.lower().removesuffix(".npy").removesuffix("s")
    names = {"state": layout.states, "action": layout.actions}.get(kind, ())
    return column._replace(name=names[column.position]) if len(names) == column.width else column


def _check(column: _Column, kinds: str, first: _Column, spare: int) -> None:
    if column.dtype.kind not in kinds or column.dtype.itemsize == 0:
        raise ValueError(
            f"column {column.name!r} has the type {column.dtype}, and Python objects are never "
            "unpickled; store plain numbers, with NaN for a missed measurement"
        )
    if not first.rows - spare <= column.rows <= first.rows:
        raise ValueError(
            f"column {column.name!r} has {column.rows} rows, but {first.name!r} has {first.rows}; "
            "give every column one entry for each step"
        )


def _read(archive: zipfile.ZipFile, column: _Column) -> Iterator[np.ndarray]:
    size = column.dtype.itemsize
    stride, index = (1, 0) if column.fortran else (column.width, column.position)
    with archive.open(column.member) as stream:
        stream.seek(column.offset + column.fortran * column.position * column.rows * size)
        for first in range(0, column.rows, BLOCK_ROWS):
            wanted = min(BLOCK_ROWS, column.rows - first) * stride * size
            data = stream.read(wanted)
            if len(data) < wanted:
                raise EOFError(f"{column.member} ends early")
            yield np.frombuffer(data, column.dtype)[index::stride]


def _labels(cells: np.ndarray, first: int) -> list[str]:
    if cells.dtype.kind == "S":
        return [cell.decode(errors="replace") for cell in cells.tolist()]
    if cells.dtype.kind != "f":
        return [str(cell) for cell in cells.tolist()]
    for row in np.flatnonzero(np.isnan(cells))[:1]:
        raise ValueError(f"row {first + row}: the episode is NaN; give every row its episode")
    return [str(cell).removesuffix(".0") for cell in cells.tolist()]
