"""Delimited text, as loggers and spreadsheets save it."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import IO

import numpy as np

from wassprop_gym.files.text import detect_encoding
from wassprop_gym.logs.formats.header import find_header, split
from wassprop_gym.logs.formats.table import Cells, Column, Table
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.numerals import is_missing, is_number, tidy
from wassprop_gym.logs.values import find_values

_HEADER_LINES = 200
_UNIT_LINES = 3
_LAST_ROWS = 16
_LONGEST_LINE = 1 << 20
_LEGACY = "cp1252"
_TOTALS = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average):?\s*", re.IGNORECASE)
_CODE_PAGE = (
    "The log is not UTF-8, so its text was read as Windows-1252; pass --encoding for another code "
    "page. The numbers do not depend on it."
)


class DelimitedTable(Table):
    """The header's line and the delimiter are those that show the layout's columns."""

    def __init__(self, stream: IO[bytes], layout: Layout) -> None:
        self._layout, self._unended = layout, False
        encoding = _choose_encoding(stream.read(4096), layout.encoding)
        # Bytes that are not UTF-8 are kept for `_decoded`: most of them stand in unused columns.
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        self._text = io.TextIOWrapper(stream, encoding, errors, newline="")
        raw = list(islice(self._lines(), _HEADER_LINES))
        lines = list(map(_decoded, raw))
        self._header = find_header(lines, layout)
        super().__init__(self._header.names)
        self.prefers_points = self._header.delimiter == ","
        self._values = find_values(layout.columns or self.header, layout)
        if lines != raw and not "".join(self._values.lacking).isascii():
            raise ValueError(
                f"the log is not UTF-8, and read as Windows-1252 its header {self.header!r:.200} "
                "lacks a column; name the code page, as in --encoding cp1251"
            )

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        records, width = self._records(), len(self._header.names)
        last: deque[tuple[int, list[str]]] = deque(maxlen=_LAST_ROWS)
        while True:
            numbers: list[int] = []
            cells: list[str] = []  # a list for each row would keep the garbage collector busy
            for record in islice(records, BLOCK_ROWS):
                numbers.append(record[0])
                cells += record[1]
                last.append(record)
            if len(numbers) < BLOCK_ROWS:
                self._check_end(list(last))
            if not numbers:
                return
            yield Cells(np.array(numbers), [self._decoded(cells[at::width]) for at in columns])

    def _check_end(self, last: list[tuple[int, list[str]]]) -> None:
        if len(last) < 2:
            return
        (number, row), above = last[-1], [row for _, row in last[:-1]]
        _refuse_totals(number, row, above[-1])
        if self._unended and len(last) == _LAST_ROWS and _is_cut(row, above, self._values.states):
            raise ValueError(
                f"the log seems cut off, as row {number} stops in a number with few digits and has "
                "no line end; delete that row or, if it is whole, end its line"
            )

    def _lines(self) -> Iterator[str]:
        self._text.seek(0)
        line = "\n"
        for line in iter(lambda: self._text.readline(_LONGEST_LINE), ""):
            if len(line) == _LONGEST_LINE:
                raise ValueError(
                    "a line has over a million characters; put each step on its own line"
                )
            yield line
        self._unended = line[-1] not in "\r\n"

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _decoded(self, cells: list[str]) -> Column:
        joined = "".join(cells)
        if joined.isascii() or _decoded(joined) == joined:
            return cells
        if any(not (is_number(_decoded(cell)) or cell.isascii()) for cell in cells):
            self._note(_CODE_PAGE)
        return list(map(_decoded, cells))

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's number and cells, as many as the header has."""
        header, states = self._header, self._values.states
        width, needed = len(header.names), max(states) + 1
        reader = split(islice(self._lines(), header.line, None), header.delimiter, strict=True)
        number, begun, gap = header.line + 1, False, range(0)
        try:
            for row in reader:
                plain = begun and len(row) == width and row[needed - 1][-1:].isdigit()
                if plain and not gap and row != header.names and row[0][:1] != "#":
                    yield number, row
                elif not tidy(_decoded("".join(row))):
                    if max(len(row), 1) >= width == len(states):
                        gap = range(gap.start if gap else number, (gap.stop if gap else number) + 1)
                elif not self._is_heading(row, number, begun):
                    yield from self._empty_rows(gap) if gap and begun else ()
                    begun, gap = True, range(0)
                    yield number, row if len(row) == width else _fit(row, number, width, needed)
                number = header.line + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"row {number} cannot be split into cells ({error}); look there for a quotation "
                "mark that is not closed"
            ) from None

    def _is_heading(self, row: list[str], number: int, begun: bool) -> bool:
        """Tell a comment, a row of units or the header again from a row of data."""
        used = self._values.states + self._values.actions
        cells = [_decoded(row[at]) for at in used if at < len(row)]
        filled = [cell for cell in cells if not is_missing(cell, self._layout.missing)]
        numbers = [cell.strip() for cell in filled if is_number(cell)]
        if row[0].startswith("#") and not is_missing(row[0]):
            return len(row) != len(self.header) or not numbers
        if [tidy(_decoded(cell)).lstrip("\ufeff") for cell in row] == list(
            map(tidy, self._header.names)
        ):
            if begun and len(used) == len(row):
                raise ValueError(
                    f"row {number} repeats the header, so a new run may start there; delete it, "
                    "and if one does, add an episode column"
                )
            self._note("The header stands more than once; its copies are skipped.")
            return True
        early = not begun and number <= self._header.line + _UNIT_LINES
        if units := early and len(numbers) < len(filled) and {*numbers} <= {"1"}:
            self._note(f"Row {number} is skipped as units: {', '.join(filled):.100}.")
        return units

    def _empty_rows(self, numbers: range) -> Iterator[tuple[int, list[str]]]:
        """Settle rows of empty cells in a log that has no column besides the states.

        In any other log a missed measurement still has its action, episode or time.
        """
        if self._layout.empty_rows is None:
            raise ValueError(
                f"row {numbers[0]} is empty, and as the log has only state columns it may be a "
                "missed measurement or just an empty row; pass --empty-rows missed or "
                "--empty-rows skip, or add an episode column"
            )
        if self._layout.empty_rows == "missed":
            yield from ((number, [""] * len(self._header.names)) for number in numbers)


