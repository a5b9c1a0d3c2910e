"""Two questions that the design of a rest asks of the path bound's kernels."""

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
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.relaxation import Forms, empty_forms, place_inputs, relax
from wassprop_gym.methods.path.step import trace_effects


@entry
def _enclose(
    step: PathMap, center: Array, half: Array, funnel: Funnel, forms: Forms, effects: Array
) -> None:
    open_funnel(funnel, center, half, 0.0)
    measure_axes(funnel)
    place_inputs(step, funnel, center, forms)
    relax(step.graph, funnel, forms)
    trace_effects(step.graph, forms, effects)


def enclose_linearly(step: PathMap, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Write a map over a box as `G x + g + [S R] e`, with `|e_i| <= 1`, and return those four.

    `S` comes from its slack inputs and `R` from its remainders. NaN says that there is no such
    form.
    """
    graph, center = step.graph, (low + high) / 2
    forms, inputs = empty_forms(len(graph.nodes), len(low)), graph.state_dim + graph.action_dim
    effects = np.zeros((len(graph.nodes), len(graph.outputs)))
    _enclose(
        step, center, (high - low) / 2 * (1 + 1e-12), empty_funnel(len(low), 0), forms, effects
    )
    nodes, outputs = forms.nodes, forms.nodes[graph.outputs]
    matrix = np.where(outputs["moves"][:, None], forms.gradients[graph.outputs], 0.0)
    offset = outputs["center"] - matrix @ center + 0 * outputs["error"]
    used = np.flatnonzero((nodes["own"] != 0) & np.isfinite(nodes["error"]))
    errors = effects[used].T * nodes["own"][used]
    return matrix, offset, errors[:, used < inputs], errors[:, used >= inputs]


@entry
def _list(
    hazards: Hazards,
    point: Array,
    none: Array,
    funnel: Funnel,
    sight: Sight,
    forms: Forms,
    faces: Faces,
) -> int:
    open_funnel(funnel, point, none, 0.0)
    measure_axes(funnel)
    return list_faces(hazards, 0, funnel, False, sight, forms, faces, 0)


def faces_near(hazards: Hazards, point: Array) -> tuple[Array, Array]:
    """Return the hazards' half-spaces as seen from a point: normals, up to sign, and margins."""
    dim, point = len(point), np.array(point, dtype=np.float64)
    faces, forms = (
        empty_faces(count_faces(hazards) + 1, dim),
        empty_forms(len(hazards.features.nodes), dim),
    )
    half = 1e-9 * np.abs(point) + 1e-12  # over a mere point, a feature's slope would read as 0
    count = _list(hazards, point, half, empty_funnel(dim, 0), empty_sight(hazards), forms, faces)
    return faces.normals[:count], faces.rows["margin"][:count]
