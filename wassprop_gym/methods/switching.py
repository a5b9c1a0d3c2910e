"""A start on a switching line, where the last digit picks the branch.

The graph does not round as the user's function does, so a ball must hold both branches there. Later
steps do so anyway, since each adds its rounding to the radius.
"""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.dynamics.model_error import widen

DIGITS = 4e-15


def blur_last_digits(start: AmbiguityBall) -> AmbiguityBall:
    """Widen a ball by the last digits of its means, unless it is wider than those already."""
    digits = DIGITS * np.abs(start.center.means).max(axis=0)
    return widen(start, digits) if (start.spread < digits).any() else start


def switches_at(graph: Graph, states: Array, action: Array) -> bool:
    """Tell whether the map may jump within the last digits of one of these states."""
    if not has_jumps(graph):
        return False
    actions, digits = np.tile(action, (len(states), 1)), DIGITS * np.abs(states)
    low, high = enclose(graph, *(np.hstack([states + side * digits, actions]) for side in (-1, 1)))
    return bool((high - low > 1e-9 * np.abs(np.hstack([states, low])).max()).any())
