"""`SafetyMonitor` and `SafetyShield` for a `VectorEnv`: one kernel call for all environments."""

import os
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import Array, as_number
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.batch import Batch
from wassprop_gym.runtime.configuration import configure
from wassprop_gym.runtime.monitor import Assessment, as_actions
from wassprop_gym.runtime.readings import IDLE, RESET, STEP
from wassprop_gym.wrappers.spaces import Sensor, largest_entries, read_action_space

Mask = NDArray[np.bool_]
Info = dict[str, Any]


def _autoreset_mode(env: VectorEnv) -> AutoresetMode:
    """Vector environments of one class may share their metadata, so an attribute comes first."""
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    return AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))


def _inform(info: Info, report: Info, present: Mask) -> Info:
    """Add a report in Gymnasium's layout, where `_key` marks the environments that have `key`."""
    cost, given = report["violated"].astype(np.float64), present
    if "cost" in info:
        own = info.get("_cost", np.ones_like(present))
        cost, given = (
            (info["cost"] if own.all() else np.where(own, info["cost"], cost)),
            own | given,
        )
    masks = np.tile(present, (len(report) + 1, 1))
    safety = report | {f"_{key}": mask for key, mask in zip(report, masks, strict=False)}
    return info | {"safety": safety, "_safety": masks[-1], "cost": cost, "_cost": given.copy()}


