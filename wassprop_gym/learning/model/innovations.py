"""The noise balls and the error of a model behind a sensor, from its filter's innovations."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.learning.model.history import standardized
from wassprop_gym.learning.model.kalman import Linear
from wassprop_gym.learning.model.transitions import Mask
from wassprop_gym.learning.noise.colour import bound_of, white_part
from wassprop_gym.learning.noise.projected import gaussian_radius
from wassprop_gym.learning.noise.validation import pass_test

SETTLING = 3  # steps after a start in which the filter still guesses, for each hidden coordinate
ASSUMED = (
    "What looks like white noise on a reading is the sensor's, and no motion. Both noises are "
    "taken to be as near to Gaussian as the filter's innovations are."
)
_WIDENED = (
    "The first fit failed the assumption test, so the error was widened until it passed. The plant "
    "changes along the log, or is far from the model."
)
_FLOOR = 0.02  # of the noise's deviation, in every direction


class Noises(NamedTuple):
    """`radius` is that of both balls, in units of their deviations."""

    process: AmbiguityBall
    sensor: AmbiguityBall
    radius: float
    error: Array
    warnings: tuple[str, ...]


def _ball(root: Array, radius: float) -> AmbiguityBall:
    covariance = root @ root.T
    covariance += np.diag(_FLOOR**2 * np.diagonal(covariance))
    shape, center = radius**2 * covariance, GaussianMixture.normal(np.zeros(len(root)), covariance)
    return AmbiguityBall(center, np.sqrt(np.linalg.norm(shape, 2)), shape=shape)


def noises_of(
    model: Linear, white: Array, corrections: Array, inputs: Array, held_out: Mask
) -> Noises:
    """Split the innovations `white`, which should be standard normal, as `fit_noise` would.

    Their white part scales both noises, and its distance from a Gaussian is their radius. Their
    bounded part moves the estimate by the filter's `corrections`, and so becomes an error by the
    same gain.
    """
    core, dim = white_part(white, standardized(inputs)), white.shape[1]
    core = core - core.mean(axis=0)
    size = float(np.sqrt(np.mean(core**2))) + 1e-9
    radius = gaussian_radius(core / size)
    ball = AmbiguityBall(GaussianMixture.normal(np.zeros(dim), size**2), radius * size)

    def bound(parts: Array) -> Array:
        return np.asarray(bound_of(parts - parts.mean(axis=0)) + np.abs(parts.mean(axis=0)))

    bias, alarm = pass_test(ball, bound((white - core)[~held_out]), white, held_out)
    error = np.maximum(bias, bound(white - core)) @ np.abs(np.linalg.lstsq(white, corrections)[0])
    balls = (_ball(size * root, radius) for root in (model.process_root, model.sensor_root))
    return Noises(next(balls), next(balls), radius, error, (_WIDENED,) * (alarm is not None))
