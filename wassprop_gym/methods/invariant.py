"""The ball that a contraction never leaves, and that it approaches from every start."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, require_type
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.dynamics.gains.power_mean import power_mean
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.algebra import clip
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.methods.linearized.step import LinearizedStep
from wassprop_gym.methods.moments import add_noise, find_fixed_point
from wassprop_gym.methods.quantized.quantization import max_distance

_NO_ACTION = np.zeros(0)
_COMPONENTS = 10
_SETTLING_STEPS = 60
_LARGEST_GAIN = 1 - 1e-9


def _least_invariant(grow: Callable[[float], float], gain: float) -> float:
    """Return a radius that `grow` does not increase, if its slopes are between 0 and `gain`."""
    low, high = 0.0, grow(0.0) / (1 - gain)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if grow(middle) <= middle else (middle, high)
    return high * (1 + 1e-12 / (1 - gain))


def _around_point(system: System, bound: GainBound, point: Array) -> tuple[float, float]:
    """Return the radius of an invariant ball around a point mass, and the gain anchored there.

    The distance from a point mass is the moment `M = |X - point|_p`. For a pair of the gain bound,
    one step takes it to at most `add_noise(((gain M)^p + b^p)^(1/p) + drift)`, which contracts if
    `gain < 1`. So the fixed point of that recursion is invariant, and attracts.
    """
    noise, order = system.noise, system.noise.order
    drift = math.dist(bound.images(point[None], _NO_ACTION)[0] + noise.center.mean, point)
    spread = max_distance(noise.center, noise.center.mean, order)
    with np.errstate(invalid="ignore", over="ignore"):
        profile = bound.profile(point[None], _NO_ACTION, drift + spread + noise.radius or 1.0)
    least = max(profile.floor, min(profile.slopes))
    if not (least < _LARGEST_GAIN and drift < math.inf):
        return math.inf, least
    gains = least + (1 - least) * np.r_[0, np.geomspace(1e-4, 0.1, 7), np.linspace(0.2, 0.9, 8)]

    def radius(gain: float, excess: float) -> float:
        def grow(distance: float) -> float:
            reach = power_mean(np.ones(2), np.array([gain * distance, excess]), order)
            return add_noise(reach + drift, spread, noise.radius, order)

        return _least_invariant(grow, gain)

    return min(map(radius, gains.tolist(), profile.excess(gains, order)[:, 0].tolist())), least


def _max_mixture_distance(first: GaussianMixture, second: GaussianMixture) -> float:
    """Return the root mean square of one coupling: nearest components first, through one `Z`.

    `m + R Z` and `m' + R' Z` differ by `|m - m'|^2 + |R - R'|_F^2` in mean square.
    """

    def features(mixture: GaussianMixture) -> Array:
        variances, axes = np.linalg.eigh(mixture.covariances)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None] @ axes.swapaxes(1, 2)
        return np.hstack([mixture.means, roots.reshape(len(roots), -1)])

    targets = features(second)
    costs = np.array([((row - targets) ** 2).sum(axis=1) for row in features(first)])
    supply, demand, total = first.weights.tolist(), second.weights.tolist(), 0.0
    for place in np.argsort(costs, axis=None).tolist():
        i, j = divmod(place, len(demand))
        moved = min(supply[i], demand[j])
        supply[i], demand[j], total = (
            supply[i] - moved,
            demand[j] - moved,
            total + moved * costs[i, j],
        )
    return math.sqrt(total + sum(supply) * costs.max())


def _around_mixture(system: System, gain: float, point: Array) -> AmbiguityBall:
    """Proposition 4: if a step returns within `eps` of its centre, take `(r_w + eps) / (1 - gain)`.

    A law at the distance `r` from the centre goes to within `gain r + r_w` of the centre's own
    image, which is within `eps` of the centre, linearization and merging included. The search
    starts from the stationary Gaussian of the tangent at `point`.
    """
    from scipy.linalg import solve_discrete_lyapunov

    noise = system.noise
    covariance = solve_discrete_lyapunov(
        linearize(system.graph, point[None])[1][0], noise.center.covariance
    )
    center = GaussianMixture.normal(point, (covariance + covariance.T) / 2)
    step, balls = LinearizedStep(system, _NO_ACTION, _NO_ACTION, _COMPONENTS), []
    for _ in range(_SETTLING_STEPS):
        image = step(AmbiguityBall(center, 0.0, order=noise.order), _NO_ACTION)
        radius = (image.radius + _max_mixture_distance(image.center, center)) / (1 - gain)
        balls.append(AmbiguityBall._computed(center, radius * (1 + 1e-12), noise.order))
        center = image.center
    return min(balls, key=lambda ball: ball.radius)


def _continued(system: System) -> System:
    """Return `f(clip x)` on all of space. Its gain is that of `f`, and so is its surviving mass."""
    tape = Tape(system.state_dim, 0)
    inside = list(map(clip, tape.inputs, system.low.tolist(), system.high.tolist()))
    return System(tape.finish(replay(system.graph, inside)), system.noise)


def invariant_ball(
    system: System, *, policy: Callable[..., Any] | Graph | None = None
) -> AmbiguityBall:
    """Compute a ball that the state's distribution approaches from every start, and never leaves.

    This bounds the long run, where `propagate` bounds a finite number of steps. The map must
    contract: it must shrink Euclidean distances, everywhere or towards a fixed point.

    Args:
        system: The dynamics and their noise. It may have `parameters`, but no noise inside `f`,
            and no feedback through a sensor or a delay.
        policy: A function from a state to an action, written as `f` is. A system with actions
            needs one; by default there is none.

    Returns:
        The ball. If the system has a domain, the radius describes the trajectories that have not
        left it, and `escaped` is 1, because no ball bounds the probability of ever leaving.

    Raises:
        ValueError: If no contraction is found. The message gives the least gain that was found,
            which is the factor by which distances may grow in a step. Also if the system is of a
            kind named above, or its `error` is unbounded.

    Example:
        With a gain of 0.5, the radius settles at the noise's radius over `1 - 0.5`.

        >>> import wassprop_gym as wp
        >>> noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0.01), radius=0.01)
        >>> ball = wp.invariant_ball(wp.System(lambda x: 0.5 * x + 1, noise))
        >>> ball.center.mean.round(3), round(ball.radius, 3)
        (array([2.]), 0.02)
    """
    require_type(system, System, "system", "System(f, noise)")
    if not system.additive or (policy is not None and (system.sensor or system.delay)):
        raise ValueError(
            "invariant_ball needs the next state to be a function of the state, plus noise, and "
            "with additive=False, or feedback through a sensor or a delay, it is not; use "
            "propagate for a finite horizon"
        )
    if policy is not None:
        system = system.close_loop(policy)
    if system.action_dim:
        raise ValueError(
            f"the system has action_dim={system.action_dim}, so pass policy=, a traceable function "
            "from a state to an action"
        )
    system = system.widened()
    if system.noise.radius == math.inf:
        raise ValueError(
            "invariant_ball needs a finite noise radius and an error that is bounded over all "
            "states; pass domain=Box(low, high) if the error grows with the state"
        )
    bound, noise = GainBound(system, _NO_ACTION, _NO_ACTION), system.noise
    origin, confined = np.zeros(system.state_dim), np.isfinite([system.low, system.high]).any()
    points = [
        find_fixed_point(system, origin, _NO_ACTION, by) for by in (origin, noise.center.mean)
    ]
    balls, least = [], math.inf
    for point in points:
        radius, gain = _around_point(system, bound, point)
        center, least = GaussianMixture.normal(point, 0.0), min(least, gain)
        balls.append(AmbiguityBall._computed(center, radius, noise.order, escaped=float(confined)))
    if not least < _LARGEST_GAIN:
        raise ValueError(
            f"invariant_ball needs a contraction, but the least gain found for f is {least:.4g}, "
            "which is not below 1; use propagate for a finite horizon, or a policy or coordinates "
            "in which f shrinks Euclidean distances"
        )
    gains = bound.gains(_NO_ACTION)
    if gains is not None and gains.gain < _LARGEST_GAIN and noise.order <= 2:
        ball = _around_mixture(_continued(system) if confined else system, gains.gain, points[-1])
        balls.append(
            AmbiguityBall._computed(ball.center, ball.radius, ball.order, escaped=float(confined))
        )
    return min(balls, key=lambda ball: ball.radius)
