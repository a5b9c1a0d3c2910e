"""Find the certified action nearest to a proposal: steer by linear constraints, and then verify.

    minimise |u - proposal|   subject to   margin(u) >= 0,   u within the limits.

A check lists the constraints that bind it. They are linearised in the action, and the proposal is
projected onto those. Mostly the first projection is certified. If the projections stall, the search
goes on from any certified action, by bisection. Discrete actions are tried nearest first.

All this only steers. An action is chosen in `_attempt` alone, after exactly that action has been
certified, as clipped and cast. A wrong guess elsewhere costs closeness, and never safety.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.vectors import copy_vector, distance
from wassprop_gym._jit.compile import entry
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.clearance.verdict import MOST_NEAR
from wassprop_gym.dynamics.actions import Actions, Mask, admit, obey, place, range_of
from wassprop_gym.tubes.interface import (
    STEERING,
    VERDICT,
    Checker,
    backup_action,
    check,
    checked_plan,
    list_constraints,
    margins_at,
    recovers_by_estimate,
    regions_entered,
    shortfall,
)
from wassprop_gym.tubes.plan import Plan, keep_plan

_RESOLUTION = 0.008  # of the diagonal of the action limits
_WORTH = 0.06  # the least gain in distance that a scan looks for, likewise
_BEYOND = 0.05  # how far a search starts from the last answer, likewise
# In resolutions: how far inside a cut a projection aims; how far slopes are trusted; and the gain
# in distance that is not worth another check.
_AIM, _STRAIGHT, _GAIN = 0.5, 25, 0.7
_NEAR_MISS = -0.5  # the margin of a lattice point whose neighbourhood is worth a look
_ROUNDS, _HALVINGS, _MOST_CUTS = 4, 6, 8
_PATIENCE = 3  # steps of a calibrated plan, after which more is tried to find a new one
_TALLY = np.dtype(
    [
        ("distance", "f8"),  # from the best action to the goal; infinite if there is none
        ("reach", "f8"),  # from the backup's action, of an action that has no limit
        ("diagonal", "f8"),
        ("cuts", "i8"),
        ("facing", "i8"),  # the key of the last cut, where a check does not name its constraints
    ]
)


@by_reference
class Search(NamedTuple):
    """One thread's memory."""

    goal: Array  # the proposal, as the environment could receive it
    backup: Array  # the backup's action
    trial: Array
    best: Array  # the nearest certified action so far
    refused: Array  # the last action that failed, if it is nearer than that
    earlier: Array  # the trial before a projection
    nudges: Array
    cuts: Array  # rows `[slope, bound, multiplier]`, for `slope . u >= bound`
    names: NDArray[np.int64]  # of their constraints
    keys: NDArray[np.int64]  # of the last check's near constraints
    margins: Array  # (3, keys): theirs, as checked; and at the trial and beside it, as steered
    slopes: Array
    origin: Array  # the trial at which slopes were last taken
    distances: Array  # of the lattice's points from the goal
    tally: NDArray[Any]  # one record


def empty_search(actions: Actions) -> Search:
    count, dim = actions.lattice.shape
    cuts, names = np.zeros((_MOST_CUTS, dim + 2)), np.zeros(_MOST_CUTS, np.int64)
    goal, backup, trial, best, refused, earlier, nudges, origin = np.zeros((8, dim))
    vectors = goal, backup, trial, best, refused, earlier, nudges
    keys, near = (
        np.zeros(MOST_NEAR, np.int64),
        (np.zeros((3, MOST_NEAR)), np.zeros((MOST_NEAR, dim))),
    )
    return Search(*vectors, cuts, names, keys, *near, origin, np.zeros(count), np.zeros(1, _TALLY))


class Problem(NamedTuple):
    """`plan` receives the plan of the best action. `allowed` is the environment's own mask."""

    checker: Checker
    search: Search
    allowed: Mask
    plan: Plan


@driver
def _attempt(problem: Problem, purpose: int) -> float:
    """Return the trial's margin, and choose it if it is the nearest certified action so far."""
    checker, search, tally = problem.checker, problem.search, problem.search.tally[0]
    admit(checker.now.model.actions, search.trial)
    obey(checker.now.model.actions, problem.allowed, search.trial)
    margin, away = check(checker, search.trial, purpose), distance(search.trial, search.goal)
    if away < tally["distance"]:
        copy_vector(search.trial, search.best if margin >= 0 else search.refused)
        if margin >= 0:
            tally["distance"] = away
            keep_plan(checked_plan(checker.balls, checker.plans, checker), problem.plan)
    return margin


