"""Read a log from NumPy's NPZ archives, without pickle and without loading whole arrays."""

import contextlib
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from wassprop_gym.logs.layout import BLOCK_ROWS, Block, Layout, find_columns, missing_names

_WIDEST_ROW = 1 << 14  # bytes
_OBJECT = np.dtype(object)
_ARRAY = re.compile(r"(?!__MACOSX/)(?:.*/)?(.*)\.npy")


class _Array(NamedTuple):
    """An array whose data start `offset` bytes into the archive's `member`."""

    name: str
    member: str
    offset: int
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]


class _Column(NamedTuple):
    """A column's cells lie `skip` bytes into rows of `stride` bytes, from `offset` in `member`."""

    name: str
    member: str
    dtype: np.dtype[Any]
    rows: int
    offset: int
    stride: int
    skip: int


class ArchiveLog:
    """A vector is a column, and a matrix `x` has the columns `x0, x1, ...`.

    So is each field of a structured array. Matrices called `states` and `actions` stand in for
    missing names. NaN is an empty cell, and rows count from 0, as in NumPy.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path = path
        self.notes: list[str] = []
        with _opened(path) as archive:
            members = [name for name in archive.namelist() if _ARRAY.fullmatch(name)]
            if not members:
                raise ValueError(
                    "the log is a zip archive or a workbook, with no NumPy arrays in it; "
                    "unpack it, or save the sheet as CSV"
                )
            arrays = [_read_header(archive, member) for member in members]
        offered = [column for array in arrays for column in _columns(array)]
        if missing_names([column.name for column in offered], layout):
            offered = [column for array in arrays for column in _renamed(array, layout)]
        if lacking := missing_names([column.name for column in offered], layout):
            shapes = ", ".join(f"{array.name} {array.shape}" for array in arrays)
            raise ValueError(
                f"there is no column {', '.join(map(repr, lacking))} among the arrays "
                f"{shapes:.300}; store a vector for each column, or matrices called states and "
                "actions with a row for each step, or name the columns with --states and --actions "
                "(those of a matrix m are m0, m1, ...)"
            )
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


def _read_header(archive: zipfile.ZipFile, member: str) -> _Array:
    with archive.open(member) as stream:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        header = read_header(stream)
        return _Array(_ARRAY.sub(r"\1", member), member, stream.tell(), *header)


def _columns(array: _Array) -> list[_Column]:
    name, member, offset, shape, fortran, dtype = array
    width, size = shape[1] if len(shape) == 2 else 1, dtype.itemsize
    if len(shape) not in (1, 2) or width * max(size, 1) > _WIDEST_ROW:
        return []
    if dtype.fields and width == 1:
        # One field of objects makes NumPy pickle the whole array.
        return [
            _Column(
                title, member, _OBJECT if dtype.hasobject else kind, shape[0], offset, size, skip
            )
            for title, (kind, skip, *_) in dtype.fields.items()
        ]
    numbered = width != 1 or (len(shape) == 2 and name in ("x", "u"))
    names = [f"{name}{i}" for i in range(width)] if numbered else [name]
    return [
        _Column(title, member, dtype, shape[0], offset + at * shape[0] * size, size, 0)
        if fortran
        else _Column(title, member, dtype, shape[0], offset, width * size, at * size)
        for at, title in enumerate(names)
    ]


def _renamed(array: _Array, layout: Layout) -> list[_Column]:
    """Give the columns of `states` and `actions` the layout's names, if their number fits."""
    columns, kind = _columns(array), array.name.lower().removesuffix("s")
    names = {"state": layout.states, "action": layout.actions}.get(kind, ())
    if array.dtype.fields or len(names) != len(columns):
        return columns
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


def _check(column: _Column, kinds: str, first: _Column, spare: int) -> None:
    if column.dtype.hasobject:
        raise ValueError(
            f"column {column.name!r} has the type object, and Python objects are never unpickled; "
            "convert all of its array with .astype(float), or .astype(str) for text"
        )
    if column.dtype.kind not in kinds or column.dtype.itemsize == 0:
        raise ValueError(
            f"column {column.name!r} has the type {column.dtype}; store real numbers, with NaN "
            "for a missed measurement"
        )
    if not first.rows - spare <= column.rows <= first.rows:
        raise ValueError(
            f"column {column.name!r} has {column.rows} rows, but {first.name!r} has {first.rows}; "
            "give every column one entry for each step"
        )


def _read(archive: zipfile.ZipFile, column: _Column) -> Iterator[np.ndarray]:
    with archive.open(column.member) as stream:
        stream.seek(column.offset)
        for first in range(0, column.rows, BLOCK_ROWS):
            rows = min(BLOCK_ROWS, column.rows - first)
            data = stream.read(rows * column.stride)
            if len(data) < rows * column.stride:
                raise EOFError(f"{column.member} ends early")
            yield np.ndarray(rows, column.dtype, data, column.skip, (column.stride,))


def _labels(cells: np.ndarray, first: int) -> list[str]:
    if cells.dtype.kind == "S":
        return [cell.decode(errors="replace") for cell in cells.tolist()]
    if cells.dtype.kind != "f":
        return [str(cell) for cell in cells.tolist()]
    for row in np.flatnonzero(np.isnan(cells))[:1]:
        raise ValueError(f"row {first + row}: the episode is NaN; give every row its episode")
    return [str(cell).removesuffix(".0") for cell in cells.tolist()]
