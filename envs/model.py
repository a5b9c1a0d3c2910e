"""What a monitor needs to know about an environment."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from wassprop_gym._base.checks import require_type
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero
from wassprop_gym.dynamics.system import System
from wassprop_gym.regions import Box, ReachAvoid


@dataclass(frozen=True)
class Model:
    """An environment's dynamics and its default arguments for a monitor, as `model_of` gives them.

    Attributes:
        system: The dynamics and the noise.
        spec: The specification for a fixed horizon.
        state: The function from an observation to the state, or None if they are the same.
        backup: The backup controller for a fixed horizon, or None if there is none.
        horizon: The number of steps in that fixed horizon.
        resting_spec: The specification under a promise or `horizon="auto"`, or None if it is
            `spec`. It lacks the speed limit that a fixed horizon needs.
        resting_backup: The backup under a promise or `horizon="auto"`. It is `"auto"` for all but
            the mountain cars.
        rests: Whether `shield` promises the episode if you give no `horizon`. If not, the shield
            looks `horizon` steps ahead and makes no promise.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> model = wp.envs.model_of(gym.make("CartPole-v1"))
        >>> model.horizon, model.resting_backup, model.rests
        (20, 'auto', True)
    """

    system: System
    spec: ReachAvoid
    state: Callable[[Any], Any] | None = None
    backup: Callable[[Any], Any] | None = None
    horizon: int = 10
    resting_spec: ReachAvoid | None = None
    resting_backup: Callable[[Any], Any] | str = "auto"
    rests: bool = True


def as_noise(
    noise: AmbiguityBall | GaussianMixture | None, default: AmbiguityBall
) -> AmbiguityBall:
    """Read a ball, or a mixture as a ball of radius 0, with the dimension of `default`."""
    if noise is None:
        return default
    ball = AmbiguityBall(noise, 0) if isinstance(noise, GaussianMixture) else noise
    require_type(ball, AmbiguityBall, "noise", "AmbiguityBall(GaussianMixture.normal(...), radius)")
    if ball.center.dim != default.center.dim:
        raise ValueError(
            f"noise has dimension {ball.center.dim} but the state has dimension "
            f"{default.center.dim}; give the variance 0 to coordinates without noise"
        )
    return ball


@lru_cache(maxsize=32)
def _traced(f: Callable[..., Any], dim: int, **options: Any) -> System:
    return System(f, around_zero(dim), **options)


def shared_system(
    f: Callable[..., Any],
    noise: AmbiguityBall,
    action_dim: int = 0,
    domain: Box | None = None,
    angles: tuple[int, ...] = (),
) -> System:
    """Return a system that shares its trace and its analysis with all others of an equal `f`."""
    system = _traced(f, noise.center.dim, action_dim=action_dim, domain=domain, angles=angles)
    return system.with_noise(noise)
