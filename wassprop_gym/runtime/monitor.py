"""The monitor, for a loop of your own."""

import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.readings import RESET, STEP
from wassprop_gym.lookahead.controllers import Controller
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.runtime.batch import Batch
from wassprop_gym.runtime.configuration import configure


class Assessment(NamedTuple):
    """The verdict on an action, as `assess` returns it.

    Both fields are arrays if several actions were judged at once, by `assess_many` or by a vector
    wrapper.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3)
        >>> system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1)
        >>> monitor = wp.Monitor(system, wp.ReachAvoid(stay_in=wp.Box([-1], [1])))
        >>> _ = monitor.reset([0.5])
        >>> risk, certified = monitor.assess([0.0])
        >>> risk < 0.01, certified
        (True, True)
        >>> monitor.assess_many([[-1.0], [0.0], [1.0]]).certified.tolist()
        [True, True, False]
    """

    risk: Any
    """An upper bound on the chance of a violation under "this action, then the backup"."""
    certified: Any
    """Whether `risk` is at most `max_risk` or, under a promise, the promise allows the action."""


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
    """Bound the chance that a system violates its specification in the next steps.

    A monitor keeps a Wasserstein ball that holds the probability law of the state. After each step
    it predicts that ball ahead, which is called the *look-ahead*, and reports an upper bound on the
    chance of a violation there, the *risk*. It never changes an action.

    This class is for a control loop of your own, and needs no Gymnasium. Call `reset` with the
    first measurement, and `step` after every action. Both return the report that the wrappers put
    in `info["safety"]`. `Shield`, `SafetyMonitor`, `SafetyShield` and their vector versions share
    the keywords from `mode` on.

    Args:
        system: The model: the step without noise, and a ball that holds the noise's law.
        spec: The specification: the regions to avoid, to stay in and to reach.
        actions: The valid actions: a `Box` of limits, or a list of the values of one discrete
            action. With None, the actions have no limits.
        mode: Which law the ball holds.

            - `"measured"`: the law of the state, given the latest measurement. A shield, a system
              with a sensor and `horizon="auto"` need this mode.
            - `"open_loop"`: its law over all episodes that start in `initial` and apply the same
              actions. Do not use this with a feedback controller, whose actions carry information
              about the state that this mode ignores.
            - `"closed_loop"`: its law over all episodes that start in `initial` and follow
              `policy`, which must be traceable. Any other action clears `assumptions_hold`. An
              action is compared with the policy's by its effect on the state, whatever its units,
              and only at a measured state. So a step from an unmeasured state clears that flag too,
              and so does a reading whose `error` could move the next step by more than the first
              reading's could.
        initial: A ball that holds the law of the start, or a `Box` that holds the start. It is
            needed in the last two modes, and by a sensor that has no `initial` of its own.
        policy: The controller that acts, as a function from a state to an action. The look-ahead
            follows it if there is no `backup`. With neither, a monitor assumes that the last action
            is held.
        backup: The controller that could take over to keep the system safe, as a function from a
            state to an action. The look-ahead follows it, and moves its answer to the nearest valid
            action. `"auto"` derives a linear-quadratic regulator (LQR), which is also done if the
            look-ahead goes on to rest and you give neither controller. See `Shield` for how to
            write your own.
        horizon: The number of steps in the look-ahead. `"auto"` follows the backup until the system
            is at rest, and checks at least 140 steps. With None, a monitor looks 10 steps ahead,
            and a shield promises `episode_risk` for the whole episode.
        max_risk: The largest risk at which a look-ahead counts as *certified*.
        episode_risk: For shields only. The *promise*: a bound on the chance of any violation in a
            whole episode, whatever the policy does. It overrides `horizon`. With None it is 0.01 if
            there is no `horizon`, and otherwise there is no promise.
        episode_steps: For shields only. The length of the episode that is promised. With None it is
            the environment's time limit; if there is none, the promise is renewed every 1,000
            steps.
        between_steps: For shields only. Whether the straight line between two successive states
            must miss the obstacles too. Pass False for a system that really jumps from state to
            state. That is refused for an `ode`.
        false_alarm: The level of the *assumption test*, which watches whether the measurements
            contradict the model. It limits the chance of an alarm although the model is true, and 0
            turns the test off. After an alarm, `assumptions_hold` is false and nothing is certified
            until you call `reset_assumptions`.
        on_alarm: What else happens after an alarm.

            - `"backup"`: one warning is given, and a shield applies its backup alone. A shield with
              no backup behaves as under `"continue"`.
            - `"continue"`: one warning is given, and a shield goes on filtering by the model.
            - `"raise"`: the step raises a `RuntimeError`.
        method: How the look-ahead is bounded, as in `propagate`. An `ode` needs `"auto"` or
            `"path"`, balls of order 2 or more, and another mode than `"closed_loop"`.
        components: The most Gaussians that the ball's centre keeps, as in `propagate`.
        record: The name of a CSV log of the states and actions, for `wassprop replay` and
            `wassprop fit-noise`. An existing file is kept, and the log then gets a numbered name.
            With None, nothing is written.

    Raises:
        ValueError: If the arguments do not fit together. Also if the look-ahead must come to rest,
            but the system has no safe resting place, or noise and model error do not fit within the
            limits even there. The message says what to change.
        TracingError: If the controller cannot be traced, in `"closed_loop"` mode or in a monitor
            with `horizon="auto"`.

    Notes:
        A *measurement* is a state, None if the measurement was missed, or an `AmbiguityBall` such
        as a Kalman filter's belief. If the system has a sensor, it is a reading or None.

        A look-ahead to rest needs noise of order 2 or more, and certifies no step whose measurement
        is missed, unless the system's sensor allows for that. The report's `lookahead` then counts
        the steps to rest. Its `tube_*` and `path_*` arrays, its flags about the mean and its
        `reach_probability` still cover the next 10 steps.

    Example:
        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3)
        >>> system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1)
        >>> monitor = wp.Monitor(system, wp.ReachAvoid(stay_in=wp.Box([-1], [1])))
        >>> monitor.reset([0.0])["certified"]
        True
        >>> monitor.step([1.0], [0.1])["certified"]  # ten more such steps would leave the box
        False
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

    def reset(
        self, measurement: Any = None, *, error: ArrayLike | None = None, action: Any = None
    ) -> dict[str, Any]:
        """Begin an episode.

        Args:
            measurement: The first state, reading or belief. None means that it was missed, and the
                ball then starts from `initial`, if there is one.
            error: A hard bound on the measurement's error: one number, or one for each coordinate.
                With None, the measurement is exact.
            action: The action that is being applied, if the machine is already running. With no
                `policy` or `backup`, the look-ahead holds it. With None, it holds the valid action
                that is nearest to zero.

        Returns:
            The report on the start, with the keys of `info["safety"]`.
        """
        self.batch.forget()
        held = None if action is None else as_actions(action, 1, self.system.action_dim)[0]
        report = self._observe(RESET, measurement, error)
        if held is None:
            return report
        self.batch.forget()
        self.batch.hold(held)
        return self.batch.report()

    def step(
        self, action: Any, measurement: Any = None, *, error: ArrayLike | None = None
    ) -> dict[str, Any]:
        """Take in the action that was applied and the measurement after it, and look ahead.

        Args:
            action: The action that was applied, or None for a system without actions.
            measurement: The new state, reading or belief. None means that it was missed.
            error: A hard bound on the measurement's error, as in `reset`.

        Returns:
            The report on the new state, with the keys of `info["safety"]`.

        Raises:
            ValueError: If the action or the measurement is refused, as for a wrong shape. Nothing
                is then certified until a later step has a measurement.
            RuntimeError: Before the first `reset`, or at an alarm under `on_alarm="raise"`.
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
        """Say why the last step or start was not certified, or why a shield replaced its action.

        Returns:
            Text that names the region and the coordinate, the cause, and what to change.
        """
        return self.batch.explain(0)

    def set_reach_avoid(self, spec: ReachAvoid) -> None:
        """Replace the specification at once. The ball and the assumption test carry on.

        A shield's promise goes on untouched if the new specification forbids nothing that the old
        one allowed: targets change, obstacles are dropped, or each region keeps within its last
        forecast. That is recognised for regions of the same kind and shape that differ in place and
        size, to float64 rounding. For a coarser forecast, give `Moving` some `growth`. After any
        other change the shield plans afresh, and ends the promise with a warning if no plan is
        certified.

        Args:
            spec: The new specification. It may have another number of regions.
        """
        self.batch.set_spec(0, spec)

    @property
    def spec(self) -> ReachAvoid:
        """The specification in force."""
        return self.batch.specs[0].given

    @property
    def backup(self) -> Any:
        """The backup controller as it was given, or the one that was derived or learned.

        A derived one is a `Backup`.
        """
        return self.batch.configuration.backup

    @property
    def missed(self) -> int:
        """How many of a sensor's readings in a row may be missed without ending the promise."""
        return self.batch.missed

    @property
    def ball(self) -> AmbiguityBall:
        """The ball that holds the law of the present state."""
        return self.batch.ball(0)

    @property
    def tube(self) -> Tube:
        """The present ball, followed by one ball for each reported step of the look-ahead."""
        return self.batch.tube(0)

    @property
    def alarm(self) -> str | None:
        """What the assumption test has seen, as text, or None if it has raised no alarm."""
        return self.batch.alarm(0)

    def assess(self, action: Any) -> Assessment:
        """Judge the plan "this action, then the backup", without side effects.

        With no backup, the policy follows the action. With neither, a monitor holds the action, and
        a shield takes the best of a few simple plans.

        Args:
            action: The action to judge.

        Returns:
            The plan's risk, and whether the action is certified.
        """
        risks, verdicts = self.batch.assess(0, as_actions(action, 1, self.system.action_dim))
        return Assessment(float(risks[0]), bool(verdicts[0]))

    def assess_many(self, actions: ArrayLike) -> Assessment:
        """Judge several actions as `assess` does, in one multi-threaded call.

        Args:
            actions: One action in each row.

        Returns:
            An `Assessment` whose fields have an entry for each action.
        """
        rows = as_actions(actions, None, self.system.action_dim, "actions")
        return Assessment(*self.batch.assess(0, rows))

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the certified discrete actions or, if there is none, the safest one.

        Returns:
            A boolean for each value of the discrete action.

        Raises:
            TypeError: If the actions are not discrete.
        """
        return np.asarray(self.batch.action_masks()[0])

    def reset_assumptions(self) -> None:
        """Clear the assumption test's alarm and evidence, so that steps can be certified again."""
        self.batch.reset_assumptions()

    def close(self) -> None:
        """Finish the log, if one is being recorded."""
        self.batch.close()
