"""The plants of ARCH-COMP 2025's category for neural controllers, with their properties."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, sin

from wassprop_gym import Box, During, ReachAvoid


class Plant(NamedTuple):
    """The action is `network(reads(x)) - offset`, held for `dt`.

    `holds` is whether the property is true without noise. `published` is the time in seconds that
    ClosedLoopReachability.jl's documentation gives, on another machine.
    """

    derivative: Callable[[Any, Any], Any]
    dt: float
    steps: int
    action_dim: int
    starts: Box
    spec: ReachAvoid
    holds: bool = True
    offset: float = 0.0
    reads: Callable[[Any], Any] = lambda x: x
    published: str = ""


def _car(speed: Any, acceleration: Any, command: Any) -> list[Any]:
    return [speed, acceleration, 2 * (command - acceleration) - 1e-4 * speed**2]


def _two_cars(x: Any, u: Any) -> Any:
    return np.array([*_car(x[1], x[2], -2.0), *_car(x[4], x[5], u[0])])


def _two_links(x: Any, u: Any) -> Any:
    """Solve `[[1, c / 2], [c, 1]] a = torques` for the accelerations."""
    s, c = sin(x[0] - x[1]), cos(x[0] - x[1])
    upper = 4 * u[0] + 2 * sin(x[0]) - s * x[3] ** 2 / 2
    lower = 8 * u[1] + 2 * sin(x[1]) + s * x[2] ** 2
    second = (lower - c * upper) / (1 - c**2 / 2)
    return np.array([x[2], x[3], upper - c * second / 2, second])


def _rigid_body(x: Any, u: Any) -> Any:
    """Body rates, and then Rodrigues parameters."""
    w, p = x[:3], x[3:]
    spin = [(u[0] + w[1] * w[2]) / 4, (u[1] - 3 * w[0] * w[2]) / 2, u[2] + 2 * w[0] * w[1]]
    return np.concatenate([np.array(spin), (w + np.cross(p, w) + (p @ p) * w.sum()) / 2])


def _rotation(roll: Any, pitch: Any, yaw: Any) -> Any:
    about_x = [[1, 0, 0], [0, cos(roll), -sin(roll)], [0, sin(roll), cos(roll)]]
    about_y = [[cos(pitch), 0, sin(pitch)], [0, 1, 0], [-sin(pitch), 0, cos(pitch)]]
    about_z = [[cos(yaw), -sin(yaw), 0], [sin(yaw), cos(yaw), 0], [0, 0, 1]]
    return np.array(about_z) @ (np.array(about_y) @ np.array(about_x))


def _flight(velocity: Any, angles: Any, rates: Any, gravity: float) -> tuple[Any, Any, Any]:
    """Return the rates of a free body's position, of its own velocity, and of its Euler angles."""
    (roll, pitch, _), (p, q, r), rotation = angles, rates, _rotation(*angles)
    yawing = (q * sin(roll) + r * cos(roll)) / cos(pitch)
    turning = np.array([p + yawing * sin(pitch), q * cos(roll) - r * sin(roll), yawing])
    return rotation @ velocity, gravity * rotation[2] - np.cross(rates, velocity), turning


def _quadrotor(x: Any, u: Any) -> Any:
    moving, pushed, turning = _flight(x[3:6], x[6:9], x[9:], 9.81)
    thrust = np.array([0, 0, 9.81 + u[0] / 1.4])
    spin = [(u[1] - 0.05 * x[10] * x[11]) / 0.054, (u[2] + 0.05 * x[9] * x[11]) / 0.054, 0]
    return np.concatenate([moving * [1, 1, -1], pushed - thrust, turning, np.array(spin)])


def _airplane(x: Any, u: Any) -> Any:
    """The body rates stand in the order yaw, roll, pitch."""
    moving, pushed, turning = _flight(x[3:6], x[6:9], x[[10, 11, 9]], 1.0)
    return np.concatenate([moving, pushed + u[:3], turning, u[[5, 3, 4]]])


def _chaser(x: Any, u: Any) -> Any:
    """The Clohessy-Wiltshire equations, for a mass of 12 kg."""
    n = 0.001027
    return np.array(
        [x[2], x[3], n * (3 * n * x[0] + 2 * x[3]) + u[0] / 12, u[1] / 12 - 2 * n * x[2]]
    )


def _speed_over_limit(x: Any) -> Any:
    return [np.sqrt(x[2:] @ x[2:] + 1e-9) - 0.002054 * np.hypot(x[0], x[1])]


