"""Numbers as people's tools spell them: decimal commas, grouped digits, typographic signs."""

import contextlib
import math
import re
import unicodedata

import numpy as np
from pydantic_core import from_json

from wassprop_gym._base.checks import Array

MARK_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*", re.ASCII)
_PLAIN = b"0123456789eEnNa+- "
_MISSING = re.compile(r"|[+-]?nan(\(ind\))?|null|none|nil|missing|#?n/?a|<na>|nat|\\n")
_FULL_WIDTH = {chr(ord(letter) + 0xFEE0): letter for letter in "0123456789+-.,"}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": ""} | _FULL_WIDTH
)


def tidy(cell: str) -> str:
    """Drop padding, and replace typographic signs and spaces by plain ones."""
    if cell.isascii():
        return cell.strip(" \t\r\n\x1a\0")
    # Only spaces are normalised: a superscript digit is not a digit.
    letters = (" " if unicodedata.category(letter) == "Zs" else letter for letter in cell)
    return "".join(letters).translate(_TYPOGRAPHY).strip()


def _value(text: str, mark: str, *, grouping: bool) -> float | None:
    """Read `text` with the decimal `mark`. Without `grouping`, 1,234 is not read as 1234."""
    whole, found, fraction = text.partition(mark)
    groups = _GROUPED.fullmatch(whole)
    if groups and (grouping or found or groups[1] in "' " or whole.count(groups[1]) > 1):
        whole = whole.replace(groups[1], "")
    if _OTHER[mark] in whole + fraction:
        return None
    plain = f"{whole}.{fraction}" if found else whole
    return float(plain) if _NUMBER.fullmatch(plain) else None


def possible_marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number; none if the mark does not matter."""
    text = tidy(cell)
    if "." not in text and "," not in text:
        return []
    return [mark for mark in MARK_NAMES if _value(text, mark, grouping=True) is not None]


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(_value(tidy(cell), mark, grouping=True) is not None for mark in MARK_NAMES)


def is_missing(cell: str, missing: str | None = None) -> bool:
    """Tell whether a cell is empty, or has a word for that, such as NaN, null or `missing`."""
    text = tidy(cell).casefold()
    return bool(_MISSING.fullmatch(text)) or (missing is not None and text == missing.casefold())


def read_cell(cell: str, mark: str, *, grouping: bool, missing: str | None) -> float:
    """Read one cell. An empty one is NaN."""
    if is_missing(cell, missing):
        return math.nan
    text = tidy(cell)
    value = _value(text, mark, grouping=grouping)
    if value is not None and math.isfinite(value):
        return value
    if value is None and _value(text, _OTHER[mark], grouping=True) is not None:
        raise ValueError(
            f"{text!r:.40} has a {MARK_NAMES[_OTHER[mark]]}, but the file's decimal mark is a "
            f"{MARK_NAMES[mark]}; use one mark throughout, or if the {MARK_NAMES[_OTHER[mark]]} "
            f"separates thousands pass --decimal '{mark}'"
        )
    raise ValueError(
        f"{text!r:.40} is not a finite number; correct it, or if it marks a missed measurement "
        "leave the cell empty or name the text with --missing"
    )


def read_plain(cells: list[str], mark: str) -> Array | None:
    """Read many cells quickly, or return `None` if one of them needs `read_cell`."""
    text = "".join(cells)
    if not text.isascii() or text.encode().translate(None, _PLAIN + mark.encode()):
        return None
    if mark == ",":
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        values = np.array(_floats(cells), dtype=float)
    except (ValueError, OverflowError):
        return None
    return None if np.isinf(values).any() else values


def _floats(cells: list[str]) -> list[float]:
    """Most numbers are spelled as in JSON, whose parser is exact too, and faster than `float`."""
    filled = [cell or "NaN" for cell in cells]
    with contextlib.suppress(ValueError):
        if len(values := from_json(f"[{','.join(filled)}]")) == len(cells):
            return list(values)
    return list(map(float, filled))
