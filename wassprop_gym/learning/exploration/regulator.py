"""A stand-in for the shield, from a linear fit, while no model is good enough for the real one."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.actions import Mask
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.transitions import Transitions, wrapped

_LOOKS = (0, 1, 2, 3, 5, 7, 10, 14, 20, 28, 40)  # the steps ahead at which a path is checked
_BLENDS = np.array([[1.0], [0.75], [0.5], [0.25]])
_DISCOUNT = 0.995  # so that a coordinate which no action moves leaves the gain finite
_FREE = 0.02  # a coordinate is free if its slopes are at most this part of the largest
_TRAVELLING = 0.5  # the chance with which an episode's resting place moves


class LinearFit(NamedTuple):
    """`x' - rest = A (x - rest) + B (u - hold)`. The episode ends outside `low` and `high`.

    The plant can rest anywhere along the coordinates that `free` marks, such as a cart's place.
    """

    A: Array
    B: Array
    rest: Array
    hold: Array
    scale: Array
    low: Array
    high: Array
    angles: tuple[int, ...]
    free: Mask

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
    slopes = np.linalg.norm(fit[:, :-1], axis=0)
    return LinearFit(
        A=np.eye(dim) + scale[:, None] * fit[:, :dim] / scale,
        B=scale[:, None] * fit[:, dim:-1] / span,
        rest=origin + scale * still[:dim],
        hold=middle + span * still[dim:],
        scale=scale,
        low=np.where((ends < low).mean(axis=0) > 0.1, low, -np.inf),
        high=np.where((ends > high).mean(axis=0) > 0.1, high, np.inf),
        angles=steps.angles,
        free=slopes[:dim] < _FREE * slopes.max(),
    )


class Regulator:
    """Lets an action pass if, by the linear fit, an LQR law can recover from it. It proves nothing.

    Each episode draws its own gain and its own daring, so that together they visit more states
    than any one shield would. In some, the resting place travels along the free coordinates, since
    a shield will not go where there are no data.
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
        self._shift, self._pace = np.zeros((2, len(fit.A)))
        if fit.free.any() and rng.random() < _TRAVELLING:
            self._pace = fit.free * fit.scale * rng.normal(0, 0.2, len(fit.A))
        self._gentle_effort = span * rng.uniform(0.1, 0.5)

    def backup(self, state: Array) -> Array:
        return self._fit.hold + self._gain @ (self._fit.offset(state) - self._shift)

    def _fails(self, offsets: Array, shift: Array, most_effort: Array) -> Mask:
        """Tell for each row whether the law's path from there to the shifted rest is unsafe."""
        fit, simulator = self._fit, self._simulator
        offsets = (offsets - shift) @ self._powers
        paths = fit.rest + shift + offsets
        failed = simulator.spec.violated(paths, simulator.clock, fit.angles)
        failed |= ((paths < fit.low) | (paths > fit.high)).any(axis=2)
        failed |= (np.abs(offsets @ self._gain.T) > most_effort).any(axis=2)
        return np.asarray(failed.any(axis=0))

    def _travel(self, state: Array) -> None:
        """Move the resting place on, as far as the law can gently follow it."""
        shifts = self._shift + _BLENDS**2 * self._pace
        offsets = self._fit.offset(state) * self._fit.free
        safe = np.flatnonzero(~self._fails(offsets, shifts, self._gentle_effort))
        self._shift = shifts[safe[0]] if len(safe) else self._shift

    def filter(self, state: Array, proposal: Array) -> Array:
        """Return the proposal, or else the first safe action on the way from it to the backup."""
        fit, simulator = self._fit, self._simulator
        if self._pace.any():
            self._travel(state)
        backup = simulator.admit(self.backup(state))
        actions = simulator.admit(backup + _BLENDS * (proposal - backup))
        offsets = fit.A @ fit.offset(state) + (actions - fit.hold) @ fit.B.T
        safe = np.flatnonzero(~self._fails(offsets, self._shift, self._most_effort))
        return actions[safe[0]] if len(safe) else backup
