"""Turn observations into measurements, and pay for their rounding."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from gymnasium import spaces

from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.measurements import rounding_of
from wassprop_gym.wrappers.action_layout import leaves
from wassprop_gym.wrappers.worlds import FromEnv


def _unseen(observation: Any) -> None:
    return None


def _flattened(observation: Any) -> Any:
    return observation.reshape(-1) if hasattr(observation, "reshape") else np.ravel(observation)


def _itself(observation: Any) -> Any:
    return observation


class Sensor:
    """An observation that is the state is off by its own rounding, which its type tells.

    What a function `state` does to that rounding is not known; we allow `rounding` times the
    largest entry of the state or of the observation, which covers selecting, scaling, adding a few
    entries and `arctan2`. A function that magnifies a small difference of large numbers must return
    a ball. The same allowance pays for the `types` that a wrapper has cast the observation from.
    """

    def __init__(
        self,
        space: spaces.Space[Any],
        types: Collection[Any],
        state: Any,
        system: System,
        mode: str,
    ) -> None:
        dim, kind = system.reading_dim, "reading of the sensor" if system.sensor else "state"
        if not (state is None or callable(state) or isinstance(state, FromEnv)):
            raise TypeError(
                f"state must be a function of the observation, or a FromEnv, got {state!r:.80}"
            )
        fits = space.shape is not None and np.prod(space.shape) == dim
        if state is None and not fits and mode == "measured":
            raise ValueError(
                f"the observation, from {space}, is not a {kind} of shape ({dim},); pass "
                f"state=function, from an observation to a {kind}, or state=FromEnv(function)"
            )
        hidden = set(types) - {leaf.dtype for leaf in leaves(space)}
        self._was_cast = any(map(rounding_of, hidden))
        self.rounding = 4 * max(map(rounding_of, hidden if state is None else types), default=0.0)
        self.is_direct = state is None and fits
        direct = _itself if space.shape == (dim,) else _flattened
        self.measure: Callable[[Any], Any] = (
            state if callable(state) else direct if fits else _unseen
        )

    def scale(self, observation: Any, batch: tuple[int, ...] = ()) -> Any:
        """Return the largest finite entry that has been rounded, for each of a `batch`."""
        if type(observation) is np.ndarray and observation.ndim == 1 and not batch:
            is_small = 0 < len(observation) < 32 and rounding_of(observation.dtype)
            if is_small and (largest := max(map(abs, observation.tolist()))) < np.inf:
                return largest
        if isinstance(observation, dict | tuple):
            parts = observation.values() if isinstance(observation, dict) else observation
            return functools.reduce(np.maximum, (self.scale(part, batch) for part in parts), 0.0)
        dtype = getattr(observation, "dtype", None)
        if not (rounding_of(dtype) or (self._was_cast and "float" in str(dtype))):
            return 0.0
        values = (
            observation.detach().cpu().double() if hasattr(observation, "detach") else observation
        )
        sizes = np.abs(np.asarray(values).reshape(*batch, -1))
        return sizes.max(axis=-1, initial=0.0, where=np.isfinite(sizes))
