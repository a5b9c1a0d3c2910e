"""Prepare, once, all that plans need: a rest, a gain, a price and a source of tubes.

Any choice made here is sound, since each check verifies what it relies on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import interpreted
from wassprop_gym.backups.controls import Controls, clipped, constant_action, relaxed_plant
from wassprop_gym.backups.equilibrium import Equilibrium
from wassprop_gym.backups.lqr import stopping_point
from wassprop_gym.clearance.strides import SLANTED
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.nodes import AFFINE, Graph, reaches_a_bend
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import algebra
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.methods.path.funnel import enough_deviations
from wassprop_gym.methods.path.maps import as_path_map, count_directions
from wassprop_gym.methods.path.sources import Source, empty_source, source_of
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.tubes.loops import first_map, loop_map
from wassprop_gym.tubes.plan import CENTERED, PLAIN, WRAPS, Planner, Price
from wassprop_gym.tubes.propagated import AT_REST, Propagation, empty_funnel_work
from wassprop_gym.tubes.responses import SHOWN, LinearLoop, Responses, tabulate
from wassprop_gym.tubes.rollout import PlanTube
from wassprop_gym.tubes.tabulated import Slopes, Table, enclose_region, tabulate_tube, width_terms
from wassprop_gym.tubes.terminal import TRIES, hold_rest

_GAUSSIAN_SHARE = 0.1  # of a plan's price
_VAST = 1e3  # ranges from the rest, where an action that is cast and has no limit gets one
_REGION_SIZES = (math.inf, 8.0, 4.0, 2.0, 1.4, 1.0)  # of a coordinate that has no limit


class Allowance(NamedTuple):
    """What plans may cost. With a `fee_per_plan`, one may be adopted at every step."""

    rate: float  # for each step, the fee included
    steps: int  # the most for which a plan must be safe
    shown: int  # the most for which a report's risk speaks
    fee_per_plan: bool
    endless: bool  # plans should last beyond those steps, if they can

    @property
    def spend(self) -> float:
        return (1 - _GAUSSIAN_SHARE) * self.rate


@dataclass(frozen=True)
class Setting:
    """A plant, and what is asked of its plans. `law` is the backup, or any graph if it has none."""

    system: System
    controls: Controls
    spec: ReachAvoid
    law: Graph
    allowance: Allowance
    swept: bool
    tracks: bool
    queued: int = 0  # the last coordinates of the state, which are delayed actions


class Design(NamedTuple):
    """`terms` splits the width at rest by cause, for each coordinate and then for each action."""

    tube: PlanTube
    rest: Equilibrium
    gains: tuple[Array, Array]  # the brake's and the hold's
    terms: dict[str, Array]


def _sort_angles(system: System, rest: Equilibrium) -> NDArray[np.int64]:
    """A start is never turned out of the domain."""
    turns = np.where(find_angles(system.graph), WRAPS, PLAIN)
    for i in system.angles:
        inside = system.low[i] + math.pi <= rest.state[i] <= system.high[i] - math.pi
        turns[i] = CENTERED if inside and i not in rest.free else WRAPS
    return np.where(system.high - system.low < math.tau, PLAIN, turns).astype(np.int64)


class Designer:
    """Builds the tubes of one gain at one rest, for measurements that are off by `reading`."""

    def __init__(
        self, setting: Setting, rest: Equilibrium, gains: tuple[Array, Array], reading: Array
    ) -> None:
        system, controls = setting.system, setting.controls
        if setting.tracks and not gains[1].any() and constant_action(setting.law, controls):
            # Every action is valid, so the carries stay 0. They keep their coordinates, so that a
            # design with feedback can replace this one.
            controls = controls._replace(gaps=1e-9 * controls.gaps)
            setting = replace(setting, controls=controls)
        self._setting, self._rest, self._gains, self._reading = setting, rest, gains, reading
        self._plant, self._gain = relaxed_plant(system.graph, controls, slack=True), gains[1]
        self._size = system.state_dim + len(controls.discrete)
        self._drifting = np.isin(np.arange(self._size), rest.drifting)
        far = np.where(controls.casts > 0, _VAST * rest.ranges, np.inf)
        low, high = np.maximum(controls.low, -1e6), np.minimum(controls.high, 1e6)
        self._low = np.where(low == controls.low, low, np.maximum(controls.low, rest.action - far))
        self._high = np.where(
            high == controls.high, high, np.minimum(controls.high, rest.action + far)
        )
        sizes = np.maximum(np.maximum(-self._low, self._high), 2.0**-14)
        self._casts = np.where(controls.casts > 0, sizes, 0.0) * controls.casts
        self._noise = self._padded_noise()

    def _padded_noise(self) -> Source:
        system = self._setting.system
        n, noise, padded = system.state_dim, source_of(system.noise), empty_source(self._size)
        padded.mean[:n], padded.head[:] = noise.mean, noise.head
        padded.covariance[:n, :n], padded.shape[:n, :n] = noise.covariance, noise.shape
        return padded

    def _loop(self, slopes: Array) -> LinearLoop:
        """Close a plant with these slopes. The coordinates that drift are left out."""
        rest, controls, size, held = self._rest, self._setting.controls, self._size, ~self._drifting
        n, carried = len(slopes), controls.discrete
        push, feedback = (
            np.pad(slopes[:, n:], ((0, size - n), (0, 0))) * held[:, None],
            self._feedback,
        )
        matrix = np.pad(slopes[:, :n], (0, size - n)) - push @ feedback
        matrix[:, n:] = push[:, carried]
        carries = (
            (np.eye(size)[:, n:] - push[:, carried]) * controls.gaps[carried] / 2 * (1 + 1e-12)
        )
        kept = np.outer(held, held)
        near = rest.normals[np.argsort(np.abs(rest.margins))[: 2 * n]]
        faces = np.pad(near, ((0, 0), (0, size - n)))
        return LinearLoop(
            *(matrix * kept, np.vstack([np.eye(n, size) * held, feedback]), push, carries),
            *(self._noise.covariance * kept, self._noise.shape * kept),
            *(np.r_[rest.scales, controls.gaps[carried]], faces),
        )

    @property
    def _feedback(self) -> Array:
        return np.pad(self._gain, ((0, 0), (0, self._size - self._gain.shape[1])))

    def _price(self, lasts: int, directions: int) -> Price:
        """A plan pays at once for the Gaussian tails of `lasts` steps, then for one at a time."""
        allowance, gaussian = self._setting.allowance, bool(self._noise.head[0]["gaussian"])
        directions += 2 * len(self._reading) + len(self._low) + 2 * SLANTED
        directions *= 1 if self._setting.system.stray is None else 2  # before the noise, and after
        fee = _GAUSSIAN_SHARE * allowance.rate * (1 if allowance.fee_per_plan else lasts / 100)
        spend = allowance.spend - allowance.fee_per_plan * fee / lasts
        deviations = interpreted(enough_deviations)(fee, directions * float(lasts), gaussian)
        return Price(
            fee, allowance.spend, spend, deviations, float(directions), gaussian, allowance.shown
        )

    def _planner(self, responses: Responses, longest: int | None, directions: int) -> Planner:
        setting, rest, n = self._setting, self._rest, len(self._reading)
        settles = int(responses.ends[-2 if responses.lasting else -1])
        longest = longest or int(np.clip(6 * settles, 400, 20_000))
        lasting = setting.allowance.endless and responses.lasting and not rest.drifting
        lasts = max(setting.allowance.steps, lasting * (longest + int(responses.ends[-1])))
        anchoring = np.zeros((n, n))
        anchoring[rest.free] = stopping_point(rest, self._gains[0])
        anchoring[rest.drifting] = np.eye(n)[rest.drifting]
        planner = Planner(
            plant=self._plant,
            backup=setting.law,
            stray=setting.system.stray or setting.law,
            mean=self._noise.mean[:n].copy(),
            gain=self._gain.copy(),
            low=self._low,
            high=self._high,
            gaps=setting.controls.gaps,
            reading=self._reading,
            actuation=np.abs(self._gain) @ self._reading + self._casts,
            rest=np.r_[rest.state, rest.action],
            anchoring=anchoring,
            peaks=(np.abs(responses.middles) + responses.sways).max(axis=0)[:, :n].copy(),
            widths=np.zeros(0),
            turns=_sort_angles(setting.system, rest),
            price=self._price(lasts, directions),
            longest=longest,
            patience=min(max(settles, 40), longest),
            swept=setting.swept,
            curved=setting.system.stray is not None,
            tracks=setting.tracks,
            lasting=lasting,
        )
        terms = width_terms(responses, planner, setting.system.error_at(rest.state, rest.action))
        floor = 1e-3 * np.r_[rest.scales, rest.ranges]
        return planner._replace(
            widths=np.sum([each[-1] for each in terms.values()], axis=0) + floor
        )

    def _respond(self, slopes: Array) -> Responses | None:
        with np.errstate(all="ignore"):
            return tabulate(self._loop(slopes), max(self._setting.allowance.steps, SHOWN) + 1)

    def _regions(self, planner: Planner) -> Iterator[Array]:
        """Yield regions for a table, the widest first. They limit only coordinates that bend."""
        system, rest = self._setting.system, self._rest
        graphs = [
            each
            for each in (self._plant, system.error, system.sensor.graph if system.sensor else None)
            if each is not None
        ]
        bends = np.any([reaches_a_bend(each)[: system.state_dim] for each in graphs], axis=0)
        low, high = known_limits(system, self._setting.spec)
        limited = np.isfinite(high - low) & ~np.isin(np.arange(len(low)), rest.free)
        swing = planner.peaks[: len(low), limited] @ (high - low)[limited] / 2
        beyond = np.where(np.isfinite(high - low), (high - low) / 8, 0.0)
        beyond[len(low) - self._setting.queued :] = 0.0  # no action leaves its limits
        # A region must not fence in a coordinate that nothing in the specification holds back.
        loose = bends & np.isinf(high - low)
        for size in _REGION_SIZES if loose.any() and swing[loose].all() else (np.inf,):
            reach = size * np.maximum(rest.scales, swing)
            for margin in (beyond, 0.0):
                lower = np.where(np.isfinite(low), low - margin, rest.state - reach)
                upper = np.where(np.isfinite(high), high + margin, rest.state + reach)
                yield np.where(bends, [lower, upper], [[-np.inf], [np.inf]])

    def _enclose(self, region: Array) -> Slopes | None:
        corners = np.hstack([region, [self._low, self._high]])
        return enclose_region(self._setting.system, self._plant, corners)

    def _without_queue(self, table: Table) -> Table:
        """Queued actions are within their limits whatever the noise, so no check needs their width.

        Only an ODE's flow reads it.
        """
        setting, sections, dim = self._setting, table.sections, len(self._reading)
        queue = slice(dim - setting.queued * (setting.system.stray is None), dim)
        sections.sure[:, queue] = sections.random[:, queue] = 0.0
        sections.shapes[..., queue, :] = sections.shapes[..., queue] = 0.0
        return table

    def _widths_at_rest(
        self, responses: Responses, slopes: Array, tries: int
    ) -> tuple[Array, Array]:
        """Return the terminal set's widths, which may be infinite, and the slopes over it."""
        planner, source = self._planner(responses, None, 0), self._propagation(responses, slopes)
        work = empty_funnel_work(planner, source)
        holds = hold_rest(planner, source, self._setting.allowance.steps, tries, work)
        widths = work.sections.sure[AT_REST] + work.sections.random[AT_REST]
        outputs = self._plant.outputs
        found = work.forms.gradients[outputs, : slopes.shape[1]]
        found = np.where(work.forms.nodes["moves"][outputs, None], found, 0.0)
        return widths if holds else np.full(len(widths), np.inf), found

    def _tabulated(
        self, local: Responses, slopes: Array, planner: Planner, widest: Array
    ) -> Design | None:
        """Take the widest region whose table is no wider than `widest`. `local` is for `slopes`."""
        for region in self._regions(planner):
            found = self._enclose(region)
            rough = found and tabulate_tube(local, planner, found)
            if found is None or rough is None or not (last_widths(rough) <= 1.2 * widest).all():
                continue
            responses: Responses | None = local
            if np.allclose(found.middle, slopes, 1e-7, 1e-12):  # not worth summing again
                found = found._replace(spread=found.spread + np.abs(found.middle - slopes))
            elif (responses := self._respond(found.middle)) is None:
                continue
            assert responses is not None
            own = self._planner(responses, planner.longest, 0)
            table = tabulate_tube(responses, own, found)
            if table is not None and (last_widths(table) <= widest).all():
                own = own._replace(widths=np.maximum(own.widths, last_widths(table)))
                terms = self._terms(responses, own, found.error, last_widths(table))
                tube = PlanTube(own, self._without_queue(table), None)
                return Design(tube, self._rest, self._gains, terms)
        return None

    def _terms(
        self, responses: Responses, planner: Planner, error: Array, widths: Array
    ) -> dict[str, Array]:
        """What the linear terms leave of the widths is from curvature. Drifting adds up."""
        terms = {
            name: each[-1].copy() for name, each in width_terms(responses, planner, error).items()
        }
        steps, noise, price = self._setting.allowance.steps, self._noise, planner.price
        for i in self._rest.drifting:
            radius = math.sqrt(noise.shape[i, i])
            terms["gaussian"][i] = price.deviations * math.sqrt(steps * noise.covariance[i, i])
            terms["kicks"][i], terms["drift"][i] = radius / math.sqrt(price.spend), steps * radius
            terms["model"][i] = steps * error[i]
        terms["curvature"] = np.maximum(widths - np.sum(list(terms.values()), axis=0), 0.0)
        return terms

    def _propagation(self, responses: Responses, slopes: Array) -> Propagation:
        setting, system, loop = self._setting, self._setting.system, self._loop(slopes)

        def law(seen: list[Number], inputs: list[Number]) -> list[Number]:
            if not setting.tracks:
                return clipped(replay(setting.law, seen), setting.controls)
            return list(map(algebra.subtract, inputs, algebra.transform(self._gain, seen)))

        inputs, controls = setting.tracks * system.action_dim, setting.controls
        tape, free = Tape(self._plant.state_dim, 0), np.full(self._plant.state_dim, np.inf)
        acts = system.action_dim and not setting.tracks
        padded = tape.finish(
            replay(setting.law, tape.inputs[: system.state_dim]) if acts else [0.0]
        )
        settling = np.linalg.pinv(np.eye(self._size) - loop.matrix, rcond=1e-14)
        return Propagation(
            first_map(system, len(controls.discrete)),
            loop_map(system, controls, law, inputs, self._reading, self._casts),
            self._noise,
            self._feedback,
            as_path_map(self._plant, np.zeros((0, 3)), -free, free),
            as_path_map(padded, np.zeros((0, 3)), -free, free),
            responses,
            np.pad(slopes, ((0, 0), (0, self._plant.state_dim - slopes.shape[1]))),
            *(loop.push, loop.carries, np.ascontiguousarray(settling), self._drifting),
            *(system.error or system.graph, system.error is not None),
        )

    def _linearize(self) -> tuple[Responses, Array, Array | None] | None:
        """Return the loop's responses, its slopes and, unless it is affine, its widths at rest.

        The slopes are those across the terminal set, which halves its remainders.
        """
        rest, system = self._rest, self._setting.system
        slopes = np.hstack([rest.drift, rest.push])
        affine = (self._plant.nodes["op"] <= AFFINE).all() and self._setting.tracks
        for tries in (2, TRIES):
            slopes[:, rest.drifting] = np.eye(len(slopes))[:, rest.drifting]
            responses = self._respond(slopes)
            if responses is None or (rest.drifting and not responses.lasting):
                return None
            if affine and system.error is None and not rest.drifting:
                return responses, slopes, None
            widths, across = self._widths_at_rest(responses, slopes, tries)
            slopes = across if tries < TRIES and np.isfinite(across).all() else slopes
        return responses and (responses, slopes, widths)

    def build(self, like: PlanTube | None = None) -> Design | None:
        """Return None if the loop is unstable. A design that is `like` another can replace it."""
        if (linear := self._linearize()) is None:
            return None
        (responses, slopes, widths), rest = linear, self._rest
        system, longest = self._setting.system, like.planner.longest if like else None
        tabled = like is not None and like.table is not None
        if self._setting.tracks and not rest.drifting and (like is None or tabled):
            room = np.r_[0.01 * rest.scales, 0.05 * rest.ranges]
            widest = np.inf * room if tabled or widths is None else 1.3 * widths + room
            planner = self._planner(responses, longest, 0)
            if tabled or widths is None or np.isfinite(widths).all():
                if found := self._tabulated(responses, slopes, planner, widest):
                    return found
        if tabled or widths is None:
            return None
        source = self._propagation(responses, slopes)
        directions = max(count_directions(each.graph) for each in (source.first, source.loop))
        planner = self._planner(responses, longest, directions)
        terms = self._terms(responses, planner, system.error_at(rest.state, rest.action), widths)
        return Design(PlanTube(planner, None, source), rest, self._gains, terms)


def last_widths(table: Table | None) -> Array:
    assert table is not None
    return np.asarray(table.sections.sure[-1] + table.sections.random[-1])
