"""A stand-in for the shield, from a linear fit, while no model is good enough for the real one."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.transitions import Transitions, wrapped

_LOOKS = (0, 1, 2, 3, 5, 7, 10, 14, 20, 28, 40)  # the steps ahead at which a path is checked
_BLENDS = np.array([[1.0], [0.75], [0.5], [0.25]])
_DISCOUNT = 0.995  # so that a coordinate which no action moves leaves the gain finite


class LinearFit(NamedTuple):
    """`x' - rest = A (x - rest) + B (u - hold)`. The episode ends outside `low` and `high`."""

    A: Array
    B: Array
    rest: Array
    hold: Array
    scale: Array
    low: Array
    high: Array
    angles: tuple[int, ...]

    def offset(self, states: Array) -> Array:
        return _offsets(states, self.rest, self.angles)


def _offsets(states: Array, origin: Array, angles: tuple[int, ...]) -> Array:
    offsets = states - origin
    if angles:
        offsets[..., angles] = wrapped(offsets[..., angles])
    return offsets


def fit_near_start(steps: Transitions, simulator: Simulator) -> LinearFit:
    """Fit the half of the steps that are nearest to the starts, and find an equilibrium there."""
    starts, dim = steps.states[~steps.continues], steps.states.shape[1]
    origin = starts.mean(axis=0)
    turns = np.angle(np.exp(1j * (starts - origin)[:, steps.angles]).mean(axis=0))
    origin[list(steps.angles)] += turns
    offsets = _offsets(steps.states, origin, steps.angles)
    scale = np.abs(offsets).max(axis=0) + 1e-9
    middle, span = (simulator.high + simulator.low) / 2, (simulator.high - simulator.low) / 2
    inputs = np.hstack([offsets / scale, (steps.actions - middle) / span, np.ones((len(steps), 1))])
    distances = np.linalg.norm(inputs[:, :dim], axis=1)
    near = distances <= np.median(distances)
    fit = np.linalg.lstsq(inputs[near], steps.changes[near] / scale, rcond=1e-8)[0].T
    still = np.linalg.lstsq(fit[:, :-1], -fit[:, -1], rcond=1e-3)[0].clip(-0.9, 0.9)
    ends = np.array([*simulator.terminal_states, steps.states[0]])
    ends = origin + _offsets(ends, origin, steps.angles)
    low, high = steps.states.min(axis=0), steps.states.max(axis=0)
    return LinearFit(
        A=np.eye(dim) + scale[:, None] * fit[:, :dim] / scale,
        B=scale[:, None] * fit[:, dim:-1] / span,
        rest=origin + scale * still[:dim],
        hold=middle + span * still[dim:],
        scale=scale,
        low=np.where((ends < low).mean(axis=0) > 0.1, low, -np.inf),
        high=np.where((ends > high).mean(axis=0) > 0.1, high, np.inf),
        angles=steps.angles,
    )


class Regulator:
    """Lets an action pass if, by the linear fit, an LQR law can recover from it. It proves nothing.

    Each episode draws its own gain and its own daring, so that together they visit more states
    than any one shield would.
    """

    def __init__(self, fit: LinearFit, simulator: Simulator, rng: np.random.Generator) -> None:
        self._fit, self._simulator = fit, simulator
        span = (simulator.high - simulator.low) / 2
        state_costs = np.diag((10 ** rng.uniform(-0.5, 0.5, len(fit.A)) / fit.scale) ** 2)
        action_costs = np.diag(10 ** rng.uniform(-1, 1) / span**2)
        A, B = _DISCOUNT * fit.A, _DISCOUNT * fit.B
        try:
            value = solve_discrete_are(A, B, state_costs, action_costs)
        except (np.linalg.LinAlgError, ValueError):
            value = state_costs  # nothing steadies this fit, so look one step ahead
        self._gain = -np.linalg.solve(action_costs + B.T @ value @ B, B.T @ value @ A)
        loop = fit.A + fit.B @ self._gain
        self._powers = np.array([np.linalg.matrix_power(loop, k).T for k in _LOOKS])
        self._most_effort = span * rng.uniform(0.7, 2.0)

    def backup(self, state: Array) -> Array:
        return self._fit.hold + self._gain @ self._fit.offset(state)

    def filter(self, state: Array, proposal: Array) -> Array:
        """Return the proposal, or else the first safe action on the way from it to the backup."""
        fit, simulator = self._fit, self._simulator
        backup = simulator.admit(self.backup(state))
        actions = simulator.admit(backup + _BLENDS * (proposal - backup))
        offsets = (fit.A @ fit.offset(state) + (actions - fit.hold) @ fit.B.T) @ self._powers
        paths = fit.rest + offsets
        failed = simulator.spec.violated(paths, simulator.clock, fit.angles)
        failed |= ((paths < fit.low) | (paths > fit.high)).any(axis=2)
        failed |= (np.abs(offsets @ self._gain.T) > self._most_effort).any(axis=2)
        safe = np.flatnonzero(~failed.any(axis=0))
        return actions[safe[0]] if len(safe) else backup
