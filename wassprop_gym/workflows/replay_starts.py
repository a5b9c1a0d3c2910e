"""Where a monitor of hidden state can start in a log.

After a gap, the actions that a delay holds back are unknown, and so is the state behind a sensor.
The same goes for the start of a fitted system's log, which may find the machine running.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.limits import known_limits
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.observer_gains import root_mean_square
from wassprop_gym.logs.log import Log, Rows
from wassprop_gym.logs.records import has_all, latest
from wassprop_gym.methods.path.sources import source_of
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.runtime.coverage import ends_with_its_data
from wassprop_gym.runtime.playback import Playback

_SETTLING = 10  # rows for each coordinate, in which an estimate from the domain may be too wide
_MARGIN = 100  # around the readings, in root mean squares of the sensor's noise


def restart_box(system: System, spec: ReachAvoid, log: Log) -> Box | None:
    """Return a box from which a sensor's estimate starts after a gap, if the log needs and has one.

    A state outside the domain or `stay_in` has violated already, so their limits serve. A
    coordinate that the domain leaves free, and that is read as `y = x + v`, gets the range of
    the readings and a margin `m`. With that box's centre `c` and half width `b`, a first gain `g`
    leaves the error `(1 - g) (y - c) - v`. As `|y - c| <= b - m`, this is within the `(1 - g) b +
    g |v|` that the observer allows for if `|v| <= m`, and so in root mean square as well. That
    needs a reading, so `Starts` waits for one.
    """
    if system.sensor is None or not log.gaps:
        return None
    if not np.isfinite(limits := np.array([system.low, system.high])).all():
        noise, (low, high) = source_of(system.sensor.noise), log.ranges[0]
        margin = _MARGIN * (root_mean_square(noise.covariance, noise.shape) + np.abs(noise.mean))
        limits = np.array(known_limits(system, spec))
        for k, i in enumerate(system.sensor.coordinates):
            if i >= 0 and not np.isfinite([system.low[i], system.high[i]]).all():
                limits[:, i] = low[k] - margin[k], high[k] + margin[k]
    return Box(*limits) if np.isfinite(limits).all() else None


class Prepared(NamedTuple):
    """The rows to feed. `blind` ones were withheld, and `settling` ones follow an unknown start.

    The `abandoned` ones are blind until their episode ends, as the estimate cannot start again.
    `queues` has the delayed actions for each row at which an estimate starts.
    """

    rows: Rows
    blind: NDArray[np.bool_]
    settling: NDArray[np.bool_]
    abandoned: NDArray[np.bool_]
    queues: dict[int, Array]


class Starts:
    """Withhold readings from the monitor until it knows enough to use them."""

    def __init__(self, monitor: Playback, log: Log) -> None:
        self._system = system = monitor.plant
        boxed = restart_box(system, monitor.configuration.spec, log) is not None
        self._resumes = system.sensor is None or boxed
        by_readings = boxed and not np.isfinite([system.low, system.high]).all()
        self._knows_starts = not (ends_with_its_data(system) or by_readings)
        self._unread = False  # the estimate has started again, and had no reading since
        self._sent = np.zeros((self._system.delay, self._system.action_dim))
        self._waiting = 0.0  # for how many more rows, counting the last one

    def _waits(self, rows: Rows) -> Array:
        """Count the rows from each on that are withheld. That is 0 at the first one fed."""
        system, numbers = self._system, np.arange(len(rows.starts))
        known = rows.starts & self._knows_starts
        waits = np.where(rows.starts | self._resumes, system.delay, np.inf)
        waits[known] = -np.inf
        last = np.maximum.accumulate(np.where(rows.linked, -1, numbers))
        left = np.append(waits, self._waiting)[last] - (numbers - last)
        self._waiting = left[-1]
        return np.asarray(left)

    def _until_read(self, rows: Rows, waits: Array) -> Array:
        """Put a sensor's start off until there is a reading."""
        seen, restarts = has_all(rows.states), waits == 0
        unread = np.r_[restarts & ~seen, self._unread][latest(restarts | seen | ~rows.linked)]
        again = np.r_[self._unread, unread[:-1]] & rows.linked
        self._unread = bool(unread[-1])
        return np.where(unread, 1.0, np.where(again, 0.0, waits))

    def prepare(self, rows: Rows) -> Prepared:
        waits, delay, queues = self._waits(rows), self._system.delay, dict[int, Array]()
        if self._system.sensor:
            waits, sent = self._until_read(rows, waits), np.vstack([self._sent, rows.actions])
            for at in np.flatnonzero((waits == 0) | ~rows.linked).tolist() if delay else ():
                queues[at] = sent[at : at + delay] if rows.linked[at] else np.zeros_like(self._sent)
            self._sent = sent[len(sent) - delay :]
            rows = rows._replace(linked=rows.linked & (waits != 0))
        blind = waits > 0
        rows = rows._replace(states=np.where(blind[:, None], np.nan, rows.states))
        unsettled = _SETTLING * self._system.state_dim if self._system.sensor else 0
        return Prepared(rows, blind, waits > -unsettled, waits == np.inf, queues)