@entry
def _project(actions: Actions, search: Search) -> None:
    """Make the trial the goal's projection on the cuts and the limits, by dual ascent."""
    dim, cuts, count, trial = len(search.goal), search.cuts, search.tally[0]["cuts"], search.trial
    copy_vector(search.goal, trial)
    for k in range(count):
        cuts[k, dim + 1] = 0.0
    for _ in range(30):
        moved = 0.0
        for k in range(count):
            lack, free, whole = cuts[k, dim], 0.0, 0.0
            for j in range(dim):
                lack -= cuts[k, j] * min(max(trial[j], actions.low[j]), actions.high[j])
                free += cuts[k, j] ** 2 if actions.low[j] <= trial[j] <= actions.high[j] else 0.0
                whole += cuts[k, j] ** 2
            change = max(lack / (free if free > 1e-4 * whole else whole), -cuts[k, dim + 1])
            cuts[k, dim + 1] += change
            moved += abs(change) * math.sqrt(whole)
            for j in range(dim):
                trial[j] += change * cuts[k, j]
        if not moved > 1e-4 * search.tally[0]["diagonal"]:
            break
    for j in range(dim):  # a whole number is rounded away from the goal, toward safety
        if actions.counts[j] > 0 and abs(trial[j] - search.goal[j]) > 0.02:
            trial[j] = (
                np.ceil(trial[j] - 0.02) if trial[j] > search.goal[j] else np.floor(trial[j] + 0.02)
            )
    admit(actions, trial)


@driver
def _row_of(search: Search, key: int) -> int:
    """Return the row of a constraint's cut, or the count of the cuts if it has none."""
    row = 0
    while row < search.tally[0]["cuts"] and search.names[row] != key:
        row += 1
    return row


@driver
def _face_of(search: Search, slope: Array) -> int:
    """Return the row of a cut that faces about the same way, or else the count of the cuts."""
    for row in range(search.tally[0]["cuts"]):
        along = 0.0
        for j in range(len(slope)):
            along += slope[j] * search.cuts[row, j]
        if along > 0.7 * _length(slope) * _length(search.cuts[row, : len(slope)]):
            return row
    return int(search.tally[0]["cuts"])


@driver
def _linearize(problem: Problem, count: int) -> None:
    """Give the last check's constraints cuts with their slopes at the trial."""
    checker, search, tally = problem.checker, problem.search, problem.search.tally[0]
    actions, trial, level, moved = checker.now.model.actions, search.trial, 0, search.margins[2]
    if checker.plans is not None:
        margins_at(checker.balls, checker.plans, checker, trial, search.margins[1])
        level = 1
    copy_vector(trial, search.origin)
    for j in range(len(trial)):
        low, high = range_of(actions, search.backup, tally["reach"], j)
        size = max(0.01 * (high - low), min(actions.counts[j], 1.0) if high > low else 0.0)
        nudge = size if trial[j] < (low + high) / 2 else -size
        trial[j] += nudge
        margins_at(checker.balls, checker.plans, checker, trial, moved)
        trial[j] = search.origin[j]
        for k in range(count):
            search.slopes[k, j] = (moved[k] - search.margins[level, k]) / nudge if size else 0.0
    if checker.plans is None:  # the best of several plans has no corners that are worth keeping
        facing = _face_of(search, search.slopes[0]) if checker.now.model.controlled else 0
        search.keys[0] = tally["facing"] = facing
    for k in range(count):
        if 0 < _length(search.slopes[k]) < math.inf:
            row = min(_row_of(search, search.keys[k]), _MOST_CUTS - 1)
            copy_vector(search.slopes[k], search.cuts[row, : len(trial)])
            search.names[row], tally["cuts"] = search.keys[k], max(tally["cuts"], row + 1)


@driver
def _length(slope: Array) -> float:
    total = 0.0
    for j in range(len(slope)):
        total += slope[j] ** 2
    return math.sqrt(total)


