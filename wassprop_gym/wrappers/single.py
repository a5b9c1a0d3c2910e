"""`SafetyMonitor` and `SafetyShield` for one environment."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.utils.env_checker import data_equivalence
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import as_number
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.readings import RESET, STEP
from wassprop_gym.lookahead.controllers import Controller
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import Box, ReachAvoid
from wassprop_gym.runtime.monitor import Assessment, Monitor
from wassprop_gym.runtime.shield import Shield
from wassprop_gym.wrappers.bridge import Bridge
from wassprop_gym.wrappers.bypasses import RESET_BENEATH, ResetWatch
from wassprop_gym.wrappers.infos import Info, inform, uncertified, with_own_cost
from wassprop_gym.wrappers.layers import Covers, warn_of_counters
from wassprop_gym.wrappers.portable import PortableWrapper
from wassprop_gym.wrappers.restarts import autoreset_layer
from wassprop_gym.wrappers.worlds import FromEnv, repeats

_LAST_OBSERVATION = ("final_obs", "final_observation", "terminal_observation")


class View(NamedTuple):
    """The last report, and the specification with the steps since it was given."""

    report: Info
    has_acted: bool
    spec: ReachAvoid
    clock: int


class SafetyMonitor(PortableWrapper):
    """Report in `info["safety"]` how likely an environment is to violate a specification soon.

    This wrapper runs a `Monitor` after each `reset` and `step`. It changes no action, observation
    or reward. It also sets `info["cost"]` to 1.0 at a violation and else to 0.0, unless the
    environment reports a cost of its own, there or as the third of six values from `step`. For a
    `VectorEnv`, use `wassprop_gym.vector.SafetyMonitor`.

    The keywords `mode`, `initial`, `policy`, `backup`, `horizon`, `max_risk`, `episode_risk`,
    `episode_steps`, `between_steps`, `false_alarm`, `on_alarm`, `method`, `components` and `record`
    are described in `Monitor`.

    Args:
        env: A single environment. Its action space may be a `Box`, `Discrete`, `MultiDiscrete` or
            `MultiBinary`, or a `Dict` or `Tuple` of those.
        system: The model of one step of `env`. Its `u` holds the action's values as floats, in the
            order of the space, and `policy` and `backup` return such a `u`.
        spec: The specification, or a `FromEnv` that reads it from the environment.
        state: A function from an observation to the state, or a `FromEnv`. It may also return None
            for a missed measurement, or an `AmbiguityBall` such as a filter's belief. If the system
            has a sensor, it returns the reading. With None, the observation is taken as it is.
        error: A hard bound on the error of each measurement: one number, or one for each
            coordinate. With None, measurements are exact but for the rounding of their number type.
        covers: The classes or names of wrappers inside `env` that `system` accounts for. Any other
            wrapper that changes or repeats actions is refused, and so is one that changes
            observations unless `state` undoes that.
        flat_info: Whether to give the report as NumPy arrays of fixed types and shapes, under flat
            keys such as `info["safety_risk"]`. Use it for a learner that builds tensor specs from
            `info`.

    Raises:
        TypeError: If `env` is not a single Gymnasium environment.
        ValueError: If `system` does not fit the environment's spaces, if a wrapper inside `env`
            would make the bounds untrue, or for a cause that `Monitor` lists.

    Notes:
        If the environment's `step` or `reset` raises, or you reset it beneath this wrapper, its
        state is no longer known. `step` and `assess` then raise until you call `reset` here.

        An environment that resets itself inside `step` gets an uncertified report for that step. It
        needs a `reset` too, unless it returns its new start.

    Example:
        >>> import gymnasium as gym, numpy as np, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0")
        >>> model = wp.envs.model_of(env)
        >>> env = wp.SafetyMonitor(env, model.system, model.spec, horizon=5)
        >>> obs, info = env.reset(seed=0)
        >>> obs, reward, terminated, truncated, info = env.step(np.float32([0.1, 0]))
        >>> info["safety"]["certified"], info["safety"]["risk"] < 0.01
        (True, True)
    """

    _runtime: type[Monitor] = Monitor
    monitor: Monitor

    def __init__(
        self,
        env: gym.Env[Any, Any],
        system: System,
        spec: ReachAvoid | FromEnv,
        *,
        state: Callable[[Any], Any] | FromEnv | None = None,
        error: ArrayLike | None = None,
        covers: Covers = (),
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
        flat_info: bool = False,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"env must be a gymnasium.Env, got {type(env).__name__}; pass an id to "
                "gymnasium.make first, and for a VectorEnv use "
                f"wassprop_gym.vector.{type(self).__name__}"
            )
        options: dict[str, Any] = {
            "mode": mode,
            "initial": initial,
            "policy": policy,
            "backup": backup,
            "horizon": horizon,
            "max_risk": max_risk,
            "episode_risk": episode_risk,
            "episode_steps": episode_steps,
            "between_steps": between_steps,
            "false_alarm": false_alarm,
            "on_alarm": on_alarm,
            "method": method,
            "components": components,
            "record": record,
        }
        self._bridge = Bridge(
            env,
            system,
            spec,
            state,
            options | {"error": error, "covers": covers},
            self._runtime is Shield,
        )
        self._system, self._state_dim, self._flat = system, system.state_dim, bool(flat_info)
        self._autoreset, self._reads_plainly = autoreset_layer(env), self._bridge.reads_plainly
        self._report: Info | None = None  # None while the state is not known
        self._event, self._ended, self._resets = RESET, False, ResetWatch(env)
        if (first := self._bridge.first_spec(spec)) is not None:
            self._build(first)
        given: dict[str, Any] = {
            "system": system,
            "spec": spec,
            "state": state,
            "flat_info": flat_info,
        }
        given |= {"error": None if error is None else np.asarray(self._bridge.error).tolist()}
        given |= {"covers": self._bridge.covers}
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **given, **options)
        gym.Wrapper.__init__(self, env)

    def _build(self, spec: ReachAvoid) -> None:
        self.monitor = self._runtime(self._system, spec, **self._bridge.options)

    def _forget(self) -> None:
        """The environment is about to move, so an error must leave no stale ball."""
        self._report = None
        if hasattr(self, "monitor"):
            self.monitor.batch.forget()

    def _inform(self, event: int, observation: Any, info: Info) -> Info:
        bridge = self._bridge
        if bridge.world.speaks:
            measurement = self._read_world(observation, info)
        else:
            measurement = bridge.sensor.measure(observation)
        if bridge.masks.possible:
            bridge.masks.note(info)
        self._report = report = self._observe(event, measurement, observation)
        return inform(info, report, self._flat)

    def _observe(self, event: int, measurement: Any, observation: Any) -> Info:
        sensor, self._event = self._bridge.sensor, event
        if sensor.rounding:
            self.monitor.batch.allow_rounding(0, sensor.rounding, sensor.scale(observation))
        return self._dress(self.monitor._observe(event, measurement, self._bridge.error))

    def _inform_cut_short(self, observation: Any, info: Info) -> tuple[Info, Info]:
        """Report a step in which the environment reset itself. Go on if its start is seen."""
        bridge = self._bridge
        is_start = data_equivalence(observation, self._resets.start, exact=True)
        last = next((info[key] for key in _LAST_OBSERVATION if key in info), None)
        shows_start = is_start or last is not None
        last = last if shows_start else observation
        measurement = None if last is None or bridge.world.state else bridge.sensor.measure(last)
        report = uncertified(self._observe(STEP, measurement, last))
        self._forget()
        if shows_start:
            self._inform(RESET, observation, info)
            self._resets.settle()
        return report, inform(info, report, self._flat)

    def _read_world(self, observation: Any, info: Info) -> Any:
        """Take over the specification that the environment gives, and return the measurement."""
        bridge, is_built = self._bridge, hasattr(self, "monitor")
        state, spec = bridge.world.read(self.env, observation, info)
        if spec is not None and not (is_built and repeats(spec, self.monitor.batch.specs[0].given)):
            with bridge.blaming_spec():
                if not is_built:
                    self._build(spec)
                self.monitor.batch.set_spec(0, spec, upcoming=True)
        return state if bridge.world.state else bridge.sensor.measure(observation)

    def _dress(self, report: Info) -> Info:
        return report

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        """Reset the environment, and report on its start.

        Args:
            seed: The seed for the environment's `reset`.
            options: The options for the environment's `reset`.

        Returns:
            The observation, and `info` with the report.
        """
        self._forget()
        observation, info = self.env.reset(seed=seed, options=options)
        self._ended, self._resets = False, ResetWatch(self.env)
        return observation, self._inform(RESET, observation, info)

    def _choose(self, action: Any) -> Any:
        """Return the action to apply."""
        return action

    def step(self, action: Any) -> Any:
        """Step the environment, and report on the new state.

        Args:
            action: An action of the environment's action space.

        Returns:
            What the environment returns, with the report in `info`. That is five values, or six if
            the environment gives a cost as the third.

        Raises:
            gymnasium.error.ResetNeeded: If the state is not known.
            RuntimeError: At an alarm under `on_alarm="raise"`.
        """
        return self._step(action)[1]

    def _step(self, action: Any) -> tuple[Info | None, tuple[Any, ...]]:
        """Return the report, unless the step was an autoreset, and the result of `step`."""
        self._refuse_stale()
        if self._report is None:
            raise gym.error.ResetNeeded(
                "the state is not known, as there has been no reset, or the last reset or step "
                "raised an error; call reset before step"
            )
        restarts = self._autoreset is not None and self._autoreset.autoreset
        if not restarts:
            action = self._choose(action)
            self.monitor.batch.apply(self._read(action))
        self._forget()
        if skips := self._bridge.skips:
            skips.begin()
        result = self.env.step(action)
        observation, info = result[0], result[4] if len(result) == 5 else with_own_cost(result)
        was_reset, had_ended = self._resets.any(), self._ended
        self._ended = bool(result[-3] or result[-2])
        if skips:
            skips.check(was_reset)
        report: Info | None = None
        if restarts or (was_reset and had_ended and not self._ended):
            self._resets.settle()
            info = self._inform(RESET, observation, info)
        elif was_reset:
            report, info = self._inform_cut_short(observation, info)
            self._ended = False
        else:
            info, report = self._inform(STEP, observation, info), self._report
        return report, (*result[:-1], info)

    def _refuse_stale(self) -> None:
        if self._resets.any():
            self._forget()
            raise gym.error.ResetNeeded(RESET_BENEATH)

    def _read(self, action: Any) -> Any:
        if self._reads_plainly:
            return self.monitor._read_action(action)
        return self._bridge.read(action)[0]

    def close(self) -> None:
        """Finish the log, if one is being recorded, and close the environment."""
        if hasattr(self, "monitor"):
            self.monitor.close()
        super().close()

    @property
    def _running(self) -> Monitor:
        if not hasattr(self, "monitor"):
            raise RuntimeError("the specification is not known; call reset first")
        return self.monitor

    @property
    def _present(self) -> Monitor:
        """The monitor, for a question about the present state."""
        self._refuse_stale()
        return self._running

    def set_reach_avoid(self, spec: ReachAvoid) -> None:
        """Replace the specification at once, as `Monitor.set_reach_avoid` does.

        If a `FromEnv` gave the specification so far, the wrapper stops calling it.

        Args:
            spec: The new specification.
        """
        if hasattr(self, "monitor"):
            self.monitor.set_reach_avoid(spec)
        else:
            self._build(spec)
        self._bridge.stop_reading_specs()

    def _view(self) -> View | None:
        """Return what a picture needs, or None if the state is not known."""
        if self._report is None or self._resets.any():
            return None
        batch = self.monitor.batch
        return View(self._report, self._event == STEP, batch.specs[0].current, batch.clock(0))

    @property
    def backup(self) -> Any:
        """The backup controller as it was given, or the one that was derived or learned.

        A derived one is a `Backup`.
        """
        return self._running.backup

    @property
    def missed(self) -> int:
        """How many of a sensor's readings in a row may be missed without ending the promise."""
        return self._running.missed

    @property
    def ball(self) -> AmbiguityBall:
        """The ball that holds the law of the present state."""
        return self._present.ball

    @property
    def tube(self) -> Tube:
        """The present ball, followed by one ball for each reported step of the look-ahead."""
        return self._present.tube

    def assess(self, action: Any) -> Assessment:
        """Judge the plan "this action, then the backup", as `Monitor.assess` does.

        Args:
            action: An action of the environment's action space.

        Returns:
            The plan's risk, and whether the action is certified.
        """
        return self._present.assess(self._read(action))

    def assess_many(self, actions: Any) -> Assessment:
        """Judge several actions as `assess` does, in one multi-threaded call.

        Args:
            actions: A sequence of actions of the environment's action space.

        Returns:
            An `Assessment` whose fields have an entry for each action.
        """
        monitor = self._present
        return monitor.assess_many(actions if self._reads_plainly else [*map(self._read, actions)])

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the discrete actions that are certified, and that the environment allows.

        The environment's own mask is read from its `action_masks()` or `info["action_mask"]`. If no
        allowed action is certified, the safest one is marked.

        Returns:
            A boolean for each value of each discrete coordinate in turn, as sb3-contrib's
            `MaskablePPO` expects. With several coordinates, a value is marked if some certified
            action has it, so a shield may still replace a combination of marked values.
        """
        self._bridge.masks.hand_to(self._present.batch)
        return self.monitor.action_masks()

    def explain(self) -> str:
        """Say why the last step or start was not certified, or why a shield replaced its action.

        Returns:
            Text that names the region and the coordinate, the cause, and what to change.
        """
        return self._present.explain()

    def reset_assumptions(self) -> None:
        """Clear the assumption test's alarm and evidence, so that steps can be certified again."""
        self._running.reset_assumptions()


