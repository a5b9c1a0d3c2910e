"""Method `grid`: what the backward recursion adds to the findings of a tube."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.certificates.certificate import Certificate
from wassprop_gym.certificates.findings import Chances, Means, ball_means
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.grid.cells import Grid, classify
from wassprop_gym.methods.grid.images import bound_drift, image
from wassprop_gym.methods.grid.recursion import Chance, Excess, Outcome, is_constant, recurse
from wassprop_gym.methods.tube import Tube
from wassprop_gym.regions import ReachAvoid


def _chance_outcomes(system: System, spec: ReachAvoid, grid: Grid) -> dict[Any, Outcome]:
    """Return the events that matter here: a violation, missing the targets, leaving the domain."""
    safe, arrived = (mask.reshape(grid.shape) for mask in classify(spec, None, *grid.boxes()))
    nowhere = np.zeros(grid.shape, dtype=bool)
    outcomes: dict[Any, Outcome] = {"violation": Chance(~safe, nowhere, 0.0)}
    if spec.reach:
        outcomes["miss"] = Chance(~safe, arrived, 1.0)
    if system.domain is not None:
        outcomes["escape"] = Chance(nowhere, nowhere, 0.0)
    return outcomes


def _mean_outcomes(
    system: System, actions: Array, grid: Grid, path: Array
) -> dict[tuple[int, float, bool], Excess]:
    """Return the excesses that bound each coordinate's mean from each side.

    Where actions vary, a recursion for each step would cost the square of the steps. So one serves
    the last step, and one in which an opponent picks the step serves all, around the nominal path.
    """
    drift, outcomes = bound_drift(system, grid, actions), {}
    for axis in range(system.state_dim):
        for sign in (1.0, -1.0):
            levels = sign * path[:, axis]
            outcomes[axis, sign, False] = Excess(grid, drift, axis, sign, levels[-1])
            if not is_constant(actions):
                outcomes[axis, sign, True] = Excess(grid, drift, axis, sign, levels[-1], levels)
    return outcomes


def _tighten_rising(bounds: Array) -> Array:
    """Tighten upper bounds on a probability that cannot fall with time."""
    return np.minimum.accumulate(np.fmin(bounds, 1.0)[::-1])[::-1].clip(0.0)


def _merge_chances(balls: Certificate, results: Mapping[Any, Array]) -> Chances:
    """Take the better of the grid's and the balls' bound on each probability."""
    risks = _tighten_rising(np.fmin(balls.risks, results["violation"]))
    reach = np.fmax(balls.reach_probabilities, 1 - results.get("miss", 1.0))
    return Chances(np.minimum(balls.step_risks, risks), risks, np.maximum.accumulate(reach))


def _survivors_ball(ball: AmbiguityBall, escaped: float) -> AmbiguityBall:
    """Widen a ball until its set of means holds the average over the surviving trajectories.

    Let `A` be survival, of probability at least `1 - p`, and `m` the centre's mean. Then
    `E[X - m; A] = E[e; A] + Cov(Xc, 1_A)`, where the radius bounds the first term and the
    centre's deviation times `sqrt(p)` the second. Divide by `1 - p`.
    """
    if escaped == 0:
        return ball
    variances = escaped * np.diagonal(ball.center.covariance)
    radius = (ball.radius + np.sqrt(variances.sum())) / (1 - escaped)
    spread = (ball.spread + np.sqrt(variances)) / (1 - escaped)
    return AmbiguityBall._computed(ball.center, radius, ball.order, spread=spread)


def _survivors_range(system: System, actions: Array) -> dict[float, Array]:
    """Bound `sign * mean` after any step: a survivor was in the domain, then met fresh noise."""
    least, most = image(system, system.low, system.high, actions)
    noise_low, noise_high = system.noise.mean_bounds()
    return {1.0: most + noise_high, -1.0: -(least + noise_low)}


def _merge_means(
    balls: Certificate,
    ranges: Mapping[float, Array],
    excesses: Mapping[Any, Excess],
    results: Mapping[Any, Array],
) -> Means:
    """Bound `E[X_k | not left before k]` by the grid and by the balls, and intersect.

    If `E[x - level; A] <= U` and `P(A) >= 1 - p`, the average of `x` over `A` is at most
    `level + U / (1 - p)`, or `level + U` where `U` is negative.
    """
    spec, domain = balls.spec, balls.system.domain
    escaped = np.array([ball.escaped for ball in balls.tube])
    if domain is not None:
        escaped[1:] = np.minimum(escaped[1:], _tighten_rising(results["escape"])[:-1])
    means = ball_means(Tube(map(_survivors_ball, balls.tube, escaped)), spec, domain)
    tops = {1.0: means.high, -1.0: -means.low}
    for sign, top in tops.items():
        top[1:] = np.fmin(top[1:], ranges[sign])
    for key, excess in excesses.items():
        level: Array | float = excess.level
        bound = results[key]
        if excess.earlier is not None:
            level, bound = excess.earlier, bound[-1]
        column = tops[excess.sign][:, excess.axis]
        column[:] = np.fmin(column, level + np.where(bound < 0, bound, bound / (1 - escaped)))
    low, high = -tops[-1.0], tops[1.0]
    safe, arrived = classify(spec, domain, low, high)
    return Means(low, high, means.safe | safe, means.arrived | arrived)


def grid_findings(
    balls: Certificate,
    system: System,
    actions: Array,
    grid: Grid,
    path: Array,
    advance: Callable[[int], None],
) -> tuple[Chances, Means]:
    """Improve on a certificate from `balls`. `system` has its loop closed, if there is a policy."""
    excesses = _mean_outcomes(system, actions, grid, path)
    outcomes = _chance_outcomes(system, balls.spec, grid) | excesses
    results = recurse(system, balls.initial, actions, grid, outcomes, advance)
    means = _merge_means(balls, _survivors_range(system, actions), excesses, results)
    return _merge_chances(balls, results), means
