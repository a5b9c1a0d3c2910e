"""A backup for discrete actions that needs no feedback, and so no room for its rounding."""

import numpy as np

from wassprop_gym.backups.controls import Controls
from wassprop_gym.backups.equilibrium import Equilibrium
from wassprop_gym.backups.lqr import Backup

_PROMPT = 0.5  # the largest pole of a plant that has nothing to gain from a brake
_NEAR = 0.01  # of a gap: how far a rest's action may be from a valid one


def coasting(controls: Controls, rest: Equilibrium) -> tuple[Equilibrium, Backup] | None:
    """Return a rest at a valid action, and the backup that holds it, if that stops the plant."""
    action, choices = np.rint(rest.action), controls.choices
    if len(choices):
        action = choices[[np.abs(choices - rest.action).argmin()]]
    kept = np.setdiff1d(np.arange(len(rest.state)), rest.free)
    pole = np.abs(np.linalg.eigvals(rest.drift[np.ix_(kept, kept)])).max(initial=0.0)
    if pole > _PROMPT or not (np.abs(action - rest.action) < _NEAR * controls.gaps).all():
        return None
    idle = np.zeros(rest.push.T.shape)
    backup = Backup(rest.state, action, idle, controls.low, controls.high, tuple(rest.free), idle)
    return rest._replace(action=action), backup
