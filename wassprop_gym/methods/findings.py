"""What a method proves about a specification, step by step, and what balls alone prove."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._checks import Array
from wassprop_gym.bounds.means import mean_clearance
from wassprop_gym.bounds.probability import max_hazard_probability, min_target_probability
from wassprop_gym.distributions import AmbiguityBall, pack_ball
from wassprop_gym.methods.task import Task
from wassprop_gym.regions import Box, ReachAvoid, Region


class Means(NamedTuple):
    """For each step: bounds on the mean, and whether it is surely `safe` and in a target."""

    low: Array
    high: Array
    safe: NDArray[np.bool_]
    arrived: NDArray[np.bool_]


class Chances(NamedTuple):
    """The probability bounds of a `Certificate`, under the same names."""

    step_risks: Array
    risks: Array
    reach_probabilities: Array

    def failure(self, spec: ReachAvoid) -> float:
        """Bound the chance that the specification is not met."""
        return float(1 - self.reach_probabilities[-1] if spec.reach else self.risks[-1])


class Findings(NamedTuple):
    """All that a method proves.

    `bound` names the bound that gave the verdict's figure. `path` is the rows `[low, high]` of the
    boxes that hold the whole path. `cells` is the size of the grid, if one was used. `remarks` say
    why a bound gave up.
    """

    bound: str
    chances: Chances
    means: Means
    path: Array
    cells: int | None = None
    remarks: tuple[str, ...] = ()

    def proves(self, task: Task) -> bool:
        if task.spec.reach:
            return bool(self.chances.reach_probabilities[-1] >= 1 - task.max_risk)
        return bool(self.chances.risks[-1] <= task.max_risk)

    def tightened(self, bound: str, other: Chances, spec: ReachAvoid) -> "Findings":
        """Take the better of two bounds on each chance. A risk cannot fall with time."""
        own = self.chances
        risks = tighten_rising(np.fmin(own.risks, other.risks))
        reach = np.maximum.accumulate(np.fmax(own.reach_probabilities, other.reach_probabilities))
        best = Chances(np.fmin(np.fmin(own.step_risks, other.step_risks), risks), risks, reach)
        won = best.failure(spec) < own.failure(spec)
        return self._replace(bound=bound if won else self.bound, chances=best)


def tighten_rising(bounds: Array) -> Array:
    """Tighten upper bounds on a probability that cannot fall with time."""
    return np.minimum.accumulate(np.fmin(bounds, 1.0)[::-1])[::-1].clip(0.0)


def unknown_path(task: Task) -> Array:
    """Return boxes that hold every path."""
    everywhere = np.full((task.steps + 1, task.system.state_dim), np.inf)
    return np.stack([-everywhere, everywhere])


def _limits(spec: ReachAvoid, domain: Box | None) -> tuple[Region, ...]:
    """Return the regions that the state must not leave."""
    return tuple(region for region in (spec.stay_in, domain) if region is not None)


def ball_chances(tube: Sequence[AmbiguityBall], spec: ReachAvoid, domain: Box | None) -> Chances:
    """Bound the risk and the chance of reaching by a union over steps.

    At its first violation a trajectory has not left the domain before, unless it had at the start.
    So the risk up to `k` is at most the initial `escaped` plus each step's bound for surviving
    mass, and leaving counts once. A trajectory that fails to reach either has a violation up to
    `k`, or survives and is in no target at `k`; this holds for every `k`.
    """
    stay_in = _limits(spec, domain)
    step_risks, arrivals = np.zeros(len(tube)), np.zeros(len(tube))
    for step, ball in enumerate(tube):
        packed = pack_ball(ball)
        step_risks[step] = max_hazard_probability(packed, avoid=spec.avoid, stay_in=stay_in)
        if spec.reach:
            arrivals[step] = min_target_probability(packed, spec.reach)
    risks = np.fmin(tube[0].escaped + np.cumsum(step_risks), 1.0)
    reach = np.where(risks > 0, np.nextafter(arrivals - risks, 0), arrivals)
    reach = np.maximum.accumulate(np.fmax(reach, 0.0))
    return Chances(np.fmin(step_risks, 1.0), risks, reach)


def ball_means(tube: Sequence[AmbiguityBall], spec: ReachAvoid, domain: Box | None) -> Means:
    """Compare each ball's set of means with the regions."""
    stay_in = _limits(spec, domain)
    safe, arrived = np.zeros(len(tube), dtype=bool), np.zeros(len(tube), dtype=bool)
    for step, ball in enumerate(tube):
        packed = pack_ball(ball)
        safe[step] = mean_clearance(packed, avoid=spec.avoid, stay_in=stay_in) > 0
        arrived[step] = any(mean_clearance(packed, stay_in=(goal,)) >= 0 for goal in spec.reach)
    low, high = np.stack([ball.mean_bounds() for ball in tube], axis=1)
    return Means(np.fmax(low, -np.inf), np.fmin(high, np.inf), safe, arrived)


def ball_findings(task: Task, balls: Sequence[AmbiguityBall]) -> Findings:
    """Return what these balls prove by themselves."""
    where = balls, task.spec, task.system.domain
    return Findings("balls", ball_chances(*where), ball_means(*where), unknown_path(task))
