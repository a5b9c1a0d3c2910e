"""A log's rows as records in a temporary file, so that it is parsed once and passed over often."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.layout import BLOCK_ROWS

Records = NDArray[Any]

_SAMPLE_ROWS = 8 * BLOCK_ROWS


def record_type(states: int, actions: int, following: int) -> np.dtype[Any]:
    """An empty cell is NaN."""
    return np.dtype(
        [
            ("number", np.int64),  # of the row in the file
            ("label", np.int64),  # an index into the episode column's labels
            ("run", np.int64),  # changes where an episode starts
            ("step", np.int64),  # since the episode's start
            ("time", float),
            ("state", float, (states,)),
            ("action", float, (actions,)),
            ("following", float, (following,)),  # the next state, if the log has columns for it
            ("first", bool),  # flagged as the start of an episode
            ("last", bool),  # or as its end
        ],
        align=True,
    )


class Spool:
    """Records that can be sliced, and iterated a block at a time."""

    def __init__(self, dtype: np.dtype[Any], blocks: Iterable[Records] = ()) -> None:
        self.dtype, self._length = dtype, 0
        self._file = tempfile.SpooledTemporaryFile(1 << 16)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for block in blocks:
            self.append(block)

    def append(self, block: Records) -> None:
        self._file.seek(self._length * self.dtype.itemsize)
        self._file.write(block.astype(self.dtype, copy=False).tobytes())
        self._length += len(block)

    def __len__(self) -> int:
        return self._length

    def rows(self, start: int, stop: int) -> Records:
        """Return those of these rows that exist."""
        start, stop = max(start, 0), min(stop, self._length)
        self._file.seek(start * self.dtype.itemsize)
        data = self._file.read(max(stop - start, 0) * self.dtype.itemsize)
        return np.frombuffer(bytearray(data), self.dtype)

    def sample(self) -> Records:
        """Return enough of the first rows to tell the log's habits."""
        return self.rows(0, _SAMPLE_ROWS)

    @property
    def starts(self) -> range:
        return range(0, self._length, BLOCK_ROWS)

    def __iter__(self) -> Iterator[Records]:
        return (self.rows(start, start + BLOCK_ROWS) for start in self.starts)

    def beside(self, shift: int) -> Iterator[tuple[Records, Records]]:
        """Yield each block, and the rows just before (-1) or after (1) its rows.

        Beyond either end stands a blank row of another episode.
        """
        blank = np.zeros(1, self.dtype)
        for field in ("label", "run"):
            blank[field] = -1
        for field in ("time", "state", "action"):
            blank[field] = np.nan
        for start, block in zip(self.starts, self, strict=True):
            others = self.rows(start + shift, start + shift + len(block))
            if len(others) < len(block):
                others = np.concatenate([blank, others] if shift < 0 else [others, blank])
            yield block, others


def has_any(cells: Array) -> NDArray[np.bool_]:
    """Mark the rows with a cell that is not empty."""
    return np.asarray(~np.isnan(cells).all(axis=1))


def has_all(cells: Array) -> NDArray[np.bool_]:
    return np.asarray(~np.isnan(cells).any(axis=1))


def same(first: Array, second: Array) -> NDArray[np.bool_]:
    """Mark the rows whose cells are equal, or empty in both."""
    return np.asarray(((first == second) | (np.isnan(first) & np.isnan(second))).all(axis=1))


def moments(runs: NDArray[Any], times: Array) -> NDArray[np.complex128]:
    """Return keys that sort by run and then by time, as NumPy orders complex numbers."""
    return np.asarray(runs + 1j * times)


def latest(present: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return for each row the last one up to it that is `present`, or -1."""
    return np.maximum.accumulate(np.where(present, np.arange(len(present)), -1))


def numbered_runs(marked: Iterable[tuple[Records, NDArray[np.bool_]]]) -> Iterator[Records]:
    """Start a new run at each marked row."""
    count = 0
    for block, starts in marked:
        block["run"] = count + np.cumsum(starts)
        count += int(starts.sum())
        yield block
