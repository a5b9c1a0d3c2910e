"""The tube of a fixed horizon: the monitor's look-ahead, with no terminal set.

It serves any belief, noise and method. A plan is safe if its risk is at most `max_risk`. Its margin
is that risk as a distance from a wall, which is nearly linear in the action.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_plan, copy_vector, hold
from wassprop_gym._jit.compile import entry
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import center_mean
from wassprop_gym.clearance.strides import Sections, Stride, clear_stride, empty_sections
from wassprop_gym.clearance.verdict import Verdict, empty_verdict, open_verdict
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.actions import place
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.estimation.model import Course, Map, Model
from wassprop_gym.estimation.scene import Scene
from wassprop_gym.lookahead.bound import JUDGED, STEERED, bound_plan, feedback, sketch_plan
from wassprop_gym.lookahead.forecast import Forecast, Situation
from wassprop_gym.lookahead.means import follow_mean
from wassprop_gym.tubes.plan import Plan, empty_plan

HOPELESS = 0.5  # the least risk of a Gaussian whose mean violates


@by_reference
class BallWork(NamedTuple):
    """One thread's memory. `plan` and `found` are the best of the last check."""

    plan: Plan
    found: NDArray[Any]  # one record: its `risk`
    verdict: Verdict  # of the mean's path
    sections: Sections  # around that: none at the start, and then what one step's noise needs
    before: Array
    unit: float  # the size of one step's noise
    kick: float  # how far its radius can throw a state, with the chance `max_risk`


def empty_ball_work(model: Model, noise: AmbiguityBall) -> BallWork:
    from scipy.special import ndtri

    dim, actions = len(model.bets.mean), len(model.actions.rest)
    sections, deviations = empty_sections(2, dim, actions), np.diag(noise.center.covariance) ** 0.5
    if len(noise.center.weights) == 1:
        size = float(np.clip(-ndtri(model.max_risk), 0.0, 6.0))
        sections.random[1, :dim], sections.shapes[1, 0] = (
            size * deviations,
            size**2 * noise.center.covariance,
        )
    unit = float(np.nan_to_num(deviations.max() + noise.radius, posinf=1.0)) + 1e-12
    found, plan = np.zeros(1, [("risk", "f8")]), empty_plan(model.horizon, dim, actions)
    kick = float(noise.radius / math.sqrt(max(model.max_risk, 1e-300)))
    return BallWork(plan, found, empty_verdict(dim), sections, np.zeros(dim), unit, kick)


@driver
def _deviations(risk: float) -> float:
    """Fall with the risk, to 0 at HOPELESS and on below."""
    if risk < HOPELESS:
        return math.sqrt(-2 * math.log(max(risk, 1e-300) / HOPELESS))
    return HOPELESS - min(risk, 1e3)


@driver
def _as_margin(risk: float, max_risk: float) -> float:
    """Return how far from a wall a risk is, less the distance of `max_risk`, in deviations.

    That distance grows as the root of `1 / risk` under kicks, and as its logarithm's under Gaussian
    noise. The mean of the two serves for both.
    """
    enough = _deviations(max_risk)
    kicked = math.sqrt(max(max_risk, 1e-300) / max(risk, max_risk / 100, 1e-300)) - 1
    return (_deviations(risk) - enough + max(enough, 0.0) * kicked) / 2


@driver
def _judged_map(now: Situation) -> Map:
    return now.model.plant if now.model.plans_backup else feedback(now.model, now.belief)


@entry
def _clear_mean(
    model: Model, belief: Belief, scene: Scene, forecast: Forecast, given: int, work: BallWork
) -> float:
    """Return the least margin of the mean's path, with room for one step's noise."""
    open_verdict(work.verdict)
    center_mean(belief.ball, 0, forecast.mean)
    for step in range(model.horizon):
        copy_vector(forecast.mean, work.before)
        follow_mean(model, forecast, step, given if model.traced else model.horizon)
        stride = Stride(min(step, 1), 1, step + 1, scene.clock + step + 1, 1, model.swept)
        points = work.before, forecast.mean
        clear_stride(
            scene.hazards,
            points[0],
            points[1],
            work.sections,
            stride,
            work.verdict,
            scene.clearance,
        )
    return float(work.verdict.head[0]["least"])


