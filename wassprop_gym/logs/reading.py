"""Read a file once, into records in the file's order."""

import contextlib
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.clock import combined
from wassprop_gym.logs.columns import Columns, find_columns
from wassprop_gym.logs.formats import open_table
from wassprop_gym.logs.formats.table import Cells, Column, Table
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.marks import read_flags
from wassprop_gym.logs.records import Records, Spool, has_any, latest, record_type
from wassprop_gym.logs.times import TimeReader, as_text

_WHOLE_WITH_POINT = re.compile(r"(\d+)[.,]0+")
_UNKNOWN = -1
_MOST_TOPICS = 8


class Contents(NamedTuple):
    """A file's records, the text of their labels, and which of its columns they came from."""

    records: Spool
    labels: list[str]
    header: list[str]
    columns: Columns

    def names(self, *roles: list[int]) -> tuple[str, ...]:
        return tuple(self.header[at].strip() for role in roles for at in role)


def read_file(path: Path, layout: Layout, notes: list[str]) -> Contents:
    with contextlib.ExitStack() as resources:
        table = open_table(path, layout, resources)
        reader = _RecordReader(table, layout, notes)
        records = Spool(reader.dtype, map(reader, table.read(reader.columns.used)))
    notes += table.notes
    if reader.unlabelled:
        notes.append(f"{reader.unlabelled:,} row(s) with no episode continue the one above.")
    if reader.untimed:
        notes.append(f"{reader.untimed:,} row(s) with no time are taken to follow the row above.")
    return Contents(records, list(reader.labels), table.header, reader.columns)


class _RecordReader:
    """Turn each block of cells into records, with a label and a time in every row."""

    def __init__(self, table: Table, layout: Layout, notes: list[str]) -> None:
        self.columns, self._numbers = find_columns(table, layout, notes)
        self.dtype = record_type(*map(len, self.columns[:3]))
        self.labels: dict[str, int] = {}
        self.unlabelled = self.untimed = 0
        self._names = [name.strip() for name in table.header]
        self._clocks = [TimeReader(self._numbers.mark, layout.missing) for _ in self.columns.time]
        self._label, self._time = 0, np.nan

    def __call__(self, block: Cells) -> Records:
        columns, numbers = self.columns, block.numbers
        cells = dict(zip(columns.used, block.columns, strict=True))
        records = np.zeros(len(numbers), self.dtype)
        records["number"] = numbers
        for field, role in zip(("state", "action", "following"), columns, strict=False):
            for place, at in enumerate(role):
                records[field][:, place] = self._numbers(cells[at], numbers, self._names[at])
        for field, role in (("first", columns.starts), ("last", columns.ends)):
            for at in role:
                read = functools.partial(read_flags, self._names[at])
                records[field] |= self._located(read, cells[at], numbers, at, "--episode")
        for at in columns.label:
            records["label"] = self._codes(cells[at])
        if columns.time:
            clocks = zip(self._clocks, columns.time, strict=True)
            parts = [self._located(each, cells[at], numbers, at, "--time") for each, at in clocks]
            records["time"] = combined(parts, [self._names[at] for at in columns.time])
            self._fill_times(records)
            _share_marks(records)
        self._fill_labels(records)
        return records

    def _located(
        self, read: Callable[[Column], Any], cells: Column, numbers: Any, at: int, flag: str
    ) -> Any:
        """Read a column, or name the first row that cannot be read."""
        with contextlib.suppress(ValueError):
            return read(cells)
        for row, number in enumerate(numbers):
            try:
                read(cells[row : row + 1])
            except ValueError as error:
                raise ValueError(
                    f"row {number}, column {self._names[at]!r}: {error}; correct it, or choose "
                    f"another column, or none, with {flag}"
                ) from None
        return read(cells)

    def _codes(self, cells: Column) -> NDArray[np.int64]:
        text, codes = as_text(cells), {}
        for cell in dict.fromkeys(text):
            whole = _WHOLE_WITH_POINT.fullmatch(cell.strip())
            label = whole[1] if whole else cell.strip()
            known = label and label.casefold() not in ("nan", "null")
            codes[cell] = self.labels.setdefault(label, len(self.labels)) if known else _UNKNOWN
        return np.array([codes[cell] for cell in text])

    def _fill_labels(self, records: Records) -> None:
        known = records["label"] != _UNKNOWN
        self.unlabelled += int((~known & has_any(records["state"])).sum())
        records["label"] = np.r_[records["label"], self._label][latest(known)]
        self._label = records["label"][-1]

    def _fill_times(self, records: Records) -> None:
        times = np.r_[self._time, records["time"]]
        known = ~np.isnan(times)
        if not known[1:].all():
            if known.sum() < 2:
                raise ValueError(
                    f"row {records['number'][~known[1:]][0]}: the time is empty; fill it in, or "
                    "pass --time none"
                )
            places = np.flatnonzero(known)
            pace = np.median(np.diff(times[places]) / np.diff(places))
            source = np.maximum(latest(known), places[0])
            records["time"] = (times[source] + pace * (np.arange(len(times)) - source))[1:]
            self.untimed += int((~known[1:]).sum())
        self._time = records["time"][-1]


def _share_marks(records: Records) -> None:
    """Let a label or a flag that has a row of its own count for the other rows of its time."""
    early, late = records[:-1], records[1:]
    together = early["time"] == late["time"]
    for _ in range(_MOST_TOPICS if together.any() else 0):
        takes = together & (early["label"] == _UNKNOWN)
        early["label"][takes] = late["label"][takes]
        for field, source, target in (("last", early, late), ("first", late, early)):
            moves = together & source[field] & ~has_any(source["state"])
            source[field][moves], target[field][moves] = False, True
