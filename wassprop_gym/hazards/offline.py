"""The verdicts on the first slot of some balls, for callers in Python."""

import numpy as np

from wassprop_gym._jit.compile import entry, interpreted
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.bounds.geometry import IGNORED, TARGET, Geometry
from wassprop_gym.bounds.probability import complement
from wassprop_gym.hazards.memory import HazardWork, empty_work
from wassprop_gym.hazards.packed import Hazards
from wassprop_gym.hazards.verdicts import ball_risk, judge_means, missing_chance

_RISK, _MISS, _MEANS = range(3)


@entry
def _answer(
    question: int, balls: Balls, hazards: Hazards, step: int, work: HazardWork
) -> tuple[float, bool]:
    """One entry serves all three, since each entry compiles its own copy of what it calls."""
    if question == _RISK:
        return ball_risk(balls, 0, hazards, step, work, True), False
    if question == _MISS:
        return missing_chance(balls, 0, hazards, step, work, True), False
    return judge_means(balls, 0, hazards, step, work)


def _ask(question: int, balls: Balls, hazards: Hazards, step: int) -> tuple[float, bool]:
    work = empty_work(hazards, balls.weights.shape[1])
    return _answer(question, balls, hazards, int(step), work)


def max_risk(balls: Balls, hazards: Hazards, step: int) -> float:
    """Bound the chance of a violation, for the mass that has not escaped the domain before."""
    return _ask(_RISK, balls, hazards, step)[0]


def _only(geometry: Geometry, index: int) -> Geometry:
    heads = geometry.heads.copy()
    heads["role"][np.arange(len(heads)) != index] = IGNORED
    return Geometry(heads, geometry.rows)


def min_arrival(balls: Balls, hazards: Hazards, step: int) -> float:
    """Return 1 less a bound on the chance of being in no target, and not escaped."""
    direct, mapped, features = hazards
    targets = [(k, -1) for k in np.flatnonzero(direct.heads["role"] == TARGET).tolist()]
    targets += [(-1, k) for k in np.flatnonzero(mapped.heads["role"] == TARGET).tolist()]
    choices = [hazards]
    if len(targets) > 1:
        choices += [Hazards(_only(direct, j), _only(mapped, k), features) for j, k in targets]
    missed = min(_ask(_MISS, balls, choice, step)[0] for choice in choices)
    return float(interpreted(complement)(missed))


def mean_verdict(balls: Balls, hazards: Hazards, step: int) -> tuple[float, bool]:
    """Return the least clearance of the hazards, and whether one target holds every mean."""
    return _ask(_MEANS, balls, hazards, step)
