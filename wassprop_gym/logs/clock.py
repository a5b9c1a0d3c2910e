"""Which column tells the time: one that is named so, or that ticks like a clock."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.formats.table import Column
from wassprop_gym.logs.names import key, leaf, path
from wassprop_gym.logs.times import TimeReader, is_dated

_UNIT = r"(s|secs?|seconds?|ms|us|μs|ns|millis|micros|nanos)"
_CERTAIN = re.compile(rf"%?(time|timestamp|stamp|datetime|zeit|zeitstempel)s?{_UNIT}?")
_LIKELY = re.compile(
    rf"(t|ts|tsim|simt|tout)?{_UNIT}?|mins?|minutes?|hours?|ticks?|frames?|tid|aika|[cč]z?as|zaman"
    r"|.*(time|stamp|zeit|clock|elapsed|epoch|utc|date|temps|tiempo|tempo|tijd|время|时间|時間|時刻"
    r"|시간).*"
)
_TALLY = re.compile(r".*(reward|return|cost|score|dist|odom|energy|batter|charge|fuel).*")
_COUNTDOWN = re.compile(r".*(left|remain|togo|until|timeto|timeout|limit|deadline|countdown).*")
_EPOCH = 1e9  # seconds, or any finer unit, since 1970
_FRACTIONS = {"nanosec": 1e-9, "nanosecs": 1e-9, "nsec": 1e-9, "nsecs": 1e-9, "usec": 1e-6}
_ENOUGH_TICKS = 12


def find_clock(
    sample: dict[int, Column],
    header: Sequence[str],
    measured: NDArray[np.bool_],
    mark: str,
    notes: list[str],
) -> list[int]:
    """Choose among the `sample` of the unused columns, judging by the `measured` rows.

    A column that is named as a time comes first, then any other that ticks evenly, and last a
    counter. Seconds are followed by their column of nanoseconds, if they have one.
    """
    ranked, doubts = [], []
    for at, cells in sample.items():
        columns = [at, *(other for other in _fraction_of(header, at) if other in sample)]
        name, shown = leaf(header[at]), f"warning: column {header[at].strip()!r}"
        if _COUNTDOWN.fullmatch(name) or getattr(cells, "dtype", np.dtype(int)).kind in "cV":
            continue
        try:
            parts = [TimeReader(mark, None)(sample[each]) for each in columns]
        except ValueError as error:
            if _CERTAIN.fullmatch(name):
                doubts.append(f"{shown} is not used, as {error}; correct it, or pass --time none.")
            continue
        times = combined(parts, [header[each] for each in columns])
        times = times[measured] if measured.sum() > 2 else times
        times = times[~np.isnan(times)]
        dated = is_dated(cells)
        dated |= bool((times > _EPOCH).all()) and _ticks_evenly(np.unique(times))
        if (rank := _rank(times, name, dated)) is not None:
            ranked.append((rank, len(path(header[at])), columns))
        elif not _TALLY.fullmatch(name) and _ticks_evenly(times[::-1]):
            doubts.append(
                f"{shown} falls evenly. If it is the time and the log runs backward, name it with "
                "--time."
            )
    notes += [] if ranked else doubts[:1]
    return min(ranked)[-1] if ranked else []


def combined(parts: Sequence[Array], names: Sequence[str]) -> Array:
    """Add seconds and their fraction, or a date and a time of day."""
    scales = [_FRACTIONS.get(leaf(name).removeprefix("stamp"), 1.0) for name in names]
    return np.asarray(sum(part * scale for part, scale in zip(parts, scales, strict=True)))


def _fraction_of(header: Sequence[str], at: int) -> list[int]:
    whole = re.fullmatch(r"(.*)secs?", key(header[at]))
    wanted = [whole[1] + fraction for fraction in _FRACTIONS] if whole else []
    return [other for other, name in enumerate(header) if key(name) in wanted][:1]


def _rank(times: Array, name: str, dated: bool) -> int | None:
    steps = np.diff(times)
    moves = steps[steps != 0]
    if not len(moves):
        return None
    coarse = 3 * (len(moves) < 0.3 * len(steps))
    if _CERTAIN.fullmatch(name):
        return coarse
    if dated or (name and _LIKELY.fullmatch(name)):
        one_way = abs(np.sign(moves).mean()) > 0.4
        return 1 + coarse if one_way or _ticks_evenly(np.unique(times)) else None
    if _TALLY.fullmatch(name) or coarse or not _ticks_evenly(times):
        return None
    return 2 + int(np.median(moves) == 1)


def _ticks_evenly(times: Array) -> bool:
    """Tell a clock, which may jitter, skip and restart, from a quantity that merely grows."""
    steps = np.diff(times)
    steps = steps[steps != 0]
    if len(steps) < _ENOUGH_TICKS or np.median(steps) <= 0:
        return False
    ratios = steps / np.median(steps)
    single, whole = ratios[np.abs(ratios - 1) < 0.5], np.abs(ratios - np.rint(ratios)) < 0.3
    if len(single) < 0.6 * len(ratios) or (whole | (ratios < 0)).mean() < 0.85:
        return False
    return bool(np.ptp([part.mean() for part in np.array_split(single, 4)]) < 0.08)
