"""Monitor a recorded run, many rows to a call of the kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.estimation.readings import (
    BLURRED,
    MISSED,
    POINT,
    RESET,
    STEP,
    empty_readings,
)
from wassprop_gym.runtime.batch import Batch
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.reports import empty_reports

_MOST_ROWS = 1024
_MOST_NUMBERS = 1 << 16  # in each array of the reports


class Playback(Batch):
    """One environment in measured mode, with readings and reports for `size` steps.

    `load` some rows, `play` them in order, and take their `fields`. The results are a `Monitor`'s.
    """

    def __init__(self, configuration: Configuration) -> None:
        model, system = configuration.model, configuration.system
        fitting = min(max(_MOST_NUMBERS // (model.horizon * system.state_dim), 1), _MOST_ROWS)
        self.size = 1 if model.rests else fitting  # Python attends to each plan to rest
        super().__init__(configuration, 1)
        self._readings = empty_readings(self.size, self.plant.reading_dim, system.action_dim)
        self._readings.envs[:] = 0
        self._reports = empty_reports(model, self.size, system.estimated)
        self._events = np.zeros(0, np.int64)
        self._prepare()

    def load(
        self,
        linked: NDArray[np.bool_],
        applied: Array,
        states: Array,
        errors: Array,
        rounding: float,
    ) -> None:
        """Take rows that are `linked` to the one before by the action `applied`, or start anew.

        A state with a NaN is missed. Any other is off by `errors`, and by its part `rounding`.
        """
        readings, rows = self._readings, slice(len(states))
        missed = np.isnan(states).any(axis=1)
        readings.applied[rows], readings.states[rows], readings.errors[rows] = (
            applied,
            states,
            errors,
        )
        readings.sights[rows] = np.where(
            missed, MISSED, np.where(errors.any(axis=1), BLURRED, POINT)
        )
        readings.relative[rows] = np.where(missed, 0.0, rounding)
        self._events = np.where(linked, STEP, RESET)

    def play(self, first: int, stop: int) -> None:
        """Observe these rows. After the last, the traces may be held against their functions."""
        events, sights = self._readings.events, self._readings.sights
        blind = (self._events[first:stop] == RESET) & (sights[first:stop] == MISSED)
        # A row that the kernel leaves to Python must be finished before the next begins.
        singly = self.model.refines or self.configuration.untraced is not None
        cuts = range(first, stop) if singly else sorted({first, *(first + np.flatnonzero(blind))})
        for start, end in zip(cuts, [*cuts[1:], stop], strict=True):
            if blind[start - first] and not self.plant.sensor:
                self.envs.offer(0, self._initial)
            events[start:end] = self._events[start:end]
            self.starting = self.model.rests and events[start] == RESET
            self.observe()

    def expect(self, actions: Array) -> None:
        """Let a sensor's next starts find these actions on their way, the oldest first."""
        self.model.observer.center[self.plant.state_dim :] = actions.ravel()

    def check_next(self) -> None:
        """Have the traces compared after the rows that are played next."""
        self._validator.latest = 0

    def fields(self, keys: Sequence[str], count: int) -> dict[str, NDArray[Any]]:
        """Return these keys of `info["safety"]` for the first rows."""
        reports = self._shown
        arrays = (
            getattr(reports, key) if key in reports._fields else reports.figures[key]
            for key in keys
        )
        return {key: array[:count].copy() for key, array in zip(keys, arrays, strict=True)}
