"""The models of `MountainCar-v0` and `MountainCarContinuous-v0`."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium.envs.classic_control.continuous_mountain_car import Continuous_MountainCarEnv
from gymnasium.envs.classic_control.mountain_car import MountainCarEnv

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.regions import Box, ReachAvoid

from ..feedback import SaturatedFeedback
from ..model import Model, shared_system
from .base import ROUNDING, ClassicMap, speed_noise, widened


@dataclass(frozen=True)
class Hill(ClassicMap):
    """The state is the observation. The domain ends one step short of the left wall."""

    min_position: float
    max_position: float
    max_speed: float
    goal_position: float
    goal_velocity: float

    default_noise = speed_noise([0, 0.0005], 1e-5)
    coasting: ClassVar[float] = 0.0  # the action that does not push

    def _roll(self, x: Array, thrust: Any, gravity: float) -> Array:
        speed = x[1] + thrust - gravity * np.cos(3 * x[0])
        speed = np.clip(speed, -self.max_speed, self.max_speed)
        position = np.clip(x[0] + speed, self.min_position, self.max_position)
        stopped = (x[0] + speed <= self.min_position) & (speed < 0)
        return np.array([position, np.where(stopped, 0.0, speed)])

    def model(self, noise: AmbiguityBall) -> Model:
        domain = Box([self.min_position + 1.01 * self.max_speed], [np.inf], dims=[0])
        return Model(
            shared_system(self, noise, 1, domain),
            ReachAvoid(reach=Box([self.goal_position, self.goal_velocity], [np.inf, np.inf])),
            # Damping ends in the valley from anywhere; a derived backup may hold on to a slope.
            resting_backup=SaturatedFeedback((0.0, 60.0), 1.0, self.coasting),
            rests=False,  # the goal takes a swing
        )


@dataclass(frozen=True)
class MountainCar(Hill):
    """The actions 0, 1 and 2 push left, coast and push right."""

    force: float
    gravity: float

    environments = (MountainCarEnv,)
    coasting = 1.0

    def __call__(self, x: Array, u: Array) -> Array:
        return self._roll(x, self.force * (u[0] - 1), self.gravity)


@dataclass(frozen=True)
class ContinuousMountainCar(Hill):
    """The action is a force, which is clipped."""

    min_action: float
    max_action: float
    power: float

    environments = (Continuous_MountainCarEnv,)

    def __call__(self, x: Array, u: Array) -> Array:
        return self._roll(x, self.power * np.clip(u[0], self.min_action, self.max_action), 0.0025)

    def model(self, noise: AmbiguityBall) -> Model:
        # The environment computes in float32. The speed is rounded at most eight times, each time
        # by a part of its range; the position inherits that, and is rounded at most twice more.
        extent = max(abs(self.min_position), abs(self.max_position)) + self.max_speed
        thrust = self.power * max(abs(self.min_action), abs(self.max_action))
        speed_error = 8 * ROUNDING * (self.max_speed + thrust + 0.0025 * (1 + 3 * extent))
        rounding = math.hypot(speed_error, speed_error + 2 * ROUNDING * extent)
        return super().model(widened(noise, rounding))
