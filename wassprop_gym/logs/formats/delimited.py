"""Delimited text, as loggers and spreadsheets save it. DuckDB splits it into cells."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

from wassprop_gym.files.text import open_text
from wassprop_gym.logs.cells import is_missing
from wassprop_gym.logs.engine import streaming
from wassprop_gym.logs.formats.header import find_header, is_number, split
from wassprop_gym.logs.formats.table import Cells, RefusalError, Table, blaming_damage
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.values import find_values

_HEADER_LINES = 200
_UNIT_LINES = 3
_LAST_ROWS = 16
_LONGEST_LINE = 1 << 20
_END = "\x03"  # a last row of our own, which an open quotation mark would swallow
_ABSENT = "\x02"  # so that only the cells that a row lacks are null
_DIALECT: dict[str, Any] = {
    **{"quotechar": '"', "escapechar": '"', "na_values": _ABSENT, "null_padding": True},
    **dict.fromkeys(
        ("header", "auto_detect", "parallel", "strict_mode", "hive_partitioning"), False
    ),
    **{"max_line_size": _LONGEST_LINE, "buffer_size": 2 * _LONGEST_LINE},
}
_USUAL_ROW = """
ltrim(coalesce({})) BETWEEN '+' AND ':' AND c0 NOT LIKE '#%'
AND row_number() OVER () > {} AND c{} IS NOT NULL
AND coalesce(c{}, '') = '' AND coalesce(c{}, '') = ''
"""
_TOTALS = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|mean|average):?\s*", re.IGNORECASE)


class DelimitedTable(Table):
    """The header's line and the delimiter are those that show the layout's columns."""

    def __init__(self, path: Path, layout: Layout, scratch: str) -> None:
        self._path, self._layout, self._scratch, self._plain = path, layout, scratch, ""
        with open_text(path, layout.encoding) as text:
            lines = [line for _ in range(_HEADER_LINES) if (line := text.readline(_LONGEST_LINE))]
            legacy = layout.encoding is None and not text.encoding.startswith("utf")
        if "\0" in "".join(lines[:1]):
            raise ValueError("the log is neither text nor in another format that can be read")
        self._header = find_header(lines, layout)
        super().__init__(self._header.names)
        self.prefers_points = self._header.delimiter == ","
        names, self._width = layout.columns or self.header, len(self.header)
        states, actions, lacking = find_values(names, layout)
        self._states, self._values = states, states + actions or list(range(self._width))
        if legacy and not "".join(lacking).isascii():
            raise ValueError(
                f"the log is not UTF-8, and read as Windows-1252 its header {self.header!r:.200} "
                "lacks a column; name the code page, as in --encoding cp1251"
            )
        if legacy:
            self.notes.append("The log is not UTF-8, and is read as Windows-1252 (--encoding).")

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        self._plain = self._plain or self._rewrite()
        start, begun, ended = self._header.line + 1, False, False
        with streaming(16 + self._width // 32 * 16) as database, blaming_damage("text"):
            for batch in self._select(database, columns).to_arrow_reader(BLOCK_ROWS):
                *cells, whole = batch.columns
                kept, places = np.array(whole.is_null()), np.flatnonzero(whole.is_valid())
                for at, row in zip(places.tolist(), whole.drop_null().to_pylist(), strict=True):
                    row, begun = [c for c in row if c is not None], begun or bool(kept[:at].any())
                    ended = row == [_END]
                    kept[at] = not ended and self._is_data(row, start + at, begun)
                if kept.any():
                    cells = cells if kept.all() else [each.filter(kept) for each in cells]
                    yield Cells(start + np.flatnonzero(kept), cells)
                start, begun = start + len(batch), begun or bool(kept.any())
        if not ended:
            raise _unclosed(start - 1)

    def _select(self, database: duckdb.DuckDBPyConnection, columns: Sequence[int]) -> Any:
        """Select these columns, and all the cells of a row that does not look like data."""
        sql, width, first = duckdb.SQLExpression, self._width, self._values[0]
        values = ", ".join(f"nullif(c{at}, '')" for at in self._values)
        usual = sql(_USUAL_ROW.format(values, _UNIT_LINES, width - 1, width, width + 1))
        heading = duckdb.ConstantExpression(self._header.names[first].strip())
        usual &= sql(f"coalesce(c{first}, '')") != heading
        kinds = {f"c{at}": "VARCHAR" for at in range(width + 2)}
        odd = duckdb.CaseExpression(usual, sql("NULL")).otherwise(sql(f"[{', '.join(kinds)}]"))
        rows = database.read_csv(self._plain, columns=kinds, sep=self._header.delimiter, **_DIALECT)
        return rows.select(*(sql(f"nullif(c{at}, '')") for at in columns), odd)

    def _rewrite(self) -> str:
        """Write the rows as UTF-8, with a cell in every line, since DuckDB skips empty ones."""
        tail, count, self._last = "", self._header.line, 0
        descriptor, name = tempfile.mkstemp(".csv", dir=self._scratch)
        with open_text(self._path, self._layout.encoding) as text, open(descriptor, "wb") as plain:
            for _ in range(count):
                text.readline()
            while chunk := text.read(_LONGEST_LINE // 8) + text.readline(_LONGEST_LINE):
                chunk = chunk.rstrip("\0\x1a")
                if self._header.delimiter == " ":
                    chunk = "\n".join(" ".join(line.split()) for line in chunk.split("\n"))
                if '"' in chunk:  # DuckDB sees a quotation mark after one space at most
                    chunk = re.sub(r'(?<! )  +"', ' "', chunk)
                data = chunk.encode()
                ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
                blank = (np.diff(ends, prepend=-1) == 1).any()
                plain.write(re.sub(rb"(?m)^\n", b'""\n', data) if blank else data)
                count += len(ends)
                if filled := len(chunk.rstrip(f'\n\t "{self._header.delimiter}')):
                    tail = tail[-_LONGEST_LINE // 64 :] + "\n" * bool(tail) + chunk[:filled]
                    tail += chunk[filled:].partition("\n")[0]
                    self._last = count + 1 - chunk.count("\n", filled)
            plain.write(f"\n{_END}\n".encode())
        lines = tail.rsplit("\n", _LAST_ROWS)
        rows = [split(line, self._header.delimiter) for line in lines[-_LAST_ROWS:]]
        self._check_end([row + [""] * (self._width - len(row)) for row in rows], self._last > count)
        return name

    def _check_end(self, rows: list[list[str]], unended: bool) -> None:
        """Refuse a row of totals, or one that stops in a state much shorter than those above it."""
        *above, row = rows or [[]]
        for cell, previous in zip(row, above[-1] if above else (), strict=False):
            if _TOTALS.fullmatch(cell) and cell != previous:
                raise ValueError(
                    f"row {self._last} is marked {cell.strip()!r}, so it seems to sum up the rows "
                    "above and not to be a step; delete it, or change that cell"
                )
        filled = [at for at, cell in enumerate(row) if cell]
        least = {at: min((len(r[at]) for r in above if r[at]), default=0) for at in self._states}
        short = [at for at in filled if len(row[at]) < least.get(at, 0) - 4]
        if unended and len(rows) == _LAST_ROWS and short == filled[-1:] != []:
            raise ValueError(
                f"the log seems cut off, as row {self._last} stops in a number with few digits and "
                "has no line end; delete that row or, if it is whole, end its line"
            )

    def _is_data(self, row: list[str], number: int, begun: bool) -> bool:
        """Tell a row of data from an empty one, a comment, a row of units or the header again."""
        width, cells = self._width, [cell.strip().lstrip("\ufeff") for cell in row]
        if _END in row[-1]:
            raise _unclosed(number)
        if not any(cells):  # in any other log a missed measurement has its action, episode or time
            unclear = len(row) >= width == len(self._states) and begun and number < self._last
            if unclear and self._layout.empty_rows is None:
                raise RefusalError(
                    f"row {number} is empty, and as the log has only state columns it may be a "
                    "missed measurement or just an empty row; pass --empty-rows missed or "
                    "--empty-rows skip, or add an episode column"
                )
            return unclear and self._layout.empty_rows == "missed"
        values = [cells[at] for at in self._values if at < len(row)]
        filled = [cell for cell in values if not is_missing(cell, self._layout.missing)]
        numbers = list(filter(is_number, filled))
        if cells[0].startswith(("#", "```")) and not is_missing(cells[0]):
            return len(row) == width and bool(numbers)
        if cells == [name.strip() for name in self._header.names]:
            if begun and len(self._values) == width:
                raise RefusalError(
                    f"row {number} repeats the header, so a new run may start there; delete it, "
                    "and if one does, add an episode column"
                )
            return self._skipped("The header stands more than once; its copies are skipped.")
        early = not begun and number <= self._header.line + _UNIT_LINES
        if early and len(numbers) < len(filled) and {*numbers} <= {"1"}:
            return self._skipped(f"Row {number} is skipped as units: {', '.join(filled):.100}.")
        if len(row) <= max(self._states, default=0):
            raise RefusalError(
                f"row {number} has only {len(row)} of the header's {width} cells; complete the row "
                "(a missed measurement keeps its delimiters), or delete it"
            )
        if any(cells[width:]):
            raise RefusalError(
                f"row {number} has more cells than the header's {width}; if the numbers have "
                "decimal commas, put them in quotes or separate the cells with semicolons"
            )
        return True

    def _skipped(self, note: str) -> bool:
        self.notes += [note] * (note not in self.notes)
        return False


def _unclosed(number: int) -> RefusalError:
    return RefusalError(f"row {number} has a quotation mark that is not closed; close or delete it")