def _choose_encoding(head: bytes, given: str | None) -> str:
    detected = detect_encoding(head)
    if detected == "utf-8" and b"\0" in head.partition(b"\n")[0] and given is None:
        raise ValueError(
            "the log is not text, NPZ, NPY, Parquet, HDF5, MCAP or MAT (version 5 or later); "
            "write it as one of those"
        )
    if given is None or detected != "utf-8":
        return detected
    try:
        "".encode(given)
    except LookupError:
        raise ValueError(f"--encoding {given!r} is unknown; try cp1252 or shift_jis") from None
    return codecs.lookup(given).name


def _decoded(text: str) -> str:
    """Decode the bytes of a legacy code page that `text` may hold."""
    try:
        text.encode()
    except UnicodeEncodeError:
        return text.encode(errors="surrogateescape").decode(_LEGACY, "replace")
    return text


def _is_cut(row: list[str], above: list[list[str]], states: list[int]) -> bool:
    """Tell whether a row stops in a state that alone is much shorter than all those above it."""
    filled = [at for at, cell in enumerate(row) if cell]
    least = {at: min((len(each[at]) for each in above if each[at]), default=0) for at in states}
    return [at for at in filled if len(row[at]) < least.get(at, 0) - 4] == filled[-1:] != []


def _refuse_totals(number: int, row: list[str], above: list[str]) -> None:
    """Refuse a last row that a spreadsheet added below the data."""
    for cell, previous in zip(row, above, strict=True):
        if _TOTALS.fullmatch(cell) and cell != previous:
            raise ValueError(
                f"row {number} is marked {cell.strip()!r}, so it seems to sum up the rows above "
                "and not to be a step; delete it, or change that cell"
            )


def _fit(row: list[str], number: int, width: int, needed: int) -> list[str]:
    """Add or drop empty cells at a row's end."""
    if len(row) < needed:
        raise ValueError(
            f"row {number} has only {len(row)} of the header's {width} cells; complete the row "
            "(a missed measurement keeps its delimiters), or delete it"
        )
    if tidy("".join(row[width:])):
        raise ValueError(
            f"row {number} has {len(row)} cells, but the header has {width}; if the numbers have "
            "decimal commas, put them in quotes or separate the cells with semicolons"
        )
    return row[:width] + [""] * (width - len(row))
