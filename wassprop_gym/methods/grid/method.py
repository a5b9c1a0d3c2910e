"""The method `grid`: the other bounds of `auto`, and always the backward recursion as well."""

from dataclasses import replace

from wassprop_gym.methods import least
from wassprop_gym.methods.findings import Findings
from wassprop_gym.methods.grid.cells import check_grid_size
from wassprop_gym.methods.grid.findings import grid_findings
from wassprop_gym.methods.task import Task


def prove(task: Task) -> Findings:
    check_grid_size(task.cells, task.system.state_dim)
    first_half = replace(task, progress=lambda done, _: task.progress(done, 2 * task.steps + 1))
    found = grid_findings(task, least.without_grid(first_half)[0])
    if found is None:
        raise ValueError(
            'method="grid" found no finite window for the states: a radius is infinite, the states '
            "overflow, or the domain is flat; give the system a bounded domain=Box(low, high) with "
            'low < high, or use method="auto"'
        )
    return found
