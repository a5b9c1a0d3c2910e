"""The path bound: follow the funnel, price its faces, and search for the best level.

Every level gives a sound bound. A rarer level makes a wider funnel, which costs less to leave, but
has larger remainders. A map that is affine in the state needs no funnel, and takes one pass.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import interpreted, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.hazards import Hazards
from wassprop_gym.methods.path.between import list_flow_faces
from wassprop_gym.methods.path.blame import Blame, empty_blame, note_sides, share_strain
from wassprop_gym.methods.path.faces import (
    Faces,
    Sight,
    count_faces,
    empty_faces,
    empty_sight,
    has_target,
    list_faces,
)
from wassprop_gym.methods.path.funnel import (
    KICKS,
    Funnel,
    add_source,
    empty_funnel,
    enough_deviations,
    measure_axes,
    open_funnel,
)
from wassprop_gym.methods.path.maps import PathMap
from wassprop_gym.methods.path.matrices import factor
from wassprop_gym.methods.path.outline import Outline, empty_outline, outline_rest, outline_step
from wassprop_gym.methods.path.pricing import (
    Ledger,
    empty_ledger,
    price,
    split_margins,
    threat,
    weight_for,
)
from wassprop_gym.methods.path.relaxation import place_inputs, relax
from wassprop_gym.methods.path.sources import Source, empty_source, read_source
from wassprop_gym.methods.path.step import Linear, apply_forms, empty_linear

_GAUSSIAN_SHARE = 0.08  # of a funnel's level
_PASS = np.dtype(
    [
        *((name, "f8") for name in ("level", "tails", "strain")),
        ("worst", "f8"),  # the largest `_rough_cost` of a face so far
        ("faces", "i8"),
        ("ranked", "i8"),  # how many of them `worst` has seen
        ("last", "i8"),  # the last step with a finite funnel whose centre crosses no face
        ("overflow", "i8"),  # the first step without a finite funnel, or -1
        ("arrival", "i8"),  # the most promising step for being in a target, or -1
        ("goal_faces", "i8"),
        ("faces_before", "i8"),  # those of the hazards, up to the arrival
        ("gaussian", "?"),
        ("seeks", "?"),  # an arrival is looked for
    ],
    align=True,
)


@by_reference
class PathModel(NamedTuple):
    """What is bounded, and how hard to try."""

    plant: PathMap  # takes the plan's actions
    loop: PathMap  # takes over after them
    noise: Balls
    max_risk: float
    passes: int  # the most that one search makes
    covers: float  # the most faces that one pass covers one by one
    deciding: bool = False  # the search stops at a verdict, and a pass at the first hazard it meets
    drawn: bool = False  # a `sure` start is also off by a draw within its ball's radius and shape


class Course(NamedTuple):
    """One question about a model. The path takes `given` actions from a plan, then the loop."""

    given: int
    steps: int
    first: int  # the first step whose violations count
    clock: int  # the steps since the specification was given
    sure: bool  # the start is surely within its ball's `spreads` of its mean


@by_reference
class PathWork(NamedTuple):
    """One thread's memory. `outline` and `risks` are results."""

    outline: Outline
    risks: Array  # a bound on a violation up to each step
    start: Source
    noise: Source
    funnel: Funnel
    linear: Linear
    sight: Sight
    faces: Faces
    goal: Faces
    ledger: Ledger
    latest: NDArray[Any]
    blame: Blame  # a result too, if the model is `deciding`


@kernel
def _most_chords(model: PathModel) -> int:
    return max(len(model.plant.waypoints) - 2, len(model.loop.waypoints) - 2, 0)


def faces_per_step(model: PathModel, hazards: Hazards) -> int:
    """Return the most faces of one step. Each end of each chord of an ODE has its own."""
    return count_faces(hazards) * (1 + 2 * interpreted(_most_chords)(model))


