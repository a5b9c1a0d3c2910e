"""Episodes of exploration: proposals of several kinds, under a guard that keeps them useful."""

from collections.abc import Callable, Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.exploration.proposals import (
    Controller,
    dithered,
    held_actions,
    random_actions,
)
from wassprop_gym.learning.exploration.regulator import LinearFit, Regulator
from wassprop_gym.learning.exploration.shielding import ShieldedEpisode
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.exploration.tour import Tour
from wassprop_gym.runtime.shield import Shield

# The chances with which an episode is of each kind.
_UNGUARDED = 0.2
_SHIELDED = 0.25
_POLICY = 0.4
_CALM = 0.15
_TOURING = 0.15

_LONGEST = 400
_TOUR_SHARE = 0.03  # of all steps, that one tour may take


class Explorer:
    """Takes `steps` steps in all. Between changes of its guards, episodes are independent draws.

    `fit` is what a `Regulator` needs. Some episodes run under the `shield`, and some follow the
    `tour`.
    """

    def __init__(
        self,
        simulator: Simulator,
        policy: Controller | None,
        steps: int,
        rng: np.random.Generator,
        report: Callable[[int, int], None],
    ) -> None:
        self._simulator, self._policy, self.steps = simulator, policy, steps
        self._rng, self._report, self._taken = rng, report, 0
        self._usual_length = int(np.clip(steps // 50, 32, _LONGEST))
        self.fit: LinearFit | None = None
        self.shield: Shield | None = None
        self.tour: Tour | None = None

    @property
    def longest(self) -> int:
        """The most steps in an episode."""
        return max(self._usual_length, int(_TOUR_SHARE * self.steps) if self.tour else 0)

    def _proposals(self, regulator: Regulator | None) -> Iterator[Array]:
        simulator, rng = self._simulator, self._rng
        if self._policy is not None and rng.random() < _POLICY:
            return dithered(self._policy, simulator, rng)
        if regulator is not None and rng.random() < _CALM:
            return dithered(regulator.backup, simulator, rng)
        return (random_actions if rng.random() < 0.5 else held_actions)(simulator, rng)

    def _run_episode(self) -> None:
        simulator, rng = self._simulator, self._rng
        if self.tour is not None and rng.random() < _TOURING:
            return self._follow(self.tour.actions(rng), self.longest)
        regulator = None
        if self.fit is not None and rng.random() >= _UNGUARDED:
            regulator = Regulator(self.fit, simulator, rng)
        shielded = None
        if self.shield is not None and rng.random() < _SHIELDED:
            shielded = ShieldedEpisode(self.shield)
        length = int(self._usual_length / 16 ** rng.random())
        return self._follow(self._proposals(regulator), length, regulator, shielded)

    def _follow(
        self,
        proposals: Iterator[Array],
        length: int,
        regulator: Regulator | None = None,
        shielded: ShieldedEpisode | None = None,
    ) -> None:
        simulator = self._simulator
        simulator.reset()
        for _ in range(min(length, self.steps - self._taken)):
            if (state := simulator.state) is None:
                break
            proposal = next(proposals)
            action = None if shielded is None else shielded.filter(state, proposal)
            if action is None:
                action = proposal if regulator is None else regulator.filter(state, proposal)
            simulator.step(action)
            self._taken += 1
        self._report(self._taken, self.steps)

    def run_until(self, steps: float) -> None:
        """Run whole episodes until this many steps have been taken."""
        while self._taken < min(steps, self.steps):
            self._run_episode()
