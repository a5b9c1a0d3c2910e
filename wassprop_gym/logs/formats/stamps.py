"""A bag as a table, with all its topics on one clock."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.logs.formats.messages import NestedTable
from wassprop_gym.logs.formats.table import Cells

_TIMES = ("time", "log_time", "publish_time")
_SAME_CLOCK = 1.0  # seconds by which a stamp may differ from the time of recording
_LEAST_DRIFT = 0.005  # seconds
_WINDOW = 16  # messages, of which one is taken to arrive without delay


class Recorded(NamedTuple):
    """A message that is not yet decoded. Times are in seconds."""

    topic: str
    decode: Callable[[], Any]
    logged: float
    published: float


class _Clock:
    """How a topic's stamps run. A lag is the time of recording less the stamp."""

    def __init__(self) -> None:
        self.messages = self.ticks = 0
        self.least_lag, self.most_lag, self._earliest = math.inf, -math.inf, math.inf
        self._lags, self._last, self._span = deque[float](maxlen=_WINDOW), math.nan, 0.0

    def add(self, stamp: float, logged: float) -> None:
        self.messages += 1
        if stamp > 0:
            if stamp > self._last:
                self.ticks, self._span = self.ticks + 1, self._span + stamp - self._last
            self._lags.append(logged - stamp)
            self._last, self._earliest, lag = stamp, min(self._earliest, stamp), min(self._lags)
            self.least_lag = min(self.least_lag, lag)
            self.most_lag = max(self.most_lag, lag) if len(self._lags) == _WINDOW else lag

    def read(self, stamp: float) -> float:
        """A stamp of 0 was never set, unless the clock does start there."""
        return stamp if stamp > 0 or self._earliest < 3 * self._span / self.ticks else math.nan

    def is_recorders(self) -> bool:
        """Tell whether the stamps are just before the times of recording, and do not drift."""
        drift = max(0.5 * self._span / self.ticks, _LEAST_DRIFT)
        return -drift < self.least_lag < _SAME_CLOCK and self.most_lag - self.least_lag < drift

    def agrees(self, other: "_Clock") -> bool:
        lags = (self.least_lag - other.least_lag, self.most_lag - other.most_lag)
        return max(map(abs, lags)) < _SAME_CLOCK


class BagTable(NestedTable):
    """The column `time` is on the clock of the first topic that is read and has stamps.

    A message with no stamp on that clock is placed by when it was recorded, among those of that
    topic. So commands follow a simulator that slows down or pauses.
    """

    def __init__(self, recorded: Callable[[], Iterator[Recorded]]) -> None:
        self._recorded, self._unread = recorded, dict[str, str]()
        self._clocks: dict[str, _Clock] = defaultdict(_Clock)
        super().__init__(self._surveyed, "bag")
        self.header += _TIMES

    def _surveyed(self) -> Iterator[tuple[str, Any]]:
        for topic, decode, logged, _ in self._recorded():
            try:
                message = decode()
            except (
                Exception
            ) as error:  # a topic that cannot be read matters only if it is asked for
                self._unread.setdefault(topic, str(error))
                continue
            self._clocks[topic].add(_stamp(message), logged)
            yield topic, message

    def contents(self) -> str:
        return super().contents() + f" (not readable: {self._unread!r:.300})" * bool(self._unread)

    def beside(self, column: int) -> list[int]:
        """Return the times, the fields of the same topic, and topics of a single value."""
        own = [topic for topic, _ in self._fields[column : column + 1]]
        near = [at for at, (t, route) in enumerate(self._fields) if t in own or route == ("data",)]
        near = [at for at in near if self._fields[at][0] not in self._unread]
        return [*near, *range(len(self._fields), len(self.header))]

    def read(self, columns: Sequence[int]) -> Iterator[Cells]:
        fields = [at for at in columns if at < len(self._fields)]
        clocks = {topic: self._clocks[topic] for topic, _ in (self._fields[at] for at in fields)}
        most = next(iter(clocks.values()), _Clock()).messages
        stamped = {t: c for t, c in clocks.items() if c.ticks > c.messages / 10}
        lead = next((c for c in stamped.values() if c.messages >= most / 2), None)
        apart = lead is not None and not lead.is_recorders()
        stamped = {
            topic: clock
            for topic, clock in stamped.items()
            if (clock.agrees(lead) if lead and apart else abs(clock.least_lag) < _SAME_CLOCK)
        }

        def messages() -> Iterator[tuple[int, str, Any, tuple[float, ...]]]:
            for number, (topic, decode, *times) in enumerate(self._recorded()):
                if topic in clocks:
                    message = decode()
                    stamp = stamped[topic].read(_stamp(message)) if topic in stamped else math.nan
                    yield number, topic, message, (stamp, *times, clocks[topic] is lead)

        anchors = np.zeros((2, 0))
        for numbers, (*cells, stamps, logged, published, leads) in self._blocks(fields, messages()):
            placed = logged
            if apart:
                new = np.array([logged, stamps])[:, (leads == 1) & ~np.isnan(stamps)]
                placed = _placed(logged, anchors := np.hstack([anchors[:, -_WINDOW:], new]), lead)
            times = (np.where(np.isnan(stamps), placed, stamps), logged, published)
            found = dict(zip(fields, cells, strict=True)) | dict(
                enumerate(times, len(self._fields))
            )
            yield Cells(numbers, [found[at] for at in columns])


def _placed(logged: Array, anchors: Array, clock: Any) -> Array:
    """Interpolate stamps at times of recording. Past an end or a reset, keep their pace."""
    if anchors.shape[1] < 2:
        return np.asarray(logged - clock.least_lag)
    recorded, stamps = anchors[:, np.argsort(anchors[0], kind="stable")]
    with np.errstate(all="ignore"):
        paces = np.diff(stamps) / np.diff(recorded)
    usable = np.isfinite(paces) & (paces >= 0)
    paces = np.where(usable, paces, np.median(paces[usable]) if usable.any() else 1.0)
    at = (np.searchsorted(recorded, logged, side="right") - 1).clip(0)
    return np.asarray(stamps[at] + (logged - recorded[at]) * np.r_[paces, paces[-1]][at])


def _stamp(message: Any) -> float:
    try:
        if isinstance(message, dict):
            stamp = message["header"]["stamp"]
            return float(stamp["sec"] + stamp.get("nanosec", stamp.get("nsec")) / 1e9)
        return float(message.header.stamp.sec + message.header.stamp.nanosec / 1e9)
    except (LookupError, AttributeError, TypeError):
        return math.nan
