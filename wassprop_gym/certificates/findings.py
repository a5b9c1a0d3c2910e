"""What a tube of balls proves about a specification, step by step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym.bounds.means import mean_clearance
from wassprop_gym.bounds.probability import max_hazard_probability, min_target_probability
from wassprop_gym.distributions import pack_ball
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import Box, ReachAvoid, Region


class Means(NamedTuple):
    """For each step: bounds on the mean, and whether it is surely `safe` and in a target."""

    low: Array
    high: Array
    safe: NDArray[np.bool_]
    arrived: NDArray[np.bool_]


class Chances(NamedTuple):
    """The probability bounds of a `Certificate`, under the same names."""

    step_risks: Array
    risks: Array
    reach_probabilities: Array


def _limits(spec: ReachAvoid, domain: Box | None) -> tuple[Region, ...]:
    """Return the regions that the state must not leave."""
    return tuple(region for region in (spec.stay_in, domain) if region is not None)


def ball_chances(tube: Tube, spec: ReachAvoid, domain: Box | None) -> Chances:
    """Bound the risk and the chance of reaching by a union over steps.

    At its first violation a trajectory has not left the domain before, unless it had at the start.
    So the risk up to `k` is at most the initial `escaped` plus each step's bound for surviving
    mass, and leaving counts once. A trajectory that fails to reach either has a violation up to
    `k`, or survives and is in no target at `k`; this holds for every `k`.
    """
    stay_in = _limits(spec, domain)
    step_risks, arrivals = np.zeros(len(tube)), np.zeros(len(tube))
    for step, ball in enumerate(tube):
        packed = pack_ball(ball)
        step_risks[step] = max_hazard_probability(packed, avoid=spec.avoid, stay_in=stay_in)
        if spec.reach:
            arrivals[step] = min_target_probability(packed, spec.reach)
    risks = np.fmin(tube[0].escaped + np.cumsum(step_risks), 1.0)
    reach = np.where(risks > 0, np.nextafter(arrivals - risks, 0), arrivals)
    reach = np.maximum.accumulate(np.fmax(reach, 0.0))
    return Chances(np.fmin(step_risks, 1.0), risks, reach)


def ball_means(tube: Tube, spec: ReachAvoid, domain: Box | None) -> Means:
    """Compare each ball's set of means with the regions."""
    stay_in = _limits(spec, domain)
    safe, arrived = np.zeros(len(tube), dtype=bool), np.zeros(len(tube), dtype=bool)
    for step, ball in enumerate(tube):
        packed = pack_ball(ball)
        safe[step] = mean_clearance(packed, avoid=spec.avoid, stay_in=stay_in) > 0
        arrived[step] = any(mean_clearance(packed, stay_in=(goal,)) >= 0 for goal in spec.reach)
    low, high = np.stack([ball.mean_bounds() for ball in tube], axis=1)
    return Means(np.fmax(low, -np.inf), np.fmin(high, np.inf), safe, arrived)
