"""What a state proves when only some of its coordinates were measured."""

import math

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.regions.reading import read_region

_SURPRISE = 10.0


def proves_violation(
    states: Array, system: System, spec: ReachAvoid, domain: bool = True
) -> NDArray[np.bool_]:
    """Mark rows that violate a specification of fixed regions, whatever their NaN entries were.

    The states that agree with a row form a box. Those outside the `domain`, or outside a box around
    `stay_in`, violate. So all do if the rest is empty, misses `stay_in`, or lies in one obstacle.
    """
    dim, angles = system.state_dim, system.angles
    least, most = _allowed(system, spec, domain)
    low, high = np.fmax(states, least), np.fmin(states, most)
    proved = (low > high).any(axis=1)
    high = np.maximum(low, high)
    with np.errstate(all="ignore"):
        for region in spec.avoid:
            proved |= read_region(region, dim, angles, inward=False).covers(low, high, 0)
        if spec.stay_in is not None:
            proved |= ~read_region(spec.stay_in, dim, angles, inward=True).may_touch(low, high, 0)
    return np.asarray(proved)


def _allowed(system: System, spec: ReachAvoid, domain: bool) -> tuple[Array, Array]:
    """Return a box outside of which every state violates. It leaves angles free."""
    dim = system.state_dim
    low, high = np.where(domain, [system.low, system.high], [[-np.inf], [np.inf]])
    if spec.stay_in is not None and (shape := spec.stay_in.in_states(dim).base).of is None:
        spans = np.array([shape.span(dim, axis) for axis in range(dim)])
        solved = spans != np.transpose(shape.extent(dim))  # and so may be a little off
        padding = np.where(solved, 1e-6 * (1 + np.abs(spans)), 0.0)
        low = np.fmax(low, spans[:, 0] - padding[:, 0])
        high = np.fmin(high, spans[:, 1] + padding[:, 1])
    low[list(system.angles)], high[list(system.angles)] = -np.inf, np.inf
    return low, high


def belies(state: Array, errors: Array, ball: AmbiguityBall, angles: tuple[int, ...]) -> bool:
    """Tell whether a measured coordinate is far from the `ball` that was predicted without it.

    Under every law in a ball of order 2, a coordinate's root mean square distance from the
    centre's mean is at most the centre's deviation plus the radius. By Markov's inequality it is
    ten times as far with a chance of at most 1%. A bound from that ball then says little.
    """
    away = state - ball.center.mean
    away[list(angles)] = (away[list(angles)] + math.pi) % math.tau - math.pi
    spread = np.sqrt(np.diagonal(ball.center.covariance)) + ball.radius
    return bool((np.abs(away) > _SURPRISE * spread + errors + 1e-12 * np.abs(state)).any())
