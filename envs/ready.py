"""Recognise an environment, and monitor or shield it in one line."""

from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.envs.registration import WrapperSpec
from gymnasium.vector import VectorEnv

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero
from wassprop_gym.wrappers.layers import read_covers, refuse_changes, survey
from wassprop_gym.wrappers.members import each_base

from . import navigation, quadrotor
from .classic import NAMES, ClassicMap, classic_map
from .model import Model, as_noise, shared_system
from .paper import Benchmark
from .paper_envs import BenchmarkEnv

AnyEnv = gym.Env[Any, Any] | VectorEnv
Noise = AmbiguityBall | GaussianMixture | None


class _Facts(NamedTuple):
    """What a model is chosen by. It is small and plain, as it may come from another process."""

    name: str
    kind: type | None  # the environment of ours whose `step` it runs
    dynamics: ClassicMap | None
    benchmark: Benchmark | None
    noise: AmbiguityBall | None


def _facts(env: Any) -> _Facts:
    base, ours = env.unwrapped, (navigation.NavigationEnv, quadrotor.QuadrotorEnv, BenchmarkEnv)
    kind = next((each for each in ours if type(base).step is each.step), None)
    is_noisy = isinstance(env, gym.Env) and env.has_wrapper_attr("process_noise")
    return _Facts(
        type(base).__name__,
        kind,
        classic_map(base),
        base.benchmark if kind is BenchmarkEnv else None,
        env.get_wrapper_attr("process_noise") if is_noisy else None,
    )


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


def _model(facts: list[_Facts], noise: Noise) -> Model:
    def chosen_noise(dim: int) -> AmbiguityBall:
        if noise is None:
            _common([each.noise and _fingerprint(each.noise) for each in facts], "noise")
        return as_noise(facts[0].noise if noise is None else noise, around_zero(dim))

    kind = _common([each.kind for each in facts], "kind")
    if kind is navigation.NavigationEnv:
        system = shared_system(navigation.navigation_map, chosen_noise(4), 2)
        return Model(system, navigation.SPEC, backup=navigation.brake)
    if kind is quadrotor.QuadrotorEnv:
        system = shared_system(quadrotor.quadrotor_map, chosen_noise(12), 4)
        return Model(system, quadrotor.SPEC, backup=quadrotor.hover, horizon=50, rests=False)
    if (benchmark := facts[0].benchmark) is not None:
        _common([each.name for each in facts], "kind")
        system = benchmark.system
        return Model(system.with_noise(chosen_noise(system.state_dim)), benchmark.spec)
    dynamics = _common([each.dynamics for each in facts], "parameters")
    if dynamics is None:
        raise ValueError(
            f"there is no ready model of env, a {facts[0].name}, which is not {NAMES}, nor a "
            "wassprop/ environment; write its dynamics as a System, or get one from "
            "learn_system(env), and pass that to SafetyMonitor or SafetyShield"
        )
    model: Model = dynamics.model(chosen_noise(dynamics.default_noise.center.dim))
    return model


def model_of(env: AnyEnv, *, noise: Noise = None) -> Model:
    """Return the ready model of an environment, single or vector, as it is beneath its wrappers.

    Parameters such as Pendulum's `g` are read now. `noise` replaces the ball that the environment
    or its `ProcessNoise` wrapper declares; with neither, the model is deterministic.
    """
    if not isinstance(env, gym.Env | VectorEnv):
        raise TypeError(
            f"env must be a Gymnasium environment, got {env!r:.80}; pass gym.make(id), and with "
            "Stable-Baselines3 wrap each environment before it goes into a VecEnv"
        )
    return _model(each_base(env, _facts), noise)


def _arguments(env: Any, noise: Noise, overrides: dict[str, Any], shielded: bool) -> dict[str, Any]:
    """Return the wrapper's arguments, and refuse wrappers that would make the model untrue."""
    defaults = dict(vars(model_of(env, noise=noise)))
    if noise is not None and "system" in overrides:
        raise ValueError("noise would be ignored, as system has its own; pass only one of them")
    refuse_changes(survey(env), overrides.get("state"), read_covers(overrides.get("covers", ())))
    spec, backup = defaults.pop("resting_spec") or defaults["spec"], defaults.pop("resting_backup")
    horizon, rests = overrides.get("horizon"), defaults.pop("rests")
    promises = overrides.get("episode_risk") is not None or (shielded and rests and horizon is None)
    if promises or (isinstance(horizon, str) and horizon == "auto"):
        defaults |= {"horizon": None, "backup": backup, "spec": spec}
    return defaults | overrides


def _wrap(env: Any, name: str, noise: Noise, overrides: dict[str, Any]) -> Any:
    from wassprop_gym.wrappers import single, vector

    kind, arguments = (
        f"Safety{name.capitalize()}",
        _arguments(env, noise, overrides, name == "shield"),
    )
    if isinstance(env, VectorEnv):
        return getattr(vector, kind)(env, **arguments)
    wrapper = getattr(single, kind)(env, **arguments)
    wrapper.recipe = WrapperSpec(kind, f"{__package__}:{name}", {"noise": noise, **overrides})
    return wrapper


def monitor(env: AnyEnv, *, noise: Noise = None, **overrides: Any) -> Any:
    """Wrap an environment, single or vector, in a `SafetyMonitor` with its ready model.

    `noise` is as in `model_of`, and other keywords go to the wrapper. The monitor looks ahead
    under the ready backup, so `certified` says that the backup could take over now. Pass `policy`
    to look ahead under your controller instead, or `backup=None` for the last action, held.

    >>> env = monitor(gym.make("CartPole-v1"), horizon=5)
    >>> env.reset(seed=0)[1]["safety"]["tube_mean"].shape
    (5, 4)
    """
    if overrides.get("policy") is not None or overrides.get("mode", "measured") != "measured":
        overrides.setdefault("backup", None)
    return _wrap(env, "monitor", noise, overrides)


def shield(env: AnyEnv, *, noise: Noise = None, **overrides: Any) -> Any:
    """Wrap an environment, single or vector, in a `SafetyShield` with its ready model and backup.

    `noise` is as in `model_of`, and other keywords go to the wrapper. Where the plant can rest,
    the shield makes its promise with a backup for that, and there is no speed limit. A number as
    `horizon` gives a fixed look-ahead.

    >>> env = shield(gym.make("wassprop/Navigation-v0"))
    >>> bool(env.reset(seed=0)[1]["safety"]["certified"])
    True
    """
    return _wrap(env, "shield", noise, overrides)
