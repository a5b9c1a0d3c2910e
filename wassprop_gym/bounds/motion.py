"""Packed regions as they stand at one step, near one point."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.regions.packed import AVOID, IGNORED, NONE, Geometry
from wassprop_gym.regions.reading import NEAREST
from wassprop_gym.regions.shape import FOREVER


@inline_kernel
def is_fixed(geometry: Geometry) -> bool:
    """Tell whether no region moves, grows, has a window or reads an angle."""
    fixed = True
    for index in range(len(geometry.heads)):
        head = geometry.heads[index]
        fixed &= head["motion"] == NONE and head["turning"] == NONE
        fixed &= head["first"] == 0 and head["last"] == FOREVER
    return bool(fixed)


@kernel
def moves(geometry: Geometry) -> bool:
    """Tell whether some region moves, grows or has a window."""
    found = False
    for index in range(len(geometry.heads)):
        head = geometry.heads[index]
        found |= head["motion"] != NONE or head["first"] > 0 or head["last"] < FOREVER
    return bool(found)


@kernel
def settled_after(geometry: Geometry) -> int:
    """Return a step from which every motion is affine in the step, and no window opens or shuts."""
    latest = 0
    for index in range(len(geometry.heads)):
        head = geometry.heads[index]
        shuts = head["last"] + 1 if head["last"] < FOREVER else 0
        latest = max(latest, head["settled"], head["first"], shuts)
    return latest


@inline_kernel
def rate(geometry: Geometry, index: int, step: int, entry: int) -> float:
    """Return how an entry of a region's `[displacement, growth]` changes up to the next step."""
    motion, settled = geometry.heads[index]["motion"], geometry.heads[index]["settled"]
    if motion == NONE:
        return 0.0
    before = geometry.rows[motion + step - 1, entry] if 0 < step < settled else 0.0
    return float(geometry.rows[motion + min(step, settled), entry] - before)


@inline_kernel
def _write_change(
    geometry: Geometry, index: int, step: int, share: float, point: Array, change: Array
) -> None:
    """Write a region's `[displacement, growth]`, with the whole turns that bring it to `point`."""
    head, rows = geometry.heads[index], geometry.rows
    motion, settled, turning = head["motion"], head["settled"], head["turning"]
    listed = min(step, settled)
    for i in range(len(change)):
        change[i] = rows[motion + listed - 1, i] if listed > 0 else 0.0
        if motion != NONE:
            change[i] += (step - listed) * rows[motion + settled, i]
        if share > 0:
            change[i] += share * rate(geometry, index, step, i)
    for i in range(len(point) if turning != NONE else 0):
        pick, turns = rows[turning + 1, i], (point[i] - rows[turning, i] - change[i]) / math.tau
        if not math.isnan(pick):
            turns = turns if abs(turns) < 1e15 else 0.0
            whole = math.floor(turns + pick) if pick == NEAREST else math.floor(turns) + pick
            change[i] += math.tau * whole


@inline_kernel
def write_motion(geometry: Geometry, index: int, step: int, change: Array) -> None:
    """Write a region's `[displacement, growth]` after so many steps, with no turns."""
    _write_change(geometry, index, step, 0.0, change[:0], change)


@kernel
def _place(
    geometry: Geometry, step: int, share: float, leeway: float, point: Array, scratch: Geometry
) -> None:
    rows, placed, dim = geometry.rows, scratch.rows, len(point)
    for index in range(len(geometry.heads), len(scratch.heads)):
        scratch.heads[index]["role"] = IGNORED
    for index in range(len(geometry.heads)):
        head, copy = geometry.heads[index], scratch.heads[index]
        start, stop, spare = head["start"], head["stop"], max(head["motion"], head["turning"])
        copy["role"], copy["kind"], copy["flat"] = head["role"], head["kind"], head["flat"]
        copy["start"], copy["stop"] = start, stop
        copy["motion"], copy["settled"], copy["turning"] = NONE, 0, NONE
        copy["first"], copy["last"] = 0, FOREVER
        if not head["first"] <= step <= head["last"] - (1 if share > 0 else 0):
            copy["role"] = IGNORED
        for row in range(start, stop):
            for i in range(dim + 1):
                placed[row, i] = rows[row, i]
        if spare == NONE:
            continue
        _write_change(geometry, index, step, share, point, placed[spare])
        if leeway > 0:
            sign = 1.0 if head["role"] == AVOID else -1.0
            placed[spare, dim] += sign * leeway * abs(rate(geometry, index, step, dim))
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
    states at any distance from it. Those outside their window are `IGNORED`. A fixed geometry is
    returned as it is.
    """
    if is_fixed(geometry):
        return geometry
    _place(geometry, step, 0.0, 0.0, point, scratch)
    return scratch


@inline_kernel
def after_step(
    geometry: Geometry, step: int, share: float, leeway: float, point: Array, scratch: Geometry
) -> Geometry:
    """Like `at_step`, for the moment `step + share`, where `0 < share < 1`.

    Between two steps a region moves and grows evenly, and counts if it does at both. Its growth is
    the worst within `leeway` of that moment.
    """
    if is_fixed(geometry):
        return geometry
    _place(geometry, step, share, leeway, point, scratch)
    return scratch
