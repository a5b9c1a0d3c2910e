"""Fit a linear filter that estimates what one reading does not show, and find a plant's delay.

A linear plant's Kalman predictor is a weighted sum of all past readings and actions, whose weights
fade. So a long regression of the next reading finds it, also from data under feedback, and with no
model of the hidden state. What the past adds to the next two predictions is that predictor's state,
if the plant has at most two coordinates for each that is read: a position and its speed, say.
"""

from dataclasses import replace

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.coordinates import Coordinates
from wassprop_gym.learning.calibration.network import (
    least_squares,
    spread_of,
    usual_rows,
    with_constant,
)
from wassprop_gym.learning.calibration.recorder import Steps

_RIDGE = 1e-6
_FELT = 0.15  # of the strongest effect that an action has at any lag


def _weights(window: Coordinates, steps: Steps) -> tuple[Array, Array, Array]:
    """Regress the next change on a window. Return the weights of its actions and of its changes.

    Both are `(lags, columns, dim)`, and the first lag of the actions is the present one. The third
    result is each lag's effect on the change, over the size of what the regression misses.
    """
    histories, lags, dim = steps.histories, window.remembered, window.dim
    actions = np.column_stack([*window.controls.effects(steps.actions), window.recalled(histories)])
    present = np.stack([column for _, column in window.present(histories, window.kept)], axis=-1)
    inputs, changes = np.hstack([actions, present]), window.changes(histories, steps.next_states)
    spread = spread_of(inputs)
    standard = (inputs - inputs.mean(axis=0)) / spread
    usual = usual_rows(standard, changes)
    design = with_constant(standard[usual])
    fit = least_squares(design, changes[usual], _RIDGE)
    misses = (changes[usual] - design @ fit).std(axis=0) + 1e-2 * spread_of(changes)
    sent = (lags + 1) * window.controls.columns[-1].stop
    strengths = np.linalg.norm((fit[:sent] / misses).reshape(lags + 1, -1), axis=1)
    weights = fit[:-1] / spread[:, None]
    of_changes = weights[sent : sent + lags * dim].reshape(lags, dim, dim)
    return weights[:sent].reshape(lags + 1, -1, dim), of_changes, strengths


def with_observer(coordinates: Coordinates, steps: Steps, lags: int) -> Coordinates:
    """Return coordinates that read so many earlier steps through a filter.

    Its outputs are the past's part in the next two changes, and the actions that are on their way.
    """
    length = coordinates.dim + lags * coordinates.stride
    window = replace(coordinates, length=length, observer=None)
    of_actions, of_changes, strengths = _weights(window, steps)
    delay = int(np.argmax(strengths >= _FELT * strengths.max()))

    def ahead(shift: int) -> Array:
        parts = (np.roll(each, -shift, axis=0) for each in (of_actions[1:], of_changes))
        known = (np.arange(lags) < lags - shift)[:, None, None]
        return np.vstack([(known * part).reshape(-1, window.dim) for part in parts])

    waiting = np.eye(len(ahead(0)), delay * of_actions.shape[1])
    return replace(window, observer=np.hstack([ahead(0), ahead(1), waiting]), delay=delay)
