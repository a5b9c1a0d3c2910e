"""Read Gymnasium's spaces and observations in the monitor's terms."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from wassprop_gym._checks import require_type
from wassprop_gym.dynamics.system import System
from wassprop_gym.runtime.actions import Actions, discrete_actions, product_actions
from wassprop_gym.runtime.measurements import rounding_of


def read_action_space(space: spaces.Space[Any], system: System, shielded: bool) -> Actions | None:
    require_type(system, System, "system", "System(f, noise, action_dim=...)")
    if system.action_dim == 0:
        return None
    if isinstance(space, spaces.Discrete):
        actions = discrete_actions(np.arange(space.n, dtype=np.float64) + space.start)
    elif isinstance(space, spaces.Box) and (not shielded or space.dtype in (np.float32, float)):
        low, high = space.low.ravel(), space.high.ravel()
        actions = product_actions(low, high, dtypes=[space.dtype] * len(low))
    else:
        raise TypeError(
            f"the action space must be Discrete, or a Box of float32 or float64, got {space}; "
            "convert it first, for example with gymnasium.wrappers.TransformAction"
        )
    if len(actions.rest) != system.action_dim:
        raise ValueError(
            f"system has action_dim={system.action_dim}, but the action space is {space}; "
            f"pass action_dim={len(actions.rest)} to System"
        )
    return actions


def _coarsest(space: spaces.Space[Any]) -> float:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces
        return max(map(_coarsest, parts), default=0.0)
    return rounding_of(space.dtype) if space.dtype is not None else 0.0


def _largest_entry(observation: Any) -> float:
    """Return the largest size among an observation's finite entries that have been rounded."""
    if type(observation) is np.ndarray:
        if not rounding_of(observation.dtype):
            return 0.0
        if observation.ndim == 1 and 0 < len(observation) < 32:
            largest: float = max(map(abs, observation.tolist()))
            if largest < np.inf:
                return largest
        return float(np.abs(observation[np.isfinite(observation)]).max(initial=0.0))
    if isinstance(observation, dict | tuple):
        parts = observation.values() if isinstance(observation, dict) else observation
        return max(map(_largest_entry, parts), default=0.0)
    return 0.0


def largest_entries(batch: Any) -> Any:
    """Do `_largest_entry` for each observation of a batch."""
    if isinstance(batch, dict | tuple):
        parts = batch.values() if isinstance(batch, dict) else batch
        return functools.reduce(np.maximum, map(largest_entries, parts), 0.0)
    if not isinstance(batch, np.ndarray) or not rounding_of(batch.dtype):
        return 0.0
    sizes = np.abs(batch.reshape(len(batch), -1))
    return sizes.max(axis=1, initial=0.0, where=np.isfinite(sizes))


class Sensor:
    """Turns observations into measurements.

    An observation that is the state is off by its own rounding. What a function `state` does to
    that rounding is not known; we allow `rounding` times the largest entry of the state or of the
    observation, which covers selecting, scaling, adding a few entries and `arctan2`. A function
    that magnifies a small difference of large numbers must return a ball.
    """

    def __init__(
        self, space: spaces.Space[Any], state: Callable[[Any], Any] | None, dim: int, mode: str
    ) -> None:
        if state is not None and not callable(state):
            raise TypeError(f"state must be a function of the observation, got {state!r:.80}")
        fits = space.shape is not None and np.prod(space.shape) == dim
        if state is None and not fits and mode == "measured":
            raise ValueError(
                f"the observation, from {space}, is not a state of shape ({dim},); pass "
                "state=function, from an observation to a state"
            )
        self.is_direct = state is None and fits
        self.rounding = 0.0 if state is None else 4 * _coarsest(space)
        self.scale = _largest_entry
        direct = np.asarray if space.shape == (dim,) else np.ravel
        self.measure: Callable[[Any], Any] = (
            (direct if fits else _unseen) if state is None else state
        )


def _unseen(observation: Any) -> None:
    return None
