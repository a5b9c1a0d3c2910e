"""The monitor, for a loop of your own."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.observer import READ
from wassprop_gym.estimation.readings import RESET, STEP
from wassprop_gym.lookahead.controllers import Controller
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.runtime.batch import Batch
from wassprop_gym.runtime.configuration import configure


class Assessment(NamedTuple):
    """A bound on a violation within the horizon, and whether it is at most `max_risk`.

    Under `episode_risk`, `certified` says whether the promise allows the action.
    For several actions, both are arrays.
    """

    risk: Any
    certified: Any


def as_actions(actions: Any, count: int | None, dim: int, name: str = "action") -> Array:
    """Read `count` actions, or any number of them, as rows. They may be NaN."""
    if dim == 0:
        return np.zeros((len(np.atleast_1d(actions)) if count is None else count, 0))
    values = as_array(actions, name, nan=True)
    rows = count if count is not None else len(values) if values.ndim else -1
    if values.size != rows * dim or (rows > 1 and len(values) != rows):
        wanted = f"({dim},)" if name == "action" else f"({count or 'count'}, {dim})"
        raise ValueError(
            f"{name} must have shape {wanted} for action_dim={dim}, got shape {values.shape}"
        )
    return values.reshape(rows, dim)


class Monitor:
    """Keep a ball around the state's law, and bound the risk of the next `horizon` steps.

    Call `reset` with the first measurement and `step` after every action. Both return what the
    wrappers put in `info["safety"]`. A measurement is a state, an `AmbiguityBall` (a filter's
    belief) or None (missed). If the system has a sensor, it is a reading or None, and `initial`
    holds the start. `actions` is a `Box` of limits, or the values of a discrete action.
    The other arguments are those of `SafetyMonitor`.

    >>> import wassprop_gym as wp
    >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3)
    >>> system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1)
    >>> monitor = Monitor(system, wp.ReachAvoid(stay_in=wp.Box([-1], [1])))
    >>> monitor.reset([0.0])["certified"], monitor.step([1.0], [0.1])["certified"]
    (True, False)
    """

    _shielded = False

    def __init__(
        self,
        system: System,
        spec: ReachAvoid,
        *,
        actions: Box | Actions | ArrayLike | None = None,
        mode: str = "measured",
        initial: AmbiguityBall | Box | None = None,
        policy: Controller | None = None,
        backup: Controller | str | None = None,
        horizon: int | str | None = None,
        max_risk: float = 0.01,
        episode_risk: float | None = None,
        episode_steps: int | None = None,
        between_steps: bool = True,
        false_alarm: float = 0.001,
        on_alarm: str = "backup",
        method: str = "auto",
        components: int = 10,
        record: str | os.PathLike[str] | None = None,
    ) -> None:
        configuration = configure(
            system,
            spec,
            shielded=self._shielded,
            actions=actions,
            mode=mode,
            initial=initial,
            policy=policy,
            backup=backup,
            horizon=horizon,
            max_risk=max_risk,
            episode_risk=episode_risk,
            episode_steps=episode_steps,
            between_steps=between_steps,
            false_alarm=false_alarm,
            on_alarm=on_alarm,
            method=method,
            components=components,
        )
        self.system, self.batch = system, Batch(configuration, 1, record)
        self._action_shape = (system.action_dim,)

    def reset(self, measurement: Any = None, *, error: ArrayLike | None = None) -> dict[str, Any]:
        """Begin an episode. `error` bounds a measured state's error, in each coordinate."""
        self.batch.forget()
        return self._observe(RESET, measurement, error)

    def step(
        self, action: Any, measurement: Any = None, *, error: ArrayLike | None = None
    ) -> dict[str, Any]:
        """Take in the action that was applied, and what was measured after it.

        If either is refused, nothing is certified until a later step has a measurement.
        """
        batch = self.batch
        if not batch.started:
            batch.require_start()
        try:
            if (
                measurement is None
                and not self.system.action_dim
                and np.ndim(action)
                and len(action)
            ):
                raise ValueError("system has action_dim=0, so call step(None, measurement)")
            batch.apply(self._read_action(action))
            batch.feed(0, STEP, measurement, error)
        except BaseException:
            batch.lose(0)  # the plant has moved all the same
            raise
        return self._conclude()

    def _read_action(self, action: Any) -> Array:
        if not self.batch.started:
            self.batch.require_start()
        plain = type(action) is np.ndarray and action.shape == self._action_shape
        if plain and action.dtype.kind == "f":
            return action
        return as_actions(action, 1, self.system.action_dim)

    def _observe(self, event: int, measurement: Any, error: ArrayLike | None) -> dict[str, Any]:
        self.batch.feed(0, event, measurement, error)
        return self._conclude()

    def _conclude(self) -> dict[str, Any]:
        batch = self.batch
        batch.started = False  # an error from here on leaves no stale ball
        batch.observe()
        return batch.report()

    def explain(self) -> str:
        """Say why the last step or start was not certified: where, by what term, and the mend."""
        return self.batch.explain(0)

    def set_reach_avoid(self, spec: ReachAvoid) -> None:
        """Replace the specification from now on. The ball and the assumption test carry on."""
        self.batch.set_spec(0, spec)

    @property
    def spec(self) -> ReachAvoid:
        """The specification in force."""
        return self.batch.specs[0].given

    @property
    def backup(self) -> Any:
        """The backup as it was given or, for `backup="auto"`, the one that was derived."""
        return self.batch.configuration.backup

    @property
    def missed(self) -> int:
        """How many of a sensor's readings in a row the promise allows to be missed."""
        observer = self.batch.model.observer
        return (len(observer.gains) - READ - 1) * bool(observer.ladder.levels[0])

    @property
    def ball(self) -> AmbiguityBall:
        """The ball around the present state's law."""
        return self.batch.ball(0)

    @property
    def tube(self) -> Tube:
        """The present ball, then the `horizon` balls of the look-ahead."""
        return self.batch.tube(0)

    @property
    def alarm(self) -> str | None:
        """What the assumption test has seen, if it has raised its alarm."""
        return self.batch.alarm(0)

    def assess(self, action: Any) -> Assessment:
        """Judge the plan "this action, then the backup", without side effects.

        With no backup the policy follows. With neither, a monitor holds the action, and a shield
        takes the best of a few simple plans.
        """
        risks, verdicts = self.batch.assess(0, as_actions(action, 1, self.system.action_dim))
        return Assessment(float(risks[0]), bool(verdicts[0]))

    def assess_many(self, actions: ArrayLike) -> Assessment:
        """Run `assess` on each row of `actions`, in one multi-threaded call."""
        rows = as_actions(actions, None, self.system.action_dim, "actions")
        return Assessment(*self.batch.assess(0, rows))

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the certified discrete actions or, if there is none, the safest one."""
        return np.asarray(self.batch.action_masks()[0])

    def reset_assumptions(self) -> None:
        """Forget the assumption test's evidence, and its alarm."""
        self.batch.reset_assumptions()

    def close(self) -> None:
        """Finish the log, if one is being recorded."""
        self.batch.close()
