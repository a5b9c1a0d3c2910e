"""Undo what merging topics into one table does: rows of other topics, and cells filled forward."""

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.pacing import intervals, usual
from wassprop_gym.logs.records import Records, Spool, has_all, has_any, paired

_ENOUGH_ROWS = 10
_MOST_TRIED = 64  # coordinates


def without_other_topics(records: Spool, notes: list[str]) -> Spool:
    """Drop the rows that have only a time, unless they stand for steps.

    They do not if they crowd the rows with values. Without actions they may be missed measurements,
    so then they must also disturb an even pace.
    """
    rows = records.sample()
    own, steps = has_any(rows.values), np.diff(rows.time)
    if own.all():
        return records
    close = np.abs(steps) < 0.6 * usual(intervals(rows[own]))
    crowding = (np.r_[close, False] | np.r_[False, close])[~own].mean() > 0.2
    even = _share_near(steps[steps > 0], usual(steps[steps > 0])) > 0.95
    if not crowding or (even and not rows.action.size):
        return records
    kept = records.without(lambda block, _: ~has_any(block.values))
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
    changed = _changed(rows.values[1:], rows.values[:-1])
    changed[:, : rows.sizes[0]] &= ~np.isnan(rows.state[:-1])  # or it may only be sent again
    moved, news = changed[:, : rows.sizes[0]], np.asarray(changed.any(axis=1))
    copies = (news & has_all(rows.state[1:]))[:, None] & ~moved
    tried = np.flatnonzero(copies.sum(axis=0) >= _ENOUGH_ROWS)[:_MOST_TRIED]
    return any(_keeps_pace(rows[1:], moved[:, at], copies[:, at]) for at in tried)


def unfilled(records: Spool, notes: list[str]) -> Spool:
    """Empty the cells that only copy the row above: they pair a new state with an old action."""
    rows = records.sample()
    moved = _changed(rows.state[1:], rows.state[:-1])
    counts = moved.T.astype(float) @ moved
    together = counts >= 0.9 * np.diagonal(counts)  # i changes nearly whenever j does
    result = Spool(records.sizes)
    for block, before in paired(records):
        first = block.run != before.run
        fresh = (_changed(block.state, before.state) @ together.T) | first[:, None]
        held = fresh.any(axis=1) & ~first & ~_changed(block.action, before.action).any(axis=1)
        block.state[~fresh], block.action[held] = np.nan, np.nan
        result.append(block)
    notes.append(
        "The table is filled forward, so a state counts only in the row where it is new "
        "(--repeats keep)."
    )
    return result


def _changed(cells: Array, before: Array) -> NDArray[np.bool_]:
    return np.asarray((cells != before) & ~np.isnan(cells))


def _share_near(steps: Array, period: float) -> float:
    return float((np.abs(steps / period - 1) < 0.3).mean()) if len(steps) else 0.0


def _keeps_pace(rows: Records, moved: NDArray[np.bool_], copies: NDArray[np.bool_]) -> bool:
    """Tell whether a coordinate changes once a period, also where it is copied in between."""
    places = np.flatnonzero(moved)
    steps = np.diff(rows.time[places])
    inside = (np.diff(rows.run[places]) == 0) & (steps > 0)
    around = steps[inside & (np.diff(np.cumsum(copies)[places]) > 0)]
    return len(around) >= _ENOUGH_ROWS and _share_near(around, usual(steps[inside])) > 0.9
