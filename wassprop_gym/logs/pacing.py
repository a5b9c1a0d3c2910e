"""Tell from the times which rows are one step apart."""

from collections.abc import Iterable, Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.layout import Layout
from wassprop_gym.logs.records import Records, Spool, has_any, latest, same

_JITTER = 0.4  # the part of a step by which an interval may be off
_MOST_IRREGULAR = 0.25
_GAIN = 0.2  # how far the grid moves toward each time that is on it
_LONG_GAP = 3
_LONGEST_BURST = 8  # rows that a recorder held up, and then wrote at once
_MOST_STEPS = 2.0**40
_MEMORY = 64  # rows after which the grid has forgotten where it started


def intervals(rows: Records) -> Array:
    """Return the times between rows. A state that is sent again does not count, if others do."""
    steps = np.diff(rows.time)
    counted = (np.diff(rows.run) == 0) & (steps > 0)
    fresh = ~same(rows.state[1:], rows.state[:-1]) | ~has_any(rows.state[1:])
    return np.asarray(
        steps[counted & fresh if fresh[counted].sum() > counted.sum() / 4 else counted]
    )


def usual(steps: Array) -> float:
    """Return the period of a stream that jitters and skips, or NaN if it has none."""
    if not len(steps):
        return np.nan
    middle = np.quantile(steps, 0.5, method="lower")
    return float(steps[np.abs(steps / middle - 1) < 0.5].mean())


def counted(records: Iterable[Records]) -> Iterator[Records]:
    """Put each row one step after the row before it."""
    run, step = -1.0, -1.0
    for rows in records:
        _count(rows, run, step)
        run, step = rows.run[-1], rows.step[-1]
        yield rows


def _count(rows: Records, run: float, step: float) -> None:
    """Count on from a row of this `run` and `step`."""
    start = latest(rows.run != np.r_[run, rows.run[:-1]])
    rows.step[:] = np.arange(len(rows)) - np.where(start < 0, -step - 1, start)


def paced(
    records: Spool, name: str, layout: Layout, aside: Spool, notes: list[str]
) -> Iterator[Records]:
    """Give each row its step, and move those that lie between steps `aside`."""
    steps = intervals(records.sample())
    native = usual(steps)
    period = layout.period or native
    if np.isnan(period):
        period = 1.0  # no episode has two times
    ratios = steps / period
    off = np.abs(ratios - np.maximum(np.rint(ratios), 1)) > _JITTER
    if layout.period is None and off.sum() > max(_MOST_IRREGULAR * len(steps), 2):
        low, high = np.quantile(steps, [0.1, 0.9])
        raise ValueError(
            f"the times in {name} show no regular step, as rows are {low:.3g} to {high:.3g} "
            "apart; give the model's step with --period, or pass --time none if every row is a step"
        )
    grid = _Grid(period, native, layout.repeats, aside)
    yield from map(grid.place, records)
    yield grid.waiting
    notes.append(f"The time is {name}, and a step takes {period:.4g} (--time, --period).")
    if grid.repeated:
        notes.append(f"{grid.repeated:,} state(s) that were sent again are left out (--repeats).")


