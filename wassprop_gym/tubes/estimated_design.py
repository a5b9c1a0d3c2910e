"""Prepare the ladder of tubes for plans that feed back on an estimate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.equilibrium import Equilibrium
from wassprop_gym.clearance.strides import Sections
from wassprop_gym.estimation.linearization import linearize_over
from wassprop_gym.estimation.observer import VAST, Observer, leftover_size
from wassprop_gym.estimation.observer_design import observer_with
from wassprop_gym.estimation.observer_gains import Start
from wassprop_gym.tubes.design import Design, Designer, Setting, last_widths
from wassprop_gym.tubes.estimated import Estimation, Reach
from wassprop_gym.tubes.plan import Planner, Price
from wassprop_gym.tubes.responses import SHOWN, Responses
from wassprop_gym.tubes.rollout import PlanTube
from wassprop_gym.tubes.tabulated import Slopes, Table, tabulate_tube, width_terms

LEVELS = 14
START_SHARE = 0.05  # of an episode's risk, for the first error


class Sensing(NamedTuple):
    """What is known of the start, and asked of the assumption test."""

    start: Start
    chance: float  # that the first error is outside its box
    level: float
    limited: NDArray[np.bool_]  # the coordinates that the hazards read


class Observed(NamedTuple):
    """An observer, and a design for each level of its ladder. The first is the widest."""

    observer: Observer
    levels: tuple[Design, ...]
    region: Array
    room: Array  # around it, in which the observer's slopes hold too
    error: Array  # the estimate's width
    first: int  # the level of a start


def chi_deviations(size: int, chance: float, gaussian: bool) -> float:
    """Return a length that a standard vector of this size exceeds with at most this chance.

    A sub-Gaussian one has `E exp(s q / 2) <= (1 - s)^(-size / 2)` for its square `q`, which gives
    the chance `(q / size)^(size / 2) exp((size - q) / 2)`. The iteration falls towards its root.
    """
    from scipy.special import chdtri

    if gaussian:
        return math.sqrt(chdtri(size, chance) * (1 + 1e-9))
    square = 4 * (size - math.log(chance))
    for _ in range(20):
        square = size * (1 + math.log(square / size)) - 2 * math.log(chance)
    return math.sqrt(square)


class EstimateDesigner(Designer):
    """The loop's own responses carry no noise here: `Estimation` has all of it.

    Readings with stated errors may move the estimate by `injected` in each step.
    """

    def __init__(
        self,
        setting: Setting,
        rest: Equilibrium,
        gains: tuple[Array, Array],
        injected: Array,
        sensing: Sensing,
        gain: Array,
    ) -> None:
        super().__init__(setting, rest, gains, 1e-4 * injected)
        assert setting.system.sensor is not None
        self._injected, self._sensing, self._observer_gain = injected, sensing, gain
        self._noise.covariance[:] = self._noise.shape[:] = 0.0
        self._noise.head["gaussian"] &= len(setting.system.sensor.noise.center.weights) == 1

    def _price(self, lasts: int, directions: int) -> Price:
        """Each step pays for a plan's ages, for all plans that are older, and for the error."""
        price, size = super()._price(lasts, 0), len(self._reading) + len(self._low)
        chance = price.fee / (lasts + 2) / (1 if self._setting.system.stray is None else 2)
        z = chi_deviations(size, chance, price.gaussian)
        along_one = math.erfc(z / math.sqrt(2)) if price.gaussian else 2 * math.exp(-z * z / 2)
        return price._replace(deviations=z, directions=2 * chance / along_one)

    def _designs(
        self, reach: Reach, responses: Responses, planner: Planner, slopes: Slopes, inner: Array
    ) -> tuple[Design, ...] | None:
        """Add the estimate's parts to the table of all that enters the deviation alone.

        The estimate stays in the `inner` box if the state keeps the error's width from its edges.
        """
        dim, z = len(slopes.error), planner.price.deviations
        ages = np.minimum(
            np.arange(min(len(reach.sure), planner.longest + 1) + 1), len(reach.sure) - 1
        )
        loose = VAST * np.isin(np.arange(len(planner.rest)), self._rest.drifting)

        def by_age(widths: Array) -> Array:
            return np.vstack([widths[ages[:-1]], widths.max(axis=0)])

        deviations, moved = by_age(reach.deviations), np.ones((len(ages), len(planner.rest)))
        moved[0, dim:] = 0.0  # a plan's first action has no feedback
        random, covariances = z * deviations + moved * reach.kicks, reach.covariances[ages]
        covariances[-1] = reach.widest_covariance
        shapes = np.stack([z * z * covariances, reach.kick_shape + 0 * covariances], axis=1)
        terms = {
            name: each[-1] for name, each in width_terms(responses, planner, slopes.error).items()
        }
        terms["estimate"] = reach.sure.max(axis=0) + random[-1]
        final = planner._replace(
            reading=self._injected, widths=planner.widths + terms["estimate"] + loose
        )
        found = []
        for level in range(LEVELS):
            sure = by_age(reach.sure + reach.leftover / 2**level)
            if (table := tabulate_tube(responses, planner, slopes, sure[-1] + random[-1])) is None:
                return None
            own = table.sections.sure[np.r_[table.rows[: len(ages) - 1], -1]]
            added = {
                "start": sure[-1] - reach.sure.max(axis=0),
                "curvature": np.maximum(own[-1] - _linear_part(terms), 0),
            }
            sure = sure + own + loose
            table = Table(
                Sections(
                    sure, random.copy(), shapes.copy(), (sure + 1.42 * deviations)[:, :dim].copy()
                ),
                np.minimum(np.arange(planner.longest + 2), len(ages) - 1),
                np.array(
                    [
                        np.maximum(slopes.region[0], inner[0] + reach.error),
                        np.minimum(slopes.region[1], inner[1] - reach.error),
                    ]
                ),
                *table[3:],
            )
            found.append(
                Design(
                    PlanTube(final, self._without_queue(table), None),
                    self._rest,
                    self._gains,
                    terms | added,
                )
            )
        return tuple(found)

    def over(self, region: Array, room: Array, longest: int | None = None) -> Observed | None:
        """Return the designs for a region of states, if their tubes are finite.

        The observer's slopes hold for some `room` around the region too.
        """
        system, rest, sensing = self._setting.system, self._rest, self._sensing
        actions, around = np.array([self._low, self._high]), region + np.outer([-1, 1], room)
        slopes = self._enclose(region)
        responses = slopes and self._respond(slopes.middle)
        if slopes is None or responses is None or not responses.lasting:
            return None
        try:
            found = linearize_over(system, np.hstack([around, actions]), sensing.limited)
        except ValueError:
            return None
        if np.flatnonzero(~found.held).tolist() != rest.drifting:
            return None
        planner = self._planner(responses, longest, 0)
        observer = observer_with(system, found, self._observer_gain, *sensing[:3])
        rows = 1 / np.r_[np.where(sensing.limited, 1.0, 10.0) * rest.scales, rest.ranges]
        estimation = Estimation(system, observer, found, self._loop(slopes.middle), rows)
        spend = planner.price.spend - START_SHARE * planner.price.rate
        if (reach := estimation.reach(self._injected, planner.price.deviations, spend)) is None:
            return None
        slopes = slopes._replace(
            error=np.maximum(slopes.error - slopes.stated, 0) + 1e-12 * found.error
        )
        known = np.arange(len(room)) >= len(room) - self._setting.queued
        reach = reach._replace(error=np.where(known, 0.0, reach.error))
        inner = around + np.outer([1, -1], reach.error)
        if (levels := self._designs(reach, responses, planner, slopes, inner)) is None:
            return None
        tail = planner.price.fee / SHOWN  # of the error's Gaussian part, at one step
        chances = sensing.chance, spend + tail, reach.astray + tail
        ladder = reach.ladder._replace(levels=np.array([LEVELS]), chances=np.array(chances))
        size = leftover_size(np.diag(ladder.start[1]), ladder.whiteners[0], 0 * ladder.whiteners[0])
        first = int(np.clip(-math.log2(size), 0, LEVELS - 1))
        return Observed(
            observer._replace(ladder=ladder, inner=np.hstack([inner, actions])),
            levels,
            region,
            room,
            reach.error,
            first,
        )

    def ladder(self) -> Observed | None:
        """Take the widest region whose tube is not much wider than that of a tiny one."""
        rest, slopes = self._rest, np.hstack([self._rest.drift, self._rest.push])
        if (local := self._respond(slopes)) is None:
            return None
        planner = self._planner(local, None, 0)
        regions = list({each.tobytes(): each for each in self._regions(planner)}.values())
        if np.isinf(regions).all():
            return self.over(regions[0], 0 * rest.scales)
        if (
            tiny := self.over(rest.state + np.outer([-1e-6, 1e-6], rest.scales), 0 * rest.scales)
        ) is None:
            return None
        base = np.minimum(last_widths(tiny.levels[-1].tube.table), VAST / 2) * ~np.isin(
            np.arange(len(planner.rest)), rest.drifting
        )
        allowed = 0.2 * base + np.r_[0.01 * rest.scales, 0.02 * rest.ranges]
        rated = []
        for region in regions:
            bent = self._enclose(region)
            table = bent and tabulate_tube(
                local, planner, bent._replace(error=0 * bent.error), base
            )
            if table is not None:
                rated.append((max((last_widths(table) / allowed).max(), 1.0), region))
        for _, region in sorted(rated, key=lambda each: each[0])[:3]:
            found = self.over(region, 2.5 * tiny.error)
            if found and (2 * found.error > found.room)[np.isfinite(region).any(axis=0)].any():
                found = self.over(region, 2.6 * found.error)
            if found := found or self.over(region, 0 * tiny.room):
                return found
        return None


def _linear_part(terms: dict[str, Array]) -> Array:
    """Sum the terms that enter the deviation alone."""
    return np.asarray(np.sum([each for name, each in terms.items() if name != "estimate"], axis=0))
