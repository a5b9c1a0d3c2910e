"""Working memory for judging states and balls against a specification."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.geometry import AVOID, Geometry, empty_like, most_faces
from wassprop_gym.bounds.terms import STAIRS, Terms, sized_terms
from wassprop_gym.dynamics.enclosures.intervals import Intervals, empty_intervals
from wassprop_gym.hazards.packed import Hazards


@by_reference
class HazardWork(NamedTuple):
    terms: Terms
    mean: Array  # (n,) the centre's mean; the same array as `terms.mean`
    direct: Geometry  # scratch for `at_step`
    mapped: Geometry
    intervals: Intervals  # of the features' nodes
    image: Array  # the features of one state
    normals: Array  # half-spaces of features that stand in for the mapped regions
    margins: Array
    halves: Array  # (n,) of the box in which the features are taken as linear
    slope: Array  # (n,) of one half-space, pulled back to the state


def _count_terms(hazards: Hazards) -> int:
    """Bound the terms of one component."""
    roles = hazards.direct.heads["role"].tolist()
    count = len(hazards.direct.rows) + (STAIRS + 1) * (len(roles) - roles.count(AVOID))
    if len(hazards.mapped.heads):
        count += _count_planes(hazards) + 2 * hazards.features.state_dim
    return count


def _count_planes(hazards: Hazards) -> int:
    return most_faces(hazards.mapped) + len(hazards.mapped.heads)


def empty_work(hazards: Hazards, components: int) -> HazardWork:
    """Return memory for balls of so many components."""
    (direct, mapped, features), planes = hazards, _count_planes(hazards)
    dim, size = features.state_dim, len(features.outputs)
    rows = max(len(direct.rows), len(mapped.rows))
    terms = sized_terms(components * _count_terms(hazards), rows, dim)
    return HazardWork(
        terms,
        terms.mean,
        empty_like(direct),
        empty_like(mapped),
        empty_intervals(len(features.nodes), dim),
        np.zeros(size),
        np.zeros((planes, size)),
        np.zeros(planes),
        np.zeros(dim),
        np.zeros(dim),
    )


def _holds(scratch: Geometry, geometry: Geometry) -> bool:
    return len(geometry.heads) <= len(scratch.heads) and len(geometry.rows) <= len(scratch.rows)


def fits(work: HazardWork, hazards: Hazards, components: int) -> bool:
    """Tell whether memory that was made for another specification of the same system will do."""
    enough = components * _count_terms(hazards) < len(work.terms.rows)
    if not (enough and _holds(work.direct, hazards.direct)):
        return False
    return not len(hazards.mapped.heads) or (
        _holds(work.mapped, hazards.mapped)
        and len(hazards.features.outputs) == len(work.image)
        and len(hazards.features.nodes) <= len(work.intervals.box)
        and _count_planes(hazards) <= len(work.margins)
    )
