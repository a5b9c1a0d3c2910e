"""Hold the traces against their functions, on a thinning sample of the measured states."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import Traced, TracingError
from wassprop_gym.estimation.model_test import ModelTest
from wassprop_gym.hazards import check_spec
from wassprop_gym.regions import ReachAvoid

_WIDEST_GAP = 4096  # steps between two checks on familiar ground
_MARGIN = 0.15  # of the ground covered, by which a state must leave it to be novel


@by_reference
class Coverage(NamedTuple):
    """A box around the rows `[x, u]` that have been checked."""

    low: Array
    high: Array
    novel: NDArray[np.int64]  # one entry: an environment that is outside it, or -1


@driver
def note_novelty(coverage: Coverage, test: ModelTest, action: Array, env: int) -> None:
    dim = len(test.last)
    for i in range(len(coverage.low) if test.findings[0]["seen"] else 0):
        value = test.last[i] if i < dim else action[i - dim]
        if value < coverage.low[i] or value > coverage.high[i]:
            coverage.novel[0] = env


class TraceValidator:
    """Checks at ever longer gaps, and sooner on new ground. After a mismatch, every step raises.

    Check number `k` comes at least `k / 2` steps after the one before, so that even a run which is
    always on new ground pays only for the root of its length.
    """

    def __init__(
        self, system: System, controllers: tuple[Traced, ...], followed: Traced | None
    ) -> None:
        """A `followed` controller is traced again when it changes, so that needs no warning."""
        self._system, self._controllers, self._followed = system, controllers, followed
        width = system.state_dim + system.action_dim
        self._covered = np.full(width, np.inf), np.full(width, -np.inf)
        self.coverage = Coverage(np.full(width, np.inf), np.full(width, -np.inf), np.array([-1]))
        self.steps = self.earliest = self.latest = self._checks = 0
        self._mismatch: str | None = None

    def check(self, test: ModelTest, action: Array, spec: ReachAvoid, dim: int) -> None:
        """Compare at an environment's last state, if that is known and in the domain.

        The specification reads its first `dim` coordinates.
        """
        if self._mismatch is not None:
            raise TracingError(self._mismatch)
        self.coverage.novel[0] = -1
        if not (test.findings[0]["seen"] and np.isfinite(action).all()):
            self.latest = self.steps + 16
            return
        try:
            self._system.check_trace(test.last, action)
            check_spec(spec, test.last[:dim])
            for controller in self._controllers:
                if controller is not self._followed or not controller.is_outdated(test.last):
                    controller.check(test.last)
        except TracingError as error:
            self._mismatch, self.latest = str(error), 0
            raise
        row, (low, high) = np.concatenate([test.last, action]), self._covered
        self._covered = low, high = np.minimum(low, row), np.maximum(high, row)
        margin = _MARGIN * (high - low)
        self.coverage.low[:], self.coverage.high[:] = low - margin, high + margin
        self._checks += 1
        self.earliest = self.steps + self._checks // 2
        self.latest = self.steps + min(self.steps, _WIDEST_GAP)
