"""Set every adversary on a case, and hold each claim against what it achieves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.adversaries import fixed_adversaries
from benchmarks.campaign.ascent import ascend
from benchmarks.campaign.cases import Case
from benchmarks.campaign.claims import Chance, Claims, collect_claims
from benchmarks.campaign.confidence import Projections, least_chance, mean_range
from benchmarks.campaign.simulation import Run, simulate
from wassprop_gym._checks import Array

TRAJECTORIES = 4000
_ROUNDING = 1e-7  # of the scale: sampling a singular covariance leaks the root of a last digit


class Check(NamedTuple):
    """An adversary surely achieves `achieved`, of which the library claimed at most `bound`."""

    claim: str
    step: int
    bound: float
    achieved: float


class Verdict(NamedTuple):
    """The claims that were beaten, and the last radius and the risk against the best adversary."""

    findings: list[str]
    checks: int
    radius: Check
    risk: Check


def _project(ball: wp.AmbiguityBall) -> Projections:
    """Look along the coordinates, then along the main axes of the shape or else the centre."""
    turned = np.linalg.eigh(ball.center.covariance if ball.shape is None else ball.shape)[1].T
    return Projections(ball.center, np.vstack([np.eye(len(turned)), turned]))


def _each(claim: str, step: int, bounds: Array, achieved: Array) -> Iterator[Check]:
    return (Check(claim, step, *pair) for pair in zip(bounds, achieved, strict=True))


def _length_checks(
    case: Case, claims: Claims, views: list[Projections], run: Run
) -> Iterator[Check]:
    """Check the radius, the spread, the shape and the means.

    Errors along orthogonal axes add in squares: exactly for order 2, and by Jensen for order 1.
    """
    for step, (ball, view) in enumerate(zip(claims.balls, views, strict=True)):
        states, alive, dim = run.states[step], run.alive[step], ball.center.dim
        low, high = view.shift_range(states, alive, case.domain is not None and step > 0)
        distances = np.max([view.least_distances(states, alive, ball.order), low, -high], axis=0)
        yield Check("radius", step, ball.radius, np.hypot.reduce(distances.reshape(2, -1), 1).max())
        yield from _each("spread", step, ball.spread, distances[:dim])
        if ball.shape is not None:
            widths = np.sqrt(((view.axes @ ball.shape) * view.axes).sum(axis=1).clip(0))
            yield from _each("shape", step, widths, distances)
        low, high = (view.mean + low)[:dim], (view.mean + high)[:dim]
        if claims.averaged:
            if alive.sum() < 200:
                continue
            low, high = mean_range(np.ascontiguousarray(states[alive].T))
        yield from _each("mean_high", step, claims.mean_high[step], low)
        yield from _each("-mean_low", step, -claims.mean_low[step], -high)


def _ball_chances(case: Case, balls: list[wp.AmbiguityBall]) -> Iterator[Chance]:
    for step, ball in enumerate(balls):
        yield Chance("escaped", step, step, ball.escaped)
        yield Chance("max_probability", step, step, ball.max_probability(case.spec.avoid))
        if case.spec.reach:
            yield Chance(
                "1 - min_probability", step, step, 1 - ball.min_probability(case.spec.reach)
            )


def _chance_checks(case: Case, chances: list[Chance], run: Run) -> Iterator[Check]:
    nowhere, lost = np.zeros_like(run.alive), ~run.alive
    struck, arrived = (
        np.any([nowhere, *(region.contains(run.states) for region in regions)], axis=0)
        for regions in (case.spec.avoid, case.spec.reach)
    )
    violated = struck | run.outside
    if case.spec.stay_in is not None:
        violated |= ~case.spec.stay_in.contains(run.states)
    instants = {
        "escaped": lost,
        "step risk": violated & run.alive,
        "max_probability": struck | lost,
        "1 - min_probability": ~arrived | lost,
    }
    for event, first, last, bound in chances:
        if event in instants:
            hits = instants[event][last]
        else:
            failed = np.logical_or.accumulate((violated | lost)[first : last + 1])
            reached = (arrived[first : last + 1] & ~failed).any(axis=0)
            hits = failed[-1] if event == "risk" else ~reached
        yield Check(event, last, bound, least_chance(int(hits.sum()), len(hits)))


def attack(case: Case, rng: np.random.Generator, claims: Claims | None = None) -> Verdict:
    """Judge the library's claims on a case, or else the given ones. A NaN counts as beaten."""
    claims, process = claims or collect_claims(case), case.process
    views, center = [_project(ball) for ball in claims.balls], claims.balls[-1].center
    chances = [*_ball_chances(case, claims.balls), *claims.chances]
    adversaries = {"nominal noise": None} | fixed_adversaries(case, rng)
    heading = rng.normal(size=center.dim)
    for name, way in (("gradient ascent", heading), ("gradient ascent the other way", -heading)):
        adversaries[name] = ascend(process, center, way, rng)
    if process.initial.radius == process.noise.radius == 0:
        adversaries = {"nominal noise": None}
    draws, findings, count, radii, risks = process.draw(TRAJECTORIES, rng), [], 0, [], []
    for name, adversary in adversaries.items():
        run = simulate(process, adversary, draws, rng)
        lengths = list(_length_checks(case, claims, views, run))
        shares = list(_chance_checks(case, chances, run))
        for checks, slack in ((lengths, _ROUNDING * process.scale), (shares, 0.0)):
            count += len(checks)
            findings += [
                f"{claim} at step {step} is {bound:.6g}, but {name} achieves {achieved:.6g}"
                for claim, step, bound, achieved in checks
                if not achieved <= bound + slack
            ]
        radii.append([check for check in lengths if check.claim == "radius"][-1])
        risks.append(shares[chances.index(claims.risk)])
    radius, risk = (max(checks, key=lambda check: check.achieved) for checks in (radii, risks))
    return Verdict(findings, count, radius, risk)
