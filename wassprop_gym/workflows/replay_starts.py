"""Where a monitor of hidden state can start in a log.

After a gap, the actions that a delay holds back are unknown, and so is the state behind a sensor.
The same goes for the start of a fitted system's log, which may find the machine running.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.logs.log import Rows
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box
from wassprop_gym.runtime.playback import Playback
from wassprop_gym.workflows.replay_coverage import ends_with_its_data

_SETTLING = 10  # rows for each coordinate, in which an estimate from the domain may be too wide


def _is_bounded(system: System) -> bool:
    return bool(np.isfinite([system.low, system.high]).all())


def start_of(system: System, initial: Start | None, gaps: bool) -> Start | None:
    """Return what holds the state at each start. After a gap, only the domain does."""
    if system.sensor is None:
        return None
    return Box(system.low, system.high) if gaps and _is_bounded(system) else initial


def resumes(monitor: Playback) -> bool:
    """Tell whether the monitor can start again after a gap."""
    return monitor.plant.sensor is None or _is_bounded(monitor.plant)


class Prepared(NamedTuple):
    """The rows to feed. `blind` ones were withheld, and `settling` ones follow an unknown start.

    `queues` has the delayed actions for each row at which an estimate starts.
    """

    rows: Rows
    blind: NDArray[np.bool_]
    settling: NDArray[np.bool_]
    queues: dict[int, Array]


class Starts:
    """Withhold readings from the monitor until it knows enough to use them."""

    def __init__(self, monitor: Playback) -> None:
        self._system, self._resumes = monitor.plant, resumes(monitor)
        self._sent = np.zeros((self._system.delay, self._system.action_dim))
        self._waiting = 0.0  # for how many more rows, counting the last one

    def _waits(self, rows: Rows) -> Array:
        """Count the rows from each on that are withheld. That is 0 at the first one fed."""
        system, numbers = self._system, np.arange(len(rows.starts))
        known = rows.starts & (not ends_with_its_data(system))
        waits = np.where(rows.starts | self._resumes, system.delay, np.inf)
        waits[known] = -np.inf
        last = np.maximum.accumulate(np.where(rows.linked, -1, numbers))
        left = np.append(waits, self._waiting)[last] - (numbers - last)
        self._waiting = left[-1]
        return np.asarray(left)

    def prepare(self, rows: Rows) -> Prepared:
        waits, delay = self._waits(rows), self._system.delay
        blind, queues = waits > 0, dict[int, Array]()
        rows = rows._replace(states=np.where(blind[:, None], np.nan, rows.states))
        if self._system.sensor and delay:
            sent = np.vstack([self._sent, rows.actions])
            for at in np.flatnonzero((waits == 0) | ~rows.linked).tolist():
                queues[at] = sent[at : at + delay] if rows.linked[at] else np.zeros_like(self._sent)
            rows, self._sent = rows._replace(linked=rows.linked & (waits != 0)), sent[-delay:]
        unsettled = _SETTLING * self._system.state_dim if self._system.sensor else 0
        return Prepared(rows, blind, waits > -unsettled, queues)
