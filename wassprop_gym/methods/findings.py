"""What a method proves about a specification, step by step, and what balls alone prove."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, pack_ball
from wassprop_gym.hazards import max_risk, mean_verdict, min_arrival
from wassprop_gym.methods.task import Task
from wassprop_gym.regions import ReachAvoid

# A ball, and its radius split by origin.
Link = tuple[AmbiguityBall, dict[str, float]]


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

    def meet(self, task: Task) -> bool:
        """Tell whether these bounds prove the task's specification."""
        if task.spec.reach:
            return bool(self.reach_probabilities[-1] >= 1 - task.max_risk)
        return bool(self.risks[-1] <= task.max_risk)


class Findings(NamedTuple):
    """All that a method proves.

    `links` are the tube. `bound` names the bound that gave the verdict's figure. `path` is the rows
    `[low, high]` of the boxes that hold the whole path. `cells` is the size of the grid, if one was
    used. `remarks` say why a bound gave up.
    """

    links: list[Link]
    bound: str
    chances: Chances
    means: Means
    path: Array
    cells: int | None = None
    remarks: tuple[str, ...] = ()

    @property
    def balls(self) -> list[AmbiguityBall]:
        return [ball for ball, _ in self.links]

    def proves(self, task: Task) -> bool:
        return self.chances.meet(task)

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


def ball_chances(task: Task, tube: Sequence[AmbiguityBall]) -> Chances:
    """Bound the risk and the chance of reaching by a union over steps.

    At its first violation a trajectory has not left the domain before, unless it had at the start.
    So the risk up to `k` is at most the initial `escaped` plus each step's bound for surviving
    mass, and leaving counts once. A trajectory that fails to reach either has a violation up to
    `k`, or survives and is in no target at `k`; this holds for every `k`. Balls say
    nothing of the time between two steps.
    """
    if task.checks_between:
        return Chances(np.ones(len(tube)), np.ones(len(tube)), np.zeros(len(tube)))
    step_risks, arrivals = np.zeros(len(tube)), np.zeros(len(tube))
    for step, ball in enumerate(tube):
        packed = pack_ball(ball)
        step_risks[step] = max_risk(packed, task.hazards, step)
        if task.spec.reach:
            arrivals[step] = min_arrival(packed, task.hazards, step)
    risks = np.fmin(tube[0].escaped + np.cumsum(step_risks), 1.0)
    reach = np.where(risks > 0, np.nextafter(arrivals - risks, 0), arrivals)
    reach = np.maximum.accumulate(np.fmax(reach, 0.0))
    return Chances(np.fmin(step_risks, 1.0), risks, reach)


def ball_means(task: Task, tube: Sequence[AmbiguityBall]) -> Means:
    """Compare each ball's set of means with the regions."""
    safe, arrived = np.zeros(len(tube), dtype=bool), np.zeros(len(tube), dtype=bool)
    for step, ball in enumerate(tube):
        clearance, arrived[step] = mean_verdict(pack_ball(ball), task.hazards, step)
        safe[step] = clearance > 0
    low, high = np.stack([ball.mean_bounds() for ball in tube], axis=1)
    return Means(np.fmax(low, -np.inf), np.fmin(high, np.inf), safe, arrived)


def ball_findings(task: Task, tube: Iterable[Link]) -> Findings:
    """Return what balls that hold on the whole domain prove by themselves."""
    links = list(tube)
    balls = [ball for ball, _ in links]
    chances, means = ball_chances(task, balls), ball_means(task, balls)
    return Findings(links, "balls", chances, means, unknown_path(task))