class _Grid:
    """The times at which steps are due. It follows a clock that drifts or pauses.

    A row about one period after the row before it is the next step. Any other is put on the
    nearest step of the grid. Of several rows there the nearest one is kept, unless they came late
    and fill the steps that are empty before them. A grid that takes only every few rows keeps its
    phase over gaps, and takes no row that is not on it.
    """

    def __init__(self, period: float, native: float, repeats: str | None, aside: Spool) -> None:
        self._period, self._repeats, self._aside = period, repeats, aside
        self._thinning = period > 1.5 * native
        self._reach = 0.75 * native if self._thinning else np.inf
        self._due, self._previous = 0.0, 0.0
        self.waiting, self.repeated = Records.blank(aside.sizes, 0), 0

    def place(self, block: Records) -> Records:
        """Return the rows that are settled. The last ones wait, as a nearer one may follow."""
        rows, period = self.waiting.extended(block), self._period
        settled, rows = self._skip(rows)
        times, runs, steps = rows.time.tolist(), rows.run.tolist(), rows.step.tolist()
        kept, spare = list(range(len(self.waiting))), []
        for at in range(len(kept), len(rows)):
            time, interval, self._previous = times[at], times[at] - self._previous, times[at]
            if not kept or runs[at] != runs[kept[-1]]:
                steps[at], self._due = 0, time
                kept.append(at)
                continue
            best = kept[-1]
            ahead = round(min((time - self._due) / period, _MOST_STEPS))
            if abs(time - times[best] - period) < _JITTER * period and not self._thinning:
                ahead = 1
            if abs(time - self._due - ahead * period) > self._reach:
                spare.append(at)
            elif ahead > 0 and interval > 0:
                self._advance(times[best], time, ahead)
                steps[at] = steps[best] + ahead
                kept.append(at)
            elif late := self._late(rows, kept, steps, at):
                steps[at] = steps[best]
                for row in late:
                    steps[row] -= 1
                kept.append(at)
            else:
                steps[at] = steps[best]
                kept[-1], other = (at, best) if self._is_better(rows, at, best) else (best, at)
                if same(rows.state[[at]], rows.state[[best]])[0]:
                    self.repeated += 1
                else:
                    spare.append(other)
        rows.step[:] = steps
        self._aside.append(rows[spare])
        self.waiting = rows[kept[-_LONGEST_BURST:]]
        return settled.extended(rows[kept[:-_LONGEST_BURST]])

    def _skip(self, rows: Records) -> tuple[Records, Records]:
        """Settle at once the first rows, as far as each is a period after the one before it."""
        known = max(len(self.waiting), 1) - 1
        even = np.abs(np.diff(rows.time[known:]) - self._period) < _JITTER * self._period
        stop = known + np.r_[even | (np.diff(rows.run[known:]) != 0), False].argmin() - _MEMORY
        if self._thinning or stop < known + _LONGEST_BURST:
            return rows[:0], rows
        rows.step[0] *= bool(self.waiting)
        _count(rows[known + 1 : stop], rows.run[known], rows.step[known])
        self.waiting = rows[stop - _LONGEST_BURST : stop]
        self._due = self._previous = float(rows.time[stop - 1])
        return rows[: stop - _LONGEST_BURST], rows[stop - _LONGEST_BURST :]

    def _late(self, rows: Records, kept: list[int], steps: list[float], new: int) -> list[int]:
        """Return the rows since an empty step, if they and a `new` one of the last step crowd."""
        states, times = rows.state[[kept[-1], new]], rows.time
        if self._thinning or np.isnan(states).any() or (states[0] == states[1]).all():
            return []
        for count in range(1, min(len(kept), _LONGEST_BURST)):
            before, first = kept[-count - 1], kept[-count]
            if rows.run[before] != rows.run[new]:
                break
            if (hole := steps[first] - steps[before] - 1) > 0:
                crowded = 0 < times[new] - times[first] < (count - 0.2) * self._period
                return kept[-count:] if crowded and hole < _LONGEST_BURST else []
        return []

    def _advance(self, settled: float, time: float, ahead: int) -> None:
        slack = 0.3 * self._period
        due = self._due + _GAIN * (settled - self._due)
        due = min(max(due, settled - slack), settled + slack) + ahead * self._period
        self._due = time if ahead > _LONG_GAP and not self._thinning else due

    def _is_better(self, rows: Records, new: int, old: int) -> bool:
        """Choose between two rows of one step."""
        (first, second), cells = rows.time[[old, new]], rows.values[[old, new]]
        if first != second:
            return bool(abs(second - self._due) < abs(first - self._due))
        if not (np.abs(cells[0] - cells[1]) > 0).any():
            return bool(np.isnan(cells[1]).sum() < np.isnan(cells[0]).sum())
        if self._repeats not in ("first", "last"):
            raise ValueError(
                f"rows {rows.number[old]:.0f} and {rows.number[new]:.0f} have the same time but "
                "other values; pass --repeats first or --repeats last to use one of them, "
                "--episode if an episode starts there, or --time none if every row is a step"
            )
        return self._repeats == "last"
