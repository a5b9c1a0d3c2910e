"""The model of `CartPole-v1`."""

from dataclasses import dataclass

import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleEnv, CartPoleVectorEnv

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.regions import Box, ReachAvoid

from ..feedback import SignFeedback, lqr_gains
from ..model import Model, shared_system
from .base import ClassicMap, speed_noise


@dataclass(frozen=True)
class CartPole(ClassicMap):
    """The state is the observation. The action 0 pushes left and 1 pushes right."""

    gravity: float
    masspole: float
    total_mass: float
    length: float
    polemass_length: float
    force_mag: float
    tau: float
    x_threshold: float
    theta_threshold_radians: float
    kinematics_integrator: str

    environments = (CartPoleEnv, CartPoleVectorEnv)
    default_noise = speed_noise([0, 0.005, 0, 0.005], 1e-4)

    def __call__(self, x: Array, u: Array) -> Array:
        position, speed, angle, spin = x[0], x[1], x[2], x[3]
        sine, cosine = np.sin(angle), np.cos(angle)
        force = self.force_mag * (2 * u[0] - 1)
        push = (force + self.polemass_length * spin**2 * sine) / self.total_mass
        inertia = self.length * (4 / 3 - self.masspole / self.total_mass * cosine**2)
        turning = (self.gravity * sine - cosine * push) / inertia
        acceleration = push - self.polemass_length / self.total_mass * turning * cosine
        new_speed, new_spin = speed + self.tau * acceleration, spin + self.tau * turning
        if self.kinematics_integrator != "euler":
            speed, spin = new_speed, new_spin
        return np.array([position + self.tau * speed, new_speed, angle + self.tau * spin, new_spin])

    def model(self, noise: AmbiguityBall) -> Model:
        # The speed limit keeps the cart able to stop within the horizon.
        limits = np.array([self.x_threshold, 1.0, self.theta_threshold_radians])
        reach = np.array([max(0.42, 2 * self.theta_threshold_radians), 4.0])
        return Model(
            shared_system(self, noise, 1, Box(-reach, reach, dims=[2, 3])),
            ReachAvoid(stay_in=Box(-limits, limits, dims=[0, 1, 2])),
            backup=SignFeedback(lqr_gains(self, [1, 1, 10, 1], 0.5)),
            horizon=20,
            resting_spec=ReachAvoid(stay_in=Box(-limits[::2], limits[::2], dims=[0, 2])),
        )
