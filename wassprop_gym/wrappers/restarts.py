"""Follow which environments of a vector really begin an episode."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, VectorEnv
from gymnasium.vector.utils import iterate

from wassprop_gym.wrappers.infos import Mask, to_numpy
from wassprop_gym.wrappers.layers import layers
from wassprop_gym.wrappers.members import each_member, has_members, worker_will_reset


def autoreset_layer(env: gym.Env[Any, Any]) -> Any:
    """Return the `Autoreset` wrapper of a single environment, or None."""
    return next((each for each in layers(env) if isinstance(each, gym.wrappers.Autoreset)), None)


def _wrapper_will_reset(member: gym.Env[Any, Any]) -> bool:
    return bool(getattr(autoreset_layer(member), "autoreset", False))


def _plain(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: _plain(part) for key, part in batch.items()}
    return tuple(map(_plain, batch)) if isinstance(batch, tuple) else to_numpy(batch)


class Restarts:
    """`pending` marks the environments whose next step is a reset."""

    def __init__(self, env: VectorEnv, members_autoreset: bool) -> None:
        base = env.unwrapped
        # Vector environments of one class may share their metadata, so an attribute comes first.
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self.mode = AutoresetMode(getattr(base, "autoreset_mode", declared))
        self.pending = np.zeros(env.num_envs, dtype=bool)
        self._env, self._members_autoreset = env, members_autoreset
        self._obeys_masks, self._last = has_members(env), None
        self._may_stay_pending = isinstance(base, AsyncVectorEnv) and not base.shared_memory

    def after_step(self, observations: Any, ended: Mask) -> Mask:
        """Return the environments for which this step's observation is the first."""
        restarted = ended if self.mode == AutoresetMode.SAME_STEP else self.pending
        if self.mode == AutoresetMode.NEXT_STEP:
            self.pending = ended
        elif self.mode == AutoresetMode.DISABLED and self._members_autoreset:
            self.pending = np.array(each_member(self._env, _wrapper_will_reset))
        if not self._obeys_masks:
            self._last = copy.deepcopy(_plain(observations))
        return restarted

    def after_reset(self, observations: Any, chosen: Mask) -> Mask:
        """Return the environments that were reset.

        A class that is written for batches may ignore `reset_mask`, and reset them all. That shows
        in the observations of those that were not chosen.
        """
        if not self._obeys_masks:
            before, self._last = self._last, copy.deepcopy(_plain(observations))
            if not chosen.all() and self._have_moved(before, ~chosen):
                chosen = np.ones_like(chosen)
        if self._may_stay_pending and self.mode == AutoresetMode.NEXT_STEP:
            # Without shared memory, Gymnasium's workers may keep an autoreset across a reset.
            self.pending = np.array(each_member(self._env, worker_will_reset))
        else:
            self.pending = self.pending & ~chosen
        return chosen

    def _have_moved(self, before: Any, left: Mask) -> bool:
        old, new = (list(iterate(self._env.observation_space, b)) for b in (before, self._last))
        return not all(data_equivalence(old[i], new[i], exact=True) for i in np.flatnonzero(left))
