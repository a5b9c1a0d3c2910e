"""`SafetyMonitor` and `SafetyShield` for a `VectorEnv`: one kernel call for all environments."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array, as_number
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.readings import IDLE, RESET, STEP
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.batch import Batch
from wassprop_gym.runtime.configuration import configure
from wassprop_gym.runtime.monitor import Assessment
from wassprop_gym.wrappers.bridge import Bridge
from wassprop_gym.wrappers.bypasses import RESET_BENEATH, ResetWatch
from wassprop_gym.wrappers.infos import (
    Info,
    Mask,
    from_rows,
    inform_all,
    like,
    row_of,
    to_numpy,
    uncertified,
)
from wassprop_gym.wrappers.layers import warn_of_counters
from wassprop_gym.wrappers.member_worlds import MemberWorlds
from wassprop_gym.wrappers.members import has_members
from wassprop_gym.wrappers.restarts import Restarts
from wassprop_gym.wrappers.worlds import FromEnv, repeats

Specs = ReachAvoid | Sequence[ReachAvoid]


class SafetyMonitor(VectorWrapper):
    """Monitor all the environments of a `VectorEnv`, in one multi-threaded call for each step.

    This is the vector version of `wassprop_gym.SafetyMonitor`, and works under any autoreset mode.
    Every entry of `info["safety"]` has a row for each environment. Under `AutoresetMode.SAME_STEP`,
    an episode's last report is in `info["final_info"]["safety"]`. Each environment has its own
    assumption test.

    Args:
        env: A Gymnasium `VectorEnv`. For a `VecEnv` of Stable-Baselines3, wrap each single
            environment instead.
        system: The model of one step of one environment.
        spec: One specification for all environments, a list with one for each, or a `FromEnv`.
        state: As in `wassprop_gym.SafetyMonitor`, and written for one environment.
        record: The name of a log. With `"run.csv"`, several environments write `run-env0.csv`,
            `run-env1.csv` and so on. With None, nothing is written.
        flat_info: Whether to give the report under flat keys such as `info["safety_risk"]`.
        **options: `error` and `covers`, as in `wassprop_gym.SafetyMonitor`. Also `mode`, `initial`,
            `policy`, `backup`, `horizon`, `max_risk`, `false_alarm`, `on_alarm`, `method` and
            `components`, as in `Monitor`. `policy` and `backup` take the state of one environment.

    Raises:
        TypeError: If `env` is not a Gymnasium `VectorEnv`.
        ValueError: For a cause that `wassprop_gym.SafetyMonitor` lists.

    Notes:
        An environment that resets itself inside `step` is not noticed in the workers of an
        asynchronous vector.

        You may also wrap each environment, and then vectorise. In a worker process, the library
        calls PyTorch functions on one thread, since OpenMP's threads do not survive a fork. A
        `state` function that uses PyTorch there needs `torch.set_num_threads(1)`.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> envs = gym.make_vec("wassprop/Navigation-v0", 3)
        >>> model = wp.envs.model_of(envs)
        >>> envs = wp.vector.SafetyMonitor(envs, model.system, model.spec)
        >>> safety = envs.reset(seed=0)[1]["safety"]
        >>> safety["risk"].shape, safety["tube_mean"].shape
        ((3,), (3, 10, 4))
    """

    _shielded = False

    def __init__(
        self,
        env: VectorEnv,
        system: System,
        spec: Specs | FromEnv,
        *,
        state: Callable[[Any], Any] | FromEnv | None = None,
        record: str | os.PathLike[str] | None = None,
        flat_info: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise TypeError(
                f"env must be a gymnasium.vector.VectorEnv, got {type(env).__name__}; wrap one "
                f"environment, also for a VecEnv, in wassprop_gym.{type(self).__name__}"
            )
        super().__init__(env)
        self._bridge = bridge = Bridge(env, system, spec, state, options, self._shielded)
        self._system, self._record, self._flat = system, record, bool(flat_info)
        self._restarts = Restarts(env, bridge.survey.autoresets)
        self._worlds = MemberWorlds(env, self._restarts.mode == AutoresetMode.SAME_STEP)
        self._all = np.ones(env.num_envs, dtype=bool)
        self._resets, self._lost = ResetWatch(env), ~self._all  # lost: reset beneath this wrapper
        self._batch: Batch | None = None
        if (first := bridge.first_spec(spec)) is not None:
            self._give(first)
        self._worlds.ask(bridge.world)

    def _build(self, spec: ReachAvoid) -> Batch:
        if self._batch is None:
            options = self._bridge.options
            configuration = configure(self._system, spec, shielded=self._shielded, **options)
            self._batch = Batch(configuration, self.num_envs, self._record)
        return self._batch

    def _give(self, specs: Specs) -> None:
        each: list[Any] = (
            list(specs) if isinstance(specs, list | tuple) else [specs] * self.num_envs
        )
        if len(each) != self.num_envs:
            raise ValueError(
                f"spec must be one ReachAvoid, or list one for each of the {self.num_envs} "
                f"environments, got {len(each)}"
            )
        is_new, batch = self._batch is None, self._build(each[0])
        for env, spec in enumerate(each):
            if not (is_new and spec is each[0]):
                batch.set_spec(env, spec)

    def set_reach_avoid(self, spec: Specs) -> None:
        """Replace the specification at once, as `Monitor.set_reach_avoid` does.

        If a `FromEnv` gave the specifications so far, the wrapper stops calling it.

        Args:
            spec: One specification for all environments, or a list with one for each.
        """
        self._give(spec)
        self._bridge.stop_reading_specs()
        self._worlds.ask(self._bridge.world)

    @property
    def _running(self) -> Batch:
        if self._batch is None or not self._batch.started:
            raise gym.error.ResetNeeded(
                "the state is not known, as there has been no reset, or the last reset or step "
                "raised an error; call reset first"
            )
        if self._resets.any() or self._lost.any():
            lost = np.flatnonzero(self._lost | self._resets.which()).tolist()
            raise gym.error.ResetNeeded(f"in environments {lost}, {RESET_BENEATH}")
        return self._batch

    def _measure(self, chosen: Mask, rows: Any, info: Info, read: Callable[..., Any]) -> list[Any]:
        """Return the chosen environments' measurements, and take over their specifications."""
        bridge, envs = self._bridge, np.flatnonzero(chosen).tolist()
        readings = read(chosen, rows, info) if bridge.world.speaks else None
        measurements = [None] * self.num_envs
        for env in envs:
            state, spec = readings[env] if readings else (None, None)
            if spec is not None and not (
                self._batch and repeats(spec, self._batch.specs[env].given)
            ):
                with bridge.blaming_spec():
                    self._build(spec).set_spec(env, spec, upcoming=True)
            measurements[env] = state if bridge.world.state else bridge.sensor.measure(rows[env])
        return measurements

    def _report(self, events: NDArray[Any], measurements: Any, scales: Any) -> Info:
        batch, rounding = self._batch, self._bridge.sensor.rounding
        assert batch is not None
        if rounding:
            batch.allow_rounding(slice(None), rounding, scales)
        batch.feed_all(events, measurements, self._bridge.error)
        batch.observe()
        return batch.reports()

    def _forget(self) -> None:
        """The environments are about to move, so an error must leave no stale ball."""
        if self._batch is not None:
            self._batch.forget()

    def _inform(
        self, events: NDArray[Any], observations: Any, info: Info, cut_short: Mask | None = None
    ) -> tuple[Info, Info]:
        """Return the report after a RESET or STEP in some environments, and `info` with it.

        One that is `cut_short` has reset itself, so what it shows may be of either episode.
        """
        bridge, sensor, chosen = self._bridge, self._bridge.sensor, events != IDLE
        self._forget()
        if sensor.is_direct and not bridge.world.speaks:
            measurements = observations.reshape(self.num_envs, -1)
        else:
            rows = list(iterate(self.env.observation_space, observations))
            measurements = self._measure(chosen, rows, info, self._worlds.read)
        if bridge.masks.possible:
            bridge.masks.note(info, chosen)
        scales = sensor.rounding and sensor.scale(observations, (self.num_envs,))
        if cut_short is None:
            report = self._report(events, measurements, scales)
        else:
            seen = [
                None if cut else each for cut, each in zip(cut_short, measurements, strict=True)
            ]
            report = uncertified(self._report(events, seen, scales), cut_short)
        return report, inform_all(info, report, chosen, self._flat)

    def _inform_last(self, ended: Mask, observations: Any, info: Info) -> Info:
        """Report the last step of the environments that have already been reset."""
        if "final_obs" not in info:
            raise ValueError(
                'env declares AutoresetMode.SAME_STEP, but an episode ended with no "final_obs" '
                "in info; add that key, or correct env.metadata"
            )
        rows, final, sensor = info["final_obs"], info.get("final_info", {}), self._bridge.sensor
        read = functools.partial(self._worlds.read_last, now=(observations, info))
        measurements = self._measure(ended, rows, final, read)
        scales = sensor.rounding and [sensor.scale(row) for row in rows]
        report = self._report(np.where(ended, STEP, IDLE), measurements, scales)
        final = inform_all(final, report, ended, self._flat)
        return info | {"final_info": final, "_final_info": ended.copy()}

    def _as_dict(self, info: Any) -> Info:
        return from_rows(self, info) if isinstance(info, list) else info

    def _as_given(self, info: Info, given: Any) -> Any:
        """Beneath `DictInfoToList`, keep its list."""
        return [row_of(info, env) for env in range(len(given))] if isinstance(given, list) else info

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Info]:
        """Reset the environments, and report on their starts.

        Args:
            seed: The seed or seeds for the vector's `reset`.
            options: The options for the vector's `reset`. A `reset_mask` resets only some
                environments. If the vector ignores it and resets all, every ball is reset too.

        Returns:
            The observations, and `info` with the reports.
        """
        mask = (options or {}).get("reset_mask", self._all)  # the call removes the key
        chosen = to_numpy(mask).astype(bool)
        if not (chosen.all() or (self._batch is not None and self._batch.started)):
            raise gym.error.ResetNeeded("reset all environments once before using a reset_mask")
        lost = self._lost | self._resets.which()
        self._forget()
        observations, given = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        chosen = self._restarts.after_reset(observations, chosen)
        self._resets, self._lost = ResetWatch(self.env), lost & ~chosen
        events = np.where(chosen, RESET, IDLE)
        _, info = self._inform(events, observations, self._as_dict(given))
        return observations, self._as_given(info, given)

    def _step(self, actions: Any) -> tuple[Info, tuple[Any, Any, Any, Any, Info]]:
        self._running.apply(self._bridge.read(actions, self.num_envs))
        self._forget()
        if skips := self._bridge.skips:
            skips.begin()
        observations, rewards, terminated, truncated, given = self.env.step(actions)
        ended, info = np.logical_or(to_numpy(terminated), to_numpy(truncated)), self._as_dict(given)
        restarted = self._restarts.after_step(observations, ended)
        cut_short = self._find_cut_short(restarted) if self._resets.any() else None
        if skips:
            skips.check(restarted if cut_short is None else restarted | cut_short)
        if self._restarts.mode == AutoresetMode.SAME_STEP and ended.any():
            info = self._inform_last(ended, observations, info)
        report, info = self._inform(np.where(restarted, RESET, STEP), observations, info, cut_short)
        return report, (observations, rewards, terminated, truncated, self._as_given(info, given))

    def _find_cut_short(self, restarted: Mask) -> Mask | None:
        """Return the members that reset themselves in this step, if there are any."""
        cut_short = self._resets.which() & ~restarted & has_members(self.env)
        self._resets.settle()
        self._lost = cut_short & ~self._restarts.pending
        return cut_short if cut_short.any() else None

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        """Step the environments, and report on their new states.

        Args:
            actions: One action for each environment.

        Returns:
            What the vector returns, with the reports in `info`.

        Raises:
            gymnasium.error.ResetNeeded: If the state of some environment is not known.
        """
        return self._step(actions)[1]

    def close(self, **kwargs: Any) -> None:
        """Finish the logs, if any are being recorded, and close the environments.

        Args:
            **kwargs: Keywords for the vector's `close`.
        """
        if self._batch is not None:
            self._batch.close()
        super().close(**kwargs)

    @property
    def backup(self) -> Any:
        """The backup controller as it was given, or the one that was derived or learned."""
        return (self._batch or self._running).configuration.backup

    @property
    def missed(self) -> int:
        """How many of a sensor's readings in a row may be missed without ending the promise."""
        return (self._batch or self._running).missed

    @property
    def ball(self) -> list[AmbiguityBall]:
        """For each environment, the ball that holds the law of its present state."""
        return [self._running.ball(env) for env in range(self.num_envs)]

    @property
    def tube(self) -> list[Tube]:
        """For each environment, its present ball followed by the balls of its look-ahead."""
        return [self._running.tube(env) for env in range(self.num_envs)]

    def assess(self, actions: Any) -> Assessment:
        """Judge one action in each environment without side effects, as `Monitor.assess` does.

        Args:
            actions: One action for each environment.

        Returns:
            An `Assessment` whose fields have an entry for each environment.
        """
        rows = self._bridge.read(actions, self.num_envs)
        return Assessment(*self._running.assess(np.arange(self.num_envs), rows))

    def action_masks(self) -> Mask:
        """Mark the discrete actions that are certified and allowed, or else the safest.

        Returns:
            A row for each environment, as `wassprop_gym.SafetyMonitor.action_masks` gives it.
        """
        self._bridge.masks.hand_to(self._running)
        return self._running.action_masks()

    def explain(self) -> list[str]:
        """Say why the last step or start was not certified.

        Returns:
            A text for each environment.
        """
        return [self._running.explain(env) for env in range(self.num_envs)]

    def reset_assumptions(self) -> None:
        """Clear the alarm and the evidence of every environment's assumption test."""
        if self._batch is not None:
            self._batch.reset_assumptions()


