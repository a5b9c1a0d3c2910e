"""Gymnasium-Robotics' `PointMaze_UMaze-v3`, which the demo shows where that is installed."""

import contextlib
import io
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.regions import Box, Circle, ReachAvoid
from wassprop_gym.wrappers.worlds import FromEnv

from .model import shared_system

# The ball has a radius of 0.1, so its centre keeps 0.12 from the walls.
_WALL = Box([-2.5, -0.62], [0.62, 0.62], dims=[0, 1])
_ARENA = Box([-1.38, -1.38], [1.38, 1.38], dims=[0, 1])
_KEPT, _PUSH = 0.9976183615964902, 0.23816384035097887
# The cells of a start and a goal that have a corner of the wall between them.
_TRIPS = [((1, 1), (2, 3)), ((3, 1), (2, 3)), ((2, 3), (1, 1)), ((2, 3), (3, 1))]
_TRIPS += [((1, 2), (3, 3)), ((3, 2), (1, 3))]


def trip(index: int) -> dict[str, Any]:
    """Return the options of `reset` for one of a few trips around a corner."""
    start, goal = np.array(_TRIPS[index % len(_TRIPS)])
    return {"reset_cell": start, "goal_cell": goal}


def make_maze() -> gym.Env[Any, Any] | None:
    """Return the environment, or None if its packages are missing."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # its import prints news of other tasks
            return gym.make("gymnasium_robotics:PointMaze_UMaze-v3")
    except (ImportError, gym.error.DependencyNotInstalled):
        return None


def _roll(x: Array, u: Array) -> Array:
    velocity = _KEPT * np.clip(x[2:], -5, 5) + _PUSH * u
    return np.concatenate([x[:2] + 0.01 * velocity, velocity])


def _task(env: Any, observation: dict[str, Array], info: Any) -> ReachAvoid:
    return ReachAvoid(_WALL, Circle(observation["desired_goal"], 0.45, dims=[0, 1]), _ARENA)


def maze_arguments() -> dict[str, Any]:
    """Return a wrapper's arguments. The model holds away from the walls."""
    noise = AmbiguityBall(GaussianMixture.normal(np.zeros(4), 1e-8), 1e-5)
    return {
        "system": shared_system(_roll, noise, 2),
        "spec": FromEnv(_task),
        "state": lambda observation: observation["observation"],
    }


def roll_to_goal(observation: dict[str, Array]) -> NDArray[np.float32]:
    """A controller that heads straight for the goal, whatever is in the way."""
    away = observation["desired_goal"] - observation["achieved_goal"]
    return np.asarray(np.clip(10 * away - observation["observation"][2:], -1, 1), np.float32)
