"""Find the header and the delimiter among a text file's first lines."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.numerals import is_missing, is_number
from wassprop_gym.logs.values import find_values, unnamed_header

_DELIMITERS = ",;\t| "


class Header(NamedTuple):
    """The rows start below `line`, which counts from 1."""

    line: int
    delimiter: str
    names: list[str]


def split(lines: Iterable[str], delimiter: str, *, strict: bool) -> Any:
    """Return a CSV reader. Where spaces separate the cells, so does any run of blanks."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_header(lines: Sequence[str], layout: Layout) -> Header:
    """Return the first line that has every column, or else what stands above the first numbers."""
    if not any(line.strip("\ufeff#% \t\r\n" + _DELIMITERS) for line in lines):
        raise ValueError("the log is empty; it needs a header and a row for each step")
    body = _first_numbers(lines)
    by_position = layout.positional and body and max(map(int, layout.names)) <= len(body.names)
    if body is None or not (layout.columns or by_position):
        nearest, whole = _nearest(lines, layout)
        if whole or body is None or _above(lines, body):
            return nearest
    header = _above(lines, body)
    if header is None and not (layout.columns or layout.flagged):
        raise ValueError(
            f"the log has no header above row {body.line}; name its {len(body.names)} columns in "
            "order with --columns, or give their numbers, as in --states 1,2 --actions 3"
        )
    return header or Header(body.line - 1, body.delimiter, unnamed_header(len(body.names), layout))


def _splits(line: str, delimiters: str) -> Iterator[tuple[str, list[str]]]:
    for delimiter in delimiters:
        try:
            yield delimiter, next(split([line.lstrip("\ufeff#% ")], delimiter, strict=False), [])
        except csv.Error:
            continue


def _nearest(lines: Sequence[str], layout: Layout) -> tuple[Header, bool]:
    """Return the line that lacks the fewest columns, and whether it has them all."""
    nearest, best = Header(1, ",", []), None
    for number, line in enumerate(lines, start=1):
        for delimiter, names in _splits(line, _DELIMITERS):
            lacking = _lacking(names, layout)
            if not lacking and not (delimiter == " " and _is_title(names, lines[number:])):
                return Header(number, delimiter, names), True
            words = sum(not is_number(name) for name in names if name) * (delimiter != " ")
            score = (-lacking, words, number == 1)
            if lacking and any(names) and (best is None or score > best):
                nearest, best = Header(number, delimiter, names), score
    return nearest, False


def _lacking(names: list[str], layout: Layout) -> int:
    try:
        return len(find_values(names, layout).lacking)
    except ValueError:  # a name stands twice, which is reported if this is the header
        return int(len(names) < len(layout.names))


def _is_title(words: list[str], following: Sequence[str]) -> bool:
    """Tell a sentence that mentions the columns from a header with spaces between them."""
    rows = list(filter(None, map(str.split, following)))[:2] or [words]
    return len(rows[0]) != len(words) or not any(c[-1].isdigit() for row in rows for c in row)


def _first_numbers(lines: Sequence[str]) -> Header | None:
    """Return the first line that is mostly numbers, and is not a title."""
    rows = [
        _as_numbers(line, number)
        for number, line in enumerate(lines, start=1)
        if line.strip() and not line.lstrip("\ufeff ").startswith(("#", "%"))
    ]
    widths = [len(row.names) for row in rows if row]
    usual = max(widths, key=widths.count, default=0)
    return next((row for row in rows if row and len(row.names) == usual), None)


def _as_numbers(line: str, number: int) -> Header | None:
    best, found = (0.49, False), None
    for delimiter, cells in _splits(line, ";\t|, "):
        filled = [cell for cell in cells if not is_missing(cell)]
        score = (sum(map(is_number, filled)) / max(len(filled), 1), len(cells) > 1)
        numbering = len(filled) > 2 and filled == list(map(str, range(len(filled))))
        if numbering and number == 1:  # pandas calls unnamed columns 0, 1, 2
            return None
        if score > best:
            best, found = score, Header(number, delimiter, cells)
    return found


def _above(lines: Sequence[str], body: Header) -> Header | None:
    """Return the first line above the numbers that has as many cells as they have."""
    for number, line in list(enumerate(lines[: body.line - 1], start=1))[-3:]:
        for _, names in _splits(line, body.delimiter):
            if len(names) == len(body.names) and sum(map(bool, names)) >= max(len(names) - 1, 1):
                return Header(
                    number if body.delimiter != " " else body.line - 1, body.delimiter, names
                )
    return None
