"""Run a monitor over a log, a block of rows at a time."""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.measurements import PLAIN
from wassprop_gym.estimation.observer import VAST
from wassprop_gym.files.tables import located
from wassprop_gym.logs.log import Log, Rows
from wassprop_gym.logs.partial import belies, proves_violation
from wassprop_gym.logs.records import has_all, has_any, latest
from wassprop_gym.regions import Moving, ReachAvoid
from wassprop_gym.regions.timing import seen_from
from wassprop_gym.runtime.coverage import ends_with_its_data, nearer_the_edge, uncovered
from wassprop_gym.runtime.playback import Playback
from wassprop_gym.workflows.replay_starts import Starts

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
_CHECKS = 16  # in a block

_DITHER = 1.2  # the deviation of half a step of noise and its rounding together, in half-steps

Bounds = dict[str, NDArray[Any]]


class Replayed(NamedTuple):
    """Rows of a log, and the monitor's fields for each of them.

    `missed` rows lack a coordinate. Those of them that are in a `gap` cannot be predicted either,
    so they have no bound. Nor have those that leave a fit's data, and are `uncovered`. At their
    `edge`, only the look-ahead leaves them. No row is two of these three. A gap that lasts to the
    episode's end has `abandoned` rows. The log's first row that is `uncertified` before any alarm
    has one of the `explanations`, and so has its first at the `edge`.
    """

    rows: Rows
    missed: NDArray[np.bool_]
    gap: NDArray[np.bool_]
    uncovered: NDArray[np.bool_]
    edge: NDArray[np.bool_]
    abandoned: NDArray[np.bool_]
    bounds: Bounds
    explanations: dict[str, str]

    @property
    def covered(self) -> NDArray[np.bool_]:
        return np.asarray(~(self.gap | self.uncovered | self.edge))

    @property
    def uncertified(self) -> NDArray[np.bool_]:
        """Mark the rows that are covered, and yet not certified."""
        return np.asarray(self.covered & ~self.bounds["certified"])


def replay_log(log: Log, monitor: Playback) -> Iterator[Replayed]:
    """Feed `monitor` what it would have seen had it been there when the log was recorded.

    A monitor explains only its last step, so a copy from before the block is taken to that row.
    """
    replay = _Replay(log, monitor)
    wanted = ["uncertified"] + ["edge"] * ends_with_its_data(monitor.plant)
    for rows in log:
        shared = log, monitor.configuration, monitor.model, monitor.system, monitor.plant
        memo = {id(each): each for each in shared}
        before = copy.deepcopy(replay, dict(memo)) if wanted else replay
        block = replay.feed(rows)
        for event in [event for event in wanted if getattr(block, event).any()]:
            wanted.remove(event)
            first = int(getattr(block, event).argmax())
            if block.bounds["assumptions_hold"][first]:
                twin = copy.deepcopy(before, dict(memo))
                block.explanations[event] = twin.explain(rows.head(first + 1))
        yield block


def _as_states(readings: Array, system: System) -> Array:
    """Return the coordinates that a sensor reads as they are, and NaN for the others."""
    if system.sensor is None:
        return readings
    states = np.full((len(readings), system.state_dim + 1), np.nan)
    states[:, system.sensor.coordinates] = readings
    return states[:, :-1]


def _unfitted(errors: Array, system: System) -> Array:
    """Drop the rounding that a fitted sensor's noise holds already. Counted twice, it hides faults.

    Noise of at least half a step spreads the readings over the steps, so that their rounding is
    more such noise, and has no lasting bias.
    """
    if system.sensor is None or not system.estimated:
        return errors
    deviations = np.sqrt(np.diagonal(system.sensor.noise.center.covariance))
    return np.where(_DITHER * errors <= deviations, 0.0, errors)


def _violates(states: Array, system: System, spec: ReachAvoid) -> NDArray[np.bool_]:
    return proves_violation(states, system, spec, domain=not ends_with_its_data(system))


def violations_between_steps(
    log: Log, monitor: Playback, spec: ReachAvoid
) -> Iterator[tuple[int, str]]:
    """Yield the rows that are not steps, and yet violate a region that stands still, with times."""
    fixed = ReachAvoid(
        [region for region in spec.avoid if not isinstance(region, Moving)],
        stay_in=None if isinstance(spec.stay_in, Moving) else spec.stay_in,
    )
    for numbers, readings, clock in log.between_steps():
        states = _as_states(readings, monitor.plant)
        proved = _violates(states, monitor.plant, fixed) & has_any(states)
        yield from zip(numbers[proved].tolist(), log.times(clock[proved]), strict=True)


