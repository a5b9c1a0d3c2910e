"""One environment's specification, and the time since it was given."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._jit.compile import interpreted
from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import is_fixed
from wassprop_gym.dynamics.system import System
from wassprop_gym.hazards import Hazards, HazardWork, empty_work, pack_spec
from wassprop_gym.methods.path.bound import PathWork, empty_path_work
from wassprop_gym.regions import ReachAvoid, require_spec
from wassprop_gym.runtime.model import Model

UPCOMING = -1  # the clock of a task that begins with the next measurement
MOST_LAYOUTS = 64


@by_reference
class Task(NamedTuple):
    hazards: Hazards  # the specification and the domain
    nearby: Hazards  # if it `screens`: a copy, in which a search may ignore some hazards
    screens: bool
    clock: NDArray[np.int64]  # one entry: the steps since it was given, or since the last reset
    works: Roster  # of `HazardWork`, for each thread
    paths: Roster  # of `PathWork`, likewise


class Scene(NamedTuple):
    """Hazards at the present step, and one thread's memory for judging them."""

    hazards: Hazards
    clock: int
    work: HazardWork
    path: PathWork


@driver
def scene_of(task: Task, thread: int) -> Scene:
    work, path = member(task.works, thread), member(task.paths, thread)
    return Scene(task.hazards, task.clock[0], work, path)


def read_spec(spec: ReachAvoid, system: System) -> Hazards:
    require_spec(spec)
    return pack_spec(spec, system.state_dim, system.domain, system.angles)


def layout_of(hazards: Hazards) -> tuple[Any, ...]:
    """Return a key that is the same for hazards which differ only in their numbers."""
    direct, mapped, nodes = hazards.direct, hazards.mapped, hazards.features.nodes.tobytes()
    return (
        direct.heads.tobytes(),
        direct.rows.shape,
        mapped.heads.tobytes(),
        mapped.rows.shape,
        nodes,
    )


class TaskMaker:
    """Hazards of one layout share their working memory."""

    def __init__(self, model: Model, room: int, threads: int) -> None:
        self._model, self._room, self._threads = model, room, threads
        self._works: dict[tuple[Any, ...], tuple[Roster, Roster]] = {}
        # Screening pays if searches are long, and a traced controller keeps the paths close.
        several = len(model.actions.rest) > 1
        close = model.traced and not (model.refines or model.rests)
        self._screens = model.shielded and several and close

    def __call__(self, hazards: Hazards, clock: int = 0) -> Task:
        direct, mapped, nearby = hazards.direct, hazards.mapped, hazards
        screens = self._screens and len(mapped.heads) == 0 and bool(interpreted(is_fixed)(direct))
        if screens:
            nearby = hazards._replace(direct=direct._replace(heads=direct.heads.copy()))
        layout = layout_of(hazards)
        if layout not in self._works:
            if len(self._works) >= MOST_LAYOUTS:
                del self._works[next(iter(self._works))]
            self._works[layout] = self._allocate(hazards)
        return Task(hazards, nearby, screens, np.array([clock]), *self._works[layout])

    def _allocate(self, hazards: Hazards) -> tuple[Roster, Roster]:
        model, threads = self._model, range(self._threads)
        paths = model.ahead.exact, model.ahead.misread, model.acting.exact
        largest = max(paths, key=lambda path: len(path.loop.graph.nodes))
        steps = model.memory + model.horizon if model.by_paths else 0
        works = Roster(empty_work(hazards, self._room) for _ in threads)
        return works, Roster(empty_path_work(largest, hazards, steps) for _ in threads)
