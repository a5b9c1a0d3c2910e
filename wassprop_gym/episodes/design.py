"""Prepare, once, all that is needed to follow plans to rest. Any choice made here is sound."""

import math
from dataclasses import replace

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry
from wassprop_gym.distributions import pack_ball
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.episodes.backup import Backup, derive_backup, stopping_point
from wassprop_gym.episodes.basins import Basin, CutLoop
from wassprop_gym.episodes.controls import Controls, clipped, constant_action
from wassprop_gym.episodes.ellipsoids import kick_ellipsoid
from wassprop_gym.episodes.equilibrium import (
    Equilibrium,
    describe,
    find_equilibria,
    known_limits,
    references,
    settle,
)
from wassprop_gym.episodes.loops import Loops, smooth_plant
from wassprop_gym.episodes.plans import Rest
from wassprop_gym.episodes.tails import (
    Fresh,
    Tails,
    follow_basin,
    join_tails,
    tabulate,
)
from wassprop_gym.episodes.turns import sort_angles
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.sources import Source, empty_source, read_source
from wassprop_gym.regions import ReachAvoid

_SIZES = (2.0, 1.0, 0.6, 0.35, 0.2, 0.08, 0.02, 0.003)  # of basins, as parts of the nearest limit
_DEVIATIONS = 6.0  # about what a plan's Gaussian tails ask for
_MOST_NUMBERS = 2e7  # in one table, before its steps are grouped
_MEND = "pass backup=function, from a state to an action that brings the system to rest"

_read_source = entry(getattr(read_source, "py_func", read_source))


def _padded_noise(system: System, dim: int) -> Source:
    n, noise, padded = system.state_dim, empty_source(system.state_dim), empty_source(dim)
    _read_source(pack_ball(system.noise), 0, noise, np.zeros((4, n, n)))
    padded.mean[:n], padded.head[:] = noise.mean, noise.head
    padded.covariance[:n, :n], padded.shape[:n, :n] = noise.covariance, noise.shape
    return padded


def automatic_backup(
    system: System, controls: Controls, spec: ReachAvoid, hazards: Hazards, steps: int, risk: float
) -> tuple[Backup, Equilibrium]:
    """Derive a backup that leaves room over so many steps, or say why there is none."""
    plant, cause = smooth_plant(system, controls), None
    for rest in find_equilibria(system, plant, controls, spec, hazards):
        if (backup := derive_backup(system, controls, rest, steps, max(risk, 1e-12))) is not None:
            return backup, rest
        cause = cause or f"the actions cannot stabilise the equilibrium at {rest.state.round(4)}"
    cause = (
        cause
        or "no safe state was found at which an action within the limits holds the system still"
    )
    raise ValueError(f'backup="auto" could not derive a backup: {cause}; {_MEND}')


def rest_under(
    system: System, controls: Controls, spec: ReachAvoid, hazards: Hazards, law: Graph
) -> Equilibrium | None:
    """Find where a user's backup takes the plant."""
    plant, dim, limits = (
        smooth_plant(system, controls),
        system.state_dim,
        np.array(known_limits(system, spec)),
    )
    tape, mean = Tape(dim, 0), system.noise.center.mean
    state: list[Number] = list(tape.inputs)
    action = clipped(replay(law, state), controls)
    loop = tape.finish([*replay(plant, [*state, *action]), *action])
    scales = np.where(np.isfinite(limits).all(axis=0), np.ptp(limits, axis=0) / 2, 1.0) + 1e-300
    points = np.array(list(references(*limits)))
    later = points
    for _ in range(300):
        later = evaluate(loop, later)[:, :dim] + mean
    for start in (*later[:2], *points, *later[2:]):
        point = settle(loop, start, mean, scales) if np.isfinite(start).all() else None
        if point is not None and ((limits[0] <= point) & (point <= limits[1])).all():
            held = evaluate(loop, point[None])[0, dim:]
            rest = describe(system, plant, controls, hazards, limits, np.r_[point, held])
            moved = evaluate(loop, point + 0.5 * np.diag(rest.scales))[:, dim:]
            ignored = np.all(np.abs(moved - held) <= 1e-3 * rest.ranges, axis=1)
            return rest._replace(free=[i for i in rest.free if ignored[i]])
    return None


