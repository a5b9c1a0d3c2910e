"""The method `auto`: the least of the sound bounds."""

from collections.abc import Iterator, Sequence

from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods.auto import AutoStep
from wassprop_gym.methods.findings import Findings, ball_findings
from wassprop_gym.methods.grid.cells import MAX_DIM
from wassprop_gym.methods.grid.findings import grid_findings
from wassprop_gym.methods.interface import Link, chain
from wassprop_gym.methods.task import Task


def follow(task: Task) -> Iterator[Link]:
    return chain(AutoStep(task.widened, *task.limits, task.components, task.locations), task)


def prove(task: Task, balls: Sequence[AmbiguityBall]) -> Findings:
    """The grid is slow, so it joins only where the balls do not prove the specification."""
    found = ball_findings(task, balls)
    if not found.proves(task) and task.system.state_dim <= MAX_DIM:
        return grid_findings(task, balls, found) or found
    return found
