"""Drive a vehicle all over its area, since a shield will not go where there are no data."""

from collections.abc import Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.actions import Mask
from wassprop_gym.learning.exploration.area import Area
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.learning.model.search import usual_changes

_CANDIDATES = 100
_HORIZONS = (6, 48)  # each leg draws its own, since the plant's time scale is not known
_REPLANS = 6  # in one horizon
_BEYOND = 0.15  # of the area's width, so that many targets lie on its edge
_WHIM = 0.2  # the chance of taking any safe plan, so that all actions are seen everywhere
_ASIDE = 0.3  # the chance that a leg aims along any one coordinate, such as a heading
_FAR = 100  # usual steps, to the target of such a leg
_PATIENCE = 8  # plans in a row that come no nearer, after which a leg ends


class Tour:
    """Steers to one random target after another, by random shooting in a fit. It proves nothing.

    The fit knows only the surroundings of the starts, so each step is predicted as if it were
    taken there. That guess only chooses actions: the final model rests on the steps really taken.
    """

    def __init__(self, fit: Fit, area: Area, simulator: Simulator) -> None:
        self._system, self._area, self._simulator = fit.system, area, simulator
        steps, report = fit.held_out, fit.system.report
        self._home, self._pace = np.median(steps.states, axis=0), usual_changes(steps)
        slack = (report.high - report.low) / 2  # so far beyond its data, the fit is still a guide
        self._low, self._high = report.low - slack, report.high + slack

    def _draw(self, rng: np.random.Generator) -> Array:
        """Draw a first and a later action for each plan. Many are gentle, and some at a limit."""
        low, high = self._simulator.low, self._simulator.high
        shape, idle = (2, _CANDIDATES, len(low)), np.clip(0.0, low, high)
        pushes = (high - low) * rng.uniform(-1, 1, shape) * rng.random(shape) ** 2
        return self._simulator.admit(idle + pushes)

    def _paths(self, state: Array, actions: Array, hold: int) -> Array:
        paths = [np.tile(state, (_CANDIDATES, 1))]
        for step in range(_REPLANS * hold):
            near = np.where(self._area.places, self._home, paths[-1]).clip(self._low, self._high)
            paths.append(paths[-1] + self._system(near, actions[int(step >= hold)]) - near)
        return np.array(paths[1:])

    def _failures(self, paths: Array) -> Array:
        """Count each path's steps from the first that violates the specification."""
        simulator = self._simulator
        failed = simulator.spec.violated(paths, simulator.clock, self._system.angles)
        return np.asarray(np.maximum.accumulate(failed).sum(axis=0))

    def _aim(self, rng: np.random.Generator) -> tuple[Array, Mask]:
        """Draw a target, and mark the coordinates of it that count."""
        places, low, high, _ = self._area
        if rng.random() < _ASIDE and not places.all():
            axis = np.arange(len(places)) == rng.choice(np.flatnonzero(~places))
            return self._home + rng.choice([-_FAR, _FAR]) * self._pace, axis
        beyond = _BEYOND * (high - low)
        return rng.uniform(low - beyond, high + beyond).clip(low, high), places

    def _leg(self, rng: np.random.Generator) -> Iterator[Array]:
        target, axes = self._aim(rng)
        hold = round(np.exp(rng.uniform(*np.log(_HORIZONS))) / _REPLANS)
        nearest, stalled = np.inf, 0
        while stalled < _PATIENCE and (state := self._simulator.state) is not None:
            paths = self._paths(state, actions := self._draw(rng), hold)
            distances = np.linalg.norm(((paths - target) / self._pace)[..., axes], axis=2)
            costs = rng.random(_CANDIDATES) if rng.random() < _WHIM else distances.mean(axis=0)
            best = np.lexsort([costs, self._failures(paths)])[0]
            stalled = 0 if distances[0, best] < nearest - 0.1 else stalled + 1
            nearest = min(nearest, distances[0, best])
            yield from [actions[0, best]] * hold

    def actions(self, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the actions of one episode."""
        while self._simulator.state is not None:
            yield from self._leg(rng)
