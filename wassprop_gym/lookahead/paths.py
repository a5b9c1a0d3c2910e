"""Bound a plan by the path method, from the last ball that was measured or given.

A path from that origin keeps all that is known of the steps since then, which a ball forgets.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector, is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.probability import complement
from wassprop_gym.estimation.belief import Belief, least_lost
from wassprop_gym.estimation.model import Course, Model
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.methods.path import bound
from wassprop_gym.methods.path.bound import PathModel, bound_path
from wassprop_gym.methods.path.maps import ABSOLUTE, OVERALL, OWN
from wassprop_gym.methods.path.outline import store_outline

_SHORTFALL = 1.5  # about the most by which a finished bound exceeds its smooth estimate
_FOUND = np.dtype(
    [
        ("risk", "f8"),
        ("reach", "f8"),
        ("lost", "f8"),  # what had left the domain before the path's first step ahead
        ("past", "i8"),  # the steps that the path took before the present
    ]
)


@by_reference
class Paths(NamedTuple):
    """One thread's copies of the model's paths, whose slack it sets, and its last result."""

    exact: PathModel
    misread: PathModel
    acting: PathModel
    plan: Array  # the actions since the origin, then the plan
    found: NDArray[Any]  # one record


def empty_paths(model: Model) -> Paths:
    originals = model.ahead.exact, model.ahead.misread, model.acting.exact
    exact, misread, acting = (
        p._replace(loop=p.loop._replace(slack=p.loop.slack.copy())) for p in originals
    )
    plan = np.zeros((model.memory + model.horizon, len(model.actions.rest)))
    return Paths(exact, misread, acting, plan, np.zeros(1, _FOUND))


@kernel
def _select(belief: Belief, course: Course, paths: Paths) -> PathModel:
    """Return the path of a course, with the slack of the controller that runs."""
    facts, loop = belief.facts[0], course.loop
    if loop.actuation.checked:
        for i in range(len(belief.slack)):
            paths.acting.loop.slack[i, ABSOLUTE] = belief.slack[i]
        return paths.acting
    if not (loop.closed and facts["blurred"]):
        return paths.exact
    slack = paths.misread.loop.slack
    for i in range(len(belief.errors)):
        slack[i, ABSOLUTE] = belief.errors[i]
        slack[i, OWN], slack[i, OVERALL] = facts["relative"], facts["overall"]
    return paths.misread


@entry
def follow_path(
    model: Model, belief: Belief, scene: Scene, course: Course, plan: Array, paths: Paths
) -> float:
    """Bound a plan, whose actions are all fixed unless its loop is closed, and note what is found.

    Return the risk or, if the course has a limit, a smoother score with the same verdict.
    """
    facts, found, hasty = belief.facts[0], paths.found[0], course.limit < math.inf
    given = course.given if course.loop.closed else course.steps
    continues = given == 0 and course.loop.actuation.checked
    past = facts["elapsed"] if continues or not model.closed_loop else 0
    lost = least_lost(belief) if past else facts["lost"]
    fixed = 0 if continues else past + given
    for step in range(fixed):
        copy_vector(belief.trail[step] if step < past else plan[step - past], paths.plan[step])
        lost += 0.0 if is_finite(paths.plan[step]) else 1.0
    sure = facts["sure_origin"] if past else model.measured and facts["point"]
    whole = bound.Course(fixed, past + course.steps, past + 1, scene.clock - past, sure)
    start, chosen = belief.origin if past else belief.ball, _select(belief, course, paths)
    quick = hasty and lost == 0
    risk, guess, missed, _ = bound_path(
        chosen, scene.hazards, start, 0, paths.plan, whole, quick, scene.path
    )
    risk = min(risk + lost, 1.0)
    found["risk"], found["lost"], found["past"] = risk, lost, past
    found["reach"] = max(complement(missed + lost), 0.0)
    if not quick:
        return risk
    if risk <= model.max_risk:
        return guess
    return min(risk, max(_SHORTFALL * guess, 1.01 * model.max_risk + 1e-300))


@entry
def store_funnel(scene: Scene, paths: Paths, tube: Balls, steps: int) -> None:
    """Write the balls of the last funnel, which speak of the mass that has stayed inside it."""
    found = paths.found[0]
    for step in range(1, steps + 1):
        store_outline(scene.path.outline, found["past"] + step, found["lost"], tube, step)


@entry
def funnel_radius(scene: Scene, paths: Paths, step: int) -> float:
    spreads, square = scene.path.outline.spreads[paths.found[0]["past"] + step], 0.0
    for i in range(len(spreads)):
        square += spreads[i] ** 2
    return math.sqrt(square)
