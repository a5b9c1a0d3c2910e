"""Read each table once, into records in the order of the files."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.cells import distinct, read_values
from wassprop_gym.logs.clock import combined
from wassprop_gym.logs.columns import Columns, find_columns
from wassprop_gym.logs.formats.sources import open_parts, stored_bytes
from wassprop_gym.logs.formats.table import Cells, Column, Part, Table, check_expansion
from wassprop_gym.logs.layout import NONE, Layout
from wassprop_gym.logs.marks import read_flags
from wassprop_gym.logs.names import locate
from wassprop_gym.logs.order import interleaved
from wassprop_gym.logs.parts import Places, plan
from wassprop_gym.logs.records import FIELDS, Records, Spool, has_any, latest, split
from wassprop_gym.logs.stamps import Stamps
from wassprop_gym.logs.times import TimeReader

_UNKNOWN = -1
_MOST_TOPICS = 8


class Contents:
    """The `records` of some files, with a run for each change of label, and their `labels`.

    `names` are those of the values, of which the `halves` were stored as float16. `roles` has the
    names of the columns with each other role of `Columns`, and of the "unused" ones. The records'
    times are `timed` if a clock gave them, and `stamps` keeps those that are not numbers.
    """

    def __init__(self, paths: Sequence[Path], layout: Layout, notes: list[str]) -> None:
        self._layout, self._notes, self._counts = layout, notes, Counter[str]()
        self._columns: dict[tuple[str, ...], Columns] = {}
        self.labels: list[str] = []
        self.stamps, self.timed = Stamps(), False
        self.roles: dict[str, dict[str, None]] = {r: {} for r in (*Columns._fields, "unused")}
        self._stored, self._cells = stored_bytes(paths), 0
        with open_parts(paths, layout) as parts:
            self.names, self._sizes, recordings = plan(parts, layout, notes)
            self.halves, self._several = np.zeros(len(self.names), dtype=bool), len(parts) > 1
            blocks = (b for each in recordings for b in self._recording(each, len(recordings) > 1))
            self.records = Spool(self._sizes, split(blocks, lambda a, b: a.label != b.label))
        if len(recordings) > 1:
            notes.append(f"{len(recordings):,} files or groups are read as episodes of their own.")
        notes += [f"{count:,} row(s) {what}." for what, count in self._counts.items() if count]

    def _recording(self, holders: list[tuple[Part, Places]], named: bool) -> Iterator[Records]:
        """Yield its rows with a label in each. Where there are several, its name is the default."""
        codes: dict[str, int] = {}
        topics = [self._table(part, places, codes, len(holders) > 1) for part, places in holders]
        name, blocks = holders[0][0].name, topics[0]
        if len(topics) > 1:
            name, listed = holders[0][0].path.parent.name, ", ".join(p.name for p, _ in holders)
            blocks = iter(interleaved([Spool(self._sizes, each) for each in topics], listed))
            self.roles["time"] = self.roles["time"] or {"row": None}
            self._note(f"{listed:.300} are read as topics of one recording.")
        first = label = len(self.labels)
        for rows in blocks:
            _share_marks(rows)
            if not (known := rows.label != _UNKNOWN).all():
                unlabelled = int((~known & has_any(rows.state)).sum()) * bool(codes)
                self._counts["with no episode continue the one above"] += unlabelled
                rows.label[:] = np.r_[rows.label, label][latest(known)]
            label = rows.label[-1]
            yield rows
        if named:
            self.labels[first:] = [f"{name}:{each}" for each in self.labels[first:]] or [name]

    def _note(self, *notes: str) -> None:
        self._notes += [note for note in notes if note not in self._notes]

    def _table(
        self, part: Part, places: Places, codes: dict[str, int], topic: bool
    ) -> Iterator[Records]:
        table, layout = part.table(), self._layout
        with part.blamed(self._several):
            flag = re.sub("(start|end):", "", layout.episode or "").partition(",")[0]
            if flag and (topic or table.one_episode) and not locate(table.header, flag, layout):
                layout = dataclasses.replace(layout, episode=NONE)
            columns, mark = self._find(table, list(places.values()), layout)
            clocks = [TimeReader(mark, layout.missing) for _ in columns.time]
            time = np.nan
            for block in table.read(columns.used):
                self._cells += len(block.numbers) * len(columns.used)
                check_expansion(self._cells, self._stored)  # of many tables together
                rows = self._records(table, block, columns, list(places), mark, clocks)
                for at in columns.label:
                    rows.label[:] = self._codes(block.columns[columns.used.index(at)], codes)
                time = self._fill_times(rows, time) if clocks else time
                yield rows
        self._note(*table.notes)

    def _find(self, table: Table, values: list[int], layout: Layout) -> tuple[Columns, str]:
        """Episodes of one data set share their roles. Files of text may differ in their marks."""
        header = tuple(table.header)
        if table.one_episode and header in self._columns:
            return self._columns[header], "."
        columns, mark = find_columns(table, values, layout, notes := list[str]())
        self._note(*notes)
        self._columns[header], used = columns, set(columns.used)
        unused = [at for at in range(len(header)) if at not in used and header[at].strip()]
        for role, found in (columns._asdict() | {"unused": unused}).items():
            self.roles[role] |= dict.fromkeys(header[at].strip() for at in found)
        return columns, mark

    def _records(
        self,
        table: Table,
        block: Cells,
        columns: Columns,
        slots: list[int],
        mark: str,
        clocks: list[TimeReader],
    ) -> Records:
        cells = dict(zip(columns.used, block.columns, strict=True))
        rows = Records.blank(self._sizes, len(block.numbers))
        rows.number[:] = block.numbers

        def read(at: int, convert: Callable[[Column], Any], flag: str = "") -> Any:
            mend = f"; correct it, or choose another column, or none, with {flag}" * bool(flag)
            return _located(convert, cells[at], block.numbers, table.header[at].strip(), mend)

        for slot, at in zip(slots, columns.values, strict=True):
            convert = functools.partial(read_values, mark=mark, layout=self._layout)
            rows.cells[len(FIELDS) + slot] = read(at, convert)
            self.halves[slot] |= getattr(cells[at], "dtype", "") in ("<f2", ">f2")
        for flags, role in ((rows.first, columns.starts), (rows.last, columns.ends)):
            for at in role:
                flags[read(at, functools.partial(read_flags, table.header[at]), "--episode")] = 1
        if clocks:
            times = [read(*each, "--time") for each in zip(columns.time, clocks, strict=True)]
            rows.time[:] = combined(times, [table.header[at] for at in columns.time])
            self.timed = True
            if any(clock.spelled for clock in clocks):
                rows.stamp[:] = self.stamps.add([cells[at] for at in columns.time])
        return rows

    def _codes(self, cells: Column, codes: dict[str, int]) -> Array:
        spellings, places = distinct(cells)
        labels = [re.sub(r"^(\d+)[.,]0+$", r"\1", cell.strip()) for cell in spellings]
        for label in labels:
            if label not in codes and label.casefold() not in ("", "nan", "null"):
                codes[label] = len(self.labels)
                self.labels.append(label)
        return np.asarray(np.array([codes.get(label, _UNKNOWN) for label in labels], float)[places])

    def _fill_times(self, rows: Records, previous: float) -> float:
        """Give a row with no time that of the row above and the usual pace. Return the last."""
        times = np.r_[previous, rows.time]
        if not (known := ~np.isnan(times))[1:].all():
            if known.sum() < 2:
                raise ValueError(
                    f"row {rows.number[~known[1:]][0]:.0f}: the time is empty; fill it in, or "
                    "pass --time none"
                )
            places = np.flatnonzero(known)
            pace = np.median(np.diff(times[places]) / np.diff(places))
            source = np.maximum(latest(known), places[0])
            rows.time[:] = (times[source] + pace * (np.arange(len(times)) - source))[1:]
            self._counts["with no time are taken to follow the row above"] += (~known[1:]).sum()
        return float(rows.time[-1])


def _located(read: Callable[[Column], Any], cells: Column, rows: Any, name: str, mend: str) -> Any:
    """Read a column, or name the first row that cannot be read, which halving finds."""
    try:
        return read(cells)
    except ValueError as error:
        if len(cells) == 1:
            raise ValueError(f"row {rows[0]}, column {name!r}: {error}{mend}") from None
        for half in (slice(len(cells) // 2), slice(len(cells) // 2, None)):
            _located(read, cells[half], rows[half], name, mend)
        raise


def _share_marks(rows: Records) -> None:
    """Let a label or a flag that has a row of its own count for the other rows of its time."""
    early, late = rows[:-1], rows[1:]
    together = early.time == late.time
    marked = together.any() and (rows.first.any() or rows.last.any() or rows.label.max() >= 0)
    for _ in range(_MOST_TOPICS if marked else 0):
        takes = together & (early.label == _UNKNOWN)
        early.label[takes] = late.label[takes]
        for own, source, target in (
            (early, early.last, late.last),
            (late, late.first, early.first),
        ):
            moves = together & (source == 1) & ~has_any(own.state)
            source[moves], target[moves] = 0, 1
