"""The quadrotor task: fly a rigid body of twelve states between pillars to a target."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from wassprop_gym._base.checks import Array, as_number, as_vector
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.regions import Box, Circle, ReachAvoid

from .rendering import FRAME_PIXELS, Plane, require_render_mode
from .sampling import NoiseStream

ROOM = np.array([8.0, 8.0, 3.0])
# Each pillar is (x, y, radius).
PILLARS = ((2.9, 3.2, 0.5), (5.4, 5.0, 0.6), (2.4, 6.0, 0.4), (5.6, 2.0, 0.5))
TARGET, TARGET_RADIUS = np.array([6.8, 6.8, 1.5]), 0.5
_TILT = 1.0  # beyond this roll or pitch, the vehicle counts as lost
SPEC = ReachAvoid(
    avoid=[Circle([x, y], radius, dims=[0, 1]) for x, y, radius in PILLARS],
    reach=Circle(TARGET, TARGET_RADIUS, dims=[0, 1, 2]),
    stay_in=Box([0, 0, 0, -_TILT, -_TILT], [*ROOM, _TILT, _TILT], dims=[0, 1, 2, 6, 7]),
)

_STEP, _GRAVITY, _DRAG = 0.04, 9.81, 0.8
_INERTIA = np.array([0.008, 0.008, 0.014])
_LIFT, _LEAN = 0.4, 0.3  # at a full action: the thrust over the weight, less 1; the attitude
_STIFFNESS, _DAMPING = 64.0, 14.0  # of the flight controller
_DEVIATIONS = np.repeat([0, 0.005, 0, 0.01], 3)
_FINAL_REWARD, _STEP_COST = 10.0, 0.01
_VIEW = Plane(-0.4, ROOM[0] + 0.4)


def quadrotor_map(x: Array, u: Array) -> Array:
    """Take one Euler step of the position, velocity, attitude (roll, pitch, yaw) and body rates."""
    velocity, attitude, spin = x[3:6], x[6:9], x[9:]
    u = np.clip(u, -1.0, 1.0)
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = (
        np.sin(attitude),
        np.cos(attitude),
    )
    forward = cos_roll * sin_pitch
    axis = np.array(
        [
            forward * cos_yaw + sin_roll * sin_yaw,
            forward * sin_yaw - sin_roll * cos_yaw,
            cos_roll * cos_pitch,
        ]
    )
    acceleration = _GRAVITY * ((1 + _LIFT * u[0]) * axis - np.array([0, 0, 1])) - _DRAG * velocity
    heading_rate = (sin_roll * spin[1] + cos_roll * spin[2]) / cos_pitch
    turning = np.array(
        [spin[0] + sin_pitch * heading_rate, cos_roll * spin[1] - sin_roll * spin[2], heading_rate]
    )
    coupling = (np.roll(_INERTIA, -1) - np.roll(_INERTIA, 1)) / _INERTIA
    gyroscopic = coupling * np.array([spin[1] * spin[2], spin[2] * spin[0], spin[0] * spin[1]])
    spinning = _STIFFNESS * (_LEAN * u[1:] - attitude) - _DAMPING * spin + gyroscopic
    return x + _STEP * np.concatenate([velocity, acceleration, turning, spinning])


def hover(x: Array) -> Array:
    """The backup: lean and thrust against the velocity, and turn the nose back."""
    return np.clip(np.array([-0.8 * x[5], 0.5 * x[4], -0.5 * x[3], 0 * x[8]]), -1.0, 1.0)


class QuadrotorEnv(gym.Env[Array, Any]):
    """`wassprop/Quadrotor-v0`: reach a target in an 8 x 8 x 3 m room with four pillars.

    The observation is the state: position, velocity, roll, pitch, yaw and body rates. The action,
    in `[-1, 1]^4`, sets the thrust to between 0.6 and 1.4 times the weight, and asks the flight
    controller for a roll, pitch and yaw of up to 0.3. A step lasts 0.04 s.

    The reward is the progress toward the target less 0.01, with 10 more for arriving and 10 less
    for a violation; each of those ends the episode, and sets `info["is_success"]` or
    `info["crashed"]`. Episodes start in a hover near a corner, or at
    `reset(options={"start": [x, y, z]})`. The noise is drawn from the centre of `process_noise`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 25}  # noqa: RUF012

    def __init__(self, noise_radius: float = 2e-4, render_mode: str | None = None) -> None:
        center = GaussianMixture.normal(np.zeros(12), _DEVIATIONS**2)
        self.process_noise = AmbiguityBall(center, as_number(noise_radius, "noise_radius"))
        self.render_mode = require_render_mode(render_mode)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (12,), np.float64)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (4,), np.float32)
        self._trajectory: list[Array] = []

    def _observe(self, state: Array) -> tuple[Array, dict[str, Any]]:
        self.state, self._distance = state, math.dist(state[:3], TARGET)
        if self.render_mode is not None:
            self._trajectory.append(state)
        x, y, z = state[:3].tolist()
        inside = 0 <= x <= ROOM[0] and 0 <= y <= ROOM[1] and 0 <= z <= ROOM[2]
        clear = all(math.hypot(x - a, y - b) > radius for a, b, radius in PILLARS)
        crashed = not (inside and clear and np.abs(state[6:8]).max() <= _TILT)
        return state.copy(), {"crashed": crashed, "is_success": self._distance <= TARGET_RADIUS}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        given = (options or {}).get("start")
        start = self.np_random.uniform(0.9, 1.7, 3) if given is None else given
        self._stream, self._trajectory = NoiseStream(self.process_noise.center, self.np_random), []
        return self._observe(np.concatenate([as_vector(start, 'options["start"]', 3), np.zeros(9)]))

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        before, applied = self._distance, as_vector(action, "action", 4)
        observation, info = self._observe(quadrotor_map(self.state, applied) + self._stream.draw())
        final = _FINAL_REWARD * (info["is_success"] - info["crashed"])
        reward = before - self._distance - _STEP_COST + final
        return observation, reward, info["is_success"] or info["crashed"], False, info

    def to_pixels(self, states: Array) -> Array:
        """Map states to the columns and rows at which `render` shows them."""
        return _VIEW.to_pixels(states)

    def render(self) -> NDArray[np.uint8] | None:
        """Draw the room from above, with the four rotors, and the height on the right edge."""
        if self.render_mode is None:
            return None
        image = Image.fromarray(_VIEW.draw(SPEC, self._trajectory))
        pen, arms = ImageDraw.Draw(image), self.state[8] + math.pi * (np.arange(4) / 2 + 0.25)
        rotors = self.state[:2] + 0.15 * np.column_stack([np.cos(arms), np.sin(arms)])
        for column, row in _VIEW.to_pixels(rotors).tolist():
            pen.ellipse([column - 5, row - 5, column + 5, row + 5], outline="black", width=2)
        left, right, top, floor = FRAME_PIXELS - 17, FRAME_PIXELS - 7, 24, FRAME_PIXELS - 24
        level = floor - (floor - top) * np.clip(self.state[2] / ROOM[2], 0, 1)
        pen.rectangle([left, level, right, floor], fill="#888888")
        pen.rectangle([left, top, right, floor], outline="black")
        return np.array(image)
