"""Robust dynamic programming on a grid.

Given the past, the law of the noise lies in its ball. So if `V` bounds the expected outcome from
the next state on, then `sup E V(f(x) + w)` over the ball bounds it from `x` on, even against noise
that depends on the whole history. `WorstCase` bounds that supremum over a whole cell of `x`, and
finally over the initial ball.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.grid.branches import Branches
from wassprop_gym.methods.grid.cells import Grid, Mask
from wassprop_gym.methods.grid.images import Drift, cell_images
from wassprop_gym.methods.grid.worst_case import Bound, WorstCase

Key = TypeVar("Key")


class Outcome(Protocol):
    """A function of a trajectory, whose expectation the recursion bounds from above."""

    @property
    def tolerance(self) -> float:
        """A loss per step that is too small to matter."""

    @property
    def spacing(self) -> float:
        """The ratio between prices of transport that is fine enough."""

    def at_end(self) -> Bound:
        """Bound the outcome given the last state."""

    def at_step(self, step: int, expected: Array, later: Bound) -> Bound:
        """Bound it given the state at `step`, from `later` and its expectation on each cell."""


@dataclass(frozen=True, eq=False)
class Chance:
    """1 for a trajectory that meets a `bad` cell or leaves the window before it meets a `good` one.

    A trajectory that does neither counts `otherwise`.
    """

    bad: Mask
    good: Mask
    otherwise: float
    tolerance: float = 1e-8
    spacing: float = 1.7

    def _settle(self, values: Array | float) -> Bound:
        return Bound(np.where(self.bad, 1.0, np.where(self.good, 0.0, values)), 1.0)

    def at_end(self) -> Bound:
        return self._settle(self.otherwise)

    def at_step(self, step: int, expected: Array, later: Bound) -> Bound:
        return self._settle(np.clip(expected, 0.0, 1.0))


@dataclass(frozen=True, eq=False)
class Excess:
    """`sign * x[axis] - level` at the last step, or 0 if the state has left the domain before.

    With `earlier` levels, one for each step, an opponent may instead stop at any step and take the
    excess over its level. Stopping at a fixed step is one way to play, so that single value bounds
    the expected excess at every step.

    Off the window the excess is at most its value at the edge plus the distance. A step back turns
    `ceiling + slope d` into `ceiling + slope (offset + gain d)`, by the `drift`. Ceilings are not
    negative, so they also cover the 0 outside the domain.
    """

    grid: Grid
    drift: Drift
    axis: int
    sign: float
    level: float
    earlier: Array | None = None
    spacing: float = 5.0

    @property
    def tolerance(self) -> float:
        return 0.05 * float(self.grid.width[self.axis])

    def _over(self, level: float) -> Bound:
        ends = self.sign * np.linspace(self.grid.low, self.grid.high, self.grid.count + 1)
        tops = (np.maximum(ends[:-1], ends[1:]) + 2 * self.grid.pad)[:, self.axis] - level
        column = tops.reshape((-1,) + (1,) * (len(self.grid.shape) - 1 - self.axis))
        return Bound(np.broadcast_to(column, self.grid.shape), max(float(tops.max()), 0.0), 1.0)

    def at_end(self) -> Bound:
        return self._over(self.level)

    def at_step(self, step: int, expected: Array, later: Bound) -> Bound:
        ceiling, slope = later.ceiling, later.slope
        if slope:
            ceiling, slope = ceiling + slope * self.drift.offset, slope * self.drift.gain
        values = np.minimum(expected, ceiling)
        if self.earlier is None:
            return Bound(values, ceiling, slope)
        now = self._over(self.earlier[step])
        return Bound(np.maximum(values, now.values), max(ceiling, now.ceiling), max(slope, 1.0))


def is_constant(actions: Array) -> bool:
    return bool((actions == actions[:1]).all())


def recurse(
    system: System,
    initial: AmbiguityBall,
    actions: Array,
    grid: Grid,
    outcomes: Mapping[Key, Outcome],
    advance: Callable[[int], None],
    starts: Array | None = None,
) -> dict[Key, Array]:
    """Bound each outcome's expectation for every horizon from 0, in one pass back from the end.

    If the action never changes, the bound `k` steps before the end is that of the horizon `k`.
    Otherwise only the full horizon is found, and the others are infinite. Mass that escaped before
    the start may have any outcome from 0 to the ceiling. With the rows `[low, high]` as
    `starts`, the bounds hold for `initial` moved by any vector in that box.
    """
    steps, constant, cells = len(actions), is_constant(actions), grid.boxes()
    moves = np.zeros((2, system.state_dim)) if starts is None else starts
    start, branches = WorstCase(initial, grid, moves[:1], moves[1:]), Branches(system.graph)
    bounds = {key: outcome.at_end() for key, outcome in outcomes.items()}
    results = {key: np.full(steps + 1, np.inf) for key in outcomes}
    for horizon in range(steps + 1):
        step = steps - horizon
        if horizon == 1 or (horizon and not np.array_equal(actions[step], actions[step + 1])):
            images = cell_images(branches, *cells, actions[step])
            transition = WorstCase(system.noise, grid, images.low, images.high)
        for key, outcome in outcomes.items():
            bound = bounds[key]
            if horizon:
                cases = transition(bound, outcome.tolerance, outcome.spacing)
                expected = np.maximum.reduceat(cases, images.starts).reshape(grid.shape)
                bound = bounds[key] = outcome.at_step(step, expected, bound)
            if constant or horizon == steps:
                lost = initial.escaped * max(bound.ceiling, bound.depth) if initial.escaped else 0
                results[key][horizon] = start(bound, 0.01 * outcome.tolerance)[0] + lost
        advance(horizon)
    return results
