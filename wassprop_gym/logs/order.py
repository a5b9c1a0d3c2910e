"""Put records in the order of time, within runs that the labels or a restarting clock set apart."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.records import Records, Spool, has_any, moments, numbered_runs, same

_LATE = 3.5  # steps by which a row may be out of place, in a log whose clock also restarts


def by_label(records: Spool, labels: Sequence[str], notes: list[str]) -> Spool:
    """Start a run at each change of label, unless the episodes take turns, as in a vector's log."""
    changes = sum(int((a["label"] != b["label"]).sum()) for a, b in records.beside(-1))
    if changes > max(2 * len(labels), len(records) / 2, 8):
        notes.append("The episodes take turns, so the rows are grouped by them (--episode).")
        order = sorted(range(len(labels)), key=lambda at: _as_number(labels[at]))
        return _sorted(Spool(records.dtype, _with_runs(records, np.argsort(order))))
    marked = ((rows, rows["label"] != before["label"]) for rows, before in records.beside(-1))
    return Spool(records.dtype, numbered_runs(marked))


def is_coarse(records: Spool) -> bool:
    """Tell whether a clock is too coarse for the steps: different states often share a time."""
    rows = _measured(records.sample())
    moved = (np.diff(rows["run"]) == 0) & ~same(rows["state"][1:], rows["state"][:-1])
    return bool((np.diff(rows["time"])[moved] == 0).sum() > max(0.3 * moved.sum(), 1))


def forward(records: Spool, labels: Sequence[str], layout: Layout, notes: list[str]) -> Spool:
    """Turn a log around if its time mostly falls."""
    ahead, backward, _ = _moves(records)
    if backward <= 3 * ahead or layout.backward == "restart":
        return records
    notes.append("The log runs backward, and is read from its end (--time).")
    numbers = list(map(_as_number, labels))
    rising = len(labels) > 1 and numbers == sorted(set(numbers))
    records = Spool(records.dtype, _reversed(records, keep_runs=rising))
    return _sorted(records, row_order=-1) if rising else records


def by_time(records: Spool, labels: Sequence[str], layout: Layout, notes: list[str]) -> Spool:
    """Settle every place where the time goes back."""
    records = forward(records, labels, layout, notes)
    ahead, backward, deepest = _moves(records)
    if not backward:
        return records
    shuffled = backward > 0.4 * (ahead + backward)
    step = 0.0 if shuffled else _usual_step(records.sample())
    overlap = layout.backward is None and _overlaps(records, deepest, step)
    if overlap or layout.backward == "restart":
        notes.append("An episode starts where the clock starts again (--backward).")
        slack = 0.0 if layout.backward else _LATE * step
        records = Spool(records.dtype, numbered_runs(_restarts(records, slack)))
        backward = _moves(records)[1]
    if backward:
        notes.append(f"The time goes back at {backward:,} row(s), so they are sorted (--backward).")
    return _sorted(records) if backward else records


def without_repeats(records: Spool, timed: bool, notes: list[str]) -> Spool:
    """Drop each row that equals the one before it, also in its time if that is to count."""
    kept = Spool(records.dtype)
    for rows, before in records.beside(-1):
        repeated = same(rows["state"], before["state"]) & same(rows["action"], before["action"])
        repeated &= rows["time"] == before["time"] if timed else has_any(rows["state"])
        for field in ("run", "first", "last"):
            repeated &= rows[field] == before[field]
        kept.append(rows[~repeated])
    if dropped := len(records) - len(kept):
        notes.append(f"{dropped:,} repeated row(s) are left out (--repeats).")
    return kept


def _as_number(label: str) -> float:
    return float(label) if label.isascii() and label.isdigit() else np.inf


def _measured(rows: Records) -> Records:
    return rows[~np.isnan(rows["state"][:, 0])]


def _with_runs(records: Spool, runs: NDArray[np.intp]) -> Iterator[Records]:
    for rows in records:
        rows["run"] = runs[rows["label"]]
        yield rows


def _moves(records: Spool) -> tuple[int, int, int]:
    """Count the steps forward and back in time, and find the row that goes back the furthest."""
    ahead = backward = 0
    deepest = (0.0, 0)
    for start, (rows, before) in zip(records.starts, records.beside(-1), strict=True):
        steps = np.where(rows["run"] == before["run"], rows["time"] - before["time"], 0.0)
        ahead, backward = ahead + int((steps > 0).sum()), backward + int((steps < 0).sum())
        deepest = min(deepest, (steps.min(), start + int(steps.argmin())))
    return ahead, backward, deepest[1]


def _usual_step(rows: Records) -> float:
    steps = np.diff(_measured(rows)["time"])
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


def _overlaps(records: Spool, at: int, step: float) -> bool:
    """Tell whether sorting the rows around `at` would put different states at one time.

    Rows that came late fill a hole, or repeat what is there. A clock that restarts does neither.
    """
    first = records.rows(0, min(BLOCK_ROWS, at - BLOCK_ROWS))
    rows = _measured(np.concatenate([first, records.rows(at - BLOCK_ROWS, at + BLOCK_ROWS)]))
    places = np.argsort(moments(rows["run"], rows["time"]), kind="stable")
    rows = rows[places]
    close = (np.diff(rows["run"]) == 0) & (np.diff(rows["time"]) <= 0.5001 * step)
    clash = close & ~same(rows["state"][1:], rows["state"][:-1])
    apart = np.abs(np.diff(places)) > 1
    return bool((clash & apart).sum() >= max(2, apart.sum() / 10))


def _restarts(records: Spool, slack: float) -> Iterator[tuple[Records, NDArray[np.bool_]]]:
    """Mark where the time goes back by more than `slack`, or to the earliest time of all."""
    earliest = min(rows["time"].min() for rows in records)
    for rows, before in records.beside(-1):
        back = before["time"] - rows["time"]
        anew = (back > slack) | ((back > 0) & (before["last"] | (rows["time"] == earliest)))
        yield rows, anew | (rows["run"] != before["run"])


def _reversed(records: Spool, keep_runs: bool) -> Iterator[Records]:
    last = records.rows(len(records) - 1, len(records))["run"][0]
    for start in reversed(records.starts):
        rows = records.rows(start, start + BLOCK_ROWS)[::-1]
        rows["run"] = rows["run"] if keep_runs else last - rows["run"]
        yield rows


def _sorted(records: Spool, row_order: int = 1) -> Spool:
    """Sort by run, time and row. Only blocks whose spans overlap are in memory together."""
    lowest = np.array([moments(rows["run"], rows["time"]).min() for rows in records])
    order, result = np.argsort(lowest, kind="stable"), Spool(records.dtype)
    waiting = [np.zeros(0, records.dtype)]
    for block, limit in zip(order, [*lowest[order[1:]], np.inf], strict=True):
        waiting.append(records.rows(block * BLOCK_ROWS, (block + 1) * BLOCK_ROWS))
        if sum(map(len, waiting)) >= 2 * len(waiting[0]) or limit == np.inf:
            rows = np.concatenate(waiting)
            rows = rows[np.lexsort([row_order * rows["number"], rows["time"], rows["run"]])]
            ready = np.searchsorted(moments(rows["run"], rows["time"]), limit)
            result.append(rows[:ready])
            waiting = [rows[ready:]]
    return result
