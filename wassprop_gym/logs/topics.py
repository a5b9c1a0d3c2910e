"""Join states and actions that come in rows of their own, at rates of their own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.engine import query
from wassprop_gym.logs.layout import BLOCK_ROWS, Layout
from wassprop_gym.logs.pacing import intervals, usual
from wassprop_gym.logs.records import Records, Spool, has_all, has_any, moments

_ON_TIME = 0.05  # the part of a step by which an action may follow a state, and still be in force
# An action outlasts its episode, but not a restart of the clock, which `step` counts here. Its
# parts may come in different rows, and it is as old as the oldest of them.
_IN_FORCE = """
WITH held AS (
    SELECT step, time, {parts}, least({given}) AS given, least({clocks}) AS clock
    FROM records WHERE coalesce({actions}) IS NOT NULL
    WINDOW so_far AS (ROWS UNBOUNDED PRECEDING)
    QUALIFY (lead(time) OVER (), lead(step) OVER ()) IS DISTINCT FROM (time, step)
)
SELECT ticks.* EXCLUDE (place) REPLACE ({taken})
FROM (SELECT *, rowid AS place FROM records WHERE x{lead:d} IS NOT NULL) AS ticks
ASOF LEFT JOIN held ON ticks.step = held.step AND ticks.time + {reading!r}::DOUBLE >= held.time
ORDER BY place
"""


class _Plan(NamedTuple):
    """Each row that has the coordinate `lead` gets the action in force `reading` steps later.

    That action may be up to `age` steps old.
    """

    lead: int
    period: float
    reading: float
    age: float


def needs_joining(records: Spool, timed: bool, layout: Layout) -> bool:
    """Tell separate topics from a log of steps in which some cells are empty."""
    counts = np.zeros(4, dtype=int)
    for start, rows in enumerate(records):
        acted, measured = has_any(rows.action), has_any(rows.state)
        measured &= np.r_[rows.run[1:] == rows.run[:-1], (start + 1) * BLOCK_ROWS < len(records)]
        kinds = (measured, measured & has_all(rows.state), acted, measured & acted)
        counts += list(map(np.count_nonzero, kinds))
    states, whole, actions, both = counts
    if layout.hold or layout.delay is not None or whole < 0.1 * states > 1:
        return True
    if not actions or both >= 0.6 * states or states < 3:
        return False
    if timed or (both <= 0.1 * states and actions > both):
        return True
    if layout.hold is None and states - both > 3:
        raise ValueError(
            f"{1 - both / states:.0%} of the states have no action; pass --hold inf if an action "
            "stays in force until the next one, or --hold 0 if those are unknown"
        )
    return False


def in_turns(records: Spool) -> Iterator[Records]:
    """Make up for a missing clock: a step begins whenever the first row's column comes again."""
    count, column = 0, None
    for rows in records:
        present = ~np.isnan(rows.values)
        column = present[present.any(axis=1).argmax()].argmax() if column is None else column
        rows.time[:] = count + np.cumsum(present[:, column])
        count = rows.time[-1]
        yield rows


def joined(records: Spool, layout: Layout, aside: Spool, notes: list[str]) -> Spool:
    """Return a row for each message of the leading state. Unused measurements go `aside`."""
    plan = _plan(records, layout, notes)
    gathered = Spool(records.sizes, _gathered(records, plan, aside))
    if not (actions := [f"u{at}" for at in range(records.sizes[1])]):
        return gathered

    def each(template: str) -> str:
        return ", ".join(template.format(u=name) for name in actions)

    reading, age = float(plan.reading * plan.period), float(min(plan.age * plan.period, 1e300))
    fresh = f"clock = ticks.step AND ticks.time + {reading!r}::DOUBLE - given <= {age!r}::DOUBLE"
    sql = _IN_FORCE.format(
        actions=each("{u}"),
        parts=each("last_value({u} IGNORE NULLS) OVER so_far AS {u}"),
        given=each("last_value(time + 0 * {u} IGNORE NULLS) OVER so_far"),
        clocks=each("last_value(step + 0 * {u} IGNORE NULLS) OVER so_far"),
        taken=each(f"if({fresh}, held.{{u}}, NULL) AS {{u}}"),
        lead=plan.lead,
        reading=reading,
    )
    return query(sql, gathered)