@driver
def _move_cut(search: Search, row: int, margin: float, rescales: bool) -> None:
    """Let a cut have this margin at the trial. A secant from the trial before `rescales` it."""
    dim, tally = len(search.goal), search.tally[0]
    slope, aim = search.cuts[row, :dim], _AIM * _RESOLUTION * tally["diagonal"]
    length, along, change, scale = _length(slope), 0.0, 0.0, 1.0
    for j in range(dim):
        along += slope[j] * search.trial[j]
        change += slope[j] * (search.trial[j] - search.earlier[j])
    if rescales and abs(change) > 0.5 * length * distance(search.trial, search.earlier):
        expected = along - search.cuts[row, dim] + aim * length
        scale = min(max(1 + (margin - expected) / change, 0.2), 5.0)
    for j in range(dim):
        slope[j] *= scale
    search.cuts[row, dim] = scale * (along + aim * length) - margin


@driver
def _place_cuts(problem: Problem, margin: float, stale: bool) -> bool:
    """Move cuts to where the last check, at the trial, has found them. Tell whether there is one.

    Slopes are taken again only if they are `stale`, or if the tightest constraint has none.
    """
    search, tally, placed = problem.search, problem.search.tally[0], False
    count = list_constraints(problem.checker.plans, margin, search.keys, search.margins[0])
    if problem.checker.plans is None:
        search.keys[0] = tally["facing"]
    for k in range(count):
        stale |= search.margins[0, k] <= margin and _row_of(search, search.keys[k]) == tally["cuts"]
    if stale and count:
        _linearize(problem, count)
    for k in range(count):
        row = _row_of(search, search.keys[k])
        if row < tally["cuts"]:
            _move_cut(search, row, search.margins[0, k], not stale)
            placed = True
    return placed


@driver
def _follow_cuts(problem: Problem, margin: float) -> bool:
    """Project and verify, from a trial with this margin. Tell whether that ends on the edge."""
    search, tally = problem.search, problem.search.tally[0]
    close, before, tally["cuts"] = _RESOLUTION * tally["diagonal"], margin, 0
    for turn in range(_ROUNDS + 1):
        bent = distance(search.trial, search.origin) > _STRAIGHT * close
        stale = turn == 0 or (
            len(search.goal) > 1 and (bent or turn > 2 or margin < 0.8 * before < 0)
        )
        if not _place_cuts(problem, margin, stale):
            return False
        copy_vector(search.trial, search.earlier)
        _project(problem.checker.now.model.actions, search)
        moved = distance(search.trial, search.earlier)
        gain = distance(search.earlier, search.goal) - distance(search.trial, search.goal)
        if moved == 0 or (margin >= 0 and gain < _GAIN * close and moved < _STRAIGHT * close):
            return margin >= 0
        if distance(search.trial, search.goal) > tally["distance"] + close:  # it has overshot
            for j in range(len(search.trial)):
                search.trial[j] = (search.earlier[j] + search.best[j]) / 2
        if turn < _ROUNDS:
            before, margin = margin, _attempt(problem, STEERING)
    return False


@driver
def _bisect(problem: Problem) -> None:
    """Move the best action toward the last refusal, or the goal, while it is certified."""
    search, tally = problem.search, problem.search.tally[0]
    if not distance(search.refused, search.goal) < tally["distance"]:
        copy_vector(search.goal, search.refused)
    for _ in range(_HALVINGS):
        gap = distance(search.best, search.refused)
        if gap < _RESOLUTION * tally["diagonal"]:
            break
        share = min(0.5, tally["diagonal"] / gap)
        for j in range(len(search.goal)):
            search.trial[j] = search.best[j] + share * (search.refused[j] - search.best[j])
        _attempt(problem, VERDICT)
        if not distance(search.best, search.refused) < gap:
            break


