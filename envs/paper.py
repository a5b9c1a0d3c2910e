"""The benchmark systems of the paper, with their initial balls and specifications."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from wassprop_gym._base.checks import Array, as_number
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.regions import Box, ReachAvoid

from .model import shared_system

NETWORK_WEIGHTS = Path(__file__).with_name("nn_pendulum.safetensors")

_TANK = np.array([[0.721, 0, 0.041, 0], [0, 0.718, 0, 0.033], [0, 0, 0.724, 0], [0, 0, 0, 0.737]])

_COSINE, _SINE = np.cos(np.pi / 8), np.sin(np.pi / 8)
_TURN_LEFT = 0.8 * np.array([[_COSINE, -_SINE], [_SINE, _COSINE]])

_M1 = np.array([[0.79, 0.035], [0, 0.825]])
_M2 = np.array([[0.79, 0.175], [0, 0.825]])
_M4 = np.array([[1, 0.2], [-0.2, 1]])
_M5 = np.array([[1, -0.2], [0.2, 1]])
# The range of x[0], the range of x[1] and the matrix. The first box that holds the state wins.
_STRATEGY = (
    ((0.8, 2), (0.25, 1), _M2),
    ((0.8, 2), (-1, 0.25), _M5),
    ((0, 2), (-2, -1.8), _M1),
    ((0, 2), (-1.8, -1), _M4),
    ((0.3, 1), (0.8, 2), _M1),
    ((-0.6, 0), (-2, -0.8), _M2),
    ((-1, -0.6), (-2, -0.8), _M1),
    ((-1.8, 0.3), (1, 1.8), _M4),
    ((-2, 0.3), (1.8, 2), _M2),
    ((-2, -1.8), (0, 1.8), _M1),
    ((-1.8, -0.8), (0, 1), _M5),
    ((-2, -0.8), (-1, 0), _M2),
)
_SWITCHED_STARTS = {"upper": [-1.8, 1.9], "lower": [1.6, -1.9]}


@dataclass(frozen=True)
class Benchmark:
    """A system without actions, with its start and what to prove about it.

    The ready ones are the systems of Adams, Figueiredo and Laurenti, *Formal Uncertainty
    Propagation for Stochastic Dynamical Systems with Additive Noise*, which is called "the paper"
    in the functions that return them.

    Attributes:
        system: The dynamics and the noise.
        initial: The ball that holds the law of the start.
        spec: The specification. It is empty where the benchmark only propagates a ball.
        steps: The number of steps to propagate or certify.
        max_risk: The largest acceptable chance of a violation.

    Example:
        >>> import wassprop_gym as wp
        >>> benchmark = wp.envs.quadruple_tank()
        >>> tube = wp.propagate(benchmark.system, benchmark.initial, 3, method="linearized")
        >>> len(tube), tube[-1].radius < 0.05
        (4, True)
    """

    system: System
    initial: AmbiguityBall
    spec: ReachAvoid
    steps: int = 20
    max_risk: float = 0.01


def _tank_map(x: Array) -> Array:
    return _TANK @ x


def _spiral_map(x: Array) -> Array:
    return np.where(x[0] <= 0, _TURN_LEFT @ x, _TURN_LEFT.T @ x)


def _authors_spiral_map(x: Array) -> Array:
    x, left, right = np.clip(x, [-2, -0.75], [2, 1.25]), np.array([-1.25, -1]), np.array([1.25, -1])
    return np.where(x[0] <= 0, left + _TURN_LEFT @ (x - left), right + _TURN_LEFT.T @ (x - right))


@cache
def _network_weights() -> dict[str, Array]:
    return dict(load_file(NETWORK_WEIGHTS))


def _network_map(x: Array) -> Array:
    weights = _network_weights()
    for layer in "02":
        x = 0.5 + 0.5 * np.tanh(0.5 * (weights[f"{layer}.weight"] @ x + weights[f"{layer}.bias"]))
    return weights["4.weight"] @ x + weights["4.bias"]


def _switched_map(x: Array) -> Array:
    result = x = np.clip(x, -2, 2)
    for (left, right), (bottom, top), matrix in reversed(_STRATEGY):
        inside = (x[0] >= left) & (x[0] <= right) & (x[1] >= bottom) & (x[1] <= top)
        result = np.where(inside, matrix @ x, result)
    return result


def _system(
    f: Callable[[Array], Array], noise: GaussianMixture, radius: float, limit: float | None = None
) -> System:
    domain = None if limit is None else Box([-limit] * noise.dim, [limit] * noise.dim)
    return shared_system(f, AmbiguityBall(noise, as_number(radius, "noise_radius")), 0, domain)


def _initial(mean: Any, variances: Any, radius: float) -> AmbiguityBall:
    center = GaussianMixture.normal(mean, variances)
    return AmbiguityBall(center, as_number(radius, "initial_radius"))


def quadruple_tank(initial_radius: float = 0.01, noise_radius: float = 0.01) -> Benchmark:
    """Return the paper's quadruple tank, a 4-dimensional linear contraction with bimodal noise.

    Args:
        initial_radius: The radius of the ball around the start's law.
        noise_radius: The radius of the ball around the noise's law.

    Returns:
        A `Benchmark` with an empty specification.

    Example:
        >>> import wassprop_gym as wp
        >>> benchmark = wp.envs.quadruple_tank(noise_radius=0.001)
        >>> benchmark.system.state_dim, benchmark.system.noise.radius
        (4, 0.001)
    """
    covariance = np.diag([0.01, 0.01, 0.0002, 0.001])
    noise = GaussianMixture([0.5, 0.5], [[0.01] * 4, [-0.01] * 4], [covariance, covariance])
    initial = _initial([1.5, 2.5, 0.5, 1.0], [0.001, 0.02, 0.4, 0.01], initial_radius)
    return Benchmark(_system(_tank_map, noise, noise_radius), initial, ReachAvoid())


def double_spiral(initial_radius: float = 0.01, noise_radius: float = 0.01) -> Benchmark:
    """Return the double spiral of the paper's text, two contracting rotations about the origin.

    The state turns left if `x[0] <= 0` and else right, so the map jumps at `x[0] = 0`.

    Args:
        initial_radius: The radius of the ball around the start's law.
        noise_radius: The radius of the ball around the noise's law.

    Returns:
        A `Benchmark` with an empty specification.

    Example:
        >>> import wassprop_gym as wp
        >>> wp.envs.double_spiral().system([1.0, 0.0]).round(2).tolist()
        [0.74, -0.31]
    """
    system = _system(_spiral_map, GaussianMixture.normal([0, 0], 0.0001), noise_radius)
    return Benchmark(system, _initial([0.1, -0.5], 0.001, initial_radius), ReachAvoid())


def authors_spiral(initial_radius: float = 0.01, noise_radius: float = 0.01) -> Benchmark:
    """Return the double spiral of the paper's code, which has a resting point on each side.

    The state is clipped to `[-2, 2] x [-0.75, 1.25]`. It turns about `(-1.25, -1)` if `x[0] <= 0`,
    and else about `(1.25, -1)`.

    Args:
        initial_radius: The radius of the ball around the start's law.
        noise_radius: The radius of the ball around the noise's law.

    Returns:
        A `Benchmark` with an empty specification.

    Example:
        >>> import wassprop_gym as wp
        >>> wp.envs.authors_spiral().system([1.25, 0.0]).round(2).tolist()
        [1.56, -0.26]
    """
    system = _system(_authors_spiral_map, GaussianMixture.normal([0, 0], 0.0001), noise_radius)
    return Benchmark(system, _initial([0.1, -0.5], 0.001, initial_radius), ReachAvoid())


def nn_pendulum(initial_radius: float = 0.001, noise_radius: float = 0.001) -> Benchmark:
    """Return a damped pendulum whose step is a 2-64-64-2 sigmoid network.

    Its domain is `[-4, 4]^2`. The weights were trained for this library, by `train_nn_pendulum`.
    The paper's figures are for another network.

    Args:
        initial_radius: The radius of the ball around the start's law.
        noise_radius: The radius of the ball around the noise's law.

    Returns:
        A `Benchmark` with an empty specification.

    Example:
        >>> import wassprop_gym as wp
        >>> wp.envs.nn_pendulum().initial.center.mean.tolist()
        [-2.0, 0.8]
    """
    variances = [0.0001, 0.0005]
    system = _system(_network_map, GaussianMixture.normal([0, 0], variances), noise_radius, 4.0)
    return Benchmark(system, _initial([-2, 0.8], variances, initial_radius), ReachAvoid())


def switched(
    start: str = "upper", initial_radius: float = 0.01, noise_radius: float = 0.0001
) -> Benchmark:
    """Return the switched linear system of Gracia et al., as the paper uses it.

    Args:
        start: `"upper"` starts near `(-1.8, 1.9)`, and `"lower"` near `(1.6, -1.9)`.
        initial_radius: The radius of the ball around the start's law.
        noise_radius: The radius of the ball around the noise's law.

    Returns:
        A `Benchmark` whose specification is to reach one of two boxes, and to avoid four others.

    Example:
        >>> import wassprop_gym as wp
        >>> benchmark = wp.envs.switched("lower")
        >>> len(benchmark.spec.avoid), benchmark.steps, benchmark.max_risk
        (4, 12, 0.02)
    """
    if start not in list(_SWITCHED_STARTS):
        raise ValueError(f'start must be "upper" or "lower", got {start!r}')
    system = _system(_switched_map, GaussianMixture.normal([0, 0], 0.0009), noise_radius, 2.5)
    spec = ReachAvoid(
        avoid=[Box([x, y], [x + 1, y + 1]) for x, y in [(-2, -2), (-1, 0), (0, -1), (1, 1)]],
        reach=[Box([-1, -1], [0, 0]), Box([0, 0], [1, 1])],
    )
    initial = _initial(_SWITCHED_STARTS[start], 0.0005, initial_radius)
    return Benchmark(system, initial, spec, steps=12, max_risk=0.02)
