"""The action masks that an environment reports by itself."""

from typing import Any

import gymnasium as gym
import numpy as np

from wassprop_gym.runtime.batch import Batch
from wassprop_gym.wrappers.action_layout import ActionLayout
from wassprop_gym.wrappers.infos import Info, row_of, to_numpy
from wassprop_gym.wrappers.layers import layers
from wassprop_gym.wrappers.members import each_member, has_members

_METHOD, _KEY = "action_masks", "action_mask"


def _has_masks(env: Any) -> bool:
    return any(hasattr(layer, _METHOD) for layer in layers(env))


def _ask(env: Any) -> Any:
    """Return the mask of the outermost layer that has one, or None."""
    masks = next((getattr(each, _METHOD) for each in layers(env) if hasattr(each, _METHOD)), None)
    return masks() if callable(masks) else masks


def _joined(mask: Any) -> Any:
    """Gymnasium gives a mask for each part of an action; sb3-contrib puts them end to end."""
    if isinstance(mask, dict | tuple | list):
        parts = mask.values() if isinstance(mask, dict) else mask
        return np.concatenate([np.zeros(0, bool), *map(_joined, parts)])
    return np.zeros(0, bool) if mask is None else to_numpy(mask).ravel()


class OwnMasks:
    """Reads `env.action_masks()`, as sb3-contrib does, or else `info["action_mask"]`."""

    def __init__(self, env: Any, layout: ActionLayout | None) -> None:
        self._env, self._is_single = env, isinstance(env, gym.Env)
        self._size = 0 if layout is None else (layout.high + 1 - layout.low)[layout.whole].sum()
        self.possible = bool(self._size)
        self._in_layers = self.possible and _has_masks(env)
        inside = self.possible and not self._in_layers and has_members(env)
        self._in_members = inside and any(each_member(env, _has_masks))
        self._noted: dict[int, Any] = {}

    def note(self, info: Info, fresh: Any = None) -> None:
        """Keep the masks in an `info`. In a vector, it speaks of the `fresh` environments."""
        if _KEY not in info and not self._noted:
            return
        if self._is_single:
            self._noted[0] = info.get(_KEY)
            return
        part = {key: info[key] for key in (_KEY, f"_{_KEY}") if key in info}
        self._noted |= {env: row_of(part, env).get(_KEY) for env in np.flatnonzero(fresh).tolist()}

    def hand_to(self, batch: Batch) -> None:
        """Give the runtime the masks that hold now."""
        if self._in_layers:
            masks = [_ask(self._env)] if self._is_single else _ask(self._env)
        elif self._in_members:
            masks = each_member(self._env, _ask)
        else:
            for env, noted in self._noted.items():
                mask = _joined(noted)  # under this common name, `info` may hold something else
                batch.allow(env, mask if mask.size == self._size else None)
            return
        for env, mask in enumerate(masks):
            batch.allow(env, None if mask is None else _joined(mask))
