"""The method `grid`: all that `auto` finds, and always the backward recursion as well."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods import least
from wassprop_gym.methods.findings import Findings, ball_findings
from wassprop_gym.methods.grid.cells import check_grid_size
from wassprop_gym.methods.grid.findings import grid_findings
from wassprop_gym.methods.interface import Link
from wassprop_gym.methods.task import Task


def follow(task: Task) -> Iterator[Link]:
    check_grid_size(task.cells, task.system.state_dim)
    total = 2 * task.steps + 1
    return least.follow(replace(task, progress=lambda done, _: task.progress(done, total)))


def prove(task: Task, balls: Sequence[AmbiguityBall]) -> Findings:
    found = grid_findings(task, balls, ball_findings(task, balls))
    if found is None:
        raise ValueError(
            'method="grid" found no finite window for the states: a radius is infinite, the states '
            "overflow, or the domain is flat; give the system a bounded domain=Box(low, high) with "
            'low < high, or use method="auto"'
        )
    return found
