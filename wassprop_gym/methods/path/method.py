"""The method `path`: the bound on whole paths. Radii and means are those of `auto`."""

from collections.abc import Iterable

from wassprop_gym.methods import least
from wassprop_gym.methods.findings import Findings, Link
from wassprop_gym.methods.path.findings import path_findings
from wassprop_gym.methods.path.offline import require_order
from wassprop_gym.methods.task import Task


def follow(task: Task) -> Iterable[Link]:
    require_order(task.initial, task.system.noise)
    return least.follow(task)


def prove(task: Task) -> Findings:
    try:
        return path_findings(task, list(follow(task)) if task.wants_global_ball else None)
    except MemoryError as error:
        raise ValueError(str(error)) from None
