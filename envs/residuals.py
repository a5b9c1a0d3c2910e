"""Collect the residuals `x' - f(x, u)` of a model from a running environment."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from wassprop_gym._base.checks import Array, as_count, as_vector, require_type
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System, in_domain


def collect_residuals(
    env: gym.Env[Any, Any],
    system: System,
    policy: Callable[[Any], Any] | None = None,
    *,
    steps: int = 5000,
    state: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
) -> Array:
    """Run `env` for `steps` steps, and return rows `x' - f(x, u)` for `fit_noise`.

    `state(obs)` is as in `SafetyMonitor`, and `policy` takes states; without one, actions are drawn
    at random. While measurements are missed, the policy sees the last state that was measured. The
    action that counts is the one applied: clipped to a `Box` action space, and replaced if `env` is
    a shield. `options` go to every `reset`, and `seed` to the first.

    There is no row for a step across a reset, next to a missed measurement, or from a state outside
    the system's domain, where the model claims nothing. Angles that wrap are unwrapped. The noise
    ball of `system` plays no part.
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be a single gymnasium.Env, got {type(env).__name__}")
    require_type(system, System, "system", "System(f, noise)")
    steps, dim = as_count(steps, "steps"), system.state_dim
    space = copy.deepcopy(env.action_space)  # sampling leaves the environment's own seed alone
    space.seed(None if seed is None else seed + 1)
    before, after = np.empty((2, steps, dim))
    actions = np.empty((steps, system.action_dim))
    done = True
    for step in range(steps):
        if done:
            observation, _ = env.reset(seed=None if step else seed, options=options)
            current, known = _measure(observation, state, dim), None
        known = known if np.isnan(current).any() else current.copy()
        action = space.sample() if policy is None or known is None else _into(space, policy(known))
        observation, _, terminated, truncated, info = env.step(copy.copy(action))
        if system.action_dim:
            applied = np.ravel(info.get("safety", {}).get("action", action))
            actions[step] = as_vector(applied, "the action", system.action_dim)
        before[step], current = current, _measure(observation, state, dim)
        after[step], done = current, terminated or truncated
    usable = in_domain(system, before) & ~np.isnan(after).any(axis=1)
    if not usable.any():
        raise ValueError(
            f"none of the {steps} steps led from a measured state inside the system's domain to "
            "a measured state; check state(obs), or choose the start with options=..."
        )
    return system.residuals(before[usable], actions[usable], after[usable])


def _measure(observation: Any, state: Callable[[Any], Any] | None, dim: int) -> Array:
    """Return the state, or NaN for a missed measurement."""
    measured = observation if state is None else state(observation)
    if isinstance(measured, AmbiguityBall):
        raise TypeError(
            "state(obs) gave a ball, but residuals need measured states; return the state itself"
        )
    name = "the observation (or pass state=...)" if state is None else "state(obs)"
    return np.full(dim, np.nan) if measured is None else as_vector(measured, name, dim)


def _into(space: gym.Space[Any], action: Any) -> Any:
    """Give a policy's answer the type, shape and limits of the action space."""
    if isinstance(space, gym.spaces.Box):
        values = as_vector(action, "policy(state)", space.low.size).reshape(space.shape)
        return np.clip(values, space.low, space.high).astype(space.dtype)
    if isinstance(space, gym.spaces.Discrete):
        value = as_vector(action, "policy(state)", 1).item()
        if not (value.is_integer() and space.contains(int(value))):
            raise ValueError(f"policy(state) must be an action of {space}, got {value:g}")
        return int(value)
    return action
