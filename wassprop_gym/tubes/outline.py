"""Report the plan that the backup would begin now: its balls, its boxes and its risk."""

import math
from typing import Any

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.driving import driver
from wassprop_gym.clearance.strides import Sections
from wassprop_gym.estimation.belief import Belief
from wassprop_gym.lookahead.balls import bound_arrival
from wassprop_gym.lookahead.forecast import Forecast, begin_tube
from wassprop_gym.methods.linearized.step import give_up
from wassprop_gym.tubes.interface import (
    Checker,
    Plans,
    backup_action,
    can_check,
    price_plan,
    scaled_doubt,
)
from wassprop_gym.tubes.plan import deviations_at, leaving_chance
from wassprop_gym.tubes.responses import SHOWN
from wassprop_gym.tubes.rollout import PlanTube, RolloutWork, sections_of


@kernel
def _shown_sections(table: Any, funnel: Any, calibrated: Any, step: int) -> tuple[Sections, int]:
    if calibrated is not None:
        return calibrated.sections, step
    return sections_of(table, funnel, step)


@entry
def _write_outline(
    limits: Array,
    tube: PlanTube,
    work: RolloutWork,
    belief: Belief,
    share: float,
    known: int,
    forecast: Forecast,
    low: Array,
    high: Array,
) -> None:
    """Write the balls of the mass that stays in the tube, and its boxes, for the `known` steps.

    Couple the state with the nominal path plus the Gaussian part. The rest of the deviation has
    the section's `spreads`, and `n diag(spreads^2)` is a shape. An angle keeps its measured turn.
    Nothing is known after a box that leaves the domain's `limits`.
    """
    balls, dim, price, states = (
        forecast.tube,
        len(forecast.mean),
        tube.planner.price,
        work.plan.states,
    )
    begin_tube(belief, forecast)
    squeeze = deviations_at(price, share) ** -2
    inside = True
    for step in range(1, SHOWN + 1):
        boxed = inside
        sections, row = _shown_sections(tube.table, work.funnel, work.calibrated, step)
        head, square, finite = balls.heads[step], 0.0, is_finite(states[step])
        for i in range(dim):
            mean = states[step, i] + (belief.ball.means[0, 0, i] - states[0, i]) if finite else 0.0
            spread, half = sections.spreads[row, i], sections.sure[row, i] + sections.random[row, i]
            half = half if step <= known and boxed else math.inf
            inside &= limits[0, i] <= mean - half and mean + half <= limits[1, i]
            balls.means[step, 0, i], balls.spreads[step, i] = mean, spread
            low[step - 1, i], high[step - 1, i], square = (
                mean - half,
                mean + half,
                square + spread**2,
            )
            for j in range(dim):
                balls.covariances[step, 0, i, j] = (
                    squeeze * sections.shapes[row, 0, i, j] if step <= known else 0.0
                )
                balls.shapes[step, i, j] = dim * spread * spread if i == j else 0.0
        head["count"], head["radius"], balls.weights[step, 0] = 1, math.sqrt(square), 1.0
        head["escaped"] = (
            min(leaving_chance(price, share, 1.0, SHOWN) + belief.facts[0]["doubt"], 1.0)
            if step == 1
            else balls.heads[1]["escaped"]
        )
        if step > known:
            give_up(balls, step)


@driver
def show_plan(
    checker: Checker, plans: Plans, promised: bool, action: Array, low: Array, high: Array
) -> tuple[float, float, int]:
    """Fill the forecast and the boxes. Return the risk, the chance of reaching, and the steps.

    A promise has its plan in force. So if no new plan reaches the terminal set within `max_risk`,
    the look-ahead is that of the steps that are shown.
    """
    now, work, forecast = checker.now, plans.work, checker.now.forecast
    backup_action(checker, action)
    risk, share, steps = price_plan(now, plans, action)
    known = work.verdict.head[0]["valid"] if can_check(checker) else 0
    shown = leaving_chance(plans.tube.planner.price, share, work.progress[0]["shown_scale"], SHOWN)
    shown = min(
        shown + scaled_doubt(now.belief.facts[0]["doubt"], work.progress[0]["shown_scale"]), 1.0
    )
    risk, shown = (risk, shown) if can_check(checker) else (1.0, 1.0)
    if promised and shown <= now.model.max_risk < risk:
        risk, steps = shown, SHOWN
    _write_outline(
        now.model.limits, plans.tube, work, now.belief, share, known, forecast, low, high
    )
    for step in range(1, SHOWN + 1):
        forecast.risks[step] = shown
    forecast.progress[0]["funnelled"] = True
    return risk, max(bound_arrival(now.scene, forecast), 0.0), steps
