"""What the backward recursion adds to the findings of the other bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, around_zero
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.findings import Chances, Findings, Means, ball_means, tighten_rising
from wassprop_gym.methods.grid.cells import Grid, classify
from wassprop_gym.methods.grid.images import bound_drift, image
from wassprop_gym.methods.grid.recursion import Chance, Excess, Outcome, is_constant, recurse
from wassprop_gym.methods.grid.window import place_grid
from wassprop_gym.methods.task import Task
from wassprop_gym.regions import ReachAvoid


def _chance_outcomes(
    system: System, spec: ReachAvoid, grid: Grid, steps: int
) -> dict[Any, Outcome]:
    """Return the events that matter here: a violation, missing the targets, leaving the domain.

    One recursion serves all steps, so a moving obstacle counts wherever it ever stands, and a
    moving target where it always does.
    """
    masks = classify(spec, None, *grid.boxes(), range(steps + 1), system.angles)
    safe, arrived = (mask.reshape(grid.shape) for mask in masks)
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
    task: Task,
    balls: Sequence[AmbiguityBall],
    excesses: Mapping[Any, Excess],
    results: Mapping[Any, Array],
) -> Means:
    """Bound `E[X_k | not left before k]` by the grid and by the balls, and intersect.

    If `E[x - level; A] <= U` and `P(A) >= 1 - p`, the average of `x` over `A` is at most
    `level + U / (1 - p)`, or `level + U` where `U` is negative.
    """
    spec, domain = task.spec, task.system.domain
    escaped = np.array([ball.escaped for ball in balls])
    if domain is not None:
        escaped[1:] = np.minimum(escaped[1:], tighten_rising(results["escape"])[:-1])
    means = ball_means(task, list(map(_survivors_ball, balls, escaped)))
    ranges = _survivors_range(task.widened, task.plan)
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
    safe, arrived = classify(spec, domain, low, high, range(len(balls)), task.system.angles)
    return Means(low, high, means.safe | safe, means.arrived | arrived)


def surveyed(task: Task) -> AmbiguityBall:
    """Return the law from which the window is placed. For a box, it spreads over the box."""
    if task.sure_starts is None:
        return task.initial
    variances = (np.ptp(task.sure_starts, axis=0) / 8) ** 2
    return AmbiguityBall(GaussianMixture.normal(task.initial.center.mean, variances), 0.0)


def grid_findings(task: Task, found: Findings) -> Findings | None:
    """Improve on what has been `found`, or return None if no window fits.

    The means of a funnel speak of other mass than the grid's, so they stay as they are.
    """
    system, spec, steps = task.widened, task.spec, task.steps
    placed = place_grid(system, surveyed(task), spec.stay_in, task.plan, task.cells)
    if placed is None:
        return None
    grid, path = placed
    excesses = _mean_outcomes(system, task.plan, grid, path) if task.wants_global_ball else {}
    results = recurse(
        system,
        task.initial if task.sure_starts is None else around_zero(system.state_dim),
        task.plan,
        grid,
        _chance_outcomes(system, spec, grid, steps) | excesses,
        lambda done: task.progress(steps + done + 1, 2 * steps + 1),
        task.sure_starts,
    )
    risks, misses = results["violation"], results.get("miss", np.ones(steps + 1))
    found = found.tightened("grid", Chances(risks, risks, 1 - misses), spec)
    means = _merge_means(task, found.balls, excesses, results) if excesses else found.means
    return found._replace(means=means, cells=grid.count)