class SafetyShield(SafetyMonitor):
    """Shield all the environments of a `VectorEnv`.

    This is the vector version of `wassprop_gym.SafetyShield`, and reports as
    `wassprop_gym.vector.SafetyMonitor` does. Each environment has its own promise of
    `episode_risk`.

    Args:
        env: A Gymnasium `VectorEnv`.
        system: The model of one step of one environment.
        spec: One specification for all environments, a list with one for each, or a `FromEnv`.
        penalty: What is taken off an environment's reward at each step whose action is replaced.
        end_uncertified: Whether to terminate an episode after a step whose applied action was not
            certified. This needs `AutoresetMode.DISABLED`, because the environments inside do not
            learn of that ending.
        **options: The keywords of `wassprop_gym.vector.SafetyMonitor`. Also `episode_risk`,
            `episode_steps` and `between_steps`, as in `Monitor`.

    Raises:
        ValueError: If `end_uncertified` meets another autoreset mode, or for a cause that
            `wassprop_gym.SafetyShield` lists.

    Example:
        >>> import gymnasium as gym, numpy as np, wassprop_gym as wp
        >>> envs = gym.make_vec("wassprop/Navigation-v0", 2)
        >>> model = wp.envs.model_of(envs)
        >>> envs = wp.vector.SafetyShield(envs, model.system, model.spec)
        >>> _ = envs.reset(seed=0, options={"start": [0.3, 5]})
        >>> info = envs.step(np.float32([[-1, 0], [1, 0]]))[4]  # at the wall, and away from it
        >>> info["safety"]["intervened"].tolist()
        [True, False]
    """

    _shielded = True

    def __init__(
        self,
        env: VectorEnv,
        system: System,
        spec: Specs | FromEnv,
        *,
        penalty: float = 0.0,
        end_uncertified: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(env, system, spec, **options)
        self._penalty, self._end_uncertified = as_number(penalty, "penalty"), bool(end_uncertified)
        if end_uncertified and self._restarts.mode != AutoresetMode.DISABLED:
            raise ValueError(
                "end_uncertified cannot make a vector environment reset itself; use "
                "AutoresetMode.DISABLED, or shield each environment before it is vectorised"
            )
        if end_uncertified:
            warn_of_counters(self._bridge.survey)
        self._intervened = ~self._all

    def _export(self, rows: Array) -> Any:
        assert self._bridge.layout is not None
        return self._bridge.layout.rebuild(rows)

    def _report(self, events: NDArray[Any], measurements: Any, scales: Any) -> Info:
        report = super()._report(events, measurements, scales)
        self._intervened = self._intervened | (report["intervened"] & (events == STEP))
        return report | {key: self._export(report[key]) for key in ("proposed_action", "action")}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        """Filter the actions, step the environments with the results, and report on the new states.

        Args:
            actions: The proposed action for each environment.

        Returns:
            What the vector returns, with the reports in `info`, after `penalty` and
            `end_uncertified` are applied.

        Raises:
            gymnasium.error.ResetNeeded: If the state of some environment is not known.
        """
        batch, acting = self._running, ~self._restarts.pending
        if self._bridge.masks.possible:
            self._bridge.masks.hand_to(batch)
        chosen = batch.choose(self._bridge.read(actions, self.num_envs), acting)
        self._intervened = ~self._all
        report, (observations, rewards, terminated, truncated, info) = self._step(
            self._export(chosen)
        )
        if self._penalty:
            rewards = rewards - like(rewards, self._penalty * self._intervened)
        if self._end_uncertified:
            terminated = terminated | like(terminated, acting & ~report["action_certified"])
        return observations, rewards, terminated, truncated, info
