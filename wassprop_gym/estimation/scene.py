"""One environment's specification as kernels read it, and the time since it was given."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym._jit.references import by_reference
from wassprop_gym.clearance.strides import ClearanceWork, empty_clearance_work
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.model import Model
from wassprop_gym.hazards import Hazards, HazardWork, empty_work, pack_spec
from wassprop_gym.methods.path.bound import PathWork, empty_path_work
from wassprop_gym.regions import Box, Moving, ReachAvoid, Region, require_spec
from wassprop_gym.regions.shape import Shape

UPCOMING = -1  # the clock of a specification that begins with the next measurement
_MOST_LAYOUTS = 64


class Regions(NamedTuple):
    """`stated` has the specification and the domain. `hazards` has all that plans must avoid."""

    hazards: Hazards
    stated: Hazards


@by_reference
class PackedSpec(NamedTuple):
    hazards: Hazards
    stated: Hazards
    clock: NDArray[np.int64]  # one entry: the steps since it was given, or since the last reset
    works: Roster  # of `HazardWork`, for each thread
    paths: Roster  # of `PathWork`, likewise
    clearances: Roster  # of `ClearanceWork`


class Scene(NamedTuple):
    """Hazards at the present step, and one thread's memory for judging them."""

    hazards: Hazards
    stated: Hazards
    clock: int
    work: HazardWork
    path: PathWork
    clearance: ClearanceWork


@driver
def scene_of(spec: PackedSpec, thread: int) -> Scene:
    work, path = member(spec.works, thread), member(spec.paths, thread)
    return Scene(
        spec.hazards, spec.stated, spec.clock[0], work, path, member(spec.clearances, thread)
    )


def _within_a_turn(region: Region, dim: int, axis: int) -> Shape | None:
    """Return the part of a region that a wrapped reading of this coordinate can lie in."""
    shape = region.in_states(dim).base
    if shape.of is not None or axis not in shape.reads(dim):
        return None
    low, high = shape.span(dim, axis)
    signed = min(abs(low), abs(high)) <= math.pi
    if low >= 0 and high <= math.tau:
        return shape.on_circle(dim, axis, False)
    if signed and isinstance(shape, Box):  # a side past the seam is as good as none
        along = np.equal(shape.coordinates(dim), axis)
        shape = Box(
            np.where(along & (shape.low < -math.pi), -np.inf, shape.low),
            np.where(along & (shape.high > math.pi), np.inf, shape.high),
            dims=shape.dims,
        )
    elif math.tau <= high - low < math.inf:
        return None
    return shape.on_circle(dim, axis, False) if signed else None


def _turned(region: Region, shape: Shape, dim: int, axis: int, turns: int) -> Region:
    moved = shape.moved(turns * math.tau * np.equal(shape.coordinates(dim), axis), 0.0)
    pulled = region.in_states(dim)
    return pulled.carrying(moved, dim) if isinstance(pulled, Moving) else moved


def _across_seams(spec: ReachAvoid, dim: int, axis: int) -> Iterator[Region]:
    for region in spec.avoid:
        if shape := _within_a_turn(region, dim, axis):
            yield from (_turned(region, shape, dim, axis, turns) for turns in (-1, 1))


def with_seams(spec: ReachAvoid, system: System, periodic: NDArray[Any]) -> ReachAvoid:
    """Make a specification hold whether or not the environment wraps an undeclared angle.

    Where `f` is periodic in a coordinate, a state that passes the seam may come back on the other
    side. So each obstacle also stands a turn away, and a limit on one side ends at the seam. Limits
    that are more than a turn apart say that the coordinate does not wrap.
    """
    dim, found = system.state_dim, spec
    for axis in np.flatnonzero(periodic).tolist():
        low, high = (side[axis] for side in known_limits(system, spec))
        if axis in system.angles or math.isfinite(high - low):
            continue
        limit, copies = found.stay_in, list(_across_seams(spec, dim, axis))
        if limit is not None and (shape := _within_a_turn(limit, dim, axis)):
            limit = _turned(limit, shape, dim, axis, 0)
        if copies or limit is not found.stay_in:
            found = ReachAvoid([*found.avoid, *copies], found.reach, limit)
    return found


def read_spec(spec: ReachAvoid, system: System, periodic: NDArray[Any] | None) -> Regions:
    """`periodic` marks the coordinates that may wrap, or is None if none does."""
    require_spec(spec)
    place = system.state_dim, system.domain, system.angles
    stated = pack_spec(spec, *place)
    wider = spec if periodic is None else with_seams(spec, system, periodic)
    return Regions(stated if wider is spec else pack_spec(wider, *place), stated)


def layout_of(hazards: Hazards) -> tuple[Any, ...]:
    """Return a key that is the same for hazards which differ only in their numbers."""
    direct, mapped, nodes = hazards.direct, hazards.mapped, hazards.features.nodes.tobytes()
    heads = direct.heads.tobytes(), mapped.heads.tobytes()
    return *heads, direct.rows.shape, mapped.rows.shape, nodes


class SpecPacker:
    """Hazards of one layout share their working memory."""

    def __init__(self, model: Model, room: int, threads: int) -> None:
        self._model, self._room, self._threads = model, room, threads
        self._works: dict[tuple[Any, ...], tuple[Roster, Roster, Roster]] = {}

    def __call__(self, hazards: Hazards, stated: Hazards, clock: int = 0) -> PackedSpec:
        layout = layout_of(hazards)
        if layout not in self._works:
            if len(self._works) >= _MOST_LAYOUTS:
                del self._works[next(iter(self._works))]
            self._works[layout] = self._allocate(hazards)
        return PackedSpec(hazards, stated, np.array([clock]), *self._works[layout])

    def _allocate(self, hazards: Hazards) -> tuple[Roster, Roster, Roster]:
        model, threads = self._model, range(self._threads)
        paths = model.ahead.exact, model.ahead.misread, model.acting.exact
        largest = max(paths, key=lambda path: len(path.loop.graph.nodes))
        steps = model.memory + model.horizon if model.by_paths else 0
        return (
            Roster(empty_work(hazards, self._room) for _ in threads),
            Roster(empty_path_work(largest, hazards, steps) for _ in threads),
            Roster(empty_clearance_work(hazards) for _ in threads),
        )
