"""Cells as numbers or as text. Arrow converts them, once the habits of a locale are undone."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.formats.table import Column, Table
from wassprop_gym.logs.layout import Layout

_MISSING = r"|[+-]?nan(\(ind\))?|null|none|nil|missing|#?n/?a|<na>|nat|\\n"
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# A superscript is no digit, which normalising would make of it.
_TYPOGRAPHY = {r"\p{No}": "?", "[\u2212\u2013]": "-", "\u2019": "'", "[\u200b\x1a\0]": ""}


def as_text(cells: Column) -> pa.Array:
    """Spell cells of any type. NaN is empty."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "OSU":
        return pa.array(c.decode(errors="replace") if type(c) is bytes else str(c) for c in cells)
    return _as_arrow(cells).cast(pa.string()).fill_null("")


def distinct(cells: Column) -> tuple[list[str], NDArray[Any]]:
    """Return the spellings in a column as they first appear, and which of them each cell has."""
    numeric = isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
    coded = pc.dictionary_encode(_as_arrow(cells) if numeric else as_text(cells), "encode")
    return as_text(coded.dictionary).to_pylist(), coded.indices.to_numpy()


def _as_arrow(cells: Column) -> pa.Array:
    if not isinstance(cells, np.ndarray):
        return cells
    kind = float if cells.dtype.kind == "f" else cells.dtype.newbyteorder("=")
    return pa.array(cells.astype(kind, copy=False), from_pandas=True)


def rewritten(text: pa.Array, rules: dict[str, str]) -> pa.Array:
    for pattern, replacement in rules.items():
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def matches(text: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def tidy(text: pa.Array) -> pa.Array:
    """Drop padding and letter case, and replace typographic signs and spaces by plain ones."""
    plain = pc.utf8_normalize(rewritten(text, _TYPOGRAPHY), "NFKC")
    return pc.utf8_lower(pc.utf8_trim_whitespace(plain))


def _cast(text: pa.Array, mark: str) -> Array:
    if mark == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    return np.asarray(text.cast(pa.float64()).to_numpy(False))


def as_numbers(text: pa.Array, mark: str, missing: str | None, grouping: bool = True) -> Array:
    """Read text with the decimal `mark`. An empty cell is NaN, and one that is no number infinite.

    Without `grouping`, a lone separator is not taken for one of thousands, as in 1,234.
    """
    if missing is None:
        with contextlib.suppress(pa.ArrowInvalid):
            return _cast(pc.ascii_trim_whitespace(text), mark)
    text, other = tidy(text.fill_null("")), _OTHER_MARK[mark]
    absent = matches(text, _MISSING) | np.asarray(pc.equal(text, (missing or "").lower()))
    grouped = matches(text, rf"[+-]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+([{mark}].*)?")
    grouped &= grouping or ~matches(text, rf"[+-]?\d+[{other}]\d+")
    text = pc.if_else(grouped, rewritten(text, {rf"(\d)[{other}' ](\d\d)": r"\1\2"}), text)
    valid = matches(text, rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?") & ~absent
    return np.where(valid | absent, _cast(pc.if_else(valid, text, None), mark), np.inf)


def read_values(cells: Column, mark: str, layout: Layout) -> Array:
    """Read states or actions, or say what is wrong with the first cell that is no finite number."""
    if not isinstance(cells, np.ndarray):
        values = as_numbers(cells, mark, layout.missing, layout.decimal is not None)
    elif cells.dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            values = cells.astype(float, copy=False)
        if layout.missing is not None:
            sentinel = as_numbers(pa.array([layout.missing]), ".", None)
            values = np.where(values == sentinel, np.nan, values)
    else:
        raise ValueError(f"it has the type {cells.dtype}; store real numbers, with NaN for none")
    if not np.isinf(values).any():
        return values
    text, other = as_text(cells[np.isinf(values).argmax() :][:1]), _OTHER_MARK[mark]
    if np.isfinite(as_numbers(text, other, None)[0]):
        raise ValueError(
            f"{text[0].as_py()!r:.40} has a {_MARK_NAMES[other]}, but the file's decimal mark is a "
            f"{_MARK_NAMES[mark]}; use one mark throughout, or if the {_MARK_NAMES[other]} "
            f"separates thousands pass --decimal '{mark}'"
        )
    raise ValueError(
        f"{text[0].as_py()!r:.40} is not a finite number; correct it, or if it marks a missed "
        "measurement leave the cell empty or name the text with --missing"
    )


def is_missing(cell: str, missing: str | None = None) -> bool:
    """Tell whether a cell is empty, or has a word for that, such as NaN, null or `missing`."""
    word = cell.strip().lower()
    return bool(re.fullmatch(_MISSING, word)) or word == (missing or "").lower()


def find_mark(table: Table, columns: Sequence[int]) -> str:
    """Return the decimal mark of the first of these columns' cells that has just one reading."""
    doubt = None
    for numbers, block in table.read(columns):
        texts = {at: c for at, c in zip(columns, block, strict=True) if isinstance(c, pa.Array)}
        if not texts:
            break
        for at, text in texts.items():
            rows = np.flatnonzero(pc.match_substring_regex(text.fill_null(""), "[.,]"))
            for some in filter(len, np.split(rows, [16])):
                point, comma = (np.isfinite(as_numbers(text.take(some), m, None)) for m in ".,")
                if table.prefers_points:
                    comma &= ~(point & matches(text.take(some), r".*\..*"))
                if (point != comma).any():
                    return "." if point[(point != comma).argmax()] else ","
                for row in some[point][:1] if doubt is None else ():
                    doubt = f"row {numbers[row]}, column {table.header[at]!r}: {str(text[row])!r}"
    if doubt is not None:
        raise ValueError(
            f"{doubt} may have three decimals or a thousands separator, and no other cell "
            "tells which; pass --decimal '.' or --decimal ','"
        )
    return "."