class SafetyMonitor(VectorWrapper):
    """The vector version of `wassprop_gym.SafetyMonitor`, with the same arguments.

    `state`, `policy` and `backup` are for one environment. Every entry of `info["safety"]` has a
    row for each environment. With `AutoresetMode.SAME_STEP`, an episode's last report is in
    `info["final_info"]["safety"]`. Each environment has its own assumption test, and its own log.

    >>> from wassprop_gym import envs
    >>> model = envs.model_of(env := gym.make_vec("wassprop/Navigation-v0", 3))
    >>> SafetyMonitor(env, model.system, model.spec).reset(seed=0)[1]["safety"]["tube_mean"].shape
    (3, 10, 4)
    """

    _shielded = False

    def __init__(
        self,
        env: VectorEnv,
        system: System,
        spec: ReachAvoid,
        *,
        state: Callable[[Any], Any] | None = None,
        mode: str = "measured",
        record: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise TypeError(
                f"env must be a gymnasium.vector.VectorEnv, got {type(env).__name__}; wrap one "
                f"environment, also for a VecEnv, in wassprop_gym.{type(self).__name__}"
            )
        super().__init__(env)
        actions = read_action_space(env.single_action_space, system, self._shielded)
        configuration = configure(
            system, spec, shielded=self._shielded, actions=actions, mode=mode, **options
        )
        self._sensor = Sensor(env.single_observation_space, state, system.state_dim, mode)
        self._batch = Batch(configuration, env.num_envs, record)
        self._autoreset = _autoreset_mode(env)
        self._all = np.ones(env.num_envs, dtype=bool)
        self._restarting = ~self._all  # the environments whose next step is a reset

    def _observe(self, events: NDArray[Any], observations: Any) -> Info:
        """Report after a RESET or STEP in some environments. `observations` is a batch."""
        batch, sensor = self._batch, self._sensor
        batch.forget()
        if sensor.rounding:
            batch.allow_rounding(slice(None), sensor.rounding, largest_entries(observations))
        if sensor.is_direct:
            batch.feed_all(events, np.asarray(observations).reshape(self.num_envs, -1))
        else:
            rows = zip(
                events.tolist(), iterate(self.env.observation_space, observations), strict=True
            )
            batch.feed_all(events, [sensor.measure(row) if event else None for event, row in rows])
        return self._report()

    def _observe_last(self, ended: Mask, observations: Any) -> Info:
        """Report the last step of the environments that have already been reset."""
        batch, sensor = self._batch, self._sensor
        batch.forget()
        for env in np.flatnonzero(ended).tolist():
            if sensor.rounding:
                batch.allow_rounding(env, sensor.rounding, sensor.scale(observations[env]))
            batch.feed(env, STEP, sensor.measure(observations[env]))
        return self._report()

    def _report(self) -> Info:
        self._batch.observe()
        return self._batch.reports()

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        chosen = np.array((options or {}).get("reset_mask", self._all))  # the call removes the key
        if not (self._batch.started or chosen.all()):
            raise gym.error.ResetNeeded("reset all environments once before using a reset_mask")
        observations, info = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        self._restarting &= ~chosen
        report = self._observe(np.where(chosen, RESET, IDLE), observations)
        return observations, _inform(info, report, chosen)

    def _read(self, actions: Any) -> Array:
        if not self._batch.started:
            raise gym.error.ResetNeeded("the state is not known; call reset first")
        return as_actions(actions, self.num_envs, self._batch.system.action_dim, "actions")

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        self._batch.apply(self._read(actions))
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended, restarted = np.logical_or(terminated, truncated), self._restarting
        if self._autoreset == AutoresetMode.NEXT_STEP:
            self._restarting = ended
        elif self._autoreset == AutoresetMode.SAME_STEP and ended.any():
            last, restarted = self._observe_last(ended, info["final_obs"]), ended
            final = _inform(info.get("final_info", {}), last, ended)
            info = info | {"final_info": final, "_final_info": ended.copy()}
        report = self._observe(np.where(restarted, RESET, STEP), observations)
        return observations, rewards, terminated, truncated, _inform(info, report, self._all)

    def close(self, **kwargs: Any) -> None:
        self._batch.close()
        super().close(**kwargs)

    @property
    def ball(self) -> list[AmbiguityBall]:
        """Each environment's ball around the present state's law."""
        return [self._batch.ball(env) for env in range(self.num_envs)]

    @property
    def tube(self) -> list[Tube]:
        """Each environment's present ball, then the `horizon` balls of its look-ahead."""
        return [self._batch.tube(env) for env in range(self.num_envs)]

    def assess(self, actions: ArrayLike) -> Assessment:
        """Judge one action for each environment, without side effects."""
        return Assessment(*self._batch.assess(np.arange(self.num_envs), self._read(actions)))

    def action_masks(self) -> Mask:
        """Mark each environment's certified `Discrete` actions or, if it has none, the safest."""
        return self._batch.action_masks()

    def reset_assumptions(self) -> None:
        """Forget the assumption tests' evidence, and their alarms."""
        self._batch.reset_assumptions()


class SafetyShield(SafetyMonitor):
    """The vector version of `wassprop_gym.SafetyShield`, with the same arguments.

    `end_uncertified` needs `AutoresetMode.DISABLED`, as the environments inside do not learn of it.
    """

    _shielded = True

    def __init__(
        self,
        env: VectorEnv,
        system: System,
        spec: ReachAvoid,
        *,
        penalty: float = 0.0,
        end_uncertified: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(env, system, spec, **options)
        self._penalty, self._end_uncertified = as_number(penalty, "penalty"), bool(end_uncertified)
        if end_uncertified and self._autoreset != AutoresetMode.DISABLED:
            raise ValueError(
                "end_uncertified cannot make a vector environment reset itself; use "
                "AutoresetMode.DISABLED, or shield each environment before it is vectorised"
            )

    def _export(self, actions: Array) -> NDArray[Any]:
        space = self.env.action_space
        return actions.astype(space.dtype).reshape(space.shape or -1)

    def _report(self) -> Info:
        report = super()._report()
        return report | {key: self._export(report[key]) for key in ("proposed_action", "action")}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        chosen = self._batch.choose(self._read(actions), ~self._restarting)
        result = super().step(self._export(chosen))
        observations, rewards, terminated, truncated, info = result
        if self._penalty:
            intervened = info["safety"]["intervened"]
            if self._autoreset == AutoresetMode.SAME_STEP and "final_info" in info:
                last = info["final_info"]["safety"]["intervened"]
                intervened = np.where(info["_final_info"], last, intervened)
            rewards = rewards - self._penalty * intervened
        if self._end_uncertified:
            terminated = terminated | ~info["safety"]["action_certified"]
        return observations, rewards, terminated, truncated, info
