"""What a specification says of a state or a ball, `step` steps after it was given."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.bounds.balls import Balls, center_mean
from wassprop_gym.bounds.geometry import (
    AVOID,
    STAY_IN,
    TARGET,
    Geometry,
    at_step,
    depth,
    is_fixed,
    violates,
)
from wassprop_gym.bounds.means import locate_means
from wassprop_gym.bounds.probability import add_hazards, deepest_target, near_target
from wassprop_gym.bounds.terms import bound_terms, least_bound
from wassprop_gym.hazards.mapped import add_mapped, look_from, mapped_clearance
from wassprop_gym.hazards.memory import HazardWork
from wassprop_gym.hazards.packed import Hazards


@inline_kernel
def _direct(balls: Balls, slot: int, hazards: Hazards, step: int, work: HazardWork) -> Geometry:
    if is_fixed(hazards.direct):
        return hazards.direct
    center_mean(balls, slot, work.mean)
    return at_step(hazards.direct, step, work.mean, work.direct)


@kernel
def _add_components(
    balls: Balls,
    slot: int,
    hazards: Hazards,
    step: int,
    work: HazardWork,
    missing: bool,
    count: int,
) -> int:
    """Add the terms of the mapped regions, as `add_hazards` does for the others."""
    for c in range(balls.heads[slot]["count"]):
        if balls.weights[slot, c] > 0:
            regions = look_from(hazards, step, balls.means[slot, c], work)
            target = deepest_target(regions, work.image)[0] if missing else -1
            if missing and target < 0:
                return -1
            count = add_mapped(balls, slot, c, hazards.features, regions, target, work, count)
    return count


@kernel
def ball_risk(
    balls: Balls, slot: int, hazards: Hazards, step: int, work: HazardWork, thorough: bool
) -> float:
    """Bound the chance of a violation, for the mass that has not escaped the domain before."""
    count = add_hazards(balls, slot, _direct(balls, slot, hazards, step, work), work.terms, False)
    if len(hazards.mapped.heads):
        count = _add_components(balls, slot, hazards, step, work, False, count)
    return bound_terms(balls, slot, work.terms, count, thorough)


@kernel
def risk_floor(balls: Balls, slot: int, hazards: Hazards, step: int, work: HazardWork) -> float:
    """Bound from below what `ball_risk` returns, with no search. It proves nothing of the risk."""
    count = add_hazards(balls, slot, _direct(balls, slot, hazards, step, work), work.terms, False)
    return least_bound(balls, work.terms, count)


@kernel
def missing_chance(
    balls: Balls, slot: int, hazards: Hazards, step: int, work: HazardWork, thorough: bool
) -> float:
    """Bound the chance of being in no target, by the direct ones or by the mapped ones."""
    count = add_hazards(balls, slot, _direct(balls, slot, hazards, step, work), work.terms, True)
    missed = bound_terms(balls, slot, work.terms, count, thorough)
    if len(hazards.mapped.heads):
        count = _add_components(balls, slot, hazards, step, work, True, 0)
        missed = min(missed, bound_terms(balls, slot, work.terms, count, thorough))
    return missed


@kernel
def ball_miss(
    balls: Balls, slot: int, hazards: Hazards, step: int, work: HazardWork, thorough: bool
) -> float:
    """Return `missing_chance`, or 1 at once if no component's mean is in a target."""
    near = near_target(balls, slot, _direct(balls, slot, hazards, step, work))
    for c in range(balls.heads[slot]["count"] if len(hazards.mapped.heads) else 0):
        regions = look_from(hazards, step, balls.means[slot, c], work)
        near |= deepest_target(regions, work.image)[1] >= 0
    return missing_chance(balls, slot, hazards, step, work, thorough) if near else 1.0


@kernel
def judge_means(
    balls: Balls, slot: int, hazards: Hazards, step: int, work: HazardWork
) -> tuple[float, bool]:
    """Return the least clearance of the hazards, and whether one target holds every mean.

    The centre's mean is left in `work.mean`.
    """
    direct = _direct(balls, slot, hazards, step, work)
    least, reached = locate_means(balls, slot, direct, work.terms)
    if len(hazards.mapped.heads):
        regions = look_from(hazards, step, work.mean, work)
        for index in range(-1, len(regions.heads)):
            if index < 0 or regions.heads[index]["role"] == TARGET:
                clearance = mapped_clearance(balls, slot, hazards.features, regions, index, work)
                reached |= index >= 0 and clearance > 0
                least = min(least, clearance) if index < 0 else least
    return least, reached


@kernel
def _is_undefined(regions: Geometry, image: Array) -> bool:
    """Tell whether a feature is NaN while some mapped region is a hazard."""
    undefined = hazardous = False
    for k in range(len(image)):
        undefined |= math.isnan(image[k])
    for index in range(len(regions.heads)):
        hazardous |= regions.heads[index]["role"] <= STAY_IN
    return undefined and hazardous


@kernel
def is_violated(hazards: Hazards, step: int, point: Array, work: HazardWork) -> bool:
    """Tell whether a state violates. One at which a function `of` is undefined does."""
    if violates(at_step(hazards.direct, step, point, work.direct), point):
        return True
    if len(hazards.mapped.heads) == 0:
        return False
    regions = look_from(hazards, step, point, work)
    return violates(regions, work.image) or _is_undefined(regions, work.image)


@kernel
def _total_depth(regions: Geometry, point: Array) -> float:
    total = 0.0
    for index in range(len(regions.heads)):
        role = regions.heads[index]["role"]
        if role <= STAY_IN:
            total += max(depth(regions, index, point) * (1 if role == AVOID else -1), 0.0)
    return total


@kernel
def penetration(hazards: Hazards, step: int, point: Array, work: HazardWork) -> float:
    """Sum how deep a state lies in each hazard. It steers a search, and is no bound."""
    total = _total_depth(at_step(hazards.direct, step, point, work.direct), point)
    if len(hazards.mapped.heads):
        total += _total_depth(look_from(hazards, step, point, work), work.image)
    return total
