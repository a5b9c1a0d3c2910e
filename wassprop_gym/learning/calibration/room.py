"""A specification, reduced to what steers the search for a backup. No claim rests on it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.graph.nodes import list_nodes
from wassprop_gym.hazards.features import trace_features
from wassprop_gym.learning.model.transitions import wrapped
from wassprop_gym.regions import Box, Moving, ReachAvoid, Region
from wassprop_gym.regions.polytope import Faceted

_FORESIGHT = 3
_BEYOND = 1.5  # a path that crowds a wall by more is no worse


class _Gauge(NamedTuple):
    """Some affine functions of the state, or of its image under `of`."""

    of: Callable[[Array], Array] | None
    matrix: Array
    offset: Any

    def __call__(self, states: Array) -> Array:
        return (states if self.of is None else self.of(states)) @ self.matrix.T - self.offset


def _space(region: Region, dim: int) -> tuple[Any, Any, int]:
    """Return a region's shape, its function, and the dimension in which it is convex."""
    shape = region.in_states(dim).base
    of = None if shape.of is None else trace_features(shape.of, dim)
    return shape, of, dim if of is None else of.size


def _faces(shape: Any, size: int) -> tuple[Array, Array]:
    return (shape if isinstance(shape, Faceted) else Box(*shape.extent(size))).faces(size)


def coordinates_read(spec: ReachAvoid, dim: int) -> set[int]:
    """Return the coordinates on which a violation depends."""
    found: set[int] = set()
    for region in (*spec.avoid, *filter(None, [spec.stay_in])):
        shape = region.in_states(dim).base
        if shape.of is None:
            found.update(shape.reads(dim))
            continue
        graph = trace_features(shape.of, dim).graph
        needed = set(graph.outputs[shape.reads(len(graph.outputs))].tolist())
        for index, node in reversed(list(enumerate(list_nodes(graph)))):
            needed.update(node.arguments if index in needed else ())
        found.update(index for index in needed if index < dim)
    return found


