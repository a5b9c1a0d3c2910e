"""Text as editors and spreadsheets save it, and as it is safe to show."""

import codecs
import decimal
import math

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Name the encoding that a file's first bytes show; the codec drops any byte-order mark.

    UTF-16 without a mark shows by the zero byte in every ASCII character. All else is UTF-8.
    """
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:256:2].count(0), head[1:256:2].count(0)
    if max(even, odd) > len(head[:256]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes, name: str, *, legacy: bool = False) -> str:
    """Return the text of the file `name`, with every line ending in a line feed.

    With `legacy`, what is not Unicode is read as Windows-1252. Every other common code page agrees
    with that on ASCII, so only names and comments can come out wrong.
    """
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if legacy and encoding == "utf-8":
            return decode(data.decode("cp1252", "replace").encode("utf-8-sig"), name)
        line = error.object[: error.start].decode(error.encoding, "ignore").count("\n") + 1
        raise ValueError(
            f"{name}, line {line}: the byte 0x{error.object[error.start]:02x} is not "
            f"{error.encoding.upper()} text; if the file is whole, save it as UTF-8"
        ) from None
    if not text.strip():
        raise ValueError(f"{name} is empty, or was cut off")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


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
