"""A shielded step: choose an action, let the environment take it, and observe what came of it.

A monitor only observes. Each job returns whether it has finished: a kernel leaves off where it
needs Python or another source of tubes, and the same job is then run again with those.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector
from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.actions import Mask, admit, is_outside
from wassprop_gym.estimation.belief import (
    extend_history,
    extend_trail,
    recalls_all,
    update_belief,
)
from wassprop_gym.estimation.model import Model
from wassprop_gym.estimation.model_test import assumptions_hold, update_test
from wassprop_gym.estimation.readings import (
    BLURRED,
    IDLE,
    MISSED,
    RESET,
    REVIEW,
    STEP,
    Measurement,
    Readings,
)
from wassprop_gym.estimation.scene import UPCOMING, scene_of
from wassprop_gym.lookahead.bound import look_ahead
from wassprop_gym.lookahead.boxes import write_boxes
from wassprop_gym.lookahead.forecast import Situation
from wassprop_gym.runtime.environments import Environment, Scratch
from wassprop_gym.runtime.measuring import doubt_hidden, measure_state
from wassprop_gym.runtime.reports import Reports, write_report
from wassprop_gym.runtime.trace_validation import Coverage, note_novelty
from wassprop_gym.shield.budget import (
    ALARM,
    BLURRY,
    UNSEEN,
    VIOLATED,
    end_promise,
    open_budget,
    steps_ahead,
)
from wassprop_gym.shield.choice import (
    ADOPTS,
    UNCERTIFIED,
    choose,
    continues,
    follow_action,
    forget_choice,
    keep_reason,
    renew_plan,
)
from wassprop_gym.shield.projection import Problem, way_out
from wassprop_gym.tubes.balls import BallWork
from wassprop_gym.tubes.calibrated import count_surprise, has_left_tube
from wassprop_gym.tubes.interface import THOROUGH, Checker, Plans, assess, check, step_risk
from wassprop_gym.tubes.outline import show_plan
from wassprop_gym.tubes.rollout import RolloutWork

OBSERVE, CHOOSE, ASSESS, SAFEST, REASON = range(5)  # the jobs
PROMISES, UNSAFE_CHOICE = range(2)  # the entries of `Memory.notices`


@by_reference
class Memory(NamedTuple):
    """What all threads share."""

    model: Model
    environments: Roster
    readings: Readings
    reports: Reports
    coverage: Coverage
    notices: NDArray[np.int64]  # for Python: news of a promise; a row with an uncertified choice


@by_reference
class Queries(NamedTuple):
    """A row for each question about an action. A kernel clears `waiting` when it has answered."""

    envs: NDArray[np.int64]
    actions: Array
    waiting: Mask
    answers: Array  # the action that was chosen, or judged
    risks: Array
    certified: Mask


def pose(envs: ArrayLike, actions: Array) -> Queries:
    count, rows = len(actions), np.array(actions, dtype=np.float64, order="C")
    owners, verdicts = (
        np.full(count, envs, dtype=np.int64),
        (np.zeros(count), np.zeros(count, bool)),
    )
    return Queries(owners, rows, np.ones(count, bool), np.zeros_like(rows), *verdicts)


class Means(NamedTuple):
    """A thread works with `balls`, or else `tubes` and `rollout`. A kernel has no `python`."""

    memory: Memory
    scratch: Scratch
    balls: BallWork | None
    tubes: Roster | None
    rollout: RolloutWork | None
    python: Any


@driver
def _plans(tubes: Roster | None, rollout: Any, index: int, ahead: int) -> Plans | None:
    if tubes is None:
        return None
    return Plans(member(tubes, index), rollout, ahead)


@driver
def _checker(means: Means, index: int, env: Environment) -> Checker:
    forecast = means.scratch.forecast
    scene = scene_of(
        env.earlier if env.spec.clock[0] == UPCOMING else env.spec, means.scratch.thread
    )
    forecast.progress[0]["reusable"], forecast.progress[0]["deferred"] = -1, False
    now = Situation(means.memory.model, index, env.belief, scene, forecast, means.python)
    level = env.estimate.status[0]["level"] if now.model.observer.active else index
    plans = _plans(means.tubes, means.rollout, level, steps_ahead(env.budget))
    return Checker(now, env.plan, means.balls, plans)


@driver
def _take_in(means: Means, index: int, env: Environment, row: int) -> bool:
    """Measure, pay for the step, test the model, and update the belief."""
    model, readings, scratch = means.memory.model, means.memory.readings, means.scratch
    fresh, checker, risk = readings.events[row] == RESET, _checker(means, index, env), 0.0
    sensed = model.observer.active
    unseen = (readings.sights[row] == MISSED and not sensed) or not model.measured
    if fresh:
        forget_choice(env.choice, env.plan, model.actions.rest)
        env.budget.status[0]["promised"] = False
        open_budget(env.budget)
    else:
        adopted = env.choice.outcome[0]["pending"] and env.choice.outcome[0]["kind"] == ADOPTS
        risk = step_risk(
            checker,
            readings.applied[row],
            env.choice.action[: len(env.choice.action) * adopted],
            unseen,
        )
        if scratch.forecast.progress[0]["deferred"]:
            return False
        follow_action(checker, env.choice, env.budget, readings.applied[row], scratch.search)
    totals, clock, applied = env.totals[0], env.spec.clock, env.choice.applied
    # An estimate's doubt counts for each step, but only once in their sum: its fee at the start.
    totals["step_risk"] = 0.0 if fresh else min(risk + env.belief.facts[0]["doubt"], 1.0)
    totals["risk_spent"] = (
        model.observer.ladder.chances[0] if fresh else totals["risk_spent"] + risk
    )
    clock[0] = 0 if fresh else clock[0] + 1
    scene, certified = scene_of(env.spec, scratch.thread), env.choice.outcome[0]["certified"]
    measure_state(model, readings, row, env, scratch)
    if not fresh:
        _test_calibration(checker.plans, env, scratch.seen)
    update_test(
        model,
        env.test,
        applied,
        scratch.seen,
        env.belief.offered,
        fresh,
        certified,
        scene,
        scratch.spans,
    )
    if unseen and not fresh:
        extend_trail(model, env.belief, applied, risk)
    update_belief(model, env.belief, scratch.seen, fresh, scratch.forecast.tube, scratch.terms)
    extend_history(env.belief, applied, fresh)
    if sensed or model.shown < len(env.estimate.state):
        doubt_hidden(model, env)
    if len(env.plan.widths):
        _leave_plan(checker.plans, env)
    return True


@driver
def _test_calibration(plans: Plans | None, env: Environment, seen: Measurement) -> None:
    if plans is not None:
        _count_surprise(plans.tube.calibrated, plans, env, seen)


@driver
def _count_surprise(source: Any, plans: Plans, env: Environment, seen: Measurement) -> None:
    if source is not None:
        planner, work = plans.tube.planner, plans.work.calibrated
        if recalls_all(env.belief) and not env.test.findings[0]["alarm"]:
            count_surprise(planner, source, env.belief, env.choice.applied, seen, env.test, work)


@driver
def _leave_plan(plans: Plans | None, env: Environment) -> None:
    """A calibrated tube is left now and then, and its plan says nothing after that."""
    if plans is not None:
        if has_left_tube(plans.tube.planner, env.plan, env.belief):
            env.plan.head[0]["life"] = 0.0


@driver
def _outgrows(plans: Plans | None, env: Environment) -> bool:
    """Tell whether a measurement leaves the tube too little headroom for the next ones."""
    outgrown = False
    if plans is not None:
        for i in range(len(env.test.last)):
            needed = env.test.forgiven[i] + 1e-8 * abs(env.test.last[i])
            outgrown = outgrown or needed > plans.tube.planner.reading[i]
    return outgrown


@driver
def _review(checker: Checker, env: Environment, memory: Memory, scratch: Scratch) -> None:
    """End the promise if an assumption has broken, and plan afresh if the plan's own have."""
    if not env.belief.facts[0]["point"]:
        env.plan.head[0]["life"] = 0.0
        end_promise(env.budget, UNSEEN)
    if memory.model.history and not env.belief.facts[0]["exact"]:
        end_promise(env.budget, BLURRY)
    if not assumptions_hold(env.test):
        end_promise(env.budget, ALARM)
    env.totals[0]["outgrown"] = _outgrows(checker.plans, env)
    if checker.plans is not None and not env.totals[0]["outgrown"]:
        renew_plan(checker, env.choice, env.budget, scratch.search)
    if env.test.findings[0]["violated"]:
        end_promise(env.budget, VIOLATED)
    if env.totals[0]["outgrown"] or env.budget.status[0]["news"]:
        memory.notices[PROMISES] = 0


