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
    """Put sound bounds on the next `horizon` steps into `info["safety"]`, and change nothing else.

    `state(obs)` gives a state, an `AmbiguityBall` (a filter's belief) or None (no measurement); by
    default the observation is the state. `state` and `spec` may also be read with `FromEnv`.
    With a sensor, `state` gives its reading, and the `Box` or ball `initial` holds the start.
    `error` bounds the error of each measured state, in all coordinates or in each. A wrapper
    beneath this one that changes or repeats actions is refused, unless `covers` names it: that says
    that one step of `system` is one step of `env` with that wrapper on.

    `mode` says what the ball is the law of: the state given the last measurement ("measured"); or
    over episodes that start in `initial`, and apply the same actions ("open_loop") or follow
    `policy` ("closed_loop"). The look-ahead is under `backup`, else `policy`, else the last action
    held. Both take states, and return the system's `u`. With `horizon="auto"` it goes on until the
    backup is at rest, and `backup="auto"` derives a backup.

    `false_alarm` is the level of the test that feeds `assumptions_hold`; 0 turns it off. `method`
    and `components` are as in `propagate`. `record` names a CSV log to write. `flat_info` gives
    `info["safety_risk"]` and so on, as NumPy arrays, in place of the nested report.

    The vector version is `wassprop_gym.vector.SafetyMonitor`.

    >>> from wassprop_gym import envs
    >>> model = envs.model_of(env := gym.make("wassprop/Navigation-v0"))
    >>> env = SafetyMonitor(env, model.system, model.spec, horizon=5)
    >>> env.reset(seed=0)[1]["safety"]["certified"]
    True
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
        self._forget()
        observation, info = self.env.reset(seed=seed, options=options)
        self._ended, self._resets = False, ResetWatch(self.env)
        return observation, self._inform(RESET, observation, info)

    def _choose(self, action: Any) -> Any:
        """Return the action to apply."""
        return action

    def step(self, action: Any) -> Any:
        """Return what the environment does: five values, or six if it reports a cost third."""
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
        """Replace the specification, or the `FromEnv` that gave it, from now on."""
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
        """The backup as it was given or, for `backup="auto"`, the one that was derived."""
        return self._running.backup

    @property
    def missed(self) -> int:
        """How many of a sensor's readings in a row the promise allows to be missed."""
        return self._running.missed

    @property
    def ball(self) -> AmbiguityBall:
        """The ball around the present state's law."""
        return self._present.ball

    @property
    def tube(self) -> Tube:
        """The present ball, then the `horizon` balls of the look-ahead."""
        return self._present.tube

    def assess(self, action: Any) -> Assessment:
        """Return the `risk` of "this action, then the backup", and whether it is `certified`."""
        return self._present.assess(self._read(action))

    def assess_many(self, actions: Any) -> Assessment:
        """Run `assess` on each of `actions`, in one multi-threaded call."""
        monitor = self._present
        return monitor.assess_many(actions if self._reads_plainly else [*map(self._read, actions)])

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the discrete actions that the environment allows and that are certified.

        If there is none, the safest that it allows is marked.
        """
        self._bridge.masks.hand_to(self._present.batch)
        return self.monitor.action_masks()

    def explain(self) -> str:
        """Say why the last step or start was not certified: where, by what term, and the mend."""
        return self._present.explain()

    def reset_assumptions(self) -> None:
        """Forget the assumption test's evidence, and its alarm."""
        self._running.reset_assumptions()


class SafetyShield(SafetyMonitor):
    """A `SafetyMonitor` that replaces an action which is not certified by the nearest that is.

    If there is none, it applies the safest action it knows, and says `action_certified=False`.
    It never applies an action that the environment's own mask forbids.

    `episode_risk` bounds the chance of any violation in an episode of `episode_steps`, by default
    the environment's time limit. `penalty` is taken off the reward at each intervention.
    `end_uncertified` terminates the episode after a step for which no action was certified.

    The vector version is `wassprop_gym.vector.SafetyShield`.

    >>> from wassprop_gym import envs
    >>> model = envs.model_of(env := gym.make("wassprop/Navigation-v0"))
    >>> env = SafetyShield(env, model.system, model.spec)
    >>> _ = env.reset(seed=0, options={"start": [0.3, 5]})
    >>> safety = env.step(np.float32([-1, 0]))[4]["safety"]  # full thrust at the wall
    >>> safety["intervened"], safety["action_certified"]
    (True, True)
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
        report, result = self._step(action)
        if not (self._penalty or self._end_uncertified) or report is None:
            return result
        observation, reward, *cost, terminated, truncated, info = result
        reward = float(reward) - self._penalty * report["intervened"]
        stuck = self._end_uncertified and not report["action_certified"]
        if stuck and self._autoreset is not None:
            self._autoreset.autoreset = True
        return observation, reward, *cost, terminated or stuck, truncated, info
