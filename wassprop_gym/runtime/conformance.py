"""In closed-loop mode, check that the applied actions are the policy's."""

from collections.abc import Iterator

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.runtime.memory import APPLIED, EVENT, STEP, Episodes

_TOLERANCE = 1e-5  # a policy may be run in float32


def find_departures(
    system: System, policy: Graph, limits: Array, episodes: Episodes
) -> Iterator[tuple[int, Array]]:
    """Yield each environment whose action is not the policy's for its last state, and the policy's.

    Clipping an action to its `limits` is no departure if the dynamics clip it anyway.
    """
    states, errors, applied = episodes.last[:, 0], episodes.last[:, 1], episodes.actions[:, APPLIED]
    low, high = enclose(policy, states - errors, states + errors)
    slack = _TOLERANCE * (np.abs(applied) + np.minimum(np.ptp(limits, axis=0), 1.0))
    agrees = ((low - slack <= applied) & (applied <= high + slack)).all(axis=1)
    checked = episodes.status["seen"] & (episodes.signals[:, EVENT] == STEP)
    for env in np.flatnonzero(checked & ~agrees).tolist():
        wanted = (low[env] + high[env]) / 2
        clipped = np.clip(wanted, *limits)
        only_clipped = (np.abs(clipped - applied[env]) <= slack[env]).all()
        if not (only_clipped and np.array_equal(*system(states[env], [clipped, wanted]))):
            yield env, wanted
