"""The tabulated tube of a plan that feeds back on an estimate.

A plan starts at the estimate `z`, and applies `v - K (z - m)`. With the error `e = x - z` of
`estimation/observer.py`, the deviation `d = x - m` starts at `e`, and follows

    d' = (A - B K) d + B K e + w + (bounded errors).

So `(d, e)` is one linear loop, which switches when a reading is missed. `e` does not depend on the
policy, and its parts are bounded for the whole episode:

- The *kicks* of `(z - m, e)` stay in one family of ellipsoids, at one spend for each step of the
  episode, as in `methods/path/funnel.py`. A new plan sets `z - m` to zero. The ellipsoids have no
  entries between the two halves, so that never raises `V`, and one supermartingale serves all
  plans. The kicks of `w` and of `v` come one after the other, so each has a share of the spend.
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
from collections.abc import Callable, Iterator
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
_MOST_TURNS = 10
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


class _Parts(NamedTuple):
    """The estimate's error, but for the leftover."""

    families: Array  # of its Gaussian part, and of its sure part for each `r`
    width: Array
    gap: Array  # the width at one miss too many


class _Error(NamedTuple):
    parts: _Parts
    leftovers: Array  # a family
    whiteners: Array
    width: Array  # of the whole error
    assumed: Array  # the width on which the slopes' spread was taken to act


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


