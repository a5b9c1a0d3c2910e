"""Action masks: the environment's own, and those of the certified actions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.actions import Actions, Mask, values_of
from wassprop_gym.runtime.step import Queries


def _entries(actions: Actions) -> tuple[Any, Array]:
    """Return the coordinate and the value that each entry of a mask stands for."""
    discrete = np.flatnonzero(actions.counts).tolist()
    if not discrete:
        raise TypeError("action_masks needs discrete actions; for others use assess_many")
    values = np.concatenate([values_of(actions, i) for i in discrete])
    return np.repeat(np.arange(len(actions.counts)), actions.counts.astype(np.int64)), values


def read_mask(actions: Actions, mask: ArrayLike) -> Mask:
    """Read an environment's mask. A coordinate for which it allows nothing is left free."""
    allowed, size = np.array(mask, dtype=bool).ravel(), int(actions.counts.sum())
    if allowed.size != size:
        raise ValueError(
            f"the action mask must have {size} entries, one for each value of each discrete "
            f"coordinate in turn, got {allowed.size}"
        )
    first = 0
    for count in map(int, actions.counts.tolist()):
        if not allowed[first : first + count].any():
            allowed[first : first + count] = True
        first += count
    return allowed


def certified_masks(actions: Actions, own: list[Mask], ask: Callable[..., Queries]) -> Mask:
    """Mark, for each environment, the values that some allowed and certified action has.

    If the actions are too many to list, each value is tried with the other coordinates of the
    safest action. Where nothing is certified, that action's values are marked.
    """
    (coordinates, values), envs = _entries(actions), np.arange(len(own))
    allowed = np.array([mask if len(mask) else np.ones(len(values), bool) for mask in own])
    blank = np.zeros((len(own), len(actions.rest)))
    if actions.listed and len(actions.rest) > 1:
        listed = np.rint(actions.low + actions.lattice * (actions.high - actions.low))
        tried = np.tile(listed, (len(own), 1, 1))
    else:
        safest = ask(envs, blank, True).answers if len(actions.rest) > 1 else blank
        tried = np.repeat(safest[:, None], len(values), axis=1)
        tried[:, np.arange(len(values)), coordinates] = values
    found = ask(envs.repeat(tried.shape[1]), tried.reshape(-1, blank.shape[1]), False)
    masks = found.certified.reshape(len(own), -1)
    if len(actions.rest) > 1:
        uses = tried[:, :, coordinates] == values
        passes = masks & ~(uses & ~allowed[:, None]).any(axis=2)
        masks = (uses & passes[:, :, None]).any(axis=1)
    masks &= allowed
    stuck = np.flatnonzero(~masks.any(axis=1))
    masks[stuck] = ask(stuck, blank[stuck], True).answers[:, coordinates] == values
    return masks
