"""Where a fitted map may be used: a box of states, and fences inside it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.holes import find_holes
from wassprop_gym.learning.model.search import usual_changes, usual_residuals
from wassprop_gym.learning.model.terms import Factor, Model
from wassprop_gym.learning.model.transitions import Mask, Transitions

_OUTLIER = 20.0  # deviations; it must also be `_MATTERS` of a usual change
_MATTERS = 0.02
_GOOD_ROWS_PER_OUTLIER = 4  # that a cut may cost
_LAST = 0.03  # the share of the rows that it may cost to be rid of all outliers
_LEAST_KEPT = 0.6
_CLEARANCE = 0.02  # of the range, between a face that was cut and the last outlier
_THIN = 0.1  # the variance of a direction in standard units, below which it gets a fence
_SLIGHT = 0.05  # the entries of such a direction that are left out
_GAP = 0.1  # of a coordinate's range
_NEARLY_A_TURN = 0.95 * math.tau
_SLACK = 1.1  # how far a fence stands beyond the data
_STEEPNESS = 10.0


def expected_ends(model: Model, steps: Transitions) -> Array:
    """Return each step's state and the one predicted after it, with shape `(2, rows, n)`."""
    return np.array([steps.states, steps.states + model.changes(steps.inputs)])


class Limits(NamedTuple):
    """A box of states."""

    low: Array
    high: Array

    def hold(self, ends: Array) -> Mask:
        """Mark the steps whose `expected_ends` both lie inside."""
        return np.asarray(((self.low <= ends) & (ends <= self.high)).all(axis=(0, 2)))


def limits_of(steps: Transitions) -> Limits:
    """Return the box around the states. An angle that spans a turn gets no limit."""
    low, high = steps.states.min(axis=0), steps.states.max(axis=0)
    around = [i for i in steps.angles if high[i] - low[i] > _NEARLY_A_TURN]
    low[around], high[around] = -np.inf, np.inf
    # A coordinate that never moves, such as a goal, needs room around its last value.
    still = ~steps.changes.any(axis=0)
    room = np.where(still, 0.02 * (high - low) + 1e-6 * (1 + np.abs(high)), 0.0)
    return Limits(low - room, high + room)


def _best_cut(reaches: Array, worth: Array) -> tuple[float, float]:
    """Return the most that dropping the rows that reach furthest is worth, and the limit then."""
    order = np.argsort(-reaches)
    totals = np.cumsum(worth[order])
    return float(totals.max()), float(reaches[order[totals.argmax()]])