def _frame(matrices: Array, metric: Array, turn: Array | None = None) -> _Frame:
    """The metric is for the coordinates after a `turn`."""
    into = np.asarray(np.linalg.cholesky(metric).T, dtype=np.float64)
    into = into if turn is None else into @ turn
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
        turn, side = np.eye(size + dim), np.arange(size + dim) < size
        turn[:size, size:] = -self._lift[:size]  # from `(d, e)` to `(z - m, e)`
        halves = np.linalg.inv(turn).T @ metric @ np.linalg.inv(turn) * (side[:, None] == side)
        self._apart = _frame(matrices, halves, turn)
        self._weights = self._apart.back.T @ weights @ self._apart.back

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

    def _kick_floors(self, spend: float) -> Array:
        entering = zip(self._entries, self._sources, strict=False)
        shapes = np.array([self._apart.shapes(entry, source.shape) for entry, source in entering])
        sizes = np.trace(shapes[:, -1], axis1=1, axis2=2) ** 0.75 + 1e-150
        shares = np.clip(sizes / sizes.sum(), 0.02, 0.98)
        return np.asarray(shapes / (spend * shares / shares.sum())[:, None, None, None])

    def _bounded(self, injected: Array, error: Array) -> Array:
        """Bound what enters the estimate's error alone, if that is within `error`."""
        observer, found = self._observer, self._found
        bent = np.abs(observer.gains[BLIND:]) @ found.sensor_spread @ (found.error + self._step)
        return np.asarray(
            injected + observer.floors[BLIND:, 1] + observer.feeds[BLIND:] @ error + bent
        )

    def _error_parts(self, bounded: Array, deviations: float, kicks: Array) -> _Parts | None:
        own, units = self._own, np.eye(len(self._own.into))
        adds = self._adds(own, bounded)
        steps = evolve(own.loop, np.zeros((len(adds), *kicks[:-1].shape)), adds, self._growths)
        if steps is None:
            return None
        later = images(own.loop, steps[-1], adds, self._growths)[0][:, -1:]
        widths = []
        for families, reach in ((steps[-1], kicks[:-1]), (later, kicks[-1:])):
            parts = own.widths(units, families)
            widths.append(
                deviations * parts[_GAUSSIAN] + parts[_SURE].min(axis=0) + own.widths(units, reach)
            )
        return _Parts(steps[-1], *widths)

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

    def _leftovers(self, boxes: Array) -> tuple[Array, Array, Array] | None:
        """Return an invariant family that holds these boxes, its whiteners and its widths."""
        own, units = self._own, np.eye(boxes.shape[1])
        holds = np.zeros((len(boxes), len(own.loop.matrices), *units.shape))
        holds[:, 1] = [sum_of(own.boxes(units, box)) for box in boxes]
        if (family := invariant_family(own.loop, holds, units)) is None:
            return None
        whiteners = np.linalg.inv(np.linalg.cholesky(family)) @ own.into * self._found.held
        return family, whiteners.swapaxes(1, 2).copy(), own.widths(units, family)

    def _bound_error(
        self, parts_at: Callable[[Array], _Parts | None], linear: _Parts, gaps: bool
    ) -> _Error | None:
        """Find a width of `e` that holds, if the slopes' spread acts on it.

        The leftover allows for the start and, with `gaps`, for one miss too many.
        """
        held, exact, parts, size = self._found.held, self._found.is_exact, linear, 0.0
        start, assumed = (
            (self._observer.ladder.start[1] + linear.width / 8) * held,
            np.zeros(len(held)),
        )
        if (found := self._leftovers(np.array([start, linear.gap * held * gaps]))) is None:
            return None
        family, whiteners, left = found
        for _ in range(_MOST_TURNS):
            boxes = np.diag(start), np.diag(parts.gap * held * gaps)
            needed = max(leftover_size(box, whiteners[0], 0 * box) for box in boxes)
            size = size if needed <= size else (6.0 if exact else 1.1) * needed
            width = parts.width + size * left
            if exact or (width <= assumed).all():
                return _Error(parts, family * size**2, whiteners / size, width, assumed)
            if (wider := parts_at(assumed := 1.1 * width)) is None:
                break
            parts = wider
        return None

    def reach(self, injected: Array, deviations: float, spend: float) -> Reach | None:
        """Return None if the loop is unstable.

        The kicks' family does not depend on `injected`, so `V` runs on when that is raised.
        """
        own, joint, apart, found = self._own, self._joint, self._apart, self._found
        if not max(own.loop.pole, joint.loop.pole) < 1 - 1e-9:
            return None
        held, process = found.held, self._sources[0]
        self._step = np.zeros(len(held))
        if found.sensor_spread.any():  # `b` then depends on one step's noise
            gaussian = process.head[0]["gaussian"]
            self._step = box_around(process.covariance, process.shape, gaussian, 0.1 * spend)
            spend *= 0.9
        floors, split = self._kick_floors(spend), len(apart.into) - len(held)
        weights = self._weights + 1e-3 * np.eye(len(apart.into))
        if (kicks := invariant_family(apart.loop, floors, weights, split)) is None:
            return None
        # At one miss too many, one more member holds both the old plan's `d` and the new leftover.
        blind, to_own = apart.loop.matrices[0], own.into @ apart.back[split:]
        beyond = functools.reduce(join, floors[:, 0], blind @ kicks[-1] @ blind.T)
        members = np.concatenate([kicks, beyond[None]])
        own_kicks = to_own @ members @ to_own.T

        def parts_at(width: Array) -> _Parts | None:
            bounded = self._bounded(injected, width)
            return self._error_parts(bounded, deviations, own_kicks)

        if (linear := parts_at(0 * injected)) is None:
            return None
        if (error := self._bound_error(parts_at, linear, found.is_exact)) is None:
            return None
        if not found.is_exact and len(kicks) == 1:  # allow for a missed reading if that is cheap
            wider = self._bound_error(parts_at, linear, True)
            error = (
                wider if wider and (wider.parts.width <= 1.3 * error.parts.width).all() else error
            )
        width = error.width
        if not found.is_exact:  # the prediction is checked too
            ahead = (np.abs(found.plant) + found.plant_spread) @ width + found.plant_jump
            width = np.maximum(width, ahead + found.error + self._step)
        lift = joint.into @ self._lift @ own.back
        begun = lift @ np.concatenate([error.parts.families, [error.leftovers]]) @ lift.T
        adds = self._adds(joint, self._bounded(injected, error.assumed))
        adds, growths = np.concatenate([adds, 0 * adds[:1]]), np.r_[self._growths, 1]
        if (ages := evolve(joint.loop, begun, adds, growths)) is None:
            return None
        kicked, reaches = self._rows[: len(held)] @ apart.back, apart.widths(self._rows, kicks)
        reaches[: len(held)] = apart.widths(self._rows[: len(held)], members)
        widths, seen = joint.widths(self._rows, ages), self._rows[: len(held)] @ joint.back
        gaussians = functools.reduce(join, ages[:, _GAUSSIAN].swapaxes(0, 1))
        lower = np.linalg.inv(np.linalg.cholesky(gaussians[-1]))
        widest = gaussians[-1] * np.linalg.eigvalsh(lower @ gaussians @ lower.T).max()
        return Reach(
            sure=widths[:, _SURE].min(axis=1),
            leftover=widths[:, -1],
            deviations=widths[:, _GAUSSIAN],
            covariances=seen @ gaussians @ seen.T,
            widest_covariance=seen @ widest @ seen.T,
            kicks=reaches,
            kick_shape=kicked @ functools.reduce(join, members) @ kicked.T,
            error=width * held,
            astray=self._astray(own_kicks[:-1]) + spend,
            ladder=self._observer.ladder._replace(
                whiteners=error.whiteners, gap=error.parts.gap * held
            ),
        )