def _cart_pole(x: Any, u: Any) -> Any:
    torque = 0.0328 * (9.8 * sin(x[2]) - 2 * u[0] * cos(x[2])) - 0.0021 * x[3]
    return np.array([x[1], 2 * u[0], x[3], torque / 0.0105])


def _around_zero(*halves: float, dims: list[int] | None = None) -> Box:
    return Box([-half for half in halves], halves, dims=dims)


def _within(region: Any) -> ReachAvoid:
    return ReachAvoid(stay_in=region)


# fmt: off
_ROBOT = Plant(
    lambda x, u: np.array([x[2] * cos(x[3]), x[2] * sin(x[3]), u[0], u[1]]), 0.2, 30, 2,
    Box([2.9, 2.9, 0, 0], [3.1, 3.1, 0, 0]),
    ReachAvoid(Box([1, 1], [2, 2], dims=[0, 1]), _around_zero(0.5, 0.5, dims=[0, 1])))
_LINKS = Box([1] * 4, [1.3] * 4)
PLANTS = {
    "acc": Plant(
        _two_cars, 0.1, 50, 1, Box([90, 32, 0, 10, 30, 0], [110, 32.2, 0, 11, 30.2, 0]),
        _within(Box([10], [np.inf], of=lambda x: [x[0] - x[3] - 1.4 * x[4]])),
        reads=lambda x: np.array([30, 1.4, x[4], x[0] - x[3], x[1] - x[4]]), published="34"),
    "pendulum": Plant(
        lambda x, u: np.array([x[1], 2 * sin(x[0]) + 8 * u[0]]), 0.05, 20, 1,
        Box([1, 0], [1.175, 0.2]), _within(During(Box([0], [1], dims=[0]), 10)), published="205"),
    "tora": Plant(
        lambda x, u: np.array([x[1], 0.1 * sin(x[2]) - x[0], x[3], u[0]]), 1.0, 20, 1,
        Box([0.6, -0.7, -0.4, 0.5], [0.7, -0.6, -0.3, 0.6]), _within(_around_zero(2, 2, 2, 2)),
        offset=10),
    "unicycle": Plant(
        lambda x, u: np.array([x[3] * cos(x[2]), x[3] * sin(x[2]), u[1], u[0]]), 0.2, 50, 2,
        Box([9.5, -4.5, 2.1, 1.5], [9.55, -4.45, 2.11, 1.51]),
        ReachAvoid(reach=_around_zero(0.6, 0.2, 0.06, 0.3)), offset=20, published="894"),
    "attitude": Plant(
        _rigid_body, 0.1, 30, 3,
        Box([-0.45, -0.55, 0.65, -0.75, 0.85, -0.65], [-0.44, -0.54, 0.66, -0.74, 0.86, -0.64]),
        ReachAvoid(Box([-0.2, -0.5, 0, -0.7, 0.7, -0.4], [0, -0.4, 0.2, -0.6, 0.8, -0.2])),
        published="26"),
    "double_less": Plant(_two_links, 0.05, 20, 2, _LINKS, _within(Box([-1.7] * 4, [2] * 4))),
    "double_more": Plant(
        _two_links, 0.02, 20, 2, _LINKS, _within(_around_zero(*[1.5] * 4)), holds=False),
    "quad": Plant(
        _quadrotor, 0.1, 50, 3, _around_zero(*[0.4] * 6, *[0] * 6),
        _within(During(Box([0.94], [1.06], dims=[2]), 50)), published="51, on 1% of the width"),
    "nav_point": _ROBOT,
    "nav_set": _ROBOT,
    "airplane": Plant(
        _airplane, 0.1, 20, 6, Box([0] * 12, [0] * 3 + [1] * 6 + [0] * 3),
        _within(_around_zero(1, 1, 1, 1, dims=[1, 6, 7, 8])), holds=False),
    "docking": Plant(
        _chaser, 1.0, 40, 2, Box([70, 70, -0.28, -0.28], [106, 106, 0.28, 0.28]),
        _within(Box([-np.inf], [0.2], of=_speed_over_limit))),
    "cartpole": Plant(
        _cart_pole, 0.02, 500, 1, _around_zero(0.1, 0.05, 0.1, 0.05),
        _within(During(_around_zero(1e-3, 1e-3, 1e-3, dims=[0, 2, 3]), 401))),
}
# fmt: on