def empty_path_work(model: PathModel, hazards: Hazards, steps: int, room: int = 0) -> PathWork:
    """`room` is the number of sure errors that are followed one by one, if more than usual."""
    dim, faces = model.plant.graph.state_dim, count_faces(hazards)
    nodes = max(len(each.nodes) for each in (model.plant.graph, model.loop.graph, hazards.features))
    return PathWork(
        empty_outline(steps, dim),
        np.ones(steps + 1),
        empty_source(dim),
        empty_source(dim),
        empty_funnel(dim, max(room, 48 + 4 * dim)),
        empty_linear(nodes, dim),
        empty_sight(hazards),
        empty_faces((steps + 2) * faces_per_step(model, hazards) + 1, dim),
        empty_faces(faces + 1, dim),
        empty_ledger(steps, dim),
        np.zeros(1, _PASS),
        empty_blame(dim),
    )


@kernel
def _share_level(model: PathModel, course: Course, level: float, work: PathWork) -> float:
    """Share a level among the Gaussian part, the start and the steps. Return `deviations`."""
    start, noise, latest = work.start.head[0], work.noise.head[0], work.latest[0]
    first, later = start["size"], noise["size"] * course.steps
    share = (
        0.0 if first == 0 else 1.0 if later == 0 else min(max(first / (first + later), 1e-6), 0.7)
    )
    latest["level"], latest["gaussian"] = level, start["gaussian"] and noise["gaussian"]
    latest["tails"] = level * (_GAUSSIAN_SHARE if first + later > 0 else 1.0)
    spends, kicks = work.ledger.spends, level - latest["tails"]
    spends[:] = kicks * (1 - share) / course.steps if later > 0 else 0.0
    spends[0] = kicks * share
    directions = max(model.plant.directions, model.loop.directions) + len(work.start.mean)
    directions += work.sight.features.directions
    directions += _most_chords(model) * (work.sight.features.directions + 2 * len(work.start.mean))
    return enough_deviations(latest["tails"], directions * (course.steps + 1.0), latest["gaussian"])


@kernel
def _rough_cost(faces: Faces, first: int, stop: int, level: float) -> float:
    worst = 0.0
    for face in faces.rows[first:stop]:
        z = max(face["margin"], 0.0) / (face["deviation"] + 1e-300)
        worst = max(worst, threat(face) * level / 2 + 0.1 * math.exp(-z * z / 2))
    return worst


@kernel
def _keep_faces(work: PathWork, count: int, step: int) -> bool:
    """Add the newly listed faces to a step's, unless the funnel's centre crosses one."""
    latest, faces = work.latest[0], work.faces
    for k in range(latest["faces"], count):
        faces.rows[k]["step"] = step
        if not faces.rows[k]["margin"] > -faces.rows[k]["deviation"]:
            return False
    latest["faces"] = max(count, latest["faces"])
    return count >= 0


@kernel
def _note_step(hazards: Hazards, course: Course, step: int, best: float, work: PathWork) -> float:
    """List a step's faces, and keep a target's if they beat the `best` score. Return that."""
    latest, funnel, faces, forms = work.latest[0], work.funnel, work.faces, work.linear.forms
    clock, before = course.clock + step, latest["faces"]
    count = list_faces(hazards, clock, funnel, False, work.sight, forms, faces, before)
    if not _keep_faces(work, count, step):
        return best
    latest["last"] = step
    if not latest["seeks"]:
        return best
    stop = list_faces(hazards, clock, funnel, True, work.sight, forms, faces, count)
    if stop < 0:
        return best
    latest["worst"] = max(
        latest["worst"], _rough_cost(faces, latest["ranked"], count, latest["level"])
    )
    latest["ranked"] = count
    score = latest["worst"] + _rough_cost(faces, count, stop, latest["level"])
    if not score < best:
        return best
    latest["arrival"], latest["goal_faces"], latest["faces_before"] = step, stop - count, count
    _copy_faces(faces, count, work.goal, 0, stop - count, step)
    return score


@kernel
def _copy_faces(
    source: Faces, first: int, target: Faces, place: int, count: int, step: int
) -> None:
    for k in range(count):
        old, new = source.rows[first + k], target.rows[place + k]
        new["margin"], new["deviation"], new["kicks"] = (
            old["margin"],
            old["deviation"],
            old["kicks"],
        )
        new["step"] = step
        for j in range(source.normals.shape[1]):
            target.normals[place + k, j] = source.normals[first + k, j]


