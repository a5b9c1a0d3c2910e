"""States and actions that leave the data of a fitted system. They have no bound, and do no harm."""

import math

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System

_FAR = 0.25  # of the range of the states covered: an error that is stated only away from the data


def ends_with_its_data(system: System) -> bool:
    """Tell whether the domain is only where a fit had data, and no limit that anyone has set."""
    return hasattr(system.report, "usual_error")  # a `FitReport`, which is from a higher layer


def uncovered(system: System, states: Array, actions: Array) -> NDArray[np.bool_]:
    """Mark rows outside a fit's box of states, in a hole of its data, or with an untried action.

    An entry that is NaN may be anywhere.
    """
    if not ends_with_its_data(system):
        return np.zeros(len(states), dtype=bool)
    states, widths = states.copy(), system.high - system.low
    for i in filter(lambda i: widths[i] < math.inf, system.angles):
        states[:, i] = system.low[i] + (states[:, i] - system.low[i]) % math.tau
    found = np.array(((states < system.low) | (states > system.high)).any(axis=1))
    known = ~found & np.isfinite(states).all(axis=1) & np.isfinite(actions).all(axis=1)
    far = np.maximum(_FAR * widths, 2 * system.report.usual_error)
    found[known] = (system.error_at(states[known], actions[known]) > far).any(axis=1)
    return found
