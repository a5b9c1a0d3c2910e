"""Times as recorders spell them: dateutil reads dates and times of day, and DuckDB durations."""

import datetime
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil import parser

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.cells import (
    as_numbers,
    as_text,
    distinct,
    matches,
    rewritten,
    tidy,
)
from wassprop_gym.logs.engine import streaming
from wassprop_gym.logs.formats.table import Column

_DAY, _HOUR = 86400.0, 3600.0
_MOST_STRAYS = 0.1
_EPOCH = datetime.datetime(1970, 1, 1)
_PACKED = r"^(\d{4})[-_.]?(\d\d)[-_.]?(\d\d)[-_t ](\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_.,]?(\d*)"
_UNIT = {r"(\d) ?(s|sec|ns) *$": r"\1"}
_RESPELLED = {  # into what those libraries take
    _PACKED: r"\1-\2-\3 \4:\5:\6.\7",
    r"(\d:\d\d:\d\d):(\d{3})|(:\d\d|^\d+),(\d)": r"\1\3.\2\4",
    r"^(\d\d?:\d\d(\.\d+)?)$": r"0:\1",
    r"^p(\d+d)?t|(days?),": r"\1\2 ",
    r"μs$": "us",
    r"(\d)_(\d)": r"\1 \2",
}
_DURATION = r"(\d+ days? +)?\d+:\d\d?:[\d.]+| *(-?[\d.]+ ?(days?|d|h|min|m|sec|s|ms|us) ?)+"
_SECONDS = r"^(?P<minute>.*?\d:\d\d?):(?P<second>\d\d?(?:\.\d*)?)(?P<zone>.*)$"


class TimeReader:
    """Read one column's blocks in order. Numbers keep their unit, and all else is in seconds.

    Only differences matter. So a date such as 01/02 is read as the day nearest to the row before,
    and a clock with no date may pass midnight, or the full hour if it shows only minutes. A stray
    cell that is no time counts as empty. `spelled` tells whether the cells are more than numbers.
    """

    def __init__(self, mark: str, missing: str | None) -> None:
        self._mark, self._missing = mark, missing
        self._readings, self._shift = np.zeros((0, 2)), 0.0
        self.spelled = False

    def __call__(self, cells: Column) -> Array:
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "Mm":
            self.spelled = cells.dtype.kind == "M"
            since = cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells
            return np.asarray(since / np.timedelta64(1, "s"))
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
            return np.where(np.isfinite(cells), cells, np.nan).astype(float)
        text = as_text(cells) if isinstance(cells, np.ndarray) else cells
        times, plain = (
            np.full(len(text), np.inf),
            ~np.asarray(pc.match_substring(as_text(text), ":")),
        )
        for mark, unit in ((self._mark, {}), (".", _UNIT), (",", _UNIT)):
            if (rest := np.isinf(times) & plain).any():
                times[rest] = as_numbers(rewritten(text.filter(rest), unit), mark, self._missing)
        if (rest := np.isinf(times)).sum() > np.isfinite(times).sum():
            self.spelled = True
            readings = _readings(rewritten(tidy(text.filter(rest)), _RESPELLED))
            rest[rest.copy()] = read = ~np.isnan(readings[:, 0])
            times[rest] = self._unwrapped(readings[read], text.filter(rest)) if read.any() else []
        if (strays := np.isinf(times)).mean() > _MOST_STRAYS:
            raise ValueError(f"{text[strays.argmax()].as_py()!r:.40} is not a time")
        return np.where(strays, np.nan, times)

    def _unwrapped(self, readings: Array, text: pa.Array) -> Array:
        known = np.vstack([self._readings if len(self._readings) else readings[:1], readings])
        moves = np.diff(known, axis=0)
        shifts = np.where(np.abs(moves[:, 1]) < np.abs(moves[:, 0]), moves[:, 1] - moves[:, 0], 0)
        cycle = _HOUR if matches(text[:1], r" *\d+:[\d.,]+ *")[0] else _DAY
        wraps = (np.abs(np.abs(moves[:, 0]) - cycle) < cycle / 60) & (readings[:, 0] < cycle)
        shifts = self._shift + np.cumsum(np.rint(shifts) - wraps * np.sign(moves[:, 0]) * cycle)
        self._readings, self._shift = readings[-1:], shifts[-1]
        return np.asarray(readings[:, 0] + shifts)


def _readings(text: pa.Array) -> Array:
    """Return each cell in seconds, with a date's month first and with its day first."""
    if matches(text, _DURATION).mean() > 0.5:
        with streaming(16) as database:
            table = database.from_arrow(pa.table({"cell": text}))
            seconds = table.select("epoch(TRY_CAST(cell AS INTERVAL))").to_arrow_table()[0]
        return np.repeat(seconds.to_numpy()[:, None], 2, axis=1)
    # dateutil is slow, so it is asked once for each minute.
    parts = pc.extract_regex(text, _SECONDS)
    minute, second, zone = (pc.struct_field(parts, [at]) for at in range(3))
    minutes, places = distinct(pc.coalesce(pc.binary_join_element_wise(minute, zone, ":00"), text))
    seconds = second.cast(pa.float64()).fill_null(0).to_numpy()
    return np.asarray(np.array(list(map(_instant, minutes)))[places] + seconds[:, None])


def _instant(text: str) -> list[float]:
    try:
        with warnings.catch_warnings(action="ignore"):
            orders = (False, not text[:4].isdigit())
            dates = [parser.parse(text.upper(), default=_EPOCH, dayfirst=each) for each in orders]
        return [date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp() for date in dates]
    except (ValueError, ArithmeticError):
        return [np.nan, np.nan]


def is_dated(cells: Column) -> bool:
    """Tell whether a column's first cells are spelled as only times would be."""
    return bool(matches(tidy(as_text(cells[:3])), rf".*:.*|{_PACKED}.*|p(\d+d)?t\d.*").any())
