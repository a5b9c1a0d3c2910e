"""Where the mean can be: the paper's certificate.

The true mean differs from the centre's by `E e`, and by Jensen's inequality every bound on the
error along a direction bounds that difference too.
"""

import math
from collections.abc import Sequence

from wassprop_gym._base.linalg import inline_dot
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.bounds.balls import Balls, center_mean
from wassprop_gym.bounds.geometry import (
    AVOID,
    IGNORED,
    TARGET,
    Geometry,
    depth,
    pack_regions,
    separate,
)
from wassprop_gym.bounds.terms import Terms, empty_terms, error_scales, radial_scales, scales_within
from wassprop_gym.regions import Region
from wassprop_gym.regions.faces import slack_within, support


@kernel
def _clearance(
    balls: Balls, slot: int, geometry: Geometry, index: int, terms: Terms, least: float
) -> float:
    """Bound from below the distance from any mean to an obstacle, or to a region's outside.

    A bound above `least` is not refined. No error exceeds the radius.
    """
    head, mean, dim = geometry.heads[index], terms.mean, len(terms.mean)
    radius = balls.heads[slot]["radius"]
    if head["role"] == AVOID:
        margin = separate(geometry, index, mean, terms.shares, terms.pulls)
        if margin - radius > least:
            return float(margin - radius)
        return margin - min(error_scales(balls, slot, terms.shares))
    if not head["flat"]:
        inside = depth(geometry, index, mean)
        if inside - radius > least or (head["role"] == TARGET and inside < 0):
            return float(inside - radius)
        return inside - min(radial_scales(balls, slot, geometry, index))
    for row in range(head["start"], head["stop"]):
        face = geometry.rows[row]
        if not face[dim] - inline_dot(mean, face) - radius > least:
            first, stop = support(geometry.rows, row, dim)
            error = min(scales_within(balls, slot, face, first, stop))
            least = min(least, slack_within(geometry, row, mean, first, stop) - error)
    return least


@kernel
def locate_means(balls: Balls, slot: int, geometry: Geometry, terms: Terms) -> tuple[float, bool]:
    """Return the least clearance of the hazards, and whether one target holds every mean.

    The centre's mean is left in `terms.mean`.
    """
    center_mean(balls, slot, terms.mean)
    least, reached = math.inf, False
    for index in range(len(geometry.heads)):
        if geometry.heads[index]["role"] == IGNORED:
            continue
        clearance, target = -math.inf, geometry.heads[index]["role"] == TARGET
        if balls.heads[slot]["radius"] < math.inf:
            clearance = _clearance(
                balls, slot, geometry, index, terms, math.inf if target else least
            )
        if target:
            reached = reached or clearance >= 0
        else:
            least = -math.inf if math.isnan(clearance) else min(least, clearance)
    return least, reached


@entry
def _mean_clearance(balls: Balls, geometry: Geometry, terms: Terms) -> float:
    return locate_means(balls, 0, geometry, terms)[0]


def mean_clearance(
    balls: Balls, avoid: Sequence[Region] = (), stay_in: Sequence[Region | None] = ()
) -> float:
    """Bound from below the distance from the first slot's set of means to every hazard."""
    geometry = pack_regions(balls.means.shape[2], avoid, stay_in)
    return _mean_clearance(balls, geometry, empty_terms(geometry, 0))
