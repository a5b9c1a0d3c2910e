"""The faces that the flow of an ODE must not cross between two steps.

On each substep the flow is within a margin of the chord between two waypoints, and these have
linear forms in the state at which the step began. So they give faces for that state, which are
priced as all others are.

A region that is convex in the state is replaced by half-spaces. In the frame that moves with the
region the chord is still straight, so it misses a half-space if both of its ends do. A region on
features of the state is not convex along the chord. There the whole chord counts as an error around
its middle.
"""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym.bounds.geometry import AVOID, STAY_IN, Geometry, inner_faces, separate
from wassprop_gym.bounds.motion import after_step, rate
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.faces import Chord, Faces, Sight, View, close_face
from wassprop_gym.methods.path.funnel import Funnel, extent, width
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.relaxation import Forms, relax, span

_BISECTIONS = 5
_ROUNDING = 4e-15


@kernel
def _read_end(forms: Forms, node: int, margin: float, chord: Chord, end: int, i: int) -> None:
    form = forms.nodes[node]
    chord.centers[end, i] = form["center"]
    chord.errors[end, i] = form["error"] + margin + _ROUNDING * abs(form["center"])
    for j in range(chord.gradients.shape[2]):
        chord.gradients[end, i, j] = forms.gradients[node, j] if form["moves"] else 0.0


@kernel
def _place_chord(chord: Chord, funnel: Funnel, forms: Forms) -> None:
    """Make the inputs of `forms` hold every point of a chord of states."""
    for i in range(len(funnel.center)):
        form, gradient = forms.nodes[i], forms.gradients[i]
        for j in range(len(gradient)):
            gradient[j] = (chord.gradients[1, i, j] - chord.gradients[0, i, j]) / 2
        half = abs(chord.centers[1, i] - chord.centers[0, i]) / 2
        half += width(funnel, extent(funnel, gradient))
        for j in range(len(gradient)):
            gradient[j] += chord.gradients[0, i, j]
        form["center"] = (chord.centers[0, i] + chord.centers[1, i]) / 2
        form["error"] = half + max(chord.errors[0, i], chord.errors[1, i])
        form["own"], form["moves"], form["reach"] = 0.0, True, math.nan
        form["low"], form["high"] = -math.inf, math.inf
        form["low"], form["high"] = span(forms, funnel, i)


@kernel
def _separate_chord(regions: Geometry, index: int, half: Array, view: View, probe: Array) -> None:
    """Write a half-space `normal . (y - point) >= margin` that holds an obstacle.

    Any will do. Bisection looks for the one that leaves the nearer end of the chord the most room.
    """
    normal, best, place, stride = view.normals[1], -math.inf, 0.0, 1.0
    view.margins[0] = -math.inf
    for _ in range(_BISECTIONS):
        for i in range(len(half)):
            probe[i] = view.point[i] + place * half[i]
        distance, along = separate(regions, index, probe, normal, view.pulls), 0.0
        for i in range(len(half)):
            along += normal[i] * half[i]
        margin = distance - place * along
        if margin - abs(along) > best:
            best, view.margins[0] = margin - abs(along), margin
            for i in range(len(half)):
                view.normals[0, i] = -normal[i]
        if not 0 < distance < 20 * abs(along) or (abs(place) == 1 and place * along <= 0):
            return
        place, stride = place - math.copysign(stride, along), stride / 2


@kernel
def _list_chord(
    geometry: Geometry,
    clock: int,
    share: float,
    leeway: float,
    funnel: Funnel,
    view: View,
    faces: Faces,
    count: int,
) -> int:
    """Append the faces of the chord in `view`, which is passed at `clock + share +- leeway`."""
    chord, size = view.chord, len(view.point)
    half, probe = chord.scratch[0], chord.scratch[1]
    for i in range(size):
        view.point[i] = (chord.centers[0, i] + chord.centers[1, i]) / 2
    regions = after_step(geometry, clock, share, leeway, view.point, view.placed)
    for index in range(len(geometry.heads)):
        role, found = regions.heads[index]["role"], 0
        for i in range(size):
            moved = leeway * rate(geometry, index, clock, i)
            half[i] = (chord.centers[1, i] - chord.centers[0, i]) / 2 - moved
        if role == STAY_IN:
            found = inner_faces(regions, index, view.point, view.normals, view.margins)
        elif role == AVOID:
            found = 1
            _separate_chord(regions, index, half, view, probe)
        for turn in range(2 * found):
            k, end = divmod(turn, 2)
            normal, margin = faces.normals[count], view.margins[k]
            normal[:] = 0.0
            for i in range(size):
                weight = view.normals[k, i]
                if weight != 0:
                    margin -= (2 * end - 1) * weight * half[i] + abs(weight) * chord.errors[end, i]
                    for j in range(len(normal)):
                        normal[j] += weight * chord.gradients[end, i, j]
            count = close_face(faces, count, margin, funnel)
    return count


@kernel
def list_flow_faces(
    hazards: Hazards,
    clock: int,
    step: PathMap,
    funnel: Funnel,
    forms: Forms,
    sight: Sight,
    faces: Faces,
    count: int,
) -> int:
    """Append the faces of the flow from the step `clock` to the next, and return the new count.

    `forms` are those of the map over the funnel. Return -1 if some waypoint has no bound.
    """
    pieces, direct, mapped = len(step.waypoints) - 2, sight.direct.chord, sight.mapped.chord
    for piece in range(pieces):
        for i in range(len(funnel.center)):
            margin = span(forms, funnel, step.waypoints[pieces + 1, i])[1]
            for end in range(2):
                _read_end(forms, step.waypoints[piece + end, i], margin, direct, end, i)
                if not direct.errors[end, i] < math.inf:
                    return -1
        share, leeway = (piece + 0.5) / pieces, 0.5 / pieces
        count = _list_chord(
            hazards.direct, clock, share, leeway, funnel, sight.direct, faces, count
        )
        if len(hazards.mapped.heads):
            forms.relied[0] = True
            _place_chord(direct, funnel, sight.forms)
            relax(hazards.features, funnel, sight.forms)
            for i, node in enumerate(hazards.features.outputs):
                for end in range(2):
                    _read_end(sight.forms, node, 0.0, mapped, end, i)
            view = sight.mapped
            count = _list_chord(hazards.mapped, clock, share, leeway, funnel, view, faces, count)
    return count