class SafetyShield(SafetyMonitor):
    """Replace an environment's unsafe actions, and report in `info["safety"]` how safe it is.

    This wrapper is a `SafetyMonitor` that puts each action through a `Shield`, which is a
    predictive safety filter. A certified action passes unchanged, and any other is replaced by the
    nearest certified action that is found. If there is none, the shield applies the safest action
    that it knows, reports `action_certified=False`, and warns the first time. It never applies an
    action that the environment's own mask forbids.

    With no `horizon`, the shield promises that the chance of any violation in an episode is at most
    `episode_risk`, by default 1%, whatever the policy does. For a `VectorEnv`, use
    `wassprop_gym.vector.SafetyShield`.

    Args:
        env: A single environment, as in `SafetyMonitor`.
        system: The model of one step of `env`.
        spec: The specification, or a `FromEnv` that reads it from the environment.
        penalty: What is taken off the reward at each step whose action is replaced.
        end_uncertified: Whether to terminate the episode after a step whose applied action was not
            certified.
        **options: `state`, `error`, `covers` and `flat_info`, as in `SafetyMonitor`. Also
            `initial`, `policy`, `backup`, `horizon`, `max_risk`, `episode_risk`, `episode_steps`,
            `between_steps`, `false_alarm`, `on_alarm`, `method`, `components` and `record`, as in
            `Monitor`. `mode` must be `"measured"`.

    Raises:
        ValueError: If no plan can be certified even at rest, or for a cause that `SafetyMonitor`
            lists. With a `FromEnv` as `spec`, this error can wait until the first `reset`.

    Notes:
        Up to 256 discrete actions are listed and tried. More are searched one coordinate at a time,
        which can miss the nearest certified action but never passes an uncertified one. Where plans
        come to rest, each discrete coordinate adds one to their dimension, so with dozens of them a
        fixed `horizon` is much faster.

    Example:
        >>> import gymnasium as gym, numpy as np, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0")
        >>> model = wp.envs.model_of(env)
        >>> env = wp.SafetyShield(env, model.system, model.spec)
        >>> obs, info = env.reset(seed=0, options={"start": [0.3, 5]})
        >>> safety = env.step(np.float32([-1, 0]))[4]["safety"]  # full thrust at the wall
        >>> safety["intervened"], safety["action_certified"], safety["episode_certified"]
        (True, True, True)
    """

    _runtime = Shield
    monitor: Shield

    def __init__(
        self,
        env: gym.Env[Any, Any],
        system: System,
        spec: ReachAvoid | FromEnv,
        *,
        penalty: float = 0.0,
        end_uncertified: bool = False,
        **options: Any,
    ) -> None:
        self._penalty, self._end_uncertified = as_number(penalty, "penalty"), bool(end_uncertified)
        super().__init__(env, system, spec, **options)
        self._saved_kwargs.update(penalty=penalty, end_uncertified=end_uncertified)
        if end_uncertified:
            warn_of_counters(self._bridge.survey)
        layout = self._bridge.layout
        self._rebuild = None if layout is None or layout.is_plain else layout.rebuild

    def _dress(self, report: Info) -> Info:
        if self._rebuild is not None:
            report.update(
                {key: self._rebuild(report[key]) for key in ("proposed_action", "action")}
            )
        return report

    def _choose(self, action: Any) -> Any:
        if self._bridge.masks.possible:
            self._bridge.masks.hand_to(self.monitor.batch)
        chosen = self.monitor.filter(action if self._reads_plainly else self._read(action))
        return chosen if self._rebuild is None else self._rebuild(chosen)

    def step(self, action: Any) -> Any:
        """Filter the action, step the environment with the result, and report on the new state.

        Args:
            action: The proposed action. The report has it as `proposed_action`, and the applied one
                as `action`.

        Returns:
            What `SafetyMonitor.step` returns, after `penalty` and `end_uncertified` are applied.

        Raises:
            gymnasium.error.ResetNeeded: If the state is not known.
            RuntimeError: At an alarm under `on_alarm="raise"`.
        """
        report, result = self._step(action)
        if not (self._penalty or self._end_uncertified) or report is None:
            return result
        observation, reward, *cost, terminated, truncated, info = result
        reward = float(reward) - self._penalty * report["intervened"]
        stuck = self._end_uncertified and not report["action_certified"]
        if stuck and self._autoreset is not None:
            self._autoreset.autoreset = True
        return observation, reward, *cost, terminated or stuck, truncated, info
