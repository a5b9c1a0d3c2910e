"""The two things that every method does."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.methods.findings import Findings, Link
from wassprop_gym.methods.sources import first_split, next_split
from wassprop_gym.methods.task import Task


class Method(Protocol):
    """The home of a method, which is a module. It refuses a task that it cannot serve."""

    def prove(self, task: Task) -> Findings:
        """Bound the chances and the means, for `certify`."""

    def follow(self, task: Task) -> Iterable[Link]:
        """Give a ball for each step from 0, for `propagate`, unless the table says otherwise."""


class Step(Protocol):
    """One step from ball to ball. `sources` tells what the last call added to the radius."""

    sources: dict[str, float]

    def __call__(self, ball: AmbiguityBall, action: Array) -> AmbiguityBall: ...


def chain(step: Step, task: Task) -> Iterator[Link]:
    """Apply a step along the task's plan."""
    ball, split = task.initial, first_split(task.initial.radius)
    yield ball, split
    for done, action in enumerate(task.plan, 1):
        ball = step(ball, action)
        split = next_split(split, step.sources, ball.radius)
        task.progress(done, task.steps)
        yield ball, split
