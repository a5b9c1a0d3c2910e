"""Check the arguments of a `System`, and read its sizes and limits from them."""

import functools
import numbers
from collections.abc import Iterable

import numpy as np

from wassprop_gym._base.checks import Array, as_count, frozen, require_type
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.enclosures.lirpa import crown_slopes
from wassprop_gym.dynamics.enclosures.lirpa_import import require_lirpa
from wassprop_gym.dynamics.gains.analysis import interval_slopes
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.hidden.arguments import (
    parameter_limits,
)
from wassprop_gym.regions import Box

_NOISE_EXAMPLE = "AmbiguityBall(GaussianMixture.normal(mean, covariance), radius)"
ENCLOSURES = {"builtin": interval_slopes, "auto_lirpa": crown_slopes}


def read_dim(noise: AmbiguityBall, additive: bool, state_dim: int | None) -> int:
    if not isinstance(additive, bool | np.bool_):
        raise TypeError(f"additive must be True or False, got {additive!r:.80}")
    if state_dim is None and not additive:
        raise ValueError(
            "with additive=False the noise has a dimension of its own, so pass state_dim="
        )
    dim = noise.center.dim if state_dim is None else as_count(state_dim, "state_dim")
    if additive and dim != noise.center.dim:
        raise ValueError(
            f"state_dim is {dim}, but the noise that is added to the state has dimension "
            f"{noise.center.dim}; if f takes the noise as f(x, u, w), pass additive=False"
        )
    return dim


def require_noise(noise: AmbiguityBall) -> None:
    require_type(noise, AmbiguityBall, "noise", _NOISE_EXAMPLE)
    if noise.escaped:
        raise ValueError(
            f"noise has escaped={noise.escaped:g}, so it says nothing of that share of the mass; "
            "pass a ball that holds the whole law, as AmbiguityBall(center, radius)"
        )


@functools.lru_cache(maxsize=8)
def noise_scale(noise: AmbiguityBall) -> Array:
    """Return how far the noise typically moves each coordinate."""
    return frozen(np.sqrt(np.diag(noise.center.covariance).clip(0)) + noise.spread)


def hidden_limits(noise: AmbiguityBall, additive: bool, parameters: Box | None) -> Array:
    """Return the corners of a box of `[w, p]`: typical noise, and all parameters."""
    typical = noise.center.mean + np.outer([-3, 3], noise_scale(noise))
    return np.hstack([typical[:, : 0 if additive else None], parameter_limits(parameters)])


def read_angles(angles: Iterable[int] | None, dim: int) -> tuple[int, ...]:
    if angles is None:
        return ()
    listed = list(angles) if isinstance(angles, Iterable) else [angles]
    whole = all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in listed)
    if not whole or not all(0 <= i < dim for i in listed):
        raise ValueError(
            f"angles must list coordinates of the state, as integers from 0 to {dim - 1}, got "
            f"{angles!r:.80}; write angles=[{dim - 1}] if the last coordinate is an angle"
        )
    return tuple(sorted({int(i) for i in listed}))


def read_domain(domain: Box | None, dim: int) -> tuple[Array, Array]:
    low, high = np.full(dim, -np.inf), np.full(dim, np.inf)
    if domain is not None:
        require_type(domain, Box, "domain", "Box(low, high)")
        try:
            low, high = domain.limits(dim)
        except ValueError as misfit:
            raise ValueError(f"domain does not fit the noise: {misfit}") from None
    return low, high


def require_enclosures(enclosures: str, low: Array, high: Array) -> None:
    if enclosures not in list(ENCLOSURES):
        raise ValueError(f'enclosures must be "builtin" or "auto_lirpa", got {enclosures!r}')
    if enclosures == "auto_lirpa":
        require_lirpa()
        if not np.isfinite([low, high]).all():
            raise ValueError('enclosures="auto_lirpa" needs a domain with finite limits')


def require_sizes(graph: Graph, name: str, dim: int, action_dim: int, additive: bool) -> None:
    """Refuse a trace of `f`, or of a derivative, that does not fit the states and actions."""
    if (len(graph.outputs), graph.state_dim) != (dim, dim):
        wanted = "next state" if name == "f" else "rate of change"
        raise ValueError(
            f"{name} returns shape ({len(graph.outputs)},) but "
            + (f"noise has dimension {dim}; " if additive else f"state_dim is {dim}; ")
            + f"{name} must return the whole {wanted}"
            + ", and noise needs one entry per coordinate" * additive
        )
    if graph.action_dim != action_dim:
        raise ValueError(f"action_dim must be {graph.action_dim} for this f, got {action_dim}")
