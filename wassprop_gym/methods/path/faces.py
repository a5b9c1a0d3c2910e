"""The half-spaces that the path must not enter, and how far the funnel is from each."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import (
    AVOID,
    STAY_IN,
    TARGET,
    Geometry,
    at_step,
    depth,
    empty_like,
    inner_faces,
    most_faces,
    separate,
)
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.funnel import Funnel, extent
from wassprop_gym.methods.path.maps import PathMap, as_path_map
from wassprop_gym.methods.path.relaxation import Forms, empty_forms, place_inputs, relax

# The face is crossed only if the Gaussian part and the kicks along its normal add up to `margin`.
# The drift and the sure errors have taken `sure` from it.
# `deviation` is the former's, and `kicks` how far the latter reach within the funnel. Pricing gives
# the kicks their `allowance` of the margin, and the Gaussian part pays `tail`.
FACE = np.dtype(
    [
        ("step", "i8"),
        *((n, "f8") for n in ("margin", "sure", "deviation", "kicks", "allowance", "tail")),
    ]
)


@by_reference
class Faces(NamedTuple):
    rows: NDArray[Any]
    normals: Array


def empty_faces(count: int, dim: int) -> Faces:
    return Faces(np.zeros(count, FACE), np.zeros((count, dim)))


@by_reference
class Chord(NamedTuple):
    """Two ends, each of which is `center + gradient . (x - m)`, give or take `error`."""

    centers: Array
    errors: Array
    gradients: Array
    scratch: Array


@by_reference
class View(NamedTuple):
    """Working memory for the regions of one space: the state's, or that of the features."""

    placed: Geometry
    point: Array
    normals: Array
    margins: Array
    pulls: Array
    chord: Chord


@by_reference
class Sight(NamedTuple):
    direct: View
    mapped: View
    features: PathMap  # only its counts and limits are read
    forms: Forms  # of the features between two steps


def _empty_view(geometry: Geometry, dim: int, state_dim: int) -> View:
    count, ends = most_faces(geometry) + 2, np.zeros((2, dim))
    arrays = np.zeros(dim), np.zeros((count, dim)), np.zeros(count), np.zeros(len(geometry.rows))
    chord = Chord(ends, ends.copy(), np.zeros((2, dim, state_dim)), ends.copy())
    return View(empty_like(geometry), *arrays, chord)


def count_faces(hazards: Hazards) -> int:
    """Return the most faces that one step can have."""
    return sum(most_faces(each) + len(each.heads) for each in (hazards.direct, hazards.mapped))


def empty_sight(hazards: Hazards) -> Sight:
    dim = hazards.features.state_dim
    free = np.full(dim, np.inf)
    return Sight(
        _empty_view(hazards.direct, dim, dim),
        _empty_view(hazards.mapped, len(hazards.features.outputs), dim),
        as_path_map(hazards.features, np.zeros((0, 3)), -free, free),
        empty_forms(len(hazards.features.nodes), dim),
    )


@kernel
def has_target(hazards: Hazards) -> bool:
    found = False
    for index in range(len(hazards.direct.heads)):
        found |= hazards.direct.heads[index]["role"] == TARGET
    for index in range(len(hazards.mapped.heads)):
        found |= hazards.mapped.heads[index]["role"] == TARGET
    return found


@kernel
def _deepest_target(geometry: Geometry, point: Array) -> int:
    chosen, deepest = -1, 0.0
    for index in range(len(geometry.heads)):
        inside = depth(geometry, index, point) if geometry.heads[index]["role"] == TARGET else 0.0
        if inside > deepest:
            chosen, deepest = index, inside
    return chosen


@kernel
def half_spaces(geometry: Geometry, view: View, missing: bool) -> int:
    """List half-spaces `normal . (y - point) >= margin` that cover the violations.

    If `missing`, they cover the outside of a target that holds the point; -1 says that none does.
    """
    count, target = 0, _deepest_target(geometry, view.point) if missing else -1
    for index in range(len(geometry.heads)):
        role = geometry.heads[index]["role"]
        if index == target or (role == STAY_IN and not missing):
            normals, margins = view.normals[count:], view.margins[count:]
            count += inner_faces(geometry, index, view.point, normals, margins)
        elif role == AVOID and not missing:
            view.margins[count] = separate(
                geometry, index, view.point, view.normals[count], view.pulls
            )
            count += 1
    return -1 if missing and target < 0 else count


@kernel
def close_face(faces: Faces, count: int, margin: float, funnel: Funnel) -> int:
    """Complete the face whose normal is written, and return the new count of faces."""
    face = faces.rows[count]
    face["deviation"], face["kicks"], sure = extent(funnel, faces.normals[count])
    face["sure"] = sure
    face["margin"] = margin - sure if margin - sure > -math.inf else -math.inf
    return count if face["margin"] == math.inf else count + 1


@kernel
def list_faces(
    hazards: Hazards,
    clock: int,
    funnel: Funnel,
    missing: bool,
    sight: Sight,
    forms: Forms,
    faces: Faces,
    count: int,
) -> int:
    """Append the faces of the hazards or, if `missing`, of one target, to the first `count`.

    Return the new count, or -1 if no target holds the centre. The regions stand as they do `clock`
    steps after they were given. The funnel is symmetric, so a normal's sign does not matter. A
    region on features of the state is read through their linear forms.
    """
    dim, outputs = len(funnel.center), hazards.features.outputs
    for mapped in range(2 if len(hazards.mapped.heads) else 1):
        view, geometry = (
            (sight.mapped, hazards.mapped) if mapped else (sight.direct, hazards.direct)
        )
        if mapped:
            place_inputs(sight.features, funnel, view.point, forms)
            relax(hazards.features, funnel, forms)
        for i in range(len(view.point)):
            view.point[i] = forms.nodes[outputs[i]]["center"] if mapped else funnel.center[i]
        found = half_spaces(at_step(geometry, clock, view.point, view.placed), view, missing)
        for k in range(found):
            normal, margin = faces.normals[count], view.margins[k]
            for j in range(dim):
                normal[j] = view.normals[k, j] if not mapped and j < len(view.point) else 0.0
            for i in range(len(view.point) if mapped else 0):
                form, weight = forms.nodes[outputs[i]], view.normals[k, i]
                margin -= abs(weight) * (form["error"] + 4e-15 * abs(form["center"]))
                for j in range(dim if form["moves"] else 0):
                    normal[j] += weight * forms.gradients[outputs[i], j]
            count = close_face(faces, count, margin, funnel)
        if missing and found >= 0:
            return count
    return -1 if missing else count
