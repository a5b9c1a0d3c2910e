"""A shielded step: `choose` an action, let the environment take it, and `observe` what came of it.

A monitor only observes. Each function returns whether it has finished: a kernel leaves off where it
needs Python, which then calls the same function.
"""

from typing import TYPE_CHECKING

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.driving import Roster, driver, member
from wassprop_gym.runtime.actions import admit, cast, obey
from wassprop_gym.runtime.belief import extend_trail, least_lost, turn_into_domain, update_belief
from wassprop_gym.runtime.case import Case, Track
from wassprop_gym.runtime.choice import settle
from wassprop_gym.runtime.evidence import weigh_evidence
from wassprop_gym.runtime.judgement import fall_back, judged_map, set_frame
from wassprop_gym.runtime.lookahead import EITHER, bound_step, look_ahead
from wassprop_gym.runtime.model import Model
from wassprop_gym.runtime.pledge import (
    Resting,
    open_episode,
    pay_step,
    price_backup,
    resting_of,
    review_promise,
)
from wassprop_gym.runtime.readings import IDLE, MISSED, RESET, REVIEW, Readings, measure
from wassprop_gym.runtime.reports import Reports, write_report, write_rest
from wassprop_gym.runtime.scratch import Scratch
from wassprop_gym.runtime.search.nearest import find_nearest
from wassprop_gym.runtime.search.trials import Search
from wassprop_gym.runtime.survey import Survey, note_novelty
from wassprop_gym.runtime.task import UPCOMING, scene_of
from wassprop_gym.runtime.vectors import copy_plan, copy_vector, is_finite

if TYPE_CHECKING:
    from wassprop_gym.runtime.host import Host


@driver
def choose(case: Case, proposed: Array, search: Search) -> bool:
    """Keep a certified proposal, or take the nearest action that is, or else the safest."""
    model, track, choice = case.model, case.track, case.track.choice
    set_frame(case, search.frame)
    _aim(case, proposed, search)
    hopeful = least_lost(track.belief) <= model.max_risk
    certified = hopeful and not track.evidence.findings[0]["alarm"] and find_nearest(case, search)
    if not certified:
        fall_back(case, search.frame, search.chosen)
    if is_deferred(case):
        return False
    verdict = choice.verdict[0]
    verdict["pending"], verdict["certified"], verdict["intervened"] = True, certified, False
    verdict["fixed"] = not (judged_map(case).closed or model.rests)
    for i in range(len(proposed)):
        verdict["intervened"] |= search.chosen[i] != cast(proposed[i], model.actions.bits[i])
    copy_vector(proposed, choice.proposed)
    copy_vector(search.chosen, choice.action)
    copy_plan(search.plan, choice.plan)
    return True


@driver
def observe(
    case: Case,
    pledges: Roster | None,
    scratch: Scratch,
    readings: Readings,
    reports: Reports,
    row: int,
) -> bool:
    """Measure, price the step, test the model, update the belief, look ahead, and report."""
    model, track, seen, event = case.model, case.track, scratch.seen, readings.events[row]
    if event != REVIEW:
        fresh = event == RESET
        applied = model.actions.rest if fresh else readings.applied[row]
        measure(readings, row, seen)
        turn_into_domain(model, seen)
        unseen = readings.sights[row] == MISSED or not model.measured
        step_risk = 0.0 if fresh else bound_step(case, applied, unseen)
        if is_deferred(case):
            return False
        _pay(case.resting, case, applied, fresh)
        _pass_time(track, step_risk, fresh)
        case = open_case(model, case.env, track, pledges, scratch, case.host)
        settle(track.choice, track.kept, applied, fresh)
        weigh_evidence(model, track.evidence, applied, seen, fresh, case.scene, scratch.spans)
        if unseen and not fresh:
            extend_trail(model, track.belief, applied, step_risk)
        update_belief(model, track.belief, seen, fresh, case.outlook.tube, scratch.terms)
        readings.events[row] = REVIEW
    risk, reach = look_ahead(case)
    if is_deferred(case):
        return False
    write_report(model, track, case.scene, case.outlook, risk, reach, reports, row)
    _look_to_rest(case.resting, case, risk, reports, row)
    readings.events[row] = IDLE
    return True


@driver
def open_case(
    model: Model,
    env: int,
    track: Track,
    pledges: Roster | None,
    scratch: Scratch,
    host: "Host | None",
) -> Case:
    upcoming, thread = track.task.clock[0] == UPCOMING, scratch.thread
    scene = scene_of(track.earlier if upcoming else track.task, thread)
    progress = scratch.outlook.progress[0]
    progress["reusable"], progress["leader"], progress["deferred"] = -1, EITHER, False
    progress["trust"] = 0.0
    resting = resting_of(pledges, env, thread, upcoming)
    return Case(model, env, track, scene, scratch.outlook, resting, host)


@driver
def is_deferred(case: Case) -> bool:
    return bool(case.outlook.progress[0]["deferred"])


@driver
def _aim(case: Case, proposed: Array, search: Search) -> None:
    """Make the goal the proposal as it could be received, or the anchor if it is no number."""
    copy_vector(proposed, search.goal)
    admit(case.model.actions, search.goal)
    obey(case.model.actions, case.track.choice.allowed, search.goal)
    if not is_finite(search.goal):
        copy_vector(search.frame.anchor, search.goal)


@driver
def _pay(resting: Resting | None, case: Case, applied: Array, fresh: bool) -> None:
    if resting is not None:
        if fresh:
            open_episode(resting.pledge)
        elif case.model.shielded:
            pay_step(resting.pledge, case.track.belief, case.scene, resting.desk, applied)


@driver
def _look_to_rest(
    resting: Resting | None, case: Case, shown: float, reports: Reports, row: int
) -> None:
    """Review the promise, and report the risk of the backup's plan in place of the tube's."""
    if resting is not None:
        pledge, desk, track = resting.pledge, resting.desk, case.track
        review_promise(pledge, track.belief, track.evidence, case.scene, desk)
        risk, steps = price_backup(pledge, track.belief, case.scene, desk, shown)
        write_rest(pledge.account, risk, steps, reports, row)


@driver
def _pass_time(track: Track, step_risk: float, fresh: bool) -> None:
    risks, clock = track.risks[0], track.task.clock
    risks["step"], risks["spent"] = step_risk, 0.0 if fresh else risks["spent"] + step_risk
    clock[0] = 0 if fresh else clock[0] + 1


@driver
def observe_rows(
    model: Model,
    tracks: Roster,
    pledges: Roster | None,
    readings: Readings,
    reports: Reports,
    survey: Survey,
    scratch: Scratch,
    first: int,
    stop: int,
    host: "Host | None",
) -> int:
    """Observe the rows that are not IDLE. Return how many are left to Python."""
    left = 0
    for row in range(first, stop):
        if readings.events[row] != IDLE:
            env = readings.envs[row]
            track = member(tracks, env)
            case = open_case(model, env, track, pledges, scratch, host)
            left += 0 if observe(case, pledges, scratch, readings, reports, row) else 1
            note_novelty(survey, track.evidence, track.choice.applied, env)
    return left
