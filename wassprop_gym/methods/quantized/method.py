"""The method `quantized`: a tube of weighted points, for any map and order."""

from collections.abc import Iterator, Sequence

from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods.findings import Findings, ball_findings
from wassprop_gym.methods.interface import Link, chain
from wassprop_gym.methods.quantized.step import QuantizedStep
from wassprop_gym.methods.task import Task


def follow(task: Task) -> Iterator[Link]:
    return chain(QuantizedStep(task.widened, *task.limits, task.components, task.locations), task)


def prove(task: Task, balls: Sequence[AmbiguityBall]) -> Findings:
    return ball_findings(task, balls)
