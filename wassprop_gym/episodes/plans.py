"""Follow "this action, then the backup" until it has come to rest.

A plan's funnel is built with a fixed `spend` for each step, and with a `fee` for all its Gaussian
tails. If the funnel and then its tail miss every hazard, the plan fails only if the state leaves
them. That has a chance of at most the fee, plus one spend for each step that the plan is followed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.evaluation import POINT
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.episodes.resting import NOT_YET, Lookout, crowding, empty_lookout, judge_rest
from wassprop_gym.episodes.tails import Tails
from wassprop_gym.episodes.turns import count_turns, note_stride
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.faces import list_faces
from wassprop_gym.methods.path.funnel import (
    Funnel,
    empty_funnel,
    enough_deviations,
    measure_axes,
    open_funnel,
)
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.sources import Source
from wassprop_gym.methods.path.step import Linear, advance_funnel, empty_linear

LONGEST = 400  # the most steps that a plan may take to rest
SHOWN = 10  # the steps of a reported tube; a plan's `risk` covers at least those
CRAMMED = 2.0  # a crowding beyond which plans are seldom worth telling apart
_GAUSSIAN_SHARE = 0.1  # of a plan's price
# The times that a funnel may be at rest too near a hazard, before its plan is refused. The backup
# alone has more, so that it is certified where a certified action has led.
_RETRIES, _MORE_RETRIES = 12, 3


@by_reference
class Rest(NamedTuple):
    """A plant with its backup. The state is followed by the carries of discrete actions."""

    first: PathMap
    loop: PathMap
    noise: Source
    law: Graph
    hold: Graph  # the law once at rest, of the state and the anchors
    anchoring: Array  # the anchors, from the deviation of the funnel's centre from `center`
    center: Array
    tails: Tails
    reading: Array  # how far each measured coordinate may be off
    carried: NDArray[np.int64]  # for each coordinate of the action, 1 if it has a carry
    controls: Array  # (4, m): the rows below, as in `Controls`
    angles: NDArray[np.int64]  # each coordinate's kind, as in `turns`


LOW, HIGH, GAP, CAST = range(4)
# `steps` are those before the rest, which may be `held`. `risk` is the price of the look-ahead.
_FOUND = np.dtype(
    [
        ("risk", "f8"),
        ("spend", "f8"),
        ("fee", "f8"),
        ("steps", "i8"),
        ("held", "?"),
        ("restless", "?"),
    ],
    align=True,
)


class Terms(NamedTuple):
    """A plan may cost a `rate` for each of `span` steps, and must be safe for them all.

    Its fee is then that of one step, as a promise may pay one at every step. If `stay` is positive,
    the plan pays a fee for the whole span, and its rest need only be safe for so many steps.
    It is given up once its crowding exceeds `limit`.
    """

    rate: float
    span: int
    stay: int
    limit: float


@by_reference
class RestWork(NamedTuple):
    """One thread's memory. `found` and the funnel's centre describe the last plan."""

    found: NDArray[Any]
    funnel: Funnel
    linear: Linear
    lookout: Lookout
    start: Array  # (2, n): the state, and its errors
    inputs: Array  # of a law
    points: NDArray[Any]


def empty_rest_work(rest: Rest, hazards: Hazards) -> RestWork:
    dim, nodes = len(rest.center), max(len(each.graph.nodes) for each in (rest.first, rest.loop))
    return RestWork(
        np.zeros(1, _FOUND),
        empty_funnel(dim, 64 + 4 * dim),
        empty_linear(nodes, dim),
        empty_lookout(hazards, dim),
        np.zeros((2, dim)),
        np.zeros(rest.hold.state_dim),
        np.zeros(max(len(rest.law.nodes), len(rest.hold.nodes)), POINT),
    )


@kernel
def _crowding_now(hazards: Hazards, clock: int, funnel: Funnel, lookout: Lookout) -> float:
    faces, worst, deviations = lookout.faces, 0.0, funnel.head[0]["deviations"]
    for k in range(
        list_faces(hazards, clock, funnel, False, lookout.sight, lookout.forms, faces, 0)
    ):
        face = faces.rows[k]
        needed = deviations * face["deviation"] + face["kicks"] + face["sure"]
        worst = max(worst, crowding(needed, face["margin"] + face["sure"]))
    return worst


@kernel
def follow_plan(
    rest: Rest, hazards: Hazards, clock: int, action: Array, terms: Terms, work: RestWork
) -> float:
    """Return the worst `crowding` of a plan from `work.start`; infinity if it is `restless`.

    The plan begins with the action or, if that has no entries, with the backup.
    """
    funnel, found, noise = work.funnel, work.found[0], rest.noise.head[0]
    acts, span, stay, lookout = len(action) > 0, terms.span, terms.stay, work.lookout
    tails = terms.rate * (_GAUSSIAN_SHARE if noise["size"] > 0 else 1.0)
    fee, spend = tails * span if stay else tails, terms.rate - tails
    directions = rest.loop.directions + rest.first.directions + lookout.sight.features.directions
    directions += rest.tails.limits.shape[2] + len(rest.center) + 2 * len(lookout.faces.rows)
    deviations = enough_deviations(fee, directions * (span + 1.0), noise["gaussian"])
    open_funnel(funnel, work.start[0], work.start[1], deviations)
    worst, check, retries = (0.0 if measure_axes(funnel) and fee > 0 else math.inf), int(acts), 0
    patience = _RETRIES if acts else _RETRIES + _MORE_RETRIES
    for step in range(min(span - stay, LONGEST) + 1):
        if step > 0:
            taken = rest.first if acts and step == 1 else rest.loop
            strain = advance_funnel(taken, action, rest.noise, spend, funnel, work.linear)
            worst = worst if strain < math.inf else math.inf
        note_stride(funnel, step == 0, lookout.strides[0])
        if worst < math.inf and (step > 0 or not (acts or stay)):
            worst = max(worst, _crowding_now(hazards, clock + step, funnel, lookout))
        found["steps"], found["held"], found["restless"] = step, False, False
        if step == span or not worst < terms.limit:
            break
        if step == check:
            check, left = step + 1 + step // 5, stay if stay else span - step
            tail, hope, found["held"] = judge_rest(
                rest.tails, rest.center, hazards, clock + step, funnel, spend, left, lookout
            )
            retries += tail != NOT_YET
            if tail != NOT_YET and (tail < 1 or max(hope, worst) >= 1 or retries > patience):
                worst = max(worst, tail)
                break
    else:
        worst, found["restless"] = math.inf, True
    parts = lookout.strides[: 1 if found["steps"] == span else 2]
    if worst < 1 and not count_turns(rest.angles, rest.reading, parts, lookout.counted):
        worst = math.inf
    found["fee"], found["spend"] = fee, spend
    found["risk"] = fee + spend * (found["steps"] + stay if stay else max(found["steps"], SHOWN))
    return worst