@kernel
def _follow(
    model: PathModel,
    hazards: Hazards,
    errors: Array,
    plan: Array,
    course: Course,
    level: float,
    outlined: bool,
    work: PathWork,
) -> None:
    """Make one pass, from a start that is also off by `errors`. Write the outline if `outlined`."""
    funnel, ledger, latest, dim = work.funnel, work.ledger, work.latest[0], len(errors)
    open_funnel(funnel, work.start.mean, errors, _share_level(model, course, level, work))
    add_source(funnel, work.start, ledger.spends[0])
    work.linear.forms.relied[0], latest["worst"], latest["ranked"] = False, 0.0, 0
    latest["faces"], latest["last"], latest["overflow"], latest["arrival"] = (
        0,
        course.first - 1,
        -1,
        -1,
    )
    latest["strain"], best, spent = (0.0 if measure_axes(funnel) else math.inf), math.inf, 0.0
    for step in range(course.steps + 1):
        clear = step == latest["last"] + 1
        if step > 0:
            taken, forms = model.plant if step <= course.given else model.loop, work.linear.forms
            place_inputs(taken, funnel, plan[min(step, len(plan)) - 1], forms)
            relax(taken.graph, funnel, forms)
            if clear and len(taken.waypoints):
                clock, before = course.clock + step - 1, latest["faces"]
                count = list_flow_faces(
                    hazards, clock, taken, funnel, forms, work.sight, work.faces, before
                )
                clear = _keep_faces(work, count, step - 1)
            if model.deciding:
                note_sides(funnel, work.blame)
            spend = ledger.spends[step]
            latest["strain"] += apply_forms(taken, work.noise, spend, funnel, work.linear)
            if model.deciding and latest["strain"] < math.inf:
                share_strain(taken.graph, forms, funnel.head[0]["pinned"], work.blame)
        if not latest["strain"] < math.inf:
            latest["overflow"] = step
            if outlined:
                outline_rest(work.outline, step)
            return
        for i in range(dim):
            for j in range(dim):
                ledger.matrices[step, i, j] = work.linear.matrix[i, j]
                ledger.kicks[step, i, j] = funnel.shapes[i, j, KICKS]
        if clear:
            best = _note_step(hazards, course, step, best, work)
        spent += ledger.spends[step]
        if outlined:
            outline_step(work.outline, step, funnel, spent, latest["gaussian"], model.plant.limits)
        if step > latest["last"] and step >= course.first and (model.deciding or not outlined):
            if outlined:
                outline_rest(work.outline, step + 1)
            return


@kernel
def _price_pass(
    model: PathModel, missing: bool, enough: float, work: PathWork
) -> tuple[float, float]:
    """Bound the chance of a violation or, if `missing`, of not arriving safely, once.

    Also estimate what the faces would cost without a funnel. Any bound up to `enough` will do.
    """
    latest, faces = work.latest[0], work.faces
    count, last, relied = latest["faces"], latest["last"], work.linear.forms.relied[0]
    if missing:
        last, count = latest["arrival"], latest["faces_before"] + latest["goal_faces"]
        _copy_faces(work.goal, 0, faces, latest["faces_before"], latest["goal_faces"], last)
    kicks, fee = latest["level"] - latest["tails"], latest["tails"] if relied else 0.0
    tails, covering = split_margins(faces, count, kicks, latest["gaussian"])
    weight = covering = covering * (1 + 1e-9)
    if fee + tails + kicks * covering > enough and tails < 1 and covering < math.inf:
        weight = weight_for(faces, count, 1.0 if relied else 0.003 * covering, model.covers)
    least = 1.0 if relied else 0.0
    risk = price(faces, count, last, max(weight, least), work.ledger)
    own = tails + kicks * covering / 2
    if max(weight, least) < covering:
        own = tails + (risk - tails - kicks * weight) / (1 - weight / covering)
        if not risk <= tails + kicks * covering:
            risk = price(faces, count, last, covering, work.ledger)
    work.ledger.costs[0] += fee
    return risk + fee, min(own, risk)


@kernel
def _widening(funnel: Funnel, strain: float) -> float:
    """Guess how many times further the kicks may reach, before the remainders run away."""
    share = 1e-30
    for i in range(len(funnel.widths)):
        share = max(share, funnel.extents[i, 1] / funnel.widths[i])
    return max(1 + (0.7 / (strain + 1e-30) - 1) / share, 1.6)


