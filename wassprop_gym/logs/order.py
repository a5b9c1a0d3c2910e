"""Put records in the order of time, within runs that the labels or a restarting clock set apart."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.engine import query
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.records import Mask, Records, Spool, has_any, moments, paired, same, split

_LATE = 3.5  # steps by which a row may be out of place, in a log whose clock also restarts
_SORTED = "FROM records ORDER BY run, time, number"


def by_label(records: Spool, labels: Sequence[str], notes: list[str]) -> Spool:
    """Group the rows by their labels if the episodes take turns, as in a vector's log."""
    changes = records.rows(len(records) - 1, len(records)).run[0]
    if changes <= max(2 * len(labels), len(records) / 2, 8):
        return records
    notes.append("The episodes take turns, so the rows are grouped by them (--episode).")
    runs = np.argsort(sorted(range(len(labels)), key=lambda at: _as_number(labels[at])))

    def grouped() -> Iterator[Records]:
        for rows in records:
            rows.run[:] = runs[rows.label.astype(int)]
            yield rows

    return query(_SORTED, Spool(records.sizes, grouped()))


def is_coarse(records: Spool) -> bool:
    """Tell whether a clock is too coarse for the steps: different states often share a time."""
    rows = _measured(records.sample())
    moved = (np.diff(rows.run) == 0) & ~same(rows.state[1:], rows.state[:-1])
    return bool((np.diff(rows.time)[moved] == 0).sum() > max(0.3 * moved.sum(), 1))


def forward(
    records: Spool, labels: Sequence[str], layout: Layout, notes: list[str]
) -> tuple[Spool, tuple[int, int, int]]:
    """Turn a log around if its time mostly falls. Also return its `_moves`."""
    ahead, backward, _ = moves = _moves(records)
    if backward <= 3 * ahead or layout.backward == "restart":
        return records, moves
    notes.append("The log runs backward, and is read from its end (--time).")
    numbers = list(map(_as_number, labels))
    rising = len(labels) > 1 and numbers == sorted(set(numbers))
    records = query(f"FROM records ORDER BY {'run, time, ' * rising}rowid DESC", records)
    records = Spool(records.sizes, split(records, lambda rows, before: rows.run != before.run))
    return records, _moves(records)


def by_time(records: Spool, labels: Sequence[str], layout: Layout, notes: list[str]) -> Spool:
    """Settle every place where the time goes back."""
    records, (ahead, backward, deepest) = forward(records, labels, layout, notes)
    if not backward:
        return records
    shuffled = backward > 0.4 * (ahead + backward)
    step = 0.0 if shuffled else np.nan_to_num(_usual_step(_measured(records.sample()).time))
    overlap = layout.backward is None and _overlaps(records, deepest, step)
    if overlap or layout.backward == "restart":
        notes.append("An episode starts where the clock starts again (--backward).")
        slack = 0.0 if layout.backward else _LATE * step
        records = Spool(records.sizes, _restarted(records, slack))
        backward = _moves(records)[1]
    if backward:
        notes.append(f"The time goes back at {backward:,} row(s), so they are sorted (--backward).")
    return query(_SORTED, records) if backward else records


def interleaved(topics: Sequence[Spool], names: str) -> Spool:
    """Sort topics together by time, within runs of their clocks, or by row if they have none."""
    merged, kinds, lows, highs = Spool(topics[0].sizes), set(), list[float](), list[float]()
    for topic in topics:
        times = topic.sample().time
        timed, slack = not np.isnan(times).all(), _LATE * _usual_step(times)
        low, high, count, runs = np.inf, -np.inf, 0, 0
        for rows in split(topic, functools.partial(_goes_back, slack)):
            rows.time[:] = rows.time if timed else count + np.arange(len(rows))
            low, high = min(low, rows.time.min()), max(high, rows.time.max())
            count, runs = count + len(rows), rows.run[-1]
            merged.append(rows)
        kinds.add((timed, runs))
        lows, highs = [*lows, low], [*highs, high]
    if len(kinds) > 1 or max(lows) > min(highs) or (not timed and np.ptp(highs) > 1):
        raise ValueError(
            f"{names:.200} cannot be joined: they need times on one clock, which restarts in all "
            "or in none, or else no times and a row for each step; check --time"
        )
    return query("FROM records ORDER BY run, time, rowid", merged)


def _goes_back(slack: float, rows: Records, before: Records) -> Mask:
    return np.asarray(before.time - rows.time > slack)


def without_repeats(records: Spool, timed: bool, notes: list[str]) -> Spool:
    """Drop each row that equals the one before it, also in its time if that is to count."""

    def repeated(rows: Records, before: Records) -> Mask:
        marked = rows.time == before.time if timed else has_any(rows.state)
        if marked.any():
            marked &= same(rows.values, before.values) & (rows.run == before.run)
            marked &= (rows.first == before.first) & (rows.last == before.last)
        return np.asarray(marked)

    kept = records.without(repeated)
    if dropped := len(records) - len(kept):
        notes.append(f"{dropped:,} repeated row(s) are left out (--repeats).")
    return kept


def _as_number(label: str) -> float:
    return float(label) if label.isascii() and label.isdigit() else np.inf


def _measured(rows: Records) -> Records:
    return rows[~np.isnan(rows.state[:, 0])]


def _moves(records: Spool) -> tuple[int, int, int]:
    """Count the steps forward and back in time, and find the row that goes back the furthest."""
    ahead = backward = 0
    deepest = (0.0, 0)
    for block, (rows, before) in enumerate(paired(records)):
        steps = np.where(rows.run == before.run, rows.time - before.time, 0.0)
        ahead, backward = ahead + int((steps > 0).sum()), backward + int((steps < 0).sum())
        deepest = min(deepest, (steps.min(), block * BLOCK_ROWS + int(steps.argmin())))
    return ahead, backward, deepest[1]


def _usual_step(times: Array) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.nan


def _overlaps(records: Spool, at: int, step: float) -> bool:
    """Tell whether sorting the rows around `at` would put different states at one time.

    Rows that came late fill a hole, or repeat what is there. A clock that restarts does neither.
    """
    first = records.rows(0, min(BLOCK_ROWS, at - BLOCK_ROWS))
    rows = _measured(first.extended(records.rows(at - BLOCK_ROWS, at + BLOCK_ROWS)))
    places = np.argsort(moments(rows), kind="stable")
    rows = rows[places]
    close = (np.diff(rows.run) == 0) & (np.diff(rows.time) <= 0.5001 * step)
    clash = close & ~same(rows.state[1:], rows.state[:-1])
    apart = np.abs(np.diff(places)) > 1
    return bool((clash & apart).sum() >= max(2, apart.sum() / 10))


def _restarted(records: Spool, slack: float) -> Iterator[Records]:
    """Start a run where the time goes back by more than `slack`, or to the earliest time of all."""
    earliest = min(rows.time.min() for rows in records)

    def starts(rows: Records, before: Records) -> Mask:
        back = before.time - rows.time
        anew = (back > slack) | ((back > 0) & ((before.last == 1) | (rows.time == earliest)))
        return np.asarray(anew | (rows.run != before.run))

    return split(records, starts)
