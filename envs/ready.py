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
    """Return the ready model of an environment, as it is beneath its wrappers.

    Parameters such as Pendulum's `g` are read at this call. These environments have a model:

    .. list-table::
       :header-rows: 1

       * - Environment
         - Specification
         - Backup
         - Horizon
         - Noise: standard deviation; radius
       * - `wassprop/Navigation-v0`
         - an arena, five obstacles and a target
         - brake
         - 10
         - positions 0.002, speeds 0.01; 0.001
       * - `wassprop/Quadrotor-v0` (12 coordinates)
         - a room, four pillars and a target
         - hover
         - 50
         - speeds 0.005, body rates 0.01; 0.0002
       * - `Pendulum-v1`
         - angle within 0.3
         - saturated LQR
         - 10
         - speed 0.01; 0.0001
       * - `CartPole-v1`
         - its own limits, and cart speed within 1
         - sign of an LQR
         - 20
         - speeds 0.005; 0.0001
       * - `Acrobot-v1`
         - speeds short of their limits
         - none
         - 10
         - speeds 0.001; 0.0001
       * - `MountainCar-v0`, `MountainCarContinuous-v0`
         - reach the goal, clear of the left wall
         - none
         - 10
         - speed 0.0005; 0.00001
       * - the five `wassprop/` systems without actions
         - that of their `Benchmark`
         - none
         - 10
         - that of their `Benchmark`

    The specifications and backups in the table are those for a fixed horizon. The classic-control
    environments have the listed noise only under `ProcessNoise`. `Acrobot-v1` and the mountain cars
    reach their goals only by a swing, so by default their shields keep the fixed horizon and make
    no promise. The same goes for the quadrotor's shield.

    Args:
        env: A single or vector environment from the table.
        noise: An `AmbiguityBall`, or a `GaussianMixture` for a ball of radius 0. With None, it is
            the ball that the environment or its `ProcessNoise` wrapper declares. If neither
            declares one, the model is deterministic.

    Returns:
        The `Model` that `monitor` and `shield` use.

    Raises:
        ValueError: If there is no ready model of `env`, or the environments of a vector differ.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> model = wp.envs.model_of(gym.make("Pendulum-v1", g=9.81))
        >>> model.system.state_dim, model.system.action_dim, model.horizon
        (2, 1, 10)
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
    """Wrap an environment in a `SafetyMonitor` with its ready model.

    The monitor looks ahead under the ready backup, so `certified` says that the backup could take
    over now. Pass `policy` to look ahead under your controller instead, or `backup=None` to look
    ahead with the last action held.

    Args:
        env: A single or vector environment that `model_of` knows.
        noise: The noise ball, as in `model_of`. With None, it is the environment's own.
        **overrides: Arguments of `SafetyMonitor`, which replace those of the ready model.

    Returns:
        A `SafetyMonitor`, or a `vector.SafetyMonitor` for a vector.

    Raises:
        ValueError: If there is no ready model of `env`, or a wrapper would make the model untrue.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = wp.envs.monitor(gym.make("CartPole-v1"), horizon=5)
        >>> env.reset(seed=0)[1]["safety"]["tube_mean"].shape
        (5, 4)
    """
    if overrides.get("policy") is not None or overrides.get("mode", "measured") != "measured":
        overrides.setdefault("backup", None)
    return _wrap(env, "monitor", noise, overrides)


def shield(env: AnyEnv, *, noise: Noise = None, **overrides: Any) -> Any:
    """Wrap an environment in a `SafetyShield` with its ready model.

    If the model's `rests` is true, the shield makes its promise for the episode, with the model's
    `resting_spec` and `resting_backup`. Otherwise, or if you pass a number as `horizon`, it looks a
    fixed number of steps ahead, with the model's `spec` and `backup`.

    Args:
        env: A single or vector environment that `model_of` knows, and that has actions.
        noise: The noise ball, as in `model_of`. With None, it is the environment's own.
        **overrides: Arguments of `SafetyShield`, which replace those of the ready model.

    Returns:
        A `SafetyShield`, or a `vector.SafetyShield` for a vector.

    Raises:
        ValueError: If there is no ready model of `env`, or a wrapper would make the model untrue.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = wp.envs.shield(gym.make("wassprop/Navigation-v0"), episode_risk=0.05)
        >>> env.reset(seed=0)[1]["safety"]["episode_certified"]
        True
    """
    return _wrap(env, "shield", noise, overrides)
