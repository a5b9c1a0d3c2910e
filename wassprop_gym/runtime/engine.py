"""Monitor a batch of environments. `Monitor`, `Shield` and the vector wrappers build on this."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._checks import Array
from wassprop_gym.bounds.balls import empty_balls
from wassprop_gym.bounds.probability import bound_failure
from wassprop_gym.distributions import (
    AmbiguityBall,
    GaussianMixture,
    around_zero,
    load_ball,
    pack_ball,
    store_ball,
)
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.methods.tube import Tube
from wassprop_gym.runtime import dispatch, memory
from wassprop_gym.runtime.assumptions import UNWRAPPED, describe_alarm
from wassprop_gym.runtime.configuration import Configuration
from wassprop_gym.runtime.conformance import find_departures
from wassprop_gym.runtime.delegate import Delegate
from wassprop_gym.runtime.measurements import PLAIN, read_error, read_state, stack_states
from wassprop_gym.runtime.memory import APPLIED, EVENT, IDLE, RESET, SIGHT, STEP
from wassprop_gym.runtime.recording import open_recorders


class Engine:
    """Write the actions into `episodes`, `feed` each environment, then `observe` them all."""

    def __init__(self, configuration: Configuration, count: int, record: Any = None) -> None:
        self.configuration, self.setting, self.count = configuration, configuration.setting, count
        self.system = system = configuration.systems[memory.PLANT]
        self.started = False
        self._shape = (system.state_dim,)
        self._measured = self.setting.options.mode == memory.MEASURED
        self._warned: set[str] = set()
        self._recorders = [] if record is None else open_recorders(record, system, count)
        self.choices = frozenset(self.setting.actions.choices.tolist())
        self._delegate = Delegate(configuration)
        self._initial = configuration.initial or around_zero(system.state_dim, np.inf)
        self.episodes = memory.empty_episodes(self.setting, count, 1, self.setting.noise.order)
        self._make_room(self._initial)
        self._order = self.episodes.balls.order
        self._bind()

    def _bind(self) -> None:
        self._dispatcher = dispatch.Dispatcher(self.setting, self.episodes, self._delegate)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_dispatcher"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def _make_room(self, ball: AmbiguityBall) -> bool:
        """Enlarge the memory for a ball's components, and lower its order to the ball's."""
        old, kinds = self.episodes.balls, len(self.system.noise.center.weights)
        options, size, held = self.setting.options, len(ball.center.weights), old.weights.shape[1]
        grows = kinds > 1 or options.refine != memory.NEVER
        room = max(size, held, options.components * kinds if grows else 1)
        if room == held and ball.order >= old.order:
            return False
        balls = empty_balls(2 * self.count, room, ball.center.dim, min(ball.order, old.order))
        for new, kept in zip(balls[:-1], old[:-1], strict=True):
            new[tuple(map(slice, kept.shape))] = kept
        self.episodes = self.episodes._replace(balls=balls)
        return True

    def feed(self, env: int, event: int, measurement: Any, error: ArrayLike | None = None) -> None:
        """Hand over a state, a belief or None, after a RESET or a STEP."""
        if event == RESET and self.count == 1 and self.episodes.balls.order != self._order:
            balls = self.episodes.balls._replace(order=self._order)  # a belief had lowered it
            self.episodes = self.episodes._replace(balls=balls)
            self._bind()
        plain = type(measurement) is np.ndarray and measurement.shape == self._shape
        sight, rounding = memory.POINT, PLAIN.get(measurement.dtype) if plain else None
        if rounding is None:
            sight, measurement, rounding = self._read(env, measurement)
        episodes = self.episodes
        if error is not None and sight == memory.BELIEF:
            raise ValueError("error is for a measured state; add it to the belief's radius instead")
        if error is not None and sight == memory.POINT:
            episodes.errors[env, 0] = errors = read_error(error, self.system.state_dim)
            sight = memory.BLURRED if errors.any() else sight
        if event == RESET and not (self._measured and sight != memory.MISSED):
            store_ball(self._initial, episodes.balls, self.count + env)
        episodes.states[env] = measurement
        episodes.rounding[env, memory.RELATIVE] = rounding
        episodes.signals[env, EVENT], episodes.signals[env, SIGHT] = event, sight

    def feed_all(self, events: NDArray[Any], measurements: Any) -> None:
        """Do `feed` for every environment that is not IDLE, at once if all are plain states."""
        episodes = self.episodes
        episodes.signals[:, EVENT] = events
        states = stack_states(measurements, episodes.states.shape) if self._measured else None
        if states is not None:
            episodes.states[:], episodes.signals[:, SIGHT] = states, memory.POINT
            episodes.rounding[:, memory.RELATIVE] = PLAIN[states.dtype]
            return
        for env in np.flatnonzero(events != IDLE).tolist():
            self.feed(env, events[env], measurements[env])

    def allow_rounding(self, env: int | slice, part: float, scale: ArrayLike) -> None:
        """Let each coordinate be off by a `part` of `scale`, or of the state's largest entry."""
        rounding = self.episodes.rounding
        rounding[env, memory.OVERALL], rounding[env, memory.SCALE] = part, scale

    def _read(self, env: int, measurement: Any) -> tuple[int, Array, float]:
        """Return what was seen, the state or the belief's mean, and its relative rounding."""
        if measurement is None or np.ma.is_masked(measurement):
            return memory.MISSED, np.zeros(self._shape), 0.0
        if isinstance(measurement, AmbiguityBall):
            self.system.require_state(measurement, "the belief")
            if self._measured:
                if self._make_room(measurement):
                    self._bind()
                store_ball(measurement, self.episodes.balls, self.count + env)
            return memory.BELIEF, measurement.center.mean, 0.0
        if isinstance(measurement, GaussianMixture):
            return self._read(env, AmbiguityBall(measurement, 0))
        return memory.POINT, *read_state(measurement, self.system.state_dim)

    def require_start(self) -> None:
        if not self.started:
            raise RuntimeError("the state is not known; call reset first")

    def observe(self) -> None:
        """Update and report every environment that is not IDLE."""
        if self.configuration.policy is not None:
            self._check_policy(self.configuration.policy)
        if self._recorders:
            self._record()
        self.started = True
        self._dispatcher.run(dispatch.OBSERVE, self.count)

    def _record(self) -> None:
        episodes = self.episodes
        for env, (event, sight) in enumerate(episodes.signals.tolist()):
            state = episodes.states[env]
            measured = state if sight <= memory.BLURRED and np.isfinite(state).all() else None
            if event == RESET:
                self._recorders[env].start(measured)
            elif event == STEP:
                self._recorders[env].step(episodes.actions[env, APPLIED], measured)

    def close(self) -> None:
        for recorder in self._recorders:
            recorder.close()

    def _check_policy(self, policy: Graph) -> None:
        episodes, limits = self.episodes, self.setting.actions.limits
        for env, wanted in find_departures(self.system, policy, limits, episodes):
            episodes.status["strayed"][env] = True
            self._warn(
                "policy",
                f"the action {episodes.actions[env, APPLIED]} is not the policy's, {wanted}, "
                'against the assumptions of mode="closed_loop"; this episode certifies no more',
            )

    def _warn(self, cause: str, message: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            warnings.warn(message, stacklevel=4)

    def announce(self) -> None:
        """Warn of the first alarm. Call this when a report says that the assumptions fail."""
        if "noise" not in self._warned:
            for env in np.flatnonzero(self.episodes.status["alarm"])[:1].tolist():
                where = f"in environment {env}, " if self.count > 1 else ""
                self._warn("noise", f"{where}{self.alarm(env)}")

    def alarm(self, env: int) -> str | None:
        """Say what the assumption test has seen, if it has raised its alarm."""
        episodes, status = self.episodes, self.episodes.status[env]
        if not status["alarm"]:
            return None
        residual = episodes.residuals[env, UNWRAPPED]
        return describe_alarm(self.setting.bets, episodes.capital[env], residual, status["played"])

    def reset_assumptions(self) -> None:
        self.episodes.capital[:] = 0.0
        self.episodes.status["played"], self.episodes.status["alarm"] = 0, False
        self._warned.clear()

    def require_choices(self, actions: Array) -> None:
        if self.choices and not self.choices.issuperset(actions.ravel().tolist()):
            wrong = next(a for a in actions.ravel().tolist() if a not in self.choices)
            listed = ", ".join(f"{choice:g}" for choice in sorted(self.choices))
            raise ValueError(f"action must be one of {listed:.80}, got {wrong:g}")

    def filter(self) -> None:
        """Turn the PROPOSED action of every environment that is not IDLE into the CHOSEN one."""
        self._dispatcher.run(dispatch.FILTER, self.count)

    def _ask(self, command: int, envs: ArrayLike, actions: Array) -> Array:
        self.require_start()
        queries = np.zeros((len(actions), 2 + self.system.action_dim))
        queries[:, 0], queries[:, 2:] = envs, actions
        self._dispatcher.run(command, len(queries), queries)
        return queries

    def assess(self, envs: ArrayLike, actions: Array) -> tuple[Array, NDArray[np.bool_]]:
        """Return the risk of each action in its environment, and whether it is certified.

        A shield judges an action as it would apply it: clipped, and cast.
        """
        limits = self.setting.actions
        self.require_choices(actions)
        if self.setting.options.shielded:
            actions = np.clip(actions, *limits.limits)
            actions = actions.astype(np.float32) if limits.float32 else actions
        risks, status = self._ask(dispatch.ASSESS, envs, actions)[:, 1], self.episodes.status
        trusted = ~(status["alarm"] | status["strayed"])[np.asarray(envs)]
        return risks.copy(), (risks <= self.setting.options.max_risk) & trusted

    def action_masks(self) -> NDArray[np.bool_]:
        """Allow the certified actions of each environment, or the safest if there is none."""
        choices, envs = self.setting.actions.choices, np.arange(self.count)
        if len(choices) == 0:
            raise TypeError("action_masks needs discrete actions; for others use assess_many")
        actions = np.tile(choices, self.count)[:, None]
        masks = self.assess(envs.repeat(len(choices)), actions)[1].reshape(self.count, -1)
        stuck = np.flatnonzero(~masks.any(axis=1))
        safest = self._ask(dispatch.SAFEST, stuck, np.zeros((len(stuck), 1)))[:, 2:]
        masks[stuck] = safest == choices
        return masks

    def ball(self, env: int) -> AmbiguityBall:
        self.require_start()
        return load_ball(self.episodes.balls, env)

    def tube(self, env: int) -> Tube:
        """Return the present ball, and those of the last report's look-ahead."""
        self._ask(dispatch.TUBE, env, np.zeros((1, self.system.action_dim)))
        slots, balls = self._dispatcher.scratch.tube, [self.ball(env)]
        escaped = float(self.episodes.status["lost"][env])
        for step in range(1, len(slots.heads)):
            slots.heads["escaped"][step] = escaped
            balls.append(load_ball(slots, step))
            if self.system.domain is not None:
                escaped += bound_failure(pack_ball(balls[-1]), self.setting.domain)
        return Tube(balls)