class _Replay:
    """After a gap the monitor starts anew, but the episode's steps and spent risk count on."""

    def __init__(self, log: Log, monitor: Playback) -> None:
        self._log, self._monitor, self._spec = log, monitor, monitor.configuration.spec
        regions = (*self._spec.avoid, *self._spec.reach, self._spec.stay_in)
        self._moves = any(isinstance(region, Moving) for region in regions)
        self._action = np.zeros(monitor.plant.action_dim)
        self._in_gap, self._spent, self._offset = False, 0.0, 0.0
        self._starts = Starts(monitor, log)

    def explain(self, rows: Rows) -> str:
        """Feed some rows, and say why the last is not certified."""
        if self.feed(rows).bounds["risk"][-1] > self._monitor.model.max_risk:
            return self._monitor.explain(0)
        return "The row lacks some coordinates, and the others are unsafe or far from the forecast."

    def feed(self, rows: Rows) -> Replayed:
        system, whole = self._monitor.plant, has_all(rows.states)
        fed, blind, settling, abandoned, queues = self._starts.prepare(rows)
        seen, resumed = has_all(fed.states), ~fed.linked & ~rows.starts
        gap = np.r_[resumed & ~seen, self._in_gap][latest(seen | ~fed.linked)] | blind
        partial = ~seen & has_any(rows.states)
        bounds, doubted = self._observe(fed, partial & ~blind & (system.sensor is None), queues)
        states = _as_states(rows.states, system)
        if system.sensor:
            states[~partial] = bounds["mean"][~partial]
        outside = uncovered(system, states, rows.actions)
        if partial.any():
            bounds["violated"][partial] = self._violated(states[partial], rows.steps[partial])
        unproved = settling & ~bounds["certified"]
        for key in _VERDICTS:
            bounds[key] &= ~(gap | outside | doubted | (partial & bounds["violated"]))
        bounds["risk_spent"] = self._with_earlier(bounds["risk_spent"], fed, gap)
        gap = (gap | unproved) & ~outside
        edge = bounds.pop("edge") & ~(gap | outside | bounds["violated"])
        return Replayed(rows, ~whole, gap, outside, edge, abandoned, bounds, {})

    def _observe(
        self, rows: Rows, partial: NDArray[np.bool_], queues: dict[int, Array]
    ) -> tuple[Bounds, NDArray[np.bool_]]:
        """Return the monitor's fields, and mark the partial rows that belie its prediction."""
        monitor, count, parts = self._monitor, len(partial), []
        states, errors, rounding = rows.states, _unfitted(rows.state_errors, monitor.plant), 0.0
        if self._log.float32:
            states, errors = states.astype(np.float32), np.zeros_like(errors)
            rounding = PLAIN[states.dtype]
        applied, self._action = np.vstack([self._action, rows.actions[:-1]]), rows.actions[-1]
        checked, doubted = _worth_checking(rows), np.zeros(count, dtype=bool)
        held = self._holds_own_action(rows)
        cuts = np.r_[True, (partial | checked | held)[:-1]] | (~rows.linked & self._moves)
        cuts[list(queues)] = True
        for first in range(0, count, monitor.size):
            part = slice(first, stop := min(first + monitor.size, count))
            monitor.load(rows.linked[part], applied[part], states[part], errors[part], rounding)
            for start, end in pairwise([0, *np.flatnonzero(cuts[part][1:]) + 1, stop - first]):
                at, last = first + start, first + end - 1
                if self._moves and not rows.linked[at]:
                    monitor.set_spec(0, seen_from(self._spec, int(rows.steps[at])))
                if at in queues:
                    monitor.expect(queues[at])
                if checked[last]:
                    monitor.check_next()
                with located(f"{self._log.name}: row {rows.numbers[last]}"):
                    monitor.play(start, end)
                if held[last]:
                    monitor.hold(rows.actions[last], end - 1)
                if partial[last]:
                    seen = rows.states[last], rows.state_errors[last]
                    doubted[last] = belies(*seen, monitor.ball(0), monitor.plant.angles)
            fields = monitor.fields(SCALARS + VECTORS, stop - first)
            parts.append(fields | {"edge": self._fails_at_edge(fields, rows.steps[part])})
        bounds = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return bounds, doubted & bounds["certified"]

    def _fails_at_edge(self, fields: Bounds, steps: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Mark the rows just played whose fixed look-ahead fails only because a fit's data end."""
        monitor = self._monitor
        failed = ~fields["certified"] & fields["assumptions_hold"] & (fields["radius"] < VAST)
        failed &= ends_with_its_data(monitor.plant) and not monitor.model.rests
        if failed.any():
            paths = monitor.fields(["tube_mean"], len(steps))["tube_mean"][failed]
            failed[failed] = nearer_the_edge(monitor.plant, self._spec, paths, steps[failed])
        return np.asarray(failed)

    def _holds_own_action(self, rows: Rows) -> NDArray[np.bool_]:
        """Mark the rows that find the machine running, with no last action for the look-ahead.

        A monitor starts with the action nearest to zero, which a fit may never have seen.
        """
        monitor = self._monitor
        running = ~rows.linked & (~rows.starts | ends_with_its_data(monitor.plant))
        holds = monitor.plant.action_dim > 0 and not monitor.model.controlled
        return np.asarray(running & has_all(rows.actions) & holds)

    def _violated(self, states: NDArray[Any], steps: NDArray[np.int64]) -> NDArray[np.bool_]:
        proved, steps = np.zeros(len(states), dtype=bool), steps * self._moves
        for step in np.unique(steps).tolist():
            now = steps == step
            proved[now] = _violates(states[now], self._monitor.plant, self._spec.at(step))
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


def _worth_checking(rows: Rows) -> NDArray[np.bool_]:
    """Mark where to hold a trace against its function: now and then, and at the extremes."""
    whole, marked = np.flatnonzero(has_all(rows.states)), np.zeros(len(rows.states), dtype=bool)
    if len(whole):
        states = rows.states[whole]
        spread = np.linspace(0, len(whole) - 1, _CHECKS).astype(int)
        marked[whole[np.r_[spread, states.argmin(axis=0), states.argmax(axis=0)]]] = True
    return marked
