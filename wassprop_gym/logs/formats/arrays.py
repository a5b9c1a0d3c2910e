"""Files of named arrays as a table: a vector is a column, and a matrix `m` has `m0, m1, ...`."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.formats.table import (
    WIDEST_MATRIX,
    Cells,
    Column,
    RefusalError,
    Table,
    blaming_damage,
    check_expansion,
)
from wassprop_gym.logs.layout import BLOCK_ROWS
from wassprop_gym.logs.names import Entry

_WIDEST_ROW = 1 << 14  # bytes
_COUNTS = re.compile(
    r"(.*[/.])?(episode|ep|traj|trajectory)_?(ends|starts|lengths?|lens)", re.IGNORECASE
)
_NAMES = re.compile(r"(?:.*[/.])?(?:joint|(\w*?))_?names?", re.IGNORECASE)
_MOST_EPISODES = 1 << 22

Place = tuple[str | None, int]  # a field of a structured array, and a column of a matrix


class Stored(NamedTuple):
    """An array that is not yet loaded. `blocks` yields `BLOCK_ROWS` of its rows at a time."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    blocks: Callable[[], Iterator[NDArray[Any]]]


def in_blocks(array: Any) -> Iterator[NDArray[Any]]:
    return (array[at : at + BLOCK_ROWS] for at in range(0, len(array), BLOCK_ROWS))


def sliced(name: str, array: NDArray[Any]) -> Stored:
    return Stored(name, array.shape, array.dtype, lambda: in_blocks(array))


class ArrayTable(Table):
    """Rows count from 0, as in NumPy. A column may end a row early, as the actions often do."""

    def __init__(self, arrays: Iterable[Stored], size: int, kind: str) -> None:
        self._arrays, self._size, self._kind = list(arrays), size, kind
        with blaming_damage(kind):
            rows = {array.shape[0] for array in self._arrays if array.shape}
            self._arrays = [_as_flags(array, rows) or array for array in self._arrays]
            lists = dict(filter(None, map(_as_names, self._arrays)))
        offered = [(array, *each) for array in self._arrays for each in _columns(array, lists)]
        self._places = [(array, part) for array, _, part in offered]
        super().__init__([name for _, name, _ in offered])

    def contents(self) -> str:
        shapes = ", ".join(f"{array.name} {array.shape}" for array in self._arrays)
        return (
            f"the arrays {shapes:.400} (a matrix m has a row for each step, and the columns m0, "
            "m1, ...; episodes stand end to end, with a column of labels or flags)"
        )

    def beside(self, column: int) -> list[int]:
        rows = self._places[column][0].shape[0]
        return [
            at
            for at, (array, _) in enumerate(self._places)
            if rows - 1 <= array.shape[0] <= rows and not _is_pickled(array.dtype)
        ]

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        places = [self._places[at] for at in columns]
        arrays, rows = {id(array): array for array, _ in places}, places[0][0].shape[0]
        for at, (array, _) in zip(columns, places, strict=True):
            _check(array, self.header[at], rows, self.header[columns[0]])
        sizes = (math.prod(a.shape) * a.dtype.itemsize for a in arrays.values())
        check_expansion(sum(sizes), self._size)
        with blaming_damage(self._kind):
            streams = {name: array.blocks() for name, array in arrays.items()}
            for first in range(0, rows, BLOCK_ROWS):
                numbers = np.arange(first, min(first + BLOCK_ROWS, rows))
                loaded = {name: next(stream, None) for name, stream in streams.items()}
                picked = [_pick(loaded[id(array)], part, len(numbers)) for array, part in places]
                yield Cells(numbers, picked)


