"""What an accurate model's residuals are: noise, misfit, or the trace of something unobserved."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.neighbors import KDTree
from sklearn.tree import DecisionTreeRegressor

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.history import standardized
from wassprop_gym.learning.model.search import usual_changes, usual_residuals
from wassprop_gym.learning.model.terms import standard_factors
from wassprop_gym.learning.model.transitions import Mask, Transitions
from wassprop_gym.learning.noise.diagnosis import explained_share

_MOST_ROWS = 20_000
_MOST_QUERIES = 2000
_ROUNDING = 1e-6  # of a coordinate's size; it covers float32
_MATTERS = 0.01  # of a usual change
_SMOOTH = 0.25  # the correlation with a neighbour's residual above which it is misfit
_REMEMBERED = 0.05  # the share of the variance that the previous step may explain
_UNEVEN = 3.0  # the ratio between the residuals' sizes in two regions
_UNDONE = 0.2  # the share of a residual that the next takes back; for a sensor's noise it is 0.5


class Diagnosis(NamedTuple):
    """A verdict on each coordinate. `swing` is how far the state moves the noise's deviation."""

    random: Mask
    hidden: Mask
    abrupt: Mask
    misfit: Mask
    remembers: Mask  # the past explains a part of the residual, though a misfit may do so too
    swing: Array


def _neighbour_correlation(positions: Array, residuals: Array) -> Array:
    """Correlate each residual with that of the nearest other input. Noise gives 0."""
    asked = np.arange(0, len(positions), -(-len(positions) // _MOST_QUERIES))
    pairs = KDTree(positions).query(positions[asked], k=2, return_distance=False)
    nearest = np.where(pairs[:, 0] == asked, pairs[:, 1], pairs[:, 0])
    centred = residuals - residuals.mean(axis=0)
    together = np.mean(centred[asked] * centred[nearest], axis=0)
    return np.asarray(together / (centred.var(axis=0) + 1e-300))


def _memory(steps: Transitions, positions: Array, residuals: Array) -> Array:
    """Return the share of each residual's variance that the previous step explains."""
    now = np.flatnonzero(steps.continues)
    if len(now) < 50:
        return np.zeros(residuals.shape[1])
    history = np.hstack([positions[now], positions[now - 1], residuals[now - 1]])
    return np.array([explained_share(history, column[:, None]) for column in residuals[now].T])


def _jitters(steps: Transitions, residuals: Array) -> Mask:
    """Mark the residuals that are partly undone by the next, as those of a noisy sensor are."""
    now, scores = np.flatnonzero(steps.continues), standardized(residuals)
    undone = -np.sum(scores[now] * scores[now - 1], axis=0)
    return np.asarray(undone > _UNDONE * len(now) + 2 * np.sqrt(len(now)))


def _size_range(positions: Array, residuals: Array) -> tuple[float, float]:
    """Return the least and the largest size of a residual among regions, relative to the mean.

    A tree finds the regions on half of the rows. The others measure them, less their uncertainty.
    """
    sizes = np.minimum(np.abs(residuals), np.quantile(np.abs(residuals), 0.998))
    sizes /= sizes.mean() + 1e-300
    tree = DecisionTreeRegressor(max_leaf_nodes=8, min_samples_leaf=0.04, random_state=0)
    regions = tree.fit(positions[::2], sizes[::2]).apply(positions[1::2])
    least = most = 1.0
    for region in np.unique(regions):
        if len(own := sizes[1::2][regions == region]) >= 20:
            doubt = 3 * own.std() / np.sqrt(len(own))
            least, most = min(least, own.mean() + doubt), max(most, own.mean() - doubt)
    return least, most


def diagnose(steps: Transitions, residuals: Array) -> Diagnosis:
    """Call a residual random only if the state, the action and the past say little about it."""
    steps, residuals = steps[:_MOST_ROWS], residuals[:_MOST_ROWS]
    positions = np.column_stack([factor(steps.inputs) for factor in standard_factors(steps)])
    unit, rms = usual_changes(steps), np.sqrt(np.mean(residuals**2, axis=0))
    tame = np.clip(residuals / usual_residuals(residuals, unit), -3, 3)
    smooth = _neighbour_correlation(positions, tame)
    memory = _memory(steps, positions, tame)
    least, most = np.transpose([_size_range(positions, column) for column in residuals.T])
    uneven = most > _UNEVEN * least
    real = rms > _ROUNDING * np.abs(steps.next_states).max(axis=0)
    matters = real & (rms > _MATTERS * unit)
    is_smooth = smooth > _SMOOTH + 2 / np.sqrt(len(steps))
    random = real & ~is_smooth & (memory <= _REMEMBERED) & ~uneven
    hidden = matters & (memory > np.maximum(np.where(uneven, 0.5, _REMEMBERED), smooth))
    hidden |= matters & ~random & ~uneven & _jitters(steps, tame)
    swing = np.where(random, rms * np.maximum(most - 1, 1 - least), 0.0)
    abrupt, remembers = matters & uneven & ~hidden, matters & (memory > _REMEMBERED)
    return Diagnosis(random, hidden, abrupt, matters & is_smooth, remembers, swing)


def warnings_of(found: Diagnosis, steps: Transitions, names: Sequence[str]) -> list[str]:
    """Say what stands in the way of a tight bound, and what may mend it."""
    causes = [
        (
            found.hidden,
            "The state and action do not determine {}: the previous step explains part of what the "
            "model misses. A velocity, a delay or a lasting disturbance is hidden, or the sensor "
            "is noisy. Add what is missing to the state.",
        ),
        (
            found.abrupt,
            "The state and action do not determine {} smoothly: in places the model misses by far "
            "more than elsewhere, as with contacts, or with noise whose size depends on the state. "
            "The error is widened to match, so little may be certified.",
        ),
        (
            found.misfit & ~found.hidden & ~found.abrupt,
            "No small model fits {} closely over these states. Fewer states, through a narrower "
            "specification, or a shorter time step would give a smaller error.",
        ),
    ]
    lines = [
        text.format(", ".join(itertools.compress(names, marked)))
        for marked, text in causes
        if marked.any()
    ]
    moving = np.flatnonzero(steps.changes.any(axis=0)).tolist()
    for i, j in itertools.combinations(moving, 2):
        if np.allclose(np.hypot(steps.states[:, i], steps.states[:, j]), 1, atol=1e-4):
            lines.append(
                f"{names[i]} and {names[j]} are the sine and cosine of one angle. Bounds are much "
                "tighter on a state that holds the angle itself."
            )
    if steps.actions.size and explained_share(steps.states, steps.actions) > 0.99:
        lines.append(
            "An action is nearly a linear function of the state, so other actions are outside the "
            "data. Add some random variation to it when recording."
        )
    return lines
