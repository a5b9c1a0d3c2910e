"""Times as recorders spell them: numbers in any unit, dates, times of day and durations."""

import contextlib
import datetime
import functools
import math
import re
import warnings

import numpy as np
from dateutil import parser

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.formats.table import Column
from wassprop_gym.logs.numerals import is_missing, read_cell, read_plain, tidy

_DAY = 86400.0
_CLOCK = re.compile(
    r"(?P<date>.*?)(?<![\d:])(?:(?P<h>\d{1,6}):)?(?P<m>\d\d?):(?P<s>\d\d?(?:[.,]\d+|:\d{3})?)"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:z|utc|gmt)?"
    r"\s*(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?(?P<rest>(?:\s.*)?)"
)
_PACKED = re.compile(  # with other separators than colons, as in the names of files
    r"(\d{4})[-_.]?(\d\d)[-_.]?(\d\d)[-_t ](\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_.,]?(\d{1,9}))?(.*)"
)
_DURATION = re.compile(r"p(?:(\d+)d)?t(?:(\d+)h)?(?:(\d+)m)?(?:(\d+(?:\.\d+)?)s)?")
_DAYS = re.compile(r"(\d+) days?,?")
_QUANTITY = re.compile(r"(.*\d)\s*(s|sec|ms|us|µs|μs|ns|min|h)")
_SECONDS = {"s": 1, "sec": 1, "ms": 1e-3, "ns": 1e-9, "min": 60, "h": 3600}


class TimeReader:
    """Read one column's blocks in order. Numbers keep their unit, and all else is in seconds.

    Only differences matter. So a date such as 01/02 is read as the day nearest to the row before,
    and a clock with no date may pass midnight, or the full hour if it shows only minutes.
    """

    def __init__(self, mark: str, missing: str | None) -> None:
        self._mark, self._missing = mark, missing
        self._date: tuple[int, ...] = ()
        self._day, self._last = 0, math.nan

    def __call__(self, cells: Column) -> Array:
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
            since = cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells
            return np.asarray(since / np.timedelta64(1, "s"))
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
            return np.where(np.isfinite(cells), cells, np.nan).astype(float)
        text = as_text(cells)
        plain = read_plain(text, self._mark) if self._missing is None else None
        return np.array(list(map(self._read, text))) if plain is None else plain

    def _read(self, cell: str) -> float:
        text = tidy(cell).casefold()
        if is_missing(text, self._missing):
            return math.nan
        if packed := _PACKED.fullmatch(text):
            text = "{}-{}-{} {}:{}:{}.{}{}".format(*packed.groups("0"))
        if duration := _DURATION.fullmatch(text):
            return float(np.dot(list(map(float, duration.groups("0"))), [_DAY, 3600, 60, 1]))
        if ":" in text and len(text) < 80 and (clock := _CLOCK.fullmatch(text)):
            return self._instant(clock)
        quantity = _QUANTITY.fullmatch(text)
        number, unit = (quantity[1], _SECONDS.get(quantity[2], 1e-6)) if quantity else (text, 1)
        for mark in (self._mark, ".", ","):
            with contextlib.suppress(ValueError):
                return read_cell(number, mark, grouping=True, missing=None) * unit
        return self._days(text) * _DAY

    def _instant(self, clock: re.Match[str]) -> float:
        date = f"{clock['date'].strip().removesuffix('t')} {clock['rest']}".strip(" ,_")
        parts = [float(re.sub("[,:]", ".", clock[part] or "0")) for part in "hms"]
        minutes_only = clock["h"] is None and not (date or clock["half"])
        hours, minutes, seconds = parts if clock["h"] or minutes_only else (*parts[1:], 0)
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"] == "p")
        zone = 3600 * int(clock["zh"] or 0) + 60 * int(clock["zm"] or 0)
        time = 3600 * hours + 60 * minutes + seconds + (zone if clock["sign"] == "-" else -zone)
        if date:
            return self._days(date) * _DAY + time
        cycle = 3600 if minutes_only else _DAY
        turns = round((self._last - time) / cycle) if self._last == self._last else 0
        near = abs(time + turns * cycle - self._last) < cycle / 60
        self._last = time + turns * cycle * near
        return self._last

    def _days(self, text: str) -> int:
        """Count the days from the first date."""
        readings = _readings(text)
        if self._date and readings != self._date:
            self._day += min((a - b for a, b in zip(readings, self._date, strict=True)), key=abs)
        self._date = readings
        return self._day


@functools.lru_cache(maxsize=64)
def _readings(text: str) -> tuple[int, int]:
    """Return a date's number, with the month first and with the day first."""
    if days := _DAYS.fullmatch(text):
        return int(days[1]), int(days[1])
    base = datetime.datetime(2000, 1, 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            first, second = (parser.parse(text, default=base, dayfirst=d) for d in (False, True))
    except (ValueError, ArithmeticError):
        raise ValueError(f"{text!r:.40} is not a time") from None
    return first.toordinal(), (first if text[:4].isdigit() else second).toordinal()


def is_dated(cell: str) -> bool:
    """Tell whether a cell is spelled as only a time would be."""
    text = tidy(cell).casefold()
    return ":" in text or bool(_PACKED.fullmatch(text) or _DURATION.fullmatch(text))


def as_text(cells: Column) -> list[str]:
    """Spell cells of any type. NaN is empty, and a whole number has no point."""
    if isinstance(cells, list):
        return cells
    if cells.dtype.kind == "f":
        return ["" if cell != cell else str(cell).removesuffix(".0") for cell in cells.tolist()]
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells.tolist()]