@kernel
def _next_level(level: float, risk: float, own: float, widening: float, wide: float) -> float:
    """Propose a level, from the best so far and one that proved too `wide`. Return 0 to stop."""
    if not risk < 1:
        return math.sqrt(level) if level < 0.2 else 0.0
    proposal = 0.15 * own
    if proposal < level:
        proposal = max(proposal, level / widening**2, 1e-60)
    if proposal < 1.5 * wide:
        proposal = math.sqrt(wide * level) if level > 2.2 * wide else math.sqrt(level * risk)
    return 0.0 if 0.75 * level < proposal < 1.3 * level else min(proposal, 0.5)


@kernel
def bound_path(
    model: PathModel,
    hazards: Hazards,
    balls: Balls,
    slot: int,
    plan: Array,
    course: Course,
    hasty: bool,
    work: PathWork,
) -> tuple[float, float, float, int]:
    """Bound the path from a ball, leaving out that ball's `escaped`. `plan` has at least one row.

    Return the risk; a smooth estimate of the least risk that any level gives, which is no bound;
    and a bound on the chance of not being safely in a target at a step, with that step. Fill
    `work.outline` and `work.risks`. A `hasty` call does neither, and leaves the target alone. It
    stops once the risk is known to be within `max_risk`, or has no chance of that. Any call saves
    its last pass if the bound is well within `max_risk` already.
    """
    read_source(model.noise, 0, work.noise, work.funnel.matrices)
    read_source(balls, slot, work.start, work.funnel.matrices)
    errors, latest, max_risk = work.outline.errors, work.latest[0], model.max_risk
    for i in range(len(errors)):
        errors[i] = balls.spreads[slot, i] if course.sure else 0.0
    latest["seeks"] = not hasty and has_target(hazards)
    if course.sure and not model.drawn:
        work.start.shape[:] = 0.0
        work.start.head[0]["size"] = 0.0
    factor(work.start.shape, work.ledger.roots[0])
    factor(work.noise.shape, work.ledger.roots[1])
    risk, guess, missed, arrival = 1.0, 1.0, 1.0, -1
    work.risks[:] = 1.0
    work.outline.head[0]["level"] = first = min(max(0.98 * max_risk, 1e-100), 0.5)
    work.outline.head[0]["overflow"] = -1
    if not work.start.head[0]["size"] + work.noise.head[0]["size"] < math.inf:
        outline_rest(work.outline, 0)
        return risk, guess, missed, arrival
    arrives = -1.0  # a level at which the funnel's centre enters a target
    for missing in range(1 if hasty else 2):
        level, wide = (arrives if missing else first), 0.0
        best, best_level, best_own, widening = math.inf, level, 1.0, 1.0
        for turn in range(model.passes if level > 0 else 0):
            outlined = turn == 0 and not (missing or hasty)
            if not (missing and turn == 0 and level == latest["level"]):
                _follow(model, hazards, errors, plan, course, level, outlined, work)
            found = own = 1.0
            if not missing:
                found, own = _price_pass(model, False, max_risk if hasty else 0.0, work)
                total = 0.0
                for step in range(latest["last"] + 1):
                    total += work.ledger.costs[step]
                    work.risks[step] = min(work.risks[step], total)
                found, own = (found, own) if latest["last"] == course.steps else (1.0, 1.0)
                risk, guess = min(risk, found), min(guess, own)
                arrives = level if latest["arrival"] >= 0 else arrives
            elif latest["arrival"] >= 0:
                found, own = _price_pass(model, True, 0.0, work)
                missed, arrival = (
                    (found, latest["arrival"]) if found < missed else (missed, arrival)
                )
            if found < best or not best < 1:
                wide = best_level if best_level < level else wide
                best, best_level, best_own = found, level, own
                widening = _widening(work.funnel, latest["strain"])
            elif level < best_level:
                wide = level
            else:
                break
            level = _next_level(best_level, best, best_own, widening, wide)
            decided = hasty and (risk <= max_risk or guess > 3 * max_risk)
            decided |= turn + 2 == model.passes and best <= max_risk / 2
            decided |= model.deciding and not max_risk < best < 1
            if level == 0 or decided or not work.linear.forms.relied[0]:
                break
    for step in range(course.steps - 1, -1, -1):
        work.risks[step] = min(work.risks[step], work.risks[step + 1])
    return risk, min(guess, risk), missed, arrival