class Design:
    """A plant with a backup `law`, which may be an `automatic` one, at a `rest` if it has any."""

    def __init__(
        self,
        system: System,
        controls: Controls,
        spec: ReachAvoid,
        law: Graph,
        rest: Equilibrium | None,
        automatic: Backup | None,
        steps: int,
        risk: float,
    ) -> None:
        if system.noise.order < 2:
            raise ValueError(
                'horizon="auto" and episode_risk need noise of order 2 or more, got order=1; '
                "pass order=2"
            )
        self._system, self._controls, self._law, self._rest = system, controls, law, rest
        self._automatic, self._steps, self._kick = (
            automatic,
            steps,
            math.sqrt(steps / max(risk, 1e-12)),
        )
        self._carried = [] if constant_action(law, controls) else controls.discrete
        self._dim, self._limits = system.state_dim + len(self._carried), known_limits(system, spec)
        if steps * (self._dim + system.action_dim) ** 2 > _MOST_NUMBERS:
            most = int(_MOST_NUMBERS / (self._dim + system.action_dim) ** 2)
            raise ValueError(f"episode_steps must be at most {most} for this system, got {steps}")
        self._noise = _padded_noise(system, self._dim)
        self.scales = np.zeros(system.state_dim) if rest is None else rest.scales

    def _sum(
        self, basin: Basin, anchoring: Array, scales: Array
    ) -> tuple[Fresh, Array, float, Array] | None:
        """Return a basin's fresh parts, its kicks' ellipsoid and growth, and the rows' widths."""
        noise, dim = self._noise, self._dim
        fresh = follow_basin(
            basin, anchoring, noise.mean, noise.covariance, noise.shape, self._steps
        )
        if not np.abs(fresh.carries[:, :dim] * scales / scales[:, None]).max() < 1e9:
            return None
        kicks, growth = kick_ellipsoid(basin.matrix[:dim, :dim], noise.shape, scales, self._steps)
        rows, cells = basin.rows[:, :dim], fresh.cells
        widths = (
            _DEVIATIONS * np.sqrt(cells["variance"][-1]) + cells["drift"][-1] + cells["sure"][-1]
        )
        widths += np.abs(cells["offset"]).max(axis=0)
        widths += (
            self._kick
            * np.float64(growth) ** self._steps
            * np.sqrt(((rows @ kicks) * rows).sum(axis=1))
        )
        return (fresh, kicks, growth, widths) if np.isfinite(widths).all() else None

    def _cut(self, loops: Loops, rest: Equilibrium, hold: Graph, anchoring: Array) -> CutLoop:
        n = len(rest.state)
        center = np.r_[rest.state, np.zeros(self._dim - n + len(anchoring))]
        cut = CutLoop(loops.under(hold), center, sums=self._system.error is not None)
        cut.limits[:, :n] = self._limits
        return cut

    def _averaged(self, loops: Loops, rest: Equilibrium, halves: Array) -> Loops:
        """Let `push` be the middle of what it is across a box, which halves a carry's remainder."""
        n, plant = len(rest.state), smooth_plant(self._system, self._controls)
        states = np.clip(
            rest.state + np.vstack([np.diag(halves[:n]), -np.diag(halves[:n])]), *self._limits
        )
        pushes = linearize(plant, np.hstack([states, np.tile(rest.action, (2 * n, 1))]))[1][
            :, :, n:
        ]
        middle = (
            np.fmin(pushes.min(axis=0), rest.push) + np.fmax(pushes.max(axis=0), rest.push)
        ) / 2
        return replace(loops, push=middle)

    def _tables(
        self, loops: Loops, rest: Equilibrium, hold: Graph, anchoring: Array, wide: bool
    ) -> list[Tails]:
        """Tabulate nested basins, leaving out those that a larger one serves about as well."""
        n, dim = len(rest.state), self._dim
        cut = self._cut(loops, rest, hold, anchoring)
        scales = np.r_[rest.scales, self._controls.gaps[self._carried]]
        least = cut.basin(1e-9 * np.r_[scales, np.ones(len(cut.center) - dim)])
        summed = None if least is None else self._sum(least, anchoring, scales)
        if summed is None:
            return []
        pushed = np.sqrt(
            ((summed[0].aims[:200, :, :n] @ (rest.push * rest.ranges)) ** 2).sum(axis=(0, 2))
        )
        limits = np.minimum(cut.limits[1] - cut.center, cut.center - cut.limits[0])
        limits[:n] = np.minimum(limits[:n], rest.scales)
        limits[rest.free], limits[n : cut.dim] = np.inf, np.inf
        shape = (
            pushed / max((pushed / limits).max(), 1e-300) if np.isfinite(limits).any() else pushed
        )
        shape[:n] = np.maximum(shape[:n], 0.1 * rest.scales)
        shape[rest.free], typical = rest.scales[rest.free], np.r_[shape[:n], np.zeros(dim - n)]
        typical[rest.free] = 0.0
        sums = np.abs(summed[0].aims[0, cut.sums])
        shape[cut.sums] = np.maximum(shape[cut.sums], 0.03 * sums @ typical)
        tables: list[Tails] = []
        kept = math.inf
        for size in _SIZES:
            halves = 1.4 * summed[3] + size * shape
            halves[rest.free] = 1e3 * rest.scales[rest.free] if wide else halves[rest.free]
            spans = np.minimum(halves[:n], np.ptp(self._limits, axis=0))[rest.free]
            halves[cut.sums] += sums[:, rest.free] @ spans
            basin = (
                self._cut(self._averaged(loops, rest, halves), rest, hold, anchoring)
                if self._carried
                else cut
            ).basin(halves)
            found = None if basin is None else self._sum(basin, anchoring, scales)
            if (
                basin is None
                or found is None
                or (found[3] >= np.minimum(basin.high, -basin.low)).any()
            ):
                continue
            excess = float(((found[3] - summed[3]) / (summed[3] + 0.1 * shape + 1e-300))[:n].max())
            if excess < 0.7 * kept:
                tables.insert(0, tabulate(basin, *found[:3], min(size, 1.0) * typical, _DEVIATIONS))
                kept = excess
            if excess < 0.04:
                break
        return tables

    def _resting(self, loops: Loops) -> tuple[Graph, Array, list[Tails]]:
        """Return the holding law, the matrix that places its anchors, and all the tables."""
        rest, backup, unanchored = self._rest, self._automatic, np.zeros((0, self._dim))
        laws = [(self._law, unanchored)]
        if rest is None:
            return *laws[0], []
        if backup is not None and backup.hold_gain is not None:
            anchoring = np.pad(stopping_point(rest, backup.gain), ((0, 0), (0, len(self._carried))))
            laws.insert(0, (trace(backup.hold, len(rest.state) + len(anchoring)), anchoring))
        tables: list[Tails] = []
        with np.errstate(all="ignore"):
            for law in laws:
                found = self._tables(loops, rest, *law, wide=True)
                tables += (
                    found if found or not rest.free else self._tables(loops, rest, *law, wide=False)
                )
        return *laws[0], tables

    def build(self, reading: Array) -> Rest:
        """Return what the kernels need, for measurements that are off by at most `reading`."""
        system, rest, n = self._system, self._rest, self._system.state_dim
        push = np.zeros((n, system.action_dim)) if rest is None else rest.push
        loops = Loops(system, self._controls, self._carried, push, reading)
        hold, anchoring, tables = self._resting(loops)
        return Rest(
            loops.first(),
            loops.under(self._law),
            self._noise,
            self._law,
            hold,
            anchoring,
            np.r_[np.zeros(n) if rest is None else rest.state, np.zeros(self._dim - n)],
            join_tails(tables, self._dim),
            reading,
            np.isin(np.arange(system.action_dim), self._carried).astype(np.int64),
            np.array(
                [self._controls.low, self._controls.high, self._controls.gaps, self._controls.casts]
            ),
            sort_angles(system, [self._law, hold], rest),
        )
