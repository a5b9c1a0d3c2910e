"""The box that pictures draw for a ball."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall

_DEVIATIONS = 3.1
_MOVED_MASS = 0.008


def likely_range(ball: AmbiguityBall) -> tuple[Array, Array]:
    """Return `(low, high)`, which hold each coordinate with probability 0.99 under every law.

    A coordinate of the centre lies more than 3.1 deviations from its component's mean with
    probability below 0.002. By Markov's inequality the error exceeds `spread / 0.008^(1 / order)`
    with probability at most 0.008. Mass that has left a domain is not counted.
    """
    center = ball.center
    variances = np.maximum(np.diagonal(center.covariances, axis1=1, axis2=2), 0)
    widths = _DEVIATIONS * np.sqrt(variances) + ball.spread / _MOVED_MASS ** (1 / ball.order)
    return (center.means - widths).min(axis=0), (center.means + widths).max(axis=0)