@driver
def _look_ahead(
    balls: BallWork | None,
    plans: Plans | None,
    checker: Checker,
    env: Environment,
    means: Means,
    row: int,
) -> tuple[float, float, int]:
    """Return the risk, the chance of reaching a target and the steps, and write the boxes."""
    now, reports, found = checker.now, means.memory.reports, (1.0, 0.0, checker.now.model.horizon)
    low, high = reports.path_low[row], reports.path_high[row]
    if balls is not None:
        risk, reach = look_ahead(now, env.choice.applied)
        write_boxes(now.model, now.scene, now.forecast, low, high)
        found = 1.0 if now.model.rests else risk, reach, now.model.horizon
    if plans is not None:
        promised, action = env.budget.status[0]["promised"], means.scratch.search.trial
        head = env.plan.head[0]  # a calibrated plan may be in force without a promise
        promised = promised or (len(env.plan.widths) > 0 and head["age"] < head["life"])
        found = show_plan(checker, plans, promised, action, low, high)
        if found[0] > now.model.max_risk:
            keep_reason(plans, env.choice)
    return found


@driver
def _needs_balls(tubes: Roster | None, env: Environment, readings: Readings, row: int) -> bool:
    """Plans start from a measured state. Any other ball takes the monitor's methods."""
    facts, event = env.belief.facts[0], readings.events[row]
    before = event != RESET and not facts["point"] and (event == REVIEW or facts["lost"] < 1)
    unseen = event != REVIEW and readings.sights[row] > BLURRED and not len(env.estimate.spread)
    return tubes is not None and (before or unseen)


