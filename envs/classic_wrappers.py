"""Wrappers that turn Gymnasium's classic-control environments into stochastic safety tasks."""

import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.utils import RecordConstructorArgs

from wassprop_gym._base.checks import Array, as_number
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.wrappers.portable import PortableWrapper

from .classic import NAMES, Acrobot, CartPole, ClassicMap, Hill, Pendulum, classic_map
from .model import as_noise
from .sampling import NoiseStream

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]

# Keeps the noise apart from every stream that Gymnasium derives from the same seed.
_STREAM_KEY = 0x77617373


def _require_map(env: Any, wrapper: str, kinds: tuple[type, ...], names: str) -> ClassicMap:
    dynamics = classic_map(env.unwrapped) if isinstance(env, gym.Env) else None
    if dynamics is None or not isinstance(dynamics, kinds):
        raise TypeError(
            f"env must be a single {names}, got {env!s:.120}; for many at once, write "
            f'gym.make_vec(id, n, vectorization_mode="sync", wrappers=[{wrapper}])'
        )
    return dynamics


class StartUpright(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Start each episode of `Pendulum-v1` near upright, also after an autoreset.

    There is no vector version, so wrap the single environments.

    Args:
        env: A single `Pendulum-v1`.
        angle: The largest angle from upright at the start, in radians.
        speed: The largest angular speed at the start.

    Raises:
        TypeError: If `env` is another environment, or a vector.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> obs, info = wp.envs.StartUpright(gym.make("Pendulum-v1")).reset(seed=0)
        >>> bool(abs(wp.envs.pendulum_state(obs)[0]) <= 0.1)
        True
    """

    def __init__(self, env: gym.Env[Any, Any], angle: float = 0.1, speed: float = 0.1) -> None:
        _require_map(env, "StartUpright", (Pendulum,), "Pendulum-v1")
        self._options = {"x_init": as_number(angle, "angle"), "y_init": as_number(speed, "speed")}
        RecordConstructorArgs.__init__(self, angle=angle, speed=speed)
        gym.Wrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the pendulum near upright.

        Args:
            seed: The seed for the environment's `reset`.
            options: Pendulum's own options. Its `x_init` and `y_init` override `angle` and `speed`.

        Returns:
            The observation and `info`.
        """
        return self.env.reset(seed=seed, options=self._options | (options or {}))


_BLIND_WRAPPERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
    StartUpright,
)


def _require_bare(env: gym.Env[Any, Any]) -> None:
    while isinstance(env, gym.Wrapper):
        if not isinstance(env, _BLIND_WRAPPERS):
            name = type(env).__name__
            raise ValueError(
                f"env is wrapped in {name}, which would see each step before the noise is added; "
                f"put ProcessNoise first: {name}(ProcessNoise(gym.make(...)))"
            )
        env = env.env


def _widened_space(space: Any, law: GaussianMixture) -> gym.spaces.Box:
    """Lift the limits of noisy coordinates. The cosine and sine of an angle keep theirs."""
    noisy = (law.means != 0).any(axis=0) | (np.diagonal(law.covariance) > 0)
    angles = len(space.low) - len(noisy)
    noisy = np.concatenate([np.zeros(2 * angles, dtype=bool), noisy[angles:]])
    low, high = np.where(noisy, -np.inf, space.low), np.where(noisy, np.inf, space.high)
    return gym.spaces.Box(low.astype(space.dtype), high.astype(space.dtype), dtype=space.dtype)


