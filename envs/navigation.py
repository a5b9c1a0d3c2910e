"""The navigation task: steer a drifting point mass past round obstacles to a target."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array, as_number, as_vector
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.regions import Box, Circle, ReachAvoid

from .rendering import Plane, require_render_mode
from .sampling import NoiseStream

ARENA = 10.0
# Each circle is (x, y, radius).
OBSTACLES = ((3.0, 3.2, 0.8), (6.6, 6.4, 0.9), (2.8, 6.8, 0.7), (6.6, 2.7, 1.0), (4.8, 8.7, 0.5))
TARGET = (8.7, 8.7, 0.5)
SPEC = ReachAvoid(
    avoid=[Circle([x, y], radius, dims=[0, 1]) for x, y, radius in OBSTACLES],
    reach=Circle(TARGET[:2], TARGET[2], dims=[0, 1]),
    stay_in=Box([0, 0], [ARENA, ARENA], dims=[0, 1]),
)
TRUE_NOISES = ("nominal", "leaning", "kicks")
KICK_PROBABILITY = 0.001

_NOMINAL_NOISE = GaussianMixture.normal(np.zeros(4), np.square([0.002, 0.002, 0.01, 0.01]))
_DRIFT = np.array([[1, 0, 0.1, 0], [0, 1, 0, 0.1], [0, 0, 0.9, 0], [0, 0, 0, 0.9]])
_THRUST = np.array([[0, 0], [0, 0], [0.2, 0], [0, 0.2]])
_START_CLEARANCE, _START_DISTANCE = 0.5, 6.0
_FINAL_REWARD, _STEP_COST = 10.0, 0.01
_VIEW = Plane(-0.25, ARENA + 0.25)


def navigation_map(x: Array, u: Array) -> Array:
    """Return the next position and velocity without noise: `p + 0.1 v` and `0.9 v + 0.2 u`."""
    return _DRIFT @ x + _THRUST @ np.minimum(np.maximum(u, -1.0), 1.0)


def brake(x: Array) -> Array:
    """The backup: thrust against the velocity."""
    return np.clip(-2.0 * x[2:], -1.0, 1.0)


def straight_to_goal(state: Array) -> NDArray[np.float32]:
    """Steer `NavigationEnv` recklessly: full thrust toward the target, ignoring the obstacles.

    Args:
        state: The state `(x, y, vx, vy)`, which is also the observation.

    Returns:
        A thrust of length 1.

    Example:
        >>> import wassprop_gym as wp
        >>> wp.envs.straight_to_goal([1.0, 8.7, 0.0, 0.0]).tolist()
        [1.0, 0.0]
    """
    heading = np.subtract(TARGET[:2], state[:2])
    return np.asarray(heading / max(math.hypot(*heading), 1e-9), dtype=np.float32)


def _nearest_obstacle(x: float, y: float) -> tuple[float, float, float]:
    """Return the distance to the nearest obstacle, negative inside it, and its centre."""
    return min((math.hypot(x - a, y - b) - radius, a, b) for a, b, radius in OBSTACLES)


def _target_distance(x: float, y: float) -> float:
    return math.hypot(x - TARGET[0], y - TARGET[1])


class NavigationEnv(gym.Env[Array, Any]):
    """Steer a point mass past five round obstacles to a target, in a 10 x 10 arena.

    This is `wassprop/Navigation-v0`, whose time limit is 300 steps. The observation is the state
    `(x, y, vx, vy)`, and the action is a thrust in `[-1, 1]^2`. The reward is the progress toward
    the target, less 0.01. Arriving adds 10 and sets `info["is_success"]`. Touching an obstacle or
    leaving the arena takes off 10 and sets `info["crashed"]`. Both end the episode.

    Args:
        true_noise: The noise that is simulated. It is a draw from the centre of the declared ball,
            plus a push `d` of the position toward the nearest obstacle.

            - `"nominal"`: `d = 0`.
            - `"leaning"`: `|d| = noise_radius` at every step.
            - `"kicks"`: `|d| = noise_radius / sqrt(p)` with probability `p = 0.001`, and else
              `d = 0`.
        noise_radius: The radius of the declared ball.
        render_mode: `"rgb_array"`, or None for no pictures.

    Attributes:
        process_noise: The declared noise ball, which `monitor` and `shield` use.

    Notes:
        Given the past, the draw and the draw plus `d` are a coupling with the cost
        `E |d|^2 <= noise_radius^2`, so all three laws lie in the declared ball.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0", true_noise="leaning")
        >>> obs, info = env.reset(seed=0, options={"start": [1, 2]})
        >>> obs.tolist()
        [1.0, 2.0, 0.0, 0.0]
        >>> env.step(wp.envs.straight_to_goal(obs))[4]
        {'crashed': False, 'is_success': False}
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(
        self,
        true_noise: str = "nominal",
        noise_radius: float = 0.001,
        render_mode: str | None = None,
    ) -> None:
        if true_noise not in TRUE_NOISES:
            raise ValueError(f"true_noise must be one of {TRUE_NOISES}, got {true_noise!r}")
        self.true_noise = true_noise
        self.process_noise = AmbiguityBall(_NOMINAL_NOISE, as_number(noise_radius, "noise_radius"))
        self.render_mode = require_render_mode(render_mode)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
        self.action_space = gym.spaces.Box(-1.0, 1.0, (2,), np.float32)
        self._trajectory: list[Array] = []

    def _random_start(self) -> Array:
        while True:
            start = self.np_random.uniform(_START_CLEARANCE, ARENA - _START_CLEARANCE, 2)
            clear = _nearest_obstacle(*start)[0] >= _START_CLEARANCE
            if clear and _target_distance(*start) >= _START_DISTANCE:
                return start

    def _push_length(self) -> float:
        if self.true_noise == "leaning":
            return self.process_noise.radius
        if self.true_noise == "kicks" and self.np_random.random() < KICK_PROBABILITY:
            return self.process_noise.radius / math.sqrt(KICK_PROBABILITY)
        return 0.0

    def _draw_noise(self, x: float, y: float) -> Array:
        noise, length = self._stream.draw(), self._push_length()
        if length:
            _, a, b = _nearest_obstacle(x, y)
            angle = math.atan2(b - y, a - x)
            noise[:2] += length * math.cos(angle), length * math.sin(angle)
        return noise

    def _observe(self, state: Array) -> tuple[Array, dict[str, Any]]:
        self.state = state
        if self.render_mode is not None:
            self._trajectory.append(state)
        x, y, _, _ = state.tolist()
        crashed = _nearest_obstacle(x, y)[0] <= 0 or not (0 <= x <= ARENA and 0 <= y <= ARENA)
        return state.copy(), {"crashed": crashed, "is_success": _target_distance(x, y) <= TARGET[2]}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin an episode at rest.

        Args:
            seed: The seed of the start and of the noise.
            options: `{"start": [x, y]}` sets the position. Otherwise it is random, clear of the
                obstacles and far from the target.

        Returns:
            The state and `info`.
        """
        super().reset(seed=seed)
        given = (options or {}).get("start")
        start = self._random_start() if given is None else as_vector(given, 'options["start"]', 2)
        self._stream, self._trajectory = NoiseStream(_NOMINAL_NOISE, self.np_random), []
        return self._observe(np.concatenate([start, np.zeros(2)]))

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply a thrust for one step.

        Args:
            action: The thrust along each axis, which is clipped to `[-1, 1]`.

        Returns:
            Gymnasium's five values.
        """
        x, y, _, _ = self.state.tolist()
        moved = navigation_map(self.state, as_vector(action, "action", 2))
        observation, info = self._observe(moved + self._draw_noise(x, y))
        progress = _target_distance(x, y) - _target_distance(*observation[:2].tolist())
        reward = progress - _STEP_COST + _FINAL_REWARD * (info["is_success"] - info["crashed"])
        return observation, reward, info["is_success"] or info["crashed"], False, info

    def to_pixels(self, states: Array) -> Array:
        """Find where `render` shows some states.

        Args:
            states: One state in each row.

        Returns:
            The pixel column and row of each.
        """
        return _VIEW.to_pixels(states)

    def render(self) -> NDArray[np.uint8] | None:
        """Draw the arena and the episode's path so far.

        Returns:
            An RGB array, or None if there is no `render_mode`.
        """
        return _VIEW.draw(SPEC, self._trajectory) if self.render_mode else None
