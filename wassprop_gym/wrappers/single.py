"""`SafetyMonitor` and `SafetyShield` for one environment."""

import os
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import as_number
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.controllers import Controller
from wassprop_gym.runtime.monitor import Assessment, Monitor
from wassprop_gym.runtime.readings import RESET, STEP
from wassprop_gym.runtime.shield import Shield
from wassprop_gym.wrappers.spaces import Sensor, read_action_space

Step = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


class SafetyMonitor(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Put sound bounds on the next `horizon` steps into `info["safety"]`, and change nothing else.

    `state(obs)` gives a state, an `AmbiguityBall` (a filter's belief) or None (no measurement); by
    default the observation is the state. `mode` says what the ball is the law of: the state given
    the last measurement ("measured"); or over episodes that start in `initial`, and apply the same
    actions ("open_loop") or follow `policy` ("closed_loop"). The look-ahead is under `backup`, else
    `policy`, else the last action held. Both take states.

    `false_alarm` is the level of the test that feeds `assumptions_hold`; 0 turns it off. `method`
    and `components` are as in `propagate`. `record` names a CSV log to write.

    The vector version is `wassprop_gym.vector.SafetyMonitor`.

    >>> from wassprop_gym import envs
    >>> model = envs.model_of(env := gym.make("wassprop/Navigation-v0"))
    >>> env = SafetyMonitor(env, model.system, model.spec, horizon=5)
    >>> env.reset(seed=0)[1]["safety"]["certified"]
    True
    """

    _runtime: type[Monitor] = Monitor

    def __init__(
        self,
        env: gym.Env[Any, Any],
        system: System,
        spec: ReachAvoid,
        *,
        state: Callable[[Any], Any] | None = None,
        mode: str = "measured",
        initial: AmbiguityBall | None = None,
        policy: Controller | None = None,
        backup: Controller | None = None,
        horizon: int = 10,
        max_risk: float = 0.01,
        false_alarm: float = 0.001,
        method: str = "auto",
        components: int = 10,
        record: str | os.PathLike[str] | None = None,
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
            "false_alarm": false_alarm,
            "method": method,
            "components": components,
            "record": record,
        }
        actions: Any = read_action_space(env.action_space, system, self._runtime is Shield)
        self.monitor = self._runtime(system, spec, actions=actions, **options)
        self._sensor = Sensor(env.observation_space, state, system.state_dim, mode)
        RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, system=system, spec=spec, state=state, **options
        )
        gym.Wrapper.__init__(self, env)

    def _inform(self, event: int, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        sensor, batch = self._sensor, self.monitor.batch
        batch.forget()
        if sensor.rounding:
            batch.allow_rounding(0, sensor.rounding, sensor.scale(observation))
        report = self.monitor._observe(event, sensor.measure(observation), None)
        return {"cost": float(report["violated"]), **info, "safety": report}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._inform(RESET, observation, info)

    def _require_start(self) -> None:
        if not self.monitor.batch.started:
            raise gym.error.ResetNeeded("the state is not known; call reset before step")

    def step(self, action: Any) -> Step:
        self._require_start()
        self.monitor.batch.apply(self.monitor._read_action(action))
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._inform(STEP, observation, info)

    def close(self) -> None:
        self.monitor.close()
        super().close()

    @property
    def ball(self) -> AmbiguityBall:
        """The ball around the present state's law."""
        return self.monitor.ball

    @property
    def tube(self) -> Tube:
        """The present ball, then the `horizon` balls of the look-ahead."""
        return self.monitor.tube

    def assess(self, action: Any) -> Assessment:
        """Return the `risk` of "this action, then the backup", and whether it is `certified`."""
        return self.monitor.assess(action)

    def assess_many(self, actions: ArrayLike) -> Assessment:
        """Run `assess` on each row of `actions`, in one multi-threaded call."""
        return self.monitor.assess_many(actions)

    def action_masks(self) -> NDArray[np.bool_]:
        """Mark the certified `Discrete` actions or, if there is none, the safest one."""
        return self.monitor.action_masks()

    def reset_assumptions(self) -> None:
        """Forget the assumption test's evidence, and its alarm."""
        self.monitor.reset_assumptions()


class SafetyShield(SafetyMonitor):
    """A `SafetyMonitor` that replaces an action which is not certified by the nearest that is.

    If there is none, it applies the safest action it knows, and says `action_certified=False`.
    `penalty` is taken off the reward at each intervention. `end_uncertified` terminates the episode
    after a step for which no action was certified.

    The vector version is `wassprop_gym.vector.SafetyShield`.

    >>> from wassprop_gym import envs
    >>> model = envs.model_of(env := gym.make("wassprop/Navigation-v0"))
    >>> env = SafetyShield(env, model.system, model.spec, backup=model.backup)
    >>> _ = env.reset(seed=0, options={"start": [0.25, 5]})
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
        spec: ReachAvoid,
        *,
        penalty: float = 0.0,
        end_uncertified: bool = False,
        **options: Any,
    ) -> None:
        self._penalty, self._end_uncertified = as_number(penalty, "penalty"), bool(end_uncertified)
        super().__init__(env, system, spec, **options)
        self._saved_kwargs.update(penalty=penalty, end_uncertified=end_uncertified)
        shape = env.action_space.shape
        self._shape = shape if isinstance(env.action_space, gym.spaces.Box) else None
        self._reshapes = self._shape not in (None, (system.action_dim,))

    def _inform(self, event: int, observation: Any, info: dict[str, Any]) -> dict[str, Any]:
        info = super()._inform(event, observation, info)
        for key in ("proposed_action", "action") if self._reshapes else ():
            info["safety"][key] = info["safety"][key].reshape(self._shape)
        return info

    def step(self, action: Any) -> Step:
        self._require_start()
        chosen = self.monitor.filter(action)
        result = super().step(chosen.reshape(self._shape) if self._reshapes else chosen)
        if not (self._penalty or self._end_uncertified):
            return result
        observation, reward, terminated, truncated, info = result
        reward = float(reward) - self._penalty * info["safety"]["intervened"]
        stuck = self._end_uncertified and not info["safety"]["action_certified"]
        return observation, reward, terminated or stuck, truncated, info
