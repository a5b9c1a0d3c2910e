"""Read a log from delimited text, as loggers and spreadsheets save it."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.files.text import detect_encoding
from wassprop_gym.logs.layout import BLOCK_ROWS, Block, Layout, find_columns, missing_names
from wassprop_gym.logs.numerals import possible_marks, read_cell, read_plain, tidy

_DELIMITERS = ",;\t| "
_HEADER_LINES = 200
_LONGEST_LINE = 1 << 20
_LEGACY = "cp1252"
_TOTALS = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average):?\s*", re.IGNORECASE)
_WHOLE_WITH_POINT = re.compile(r"(\d+)[.,]0+")


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]


class DelimitedLog:
    """The header's line and the delimiter are those that show the layout's columns."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout = path, layout
        self._encoding = _choose_encoding(path, layout.encoding)
        self._guessed_code_page = False
        self._header = self._find_header()
        self._columns = find_columns(self._header.names, layout)
        self.names = [self._header.names[at].strip() for at in self._columns.values]
        self.ignored = self._columns.ignored(self._header.names)
        self._mark = layout.decimal or self._find_decimal_mark()

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the rows so far."""
        note = (
            "The log is not UTF-8, so its episode labels were read as Windows-1252; "
            "pass --encoding for another code page. The numbers do not depend on it."
        )
        return [note] if self._guessed_code_page else []

    def blocks(self) -> Iterator[Block]:
        records, episode = self._records(), self._columns.episode
        last: list[tuple[int, list[str]]] = []
        while batch := list(islice(records, BLOCK_ROWS)):
            cells = [row[at] for _, row in batch for at in self._columns.values]
            numbers = np.array([number for number, _ in batch])
            values = self._values(cells, numbers).reshape(len(batch), -1)
            labels = ["" if episode is None else self._label(*each, episode) for each in batch]
            yield Block(numbers, labels, values)
            last = (last + batch[-2:])[-2:]
        if len(last) == 2:
            _refuse_totals(*last[1], above=last[0][1])

    def _lines(self) -> Iterator[str]:
        # Bytes that are not UTF-8 are kept for `_decoded`: most of them stand in unused columns.
        errors = "surrogateescape" if self._encoding.startswith("utf-8") else "replace"
        with self._path.open(encoding=self._encoding, errors=errors, newline="") as stream:
            yield from _bounded_lines(stream)

    def _find_header(self) -> _Header:
        """Return the first line that has every column, or else the one that comes nearest."""
        nearest, best, legacy = None, (0, 0, False), False
        for number, raw in enumerate(islice(self._lines(), _HEADER_LINES), start=1):
            line = _decoded(raw).lstrip("\ufeff#% ")
            legacy |= _decoded(raw) != raw
            for delimiter in _DELIMITERS:
                try:
                    names: list[str] = next(_reader([line], delimiter, strict=False), [])
                except csv.Error:
                    continue
                missing = missing_names(names, self._layout)
                if not missing and not (delimiter == " " and self._is_title(number, names)):
                    return _Header(number, delimiter, names)
                score = (-len(missing), len(names) * (delimiter != " "), number == 1)
                if missing and any(names) and (nearest is None or score > best):
                    nearest, best = _Header(number, delimiter, names), score
        if nearest is None:
            raise ValueError("the log is empty; it needs a header and a row for each step")
        if legacy and not "".join(missing_names(nearest.names, self._layout)).isascii():
            raise ValueError(
                f"the log is not UTF-8, and read as Windows-1252 its header {nearest.names!r:.200} "
                "lacks a column; name the code page, as in --encoding cp1251"
            )
        return nearest

    def _is_title(self, number: int, words: list[str]) -> bool:
        """Tell a sentence that mentions the columns from a header with spaces between them."""
        following = (line.split() for line in islice(self._lines(), number, None))
        cells = next(filter(None, following), words)
        return len(cells) != len(words) or not any(cell[-1].isdigit() for cell in cells)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's number and cells, as many as the header has."""
        header, states = self._header, self._columns.values[: len(self._layout.states)]
        width, needed = len(header.names), max(*states, self._columns.episode or 0) + 1
        reader = _reader(islice(self._lines(), header.line, None), header.delimiter, strict=True)
        number, begun, gap = header.line + 1, False, range(0)
        try:
            for row in reader:
                if tidy(_decoded("".join(row))):
                    yield from self._empty_rows(gap) if gap and begun else ()
                    begun, gap = True, range(0)
                    yield number, row if len(row) == width else _fit(row, number, width, needed)
                elif max(len(row), 1) >= width == len(states):
                    gap = range(gap.start if gap else number, (gap.stop if gap else number) + 1)
                number = header.line + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"row {number} cannot be split into cells ({error}); look there for a quotation "
                "mark that is not closed"
            ) from None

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

    def _find_decimal_mark(self) -> str:
        """Return the mark of the first cell that can be read in only one way."""
        doubt = None
        for number, row in self._records():
            for at in self._columns.values:
                marks = possible_marks(_decoded(row[at]))
                if len(marks) == 1:
                    return marks[0]
                if marks and self._header.delimiter == "," and "." in row[at]:
                    return "."
                if marks and doubt is None:
                    doubt = f"row {number}, column {self._header.names[at]!r}: {tidy(row[at])!r}"
        if doubt is not None:
            raise ValueError(
                f"{doubt} may have three decimals or a thousands separator, and no other cell "
                "tells which; pass --decimal '.' or --decimal ','"
            )
        return "."

    def _values(self, cells: list[str], numbers: np.ndarray) -> Array:
        missing, grouping = self._layout.missing, self._layout.decimal is not None
        values = read_plain(cells, self._mark) if missing is None else None
        if values is not None:
            return values
        values = np.empty(len(cells))
        for at, cell in enumerate(map(_decoded, cells)):
            try:
                values[at] = read_cell(cell, self._mark, grouping=grouping, missing=missing)
            except ValueError as error:
                row, column = divmod(at, len(self.names))
                place = f"row {numbers[row]}, column {self.names[column]!r}"
                below_header = numbers[row] == self._header.line + 1
                hint = " (if the row holds units, delete it)" * int(below_header)
                raise ValueError(f"{place}: {error}{hint}") from None
        return values

    def _label(self, number: int, row: list[str], at: int) -> str:
        text = _decoded(row[at])
        self._guessed_code_page |= text != row[at]
        if not text.strip():
            raise ValueError(
                f"row {number}, column {self._header.names[at]!r}: the cell is empty; "
                "give every row its episode"
            )
        whole = _WHOLE_WITH_POINT.fullmatch(text.strip())
        return whole[1] if whole else text.strip()


def _choose_encoding(path: Path, given: str | None) -> str:
    with path.open("rb") as stream:
        head = stream.read(4096)
    detected = detect_encoding(head)
    if detected == "utf-8" and b"\0" in head.partition(b"\n")[0] and given is None:
        raise ValueError(
            "the log is neither text nor NPZ; unpack it, or write it as CSV or with numpy.savez"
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


def _bounded_lines(stream: TextIO) -> Iterator[str]:
    while line := stream.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError("a line has over a million characters; put each step on its own line")
        yield line


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Any:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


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
