"""`SafetyMonitor` and `SafetyShield` for one environment."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from wassprop_gym._base.checks import as_number
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.controllers import Controller
from wassprop_gym.runtime.monitor import Assessment, Monitor
from wassprop_gym.runtime.readings import RESET, STEP
from wassprop_gym.runtime.shield import Shield
from wassprop_gym.wrappers.bridge import Bridge
from wassprop_gym.wrappers.infos import Info, inform, with_own_cost
from wassprop_gym.wrappers.layers import warn_of_counters
from wassprop_gym.wrappers.portable import PortableWrapper
from wassprop_gym.wrappers.restarts import autoreset_layer
from wassprop_gym.wrappers.worlds import FromEnv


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
        mode: str = "measured",
        initial: AmbiguityBall | None = None,
        policy: Controller | None = None,
        backup: Controller | str | None = None,
        horizon: int | str = 10,
        max_risk: float = 0.01,
        episode_risk: float | None = None,
        episode_steps: int | None = None,
        false_alarm: float = 0.001,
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
            "false_alarm": false_alarm,
            "method": method,
            "components": components,
            "record": record,
        }
        self._bridge = Bridge(env, system, spec, state, options)
        self._system, self._state_dim, self._flat = system, system.state_dim, bool(flat_info)
        self._autoreset, self._reads_plainly = autoreset_layer(env), self._bridge.reads_plainly
        self._report: Info | None = None  # None while the state is not known
        self._event = RESET
        if (first := self._bridge.first_spec(spec)) is not None:
            self._build(first)
        given = {"system": system, "spec": spec, "state": state, "flat_info": flat_info}
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **given, **options)
        gym.Wrapper.__init__(self, env)

    def _build(self, spec: ReachAvoid) -> None:
        self.monitor = self._runtime(self._system, spec, **self._bridge.options)

    def _inform(self, event: int, observation: Any, info: Info) -> Info:
        bridge, sensor = self._bridge, self._bridge.sensor
        self._report = None  # the environment has moved, so an error must leave no stale ball
        if bridge.world.speaks:
            measurement = self._read_world(observation, info)
        else:
            self.monitor.batch.forget()
            measurement = sensor.measure(observation)
        if sensor.rounding:
            self.monitor.batch.allow_rounding(0, sensor.rounding, sensor.scale(observation))
        if bridge.masks.possible:
            bridge.masks.note(info)
        report = self._dress(self.monitor._observe(event, measurement, None))
        self._report, self._event = report, event
        return inform(info, report, self._flat)

    def _read_world(self, observation: Any, info: Info) -> Any:
        """Take over the specification that the environment gives, and return the measurement."""
        bridge, is_built = self._bridge, hasattr(self, "monitor")
        if is_built:
            self.monitor.batch.forget()
        state, spec = bridge.world.read(self.env, observation, info)
        if spec is not None:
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
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._inform(RESET, observation, info)

    def _choose(self, action: Any) -> Any:
        """Return the action to apply."""
        return action

    def step(self, action: Any) -> Any:
        """Return what the environment does: five values, or six if it reports a cost third."""
        if self._report is None:
            raise gym.error.ResetNeeded("the state is not known; call reset before step")
        event = RESET if self._autoreset is not None and self._autoreset.autoreset else STEP
        if event == STEP:
            action = self._choose(action)
            self.monitor.batch.apply(self._read(action))
        result = self.env.step(action)
        if len(result) == 5:
            observation, reward, terminated, truncated, info = result
            return (
                observation,
                reward,
                terminated,
                truncated,
                self._inform(event, observation, info),
            )
        return *result[:5], self._inform(event, result[0], with_own_cost(result))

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

    def set_reach_avoid(self, spec: ReachAvoid) -> None:
        """Replace the specification, or the `FromEnv` that gave it, from now on."""
        if hasattr(self, "monitor"):
            self.monitor.set_reach_avoid(spec)
        else:
            self._build(spec)
        self._bridge.stop_reading_specs()

    def _view(self) -> View | None:
        """Return what a picture needs, or None if the state is not known."""
        if self._report is None:
            return None
        return View(
            self._report, self._event == STEP, self.monitor.spec, self.monitor.batch.clock(0)
        )

    @property
    def backup(self) -> Any:
        """The backup as it was given or, for `backup="auto"`, the one that was derived."""
        return self._running.backup

    @property
    def ball(self) -> AmbiguityBall:
        """The ball around the present state's law."""
        return self._running.ball

    @property
    def tube(self) -> Tube:
        """The present ball, then the `horizon` balls of the look-ahead."""
        return self._running.tube

    def assess(self, action: Any) -> Assessment:
        """Return the `risk` of "this action, then the backup", and whether it is `certified`."""
        return self._running.assess(self._read(action))

    def assess_many(self, actions: Any) -> Assessment:
        """Run `assess` on each of `actions`, in one multi-threaded call."""
        monitor = self._running
        return monitor.assess_many(actions if self._reads_plainly else [*map(self._read, actions)])

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the discrete actions that the environment allows and that are certified.

        If there is none, the safest that it allows is marked.
        """
        self._bridge.masks.hand_to(self._running.batch)
        return self.monitor.action_masks()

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
    >>> env = SafetyShield(env, model.system, model.spec, backup=model.backup)
    >>> _ = env.reset(seed=0, options={"start": [0.1, 5]})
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
        result = super().step(action)
        if not (self._penalty or self._end_uncertified) or self._event == RESET:
            return result
        assert self._report is not None
        observation, reward, *cost, terminated, truncated, info = result
        reward = float(reward) - self._penalty * self._report["intervened"]
        stuck = self._end_uncertified and not self._report["action_certified"]
        if stuck and self._autoreset is not None:
            self._autoreset.autoreset = True
        return observation, reward, *cost, terminated or stuck, truncated, info
