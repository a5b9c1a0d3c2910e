"""Take in what happened to an environment: update its ball, test the model, and report."""

import math

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym.bounds.balls import Balls, copy_ball
from wassprop_gym.bounds.geometry import violates
from wassprop_gym.bounds.means import locate_means
from wassprop_gym.bounds.probability import complement, failure_probability, near_target
from wassprop_gym.dynamics.enclosures.intervals import enclose_values, padded
from wassprop_gym.dynamics.graph.angles import wrap
from wassprop_gym.methods.linearized.step import give_up
from wassprop_gym.runtime import memory
from wassprop_gym.runtime.actions import copy_vector, is_finite
from wassprop_gym.runtime.assumptions import RAW, SLACK, UNWRAPPED, contradicts
from wassprop_gym.runtime.lookahead import TRACK, TRIED, bound_plan, look_ahead, roll
from wassprop_gym.runtime.memory import (
    APPLIED,
    BELIEF,
    BLURRED,
    CLOSED_LOOP,
    EVENT,
    MEASURED,
    MISSED,
    NEVER,
    PLANT,
    POINT,
    POLICY,
    RESET,
    SIGHT,
    Episodes,
    Scratch,
    Setting,
)

# The test forgives an environment that computes in the precision of its observations and actions.
_ARITHMETIC = 4.0
_ACTION_ROUNDING = 2.0**-22


@kernel
def _add_rounding(episodes: Episodes, env: int) -> float:
    """Complete the measurement's errors, and return the largest."""
    state, errors, rounding = episodes.states[env], episodes.errors[env], episodes.rounding[env]
    # Below the least normal number of float16, or of float32, rounding does not shrink any more.
    least = (
        2.0**-14 if max(rounding[memory.RELATIVE], rounding[memory.OVERALL]) > 1e-5 else 2.0**-126
    )
    size, largest = max(rounding[memory.SCALE], least), 0.0
    for value in state:
        size = max(size, abs(value))
    for i in range(len(state)):
        fed = errors[0, i] if episodes.signals[env, SIGHT] == BLURRED else 0.0
        own = (
            rounding[memory.RELATIVE] * max(abs(state[i]), least) + rounding[memory.OVERALL] * size
        )
        errors[0, i], errors[1, i] = fed + own, fed + _ARITHMETIC * own + 1e-13 * abs(state[i])
        largest = max(largest, errors[0, i])
    return largest


@kernel
def _may_be_outside(limits: Array, state: Array, errors: Array) -> bool:
    outside = False
    for i, value in enumerate(state):
        outside |= value - errors[i] < limits[0, i] or value + errors[i] > limits[1, i]
    return outside


@kernel
def _store_point(balls: Balls, slot: int, state: Array, errors: Array) -> None:
    """If `|e_i| <= errors_i`, the radius is their norm, and `n diag(errors^2)` is a shape."""
    square = 0.0
    for i in range(len(state)):
        balls.means[slot, 0, i], balls.spreads[slot, i] = state[i], errors[i]
        for j in range(len(state)):
            balls.covariances[slot, 0, i, j] = balls.shapes[slot, i, j] = 0.0
        balls.shapes[slot, i, i] = len(state) * errors[i] ** 2
        square += errors[i] ** 2
    head = balls.heads[slot]
    head["count"], head["radius"], head["escaped"] = 1, math.sqrt(square), 0.0
    balls.weights[slot, 0] = 1.0


