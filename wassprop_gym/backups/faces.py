"""The hazards as half-spaces, seen from one state."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.faces import (
    Faces,
    Sight,
    count_faces,
    empty_faces,
    empty_sight,
    list_faces,
)
from wassprop_gym.methods.path.funnel import Funnel, empty_funnel, measure_axes, open_funnel
from wassprop_gym.methods.path.relaxation import Forms, empty_forms


@entry
def _list(
    hazards: Hazards,
    point: Array,
    half: Array,
    funnel: Funnel,
    sight: Sight,
    forms: Forms,
    faces: Faces,
) -> int:
    open_funnel(funnel, point, half, 0.0)
    measure_axes(funnel)
    return list_faces(hazards, 0, funnel, False, sight, forms, faces, 0)


def faces_near(hazards: Hazards, point: Array) -> tuple[Array, Array]:
    """Return the half-spaces' normals, up to sign, and their margins."""
    dim, point = len(point), np.array(point, dtype=np.float64)
    faces = empty_faces(count_faces(hazards) + 1, dim)
    forms = empty_forms(len(hazards.features.nodes), dim)
    half = 1e-9 * np.abs(point) + 1e-12  # over a mere point, a feature's slope would read as 0
    count = _list(hazards, point, half, empty_funnel(dim, 0), empty_sight(hazards), forms, faces)
    return faces.normals[:count], faces.rows["margin"][:count]