def trim(limits: Limits, model: Model, steps: Transitions) -> Limits:
    """Move faces inward past the places where the model fails, such as a joint's stop."""
    residuals, unit = model.residuals(steps), usual_changes(steps)
    large = np.maximum(_OUTLIER * usual_residuals(residuals, unit), _MATTERS * unit)
    outliers = (np.abs(residuals) > large).any(axis=1)
    ends = expected_ends(model, steps)
    reaches = np.hstack([-ends.min(axis=0), ends.max(axis=0)])
    faces, widths = np.append(-limits.low, limits.high), np.tile(np.ptp(steps.states, axis=0), 2)
    kept = (reaches <= faces).all(axis=1)
    while left := np.sum(outliers & kept):
        # One outlier that is left sets the error, so the last few are worth more.
        worth = np.where(
            np.asarray(outliers)[kept], max(_GOOD_ROWS_PER_OUTLIER, _LAST * len(steps) / left), -1
        )
        cuts = [(*_best_cut(column, worth), k) for k, column in enumerate(reaches[kept].T)]
        gain, place, face = max(cuts)
        place -= _CLEARANCE * widths[face]
        inside = kept & (reaches[:, face] <= place)
        if gain <= 0 or not _LEAST_KEPT * len(steps) <= inside.sum() < kept.sum():
            break
        faces[face], kept = place, inside
    # An angle that was cut on one side no longer goes around.
    lopsided = np.isinf(faces) & np.isfinite(np.roll(faces, len(faces) // 2))
    low, high = np.split(np.where(lopsided, reaches.max(axis=0), faces), 2)
    return Limits(-low, high)


class Fence(NamedTuple):
    """The data lie where `|position| <= 1`, or, if this is a `hole`, where `|position| >= 1`."""

    position: Factor
    hole: bool = False

    def __call__(self, inputs: Any) -> Any:
        """Return 0 among the data, and soon 1 beyond them."""
        beyond = _STEEPNESS * (np.abs(self.position(inputs)) - 1)
        return np.clip(-beyond if self.hole else beyond, 0.0, 1.0)

    def widened(self, room: Array) -> "Fence":
        """Let in a box of this half-width around each point that was inside. A hole stays."""
        weights, offset, _ = self.position
        scale = 1.0 if self.hole else 1 + float(np.abs(weights) @ room)
        return self._replace(position=Factor(weights / scale, offset / scale))


def crossed(fences: list[Fence], rows: Array) -> Array:
    """Return 0 for a row inside all fences, and soon at least 1 beyond one."""
    return sum((fence(rows) for fence in fences), np.zeros(len(rows)))


def _between(direction: Array, low: float, high: float) -> Factor:
    """Return the position along a direction, from -1 at `low` to 1 at `high`."""
    return Factor(2 * direction / (high - low), -(high + low) / (high - low))


def _around(direction: Array, inputs: Array, least: float = 0.0) -> Fence:
    values = inputs @ direction
    room = (_SLACK - 1) * np.ptp(values) / 2 + least
    return Fence(_between(direction, values.min() - room, values.max() + room))


def fences_of(steps: Transitions, *, all_actions: bool) -> list[Fence]:
    """Fence off the parts of the box that hold no data.

    These lie across a direction in which the data are thin, in a wide gap between the values of a
    coordinate of the state or the action, and beyond the actions that were tried. If the data span
    `all_actions`, there are none beyond them, nor between the values of a discrete one.
    """
    inputs, dim = steps.inputs, steps.states.shape[1]
    plain = [i for i in np.flatnonzero(np.ptp(inputs, axis=0)) if i not in steps.angles]
    axes = np.eye(inputs.shape[1])
    fences = [] if all_actions else [_around(axes[i], inputs) for i in plain if i >= dim]
    if len(plain) > 1:
        variances, directions = np.linalg.eigh(np.corrcoef(inputs[:, plain].T))
        thin = directions.T[variances < _THIN]
        thin = thin * (np.abs(thin) > _SLIGHT) / inputs[:, plain].std(axis=0) @ axes[plain]
        fences += [_around(direction, inputs, 1e-5) for direction in thin]
    for i in range(inputs.shape[1]):
        values = np.unique(inputs[:, i])
        if all_actions and i >= dim and (values == np.round(values)).all():
            continue
        for k in np.flatnonzero(np.diff(values) > _GAP * np.ptp(values)):
            room = (_SLACK - 1) * (values[k + 1] - values[k]) / 2
            fences.append(Fence(_between(axes[i], values[k] + room, values[k + 1] - room), True))
    return fences


def state_fences(steps: Transitions) -> list[Fence]:
    """Return the fences that read the state alone."""
    return fences_of(replace(steps, actions=steps.actions[:, :0]), all_actions=False)


def action_fences(steps: Transitions) -> list[Fence]:
    """Return the fences that read the action alone."""
    return fences_of(replace(steps, states=steps.states[:, :0], angles=()), all_actions=False)


def action_reach(steps: Transitions) -> tuple[Array, Array]:
    """Return limits on the actions that lie well beyond their fences."""
    room = 2 * (_SLACK - 1) * np.ptp(steps.actions, axis=0)
    return steps.actions.min(axis=0) - room, steps.actions.max(axis=0) + room


def map_of(model: Model, steps: Transitions) -> Callable[..., Any]:
    """Return `f`, for a system that has fences beyond the actions of `steps`.

    A product with an action has no bound on its slope, and a monitor would need limits on the
    actions. So such a map clips them, well beyond the fences, where nothing is certified anyway.
    """
    if not model.bent_inputs()[steps.states.shape[1] :].any():
        return model.next_state
    low, high = action_reach(steps)
    return lambda state, action: model.next_state(state, np.clip(action, low, high))


def guards_of(
    fitted: Transitions, fresh: Transitions, limits: Limits, *, all_actions: bool
) -> list[Callable[[Any], Any]]:
    """Return functions of `[x, u]` that are 0 among the data. Far from them, one is 1."""
    fences, dim = fences_of(fitted, all_actions=all_actions), len(limits.low)
    whole = all_actions & (fitted.actions == np.round(fitted.actions)).all(axis=0)

    def admit(probes: Array) -> Array:
        """Round discrete actions, and drop the probes that are fenced off already."""
        probes[:, dim:] = np.where(whole, np.round(probes[:, dim:]), probes[:, dim:])
        return probes[crossed(fences, probes) < 1]

    holes = find_holes(fitted, fresh, np.isinf(limits.low), admit)
    guards: list[Any] = [*fences, holes]
    return [guard for guard in guards if guard is not None]
