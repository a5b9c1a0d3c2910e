"""Ask about actions, many at a time: which to apply, how risky one is, or which is the safest."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym._jit.references import by_reference
from wassprop_gym.runtime.actions import Mask, admit
from wassprop_gym.runtime.evidence import assumptions_hold
from wassprop_gym.runtime.judgement import fall_back, judge, risk_of, set_frame
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.scratch import Scratch
from wassprop_gym.runtime.step import choose, is_deferred, open_case
from wassprop_gym.runtime.vectors import copy_vector

if TYPE_CHECKING:
    from wassprop_gym.runtime.host import Host


@by_reference
class Queries(NamedTuple):
    """A row for each question. A kernel clears `waiting` when it has answered."""

    envs: NDArray[np.int64]
    actions: Array
    waiting: Mask
    answers: Array  # the action that was chosen, or judged
    risks: Array
    certified: Mask


def pose(envs: ArrayLike, actions: Array) -> Queries:
    count, rows = len(actions), np.array(actions, dtype=np.float64, order="C")
    owners = np.full(count, envs, dtype=np.int64)
    verdicts = np.zeros(count), np.zeros(count, bool)
    return Queries(owners, rows, np.ones(count, bool), np.zeros_like(rows), *verdicts)


@driver
def choose_rows(
    model: Model,
    tracks: Roster,
    pledges: Roster | None,
    queries: Queries,
    scratch: Scratch,
    first: int,
    stop: int,
    host: "Host | None",
) -> int:
    """Answer proposals with the shield's choice. Return how many are left to Python."""
    left = 0
    for row in range(first, stop):
        if queries.waiting[row]:
            env = queries.envs[row]
            case = open_case(model, env, member(tracks, env), pledges, scratch, host)
            queries.waiting[row] = not choose(case, queries.actions[row], scratch.search)
            copy_vector(case.track.choice.action, queries.answers[row])
            left += 1 if queries.waiting[row] else 0
    return left


@driver
def assess_rows(
    model: Model,
    tracks: Roster,
    pledges: Roster | None,
    queries: Queries,
    safest: bool,
    scratch: Scratch,
    first: int,
    stop: int,
    host: "Host | None",
) -> int:
    """Judge the actions, or else the `safest` ones. Return how many are left to Python.

    A shield judges an action as it would apply it: clipped, and cast.
    """
    left, frame = 0, scratch.search.frame
    for row in range(first, stop):
        if queries.waiting[row]:
            env, action = queries.envs[row], queries.answers[row]
            case = open_case(model, env, member(tracks, env), pledges, scratch, host)
            set_frame(case, frame)
            copy_vector(queries.actions[row], action)
            if safest:
                fall_back(case, frame, action)
            elif model.shielded:
                admit(model.actions, action)
            score = min(judge(case, frame, action, False), 1.0)
            queries.risks[row] = risk_of(case.resting, case, action, score)
            trusted = assumptions_hold(case.track.evidence)
            queries.certified[row] = trusted and score <= model.max_risk
            queries.waiting[row] = is_deferred(case)
            left += 1 if queries.waiting[row] else 0
    return left
