"""Where a plant can rest, and in which coordinates it can rest anywhere. This only steers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.episodes.controls import Controls
from wassprop_gym.episodes.probes import faces_near
from wassprop_gym.hazards import Hazards
from wassprop_gym.regions import Box, Circle, ReachAvoid

_REACH_STEPS = 20


class Equilibrium(NamedTuple):
    """`f(x, u)` is about `state + drift (x - state) + push (u - action)`."""

    state: Array
    action: Array
    drift: Array
    push: Array
    ranges: Array  # how far each action can move from there
    scales: Array  # of each coordinate: the distance to its limit, or how far the actions take it
    free: list[int]  # the coordinates in which the plant rests anywhere
    normals: Array  # of the hazards around it
    margins: Array


def known_limits(system: System, spec: ReachAvoid) -> tuple[Array, Array]:
    """Return a box around the safe states, from the domain and a plain `stay_in`."""
    low, high, region = system.low.copy(), system.high.copy(), spec.stay_in
    if isinstance(region, Circle) and region.of is None:
        region = Box(region.center - region.radius, region.center + region.radius, region.dims)
    if isinstance(region, Box) and region.of is None:
        lower, upper = np.array(region.limits(system.state_dim))
        for i in system.angles:
            if np.isfinite([low[i], high[i], lower[i], upper[i]]).all():
                turns = np.round((low[i] + high[i] - lower[i] - upper[i]) / (2 * math.tau))
                lower[i], upper[i] = lower[i] + turns * math.tau, upper[i] + turns * math.tau
        low, high = np.maximum(low, lower), np.minimum(high, upper)
    return low, high


def references(low: Array, high: Array, start: Array | None = None) -> Iterator[Array]:
    """Yield places to look for a rest near: the limits' middle, zero, and then scattered ones."""
    bounded, zero = np.isfinite(low) & np.isfinite(high), np.clip(0.0, low, high)
    with np.errstate(invalid="ignore"):
        inside = np.where(low >= 0, 2 * low + 1, np.where(high <= 0, 2 * high - 1, 0.0))
        middle = np.where(bounded, (low + high) / 2, inside)
        half = np.where(bounded, (high - low) / 2, 1 + np.abs(middle))
    yield from (middle, zero) if start is None else (middle, zero, start)
    for offset in np.random.default_rng(0).uniform(-1, 1, (12, len(low))):
        yield np.clip(middle + half * offset, low, high)


def settle(graph: Graph, point: Array, mean: Array, scales: Array) -> Array | None:
    """Move a point by Gauss-Newton steps until the map holds its first coordinates still."""
    size = len(mean)
    for _ in range(40):
        values, slopes = linearize(graph, point[None])
        gap = (values[0, :size] + mean - point[:size]) / scales[:size]
        matrix = (slopes[0, :size] - np.eye(size, len(point))) * scales / scales[:size, None]
        if not np.isfinite(matrix).all() or not np.isfinite(gap).all():
            return None
        move = np.linalg.lstsq(matrix, -gap, rcond=1e-4)[0]
        point = point + scales * move / max(1.0, np.abs(move).max())
        if np.abs(move).max() < 1e-10:
            break
    return point if np.abs(gap).max() < 1e-3 else None


def _settle_within(
    plant: Graph, start: Array, mean: Array, scales: Array, lows: Array, highs: Array
) -> Array | None:
    """Find a rest within limits. If the first is not, let the unlimited coordinates move more."""
    for freedom in (1.0, 1e2, 1e4):
        loose = np.where(np.isfinite(highs - lows), scales, freedom * scales)
        point = settle(plant, start, mean, loose)
        point = point if point is None or freedom == 1 else settle(plant, point, mean, scales)
        slack = 1e-9 * scales
        if point is not None and ((lows - slack <= point) & (point <= highs + slack)).all():
            return point
    return None


def _slopes(plant: Graph, point: Array, nudges: Array) -> Array:
    """Take the steeper of the two sides' slopes, since a plant may rest against a stop."""
    values = evaluate(plant, point + np.vstack([np.diag(nudges), -np.diag(nudges)]))
    up, down = np.split(values - evaluate(plant, point[None]), 2)
    kinked = np.abs(up + down) > 0.2 * np.abs(up - down)
    change = np.where(kinked, np.where(np.abs(up) > np.abs(down), up, -down), (up - down) / 2)
    return np.asarray(change.T / nudges)


