"""Hold claims against the trajectories of one adversary."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import wassprop_gym as wp
from benchmarks.campaign.cases import Case
from benchmarks.campaign.claims import Chance, Claims
from benchmarks.campaign.confidence import Projections, mean_range
from benchmarks.campaign.oracle import in_any
from benchmarks.campaign.simulation import Run
from wassprop_gym._base.checks import Array

ROUNDING = 1e-7  # of the scale: sampling a singular covariance leaks the root of a last digit


class Check(NamedTuple):
    """An adversary surely achieves `achieved`, of which the library claimed at most `bound`."""

    claim: str
    step: int
    bound: float
    achieved: float


def project(ball: wp.AmbiguityBall) -> Projections:
    """Look along the coordinates, then along the main axes of the shape or else the centre."""
    turned = np.linalg.eigh(ball.center.covariance if ball.shape is None else ball.shape)[1].T
    return Projections(ball.center, np.vstack([np.eye(len(turned)), turned]))


def _each(claim: str, step: int, bounds: Array, achieved: Array) -> Iterator[Check]:
    return (Check(claim, step, *pair) for pair in zip(bounds, achieved, strict=True))


def length_checks(
    case: Case, claims: Claims, step: int, view: Projections, run: Run
) -> Iterator[Check]:
    """Check a step's radius, spread, shape and means.

    Errors along orthogonal axes add in squares: exactly for order 2, by Jensen for order 1, and for
    a higher order after it is lowered to 2. A funnel's ball does not say which mass has escaped, so
    no mean can be held against it.
    """
    ball, states, alive = claims.balls[step], run.states[step], run.alive[step]
    dim, funnelled = ball.center.dim, case.domain is None or case.error is not None
    hidden = ball.escaped if funnelled and not claims.averaged else 0.0
    low, high = view.shift_range(states, alive, case.domain is not None and step > 0)
    distances = view.least_distances(states, alive, min(ball.order, 2), hidden)
    distances = distances if hidden else np.max([distances, low, -high], axis=0)
    radius = np.hypot.reduce(distances.reshape(2, -1), 1).max()
    if ball.order > 2:
        radius = max(radius, view.least_distances(states, alive, ball.order, hidden).max())
    yield Check("radius", step, ball.radius, radius)
    yield from _each("spread", step, ball.spread, distances[:dim])
    if ball.shape is not None:
        widths = np.sqrt(((view.axes @ ball.shape) * view.axes).sum(axis=1).clip(0))
        yield from _each("shape", step, widths, distances)
    low, high = (view.mean + low)[:dim], (view.mean + high)[:dim]
    if hidden or (claims.averaged and (alive.sum() < 200 or (ball.escaped and funnelled))):
        return
    if claims.averaged:
        low, high = mean_range(np.ascontiguousarray(states[alive].T))
    yield from _each("mean_high", step, claims.mean_high[step], low)
    yield from _each("-mean_low", step, -claims.mean_low[step], -high)


def ball_chances(case: Case, ball: wp.AmbiguityBall, step: int) -> Iterator[Chance]:
    """A ball knows no time and no angles, so it is asked about the regions as they stand."""
    yield Chance("escaped", step, step, ball.escaped)
    if case.angles:
        return
    spec = case.spec.at(step)
    yield Chance("max_probability", step, step, ball.max_probability(spec.avoid))
    if spec.reach:
        yield Chance("1 - min_probability", step, step, 1 - ball.min_probability(spec.reach))


def count_events(case: Case, claims: Claims, chances: list[Chance], run: Run) -> NDArray[np.int64]:
    """Count the trajectories on which each chance's event happens."""
    spec, states, lost = case.spec, run.states, ~run.alive
    struck = in_any(spec.avoid, states, case.angles, False)
    arrived, violated = in_any(spec.reach, states, case.angles, True), struck | run.outside
    if spec.stay_in is not None:
        violated |= ~in_any([spec.stay_in], states, case.angles, True)
    instants = {
        "escaped": lost,
        "step risk": violated & run.alive,
        "max_probability": struck | lost,
        "1 - min_probability": ~arrived | lost,
    }

    @functools.cache
    def counts(event: str, first: int, last: int) -> NDArray[np.int64]:
        """Count for each step from `first` to `last`."""
        steps = slice(first, last + 1)
        if event in instants:
            hits = instants[event][steps]
        elif event == "stray":
            assert claims.boxes is not None
            (low, high), pad = claims.boxes[:, steps, None], ROUNDING * case.process.scale
            if not np.isfinite(high).any():
                return np.zeros(last + 1 - first, dtype=np.int64)
            away = (states[steps] < low - pad) | (states[steps] > high + pad)
            known = run.alive[steps] & np.isfinite(high).any(axis=2)
            hits = np.logical_or.accumulate((away @ np.ones(away.shape[2], dtype=bool)) & known)
        else:
            hits = np.logical_or.accumulate(violated[steps] | lost[steps])
            hits = hits if event == "risk" else ~np.logical_or.accumulate(arrived[steps] & ~hits)
        return np.asarray(np.count_nonzero(hits, axis=1))

    end = case.process.steps
    return np.array(
        [
            counts(event, first, last if first == last else end)[last - first]
            for event, first, last, _ in chances
        ]
    )
