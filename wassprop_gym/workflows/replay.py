"""Run a monitor over a log, a block of rows at a time."""

from collections.abc import Iterator
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym.logs.log import Log, Rows
from wassprop_gym.logs.partial import belies, proves_violation
from wassprop_gym.logs.records import has_all, has_any, latest
from wassprop_gym.regions import Moving, ReachAvoid
from wassprop_gym.runtime.monitor import Monitor
from wassprop_gym.workflows.replay_motion import seen_from

SCALARS = (
    "risk",
    "certified",
    "step_risk",
    "risk_spent",
    "violated",
    "assumptions_hold",
    "reach_probability",
    "reach_certified",
    "mean_safe",
    "mean_clearance",
    "mean_reached",
    "radius",
)
VECTORS = ("mean", "mean_low", "mean_high")
_VERDICTS = ("certified", "reach_certified", "mean_safe", "mean_reached")

Bounds = dict[str, NDArray[Any]]


class Replayed(NamedTuple):
    """Rows of a log, and the monitor's fields for each of them.

    `missed` rows lack a coordinate. Those of them that are in a `gap` cannot be predicted either,
    so they have no bound.
    """

    rows: Rows
    missed: NDArray[np.bool_]
    gap: NDArray[np.bool_]
    bounds: Bounds


def replay_log(log: Log, monitor: Monitor) -> Iterator[Replayed]:
    """Feed `monitor` what it would have seen had it been there when the log was recorded."""
    return map(_Replay(log, monitor).feed, log)


def violations_between_steps(log: Log, monitor: Monitor, spec: ReachAvoid) -> Iterator[int]:
    """Yield the rows that are not steps, and yet violate one of the regions that stand still."""
    fixed = ReachAvoid(
        [region for region in spec.avoid if not isinstance(region, Moving)],
        stay_in=None if isinstance(spec.stay_in, Moving) else spec.stay_in,
    )
    for numbers, states in log.between_steps():
        proved = proves_violation(states, monitor.system, fixed) & has_any(states)
        yield from numbers[proved].tolist()


class _Replay:
    """After a gap the monitor starts anew, but the episode's steps and spent risk count on."""

    def __init__(self, log: Log, monitor: Monitor) -> None:
        self._log, self._monitor, self._spec = log, monitor, monitor.spec
        regions = (*self._spec.avoid, *self._spec.reach, self._spec.stay_in)
        self._moves = any(isinstance(region, Moving) for region in regions)
        self._action = np.zeros(monitor.system.action_dim)
        self._in_gap, self._spent, self._offset = False, 0.0, 0.0

    def feed(self, rows: Rows) -> Replayed:
        whole = has_all(rows.states)
        partial, resumed = ~whole & has_any(rows.states), ~rows.linked & ~rows.starts
        gap = np.r_[resumed & ~whole, self._in_gap][latest(whole | ~rows.linked)]
        bounds, doubted = self._observe(rows, whole, partial)
        if partial.any():
            bounds["violated"][partial] = self._violated(rows.states[partial], rows.steps[partial])
        for key in _VERDICTS:
            bounds[key] &= ~(gap | doubted | (partial & bounds["violated"]))
        bounds["risk_spent"] = self._with_earlier(bounds["risk_spent"], rows, gap)
        return Replayed(rows, ~whole, gap, bounds)

    def _observe(
        self, rows: Rows, whole: NDArray[np.bool_], partial: NDArray[np.bool_]
    ) -> tuple[Bounds, NDArray[np.bool_]]:
        """Return the monitor's fields, and mark the partial rows that belie its prediction."""
        monitor, float32, keys = self._monitor, self._log.float32, SCALARS + VECTORS
        states = rows.states.astype(np.float32) if float32 else rows.states
        rounded = whole & rows.state_errors.any(axis=1) & (not float32)
        marks = zip(*(m.tolist() for m in (rows.linked, whole, rounded, partial)), strict=True)
        found, pick, doubted = [], itemgetter(*keys), np.zeros(len(states), dtype=bool)
        for at, (linked, is_whole, is_rounded, is_partial) in enumerate(marks):
            state = states[at] if is_whole else None
            error = rows.state_errors[at] if is_rounded else None
            try:
                if linked:
                    info = monitor.step(self._action, state, error=error)
                else:
                    if self._moves:
                        monitor.set_reach_avoid(seen_from(self._spec, int(rows.steps[at])))
                    info = monitor.reset(state, error=error)
            except ValueError as problem:
                place = f"row {rows.numbers[at]}" + " or the action before it" * linked
                raise ValueError(f"{self._log.path}: {place}: {problem}") from None
            if is_partial and info["certified"]:
                seen = rows.states[at], rows.state_errors[at]
                doubted[at] = belies(*seen, monitor.ball, monitor.system.angles)
            self._action = rows.actions[at]
            found.append(pick(info))
        return dict(zip(keys, map(np.array, zip(*found, strict=True)), strict=True)), doubted

    def _violated(self, states: NDArray[Any], steps: NDArray[np.int64]) -> NDArray[np.bool_]:
        proved, steps = np.zeros(len(states), dtype=bool), steps * self._moves
        for step in np.unique(steps).tolist():
            now = steps == step
            proved[now] = proves_violation(states[now], self._monitor.system, self._spec.at(step))
        return proved

    def _with_earlier(self, spent: Array, rows: Rows, gap: NDArray[np.bool_]) -> Array:
        """Add what was spent before the last gap. The steps of a gap are not counted."""
        total = np.empty(len(spent))
        edges = np.flatnonzero(~rows.linked | gap | np.r_[True, gap[:-1]])
        for start, stop in pairwise([*edges, len(spent)]):
            if rows.starts[start]:
                self._offset = 0.0
            elif gap[start] or not rows.linked[start] or self._in_gap:
                self._offset = self._spent - spent[start]
            total[start:stop] = spent[start:stop] + self._offset
            self._spent, self._in_gap = total[stop - 1], gap[stop - 1]
        return total
