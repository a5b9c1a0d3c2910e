"""The tabulated tube of a plan that feeds back on an estimate.

A plan starts at the estimate `z`, and applies `v - K (z - m)`. With the error `e = x - z` of
`estimation/observer.py`, the deviation `d = x - m` starts at `e`, and follows

    d' = (A - B K) d + B K e + w + (bounded errors).

So `(d, e)` is one linear loop, which switches when a reading is missed. `e` does not depend on the
policy, and its parts are bounded for the whole episode:

- Its *kicks* stay in a family of ellipsoids, at a spend of their own for each step of the episode.
  A plan takes those as a set of starts, and pays for later kicks as any plan does. The kicks of `w`
  and of `v` come one after the other, so each has a share of a spend.
- Its drift and bounded errors stay in another family, as `X' = A X A' / r + W / (1 - r)` holds the
  sum of two ellipsoids for any `r < 1`. A plan goes on with that recursion.
- What is left of the start lies in a known multiple of a third family. The start itself is within
  its box but for a fee that is paid once.
- Its Gaussian part and the plan's are one Gaussian vector, whose covariance is known for each age
  of a plan. The estimate, and so the hazard's direction, may depend on it. So it is bounded in all
  directions at once, by its chi-square tail, for a plan that begins at any step, adopted or not.

Each reported risk also counts the chance that `e` is beyond these bounds by then.

Where the slopes vary, their spread times the width of `e` is a bounded error, and by induction
over the steps the widths hold while `x` and `z` stay in the region. They do while `z` keeps the
width of `e` from its edges, which each step checks, and which each plan's tube ensures.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.linearization import Linearization
from wassprop_gym.estimation.observer import BLIND, READ, Ladder, Observer, leftover_size
from wassprop_gym.estimation.observer_gains import box_around, contraction_metric, error_sizes
from wassprop_gym.methods.path.sources import source_of
from wassprop_gym.tubes.responses import LinearLoop
from wassprop_gym.tubes.switching import Switching, evolve, images, invariant_family, join, sum_of

_HASTE = np.array([0.5, 1.0])  # powers of the loop's pole that are tried for `r`
_ERROR_WEIGHTS = (
    0.0,
    0.1,
    0.5,
    3.0,
    20.0,
    200.0,
)  # beside the deviation's, in a loop that switches
_MOST_TURNS = 18
_GAUSSIAN, _SURE = 0, slice(1, 1 + len(_HASTE))


class Reach(NamedTuple):
    """The widths of the rows `d` and `K (d - e)`, for each age of a plan. The last is for ever."""

    sure: Array
    leftover: Array  # at the ladder's first level
    deviations: Array  # of the Gaussian part
    covariances: Array  # of its `d`
    widest_covariance: Array  # above all of those
    kicks: Array  # (rows,)
    kick_shape: Array  # of `d`
    error: Array  # the width of `e`, and of the prediction's error
    ladder: Ladder
    astray: float  # bounds the chance that the kicks are outside their family at any one step


class _Frame(NamedTuple):
    """A switching loop, and the way into its coordinates and back."""

    loop: Switching
    into: Array
    back: Array

    def shapes(self, entries: Array, shape: Array) -> Array:
        """Return what a shape becomes, if it enters by a matrix for each kind of step."""
        return np.asarray((entered := self.into @ entries) @ shape @ entered.swapaxes(-1, -2))

    def widths(self, rows: Array, families: Array) -> Array:
        """Return the largest width of each row over the members of each family."""
        turned = rows @ self.back
        return np.asarray(np.sqrt(np.abs(((turned @ families) * turned).sum(axis=-1)).max(axis=-2)))

    def boxes(self, entries: Array, halves: Array) -> Array:
        """Return the segments that add up to a box, as shapes."""
        columns = np.moveaxis(self.into @ entries * halves[..., None, :], -1, 0)
        return np.asarray(columns[..., None] * columns[..., None, :])


def _frame(matrices: Array, metric: Array) -> _Frame:
    into = np.asarray(np.linalg.cholesky(metric).T, dtype=np.float64)
    back = np.asarray(np.linalg.inv(into), dtype=np.float64)
    return _Frame(Switching(into @ matrices @ back), into, back)


class Estimation:
    """One gain of the plan and one observer. `rows` weighs the loop's rows; any weights will do."""

    def __init__(
        self,
        system: System,
        observer: Observer,
        found: Linearization,
        loop: LinearLoop,
        rows: Array,
    ) -> None:
        assert system.sensor is not None
        self._observer, self._found = observer, found
        self._sources = source_of(system.noise), source_of(system.sensor.noise)
        dim, size, held = system.state_dim, len(loop.matrix), np.diag(found.held * 1.0)
        feedback, self._lift = loop.rows[dim:, :dim], np.vstack([np.eye(size, dim) @ held, held])
        self._rows = np.hstack([loop.rows, np.vstack([0 * held, -feedback])])
        matrices = np.zeros((kinds := len(observer.moves) - BLIND, size + dim, size + dim))
        matrices[:, :size], matrices[:, size:, size:] = (
            np.hstack([loop.matrix, loop.push @ feedback]),
            observer.moves[BLIND:],
        )
        passes = held @ (np.eye(dim) - observer.gains[BLIND:] @ found.sensor) @ held
        # How the process, the sensor and an error of the estimate alone enter `(d, e)`.
        self._entries = [
            np.concatenate([np.broadcast_to(top, (kinds, size, below.shape[-1])), below], axis=1)
            for top, below in (
                (self._lift[:size], passes),
                (0.0, observer.gains[BLIND:]),
                (0.0, np.array([held] * kinds)),
            )
        ]
        weighted, sizes = (
            self._rows * rows[:, None],
            error_sizes(system, found, observer.gains[READ]),
        )
        weights = weighted.T @ weighted
        typical = np.trace(self._lift.T @ weights @ self._lift * np.outer(sizes, sizes))
        least = np.r_[np.minimum(loop.scales[:dim], 10 * sizes), loop.scales[dim:], sizes] ** -2.0
        metric = contraction_metric(matrices[1], weights + 1e-3 * typical * np.diag(least))[0]
        felt = self._lift.T @ metric @ self._lift + 1e-3 * typical * np.diag(sizes**-2.0)
        own = contraction_metric(observer.moves[READ], felt)[0]
        self._own, own = _frame(observer.moves[BLIND:], own), np.pad(own, (size, 0))
        frames = [
            _frame(matrices, metric + part * own)
            for part in _ERROR_WEIGHTS[: 1 if kinds == 2 else None]
        ]
        self._growths = np.r_[1.0, max(frames[0].loop.pole, 0.05) ** -_HASTE]
        self._joint = (
            frames[0] if kinds == 2 else min(frames, key=functools.partial(self._width_in, weights))
        )
        self._weights = self._joint.back.T @ weights @ self._joint.back

    def _width_in(self, weights: Array, frame: _Frame) -> float:
        """Tell how wide a frame's joins make the tube. They waste least where it weighs most."""
        adds = self._adds(frame, np.zeros((len(frame.loop.matrices), len(self._found.held))))[
            [0, -1]
        ]
        empty = np.zeros((2, adds.shape[1] - 1, *adds.shape[2:]))
        found = (
            evolve(frame.loop, empty, adds, self._growths[[0, -1]]) if frame.loop.pole < 1 else None
        )
        if found is None:
            return np.inf
        sizes = (frame.back.T @ weights @ frame.back * found[-1]).sum(axis=(2, 3)).max(axis=1)
        return float(np.sqrt(sizes) @ [20.0, 1.0])

    def _entering(self, frame: _Frame) -> Iterator[Array]:
        return (each[:, -len(frame.into) :] for each in self._entries)

    def _adds(self, frame: _Frame, bounded: Array) -> Array:
        """Return what each step adds to the Gaussian part, and to the sure part for each `r`."""
        process, sensor, alone = self._entering(frame)
        entering = list(zip((process, sensor), self._sources, strict=True))
        gaussian = sum(frame.shapes(entry, source.covariance) for entry, source in entering)
        drifts = [frame.shapes(entry, source.shape) for entry, source in entering]
        errors = frame.boxes(process, self._found.error), frame.boxes(alone, bounded)
        sure = sum_of(np.concatenate([drifts, *errors]))
        return np.array([gaussian, *(sure / (1 - 1 / growth) for growth in self._growths[_SURE])])

    def _kick_floors(self, frame: _Frame, spend: float) -> Array:
        entering = zip(self._entering(frame), self._sources, strict=False)
        shapes = np.array([frame.shapes(entry, source.shape) for entry, source in entering])
        sizes = np.sqrt(np.trace(shapes[:, -1], axis1=1, axis2=2)) + 1e-150
        shares = np.clip(sizes / sizes.sum(), 0.02, 0.98)
        return np.asarray(shapes / (spend * shares / shares.sum())[:, None, None, None])

    def _bounded(self, injected: Array, error: Array) -> Array:
        """Bound what enters the estimate's error alone, if that is within `error`."""
        observer, found = self._observer, self._found
        bent = np.abs(observer.gains[BLIND:]) @ found.sensor_spread @ (found.error + self._step)
        return np.asarray(
            injected + observer.floors[BLIND:, 1] + observer.feeds[BLIND:] @ error + bent
        )

    def _error_parts(
        self, bounded: Array, deviations: float, kicks: Array, floors: Array
    ) -> tuple[Array, Array, Array] | None:
        """Return the families of `e`, its width but for the leftover, and that at one more miss."""
        own, units = self._own, np.eye(len(self._own.into))
        adds = self._adds(own, bounded)
        steps = evolve(own.loop, np.zeros((len(adds), *kicks.shape)), adds, self._growths)
        if steps is None:
            return None
        later = images(own.loop, steps[-1], adds, self._growths)[0][:, -1:]
        blind = own.loop.matrices[0]
        kicked = join(join(blind @ kicks[-1] @ blind.T, floors[0, 0]), floors[1, 0])
        widths = []
        for families, reach in ((steps[-1], kicks), (later, kicked[None])):
            parts = own.widths(units, families)
            widths.append(
                deviations * parts[_GAUSSIAN] + parts[_SURE].min(axis=0) + own.widths(units, reach)
            )
        return steps[-1], widths[0], widths[1]

    def _astray(self, kicks: Array) -> float:
        """Markov's inequality on the kicks' `V`, whose mean follows from their second moment.

        Where slopes vary, an earlier excursion may linger, so only the sum of all spends counts.
        """
        own = self._own
        entering = zip(self._entering(own), self._sources, strict=False)
        adds = np.sum([own.shapes(entry, source.shape) for entry, source in entering], axis=0)
        moments = evolve(own.loop, 0 * kicks[None], adds[None], np.ones(1))
        if moments is None or not self._observer.linear:
            return np.inf
        return float(np.trace(np.linalg.solve(kicks, moments[-1, 0]), axis1=1, axis2=2).max())

    def reach(self, injected: Array, deviations: float, spend: float) -> Reach | None:
        """Return None if the loop is unstable. Half of the spend is the estimate's."""
        own, joint, held = self._own, self._joint, self._found.held
        if not max(own.loop.pole, joint.loop.pole) < 1 - 1e-9:
            return None
        units, process = np.eye(len(held)), self._sources[0]
        self._step = np.zeros(len(held))
        if self._found.sensor_spread.any():  # `b` then depends on one step's noise
            gaussian = process.head[0]["gaussian"]
            self._step = box_around(process.covariance, process.shape, gaussian, 0.1 * spend)
            spend *= 0.9
        floors = self._kick_floors(own, spend / 2)
        if (kicks := invariant_family(own.loop, floors, units)) is None:
            return None
        parts = self._error_parts(self._bounded(injected, 0 * injected), deviations, kicks, floors)
        if parts is None:
            return None
        # A wider leftover costs nothing on a linear plant. On others it is for one missed reading.
        gaps = self._found.is_exact or len(kicks) == 1
        starts = np.array([self._observer.ladder.start[1] + parts[1] / 4, parts[2] * gaps]) * held
        holds = np.zeros((2, len(own.loop.matrices), *units.shape))
        holds[:, 1] = [sum_of(own.boxes(units, box)) for box in starts]
        if (leftovers := invariant_family(own.loop, holds, units)) is None:
            return None
        whiteners = np.linalg.inv(np.linalg.cholesky(leftovers)) @ own.into * held
        whiteners, left = whiteners.swapaxes(1, 2).copy(), own.widths(units, leftovers)
        size, error = 0.0, 0 * injected
        for turn in range(_MOST_TURNS):
            # The leftover allows for a gap too, unless that keeps widening the gap's own box.
            boxes = (starts[0], parts[2] * held)[: 2 if gaps and turn < _MOST_TURNS // 3 else 1]
            needed = max(leftover_size(np.diag(box), whiteners[0], 0 * units) for box in boxes)
            size = (
                (6.0 if self._found.is_exact else 1.1) * needed
                if not needed <= size <= 3 * needed
                else size
            )
            if self._found.is_exact or (parts[1] + size * left <= error).all():
                break
            error = 1.1 * (parts[1] + size * left)
            parts = self._error_parts(self._bounded(injected, error), deviations, kicks, floors)
            if parts is None:
                return None
        else:
            return None
        leftovers, whiteners, width = leftovers * size**2, whiteners / size, parts[1] + size * left
        found = self._found
        if not found.is_exact:  # the prediction is checked too
            ahead = (
                (np.abs(found.plant) + found.plant_spread) @ width + found.plant_jump + found.error
            )
            width = np.maximum(width, ahead + self._step)
        fresh = invariant_family(
            joint.loop,
            self._kick_floors(joint, spend / 2),
            self._weights + 1e-3 * np.eye(len(self._weights)),
        )
        if fresh is None:
            return None
        lift = joint.into @ self._lift @ own.back
        begun = lift @ np.concatenate([parts[0], [kicks, leftovers]]) @ lift.T
        adds = self._adds(joint, self._bounded(injected, error))
        ages = evolve(
            joint.loop, begun, np.concatenate([adds, 0 * adds[:2]]), np.r_[self._growths, 1, 1]
        )
        if ages is None:
            return None
        widths, seen = joint.widths(self._rows, ages), self._rows[: len(held)] @ joint.back
        gaussians = functools.reduce(join, ages[:, _GAUSSIAN].swapaxes(0, 1))
        lower = np.linalg.inv(np.linalg.cholesky(gaussians[-1]))
        widest = gaussians[-1] * np.linalg.eigvalsh(lower @ gaussians @ lower.T).max()
        return Reach(
            sure=widths[:, _SURE].min(axis=1) + widths[:, -2],
            leftover=widths[:, -1],
            deviations=widths[:, _GAUSSIAN],
            covariances=seen @ gaussians @ seen.T,
            widest_covariance=seen @ widest @ seen.T,
            kicks=joint.widths(self._rows, fresh),
            kick_shape=seen @ functools.reduce(join, fresh) @ seen.T,
            error=width * held,
            astray=self._astray(kicks),
            ladder=self._observer.ladder._replace(whiteners=whiteners, gap=parts[2] * held),
        )
