"""How much of the simulator learning may use."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

_USUAL_STEPS = 80_000
_MOST_STEPS = 200_000
_STRETCHES = 1500
_SECONDS = 55.0  # in the simulator, for all but the validation
_ALL_SECONDS = 155.0


def clock() -> float:
    """Return processor time, so that a busy machine learns as much. Waiting counts a little."""
    return time.process_time() + time.monotonic() / 20


class Budget:
    """Counts steps and, unless their number was `given`, the simulator's time too."""

    def __init__(self, given: int | None, report: Callable[[float], None]) -> None:
        self.given, self._report = given, report
        self.steps, self.taken, self.seconds = given or _USUAL_STEPS, 0, 0.0
        self.step_seconds, self.reset_seconds, self._start = 0.0, math.inf, clock()

    @property
    def spent(self) -> float:
        """The share that has been used."""
        return max(self.taken / self.steps, 0.0 if self.given else self.seconds / _SECONDS)

    def time_left(self) -> float:
        return math.inf if self.given else _ALL_SECONDS - (clock() - self._start)

    def allow_stretches(self, length: int) -> None:
        """A slow plant has long stretches, and needs more steps for as many of them."""
        self.steps = self.given or max(self.steps, min(_STRETCHES * length, _MOST_STEPS))

    @contextlib.contextmanager
    def simulating(self, steps: int) -> Iterator[None]:
        """Time a step or, with none, a reset."""
        start = clock()
        yield
        seconds = clock() - start
        self.taken, self.seconds = self.taken + steps, self.seconds + seconds
        if steps:
            self.step_seconds += (seconds - self.step_seconds) / self.taken
        else:
            self.reset_seconds = min(self.reset_seconds, seconds)
        if self.taken % 64 == 0:
            self._report(self.spent)