@driver
def observe(means: Means, row: int) -> bool:
    """Take in a reading, review the promise, look ahead, and report."""
    memory, readings = means.memory, means.memory.readings
    index = readings.envs[row]
    env = member(memory.environments, index)
    if _needs_balls(means.tubes, env, readings, row):
        return False
    if readings.events[row] <= STEP:
        if not _take_in(means, index, env, row):
            return False
        readings.events[row] = REVIEW
        note_novelty(memory.coverage, env.test, env.choice.applied, index)
    checker = _checker(means, index, env)
    if memory.model.rests:
        _review(checker, env, memory, means.scratch)
    risk, reach, steps = _look_ahead(checker.balls, checker.plans, checker, env, means, row)
    if checker.now.forecast.progress[0]["deferred"]:
        return False
    write_report(
        memory.model,
        env,
        checker.now.scene,
        checker.now.forecast,
        risk,
        reach,
        steps,
        memory.reports,
        row,
    )
    # Balls have taken in a measured state for a shield with plans, which must look ahead too.
    handed_back = memory.model.rests and means.tubes is None and env.belief.facts[0]["point"]
    readings.events[row] = REVIEW if handed_back else IDLE
    return not handed_back


@driver
def answer(means: Means, job: int, queries: Queries, row: int) -> bool:
    """Choose for a proposal, or judge an action, perhaps keeping the reason, or the safest one."""
    model, search, index = means.memory.model, means.scratch.search, queries.envs[row]
    env, action = member(means.memory.environments, index), queries.answers[row]
    checker, trusted = _checker(means, index, env), assumptions_hold(env.test)
    if job == CHOOSE:
        choose(checker, env.choice, queries.actions[row], trusted, search)
        copy_vector(env.choice.action, action)
        if env.choice.outcome[0]["kind"] == UNCERTIFIED and trusted:
            means.memory.notices[UNSAFE_CHOICE] = row
        return not checker.now.forecast.progress[0]["deferred"]
    copy_vector(queries.actions[row], action)
    if job == SAFEST:
        way_out(Problem(checker, search, env.choice.allowed, env.choice.plan))
        copy_vector(search.best, action)
    copy_vector(action, search.goal)
    admit(model.actions, search.goal)
    risk, certified = assess(checker, search.goal)
    if job == REASON:
        check(checker, search.goal, THOROUGH)
        keep_reason(checker.plans, env.choice)
    if model.shielded:
        certified = certified or (model.promises and continues(checker, search.goal, search))
        copy_vector(search.goal, action)
    elif is_outside(model.actions, action):  # an environment may take it as it is, or clip it
        as_given = assess(checker, action)
        risk, certified = max(risk, as_given[0]), certified and as_given[1]
    queries.risks[row], queries.certified[row] = risk, certified and trusted
    return not checker.now.forecast.progress[0]["deferred"]


@driver
def run_rows(
    job: int,
    memory: Memory,
    queries: Queries,
    tubes: Roster | None,
    scratch: Scratch,
    balls: BallWork | None,
    rollout: RolloutWork | None,
    first: int,
    stop: int,
    python: Any,
) -> int:
    """Do a job for the rows that wait for it. Return how many are left."""
    means, left = Means(memory, scratch, balls, tubes, rollout, python), 0
    for row in range(first, stop):
        if job == OBSERVE:
            left += memory.readings.events[row] != IDLE and not observe(means, row)
        elif queries.waiting[row] or (job == CHOOSE and len(queries.waiting) == 1):
            queries.waiting[row] = not answer(means, job, queries, row)
            left += queries.waiting[row]
    return left
