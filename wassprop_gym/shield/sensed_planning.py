"""Find an observer, a backup and a ladder of tubes for a plant with a sensor."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.equilibrium import Equilibrium
from wassprop_gym.backups.estimate_rating import EstimateRater
from wassprop_gym.backups.lqr import Backup, Sizing, derive_backups
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.estimation.linearization import linearize_over
from wassprop_gym.estimation.observer_gains import kalman_gains
from wassprop_gym.shield.explanation import why_no_rest
from wassprop_gym.shield.planning import FIXED, Planning
from wassprop_gym.tubes.design import Design, last_widths
from wassprop_gym.tubes.estimated_design import EstimateDesigner, Observed, Sensing

_MOST_TRIED = 6  # pairs of gains at one rest
_MOST_SHARE = 0.5  # of an action's range, that a missed reading may cost unless it is asked for
_UNSTABLE = (
    "no observer and backup make the deviations die out, as the plant cannot be held still, or f "
    "and h bend too much within the tube, or too many readings may be missed"
)


class _Candidate(NamedTuple):
    cramped: bool  # its tube has no room at the start, or its region has had to shrink
    cost: float
    share: float  # of the actions' range, that its feedback takes
    observed: Observed
    gains: tuple[Equilibrium, Array, Backup]


class SensedPlanning(Planning):
    """After `track`, `observed` has the observer and all levels. The design is the narrowest."""

    observed: Observed

    def __init__(self, sensing: Sensing, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sensing = sensing

    def _pairs(self, rest: Equilibrium, missed: int) -> Iterator[tuple[Equilibrium, Array, Backup]]:
        """Yield gains of the observer with backups, those that should leave the most room first."""
        system, sensing, point = self._system, self._sensing, np.r_[rest.state, rest.action]
        region = point + np.outer([-1e-6, 1e-6], np.r_[rest.scales, rest.ranges])
        found = linearize_over(system, region, sensing.limited)
        loose = np.flatnonzero(~found.held).tolist()
        if turning := sorted(set(rest.drifting) - set(loose)):
            raise ValueError(
                f"no plan can be certified: with a sensor, a fixed gain must hold every coordinate "
                f"that it reads, and none holds x{turning[:1]} at rest; state the sensor's worst "
                f"error with error= in its place, or {FIXED}"
            )
        rest, rated = rest._replace(drifting=loose, free=sorted({*rest.free, *loose})), []
        sizing = Sizing(self._allowance.spend, 0 * rest.scales, self._queued)
        gains = list(kalman_gains(system, found, missed))
        for gain in gains:
            moves = (np.eye(len(found.held)) - gain[0] @ found.sensor) @ found.plant * found.held
            if (
                np.abs(np.linalg.eigvals(moves)).max() > 1 - 3 / max(self._allowance.steps, 100)
                and gain is not gains[-1]
            ):
                continue  # it would not settle within an episode
            rater = functools.partial(EstimateRater, found, gain, sensing.start)
            rate = rater(system, self._controls, rest, sizing)
            with np.errstate(all="ignore"):
                backups = derive_backups(system, self._controls, rest, sizing, rater)
                costs = [(rate.cost(backup.hold_gain), gain, backup) for backup in backups]
            rated += sorted(costs, key=lambda each: each[0])[:2]
            if rated and rated[-len(costs[:2])][0] > 1.3 * min(each[0] for each in rated):
                break  # stiffer observers only pass on more noise
        for _, gain, backup in sorted(rated, key=lambda each: each[0])[:_MOST_TRIED]:
            yield rest, gain, backup

    def _designer(
        self, rest: Equilibrium, gain: Array, backup: Backup, errors: Any
    ) -> EstimateDesigner:
        setting = self._base
        if self._derives:
            setting = replace(setting, law=self._system.trace_policy(backup, "backup"))
        gains = backup.gain, backup.hold_gain
        return EstimateDesigner(
            setting, rest, gains, self._reading(rest, errors), self._sensing, gain
        )

    def _candidates(self, missed: int, problems: list[str]) -> Iterator[_Candidate]:
        """Yield designs at the first rest at which some tube has room."""
        for each in self._rests():
            count = 0
            for rest, gain, backup in self._pairs(each, missed):
                with np.errstate(all="ignore"):
                    found = self._designer(rest, gain, backup, 0.0).ladder()
                if found is None:
                    continue
                judge = functools.partial(why_no_rest, self._system, self._spec, rest)
                if problem := judge(found.levels[-1]):
                    problems.append(problem)
                    continue
                count, cramped = count + 1, judge(found.levels[found.first]) is not None
                cramped |= bool(np.isfinite(found.region).any()) and not found.room.any()
                widths, dim = last_widths(found.levels[-1].tube.table), len(rest.state)
                share = float((widths[dim:] / rest.ranges).max())
                width = (widths[:dim] / rest.scales)[self._sensing.limited].max(initial=0.0)
                yield _Candidate(
                    cramped,
                    (width + 0.05) / max(1 - share, 0.05),
                    share,
                    found,
                    (rest, gain, backup),
                )
                if not cramped and count >= (3 if dim <= 4 else 1):
                    break
            if count:
                return

    def track(self, law: Graph | None, swept: bool) -> tuple[Design, Backup]:
        """Prefer gains whose tube has room at the start too."""
        assert self._system.sensor is not None
        self._base, asked = (
            self._setting(law or self._system.graph, swept, True),
            self._system.sensor.missed,
        )
        for missed in (1, 0) if asked is None else (asked,):
            problems: list[str] = []
            best = min(self._candidates(missed, problems), key=lambda each: each[:2], default=None)
            if best and not best.cramped and best.share <= _MOST_SHARE:
                break
        if best is None:
            raise ValueError(
                f"no plan can be certified: {(problems or [_UNSTABLE])[0]}; or {FIXED}"
            )
        self.observed, self._chosen = best.observed, best.gains
        return self.observed.levels[-1], self._chosen[2]

    def widen(self, errors: Array) -> Observed | None:
        """Return the same design for readings whose errors move the estimate by this much."""
        longest = self.observed.levels[0].tube.planner.longest
        with np.errstate(all="ignore"):
            return self._designer(*self._chosen, errors).over(
                self.observed.region, self.observed.room, longest
            )