class Room:
    """*Walls* bound a quantity, such as a tilt or a speed. Other hazards are *obstacles*.

    A wall's crowding is 0 at the usual `start`, and 1 at the wall. Obstacles may stand anywhere, so
    what counts for them is how far the plant travels, in units of the spread of `states`.
    """

    def __init__(
        self, spec: ReachAvoid, start: Array, states: Array, angles: tuple[int, ...]
    ) -> None:
        self.spec, self.start, self.angles = spec, start, angles
        self._walls: list[_Gauge] = []
        places: dict[Any, _Gauge] = {}
        for region in (*spec.avoid, *filter(None, [spec.stay_in])):
            shape, of, size = _space(region, len(start))
            if not self._add_walls(region, region is spec.stay_in):
                axes = np.eye(size)[shape.reads(size)]
                spread = np.linalg.norm(_Gauge(of, axes, 0.0)(states).std(axis=0)) + 1e-30
                places[id(of), axes.tobytes()] = _Gauge(of, axes / spread, 0.0)
        self._places, self._spread = list(places.values()), states.std(axis=0) + 1e-30

    @property
    def has_walls(self) -> bool:
        return bool(self._walls)

    @property
    def has_obstacles(self) -> bool:
        return bool(self._places)

    def _add_walls(self, region: Region, is_inside: bool) -> bool:
        shape, of, size = _space(region, len(self.start))
        normals, offsets = _faces(shape, size)
        start = self.start if of is None else of(self.start)
        if not len(normals):
            return is_inside
        if not is_inside and (isinstance(region, Moving) or np.linalg.matrix_rank(normals) > 1):
            return False
        turn = math.tau * (of is None and bool(normals[:, self.angles].any()))
        gaps = (offsets - normals @ start) * (1 if is_inside else -1)
        gaps = gaps % turn if turn else gaps
        slopes = (normals * (1 if is_inside else -1))[gaps > 0] / gaps[gaps > 0, None]
        if len(slopes):
            self._walls.append(_Gauge(of, slopes, slopes @ start))
        return len(slopes) > 0

    def _near(self, states: Array, origin: Array) -> Array:
        if not self.angles:
            return states
        near = states.copy()
        near[..., self.angles] = origin[..., self.angles] + wrapped(
            (states - origin)[..., self.angles]
        )
        return near

    def crowding(self, states: Array) -> Array:
        """Return a column for each wall, and one of zeros."""
        near = self._near(states, self.start)
        return np.concatenate([*(wall(near) for wall in self._walls), 0 * states[..., :1]], axis=-1)

    def prospect(self, earlier: Array, later: Array) -> Array:
        """Return the most crowding in a few steps' time, at the pace of this one."""
        before, after = self.crowding(np.array([earlier, later]))
        return np.asarray((after + _FORESIGHT * np.maximum(after - before, 0)).max(axis=-1))

    def _travel(self, states: Array, origin: Array) -> Array:
        near = self._near(states, origin)
        gaps = (np.linalg.norm(place(near) - place(origin), axis=-1) for place in self._places)
        return sum(gaps, np.zeros(states.shape[:-1]))

    def lost(self, paths: Array) -> Array:
        """Return the room that paths `(steps, ..., n)` have lost to each wall, and by travel."""
        travel = self._travel(paths, paths[0])[..., None]
        most = np.maximum.accumulate(np.concatenate([self.crowding(paths), travel], axis=-1))
        return np.asarray(most - most[0])

    def cost(self, paths: Array) -> Array:
        """Charge paths for lost room, for time beyond a wall, and for not having come to rest."""
        crowding, late = self.crowding(paths).clip(0, _BEYOND), 2 * len(paths) // 3
        beyond = np.maximum.accumulate(crowding.max(axis=-1) >= 1).mean(axis=0)
        drift = np.maximum(crowding[late:].max(axis=0) - crowding[late], 0).sum(axis=-1)
        drift += 3 * self._travel(paths[-1], paths[late])
        if not self._places:
            moved = np.abs(self._near(paths[-1], paths[late]) - paths[late]) / self._spread
            drift += 0.1 * np.minimum(moved.max(axis=-1), 2)
        ending = crowding[late:].mean(axis=0)  # a backup that leads back from a wall regains room
        share = 0.0 if self._places else 0.3 / (crowding.max(axis=0) + 0.02)
        ending = (ending * (0.2 * ending + share)).sum(axis=-1)
        lost = (crowding.max(axis=0) ** 2 - crowding[0] ** 2).sum(axis=-1)
        lost += self._travel(paths, paths[0]).max(axis=0)
        return np.nan_to_num(lost + 2 * beyond + drift + ending, nan=1e3)

    def weights(self, spread: Array) -> Array:
        """Return about how much a unit of each coordinate crowds the walls."""
        moves = np.diag(0.1 * spread)
        crowding = [np.abs(self.crowding(self.start + side * moves)) for side in (1, -1)]
        return np.asarray(np.max(crowding, axis=(0, 2)) / (0.1 * spread))

    def aim(self, spec: ReachAvoid, state: Array, rng: np.random.Generator) -> Callable[..., Array]:
        """Pick a wall or a near obstacle, and return a score that grows as states approach it."""
        walls = self.crowding(state).shape[-1] - 1
        if walls and not (self._places and spec.avoid and rng.random() < 0.7):
            wall = rng.integers(walls)
            return lambda states: self.crowding(states)[..., wall]
        targets = []
        for region in spec.avoid:
            shape, of, size = _space(region, len(state))
            axes, (low, high) = shape.reads(size), shape.extent(size)
            middle = np.clip(state if of is None else of(state), low, high)
            bounded = np.isfinite(low) & np.isfinite(high)
            middle[bounded] = (low[bounded] + high[bounded]) / 2
            targets.append(_Gauge(of, np.eye(size)[axes], middle[axes]))
        if not targets:
            return lambda states: self._travel(states, state)
        target = min(targets, key=lambda each: np.linalg.norm(each(state)) * rng.uniform(1, 2))
        return lambda states: -np.linalg.norm(target(states), axis=-1)