@driver
def _check_course(
    now: Situation, work: BallWork, given: int, use: int, hasty: bool
) -> tuple[float, float]:
    """Return the margin and the risk of the forecast's plan. If `hasty`, the risk may be 1.

    The mean's path comes first. It shows a plan that hops over an obstacle, and tells those apart
    that surely violate.
    """
    model, limit, depth = (
        now.model,
        HOPELESS if hasty and now.model.max_risk < HOPELESS else math.inf,
        0.0,
    )
    single = now.belief.ball.heads[0]["count"] == model.plant.noise.heads[0]["count"] == 1
    work.verdict.head[0]["entered"] = 0
    if model.swept or (single and model.shielded and model.max_risk < HOPELESS):
        if model.controlled and not model.traced:
            sketch_plan(now.python, now, Course(model.plant, given, model.horizon, HOPELESS))
        depth = min(_clear_mean(model, now.belief, now.scene, now.forecast, given, work), 0.0)
    risk = 1.0
    if not (hasty and depth < 0):
        risk = bound_plan(now, Course(_judged_map(now), given, model.horizon, limit), use)[0]
    risk = min(risk, 1.0) if model.max_risk == 1 else risk
    margin, unit = _as_margin(risk, model.max_risk), work.unit
    if depth < 0:
        if use == STEERED:  # so that the slope is about that of the risk's margin
            unit = work.verdict.head[0]["random"] + work.kick
            unit = unit if 0 < unit < math.inf else work.unit
        return min(-_deviations(model.max_risk), 0.0) - 1e-9 + max(depth / unit, -1e100), risk
    return max(margin, 0.0) if risk <= model.max_risk else min(margin, -1e-300), risk


@driver
def _resume(kept: Plan, plan: Array) -> bool:
    """Fill a plan after its first action with what is left of the kept one, if anything is."""
    age = kept.head[0]["age"]
    for step in range(1, len(plan)):
        copy_vector(kept.actions[min(step + age, len(plan) - 1)], plan[step])
    return bool(age < kept.head[0]["life"])


@driver
def check_ahead(
    now: Situation, work: BallWork, kept: Plan, action: Array, steering: bool, hasty: bool
) -> float:
    """Return the best margin of the plans that begin with an action, and keep that plan.

    The controller follows if there is one. Else the action is held; and a shield also tries the
    rest of the last certified plan, the action nearest to zero, and the extremes. Unless it is
    `steering`, a `hasty` check takes the first plan that is safe.
    """
    model, plan, best = now.model, now.forecast.plan, -math.inf
    searching = model.shielded and not model.controlled and model.horizon > 1
    progress, head, actions = now.forecast.progress[0], work.plan.head[0], model.actions
    linear = model.plant.dynamics.affine and not (_judged_map(now).closed or model.refines)
    single = now.belief.ball.heads[0]["count"] == model.plant.noise.heads[0]["count"] == 1
    progress["reusable"] = max(progress["reusable"], 0) if linear and single else -1
    for option in range(3 + len(actions.extremes) if searching else 1):
        hold(plan, action, 0)
        if option == 1 and not _resume(kept, plan):
            continue
        if option == 2:
            hold(plan, actions.rest, 1)
        elif option > 2:
            place(actions, actions.rest, 1.0, actions.extremes[option - 3], plan[1])
            hold(plan, plan[1], 2)
        given, use = 1 if model.controlled else model.horizon, STEERED if steering else JUDGED
        margin, risk = _check_course(now, work, given, use, hasty)
        if margin > best or option == 0:
            best, work.found[0]["risk"] = margin, min(risk, 1.0)
            copy_plan(plan, work.plan.actions[: len(plan)])
        if hasty and best >= 0 and not steering:
            break
    head["steps"], head["life"] = model.horizon, 0 if _judged_map(now).closed else model.horizon
    return best
