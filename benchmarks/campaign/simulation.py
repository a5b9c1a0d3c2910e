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
from wassprop_gym._checks import Array


@dataclass(frozen=True, eq=False)
class Process:
    """`advance(states, k)` is the map of step `k`, with its action or its policy."""

    advance: Callable[[Array, int], Array]
    initial: wp.AmbiguityBall
    noise: wp.AmbiguityBall
    steps: int
    low: Array
    high: Array
    scale: float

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


Adversary = Callable[[Turn], Array]


class Run(NamedTuple):
    """Arrays by step and trajectory. A state is `alive` if none before it has left the domain."""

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
    return directions / (price(turn.ball, directions)[..., None] * (1 + 1e-12) + 1e-300)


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


def simulate(
    process: Process, adversary: Adversary | None, draws: Array, rng: np.random.Generator
) -> Run:
    """Run one trajectory for each of the `draws`. Without an adversary the noise is nominal."""
    states, points = np.empty_like(draws), draws.copy()
    for step in range(process.steps + 1):
        if step:
            points[step] += process.advance(
                states[step - 1].clip(process.low, process.high), step - 1
            )
        turn = Turn(step, process.ball(step), points[step], draws[step], rng)
        states[step] = turn.points
        if adversary is not None and turn.ball.radius > 0:
            states[step] += _afford(turn, adversary(turn))
    outside = np.zeros(states.shape[:2], dtype=bool)
    for axis in np.flatnonzero(np.isfinite(process.low) | np.isfinite(process.high)):
        outside |= (states[..., axis] < process.low[axis]) | (
            states[..., axis] > process.high[axis]
        )
    alive = np.ones_like(outside)
    alive[1:] = ~np.logical_or.accumulate(outside[:-1])
    return Run(states, points, alive, outside)