@driver
def _climb(problem: Problem, margin: float) -> bool:
    """Look for a thin certified part beside `search.earlier`, which has missed by this margin."""
    search, actions = problem.search, problem.checker.now.model.actions
    share = 1 / 3 / len(actions.lattice) ** (1 / len(search.goal))
    for _ in range(3):
        for move in range(2 * len(search.goal)):
            low, high = range_of(actions, search.backup, search.tally[0]["reach"], move // 2)
            copy_vector(search.earlier, search.trial)
            search.trial[move // 2] += (2 * (move % 2) - 1) * share * (high - low)
            found = _attempt(problem, VERDICT)
            if found >= 0:
                return True
            if found > margin:
                margin = found
                copy_vector(search.trial, search.earlier)
        share /= 2
    return False


@driver
def _scan(problem: Problem, within: float) -> bool:
    """Try the lattice's points that are so near the goal, nearest first, until one is certified."""
    search, actions = problem.search, problem.checker.now.model.actions
    distances, reach = search.distances, search.tally[0]["reach"]
    for index in range(len(distances)):
        place(actions, search.backup, reach, actions.lattice[index], search.trial)
        obey(actions, problem.allowed, search.trial)
        distances[index] = distance(search.trial, search.goal)
    most = _NEAR_MISS
    while True:
        nearest = 0
        for index in range(len(distances)):
            nearest = index if distances[index] < distances[nearest] else nearest
        if not distances[nearest] < within:
            return most > _NEAR_MISS and _climb(problem, most)
        place(actions, search.backup, reach, actions.lattice[nearest], search.trial)
        skipped, distances[nearest] = distances[nearest] == 0, math.inf
        margin = -math.inf if skipped else _attempt(problem, VERDICT)
        if margin >= 0:
            if most > _NEAR_MISS:
                _climb(problem, most)
            return True
        if margin > most and not actions.listed:
            most = margin
            copy_vector(search.trial, search.earlier)


@driver
def _count_options(problem: Problem) -> int:
    model = problem.checker.now.model
    gentle = model.history > 0 and not model.actions.listed
    return 2 + len(model.actions.extremes) * (3 if gentle else 1)


@driver
def _place_option(problem: Problem, option: int) -> None:
    """Make the trial the backup's action, the one nearest to zero, or one of the extremes.

    Later options go only a part of the way from the backup's action to those. A calibrated tube
    needs them, as it widens with the action.
    """
    search, actions = problem.search, problem.checker.now.model.actions
    copy_vector(actions.rest if option else search.backup, search.trial)
    if option > 1:
        level, index = divmod(option - 2, len(actions.extremes))
        place(
            actions, search.backup, search.tally[0]["reach"], actions.extremes[index], search.trial
        )
        for j in range(len(search.trial) if level else 0):
            search.trial[j] = search.backup[j] + (search.trial[j] - search.backup[j]) / 6**level
        admit(actions, search.trial)
    obey(actions, problem.allowed, search.trial)


@driver
def _worth_less(problem: Problem) -> float:
    """Return the distance from the goal within which another action is worth a look."""
    tally = problem.search.tally[0]
    gain = _WORTH * tally["diagonal"] / math.sqrt(len(problem.search.goal))
    return float(tally["distance"] - gain)


@driver
def _try_other_side(problem: Problem) -> bool:
    """Tell whether an extreme action is far better. An obstacle may be passed on either side."""
    search, nearer = problem.search, _worth_less(problem)
    for option in range(2, 2 + len(problem.checker.now.model.actions.extremes)):
        _place_option(problem, option)
        if 0 < distance(search.trial, search.goal) < _worth_less(problem):
            _attempt(problem, VERDICT)
    return bool(search.tally[0]["distance"] < nearer)


@driver
def _change_one(problem: Problem) -> None:
    """Try the goal with one coordinate from the backup's action, or at a limit.

    A learned plant may saturate, so that no slope shows which coordinate must give way.
    """
    search, actions, tally = problem.search, problem.checker.now.model.actions, problem.search.tally
    for j in range(len(search.goal)):
        low, high = range_of(actions, search.backup, tally[0]["reach"], j)
        for value in (search.backup[j], low, high):
            if 0 < abs(value - search.goal[j]) < tally[0]["distance"]:
                copy_vector(search.goal, search.trial)
                search.trial[j] = value
                _attempt(problem, VERDICT)


@driver
def _polish(problem: Problem) -> None:
    """Give each whole coordinate of the best action the goal's value, where that is certified."""
    search = problem.search
    for j in range(len(search.goal)):
        if problem.checker.now.model.actions.counts[j] > 0 and search.best[j] != search.goal[j]:
            copy_vector(search.best, search.trial)
            search.trial[j] = search.goal[j]
            _attempt(problem, VERDICT)


@driver
def open_search(problem: Problem) -> None:
    """Ask the backup, and measure the actions around its answer."""
    search, model, tally = problem.search, problem.checker.now.model, problem.search.tally[0]
    backup_action(problem.checker, search.backup)
    obey(model.actions, problem.allowed, search.backup)
    tally["reach"], squares = 1.0, 1e-300
    for j in range(len(search.backup) if model.controlled else 0):
        tally["reach"] = max(tally["reach"], 1 + abs(search.backup[j]))
    for j in range(len(search.backup)):
        low, high = range_of(model.actions, search.backup, tally["reach"], j)
        squares += (high - low) ** 2
    tally["diagonal"] = math.sqrt(squares)


@driver
def nearest_safe_action(problem: Problem, last: Array, within: float, persist: bool) -> bool:
    """Search around `search.goal`. Tell whether `search.best` is certified.

    `last` is the last step's answer, or has no entries. Only an action nearer than `within` is of
    use. Unless the search must `persist`, it gives up once the backup's action has failed.
    """
    search, model, tally = problem.search, problem.checker.now.model, problem.search.tally[0]
    tally["distance"] = math.inf
    copy_vector(search.goal, search.trial)
    margin = _attempt(problem, VERDICT)
    if margin >= 0:
        return True
    open_search(problem)
    if model.actions.listed:
        return _scan(problem, within)
    for j in range(len(search.goal)):  # a proposal from afar keeps only its direction
        far = 1e6 * tally["diagonal"]
        search.goal[j] = min(max(search.goal[j], search.backup[j] - far), search.backup[j] + far)
    if len(last) and distance(last, search.goal) > 0:
        # Just beyond the last answer, a check fails early and meets every constraint that binds.
        # The margin of a fixed horizon is far from linear out there.
        share = min(model.rests * _BEYOND * tally["diagonal"] / distance(last, search.goal), 0.5)
        for j in range(len(last)):
            search.trial[j] = last[j] + share * (search.goal[j] - last[j])
        margin = _attempt(problem, STEERING)
    settled = _follow_cuts(problem, margin)
    if settled and len(search.goal) > 1 and not len(last):
        settled = not _try_other_side(problem)
    if model.history > 0 and not settled and len(search.goal) > 1:
        _change_one(problem)
    stuck = model.history > 0 and problem.checker.in_force.head[0]["age"] > _PATIENCE
    for option in range(0 if settled else _count_options(problem) if persist or stuck else 1):
        if tally["distance"] == math.inf:
            _place_option(problem, option)
            _attempt(problem, VERDICT)
    # An action that may hop over obstacles has certified sets with holes.
    for turn in range(1 if model.swept else 2):
        if turn == 1 or (persist and tally["distance"] == math.inf):
            settled = not _scan(problem, _worth_less(problem))
        if not settled and tally["distance"] < within:
            _bisect(problem)
            copy_vector(search.best, search.trial)
            if (
                len(search.goal) > 1
                or distance(search.best, search.refused) > 0.1 * tally["diagonal"]
            ):
                _follow_cuts(problem, _attempt(problem, STEERING))
    if tally["distance"] < math.inf:
        _polish(problem)
    return bool(tally["distance"] < math.inf)


@driver
def way_out(problem: Problem) -> None:
    """Make the best action the one whose plan lacks the least room, whatever was proposed.

    A backup alone would stay put where it is too near a hazard for anything to be certified. But it
    may be right beyond a fixed horizon, so there it gives way only to a plan that is far better.
    So too if a calibrated tube, which errs most where nothing is certified, sees it recover.

    A fixed horizon counts only a plan's deepest intrusion, so there no plan is better that meets a
    hazard which the backup's misses. A car would else leave the road to get out of a forecast.
    """
    search, model = problem.search, problem.checker.now.model
    open_search(problem)
    least, unavoided = math.inf, -1
    for option in range(_count_options(problem)):
        _place_option(problem, option)
        lack = shortfall(problem.checker, search.trial, option > 0)
        entered = regions_entered(problem.checker.balls)
        unavoided = entered if option == 0 and model.controlled else unavoided
        if lack < least and not entered & ~unavoided:
            favoured = option == 0 and model.controlled
            favoured = favoured and (not model.rests or recovers_by_estimate(problem.checker.plans))
            least = lack * (0.5 if favoured else 0.999)
            copy_vector(search.trial, search.best)
        if least == 0:
            break
