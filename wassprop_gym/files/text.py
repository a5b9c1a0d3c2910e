"""Text as editors and spreadsheets save it, and as it is safe to show."""

import decimal
import json
import math
from pathlib import Path
from typing import TextIO

from bs4.dammit import UnicodeDammit

_SAMPLE_BYTES = 1 << 17


def _decoded(data: bytes, encoding: str | None = None) -> UnicodeDammit:
    """What is not Unicode is read as Windows-1252, which can garble only names and comments."""
    return UnicodeDammit(
        data or b" ", user_encodings=[encoding or json.detect_encoding(data), "cp1252", "latin-1"]
    )


def decode(data: bytes, name: str) -> str:
    """Return the text of the file `name`, with every line ending in a line feed."""
    if not (text := _decoded(data).unicode_markup or "").strip():
        raise ValueError(f"{name} is empty, or was cut off")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """Open a long file in the encoding of its start. A later byte that breaks it is escaped."""
    with path.open("rb") as stream:
        head = stream.read(_SAMPLE_BYTES)
    while len(head) > _SAMPLE_BYTES // 2 and head[-1] > 0x7F:
        head = head[:-4]  # so as not to end inside a character
    return path.open(
        encoding=_decoded(head, encoding).original_encoding or "utf-8", errors="backslashreplace"
    )


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot steer a terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _rounded(value: float, digits: int, rounding: str) -> str:
    if not math.isfinite(value):
        return str(value)
    number = decimal.Context(digits, rounding).create_decimal(repr(float(value)))
    return f"{float(number):.{digits}g}"


def round_up(value: float, digits: int = 4) -> str:
    """Spell an upper bound, so that the printed number is one too."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def round_down(value: float, digits: int = 4) -> str:
    """Spell a lower bound, so that the printed number is one too."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)
