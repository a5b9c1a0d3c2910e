"""Loops over short vectors, which compile to far less code than array expressions do."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import driver


@driver
def copy_vector(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@driver
def copy_plan(source: Array, target: Array) -> None:
    for step in range(len(target)):
        copy_vector(source[step], target[step])


@driver
def hold(plan: Array, action: Array, first: int) -> None:
    """Repeat an action from the step `first` to the end of a plan."""
    for step in range(first, len(plan)):
        copy_vector(action, plan[step])


@driver
def is_finite(vector: Array) -> bool:
    total = 0.0
    for i in range(len(vector)):
        total += 0.0 * vector[i]
    return total == 0


@driver
def distance(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(second)):
        total += (first[i] - second[i]) ** 2
    return math.sqrt(total)
