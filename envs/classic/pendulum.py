"""The model of `Pendulum-v1`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.wrappers.infos import to_numpy

from ..feedback import SaturatedFeedback, lqr_gains
from ..model import Model, shared_system
from .base import ROUNDING, ClassicMap, speed_noise, widened


def pendulum_state(observation: Any) -> Array:
    """Turn an observation of `Pendulum-v1` into its state, for use as `state=`.

    Args:
        observation: The cosine and the sine of the angle, and the angular speed.

    Returns:
        The angle from upright, in `[-pi, pi]`, and the angular speed.

    Example:
        >>> import wassprop_gym as wp
        >>> wp.envs.pendulum_state([0.0, 1.0, 0.5]).round(2).tolist()
        [1.57, 0.5]
    """
    plain = type(observation) is np.ndarray and observation.ndim == 1
    cosine, sine, speed = (observation if plain else to_numpy(observation).ravel()).tolist()
    return np.array((math.atan2(sine, cosine), speed))


@dataclass(frozen=True)
class Pendulum(ClassicMap):
    """The state is the angle from upright and its speed."""

    g: float
    m: float
    l: float  # noqa: E741
    dt: float
    max_speed: float
    max_torque: float

    environments = (PendulumEnv,)
    methods = ("step", "_get_obs")
    default_noise = speed_noise([0, 0.01], 1e-4)

    def __call__(self, x: Array, u: Array) -> Array:
        torque = np.clip(u[0], -self.max_torque, self.max_torque)
        turning = 1.5 * self.g / self.l * np.sin(x[0]) + 3 / (self.m * self.l**2) * torque
        speed = np.clip(x[1] + self.dt * turning, -self.max_speed, self.max_speed)
        return np.array([x[0] + self.dt * speed, speed])

    def model(self, noise: AmbiguityBall) -> Model:
        # The environment scales a float32 torque in float32: the limit, the factor and the product
        # are each rounded once. That moves the speed, and the angle by dt times as much.
        largest_change = 3 / (self.m * self.l**2) * self.max_torque * self.dt
        rounding = 4 * ROUNDING * largest_change * math.hypot(1, self.dt)
        return Model(
            shared_system(self, widened(noise, rounding), 1, angles=(0,)),
            ReachAvoid(stay_in=Box([-0.3], [0.3], dims=[0])),
            state=pendulum_state,
            backup=SaturatedFeedback(lqr_gains(self, [20, 2], 0.0), self.max_torque),
        )
