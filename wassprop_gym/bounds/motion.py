"""Packed regions as they stand at one step, near one point."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.regions.packed import IGNORED, NONE, Geometry
from wassprop_gym.regions.reading import NEAREST


@inline_kernel
def is_fixed(geometry: Geometry) -> bool:
    """Tell whether no region moves, grows or reads an angle."""
    latest = NONE
    for index in range(len(geometry.heads)):
        latest = max(latest, geometry.heads[index]["motion"], geometry.heads[index]["turning"])
    return latest == NONE


@kernel
def moves(geometry: Geometry) -> bool:
    """Tell whether some region moves or grows."""
    latest = NONE
    for index in range(len(geometry.heads)):
        latest = max(latest, geometry.heads[index]["motion"])
    return latest != NONE


@kernel
def settled_after(geometry: Geometry) -> int:
    """Return a step from which every displacement and growth is affine in the step."""
    latest = 0
    for index in range(len(geometry.heads)):
        latest = max(latest, geometry.heads[index]["settled"])
    return latest


@inline_kernel
def _write_change(geometry: Geometry, index: int, step: int, point: Array, change: Array) -> None:
    """Write a region's `[displacement, growth]`, with the whole turns that bring it to `point`."""
    head, rows = geometry.heads[index], geometry.rows
    motion, settled, turning = head["motion"], head["settled"], head["turning"]
    listed = min(step, settled)
    for i in range(len(change)):
        change[i] = rows[motion + listed - 1, i] if listed > 0 else 0.0
        if motion != NONE:
            change[i] += (step - listed) * rows[motion + settled, i]
    for i in range(len(point) if turning != NONE else 0):
        pick, turns = rows[turning + 1, i], (point[i] - rows[turning, i] - change[i]) / math.tau
        if not math.isnan(pick):
            turns = turns if abs(turns) < 1e15 else 0.0
            whole = math.floor(turns + pick) if pick == NEAREST else math.floor(turns) + pick
            change[i] += math.tau * whole


@inline_kernel
def write_motion(geometry: Geometry, index: int, step: int, change: Array) -> None:
    """Write a region's `[displacement, growth]` after so many steps, with no turns."""
    _write_change(geometry, index, step, change[:0], change)


@kernel
def _place(geometry: Geometry, step: int, point: Array, scratch: Geometry) -> None:
    rows, placed, dim = geometry.rows, scratch.rows, len(point)
    for index in range(len(geometry.heads), len(scratch.heads)):
        scratch.heads[index]["role"] = IGNORED
    for index in range(len(geometry.heads)):
        head, copy = geometry.heads[index], scratch.heads[index]
        start, stop, spare = head["start"], head["stop"], max(head["motion"], head["turning"])
        copy["role"], copy["kind"], copy["flat"] = head["role"], head["kind"], head["flat"]
        copy["start"], copy["stop"] = start, stop
        copy["motion"], copy["settled"], copy["turning"] = NONE, 0, NONE
        for row in range(start, stop):
            for i in range(dim + 1):
                placed[row, i] = rows[row, i]
        if spare == NONE:
            continue
        _write_change(geometry, index, step, point, placed[spare])
        for row in range(start, stop if head["flat"] else start + 1):
            placed[row, dim] += placed[spare, dim]
            for i in range(dim):
                if head["flat"]:
                    placed[row, dim] += rows[row, i] * placed[spare, i]
                else:
                    placed[row, i] += placed[spare, i]


@inline_kernel
def at_step(geometry: Geometry, step: int, point: Array, scratch: Geometry) -> Geometry:
    """Return the regions as they stand `step` steps after they were given, with the same indices.

    Those that read an angle are turned to lie near `point`. They are exact there, and sound for
    states at any distance from it. A fixed geometry is returned as it is.
    """
    if is_fixed(geometry):
        return geometry
    _place(geometry, step, point, scratch)
    return scratch
