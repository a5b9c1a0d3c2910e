"""The method `linearized`: a tube of tangents, for Lipschitz maps and the orders 1 and 2."""

from collections.abc import Iterator

from wassprop_gym.dynamics.graph.nodes import has_jumps
from wassprop_gym.methods.auto import MAX_UNMERGED
from wassprop_gym.methods.findings import Findings, Link, ball_findings
from wassprop_gym.methods.interface import chain
from wassprop_gym.methods.linearized.step import LinearizedStep
from wassprop_gym.methods.task import Task


def _unmerged(task: Task) -> int:
    """Count the components before the last step's noise, and refuse too many."""
    rounds = min(max(task.steps - 1, 0), MAX_UNMERGED.bit_length())
    count = len(task.initial.center.weights) * len(task.system.noise.center.weights) ** rounds
    if count > MAX_UNMERGED:
        raise ValueError(
            "components=None lets the noise mixture multiply the centre at each step, to more than "
            f'{MAX_UNMERGED} components in {task.steps} steps; pass a number, or use method="auto"'
        )
    return int(count)


def follow(task: Task) -> Iterator[Link]:
    if has_jumps(task.system.graph):
        raise ValueError(
            'method="linearized" needs a Lipschitz map, but f may jump: a where or sign switches '
            'on the state; use method="auto" or method="quantized", which pay for jumps'
        )
    if task.order > 2:
        raise ValueError(
            f'method="linearized" supports the orders 1 and 2, got order={task.order}; '
            'use method="auto" or method="quantized"'
        )
    components = task.components or _unmerged(task)
    return chain(LinearizedStep(task.widened, *task.limits, components), task)


def prove(task: Task) -> Findings:
    return ball_findings(task, follow(task))
