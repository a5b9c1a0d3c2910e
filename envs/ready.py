"""Recognise an environment, and monitor or shield it in one line."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import (
    AsyncVectorEnv,
    SyncVectorEnv,
    VectorActionWrapper,
    VectorEnv,
    VectorObservationWrapper,
    VectorWrapper,
)

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero

from . import navigation
from .classic import classic_map
from .model import Model, as_noise, shared_system
from .paper_envs import BenchmarkEnv

AnyEnv = gym.Env[Any, Any] | VectorEnv
Noise = AmbiguityBall | GaussianMixture | None


def _holds_single_envs(env: AnyEnv) -> bool:
    return isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)


def _bases(env: Any) -> list[Any]:
    """Return the unwrapped environments; those of other processes arrive as copies."""
    if not isinstance(env, gym.Env | VectorEnv):
        raise TypeError(
            f"env must be a Gymnasium environment, got {env!r:.80}; pass gym.make(id), and with "
            "Stable-Baselines3 wrap each environment before it goes into a VecEnv"
        )
    inner: Any = env.unwrapped
    return list(inner.get_attr("unwrapped")) if _holds_single_envs(env) else [inner]


def _has(env: Any, name: str) -> list[bool]:
    """Tell, for each environment, whether it or one of its own wrappers has an attribute."""
    if _holds_single_envs(env):
        return list(env.unwrapped.call("has_wrapper_attr", name))
    return [isinstance(env, gym.Env) and env.has_wrapper_attr(name)]


def _common(values: list[Any], what: str) -> Any:
    if any(value != values[0] for value in values):
        raise ValueError(
            f"the environments in env differ in their {what}, so one model cannot describe them; "
            "wrap each one on its own, before it goes into the vector environment"
        )
    return values[0]


def _fingerprint(ball: AmbiguityBall) -> tuple[Any, ...]:
    arrays = ball.center.weights, ball.center.means, ball.center.covariances, ball.shape
    return ball.radius, ball.order, *(None if item is None else item.tolist() for item in arrays)


def _common_ball(balls: list[AmbiguityBall]) -> AmbiguityBall:
    _common([_fingerprint(ball) for ball in balls], "noise")
    return balls[0]


def _declared_noise(env: Any, dim: int) -> AmbiguityBall:
    if not _common(_has(env, "process_noise"), "noise"):
        return around_zero(dim)
    if isinstance(env, gym.Env):
        return _common_ball([env.get_wrapper_attr("process_noise")])
    return _common_ball(env.unwrapped.get_attr("process_noise"))


def _model(env: Any, bases: list[Any], noise: Noise) -> Model:
    def chosen_noise(dim: int) -> AmbiguityBall:
        return _declared_noise(env, dim) if noise is None else as_noise(noise, around_zero(dim))

    step = _common([type(base).step for base in bases], "kind")
    if step is navigation.NavigationEnv.step:
        system = shared_system(navigation.navigation_map, chosen_noise(4), 2)
        return Model(system, navigation.SPEC, backup=navigation.brake)
    if step is BenchmarkEnv.step:
        _common([type(base) for base in bases], "kind")
        system = bases[0].benchmark.system
        return Model(system.with_noise(chosen_noise(system.state_dim)), bases[0].benchmark.spec)
    dynamics = _common([classic_map(base) for base in bases], "parameters")
    if dynamics is None:
        raise ValueError(
            f"there is no ready model of env, a {type(bases[0]).__name__}, only of Pendulum-v1, "
            "CartPole-v1, MountainCarContinuous-v0 and the wassprop/ environments; write its "
            "dynamics as a System and pass that to SafetyMonitor or SafetyShield"
        )
    model: Model = dynamics.model(chosen_noise(dynamics.default_noise.center.dim))
    return model


def model_of(env: AnyEnv, *, noise: Noise = None) -> Model:
    """Return the ready model of an environment, single or vector, as it is beneath its wrappers.

    Parameters such as Pendulum's `g` are read now. `noise` replaces the ball that the environment
    or its `ProcessNoise` wrapper declares; with neither, the model is deterministic.
    """
    return _model(env, _bases(env), noise)


def _transforms(env: Any, what: str, vector_wrapper: type) -> bool:
    """Tell whether a wrapper changes each "observation" or "action"."""
    layer = env
    while isinstance(layer, VectorWrapper):
        if isinstance(layer, vector_wrapper):
            return True
        layer = layer.env
    return any(_has(env, what))


def _arguments(env: Any, noise: Noise, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the wrapper's arguments, and refuse wrappers that would make the model untrue."""
    model = model_of(env, noise=noise)
    if noise is not None and "system" in overrides:
        raise ValueError("noise would be ignored, as system has its own; pass only one of them")
    for what, vector_wrapper, mend in [
        ("observation", VectorObservationWrapper, "state"),
        ("action", VectorActionWrapper, "system"),
    ]:
        if mend not in overrides and _transforms(env, what, vector_wrapper):
            raise ValueError(
                f"a wrapper of env changes each {what}, which the ready model does not know of; "
                f"apply that wrapper afterwards, or pass a {mend}= that accounts for it"
            )
    return vars(model) | overrides


def monitor(env: AnyEnv, *, noise: Noise = None, **overrides: Any) -> Any:
    """Wrap an environment, single or vector, in a `SafetyMonitor` with its ready model.

    `noise` is as in `model_of`, and other keywords go to the wrapper. The monitor looks ahead
    under the ready backup, so `certified` says that the backup could take over now. Pass `policy`
    to look ahead under your controller instead, or `backup=None` for the last action, held.

    >>> env = monitor(gym.make("CartPole-v1"), horizon=5)
    >>> env.reset(seed=0)[1]["safety"]["tube_mean"].shape
    (5, 4)
    """
    from wassprop_gym.wrappers import single, vector

    if overrides.get("policy") is not None or overrides.get("mode", "measured") != "measured":
        overrides.setdefault("backup", None)
    arguments = _arguments(env, noise, overrides)
    if isinstance(env, VectorEnv):
        return vector.SafetyMonitor(env, **arguments)
    return single.SafetyMonitor(env, **arguments)


def shield(env: AnyEnv, *, noise: Noise = None, **overrides: Any) -> Any:
    """Wrap an environment, single or vector, in a `SafetyShield` with its ready model and backup.

    `noise` is as in `model_of`, and other keywords go to the wrapper.

    >>> env = shield(gym.make("wassprop/Navigation-v0"))
    >>> bool(env.reset(seed=0)[1]["safety"]["certified"])
    True
    """
    from wassprop_gym.wrappers import single, vector

    arguments = _arguments(env, noise, overrides)
    if isinstance(env, VectorEnv):
        return vector.SafetyShield(env, **arguments)
    return single.SafetyShield(env, **arguments)
