"""Undo what merging topics into one table does: rows of other topics, and cells filled forward."""

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.pacing import intervals, usual
from wassprop_gym.logs.records import Records, Spool, has_any

_ENOUGH_ROWS = 10
_MOST_TRIED = 64  # coordinates


def without_other_topics(records: Spool, notes: list[str]) -> Spool:
    """Drop the rows that have only a time, unless they stand for steps.

    They do not if they crowd the rows with values. Without actions they may be missed measurements,
    so then they must also disturb an even pace.
    """
    rows = records.sample()
    own, steps = _has_values(rows), np.diff(rows["time"])
    if own.all():
        return records
    close = np.abs(steps) < 0.6 * usual(intervals(rows[own]))
    crowding = (np.r_[close, False] | np.r_[False, close])[~own].mean() > 0.2
    even = _share_near(steps[steps > 0], usual(steps[steps > 0])) > 0.95
    if not crowding or (even and not rows["action"].size):
        return records
    kept = Spool(records.dtype, (block[_has_values(block)] for block in records))
    notes.append(
        f"{len(records) - len(kept):,} row(s) between the steps have no state and no action, and "
        "are left out as other topics (--time)."
    )
    return kept


def is_filled(records: Spool) -> bool:
    """Tell whether empty cells were filled from the row above.

    It shows by states that change at an even pace, with other values changing in rows between. A
    plant at rest breaks that pace.
    """
    rows = records.sample()
    moved = _changed(rows[1:], rows[:-1], "state")
    news = np.asarray(np.hstack([moved, _changed(rows[1:], rows[:-1], "action")]).any(axis=1))
    return any(_keeps_pace(rows[1:], column, news) for column in moved.T[:_MOST_TRIED])


def unfilled(records: Spool, notes: list[str]) -> Spool:
    """Empty the cells that only copy the row above: they pair a new state with an old action."""
    rows = records.sample()
    moved = _changed(rows[1:], rows[:-1], "state")
    counts = moved.T.astype(float) @ moved
    together = counts >= 0.9 * np.diagonal(counts)  # i changes nearly whenever j does
    result = Spool(records.dtype)
    for block, before in records.beside(-1):
        first = block["run"] != before["run"]
        fresh = (_changed(block, before, "state") @ together.T) | first[:, None]
        held = fresh.any(axis=1) & ~first & ~_changed(block, before, "action").any(axis=1)
        block["state"][~fresh], block["action"][held] = np.nan, np.nan
        result.append(block)
    notes.append(
        "The table is filled forward, so a state counts only in the row where it is new "
        "(--repeats keep)."
    )
    return result


def _has_values(rows: Records) -> NDArray[np.bool_]:
    return has_any(rows["state"]) | has_any(rows["action"])


def _changed(rows: Records, before: Records, field: str) -> NDArray[np.bool_]:
    return np.asarray((rows[field] != before[field]) & ~np.isnan(rows[field]))


def _share_near(steps: Array, period: float) -> float:
    return float((np.abs(steps / period - 1) < 0.3).mean()) if len(steps) else 0.0


def _keeps_pace(rows: Records, moved: NDArray[np.bool_], news: NDArray[np.bool_]) -> bool:
    """Tell whether a coordinate changes once a period, also where it is copied in between."""
    places = np.flatnonzero(moved)
    steps, copies = np.diff(rows["time"][places]), news & ~moved & ~np.isnan(rows["state"]).any(1)
    inside = (np.diff(rows["run"][places]) == 0) & (steps > 0)
    around = steps[inside & (np.diff(np.cumsum(copies)[places]) > 0)]
    return len(around) >= _ENOUGH_ROWS and _share_near(around, usual(steps[inside])) > 0.9