class ProcessNoise(PortableWrapper):
    """Add noise to the state of a classic-control environment, which has none otherwise.

    After each step, a draw from the centre of `noise` is added to the state. The observation and
    the termination are those of the new state, and so is a reward that depends on it. Nothing is
    clipped, so the observation space has no limits where there is noise.

    There is no vector version. Pass `wrappers=[ProcessNoise]` to `gym.make_vec`, with
    `vectorization_mode` `"sync"` or `"async"`.

    Args:
        env: A single `Pendulum-v1`, `CartPole-v1`, `Acrobot-v1`, `MountainCar-v0` or
            `MountainCarContinuous-v0`.
        noise: An `AmbiguityBall`, or a `GaussianMixture` for a ball of radius 0. With None, it is
            the noise on the speeds that `model_of` lists.

    Attributes:
        process_noise: The noise as a ball. `monitor` and `shield` find it here.

    Raises:
        TypeError: If `env` is another environment, or a vector.
        ValueError: If a wrapper inside `env` would see each step before the noise is added.

    Example:
        >>> import gymnasium as gym, numpy as np, wassprop_gym as wp
        >>> env = wp.envs.ProcessNoise(gym.make("CartPole-v1"))
        >>> np.sqrt(env.process_noise.center.covariance.diagonal()).tolist()
        [0.0, 0.005, 0.0, 0.005]
    """

    def __init__(
        self, env: gym.Env[Any, Any], noise: AmbiguityBall | GaussianMixture | None = None
    ) -> None:
        self._map = _require_map(env, "ProcessNoise", (ClassicMap,), NAMES)
        _require_bare(env)
        self.process_noise = as_noise(noise, self._map.default_noise)
        RecordConstructorArgs.__init__(self, noise=noise)
        gym.Wrapper.__init__(self, env)
        self.observation_space = _widened_space(env.observation_space, self.process_noise.center)
        self._base: Any = env.unwrapped
        self._stream = NoiseStream(self.process_noise.center, np.random.default_rng())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment.

        Args:
            seed: The seed of the environment and of the noise. The noise has a random stream of its
                own, so episodes start where they do without this wrapper.
            options: The options for the environment's `reset`.

        Returns:
            The observation and `info`.
        """
        result = self.env.reset(seed=seed, options=options)
        if seed is not None:
            seeds = np.random.SeedSequence(seed, spawn_key=(_STREAM_KEY,))
            self._stream = NoiseStream(self.process_noise.center, np.random.default_rng(seeds))
        return result

    def step(self, action: Any) -> Step:
        """Step the environment, and add noise to its state.

        Args:
            action: An action of the environment's action space.

        Returns:
            Gymnasium's five values, for the state with the noise.
        """
        base = self._base
        late_steps = getattr(base, "steps_beyond_terminated", None)
        _, reward, terminated, truncated, info = self.env.step(action)
        base.state = state = base.state + self._stream.draw()
        if isinstance(self._map, Pendulum):
            angle, speed = state.tolist()
            observation = np.array((math.cos(angle), math.sin(angle), speed), np.float32)
            return observation, reward, terminated, truncated, info
        if isinstance(self._map, Acrobot):
            arrived = base._terminal()
            return base._get_ob(), arrived - 1.0, arrived, truncated, info
        if isinstance(self._map, Hill):
            prize = 100.0 if isinstance(self.action_space, gym.spaces.Box) else 0.0
            arrived = bool(state[0] >= base.goal_position and state[1] >= base.goal_velocity)
            reward, terminated = float(reward) + prize * (arrived - terminated), arrived
        if isinstance(self._map, CartPole):
            reward, terminated = self._judge_cart_pole(state, late_steps)
        return state.astype(np.float32), reward, terminated, truncated, info

    def _judge_cart_pole(self, state: Array, late_steps: int | None) -> tuple[float, bool]:
        """Return the reward and the termination, and count the steps since the pole fell."""
        base, (position, _, angle, _) = self._base, state.tolist()
        fallen = bool(abs(position) > base.x_threshold or abs(angle) > base.theta_threshold_radians)
        counted = 0 if late_steps is None else late_steps + 1
        base.steps_beyond_terminated = counted if fallen else late_steps
        if base._sutton_barto_reward:
            return (-1.0 if fallen else 0.0), fallen
        return float(not fallen or late_steps is None), fallen
