"""Where a plant can rest, and in which coordinates it can rest anywhere. This only steers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.controls import Controls, clipped
from wassprop_gym.backups.faces import faces_near
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Number, Tape
from wassprop_gym.hazards import Hazards
from wassprop_gym.regions import ReachAvoid

_REACH_STEPS = 20
_SETTLING_STEPS = 300
_MOST_DOUBT = 1e-5  # so that a coarse model's error hides no real motion


class Equilibrium(NamedTuple):
    """`f(x, u)` is about `state + drift (x - state) + push (u - action)`."""

    state: Array
    action: Array
    drift: Array
    push: Array
    ranges: Array  # how far each action can move from there
    scales: Array  # of each coordinate: the distance to its limit, or how far the actions take it
    free: list[int]  # the coordinates in which the plant rests anywhere
    drifting: list[int]  # those of them in which no fixed gain can hold it
    parameters: list[int]  # those of them that never change, but on which the dynamics depend
    normals: Array  # of the hazards around it
    margins: Array


def references(low: Array, high: Array) -> Iterator[Array]:
    """Yield places to look for a rest near: the limits' middle, zero, one, and scattered ones."""
    bounded, zero = np.isfinite(low) & np.isfinite(high), np.clip(0.0, low, high)
    with np.errstate(invalid="ignore"):
        inside = np.where(low >= 0, 2 * low + 1, np.where(high <= 0, 2 * high - 1, 0.0))
        middle = np.where(bounded, (low + high) / 2, inside)
        half = np.where(bounded, (high - low) / 2, 1 + np.abs(middle))
    yield from (middle, zero, np.where(bounded | (inside != 0), middle, np.clip(1.0, low, high)))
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


def _sort_coordinates(
    plant: Graph, point: Array, scales: Array, effort: Array, doubt: Array
) -> tuple[list[int], list[int], list[int]]:
    """Return the free coordinates, the drifting ones, and the parameters.

    A coordinate is free if, with it moved, the plant still rests and answers as it did. The answer
    of other such coordinates may change, as a robot's place does with its heading: those drift.
    A plant that strays by less than `doubt`, as a fitted one does by chance, still rests.
    """
    dim, slopes = len(effort), _slopes(plant, point, 1e-4 * scales)
    rests, changes = np.zeros(dim, bool), np.zeros((2, dim, dim))
    for i in range(dim):
        moved = [
            point + side * scales[i] * np.eye(len(point))[i] for side in (-0.8, -0.3, 0.45, 0.8)
        ]
        strays = evaluate(plant, moved) - evaluate(plant, point[None]) - (moved - point)[:, :dim]
        rests[i] = (np.abs(strays) <= doubt + np.minimum(0.03 * effort, 3e-3 * scales[:dim])).all()
        change = np.max([abs(_slopes(plant, each, 1e-4 * scales) - slopes) for each in moved], 0)
        changes[:, i] = change[:, dim:] @ scales[dim:], change @ scales
    stuck = effort <= 1e-6 * scales[:dim]
    alike = (changes[0][:, ~rests] <= 0.3 * effort[~rests]).all(axis=1)
    free = rests & (alike | stuck)
    turns = (~(changes[1][free & ~stuck] <= 0.3 * effort)).any(axis=0)
    matters = ~(changes[1] <= 0.01 * effort).all(axis=1)
    masks = free, free & (stuck | turns), free & stuck & matters
    return tuple(np.flatnonzero(mask).tolist() for mask in masks)  # type: ignore[return-value]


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
    doubt = np.fmin(system.error_at(state, action), _MOST_DOUBT)
    kinds = _sort_coordinates(plant, point, np.r_[scales, ranges], effort, doubt)
    faces = faces_near(hazards, state)
    return Equilibrium(state, action, drift, push, ranges, scales, *kinds, *faces)


def find_equilibria(
    system: System,
    plant: Graph,
    controls: Controls,
    spec: ReachAvoid,
    hazards: Hazards,
    near: Sequence[Array] = (),
) -> Iterator[Equilibrium]:
    """Yield rests that the actions can hold, and that are safe or can be had anywhere.

    Those `near` some states come first.
    """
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
    for reference in (*near, *references(*limits)):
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


def ends_under(
    system: System, plant: Graph, controls: Controls, spec: ReachAvoid, law: Callable[[Array], Any]
) -> list[Array]:
    """Return where some runs under any law have come to, without noise."""
    ends = []
    for state in list(references(*known_limits(system, spec)))[:3]:
        for _ in range(_SETTLING_STEPS):
            row = np.r_[state, np.clip(law(state), controls.low, controls.high)]
            state = evaluate(plant, row[None])[0] + system.noise.center.mean
            if not np.abs(state - row[: len(state)]).max() > 1e-9 * np.abs(state).max():
                break
        ends += [state] if np.isfinite(state).all() else []
    return ends


def rest_under(
    system: System, plant: Graph, controls: Controls, spec: ReachAvoid, hazards: Hazards, law: Graph
) -> Equilibrium | None:
    """Find a rest of the plant under a traced law. The free coordinates that it ignores drift."""
    dim, limits = system.state_dim, np.array(known_limits(system, spec))
    tape, mean = Tape(dim, 0), system.noise.center.mean
    state: list[Number] = list(tape.inputs)
    action = clipped(replay(law, state), controls)
    loop = tape.finish([*replay(plant, [*state, *action]), *action])
    scales = np.where(np.isfinite(limits).all(axis=0), np.ptp(limits, axis=0) / 2, 1.0) + 1e-300
    later = points = np.array(list(references(*limits)))
    for _ in range(_SETTLING_STEPS):
        later = evaluate(loop, later)[:, :dim] + mean
    for start in (*later[:2], *points, *later[2:]):
        point = settle(loop, start, mean, scales) if np.isfinite(start).all() else None
        if point is not None and ((limits[0] <= point) & (point <= limits[1])).all():
            held = evaluate(loop, point[None])[0, dim:]
            rest = describe(system, plant, controls, hazards, limits, np.r_[point, held])
            moved = evaluate(loop, point + 0.5 * np.diag(rest.scales))[:, dim:]
            ignored = np.all(np.abs(moved - held) <= 1e-3 * rest.ranges, axis=1)
            free = [i for i in rest.free if ignored[i]]
            return rest._replace(free=free, drifting=free)
    return None
