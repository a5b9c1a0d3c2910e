"""States and actions that leave the data of a fitted system. They have no bound, and do no harm."""

import math

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.regions import Moving, ReachAvoid
from wassprop_gym.regions.reading import read_region

_FAR = 0.25  # of the range of the states covered: an error that is stated only away from the data
_NEAR = 0.1  # of that range: a limit that is so near a forecast is never passed over


def ends_with_its_data(system: System) -> bool:
    """Tell whether the domain is only where a fit had data, and no limit that anyone has set."""
    return hasattr(system.report, "usual_error")  # a `FitReport`, which is from a higher layer


def uncovered(system: System, states: Array, actions: Array) -> NDArray[np.bool_]:
    """Mark rows outside a fit's box of states, in a hole of its data, or with an untried action.

    An entry that is NaN may be anywhere.
    """
    if not ends_with_its_data(system):
        return np.zeros(len(states), dtype=bool)
    states, widths = _turned_into_box(system, states), system.high - system.low
    found = np.array(((states < system.low) | (states > system.high)).any(axis=1))
    known = ~found & np.isfinite(states).all(axis=1) & np.isfinite(actions).all(axis=1)
    far = np.maximum(_FAR * widths, 2 * system.report.usual_error)
    found[known] = (system.error_at(states[known], actions[known]) > far).any(axis=1)
    return found


def nearer_the_edge(
    system: System, spec: ReachAvoid, paths: Array, clocks: NDArray[np.int64]
) -> NDArray[np.bool_]:
    """Mark the forecasts that come nearer to the edge of a fit's data than to any limit of `spec`.

    `paths` has the means of each look-ahead, which starts at its entry of `clocks`. Distances are
    shares of the data's range in each coordinate. The balls cannot tell, as they grow without bound
    once they leave the data. This only names why a look-ahead failed, and certifies nothing.
    """
    dim, widths = system.state_dim, system.high - system.low
    if not (ends_with_its_data(system) and len(paths) and np.isfinite(widths).any()):
        return np.zeros(len(paths), dtype=bool)
    finite = np.asarray(np.isfinite(paths).all(axis=(1, 2)))
    means = _turned_into_box(system, np.where(finite[:, None, None], paths, 0.0))
    with np.errstate(all="ignore"):
        shares = np.minimum(means - system.low, system.high - means) / widths
    share = np.fmax(np.fmin.reduce(shares, axis=(1, 2)), _NEAR)
    low, high = (means + sign * share[:, None, None] * widths for sign in (-1, 1))
    steps, near = clocks[:, None] + 1 + np.arange(paths.shape[1]), np.zeros(paths.shape[:2], bool)
    limits = [(region, False) for region in spec.avoid]
    for region, inward in limits if spec.stay_in is None else [*limits, (spec.stay_in, True)]:
        read = read_region(region, dim, system.angles, inward=inward)
        times = steps * isinstance(region, Moving)
        for step in np.unique(times).tolist():
            now = times == step
            with np.errstate(all="ignore"):
                box = low[now], high[now], step
                near[now] |= ~read.covers(*box) if inward else read.may_touch(*box)
    return np.asarray(finite & ~near.any(axis=1))


def _turned_into_box(system: System, states: Array) -> Array:
    states, low = states.copy(), system.low
    for i in filter(lambda i: system.high[i] - low[i] < math.inf, system.angles):
        states[..., i] = low[i] + (states[..., i] - low[i]) % math.tau
    return states
