"""How far simulated runs are from violating, and from arriving. It is exact in sign only."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.geometry import AVOID, STAY_IN, TARGET, Geometry, at_step, depth
from wassprop_gym.bounds.motion import after_step
from wassprop_gym.hazards.mapped import look_from
from wassprop_gym.hazards.memory import HazardWork, empty_work
from wassprop_gym.hazards.packed import Hazards
from wassprop_gym.regions.packed import NONE

AT_STEP, IN_TARGET, IN_FLOW, SHARE = range(4)  # the columns of `Clearances.__call__`
_GOLDEN = (math.sqrt(5) - 1) / 2
_SECTIONS = 20


@kernel
def _measure(
    geometry: Geometry, step: int, share: float, point: Array, scratch: Geometry
) -> tuple[float, float]:
    for value in point:
        if not abs(value) < 1e150:
            return math.nan, math.nan
    if share > 0:
        regions = after_step(geometry, step, share, 0.0, point, scratch)
    else:
        regions = at_step(geometry, step, point, scratch)
    clear, inside = math.inf, -math.inf
    for index in range(len(geometry.heads)):
        role = regions.heads[index]["role"]
        if role == TARGET:
            inside = max(inside, depth(regions, index, point))
        elif role <= STAY_IN:
            clear = min(clear, depth(regions, index, point) * (-1 if role == AVOID else 1))
    return clear, inside


@kernel
def _measure_state(
    hazards: Hazards, step: int, share: float, point: Array, work: HazardWork
) -> tuple[float, float]:
    """Return the least clearance of a hazard, and the greatest depth in a target, or NaN."""
    clear, inside = _measure(hazards.direct, step, share, point, work.direct)
    if len(hazards.mapped.heads) == 0 or math.isnan(clear):
        return clear, inside
    look_from(hazards, step, point, work)
    other, deep = _measure(hazards.mapped, step, share, work.image, work.mapped)
    return (other, other) if math.isnan(other) else (min(clear, other), max(inside, deep))


@kernel
def _along(hazards: Hazards, step: int, path: Array, place: float, work: HazardWork) -> float:
    """Return the clearance on the chords of a path, `place` waypoints from its start."""
    piece, point = min(int(place), len(path) - 2), work.slope
    for i in range(len(point)):
        point[i] = path[piece, i] + (place - piece) * (path[piece + 1, i] - path[piece, i])
    return _measure_state(hazards, step, place / (len(path) - 1), point, work)[0]


@kernel
def _nearest(
    hazards: Hazards, step: int, path: Array, piece: int, work: HazardWork
) -> tuple[float, float]:
    """Search one chord by golden section, and return the clearance and the place."""
    low, high = float(piece), piece + 1.0
    kept = low + _GOLDEN
    best = _along(hazards, step, path, kept, work)
    for _ in range(_SECTIONS):
        place = low + high - kept
        found = _along(hazards, step, path, place, work)
        if found < best:
            best, kept, place = found, place, kept
        low, high = (place, high) if place < kept else (low, place)
    return best, kept


@entry
def _measure_runs(
    hazards: Hazards, step: int, paths: Array, nearness: float, work: HazardWork, found: Array
) -> None:
    for run in range(len(paths)):
        path, row = paths[run], found[run]
        row[AT_STEP], row[IN_TARGET] = _measure_state(hazards, step, 0.0, path[0], work)
        row[IN_FLOW], row[SHARE] = math.inf, 1.0
        for piece in range(len(path) - 1):
            clear, place, length = _along(hazards, step, path, piece + 1.0, work), piece + 1.0, 0.0
            for i in range(path.shape[1]):
                length += abs(path[piece + 1, i] - path[piece, i])
            if clear < length + nearness:
                inner, where = _nearest(hazards, step, path, piece, work)
                clear, place = (inner, where) if inner < clear else (clear, place)
            if clear < row[IN_FLOW]:
                row[IN_FLOW], row[SHARE] = clear, place / (len(path) - 1)


class Clearances:
    """Measures runs against a specification."""

    def __init__(self, hazards: Hazards) -> None:
        self._hazards, self._work = hazards, empty_work(hazards, 1)
        # A chord is searched if an obstacle may be within its length, and this much more.
        direct = hazards.direct.heads[hazards.direct.heads["role"] == AVOID]
        anywhere = AVOID in hazards.mapped.heads["role"] or (direct["motion"] != NONE).any()
        self._nearness = math.inf if anywhere else 0.0 if len(direct) else -math.inf

    def __call__(self, step: int, paths: Array) -> Array:
        """Return a row for each run of `paths`, which holds its state and then any waypoints.

        The row has the clearance at the step, which is negative in a hazard; the depth in a target;
        and the least clearance that is found on the chords, with its share of the step.
        """
        found, paths = np.empty((len(paths), 4)), np.ascontiguousarray(paths, dtype=np.float64)
        _measure_runs(self._hazards, int(step), paths, self._nearness, self._work, found)
        return found
