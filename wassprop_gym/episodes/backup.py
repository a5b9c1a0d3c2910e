"""The automatic backup: a saturating LQR at an equilibrium, or braking where there is a family."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.episodes.controls import Controls
from wassprop_gym.episodes.ellipsoids import powers
from wassprop_gym.episodes.equilibrium import Equilibrium, reach

_PRICES = 4.0 ** np.arange(-11, 7)  # of the actions, beside the states, both in their own scales
_HASTE = 10.0  # the weight of the speeds along free coordinates, in a hard brake
_PULLS = 0.5 ** np.arange(1, 9)  # the part of its way to the anchor that a hold goes in a step
_DEVIATIONS = 6.0
_NEAR = 0.02  # the part of each scale at which the model's error is taken for that at rest
_STEPS = 400  # the most over which a candidate is judged


@dataclass(frozen=True, eq=False)
class Backup:
    """The law `clip(action - gain @ (x - equilibrium), low, high)`.

    If the plant can rest anywhere along the coordinates `free`, the gain ignores them: it brakes.
    Once slow enough, a plan may then hold its place, by `hold_gain` around the point where braking
    would end. Discrete actions are the nearest to the law plus the rounding carried over.
    """

    equilibrium: Array
    action: Array
    gain: Array
    low: Array
    high: Array
    free: tuple[int, ...] = ()
    hold_gain: Array | None = None

    def __call__(self, x: Any) -> Any:
        return np.clip(self.action - self.gain @ (x - self.equilibrium), self.low, self.high)

    def hold(self, x: Any) -> Any:
        """The holding law, for a state followed by an anchor for each free coordinate."""
        assert self.hold_gain is not None
        dim = len(self.equilibrium)
        anchored = self.hold_gain[:, self.free] @ x[dim:]
        return self.action - self.hold_gain @ (x[:dim] - self.equilibrium) + anchored


class Verdict(NamedTuple):
    gain: Array
    usage: float  # the largest part of a limit that noise and errors take up at rest
    room: float  # the typical size of the set of states from which the law stays within the limits
    pole: float  # the largest size of an eigenvalue
    wander: float  # how far the free coordinates stray, in their scales


def _lqr_gains(rest: Equilibrium, kept: list[int], costs: Array) -> Iterator[Array]:
    """Yield stabilising gains on some coordinates, from stiff to soft."""
    from scipy.linalg import solve_discrete_are

    scales = rest.scales[kept]
    drift = rest.drift[np.ix_(kept, kept)] * scales / scales[:, None]
    push = rest.push[kept] * rest.ranges / scales[:, None]
    for price in _PRICES if kept else ():
        prices = price * np.eye(push.shape[1])
        try:
            value = solve_discrete_are(drift, push, np.diag(costs[kept]), prices)
        except (ValueError, np.linalg.LinAlgError):
            continue
        scaled = np.linalg.solve(prices + push.T @ value @ push, push.T @ value @ drift)
        gain = np.zeros(rest.push.T.shape)
        gain[:, kept] = rest.ranges[:, None] * scaled / scales
        yield gain


def stopping_point(rest: Equilibrium, gain: Array) -> Array:
    """Return the matrix from a deviation to where the free coordinates end under a linear brake."""
    loop, free = rest.drift - rest.push @ gain, rest.free
    kept = [i for i in range(len(loop)) if i not in free]
    matrix = np.eye(len(loop))[free]
    settling = np.linalg.pinv(np.eye(len(kept)) - loop[np.ix_(kept, kept)], rcond=1e-6)
    matrix[:, kept] = loop[np.ix_(free, kept)] @ settling
    return matrix


class Judge:
    """Estimates, on the linearised plant, what a certificate of rest would leave of the limits."""

    def __init__(
        self, system: System, controls: Controls, rest: Equilibrium, steps: int, risk: float
    ) -> None:
        self._rest, self._steps, self._kick = rest, min(steps, _STEPS), math.sqrt(steps / risk)
        self._covariance, self._spread = system.noise.center.covariance, system.noise.spread
        self._carry = rest.push * controls.gaps / 2
        near = rest.state + _NEAR * np.vstack([np.diag(rest.scales), -np.diag(rest.scales)])
        errors = system.error_at(near, rest.action)
        self._error = np.median(errors, axis=0)
        fixed = (rest.margins > 0) & (np.abs(rest.normals[:, rest.free]).sum(axis=1) == 0)
        limited = np.isfinite(controls.high - controls.low)
        self._faces = rest.normals[fixed] / rest.margins[fixed, None]
        self._limited = limited / rest.ranges
        self._samples = np.random.default_rng(0).standard_normal((len(rest.state), 64))
        self._samples *= np.minimum(rest.scales, reach_scales(rest))[:, None]

    def __call__(self, gain: Array, anchored: Array | None = None) -> Verdict:
        """`anchored` is the `stopping_point` at which a hold is anchored."""
        rest, dim = self._rest, len(self._rest.state)
        loop = rest.drift - rest.push @ gain
        places = np.eye(dim)[rest.free] / rest.scales[rest.free, None]
        rows = np.vstack([self._faces, self._limited[:, None] * gain, places])
        with np.errstate(all="ignore"):
            rows = rows @ powers(loop, self._steps)
            pushes = np.linalg.norm(rows * self._spread, axis=2)
            widths = _DEVIATIONS * np.sqrt(np.einsum("krn,nm,krm->r", rows, self._covariance, rows))
            widths += pushes.sum(axis=0) + self._kick * pushes.max(axis=0)
            widths += (np.abs(rows) @ self._error).sum(axis=0)
            carried = rows @ self._carry
            widths += np.abs(np.diff(carried, axis=0, prepend=0.0)).sum(axis=(0, 2))
            starts = self._samples.copy()
            if anchored is not None:
                starts[rest.free] -= anchored @ self._samples
            loads = np.abs(rows @ starts).max(axis=0) / np.maximum(1 - widths, 1e-9)[:, None]
            room = np.exp(-np.log(loads.max(axis=0, initial=1e-9)).mean())
        usage = float(
            np.nan_to_num(widths[: len(widths) - len(places)].max(initial=0.0), nan=np.inf)
        )
        kept = [i for i in range(dim) if anchored is not None or i not in rest.free]
        pole = np.abs(np.linalg.eigvals(loop[np.ix_(kept, kept)])).max(initial=0.0)
        return Verdict(
            gain,
            usage,
            float(np.nan_to_num(room)),
            float(pole),
            float(widths[len(widths) - len(places) :].sum()),
        )


def reach_scales(rest: Equilibrium) -> Array:
    """Return how far a policy moves each coordinate before the backup takes over."""
    moved = reach(rest.drift, rest.push * rest.ranges, 10)
    return np.where(moved > 0, moved, rest.scales)


def _roomiest(verdicts: list[Verdict]) -> Verdict:
    """Of the gains with nearly the most room, take the quickest, which rests soonest."""
    best = max(verdict.room for verdict in verdicts)
    if min(verdict.usage for verdict in verdicts) >= 1:
        return min(verdicts, key=lambda verdict: verdict.usage)
    return min((v for v in verdicts if v.room >= 0.95 * best), key=lambda verdict: verdict.pole)


def _firmest(verdicts: list[Verdict]) -> Verdict:
    """Take the stiffest gain that noise leaves well clear of the limits, short of dead-beat."""
    least = min(verdict.usage for verdict in verdicts)
    quickest = min(verdict.pole for verdict in verdicts)
    calm = [v for v in verdicts if v.usage <= max(0.45, 1.05 * least)]
    return next((v for v in calm if v.pole >= quickest + 0.2 * (1 - quickest)), calm[-1])


def _gentlest(verdicts: list[Verdict]) -> Verdict:
    """Take the softest hold that keeps its place nearly as well as any, as it bears most error."""
    calm = [v for v in verdicts if v.usage <= max(0.45, 1.12 * min(v.usage for v in verdicts))]
    least = min(verdict.wander for verdict in calm)
    return [verdict for verdict in calm if verdict.wander <= 1.3 * least][-1]


def _brake_costs(rest: Equilibrium, kept: list[int], balancing: bool) -> list[Array]:
    """List weights for the states. A plant that balances may also have to brake hard."""
    every = np.arange(len(rest.state))
    alike, placed = np.ones(len(every)), rest.normals.any(axis=0) | np.isin(every, rest.free)
    if not balancing:
        return [alike]
    drives = np.abs(rest.drift[rest.free]) * rest.scales * np.isin(every, kept)
    speeds = np.isin(every, drives.argmax(axis=1))
    hard = [np.where(speeds, _HASTE, 1.0)] if rest.free else []
    return [alike, np.where(placed, 1.0, 1e-4), *hard]


def _steering_holds(rest: Equilibrium, gain: Array, anchored: Array) -> Iterator[Array]:
    """Yield the brake plus a pull on the point where it would stop, from stiff to soft.

    The brake leaves that point in place. So with no noise these holds follow the brake's own path.
    """
    moves = anchored @ rest.push * rest.ranges / rest.scales[rest.free, None]
    pull = rest.ranges[:, None] * np.linalg.pinv(moves, rcond=1e-6) / rest.scales[rest.free]
    return (gain + share * pull @ anchored for share in _PULLS)


def _choose_hold(judge: Judge, rest: Equilibrium, gain: Array) -> Array | None:
    anchored, every = stopping_point(rest, gain), list(range(len(rest.state)))
    places = np.where(np.isin(every, rest.free), 1.0, 1e-8)
    for gains in (_steering_holds(rest, gain, anchored), _lqr_gains(rest, every, places)):
        holds = [judge(each, anchored) for each in gains]
        if holds := [each for each in holds if each.pole < 1 - 1e-9 and each.usage < 1]:
            return _gentlest(holds).gain
    return None


def derive_backup(
    system: System, controls: Controls, rest: Equilibrium, steps: int, risk: float
) -> Backup | None:
    """Choose gains by the room that they leave over so many steps, or None if none is stable."""
    judge = Judge(system, controls, rest, steps, risk)
    kept = [i for i in range(system.state_dim) if i not in rest.free]
    idle = judge(np.zeros(rest.push.T.shape))
    balancing = idle.pole > 1 + 1e-4
    costs = _brake_costs(rest, kept, balancing)
    brakes = [judge(gain) for each in costs for gain in _lqr_gains(rest, kept, each)]
    brakes = [verdict for verdict in (*brakes, idle) if verdict.pole < 1 - 1e-9]
    if not brakes:
        return None
    gain = (_roomiest if balancing else _firmest)(brakes).gain
    hold = _choose_hold(judge, rest, gain) if rest.free else None
    return Backup(
        rest.state, rest.action, gain, controls.low, controls.high, tuple(rest.free), hold
    )
