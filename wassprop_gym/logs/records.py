"""A log's rows as records in a temporary file, so that it is parsed once and passed over often."""

import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.layout import BLOCK_ROWS

Mask = NDArray[np.bool_]
Sizes = tuple[int, int, int]  # how many states, actions and next states

FIELDS = ("number", "label", "run", "step", "time", "first", "last", "stamp")
_SAMPLE_ROWS = 8 * BLOCK_ROWS


class Records:
    """Rows of a log, as views of `cells`, which has a line for each field. An empty cell is NaN.

    `number` is the row in its file, and `label` an index into the episodes' labels. `run` changes
    where an episode starts, and `step` counts from there. `first` and `last` are 1 where a row is
    flagged so. `stamp` is the time's place among the `Stamps`, unless the time is a plain number.
    `following` is the next state, if the log has columns for it.
    """

    def __init__(self, cells: Array, sizes: Sizes) -> None:
        self.cells, self.sizes, rest = cells, sizes, cells[len(FIELDS) :].T
        self.number, self.label, self.run, self.step, self.time, self.first, self.last = cells[:7]
        self.stamp = cells[7]
        self.values, self.following = rest[:, : sum(sizes[:2])], rest[:, sum(sizes[:2]) :]
        self.state, self.action = self.values[:, : sizes[0]], self.values[:, sizes[0] :]

    @classmethod
    def blank(cls, sizes: Sizes, count: int = 1) -> "Records":
        """Return empty rows of no episode."""
        cells = np.full((len(FIELDS) + sum(sizes), count), np.nan)
        cells[: len(FIELDS)] = np.array([0, -1, -1, 0, np.nan, 0, 0, np.nan])[:, None]
        return cls(cells, sizes)

    def __len__(self) -> int:
        return self.cells.shape[1]

    def __getitem__(self, rows: Any) -> "Records":
        """Return a view of a slice, or a copy of any other choice of rows."""
        if isinstance(rows, slice):
            return Records(self.cells[:, rows], self.sizes)
        return Records(self.cells.take(np.arange(len(self))[rows], axis=1), self.sizes)

    def extended(self, *others: "Records") -> "Records":
        return Records(np.hstack([each.cells for each in (self, *others)]), self.sizes)


class Spool:
    """Records that can be sliced, and iterated in blocks of `BLOCK_ROWS`."""

    def __init__(self, sizes: Sizes, blocks: Iterable[Records] = ()) -> None:
        self.sizes, self._count = sizes, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self.append(block)

    def append(self, rows: Records) -> None:
        self._file.seek(0, 2)
        self._file.write(rows.cells.T.tobytes())
        self._count += len(rows)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Records]:
        return (self.rows(start, start + BLOCK_ROWS) for start in range(0, len(self), BLOCK_ROWS))

    def rows(self, start: int, stop: int) -> Records:
        """Return those of these rows that exist."""
        wanted = range(len(self))[max(start, 0) : max(stop, 0)]
        cells = np.empty((len(wanted), len(FIELDS) + sum(self.sizes)))
        self._file.seek(wanted.start * cells[:1].nbytes)
        self._file.readinto(cells.data)
        return Records(cells.T.copy(), self.sizes)

    def sample(self) -> Records:
        """Return enough of the first rows to tell the log's habits."""
        return self.rows(0, _SAMPLE_ROWS)

    def without(self, unwanted: Callable[[Records, Records], Mask]) -> "Spool":
        """Leave out the rows that are marked, given each with the row before it."""
        if not any(unwanted(*pair).any() for pair in paired(self)):
            return self
        return Spool(self.sizes, (rows[~unwanted(rows, before)] for rows, before in paired(self)))


def paired(blocks: Iterable[Records]) -> Iterator[tuple[Records, Records]]:
    """Yield each block, and a copy of the rows just before its rows. The first has a blank one."""
    last = None
    for rows in filter(None, blocks):
        before = (last or Records.blank(rows.sizes)).extended(rows)
        yield rows, before[:-1]
        last = before[-1:]


def split(
    blocks: Iterable[Records], starts: Callable[[Records, Records], Any]
) -> Iterator[Records]:
    """Number the runs anew. `starts` marks their first rows, given each with the row before it."""
    count = 0
    for rows, before in paired(blocks):
        rows.run[:] = count + np.cumsum(starts(rows, before))
        count = rows.run[-1]
        yield rows


def has_any(cells: Array) -> Mask:
    """Mark the rows with a cell that is not empty."""
    return np.asarray(~np.isnan(cells).all(axis=1))


def has_all(cells: Array) -> Mask:
    return np.asarray(~np.isnan(cells).any(axis=1))


def same(first: Array, second: Array) -> Mask:
    """Mark the rows whose cells are equal, or empty in both."""
    return np.asarray(((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=1))


def moments(rows: Records) -> NDArray[np.complex128]:
    """Return keys that sort by run and then by time, as NumPy orders complex numbers."""
    return np.asarray(rows.run + 1j * rows.time)


def latest(present: Mask) -> NDArray[np.intp]:
    """Return for each row the last one up to it that is `present`, or -1."""
    return np.maximum.accumulate(np.where(present, np.arange(len(present)), -1))
