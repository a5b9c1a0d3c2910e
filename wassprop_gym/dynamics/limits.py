"""The box that a system's safe states are known to lie in."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.regions import Box, Circle, ReachAvoid


def known_limits(system: System, spec: ReachAvoid) -> tuple[Array, Array]:
    """Return a box around the safe states, from the domain and a plain `stay_in`."""
    low, high, region = system.low.copy(), system.high.copy(), spec.stay_in
    if isinstance(region, Circle) and region.of is None:
        region = Box(region.center - region.radius, region.center + region.radius, region.dims)
    if isinstance(region, Box) and region.of is None:
        lower, upper = np.array(region.limits(system.state_dim))
        for i in system.angles:
            if np.isfinite([low[i], high[i], lower[i], upper[i]]).all():
                turns = np.round((low[i] + high[i] - lower[i] - upper[i]) / (2 * math.tau))
                lower[i], upper[i] = lower[i] + turns * math.tau, upper[i] + turns * math.tau
        low, high = np.maximum(low, lower), np.minimum(high, upper)
    return low, high
