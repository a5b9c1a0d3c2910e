"""Time one call of each filter on navigation, and a step of many environments at once."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

import wassprop_gym as wp
from benchmarks.cbf.tasks import NAVIGATION, Env, play, score
from benchmarks.measure import report
from wassprop_gym.envs import model_of, navigation

_MANY, _STEPS = 256, 80  # no robot arrives in so few steps


class _Fleet(VectorEnv[Any, Any, Any]):
    """Navigation under the nominal noise, for all robots in one call."""

    def __init__(self, count: int) -> None:
        self._one, self.num_envs = navigation.NavigationEnv(), count
        self.metadata = {"autoreset_mode": AutoresetMode.DISABLED}
        self.single_observation_space = self._one.observation_space
        self.single_action_space = self._one.action_space
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self._deviations = np.diagonal(self._one.process_noise.center.covariance) ** 0.5

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._states = np.array([self._one.reset(seed=k)[0] for k in range(self.num_envs)])
        return self._states, {}

    def step(self, actions: Any) -> Any:
        moved = navigation.navigation_map(self._states.T, actions.T).T
        self._states = moved + self._deviations * self.np_random.standard_normal(moved.shape)
        never = np.zeros(self.num_envs, bool)
        return self._states, np.zeros(self.num_envs), never, never, {}


def _timed(call: Callable[[Any], Any], action: Any, total: list[float]) -> Any:
    start = time.process_time()
    answer = call(action)
    total.append(time.process_time() - start)
    return answer


def _filter_calls(peer: Any, episodes: int) -> tuple[float, float]:
    """Both filters get every state and proposal of the shielded runs."""
    model, ours, theirs = model_of(peer.env), list[float](), list[float]()
    shield = wp.Shield(model.system, model.spec, actions=wp.Box([-1, -1], [1, 1]))
    for seed in range(episodes):
        state, ended = peer.reset(seed=seed)[0], False
        shield.reset(state)
        while not ended:
            proposal = navigation.straight_to_goal(state)
            _timed(peer.action, proposal, theirs)
            action = _timed(shield.filter, proposal, ours)
            state, _, terminated, truncated, _ = peer.env.step(action)
            shield.step(action, state)
            ended = terminated or truncated
    return float(np.mean(ours[100:])), float(np.mean(theirs[100:]))


def _fleet_step() -> float:
    model = model_of(gym.make("wassprop/Navigation-v0"))
    env, times = wp.vector.SafetyShield(_Fleet(_MANY), model.system, model.spec), list[float]()
    states = env.reset(seed=0)[0]
    for _ in range(_STEPS):
        proposals = np.array([navigation.straight_to_goal(state) for state in states])
        states = _timed(env.step, proposals, times)[0]
    return float(np.mean(times[2:])) / _MANY


def compare_calls(peer: Env, episodes: int) -> None:
    ours, theirs = _filter_calls(peer, episodes)
    report("Shield.filter over cbfpy's filter call", ours / theirs, at_most=0.5)
    step = score(list(play(NAVIGATION, [peer], range(episodes)))).seconds
    report(
        f"a step of each of {_MANY} environments over cbfpy's", _fleet_step() / step, at_most=0.5
    )
