"""The method `quantized`: a tube of weighted points, for any map and order."""

from collections.abc import Iterator

from wassprop_gym.methods.findings import Findings, Link, ball_findings
from wassprop_gym.methods.interface import chain
from wassprop_gym.methods.quantized.step import QuantizedStep
from wassprop_gym.methods.task import Task


def follow(task: Task) -> Iterator[Link]:
    return chain(QuantizedStep(task.widened, *task.limits, task.components, task.locations), task)


def prove(task: Task) -> Findings:
    return ball_findings(task, follow(task))
