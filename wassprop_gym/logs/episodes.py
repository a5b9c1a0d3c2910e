"""End episodes at their flags, and add the last states that only a column of next states has."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.layout import BLOCK_ROWS
from wassprop_gym.logs.records import Records, Spool, has_any, latest, paired, same, split


def by_flags(records: Spool) -> Iterator[Records]:
    return split(
        records, lambda rows, above: (rows.first + above.last > 0) | (rows.run != above.run)
    )


def with_next_states(records: Spool, given: bool, notes: list[str]) -> Iterable[Records]:
    """Insert a row for each next state that the following row does not hold.

    If that row should have held it, an episode ends there. At an end, a next state that only
    copies this state or the next episode's start is padding.
    """
    result, origin, broken = Spool(records.sizes), records.rows(0, 1).state, 0
    for start in range(0, len(records), BLOCK_ROWS):
        window = records.rows(start, start + BLOCK_ROWS + 1).extended(Records.blank(records.sizes))
        rows, after = window[:-1][:BLOCK_ROWS], window[1:][:BLOCK_ROWS]
        goes_on = (after.run == rows.run) & (after.step == rows.step + 1)
        padding = same(rows.following, rows.state) | same(rows.following, origin)
        known = _agree(rows.following, after.state) & (goes_on | has_any(after.state))
        added = has_any(rows.following) & ~known & (goes_on | ~padding)
        broken += int((added & goes_on).sum())
        extra = rows[added]
        extra.state[:], extra.action[:], extra.last[:] = extra.following, np.nan, goes_on[added]
        extra.time[:] = extra.stamp[:] = np.nan
        extra.step[:], rows.last[:] = extra.step + 1, 0
        cells = np.insert(rows.cells, np.flatnonzero(added) + 1, extra.cells, axis=1)
        result.append(Records(cells, rows.sizes))
    if broken > len(records) / 2 and not given:
        raise ValueError(
            "the columns that are named as next states seldom agree with the next row; if each row "
            "is a transition of its own, name them with --next-states, or else pass "
            "--next-states none"
        )
    if len(result) > len(records):
        notes.append(
            f"The next states add {len(result) - len(records):,} row(s), and show {broken:,} "
            "further end(s) of episodes (--next-states)."
        )
    return _recounted(by_flags(result)) if broken else result


def _agree(first: Array, second: Array) -> NDArray[np.bool_]:
    """Compare as far as both are measured, and as far as float32 would keep them."""
    with np.errstate(over="ignore"):
        return np.asarray(~(np.abs(first - second) > 1e-6 * np.abs(first)).any(axis=1))


def _recounted(records: Iterable[Records]) -> Iterator[Records]:
    offset = 0
    for rows, before in paired(records):
        offsets = np.r_[rows.step, offset][latest(rows.run != before.run)]
        rows.step[:], offset = rows.step - offsets, offsets[-1]
        yield rows
