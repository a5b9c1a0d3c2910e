"""The method `auto`: the least of the sound bounds."""

from collections.abc import Iterable

from wassprop_gym.methods.auto import AutoStep
from wassprop_gym.methods.findings import Findings, Link, ball_findings
from wassprop_gym.methods.grid.cells import MAX_DIM
from wassprop_gym.methods.grid.findings import grid_findings
from wassprop_gym.methods.grid.moments import with_grid_moments
from wassprop_gym.methods.interface import chain
from wassprop_gym.methods.levels.chain import with_levels
from wassprop_gym.methods.path.findings import try_path
from wassprop_gym.methods.task import Task


def _in_a_funnel(task: Task) -> Findings | None:
    """Return the path bound's findings if it must give the balls too, and if it can."""
    return None if task.wants_global_ball else try_path(task)


def _global_balls(task: Task) -> Iterable[Link]:
    """This asks for a domain if the gain is unbounded."""
    step = AutoStep(task.widened, *task.limits, task.components, task.locations)
    return with_grid_moments(task, with_levels(task, chain(step, task)))


def follow(task: Task) -> Iterable[Link]:
    found = _in_a_funnel(task)
    return _global_balls(task) if found is None else found.links


def without_grid(task: Task) -> tuple[Findings, bool]:
    """Return the better of the balls and the path bound, and whether the grid is worth its time.

    It is if nothing proves the specification. For a ball of starts it also is wherever the balls do
    not, since it is then often tighter than the path bound.
    """
    if found := _in_a_funnel(task):
        return found, not found.proves(task)
    balls = found = ball_findings(task, _global_balls(task))
    if paths := try_path(task, balls.links):
        found = balls.tightened("path", paths.chances, task.spec)
        found = found._replace(path=paths.path, remarks=paths.remarks)
    return found, not (balls if task.starts is None else found).proves(task)


def prove(task: Task) -> Findings:
    found, wants_grid = without_grid(task)
    if wants_grid and task.system.state_dim <= MAX_DIM and not task.checks_between:
        return grid_findings(task, found) or found
    return found
