"""Find the header and the delimiter among a text file's first lines."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from wassprop_gym.logs.cells import is_missing
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.values import find_values

_NUMERAL = re.compile(r"\s*[-+\u2212]?(\d+([.,'\s]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?\s*", re.I)


class Header(NamedTuple):
    """The rows start below `line`, which counts from 1."""

    line: int
    delimiter: str
    names: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell[:100]))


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
    for number, line in enumerate(() if layout.columns or layout.positional else bare, start=1):
        for header in (Header(number, each, split(line, each)) for each in ",;\t| "):
            if not _lacking(header.names, layout) and not _is_title(header, lines):
                return header
    data = {n: line for n, line in enumerate(lines, 1) if line.strip()[:1] not in "#%"}
    tables = {each: {n: split(line, each) for n, line in data.items()} for each in ";\t|, "}
    delimiter = max(
        tables, key=lambda d: (sum(map(_share, tables[d].values())), d in "".join(lines))
    )
    rows = {n: cells for n, cells in tables[delimiter].items() if _share(cells) >= 0.5}
    if len(rows.get(1, ())) > 2 and [*filter(None, rows[1])] == [
        *map(str, range(sum(map(bool, rows[1]))))
    ]:
        del rows[1]  # pandas calls unnamed columns 0, 1, 2
    widths = list(map(len, rows.values()))
    width = max(widths, key=widths.count, default=0)
    body = next((n for n, cells in rows.items() if len(cells) == width), None)
    if body is None:  # any line with the most names will do, to say what is lacking
        every = (Header(n, d, split(line, d)) for n, line in enumerate(bare, 1) for d in ",;\t|")
        return min(every, key=lambda each: (_lacking(each.names, layout), -len(each.names)))
    above = [Header(n, delimiter, split(bare[n - 1], delimiter)) for n in range(1, body)[-3:]]
    above = [
        h for h in above if len(h.names) == width and sum(map(bool, h.names)) >= max(width - 1, 1)
    ]
    if above:
        header = min(above, key=lambda each: _lacking(each.names, layout))
        return header._replace(line=body - 1) if delimiter == " " else header
    if not (layout.columns or layout.flagged):
        raise ValueError(
            f"the log has no header above row {body}; name its {width} columns in order with "
            "--columns, or give their numbers, as in --states 1,2 --actions 3"
        )
    return Header(body - 1, delimiter, layout.unnamed_header(width))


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
