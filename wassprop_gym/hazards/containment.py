"""Tell whether a new specification forbids only what an old one did."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.motion import write_motion
from wassprop_gym.hazards.packed import Hazards
from wassprop_gym.regions.packed import AVOID, NONE, TARGET, Geometry

_ROUNDING = 2e-15  # of placing a region, as a part of the numbers that place it


@kernel
def _are_alike(new: Geometry, i: int, old: Geometry, j: int) -> bool:
    """Tell whether two regions differ only in their place and size."""
    first, second, dim = new.heads[i], old.heads[j], new.rows.shape[1] - 1
    count = first["stop"] - first["start"]
    alike = first["role"] == second["role"] and first["kind"] == second["kind"]
    alike = alike and (first["turning"] == NONE) == (second["turning"] == NONE)
    if not alike or count != second["stop"] - second["start"]:
        return False
    for row in range(0 if first["flat"] else 1, count):
        for axis in range(dim if first["flat"] else dim + 1):
            if new.rows[first["start"] + row, axis] != old.rows[second["start"] + row, axis]:
                return False
    return True


@kernel
def _is_milder(new: Geometry, i: int, old: Geometry, j: int, changes: Array) -> bool:
    """Compare regions that are alike, after the two rows of `[displacement, growth]`.

    Faces with equal normals are ordered by their offsets. A rounded region is `|W (x - c)| <= r`
    with `|W| <= 1`, so one lies in another if the radii differ by the distance of the centres.
    """
    head, dim = new.heads[i], new.rows.shape[1] - 1
    sign, flat = 1.0 if head["role"] == AVOID else -1.0, head["flat"]
    for row in range(head["stop"] - head["start"] if flat else 1):
        first, second = new.rows[head["start"] + row], old.rows[old.heads[j]["start"] + row]
        wider = first[dim] + changes[0, dim] - second[dim] - changes[1, dim]
        size = abs(first[dim]) + abs(second[dim]) + abs(changes[0, dim]) + abs(changes[1, dim])
        apart = 0.0
        for axis in range(dim):
            shift = changes[0, axis] - changes[1, axis]
            moved = abs(changes[0, axis]) + abs(changes[1, axis])
            if flat:
                wider, size = wider + first[axis] * shift, size + abs(first[axis]) * moved
            else:
                apart += (first[axis] - second[axis] + shift) ** 2
                size += abs(first[axis]) + abs(second[axis]) + moved
        if not sign * wider + math.sqrt(apart) <= _ROUNDING * size < math.inf:
            return False
    return True


@kernel
def _stays_milder(
    new: Geometry, i: int, old: Geometry, j: int, elapsed: int, steps: int, changes: Array
) -> bool:
    """Once both motions are affine the excess is convex in the step, so its two ends decide."""
    first, last = new.heads[i]["first"], min(new.heads[i]["last"], steps)
    if first <= last and not (
        old.heads[j]["first"] - elapsed <= first and last <= old.heads[j]["last"] - elapsed
    ):
        return False
    listed = max(new.heads[i]["settled"], old.heads[j]["settled"])
    for index in range(listed + 2):
        step = min(index, steps) if index <= listed else steps
        write_motion(new, i, step, changes[0])
        write_motion(old, j, elapsed + step, changes[1])
        if not _is_milder(new, i, old, j, changes):
            return False
    return True


@entry
def _each_is_milder(new: Geometry, old: Geometry, elapsed: int, steps: int, changes: Array) -> bool:
    for i in range(len(new.heads)):
        found = new.heads[i]["role"] == TARGET
        for j in range(len(old.heads)):
            if not found and _are_alike(new, i, old, j):
                found = _stays_milder(new, i, old, j, elapsed, steps, changes)
        if not found:
            return False
    return True


def forbids_no_more(new: Hazards, old: Hazards, elapsed: int, steps: int) -> bool:
    """Show that what violates `new` at a step `k <= steps` violates `old` at `elapsed + k`.

    That holds if each new obstacle lies in an old one, and each new region to stay in holds an old
    one. Targets play no part. Copies a turn apart are ordered as the regions themselves are. False
    only says that no such match was found.
    """
    pairs = [(new.direct, old.direct)]
    if len(new.mapped.heads) and (new.mapped.heads["role"] != TARGET).any():
        if new.features is not old.features:
            return False
        pairs.append((new.mapped, old.mapped))
    return all(
        _each_is_milder(*pair, elapsed, steps, np.zeros((2, pair[0].rows.shape[1])))
        for pair in pairs
    )
