"""What a shield chose for one environment, and the plan that it can fall back on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.runtime.actions import Mask
from wassprop_gym.runtime.vectors import copy_plan, copy_vector

_VERDICT = np.dtype(
    [
        ("interventions", "i8"),  # in this episode
        ("pending", "?"),  # the choice is for the present state, and has not been applied
        ("intervened", "?"),
        ("certified", "?"),
        ("fixed", "?"),  # its plan is one of fixed actions
    ],
    align=True,
)


@by_reference
class Choice(NamedTuple):
    allowed: Mask  # the environment's own mask; empty if it has none
    proposed: Array
    action: Array
    plan: Array  # (H, m): the certified plan that begins with `action`
    applied: Array  # what the environment received in the last step
    verdict: NDArray[Any]  # one record


@by_reference
class Plan(NamedTuple):
    """The last certified plan of fixed actions that was begun."""

    actions: Array  # (H, m)
    age: NDArray[np.int64]  # one entry: the steps since then


def empty_choice(horizon: int, dim: int) -> Choice:
    vectors, plan = (np.zeros(dim), np.zeros(dim)), np.zeros((horizon, dim))
    return Choice(np.zeros(0, bool), *vectors, plan, np.zeros(dim), np.zeros(1, _VERDICT))


def empty_plan(horizon: int, dim: int) -> Plan:
    return Plan(np.zeros((horizon, dim)), np.array([horizon]))


@driver
def resume(kept: Plan, plan: Array, first: int) -> bool:
    """Fill a plan, from the step `first`, with what is left of the kept one, if anything is."""
    age = kept.age[0]
    for step in range(first, len(plan)):
        copy_vector(kept.actions[min(step + age, len(plan) - 1)], plan[step])
    return bool(age < len(plan))


@entry
def settle(choice: Choice, kept: Plan, applied: Array, fresh: bool) -> None:
    """Note the action that was applied. The verdict stands only if that is the chosen one."""
    verdict = choice.verdict[0]
    followed = verdict["pending"] and not fresh
    for i in range(len(applied)):
        followed &= applied[i] == choice.action[i]
    copy_vector(applied, choice.applied)
    if not followed:
        copy_vector(applied, choice.proposed)
        verdict["intervened"] = verdict["certified"] = False
    elif verdict["certified"] and verdict["fixed"]:
        copy_plan(choice.plan, kept.actions)
        kept.age[0] = 0
    kept.age[0] = len(kept.actions) if fresh else kept.age[0] + 1
    verdict["interventions"] = 0 if fresh else verdict["interventions"] + verdict["intervened"]
    verdict["pending"] = False
