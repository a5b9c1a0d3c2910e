"""The automatic backup: a saturating LQR at an equilibrium, or braking where there is a family."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.controls import Controls
from wassprop_gym.backups.equilibrium import Equilibrium, reach
from wassprop_gym.dynamics.system import System

_PRICES = 4.0 ** np.arange(-11, 7)  # of the actions, beside the states, both in their own scales
_HASTE = 10.0  # the weight of the speeds along free coordinates, in a hard brake
_PULLS = 0.5 ** np.arange(1, 14, 0.5)  # the part of its way home that a hold goes in a step
_SOFT_POLE = 0.7  # a quicker brake saturates at once, and leaves the tube's feedback no room
_WAY = 1 / 3  # the part of a free coordinate's scale that a brake may take to stop
DEVIATIONS = 6.0
_AUTHORITY = 1.5  # how much a hold that takes all of the actions' room counts against its width
_NEAR = 0.02  # the part of each scale at which the model's error is taken for that at rest
_MOST_SEARCHED = 24  # coordinates; beyond them fewer gains are tried
_LONGEST = 2**17  # steps over which a candidate is judged


@dataclass(frozen=True, eq=False)
class Backup:
    """The controller that `backup="auto"` derives. Monitors and shields have it as `.backup`.

    It is a linear-quadratic regulator (LQR) around a safe state that a constant action can hold,
    with the gain that leaves the most room within the limits. Called on a state `x`, it returns
    `clip(action - gain @ (x - equilibrium), low, high)`. If the system has a delay, `x` is the
    state followed by the actions that are on their way.

    The backup is derived from the first specification. If it depends on a coordinate that never
    changes, such as a mass, it is derived again when an episode starts with a value that it does
    not suit.

    Attributes:
        equilibrium: The state at which the system rests.
        action: The action that holds it there.
        gain: The feedback matrix, with a row for each coordinate of the action.
        low: The lower limits of the backup's actions.
        high: Their upper limits.
        free: The coordinates along which the system can rest anywhere, such as a cart's position.
            `gain` ignores them, so the backup brakes and does not drive back.
        hold_gain: The feedback that keeps the system near a plan's noise-free path, and then holds
            its place, so that noise cannot walk it away.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> backup = wp.envs.shield(gym.make("wassprop/Navigation-v0")).backup
        >>> backup.free  # the robot can stop at any position
        (0, 1)
        >>> bool(backup([5.0, 5.0, 1.0, 0.0])[0] < 0)  # it thrusts against the velocity
        True
    """

    equilibrium: Array
    action: Array
    gain: Array
    low: Array
    high: Array
    free: tuple[int, ...]
    hold_gain: Array

    def __call__(self, x: Any) -> Any:
        return np.clip(self.action - self.gain @ (x - self.equilibrium), self.low, self.high)


class Rating(NamedTuple):
    gain: Array
    usage: float  # the largest part of a limit that noise and errors take up at rest
    room: float  # the typical size of the set of states from which the law stays within the limits
    pole: float  # the largest size of an eigenvalue
    wander: float  # how far the free coordinates stray, in their scales


def _lqr_gains(rest: Equilibrium, kept: list[int], costs: Array, queued: int) -> Iterator[Array]:
    """Yield stabilising gains on some coordinates, from stiff to soft."""
    from scipy.linalg import solve_discrete_are

    scales, costs = rest.scales[kept], costs.copy()
    costs[len(costs) - queued :] = 1e-12  # an action is paid for when it is sent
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


class Sizing(NamedTuple):
    """What a gain must leave room for."""

    spend: float  # the chance, in each step, of a kick beyond the tube
    reading: Array  # how far each measured coordinate may be off
    queued: int = 0  # the last coordinates, which are actions on their way


def sample_powers(matrix: Array, steps: float) -> tuple[Array, Array]:
    """Return powers at ever wider gaps up to so many steps, and the gaps."""
    stack, gaps, stride = [np.eye(len(matrix))], [1], matrix
    while sum(gaps) < min(steps, _LONGEST):
        stack.append(stack[-1] @ stride)
        widens = len(stack) > 16 and len(stack) % 6 == 0
        gaps.append(gaps[-1] * (1 + widens))
        stride = stride @ stride if widens else stride
    return np.array(stack), np.array(gaps, dtype=np.float64)


class Rater:
    """Estimates, on the linearised plant, what a tube at rest would leave of the limits."""

    def __init__(
        self, system: System, controls: Controls, rest: Equilibrium, sizing: Sizing
    ) -> None:
        self._rest, self._kick, self._reading = rest, sizing.spend**-0.5, sizing.reading
        self._covariance, self._spread = system.noise.center.covariance, system.noise.spread
        self.queued = sizing.queued
        self._carry = rest.push * controls.gaps / 2
        near = rest.state + _NEAR * np.vstack([np.diag(rest.scales), -np.diag(rest.scales)])
        self._error = np.nan_to_num(np.median(system.error_at(near, rest.action), 0), posinf=0.0)
        fixed = (rest.margins > 0) & (np.abs(rest.normals[:, rest.free]).sum(axis=1) == 0)
        self._faces = rest.normals[fixed] / rest.margins[fixed, None]
        self._limited = np.isfinite(controls.high - controls.low) / rest.ranges
        self._samples = np.random.default_rng(0).standard_normal((len(rest.state), 64))
        self._samples *= np.minimum(rest.scales, reach_scales(rest))[:, None]

    def widths(
        self, gain: Array, loop: Array, first: Array, steps: float, responses: tuple[Array, Array]
    ) -> Array:
        """Estimate the tube along the rows `first`, from their sampled responses and the gaps."""
        (rows, gaps), misread = responses, np.abs(gain) @ self._reading
        pushes = np.linalg.norm(rows * self._spread, axis=2)
        widths = DEVIATIONS * np.sqrt(gaps @ ((rows @ self._covariance) * rows).sum(axis=2))
        widths += gaps @ (
            pushes + np.abs(rows) @ self._error + np.abs(rows @ self._rest.push) @ misread
        )
        widths += self._kick * pushes.max(axis=0)
        widths[len(self._faces) :][: len(gain)] += self._limited * misread
        return np.asarray(widths)

    def __call__(self, gain: Array, held: Sequence[int] = ()) -> Rating:
        """Rate a gain that ignores the free coordinates, but for those that are `held`."""
        rest, dim = self._rest, len(self._rest.state)
        loop = rest.drift - rest.push @ gain
        kept = [i for i in range(dim) if i in held or i not in rest.free]
        pole = float(np.abs(np.linalg.eigvals(loop[np.ix_(kept, kept)])).max(initial=0.0))
        if not pole < 1 - 1e-9:
            return Rating(gain, math.inf, 0.0, pole, math.inf)
        places = np.eye(dim)[list(held)] / rest.scales[list(held), None]
        first = np.vstack([self._faces, self._limited[:, None] * gain, places])
        steps = 2 * dim + 8 / (1 - pole)
        stack, gaps = sample_powers(loop, steps)
        rows, limits = first @ stack, len(first) - len(places)
        widths = self.widths(gain, loop, first, steps, (rows, gaps))
        widths += np.abs(np.diff(rows @ self._carry, axis=0, prepend=0.0)).sum(axis=(0, 2))
        loads = np.abs(rows[:, :limits] @ self._samples).max(axis=0)
        loads /= np.maximum(1 - widths[:limits], 1e-9)[:, None]
        if rest.free and not held:  # the way that the brake needs counts against its room too
            ways = stopping_point(rest, gain)[:, kept] @ self._samples[kept]
            loads = np.vstack([loads, np.abs(ways) / _WAY / rest.scales[rest.free, None]])
        room = np.exp(-np.log(loads.max(axis=0, initial=1e-9)).mean())
        usage = float(widths[:limits].max(initial=0.0))
        return Rating(gain, usage, float(room), pole, float(widths[limits:].sum()))


def reach_scales(rest: Equilibrium) -> Array:
    """Return how far a policy moves each coordinate before the backup takes over."""
    moved = reach(rest.drift, rest.push * rest.ranges, 10)
    return np.where(moved > 0, moved, rest.scales)


def _roomiest(ratings: list[Rating]) -> Rating:
    """Of the gains with nearly the most room, take the quickest, which rests soonest."""
    best = max(rating.room for rating in ratings)
    if min(rating.usage for rating in ratings) >= 1:
        return min(ratings, key=lambda rating: rating.usage)
    return min((v for v in ratings if v.room >= 0.95 * best), key=lambda rating: rating.pole)


def _firmest(ratings: list[Rating]) -> Rating:
    """Take the stiffest gain that noise leaves well clear of the limits, short of dead-beat."""
    least = min(rating.usage for rating in ratings)
    quickest = min(rating.pole for rating in ratings)
    calm = [v for v in ratings if v.usage <= max(0.45, 1.05 * least)]
    least_pole = max(quickest + 0.2 * (1 - quickest), _SOFT_POLE)
    return next((v for v in calm if v.pole >= least_pole), calm[-1])


def _gentlest(holds: list[Rating]) -> Rating:
    """Take the softest hold that keeps its place nearly as well as any, as it bears most error."""
    calm = [v for v in holds if v.usage <= max(0.45, 1.12 * min(v.usage for v in holds))]
    least = min(rating.wander for rating in calm)
    return [rating for rating in calm if rating.wander <= 1.3 * least][-1]


def _hard_costs(rest: Equilibrium, kept: list[int], haste: float) -> Array:
    """Return weights for the states, with `haste` on the speeds along the free coordinates."""
    every = np.arange(len(rest.state))
    drives = np.abs(rest.drift[rest.free]) * rest.scales * np.isin(every, kept)
    return np.where(np.isin(every, drives.argmax(axis=1)), haste, 1.0)


def _brake_costs(rest: Equilibrium, kept: list[int], balancing: bool) -> list[Array]:
    """List weights for the states. A plant that balances may also have to brake hard."""
    every = np.arange(len(rest.state))
    alike, placed = np.ones(len(every)), rest.normals.any(axis=0) | np.isin(every, rest.free)
    if not balancing:
        return [alike]
    hard = [_hard_costs(rest, kept, _HASTE)] if rest.free else []
    return [alike, np.where(placed, 1.0, 1e-4), *hard]


def _steering_holds(rest: Equilibrium, gain: Array, held: list[int]) -> Iterator[Array]:
    """Yield the brake plus a pull on the point where it would stop, from stiff to soft.

    The brake leaves that point in place. So with no noise these holds follow the brake's own path.
    """
    anchored = stopping_point(rest, gain)[[rest.free.index(i) for i in held]]
    moves = anchored @ rest.push * rest.ranges / rest.scales[held, None]
    pull = rest.ranges[:, None] * np.linalg.pinv(moves, rcond=1e-6) / rest.scales[held]
    return (gain + share * pull @ anchored for share in _PULLS)


def _holds(rate: Rater, rest: Equilibrium, brake: Array, balancing: bool) -> list[Array]:
    """List gains that also hold the free coordinates that need not drift, the best first.

    The first keeps its place closely for little of the actions' room, and a plant that balances
    needs a gentle one. Curvature, which the rating does not see, may rule it out, so others and the
    brake alone follow.
    """
    every = np.arange(len(rest.state))
    held = [i for i in rest.free if i not in rest.drifting]
    if not held:
        return [brake]
    kept, places = np.setdiff1d(every, rest.drifting).tolist(), np.isin(every, held)
    gains = [*_steering_holds(rest, brake, held)]
    steering = len(gains)
    for others in (1e-8, 0.1, 10.0) if len(every) <= _MOST_SEARCHED else (0.1,):
        gains += _lqr_gains(rest, kept, np.where(places, 1.0 + others, others), rate.queued)
    ratings = [rate(each, held) for each in gains]

    def cost(hold: Rating) -> float:
        width = hold.wander / len(held) + (0.05 if balancing else 0.002)
        return width * (1 + _AUTHORITY * hold.usage / (1.3 - hold.usage))

    lists = ratings, ratings[:steering], ratings
    keys = cost, cost, lambda hold: hold.usage + hold.wander / len(held)
    best = [
        min((hold for hold in holds if hold.usage < 1), key=key, default=None)
        for holds, key in zip(lists, keys, strict=True)
    ]
    if balancing and best[1] is not None:
        best.insert(0, _gentlest([hold for hold in ratings[:steering] if hold.usage < 1]))
    return [*{id(hold): hold.gain for hold in best if hold is not None}.values(), brake]


def derive_backups(
    system: System,
    controls: Controls,
    rest: Equilibrium,
    sizing: Sizing,
    rater: Callable[..., Rater] = Rater,
) -> list[Backup]:
    """Choose gains by the room that they leave, the best first; none if none is stable."""
    rate = rater(system, controls, rest, sizing)
    kept = [i for i in range(system.state_dim) if i not in rest.free]
    idle = rate(np.zeros(rest.push.T.shape))
    balancing = idle.pole > 1 + 1e-4
    costs = _brake_costs(rest, kept, balancing)
    # A brake with a hold beside it meets no noise on the nominal path, so it need not fear kicks.
    calm = (
        rate
        if balancing or not rest.free
        else rater(system, controls, rest, sizing._replace(spend=1.0))
    )
    brakes = [calm(gain) for each in costs for gain in _lqr_gains(rest, kept, each, sizing.queued)]
    brakes = [rating for rating in (*brakes, idle) if rating.pole < 1 - 1e-9]
    if not brakes:
        return []
    chosen = (_roomiest if balancing else _firmest)(brakes)
    if not (balancing or rest.free):  # the brake is the hold too, so a stiffer one may gain room
        chosen = _roomiest([rating for rating in brakes if rating.pole <= chosen.pole])
    elif not balancing and min(rating.pole for rating in brakes) > _SOFT_POLE:
        # No price of the actions makes this brake quick, so it acts through another coordinate, as
        # a beam's tilt brakes a ball. Then the weight of the speeds decides how soon it stops.
        costs = [_hard_costs(rest, kept, _HASTE**power) for power in range(1, 5)]
        gains = [gain for each in costs for gain in _lqr_gains(rest, kept, each, sizing.queued)]
        hard = _roomiest([chosen, *map(calm, gains)])
        chosen = hard if hard.room > 2 * chosen.room else chosen
    gain = chosen.gain
    common = rest.state, rest.action, gain, controls.low, controls.high, tuple(rest.free)
    return [Backup(*common, hold) for hold in _holds(rate, rest, gain, balancing)]
