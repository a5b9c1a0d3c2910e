"""Checks on the paths of the mean noise, where a bound reads `f` first of all."""

import math
import warnings

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import GaussianMixture
from wassprop_gym.dynamics.system import System, in_domain
from wassprop_gym.hazards import check_spec
from wassprop_gym.regions import ReachAvoid

_EVERY_STEP = 200  # After this many steps, about as many more are checked.
_COMPONENTS = 8


def _first_states(start: GaussianMixture, box: Array | None) -> Array:
    """Return the start's mean, and its heaviest components or two corners of its box."""
    others = start.means[np.argsort(-start.weights)[:_COMPONENTS]] if box is None else box
    return np.unique([start.mean, *others], axis=0)


def _warn_of_a_turn(system: System, states: Array, action: Array) -> None:
    """Bounds follow an angle without wrapping it. Beyond half a turn, that may matter."""
    for i in system.angles:
        beyond = states[np.abs(states[:, i]) > math.pi]
        wrapped = beyond.copy()
        wrapped[:, i] -= math.tau * np.round(beyond[:, i] / math.tau)
        if len(beyond):
            change = system.residuals(wrapped, action, system(beyond, action))
            if (np.abs(change) > 1e-6 * (1 + np.abs(beyond))).any():
                warnings.warn(
                    f"the angle x[{i}] passes half a turn, and f or the policy changes if it is "
                    "wrapped. The bounds are for the unwrapped angle; if the real one wraps, let f "
                    "and the policy read it through its sine and cosine",
                    stacklevel=1,
                )


def check_nominal_paths(
    system: System, spec: ReachAvoid, start: GaussianMixture, box: Array | None, plan: Array
) -> None:
    """Raise a `TracingError` where `f`, the policy or a region's `of` is not its trace."""
    states, stride = _first_states(start, box), 1 + len(plan) // _EVERY_STEP
    with np.errstate(all="ignore"):
        for step in range(len(plan) + 1):
            states = states[in_domain(system, states) & np.isfinite(states).all(axis=1)]
            checked = step < _EVERY_STEP or step % stride == 0
            if len(states) and checked:
                check_spec(spec, states)
            if not len(states) or step == len(plan):
                return
            if checked:
                system.check_trace(states, plan[step])
                _warn_of_a_turn(system, states, plan[step])
            states = system(states, plan[step]) + system.noise.center.mean