def reach(drift: Array, push: Array, steps: int) -> Array:
    """Return about how far pushes of size 1 move each coordinate in so many steps."""
    total = np.zeros(len(drift))
    calm = drift / max(np.abs(np.linalg.eigvals(drift)).max(), 1.0)
    for _ in range(steps):
        total, push = total + np.abs(push).sum(axis=1), calm @ push
    return total


def _free_coordinates(plant: Graph, point: Array, scales: Array, effort: Array) -> list[int]:
    """A coordinate is free if, with it moved, the plant still rests and answers as it did."""
    dim, free = len(effort), []
    slopes = _slopes(plant, point, 1e-4 * scales)
    for i in range(dim):
        moved = [point + side * scales[i] * np.eye(len(point))[i] for side in (-0.8, 0.8)]
        strays = np.abs(
            evaluate(plant, moved) - evaluate(plant, point[None]) - (moved - point)[:, :dim]
        )
        changes = [
            np.abs(_slopes(plant, each, 1e-4 * scales) - slopes)[:, dim:] @ scales[dim:]
            for each in moved
        ]
        if (strays <= np.minimum(0.03 * effort, 3e-3 * scales[:dim])).all() and (
            np.array(changes) <= 0.3 * effort
        ).all():
            free.append(i)
    return free


def describe(
    system: System, plant: Graph, controls: Controls, hazards: Hazards, limits: Array, point: Array
) -> Equilibrium:
    """Linearise the plant at a rest `[x, u]`."""
    dim = system.state_dim
    state, action = point[:dim], point[dim:]
    room = np.minimum(state - limits[0], limits[1] - state)
    ranges = np.minimum(action - controls.low, controls.high - action)
    ranges = np.where(
        np.isfinite(ranges), np.maximum(ranges, 0.1 * (controls.high - controls.low)), 1.0
    )
    ranges = np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
    bounded = np.isfinite(room) & (room > 0)
    drift, push = np.hsplit(
        _slopes(plant, point, 1e-5 * np.r_[np.where(bounded, room, 1.0), ranges]), [dim]
    )
    noise = np.sqrt(np.diagonal(system.noise.center.covariance)) + system.noise.spread
    moved = reach(drift, np.hstack([push * ranges, 10 * np.diag(noise)]), _REACH_STEPS)
    scales = np.where(bounded, room, np.where(moved > 0, moved, 1.0))
    effort = reach(drift, push * ranges, min(dim, 4)) / min(dim, 4) + 1e-9 * scales
    free = _free_coordinates(plant, point, np.r_[scales, ranges], effort)
    return Equilibrium(
        state, action, drift, push, ranges, scales, free, *faces_near(hazards, state)
    )


def find_equilibria(
    system: System, plant: Graph, controls: Controls, spec: ReachAvoid, hazards: Hazards
) -> Iterator[Equilibrium]:
    """Yield rests that the actions can hold, and that are safe or can be had anywhere."""
    limits, dim = np.array(known_limits(system, spec)), system.state_dim
    lows, highs = np.r_[limits[0], controls.low], np.r_[limits[1], controls.high]
    scales = np.where(np.isfinite(highs - lows) & (highs > lows), (highs - lows) / 2, 1.0)
    scales[dim:] *= 0.3  # a rest is better for leaving the actions room
    resting = next(references(controls.low, controls.high))
    resting = np.where(
        np.isfinite(controls.high - controls.low),
        resting,
        np.clip(0.0, controls.low, controls.high),
    )
    seen: list[Array] = []
    for reference in references(*limits):
        start, mean = np.r_[reference, resting], system.noise.center.mean
        if (point := _settle_within(plant, start, mean, scales, lows, highs)) is None:
            continue
        point = np.clip(np.where(np.abs(point) < 1e-12 * scales, 0.0, point), lows, highs)
        if not any(np.allclose(point / scales, other / scales, atol=1e-3) for other in seen):
            seen.append(point)
            rest = describe(system, plant, controls, hazards, limits, point)
            movable = np.abs(rest.normals[:, rest.free]).sum(axis=1) > 0
            if ((rest.margins > 0) | movable | (bool(rest.free) & ~rest.normals.any(axis=1))).all():
                yield rest
