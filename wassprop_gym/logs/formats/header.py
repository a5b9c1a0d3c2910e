"""Find the header and the delimiter among a text file's first lines."""

import csv
import itertools
import re
import statistics
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from wassprop_gym.logs.cells import as_numbers, is_missing
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.values import find_values

_NUMERAL = re.compile(r"\s*[-+\u2212]?(\d+([.,'\s]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?\s*", re.I)
_FAILED = re.compile(r"\s*([-+]?inf(inity)?|#[a-z/0]+[!?])\s*", re.I)  # as in #DIV/0!
_COMMA = re.compile(r"\d,\d")
_PAIRS = re.compile(r"(\s*[-+]?\d+,\d+(e[-+]?\d+)?(,|\s*$))+", re.I)
_CUT = re.compile(r"(?m)(^|,) *-0,\d|\d,0\d")  # a whole number is spelled as neither -0 nor 05


class Header(NamedTuple):
    """The rows start below `line`, which counts from 1."""

    line: int
    delimiter: str
    names: list[str]


def is_number(cell: str) -> bool:
    """An infinity or a spreadsheet's error counts, so that it is refused and not skipped."""
    cell = unicodedata.normalize("NFKC", cell[:100])
    return bool(_NUMERAL.fullmatch(cell) or _FAILED.fullmatch(cell))


def split(line: str, delimiter: str) -> list[str]:
    """Where spaces separate the cells, so does any run of blanks."""
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def find_header(lines: Sequence[str], layout: Layout) -> Header:
    """Return the first line that has every column, or else what stands above the first numbers."""
    bare = [line.lstrip("\ufeff#% ") for line in lines]
    if not any(line.strip("\t\n,;| ") for line in bare):
        raise ValueError("the log is empty; it needs a header and a row for each step")

    def headers(delimiters: str) -> Iterator[Header]:
        return (Header(n, d, split(line, d)) for n, line in enumerate(bare, 1) for d in delimiters)

    for header in () if layout.columns or layout.positional else headers(",;\t| "):
        if not _lacking(header.names, layout) and not _is_title(header, lines):
            alone = len(header.names) == 1 and _COMMA.search("".join(lines[header.line :]))
            return header._replace(delimiter=";") if alone and header.delimiter == "," else header
    data = {n: line for n, line in enumerate(lines, 1) if not _is_remark(line)}
    tables = {each: {n: split(line, each) for n, line in data.items()} for each in ";\t|, "}
    delimiter = max(
        tables, key=lambda d: (sum(map(_share, tables[d].values())), d in "".join(lines))
    )
    if not (rows := _numeric(tables[delimiter])):  # any line will do, to say what is lacking
        return min(headers(",;\t|"), key=lambda h: (_lacking(h.names, layout), -len(h.names)))
    body, width = _body(rows)
    above = [h for h in headers(delimiter) if body - 3 <= h.line < body]
    above = [
        h for h in above if len(h.names) == width and sum(map(bool, h.names)) >= max(width - 1, 1)
    ]
    if above:
        header = min(above, key=lambda each: _lacking(each.names, layout))
        return header._replace(line=body - 1) if delimiter == " " else header
    if delimiter == ",":
        delimiter = _comma_or_rival([data[n] for n in rows], layout)
        body, width = _body({n: tables[delimiter][n] for n in rows})
    if not (layout.columns or layout.flagged):
        raise ValueError(
            f"the log has no header above row {body}; name its {width} columns in order with "
            "--columns, or give their numbers, as in --states 1,2 --actions 3"
        )
    return Header(body - 1, delimiter, layout.unnamed_header(width))


def _is_remark(line: str) -> bool:
    return line.strip()[:1] in "#%" and not _FAILED.match(line)


def _numeric(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Keep the rows that are mostly numbers. pandas calls unnamed columns 0, 1, 2."""
    first = list(filter(None, rows.get(1, ())))
    counts = len(rows.get(1, ())) > 2 and first == [*map(str, range(len(first)))]
    return {n: cells for n, cells in rows.items() if _share(cells) >= 0.5 and n > counts}


def _body(rows: dict[int, list[str]]) -> tuple[int, int]:
    """Return the first row of the usual width, and that width."""
    width = statistics.mode(map(len, rows.values()))
    return next(n for n, cells in rows.items() if len(cells) == width), width


def _comma_or_rival(rows: list[str], layout: Layout) -> str:
    """Return the delimiter of rows that have no names, and whose commas may be inside numbers.

    Those are in doubt if fewer columns would serve the flags too, or if a cell looks cut off.
    """
    text, rival, width = "".join(rows), "", max((len(split(r, ",")) for r in rows), default=0)
    if '"' in text or not _COMMA.search(text):
        return ","
    paired = layout.decimal != "." and all(map(_PAIRS.fullmatch, rows))
    fewer = width // 2 * paired
    for each, mark in itertools.product(" ;", layout.decimal or ".,"):
        cells = [split(row, each) for row in rows]
        if not np.isinf(as_numbers(pa.array(itertools.chain(*cells)), mark, layout.missing)).any():
            rival, fewer = each, max(map(len, cells))
    named = len(layout.columns or ())
    if rival and (named == fewer < width if named else layout.decimal == ","):
        return rival
    cut = layout.decimal != "." and "." not in text and (fewer or not named) and _CUT.search(text)
    serves = fewer and not (layout.flagged and _lacking(layout.unnamed_header(fewer), layout))
    if cut or (serves and not named and (layout.decimal != "." or "." in text)):
        keep = f"give {width} names to --columns" if "." in text else "pass --decimal '.'"
        mend = f"give {fewer} name(s) to --columns" if rival else "write semicolons between them"
        raise ValueError(
            f"no header counts the columns, and the commas in rows such as {rows[0].strip()!r:.60} "
            f"may separate {width} columns or be inside the numbers; if they separate, {keep}; if "
            f"they are inside, {mend}"
        )
    return ","


def _lacking(names: list[str], layout: Layout) -> int:
    try:
        return len(find_values(names, layout).lacking)
    except ValueError:  # a name stands twice, which is reported if this is the header
        return int(len(names) < len(layout.names))


def _is_title(header: Header, lines: Sequence[str]) -> bool:
    """Tell a sentence that mentions the columns from a header with spaces between them."""
    rows = list(filter(None, map(str.split, lines[header.line :])))[:2] or [header.names]
    fits = len(rows[0]) == len(header.names) and any(c[-1].isdigit() for row in rows for c in row)
    return header.delimiter == " " and not fits


def _share(cells: list[str]) -> float:
    """Return the part of the cells that are numbers."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_number, filled)) / max(len(filled), 1)