@kernel
def _test_step(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Enclose the residual, given the errors of both measurements, and bet on it.

    A wrapped angle is forgiven, unless it led into a violation that the look-ahead could not see.
    """
    graph, spans = setting.maps[PLANT].graph, work.step.tangents.intervals.box
    last, residual, status = episodes.last[env], episodes.residuals[env], episodes.status[env]
    state, action, dim = episodes.states[env], episodes.actions[env, APPLIED], graph.state_dim
    for i in range(dim + graph.action_dim):
        value = last[0, i] if i < dim else action[i - dim]
        error = last[1, i] if i < dim else _ACTION_ROUNDING * abs(value)
        if i >= dim and len(setting.actions.choices):
            error = 0.0
        spans[i, 0], spans[i, 1] = value - error, value + error
    enclose_values(graph, spans)
    unwrapped = work.terms.mean
    for i in range(dim):
        low, high = padded(spans[graph.outputs[i], 0], spans[graph.outputs[i], 1])
        raw = state[i] - (low + high) / 2
        turn = setting.bets.angles[i] * wrap(last[0, i], state[i], raw)
        residual[RAW, i], residual[UNWRAPPED, i], unwrapped[i] = raw, raw - turn, state[i] - turn
        residual[SLACK, i] = (high - low) / 2 + episodes.errors[env, 1, i] + 1e-13 * abs(turn)
    crashed = episodes.flags[env, memory.VIOLATED] and not violates(setting.regions, last[0])
    if crashed and not violates(setting.regions, unwrapped):
        copy_vector(residual[RAW], residual[UNWRAPPED])
    if is_finite(residual[SLACK]) and is_finite(residual[RAW]):
        status["played"] += 1
        status["alarm"] = contradicts(
            setting.bets, residual, episodes.capital[env], status["played"]
        )


@kernel
def _take_step(setting: Setting, episodes: Episodes, env: int, work: Scratch, kept: bool) -> float:
    """Bound the risk of the applied action. If the ball that follows is `kept`, store it."""
    given, lost = 0 if setting.options.mode == CLOSED_LOOP else 1, episodes.status[env]["lost"]
    copy_vector(episodes.actions[env, APPLIED], work.plans[TRIED, 0])
    if kept and setting.options.refine != NEVER:
        risk, _ = roll(setting, episodes, env, work, given, 1, POLICY, math.inf, TRACK)
    else:
        risk = bound_plan(setting, episodes, env, work, given, 1, POLICY, math.inf, False)
        work.tube.heads[1]["escaped"] = lost
    if kept:
        copy_ball(work.tube, 1, episodes.balls, env)
    return min(risk, 1.0)


@kernel
def report(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Look ahead, and write the report.

    A state that is in a target at step `k`, with no violation up to then, has reached it safely.
    That fails with at most the chance of the surviving mass missing the targets, plus the risk.
    """
    risk = min(look_ahead(setting, episodes, env, work, episodes.actions[env, APPLIED]), 1.0)
    tube, terms, means, status = work.tube, work.terms, episodes.means[env], episodes.status[env]
    least, reached, reach = math.inf, False, 0.0
    for step in range(setting.options.horizon + 1):
        clearance, inside = locate_means(tube, step, setting.regions, terms)
        episodes.radii[env, step] = tube.heads[step]["radius"]
        for i, value in enumerate(terms.mean):
            spread = tube.spreads[step, i]
            means[0, step, i] = value
            means[1, step, i], means[2, step, i] = value - spread, value + spread
        if step > 0:
            least = min(least, clearance)
            reached = reached or (inside and least > 0)
            if 1 - work.risks[step] > reach and near_target(tube, step, setting.regions):
                missed = failure_probability(tube, step, setting.regions, terms, True, False)
                reach = max(reach, complement(missed + work.risks[step]))
    numbers, flags, max_risk = episodes.numbers[env], episodes.flags[env], setting.options.max_risk
    if (
        flags[memory.VIOLATED]
        and setting.options.mode == MEASURED
        and episodes.signals[env, SIGHT] <= BLURRED
    ):
        reached, reach = False, 0.0
    numbers[memory.RADIUS], numbers[memory.CLEARANCE] = episodes.radii[env, 0], least
    numbers[memory.RISK], numbers[memory.REACH] = risk, reach
    trusted = flags[memory.HOLD] = not (status["alarm"] or status["strayed"])
    flags[memory.MEAN_SAFE] = trusted and least > 0
    flags[memory.MEAN_REACHED] = trusted and reached
    flags[memory.CERTIFIED] = trusted and risk <= max_risk
    flags[memory.REACH_CERTIFIED] = trusted and reach >= 1 - max_risk


@kernel
def observe(setting: Setting, episodes: Episodes, env: int, work: Scratch) -> None:
    """Handle a reset or a step, with what was seen after it.

    A measurement that is not finite counts as a violation, of which nothing more is known.
    """
    status, numbers, balls = episodes.status[env], episodes.numbers[env], episodes.balls
    state, sight, fed = episodes.states[env], episodes.signals[env, SIGHT], len(episodes.status)
    broken = sight != MISSED and not is_finite(state)
    if broken or sight == MISSED:
        state[:] = 0.0
    sharp = _add_rounding(episodes, env) <= setting.bets.negligible
    point, measured = sight <= BLURRED, setting.options.mode == MEASURED
    adrift = broken or (point and violates(setting.domain, state))
    limits, errors = setting.maps[PLANT].limits, episodes.errors[env, 0]
    lost = adrift or (sight == BLURRED and _may_be_outside(limits, state, errors))
    episodes.flags[env, memory.VIOLATED] = broken or (
        sight != MISSED and violates(setting.regions, state)
    )
    if episodes.signals[env, EVENT] == RESET:
        numbers[memory.STEP_RISK] = numbers[memory.SPENT] = 0.0
        status["exact"], status["strayed"], status["age"] = True, False, setting.options.horizon
        copy_vector(setting.actions.rest, episodes.actions[env, APPLIED])
        copy_ball(balls, fed + env, balls, env)
    else:
        risk = _take_step(setting, episodes, env, work, sight == MISSED or not measured)
        numbers[memory.STEP_RISK], numbers[memory.SPENT] = risk, numbers[memory.SPENT] + risk
        status["age"] += 1
        testing = setting.bets.threshold < math.inf and not status["alarm"]
        if testing and status["seen"] and point and not broken:
            _test_step(setting, episodes, env, work)
    if measured and point:
        _store_point(balls, env, state, errors)
        status["lost"] = 1.0 if lost else 0.0
        if adrift:
            give_up(balls, env)
    else:
        if measured and sight == BELIEF:
            copy_ball(balls, fed + env, balls, env)
        outside = failure_probability(balls, env, setting.domain, work.terms, False, True)
        status["lost"] = min(balls.heads[env]["escaped"] + outside, 1.0)
    status["exact"], status["seen"] = status["exact"] and sight == POINT, point and not lost
    status["sharp"] = sharp
    copy_vector(state, episodes.last[env, 0])
    copy_vector(episodes.errors[env, 1], episodes.last[env, 1])
    report(setting, episodes, env, work)
