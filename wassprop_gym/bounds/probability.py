"""Worst-case probabilities of regions, for the mass that has not escaped the domain before."""

import math
from collections.abc import Sequence

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, interpreted, kernel
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.geometry import AVOID, STAY_IN, TARGET, Geometry, depth, pack_regions
from wassprop_gym.bounds.terms import Terms, add_inside, add_outside, bound_terms, empty_terms
from wassprop_gym.regions import Region


@kernel
def deepest_target(geometry: Geometry, point: Array) -> tuple[int, float]:
    """Return the target in which a point lies deepest, or -1 if there is none, and the depth."""
    chosen, deepest = -1, -math.inf
    for index in range(len(geometry.heads)):
        if geometry.heads[index]["role"] == TARGET:
            inside = depth(geometry, index, point)
            if chosen < 0 or inside > deepest:
                chosen, deepest = index, inside
    return chosen, deepest


@kernel
def near_target(balls: Balls, slot: int, geometry: Geometry) -> bool:
    """Tell whether some component's mean is in a target."""
    for c in range(balls.heads[slot]["count"]):
        if deepest_target(geometry, balls.means[slot, c])[1] >= 0:
            return True
    return False


@kernel
def add_hazards(balls: Balls, slot: int, geometry: Geometry, terms: Terms, missing: bool) -> int:
    """Write the terms of a violation or, if `missing`, of being in no target; -1 if there is none.

    The coupling extends to the centre's component, so each component may have its own half-spaces.
    A state in no target is outside the one chosen for its component.
    """
    count = 0
    for c in range(balls.heads[slot]["count"]):
        if balls.weights[slot, c] == 0:
            continue
        target = deepest_target(geometry, balls.means[slot, c])[0] if missing else -1
        if missing and target < 0:
            return -1
        for index in range(len(geometry.heads)):
            role = geometry.heads[index]["role"]
            if index == target or (role == STAY_IN and not missing):
                count = add_outside(balls, slot, c, geometry, index, terms, count)
            elif role == AVOID and not missing:
                count = add_inside(balls, slot, c, geometry, index, terms, count)
    return count


@kernel
def failure_probability(
    balls: Balls, slot: int, geometry: Geometry, terms: Terms, missing: bool, thorough: bool
) -> float:
    """Bound the chance of a violation or, if `missing`, of being in no target."""
    count = add_hazards(balls, slot, geometry, terms, missing)
    return bound_terms(balls, slot, terms, count, thorough)


@kernel
def complement(chance: float) -> float:
    """Return `1 - chance`, rounded down, so that only a sure event has the probability 1."""
    return 1 - chance - (2.0**-53 if 0 < chance < 1 else 0.0)


@entry
def _failure_probability(balls: Balls, geometry: Geometry, terms: Terms, missing: bool) -> float:
    return failure_probability(balls, 0, geometry, terms, missing, True)


def bound_failure(balls: Balls, geometry: Geometry, *, missing: bool = False) -> float:
    """Run `failure_probability` on the first slot."""
    terms = empty_terms(geometry, balls.weights.shape[1])
    return _failure_probability(balls, geometry, terms, missing)


def max_hazard_probability(
    balls: Balls, avoid: Sequence[Region] = (), stay_in: Sequence[Region | None] = ()
) -> float:
    """Bound the chance of being in some `avoid`, or outside some `stay_in`, and not escaped."""
    return bound_failure(balls, pack_regions(balls.means.shape[2], avoid, stay_in))


def min_target_probability(balls: Balls, targets: Sequence[Region]) -> float:
    """Return 1 less a bound on the chance of being in no target, and not escaped."""
    choices = [targets, *([target] for target in targets if len(targets) > 1)]
    packed = (pack_regions(balls.means.shape[2], targets=choice) for choice in choices)
    missed = min(bound_failure(balls, geometry, missing=True) for geometry in packed)
    return float(interpreted(complement)(missed))
