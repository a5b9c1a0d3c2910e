"""Collect the residuals `x' - f(x, u)` of a model from a running environment."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from wassprop_gym._base.checks import Array, as_count, as_vector, require_type
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System, in_domain
from wassprop_gym.wrappers.action_layout import ActionLayout
from wassprop_gym.wrappers.infos import applied_action
from wassprop_gym.wrappers.worlds import FromEnv


def collect_residuals(
    env: gym.Env[Any, Any],
    system: System,
    policy: Callable[[Any], Any] | None = None,
    *,
    steps: int = 5000,
    state: Callable[[Any], Any] | FromEnv | None = None,
    seed: int | None = None,
    options: dict[str, Any] | None = None,
) -> Array:
    """Run an environment, and collect a model's residuals `x' - f(x, u)` for `fit_noise`.

    The action `u` is the one that was applied: clipped to a `Box` action space, and replaced if
    `env` is a shield. If the system has a delay, it is the action that has arrived.

    Args:
        env: Any single environment.
        system: The model. Its noise ball plays no part.
        policy: A function from a state to an action. While measurements are missed, it sees the
            last state that was measured. With None, actions are drawn at random.
        steps: The number of steps to run, over as many episodes as that takes.
        state: A function from an observation to the state, or a `FromEnv`. With None, the
            observation is the state.
        seed: The seed of the first `reset` and of the random actions. With None, runs differ.
        options: The options for every `reset`.

    Returns:
        An array with a residual in each row, in the order of time, with angles unwrapped. There is
        no row for a step across a reset, next to a missed measurement, or from a state outside the
        system's domain.

    Raises:
        ValueError: If the system has a sensor or noise that is not additive, or if no step gives a
            row.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = gym.make("wassprop/Navigation-v0")
        >>> system = wp.envs.model_of(env).system
        >>> residuals = wp.envs.collect_residuals(env, system, steps=500, seed=0)
        >>> residuals.shape, residuals.std(axis=0).round(2).tolist()
        ((500, 4), [0.0, 0.0, 0.01, 0.01])
    """
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be a single gymnasium.Env, got {type(env).__name__}")
    require_type(system, System, "system", "System(f, noise)")
    if system.sensor:
        raise ValueError(
            "collect_residuals needs true states, and a sensor's readings hide them; if state= can "
            "give the true state, pass a System with no sensor"
        )
    if not system.additive:
        raise ValueError(
            "with additive=False, x' - f(x, u) is not the noise, so it has no residuals"
        )
    steps, dim = as_count(steps, "steps"), system.state_dim
    space = copy.deepcopy(env.action_space)  # sampling leaves the environment's own seed alone
    space.seed(None if seed is None else seed + 1)
    before, after = np.empty((2, steps, dim))
    actions = np.empty((steps, system.action_dim))
    layout, done = ActionLayout(space), True
    for step in range(steps):
        if done:
            observation, info = env.reset(seed=None if step else seed, options=options)
            current, known = _measure(state, dim, env, observation, info), None
            on_the_way = [np.zeros(system.action_dim)] * system.delay
        known = known if np.isnan(current).any() else current.copy()
        action = space.sample() if policy is None or known is None else _into(layout, policy(known))
        observation, *_, terminated, truncated, info = env.step(copy.copy(action))
        if system.action_dim:
            applied = layout.flatten(applied_action(info, action))
            on_the_way.append(as_vector(applied, "the action", system.action_dim))
            actions[step] = on_the_way.pop(0)
        before[step], current = current, _measure(state, dim, env, observation, info)
        after[step], done = current, terminated or truncated
    usable = in_domain(system, before) & ~np.isnan(after).any(axis=1)
    if not usable.any():
        raise ValueError(
            f"none of the {steps} steps led from a measured state inside the system's domain to "
            "a measured state; check state(obs), or choose the start with options=..."
        )
    return system.residuals(before[usable], actions[usable], after[usable])


def _measure(state: Any, dim: int, env: Any, observation: Any, info: dict[str, Any]) -> Array:
    """Return a copy of the state, or NaN for a missed measurement."""
    if isinstance(state, FromEnv):
        name, measured = f"state={state}", state.read("state", env, observation, info)
    elif state is not None:
        name, measured = "state(obs)", state(observation)
    else:
        name = "the observation (or pass state=...)"
        measured = observation.reshape(-1) if hasattr(observation, "reshape") else observation
    if isinstance(measured, AmbiguityBall | GaussianMixture):
        raise TypeError(
            f"{name} gave a ball, but residuals need measured states; return the state itself"
        )
    missed = measured is None or np.ma.is_masked(measured)
    return np.full(dim, np.nan) if missed else as_vector(measured, name, dim)


def _into(layout: ActionLayout, action: Any) -> Any:
    """Give a policy's answer the form, type and limits of the action space."""
    u = as_vector(action, "policy(state)", len(layout.low))
    admitted = np.clip(u, layout.low, layout.high)
    if (np.round(admitted) != u)[layout.whole].any():
        values = " ".join(f"{value:g}" for value in u)
        raise ValueError(f"policy(state) must be an action of {layout.space}, got {values}")
    return layout.rebuild(admitted)
