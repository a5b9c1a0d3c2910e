"""Where the states of known environments appear in their frames.

A projection takes states `(N, n)`, and how far ahead they lie, from 0 (now) to 1 (the horizon). It
returns columns and rows `(N, 2)`. Most classic environments move along a line, so their tubes are
fanned out: time runs away from the pole's tip, or from the track.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium.envs.classic_control.acrobot import AcrobotEnv
from gymnasium.envs.classic_control.cartpole import CartPoleEnv
from gymnasium.envs.classic_control.continuous_mountain_car import Continuous_MountainCarEnv
from gymnasium.envs.classic_control.mountain_car import MountainCarEnv
from gymnasium.envs.classic_control.pendulum import PendulumEnv

from wassprop_gym._base.checks import Array

Projection = Callable[[Array, float], Array]


def _pendulum(env: Any, states: Array, ahead: float) -> Array:
    length = env.screen_dim / 4.4 * (1 + ahead)
    angles = states[:, :1]
    return np.asarray(env.screen_dim / 2 - length * np.hstack([np.sin(angles), np.cos(angles)]))


def _cart_pole(env: Any, states: Array, ahead: float) -> Array:
    scale = env.screen_width / (2 * env.x_threshold)
    length = scale * 2 * env.length - 5
    columns = env.screen_width / 2 + scale * states[:, 0] + length * np.sin(states[:, 2])
    heights = 107.5 + length * np.cos(states[:, 2]) + 120 * ahead
    return np.column_stack([columns, env.screen_height - heights])


def _acrobot(env: Any, states: Array, ahead: float) -> Array:
    lengths = np.array([env.LINK_LENGTH_1, env.LINK_LENGTH_2])
    angles = np.cumsum(states[:, :2], axis=1)
    tip = np.column_stack([np.sin(angles) @ lengths, np.cos(angles) @ lengths])
    return np.asarray(env.SCREEN_DIM / 2 * (1 + tip / (lengths.sum() + 0.2)))


def _mountain_car(env: Any, states: Array, ahead: float) -> Array:
    scale = env.screen_width / (env.max_position - env.min_position)
    heights = scale * env._height(states[:, 0]) + 20 + 60 * ahead
    return np.column_stack([scale * (states[:, 0] - env.min_position), env.screen_height - heights])


def _timeless(to_pixels: Callable[[Array], Any], states: Array, ahead: float) -> Array:
    pixels = np.asarray(to_pixels(states), dtype=np.float64)
    if pixels.shape != (len(states), 2):
        raise ValueError(
            f"to_pixels must map states of shape {states.shape} to columns and rows of shape "
            f"({len(states)}, 2), got shape {pixels.shape}"
        )
    return pixels


def find_projection(env: Any, to_pixels: Callable[[Array], Any] | None) -> Projection | None:
    """Return the projection for an unwrapped environment, if one is given or known."""
    to_pixels = to_pixels or getattr(env, "to_pixels", None)
    if to_pixels is not None:
        return partial(_timeless, to_pixels)
    for kind, projection in [
        (PendulumEnv, _pendulum),
        (CartPoleEnv, _cart_pole),
        (AcrobotEnv, _acrobot),
        (MountainCarEnv, _mountain_car),
        (Continuous_MountainCarEnv, _mountain_car),
    ]:
        if isinstance(env, kind):
            return partial(projection, env)
    return None