def _as_flags(array: Stored, lengths: set[int]) -> Stored | None:
    """Turn an entry for each episode, its length, start or end, into a flag for each row."""
    named = _COUNTS.fullmatch(array.name)
    if not (named and array.dtype.kind in "iuf" and 0 < math.prod(array.shape) <= _MOST_EPISODES):
        return None
    counts = np.concatenate([*array.blocks()] if array.shape else [[0]], axis=None).astype(int)
    if len(counts) >= max(lengths, default=0) - 1 or counts.max() <= 1:
        return None  # an entry for each row
    kind, rows = named[3].lower(), max(lengths)
    if kind == "starts":  # counted from 0 or from 1
        ends = counts - counts[0]
    else:  # an end is the row after the last, or the last
        ends = counts if kind == "ends" else np.cumsum(counts)
        ends = ends + (kind == "ends" and ends[-1] not in lengths)
        rows = int(ends[-1])
    if rows not in lengths or ends[-1] > rows or (np.diff(ends) < 0).any():
        raise RefusalError(
            f"{array.name!r} counts {ends[-1]} rows, but the arrays have {sorted(lengths)}; give "
            "every episode a row for each of its states"
        )

    def blocks() -> Iterator[NDArray[Any]]:
        return (
            np.isin(np.arange(at, min(at + BLOCK_ROWS, rows)) + 1, ends)
            for at in range(0, rows, BLOCK_ROWS)
        )

    return Stored("episode_ends", (rows,), np.dtype(bool), blocks)


def _as_names(array: Stored) -> tuple[str, list[str]] | None:
    """Read `joint_names`, which names the columns of any matrix so wide, or `state_names`."""
    named, text = _NAMES.fullmatch(array.name), array.dtype.kind in "SU" or array.dtype.metadata
    if not (named and text and len(array.shape) == 1 and 1 < array.shape[0] <= WIDEST_MATRIX):
        return None
    names = [
        name.decode() if isinstance(name, bytes) else str(name)
        for name in next(array.blocks()).flat
    ]
    return ((named[1] or "").lower(), names) if len(set(names)) == len(names) else None


def _columns(array: Stored, lists: dict[str, list[str]]) -> Iterator[tuple[str, Place]]:
    name, shape, dtype, _ = array
    width = math.prod(shape[1:])
    if not shape or sum(length > 1 for length in shape[1:]) > 1 or width > WIDEST_MATRIX:
        return
    if width * dtype.itemsize > _WIDEST_ROW:
        return
    if dtype.names and width == 1:
        for field in dtype.names:
            yield from _numbered(field, field, int(np.prod(dtype[field].shape)))
    elif len(shape) == 2 and width == 1 and name in ("x", "u"):
        yield f"{name}0", (None, 0)
    elif fit := [
        n for stem, n in sorted(lists.items()) if stem in name.lower() and len(n) == width
    ]:
        for at, entry in enumerate(fit[-1]):
            yield Entry(f"{name}.{entry.strip()}", f"{name}{at}"), (None, at)
    else:
        yield from _numbered(name, None, width)


def _numbered(name: str, field: str | None, width: int) -> Iterator[tuple[str, Place]]:
    return ((name if width == 1 else f"{name}{at}", (field, at)) for at in range(width))


def _pick(block: NDArray[Any] | None, part: Place, rows: int) -> Column:
    if block is None:
        return np.full(rows, np.nan)
    field, at = part
    cells = (block if field is None else block[field]).reshape(len(block), -1)[:, at]
    if len(cells) == rows:
        return cells
    return np.append(cells, np.nan if cells.dtype.kind in "biuf" else cells[-1:])


def _is_pickled(dtype: np.dtype[Any]) -> bool:
    """HDF5's strings are objects too, but marked as such. One object pickles all the fields."""
    return dtype.hasobject and not dtype.metadata


def _check(array: Stored, name: str, rows: int, first: str) -> None:
    if _is_pickled(array.dtype):
        raise RefusalError(
            f"column {name!r} has the type object, and Python objects are never unpickled; "
            "convert all of its array with .astype(float), or .astype(str) for text"
        )
    if not rows - 1 <= array.shape[0] <= rows:
        raise RefusalError(
            f"column {name!r} has {array.shape[0]} rows, but {first!r} has {rows}; "
            "give every column one entry for each step"
        )
