"""Models of Gymnasium's `Pendulum-v1`, `CartPole-v1` and `MountainCarContinuous-v0`.

Each class is the map `f(x, u)` of one environment. Its fields bear the names of the environment's
attributes, from which they are read.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from gymnasium.envs.classic_control.cartpole import CartPoleEnv, CartPoleVectorEnv
from gymnasium.envs.classic_control.continuous_mountain_car import Continuous_MountainCarEnv
from gymnasium.envs.classic_control.pendulum import PendulumEnv

from wassprop_gym._checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.regions import Box, ReachAvoid

from .feedback import SaturatedFeedback, SignFeedback, lqr_gains
from .model import Model, shared_system

# Rounding to float32 changes a number by at most this part of it.
_ROUNDING = 2.0**-24


def _speed_noise(deviations: list[float], radius: float) -> AmbiguityBall:
    center = GaussianMixture.normal(np.zeros(len(deviations)), np.square(deviations))
    return AmbiguityBall(center, radius)


def _widened(noise: AmbiguityBall, model_error: float) -> AmbiguityBall:
    """Return a ball that holds the law of `w + d`, for `w` in `noise` and `|d| <= model_error`.

    The radii add. With a shape Q, `w - wc = Q^(1/2) z` and `E |z|^2 <= 1`, so the sum has the
    shape `(1 + p) Q + (1 + 1/p) model_error^2 I` for any `p > 0`.
    """
    shape = noise.shape
    if shape is not None:
        ratio = model_error / max(math.sqrt(np.trace(shape)), model_error)
        shape = (1 + ratio) * shape + (1 + 1 / ratio) * model_error**2 * np.eye(len(shape))
    return AmbiguityBall(noise.center, noise.radius + model_error, order=noise.order, shape=shape)


@dataclass(frozen=True)
class ClassicMap(ABC):
    """The dynamics of one of Gymnasium's classic-control environments."""

    environments: ClassVar[tuple[type[Any], ...]]
    default_noise: ClassVar[AmbiguityBall]

    @classmethod
    def read(cls, env: Any) -> Self:
        """Take the parameters that an unwrapped environment has now."""
        return cls(*(np.asarray(getattr(env, field.name)).item() for field in fields(cls)))

    @abstractmethod
    def __call__(self, x: Array, u: Array) -> Array:
        """Return the next state without noise."""

    @abstractmethod
    def model(self, noise: AmbiguityBall) -> Model:
        """Return the model, with the environment's own rounding added to the noise radius."""


def pendulum_state(observation: Any) -> Array:
    """Map `(cos, sin, speed)` to `(angle, speed)`, with the angle in `[-pi, pi]`."""
    cosine, sine, speed = np.asarray(observation).tolist()
    return np.array((math.atan2(sine, cosine), speed))


@dataclass(frozen=True)
class Pendulum(ClassicMap):
    """The state is the angle from upright and its speed. The angle is not wrapped."""

    g: float
    m: float
    l: float  # noqa: E741
    dt: float
    max_speed: float
    max_torque: float

    environments = (PendulumEnv,)
    default_noise = _speed_noise([0, 0.01], 1e-4)

    def __call__(self, x: Array, u: Array) -> Array:
        torque = np.clip(u[0], -self.max_torque, self.max_torque)
        turning = 1.5 * self.g / self.l * np.sin(x[0]) + 3 / (self.m * self.l**2) * torque
        speed = np.clip(x[1] + self.dt * turning, -self.max_speed, self.max_speed)
        return np.array([x[0] + self.dt * speed, speed])

    def model(self, noise: AmbiguityBall) -> Model:
        # The environment scales a float32 torque in float32: the limit, the factor and the product
        # are each rounded once. That moves the speed, and the angle by dt times as much.
        largest_change = 3 / (self.m * self.l**2) * self.max_torque * self.dt
        rounding = 4 * _ROUNDING * largest_change * math.hypot(1, self.dt)
        return Model(
            shared_system(self, _widened(noise, rounding), 1),
            ReachAvoid(stay_in=Box([-0.3], [0.3], dims=[0])),
            state=pendulum_state,
            backup=SaturatedFeedback(lqr_gains(self, [20, 2], 0.0), self.max_torque),
        )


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
    default_noise = _speed_noise([0, 0.005, 0, 0.005], 1e-4)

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
        )


@dataclass(frozen=True)
class MountainCar(ClassicMap):
    """The state is the observation. The domain ends one step short of the left wall."""

    min_action: float
    max_action: float
    min_position: float
    max_position: float
    max_speed: float
    power: float
    goal_position: float
    goal_velocity: float

    environments = (Continuous_MountainCarEnv,)
    default_noise = _speed_noise([0, 0.0005], 1e-5)

    def __call__(self, x: Array, u: Array) -> Array:
        force = np.clip(u[0], self.min_action, self.max_action)
        speed = x[1] + self.power * force - 0.0025 * np.cos(3 * x[0])
        speed = np.clip(speed, -self.max_speed, self.max_speed)
        position = np.clip(x[0] + speed, self.min_position, self.max_position)
        stopped = (x[0] + speed <= self.min_position) & (speed < 0)
        return np.array([position, np.where(stopped, 0.0, speed)])

    def model(self, noise: AmbiguityBall) -> Model:
        # The environment computes in float32. The speed is rounded at most eight times, each time
        # by a part of its range; the position inherits that, and is rounded at most twice more.
        extent = max(abs(self.min_position), abs(self.max_position)) + self.max_speed
        thrust = self.power * max(abs(self.min_action), abs(self.max_action))
        speed_error = 8 * _ROUNDING * (self.max_speed + thrust + 0.0025 * (1 + 3 * extent))
        rounding = math.hypot(speed_error, speed_error + 2 * _ROUNDING * extent)
        domain = Box([self.min_position + 1.01 * self.max_speed], [np.inf], dims=[0])
        return Model(
            shared_system(self, _widened(noise, rounding), 1, domain),
            ReachAvoid(reach=Box([self.goal_position, self.goal_velocity], [np.inf, np.inf])),
        )


def classic_map(env: Any) -> ClassicMap | None:
    """Return the map of an unwrapped environment, or None if its `step` is not one that we know."""
    for kind in (Pendulum, CartPole, MountainCar):
        if any(type(env).step is known.step for known in kind.environments):
            return kind.read(env)
    return None
