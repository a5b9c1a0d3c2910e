"""An environment in the terms of a system, which records every step."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from wassprop_gym._base.checks import Array, as_vector, require_type
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.actions import product_actions
from wassprop_gym.dynamics.system_arguments import read_angles
from wassprop_gym.learning.model.transitions import Transitions, read_transitions
from wassprop_gym.regions import Moving, ReachAvoid
from wassprop_gym.wrappers.action_layout import ActionLayout
from wassprop_gym.wrappers.infos import applied_action
from wassprop_gym.wrappers.layers import survey
from wassprop_gym.wrappers.worlds import FromEnv

_MOST_IDLE_RESETS = 200


class Simulator:
    """`state` is the present state, or None once the episode is over.

    An episode also ends at a violation and at a missed measurement. `low` and `high` are the
    actions to try: an infinite limit is replaced, and then `all_actions` is false.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        spec: ReachAvoid | FromEnv | None,
        state: Callable[[Any], Any] | FromEnv | None,
        angles: Iterable[int] | None,
        options: dict[str, Any] | None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"env must be a single gymnasium.Env, got {type(env).__name__}; the system that is "
                "learned from gym.make(...) serves a vector too"
            )
        if spec is not None and not isinstance(spec, FromEnv):
            require_type(spec, ReachAvoid, "spec", "ReachAvoid(stay_in=Box(low, high))")
        if not (state is None or callable(state) or isinstance(state, FromEnv)):
            raise TypeError(f"state must be a function of the observation, got {state!r:.80}")
        self.env, self.given_spec, self.given_state = env, spec, state
        self.options, self.layout = options, ActionLayout(env.action_space)
        low, high = self.layout.low, self.layout.high
        self.all_actions = bool(np.isfinite([low, high]).all())
        self.low = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
        self.high = np.where(np.isfinite(high), high, np.maximum(self.low, -1.0) + 2)
        self.whole = self.layout.whole
        self.actions = product_actions(self.low, self.high, self.whole, self.layout.types)
        layers = survey(env)
        self.episode_steps = layers.time_limit or 1000
        self.covers = tuple(name for name, _ in layers.changes)
        self.dim: int | None = None
        self.spec, self.angles = ReachAvoid(), angles
        self.state: Array | None = None
        self.clock = self.episode = self._taken = 0
        self.rows: list[tuple[Array, Array, Array, int]] = []
        self.terminal_states: list[Array] = []

    @property
    def fixed_spec(self) -> ReachAvoid | None:
        """The hazards that stand in the same place at every step, if there are any."""
        if not isinstance(self.given_spec, ReachAvoid):
            return None
        avoid = [region for region in self.given_spec.avoid if not isinstance(region, Moving)]
        stay_in = None if isinstance(self.given_spec.stay_in, Moving) else self.given_spec.stay_in
        return ReachAvoid(avoid, stay_in=stay_in) if avoid or stay_in else None

    def admit(self, actions: Array) -> Array:
        """Return the nearest actions that the environment takes."""
        clipped = np.clip(actions, self.low, self.high)
        return np.where(self.whole, np.round(clipped), clipped)

    def _measure(self, observation: Any, info: dict[str, Any]) -> Array | None:
        if isinstance(self.given_state, FromEnv):
            name, state = (
                f"state={self.given_state}",
                self.given_state.read("state", self.env, observation, info),
            )
        elif self.given_state is not None:
            name, state = "state(obs)", self.given_state(observation)
        elif isinstance(observation, dict):
            raise ValueError(
                f"the observation is a dict with keys {list(observation)}; pass state=function, "
                "from an observation to a state"
            )
        else:
            name, state = "the observation", np.ravel(observation)
        if isinstance(state, AmbiguityBall | GaussianMixture):
            raise TypeError(f"{name} gave a belief, but learning needs the state itself")
        if state is None or np.ma.is_masked(state):
            return None
        vector = as_vector(state, f"{name}, after {self._taken} steps,", self.dim)
        self.dim = len(vector)
        if self.angles is not None:
            self.angles = read_angles(self.angles, self.dim)
        return vector

    def _read_spec(self, observation: Any, info: dict[str, Any]) -> None:
        if isinstance(self.given_spec, FromEnv):
            self.spec, self.clock = self.given_spec.read_spec(self.env, observation, info), 0
        elif self.given_spec is not None:
            self.spec = self.given_spec

    def _arrive(self, state: Array | None) -> None:
        ended = state is None or self.spec.violated(state, self.clock, tuple(self.angles or ()))
        self.state = None if ended else state

    def reset(self, seed: int | None = None) -> Array:
        """Start an episode in a state that satisfies the specification."""
        self.episode, self.clock = self.episode + 1, 0
        for _ in range(_MOST_IDLE_RESETS):
            observation, info = self.env.reset(seed=seed, options=self.options)
            seed = None
            self._read_spec(observation, info)
            self._arrive(self._measure(observation, info))
            if self.state is not None:
                return self.state
        raise ValueError(
            f"{_MOST_IDLE_RESETS} resets in a row gave no state that satisfies spec; check spec "
            "and state, or choose the start with options=..."
        )

    def advance(self, u: Array) -> tuple[Array, Array | None, bool, bool]:
        """Return the action as the environment received it, the state, and the episode's ends."""
        action = self.layout.rebuild(u)
        observation, *_, terminated, truncated, info = self.env.step(copy.deepcopy(action))
        applied = self.layout.flatten(applied_action(info, action))
        self.clock, self._taken = self.clock + 1, self._taken + 1
        self._read_spec(observation, info)
        return applied, self._measure(observation, info), bool(terminated), bool(truncated)

    def step(self, u: Array) -> None:
        """Apply an action, and record it."""
        assert self.state is not None
        applied, following, terminated, truncated = self.advance(u)
        if following is not None:
            self.rows.append((self.state, applied, following, self.episode))
            if terminated:
                self.terminal_states.append(following)
        self._arrive(None if terminated or truncated else following)

    def forget(self) -> None:
        """Drop the record of all steps so far."""
        self.rows, self.terminal_states = [], []

    def transitions(self) -> Transitions:
        """Return all steps so far."""
        states, actions, following, episodes = map(np.array, zip(*self.rows, strict=True))
        return read_transitions(states, actions, following, episodes, self.angles)
