"""The shield, for a loop of your own."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._checks import Array
from wassprop_gym.runtime.memory import APPLIED, CHOSEN, PROPOSED, RESET
from wassprop_gym.runtime.monitor import Monitor


class Shield(Monitor):
    """A `Monitor` that also filters actions. Call `filter`, apply its answer, then call `step`.

    An action that `filter` did not choose is never reported as certified.

    >>> import wassprop_gym as wp
    >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3)
    >>> system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1)
    >>> spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
    >>> shield = Shield(system, spec, actions=wp.Box([-1], [1]), backup=lambda x: -x)
    >>> _ = shield.reset([0.9])
    >>> action = shield.filter([1.0])
    >>> report = shield.step(action, 0.9 + 0.1 * action)
    >>> report["intervened"], report["action_certified"]
    (True, True)
    """

    _shielded = True
    _filtered = False
    _interventions = 0

    def filter(self, action: Any) -> Any:
        """Return the action if it is certified, else the nearest that is, else the safest known.

        The answer is an array, or one number if the actions are discrete.
        """
        engine = self._engine
        self._write(PROPOSED, action)
        if engine.choices:
            engine.require_choices(engine.episodes.actions[0, PROPOSED])
        engine.filter()
        self._filtered = True
        return self._export(engine.episodes.actions[0, CHOSEN])

    def _export(self, action: Array) -> Any:
        limits = self._engine.setting.actions
        if len(limits.choices):
            value = action.item()
            return int(value) if value.is_integer() else value
        return action.astype(np.float32 if limits.float32 else np.float64)

    def _observe(self, event: int, measurement: Any, error: ArrayLike | None) -> dict[str, Any]:
        if event == RESET:
            self._filtered, self._interventions = False, 0
        report = super()._observe(event, measurement, error)
        episodes = self._engine.episodes
        actions, intervened, certified = episodes.actions[0], False, False
        rows = actions.tolist()
        filtered, self._filtered = self._filtered and rows[APPLIED] == rows[CHOSEN], False
        if filtered:
            intervened, certified = episodes.verdicts.tolist()[0]
        self._interventions += intervened
        report["proposed_action"] = self._export(actions[PROPOSED if filtered else APPLIED])
        report["action"] = self._export(actions[APPLIED])
        report["intervened"], report["interventions"] = intervened, self._interventions
        report["action_certified"] = certified and report["assumptions_hold"]
        return report
