"""Cap the radii of a map that jumps, by a second moment from the backward recursion.

A ball may spend its whole radius on crossing a jump, at every step, until it is wider than the
map's range. The grid knows how little mass can take the other side.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, around_zero
from wassprop_gym.dynamics.graph.nodes import has_jumps
from wassprop_gym.methods.findings import Link
from wassprop_gym.methods.grid.branches import Branches
from wassprop_gym.methods.grid.cells import Grid
from wassprop_gym.methods.grid.findings import surveyed
from wassprop_gym.methods.grid.images import cell_images, image
from wassprop_gym.methods.grid.recursion import is_constant, recurse
from wassprop_gym.methods.grid.window import place_grid
from wassprop_gym.methods.grid.worst_case import Bound
from wassprop_gym.methods.moments import capped_radius
from wassprop_gym.methods.quantized.step import is_tame
from wassprop_gym.methods.sources import next_split
from wassprop_gym.methods.task import Task

_MOST_DIM = 2
_MOST_STEPS = 200
_FUTILE = 0.5  # a radius of this share of the range's diameter says next to nothing


@dataclass(frozen=True, eq=False)
class _Bounded:
    """A function of the last state, between 0 and 1, which is at most `values` on the cells."""

    values: Array
    tolerance: float = 1e-5
    spacing: float = 2.0

    def at_end(self) -> Bound:
        return Bound(self.values, 1.0)

    def at_step(self, step: int, expected: Array, later: Bound) -> Bound:
        return Bound(np.clip(expected, 0.0, 1.0), 1.0)


def _farthest(low: Array, high: Array, anchor: Array) -> Array:
    """Return the greatest squared distance from the anchor to each box."""
    return np.asarray((np.maximum(anchor - low, high - anchor) ** 2).sum(axis=-1))


def _reaches(task: Task, grid: Grid, anchor: Array, ends: tuple[Array, Array]) -> Array:
    """Bound `|f(X_k) - anchor|_2` for each step `k` before the last.

    Its square is the mean of a function of `X_k` that is bounded, since the image of `f` lies
    between the `ends`. Mass that has left the domain counts as 0 in a ball, and as more here.
    """
    system, most = task.widened, float(_farthest(*ends, anchor))
    images = cell_images(Branches(system.graph), *grid.boxes(), task.plan[-1])
    squares = np.maximum.reduceat(_farthest(images.low, images.high, anchor), images.starts)
    outcome = _Bounded(np.fmin(squares / most, 1.0).reshape(grid.shape))
    start = task.initial if task.sure_starts is None else around_zero(system.state_dim)
    found = recurse(
        system, start, task.plan[:-1], grid, {0: outcome}, lambda _: None, task.sure_starts
    )
    return np.asarray(np.sqrt(most * found[0].clip(0)) * (1 + 1e-12))


def with_grid_moments(task: Task, tube: Iterable[Link]) -> Iterable[Link]:
    """Return the tube, with the moment cap from the grid if its last ball is futile."""
    system = task.widened
    serves = system.state_dim <= _MOST_DIM and task.order == 2 and 0 < task.steps <= _MOST_STEPS
    if not (serves and has_jumps(system.graph) and is_constant(task.plan)):
        return tube
    links, ends = list(tube), image(system, system.low, system.high, task.plan)
    last = links[-1][0]
    if not (is_tame(last.center) and 0 < _FUTILE * math.dist(*ends) < last.radius):
        return links
    if not (placed := place_grid(system, surveyed(task), None, task.plan, None)):
        return links
    anchor = last.center.mean - system.noise.center.mean
    for step, reach in enumerate(_reaches(task, placed[0], anchor, ends), 1):
        ball = links[step][0]
        radius = capped_radius(ball.center, system.noise, [(anchor, reach)])
        if is_tame(ball.center) and radius < ball.radius:
            split = {"moment cap": radius - system.noise.radius, "noise": system.noise.radius}
            capped = AmbiguityBall._computed(ball.center, radius, 2, escaped=ball.escaped)
            links[step] = capped, next_split({}, split, radius)
    return links