def _gathered(records: Spool, plan: _Plan, aside: Spool) -> Iterator[Records]:
    """Yield the ticks with all their coordinates, and the rows with actions."""
    restarts, time = 0, np.nan
    for start in range(0, len(records), BLOCK_ROWS):
        rows = records.rows(start - BLOCK_ROWS, start + 2 * BLOCK_ROWS)
        own = slice(first := min(start, BLOCK_ROWS), first + BLOCK_ROWS)
        ticks = ~np.isnan(rows.state[:, plan.lead])
        unused, rows, ticks = _complete(rows, ticks, plan)[own], rows[own], ticks[own]
        aside.append(rows[unused])
        rows.step[:] = restarts + np.cumsum(np.diff(rows.time, prepend=time) < 0)
        restarts, time = rows.step[-1], rows.time[-1]
        yield rows[ticks | has_any(rows.action)]


def _plan(records: Spool, layout: Layout, notes: list[str]) -> _Plan:
    rows = records.sample()
    periods = np.array([usual(intervals(rows[~np.isnan(cells)])) for cells in rows.state.T])
    commands = rows[has_any(rows.action)]
    commands.state[:] = np.nan
    pauses = intervals(commands)
    pace = usual(pauses)
    lead = _lead(periods, pace, layout.period)
    period = layout.period or float(np.nan_to_num(periods[lead], nan=1.0))
    if not len(commands):
        notes.append("The coordinates come in rows of their own, and are joined by time.")
        return _Plan(lead, period, _ON_TIME, np.inf)
    regular = len(pauses) > 4 and (np.abs(pauses / pace - 1) < 0.5).mean() >= 0.85
    age = max(pace / period, 1) + 0.25 if regular else np.inf
    age = age if layout.hold is None else layout.hold + 1
    ticks = rows[~np.isnan(rows.state[:, lead])]
    delay = _delay(ticks, commands, periods[lead]) if layout.delay is None else layout.delay
    which = "the action last sent" if delay is None else f"the action sent {delay:.2f} steps later"
    until = "until the next" if age == np.inf else f"for up to {age - 1:.0f} more step(s)"
    notes.append(
        f"States and actions are joined by time: a state gets {which} (--delay), and an action is "
        f"held {until} (--hold)."
    )
    if layout.period is None and not 0.8 < pace / period < 1.25 and regular:
        notes.append(
            f"States come every {period:.4g} and actions every {pace:.4g}. A step is taken to be "
            "the first; if the model's step is another, pass --period."
        )
    return _Plan(lead, period, _ON_TIME if delay is None else delay + 0.5, age)


def _lead(periods: Array, pace: float, given: float | None) -> int:
    """Return the first coordinate that comes once in a step: by default, one of the slowest."""
    slowest = np.nan_to_num(periods).max()
    if given is None and pace < 0.8 * slowest and (np.abs(periods / pace - 1) < 0.2).any():
        raise ValueError(
            f"some coordinates come every {slowest:.4g}, and others every {pace:.4g} like the "
            "actions; give the model's step with --period"
        )
    wanted = min(given or slowest, slowest) or 1.0
    return int(np.nan_to_num(np.rint(2 * np.abs(np.log(periods / wanted))), nan=np.inf).argmin())


def _delay(ticks: Records, commands: Records, period: float) -> float | None:
    """Return the part of a step after a state at which actions change, if they keep to one.

    At half a step the action may belong to either state; the topic that comes first decides.
    """
    changes = commands[np.r_[True, (np.diff(commands.action, axis=0) != 0).any(axis=1)]]
    keys = [moments(each) for each in (ticks, changes)]
    before = np.searchsorted(keys[0], keys[1], side="right") - 1
    if np.isnan(period):
        return None
    phases = (changes.time - ticks.time[before.clip(0)]) / period
    mean = np.exp(2j * np.pi * phases).mean()
    delay = round(float(np.angle(mean)) / (2 * np.pi), 2) + 0.0
    if abs(delay) > 0.45:
        delay = delay % 1 - bool(keys[1][0] < keys[0][0])
    return delay if abs(mean) > 0.5 else None


def _complete(rows: Records, ticks: NDArray[np.bool_], plan: _Plan) -> NDArray[np.bool_]:
    """Complete each tick with the nearest measurements, up to half a step away.

    Return the rows with a measurement that no tick took.
    """
    from scipy.spatial import KDTree

    points = np.c_[rows.run * plan.period, rows.time]  # so that no two runs are near
    unused = ~np.isnan(rows.state) & ~ticks[:, None]
    for cells, free in zip(rows.state.T, unused.T, strict=True):
        if len(sources := np.flatnonzero(free)):
            lacking = np.flatnonzero(ticks & np.isnan(cells))
            distances, nearest = KDTree(points[sources]).query(points[lacking])
            taken = sources[nearest[near := distances < 0.5 * plan.period]]
            cells[lacking[near]], free[taken] = cells[taken], False
    return np.asarray(unused.any(axis=1))
