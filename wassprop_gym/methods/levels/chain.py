"""Balls around the linearized centre, with radii from `polygons`, wherever those are smaller."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry
from wassprop_gym.bounds.gaussian import overshoot_moment
from wassprop_gym.bounds.probability import max_hazard_probability
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, pack_ball
from wassprop_gym.dynamics.graph.nodes import has_jumps, is_affine
from wassprop_gym.methods.auto import with_escaped
from wassprop_gym.methods.findings import Link
from wassprop_gym.methods.levels import polygons
from wassprop_gym.methods.levels.lattice import Lattice, covering_block, find_lattice
from wassprop_gym.methods.linearized.step import LinearizedStep
from wassprop_gym.methods.quantized.step import is_tame, least_radius
from wassprop_gym.methods.sources import next_split
from wassprop_gym.methods.task import Task

_DEVIATIONS = np.arange(2.5, 7, 0.125)
_OVERSHOOT = 0.005  # of what a step adds to the radius
_MOST_CELLS = 2500  # in the box around the centre
_GROWN = 1.5  # how much the gains must have added to a radius before the levels are tried
_REPLAYED = 32  # steps that they then go back
_PATIENCE = 8  # steps that they may go on without being ahead


@entry
def _overshoot(weights: Array, means: Array, deviations: Array, box: Array) -> float:
    """Bound the root mean square distance from a mixture to a box."""
    total = 0.0
    for c in range(len(weights)):
        for i in range(2):
            deviation = deviations[c, i]
            for gap in (means[c, i] - box[0, i], box[1, i] - means[c, i]):
                beyond = overshoot_moment(gap, deviation) if gap >= 0 else deviation**2 + gap**2
                total += weights[c] * (beyond + 1e-16 * deviation**2)
    return math.sqrt(total)


def _enclose_center(
    center: GaussianMixture, lattice: Lattice, limits: Array, wanted: float
) -> tuple[Array, float]:
    """Return the first block of cells that the centre overshoots by little, and by how much."""
    deviations = np.sqrt(np.diagonal(center.covariances, axis1=1, axis2=2))
    weights, means = center.weights.copy(), center.means.copy()
    for count in _DEVIATIONS:
        ends = (means - count * deviations).min(axis=0), (means + count * deviations).max(axis=0)
        block = covering_block(lattice, np.clip(ends, *limits)) + np.array([[1e-6], [-1e-6]])
        box = np.clip(lattice.corner + np.sort(block, axis=0) * lattice.spacing, *limits)
        if (overshoot := _overshoot(weights, means, deviations, box)) <= wanted:
            break
    return box, overshoot


def follow_levels(task: Task, lattice: Lattice, start: Link) -> Iterator[Link]:
    """Yield the balls after `start`, until the centre is too wide for the lattice.

    Let `Y` follow the centre, and `Z` be `Y` clipped to a box of the domain. Follow `e = X - Z`:

        e' = (g(X) - g(Z)) + (f - g)(X) - (f - g)(Z) + (f(Z) + w - Y') + (Y' - Z')

    `map_levels` holds the first term, the lattice's error the next two, and a linearized step from
    the state `Z` the fourth. The radius is that of `e`, plus the centre's overshoot of the box.
    """
    system, (ball, split), action = task.widened, start, task.plan[0]
    step = LinearizedStep(system, action, action, task.components or task.locations)
    limits, floor = np.array([system.low, system.high]), 2 * lattice.error
    radius = least_radius(ball)
    box, overshoot = _enclose_center(ball.center, lattice, limits, _OVERSHOOT * (radius + floor))
    levels = polygons.round_levels(radius + overshoot + floor / 100, lattice)
    while np.prod((box[1] - box[0]) / lattice.spacing + 2) <= _MOST_CELLS:
        escaped = ball.escaped + max_hazard_probability(pack_ball(ball), stay_in=(system.domain,))
        moved = step(AmbiguityBall._computed(ball.center, overshoot, 2), action)
        levels = polygons.map_levels(levels, lattice, box)
        if not (moved.radius + levels.supports.max() < 1e50 and is_tame(moved.center)):
            return
        wanted = _OVERSHOOT * (moved.radius + floor + ball.radius / 20)
        box, overshoot = _enclose_center(moved.center, lattice, limits, wanted)
        added = moved.radius + floor + overshoot
        levels = polygons.add_error(levels, added, lattice)
        radius = polygons.max_radius(levels) + overshoot
        spread = np.minimum(polygons.max_spread(levels) + overshoot, radius)
        ball = AmbiguityBall._computed(moved.center, radius, 2, escaped=escaped, spread=spread)
        own = step.sources["noise"] + step.sources["merge"]
        split = next_split(split, step.sources | {"remainder": max(added - own, 0.0)}, radius)
        yield ball, split


def _serves(task: Task) -> bool:
    system, (low, high) = task.widened, task.limits
    widths, sizes = system.high - system.low, np.maximum(-system.low, system.high)
    return bool(
        system.state_dim == task.order == 2
        and ((widths > np.maximum(1e-6 * sizes, 1e-30)) & (widths < 1e30)).all()
        and (low == high).all()
        and not (has_jumps(system.graph) or is_affine(system.graph))
    )


def _has_grown(task: Task, done: int, split: dict[str, float]) -> bool:
    plain = task.initial.radius + done * task.widened.noise.radius
    return split["initial"] + split["noise"] + split["moment cap"] > _GROWN * plain > 0


def _lesser(link: Link, other: Link) -> Link:
    """Both balls speak of the same surviving mass, so they share the lesser `escaped`."""
    ball, split = other if other[0].radius < link[0].radius else link
    return with_escaped(ball, min(link[0].escaped, other[0].escaped)), split


def with_levels(task: Task, tube: Iterable[Link]) -> Iterator[Link]:
    """Give the lesser of each ball and that of the levels, from when those may be worth their time.

    They serve order 2, and a planar Lipschitz map on a bounded domain, under one action.
    """
    links, recent = iter(tube), collections.deque[Link](maxlen=_REPLAYED)
    for done, link in enumerate(links if _serves(task) else ()):
        if not (done > 1 and _has_grown(task, done, link[1])):
            recent.append(link)
            yield link
            continue
        yield from _overtake(task, recent, itertools.chain([link], links))
    yield from links


def _overtake(task: Task, recent: collections.deque[Link], links: Iterator[Link]) -> Iterator[Link]:
    """Catch up from the first of the `recent` balls. Yield all of `links`, lowered where we can."""
    system, start, behind = task.widened, recent[0], 0
    lattice = find_lattice(system.graph, system.low, system.high, task.plan[0])
    if lattice is not None and start[0].radius < 1e30 and is_tame(start[0].center):
        others = itertools.islice(follow_levels(task, lattice, start), len(recent) - 1, None)
        for link in links:
            other = next(others, None)
            yield link if other is None else _lesser(link, other)
            behind = 0 if other and other[0].radius < 0.97 * link[0].radius else behind + 1
            if behind > _PATIENCE:
                break
    yield from links
