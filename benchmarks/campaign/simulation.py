"""Run a process under an adversary, with the user's own function and never the traced graph.

An adversary only says which moves it wants. What it gets is cut here to the ball's budget, at every
single state, so the noise lies in its ball given the past whatever the adversary does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import wassprop_gym as wp
from wassprop_gym._base.checks import Array

POOL = 32  # trajectories come in multiples of this
_BEYOND = 1 + 1e-6


@dataclass(frozen=True, eq=False)
class Process:
    """`advance(states, k)` is the map of step `k`, with its action or its policy.

    The start may be off by up to `halves`, and the map by up to `error(states)`.
    """

    advance: Callable[[Array, int], Array]
    initial: wp.AmbiguityBall
    noise: wp.AmbiguityBall
    steps: int
    low: Array
    high: Array
    scale: float
    halves: Array | None = None
    error: Callable[[Array], Array] | None = None

    def slack(self, states: Array, step: int) -> Array:
        """Return the half-widths of the sure error on the way from `states` to `step`."""
        if step and self.error is not None:
            return np.broadcast_to(self.error(states), states.shape)
        return np.broadcast_to(0.0 if step or self.halves is None else self.halves, states.shape)

    def ball(self, step: int) -> wp.AmbiguityBall:
        return self.noise if step else self.initial

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Sample the centres: the initial one, then the noise's for each step."""
        return np.array([self.ball(k).center.sample(size, rng) for k in range(self.steps + 1)])


class Turn(NamedTuple):
    """What an adversary sees: the centre's `draws`, and the `points` to which they would lead."""

    step: int
    ball: wp.AmbiguityBall
    points: Array
    draws: Array
    rng: np.random.Generator


class Aim(NamedTuple):
    """For each trajectory, chosen from its past: the wish that `normal . noise >= gap`.

    A `move` costs the whole budget. Every draw gets a part `lean` of it, and some get a kick.
    """

    normals: Array
    moves: Array
    gaps: Array
    leans: Array
    stretch: float


Adversary = Callable[[Turn], Array | Aim]


class Run(NamedTuple):
    """Arrays by step and trajectory. A state is `alive` if none before it has left the domain.

    One that is undefined or has overflowed is outside every domain, and not alive.
    """

    states: Array
    points: Array  # the states before the adversary's move
    alive: NDArray[np.bool_]
    outside: NDArray[np.bool_]


def price(ball: wp.AmbiguityBall, moves: Array) -> Array:
    """Return the size of moves in units of the budget, by the radius or the shape."""
    squares = np.einsum("...i,...i", moves, moves) / ball.radius**2
    if ball.shape is not None:
        shaped = np.einsum("...i,...i", moves @ np.linalg.inv(ball.shape), moves)
        squares = np.maximum(squares, shaped)
    return np.asarray(np.sqrt(squares))


def along(turn: Turn, directions: Array) -> Array:
    """Move each point as far as the budget allows."""
    return _whole_budget(turn.ball, directions)


def _whole_budget(ball: wp.AmbiguityBall, directions: Array) -> Array:
    if ball.radius == 0:
        return 0 * directions
    return directions / (price(ball, directions)[..., None] * (1 + 1e-12) + 1e-300)


def furthest(ball: wp.AmbiguityBall, normals: Array) -> Array:
    """Return moves within the budget that go far along the rows of `normals`."""
    plain = _whole_budget(ball, normals)
    if ball.shape is None:
        return plain
    shaped = _whole_budget(ball, normals @ ball.shape / np.trace(ball.shape))
    return np.where((((shaped - plain) * normals).sum(axis=1) > 0)[:, None], shaped, plain)


def _afford(turn: Turn, wanted: Array) -> Array:
    """Grant a move that costs `c` budgets with the chance `1 / c`.

    The initial law has no past, so it may instead spend its budget on the cheapest moves first.
    """
    wanted = np.broadcast_to(wanted, turn.points.shape)
    costs = price(turn.ball, wanted) ** turn.ball.order
    if costs.max() <= 1:
        return wanted
    granted = turn.rng.random(len(costs)) * costs < 1
    if turn.step == 0 and np.ptp(costs) > 1e-6 * costs.max():
        order = np.argsort(costs)
        granted[order] = np.cumsum(costs[order]) <= len(costs)
    return np.asarray(wanted * granted[:, None])


def _pursue(turn: Turn, aim: Aim) -> Array:
    """Spend each trajectory's budget on those of its possible draws that are nearest to its aim.

    It sets its own draw among the others of its pool, and pays for the cheapest kicks that the
    pool's budget covers. The draws are exchangeable given its past, so its mean cost is at most 1.
    """
    order, pools = turn.ball.order, (-1, POOL, turn.draws.shape[1])
    reach = np.einsum("ti,ti->t", aim.normals, aim.moves)
    leans = np.where(reach > 0, aim.leans, 0.0)
    if leans.min() == 1:
        return aim.moves
    units = aim.stretch * _BEYOND / (reach + 1e-100)
    drawn = (aim.normals * units[:, None]).reshape(pools) @ turn.draws.reshape(pools).swapaxes(1, 2)
    lengths = (aim.gaps * units)[:, None] - drawn.reshape(-1, POOL)
    np.clip(lengths, leans[:, None], 1e6, out=lengths)
    own = lengths.reshape(-1, POOL, POOL).diagonal(axis1=1, axis2=2).ravel()
    costs = lengths**order - (leans**order)[:, None]
    cheaper = np.einsum("tp,tp->t", costs, lengths < own[:, None])
    equal = np.einsum("tp,tp->t", costs, lengths == own[:, None])
    granted = cheaper + turn.rng.random(len(own)) * equal < POOL * (1 - leans**order)
    return np.asarray(aim.moves * np.where(granted, own, leans)[:, None])


def _disturb(process: Process, adversary: Adversary, turn: Turn, before: Array) -> Array:
    """Return the move that is granted, plus the sure error's corner in the same direction."""
    sure = (process.error if turn.step else process.halves) is not None
    if turn.ball.radius == 0 and not sure:
        return np.zeros(1)
    wish, move = adversary(turn), np.zeros(1)
    if turn.ball.radius > 0:
        move = _pursue(turn, wish) if isinstance(wish, Aim) else _afford(turn, wish)
    if not sure:
        return move
    heading = wish.normals if isinstance(wish, Aim) else wish
    return np.asarray(move + np.sign(heading) * process.slack(before, turn.step))


def simulate(
    process: Process, adversary: Adversary | None, draws: Array, rng: np.random.Generator
) -> Run:
    """Run one trajectory for each of the `draws`. Without an adversary the noise is nominal."""
    states, points, before = np.empty_like(draws), draws.copy(), draws[0]
    limited = np.flatnonzero(np.isfinite(process.low) | np.isfinite(process.high))
    for step in range(process.steps + 1):
        if step:
            before = states[step - 1]
            before = before.clip(process.low, process.high) if len(limited) else before
            points[step] += process.advance(before, step - 1)
        turn = Turn(step, process.ball(step), points[step], draws[step], rng)
        states[step] = turn.points
        if adversary is not None:
            states[step] += _disturb(process, adversary, turn, before)
    outside = broken = ~(np.abs(states[..., 0]) < 1e30 * process.scale)
    states[broken] = 0.0
    for axis in limited:
        values = states[..., axis]
        outside = outside | (values < process.low[axis]) | (values > process.high[axis])
    alive = ~broken
    if outside.any():
        alive[1:] &= ~np.logical_or.accumulate(outside[:-1])
    return Run(states, points, alive, outside)
