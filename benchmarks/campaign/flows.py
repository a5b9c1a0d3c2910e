"""Random ODEs, whose bounds are held against a fine integration of the plain derivative.

The route "step" checks the error, the margin and the stray of one step, at points and over boxes.
The route "between" puts a hazard where the true flow just touches it between two steps, which must
not be proved, and one that the flow just misses, which must not be refuted.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import wassprop_gym as wp
from benchmarks.campaign.maps import KINDS, RandomMap, random_map
from benchmarks.campaign.simulation import Process
from benchmarks.campaign.steep import point
from benchmarks.campaign.verdicts import Verdict
from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.certificates.refinement import Record
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.evaluation import evaluate

ROUTES = ("step", "between")
_MOMENTS = 360  # in a step; every number of substeps that is drawn divides it
_POINTS = 4
_MOST_CALLS = 30_000  # of the derivative, in one integration


@dataclass(frozen=True, eq=False)
class FlowCase:
    kind: str
    route: str
    dynamics: RandomMap
    derivative: Callable[..., Any]
    dt: float
    substeps: int
    plan: Array
    process: Process

    def system(self) -> wp.System:
        f = wp.ode(self.derivative, self.dt, substeps=self.substeps)
        return wp.System(f, self.process.noise, action_dim=self.plan.shape[1])

    def __str__(self) -> str:
        names = ", ".join(term.name for term in self.dynamics.terms)
        return (
            f"{self.kind} ODE [{names}], {self.route}, {len(self.process.low)} dimensions, "
            f"dt {self.dt:.3g} in {self.substeps} substeps, scale {self.process.scale:g}"
        )


def _driven(dynamics: RandomMap) -> RandomMap:
    """Let the first coordinate run evenly and drive the others, so that no slope hides a curve."""
    first = np.eye(dynamics.matrix.shape[1])[0]
    terms = [
        term._replace(
            weights=term.weights * first, gains=term.gains * (1 - first[: len(term.gains)])
        )
        for term in dynamics.terms
    ]
    offset = np.ones(len(dynamics.offset))
    return replace(dynamics, matrix=0 * dynamics.matrix, offset=offset, terms=terms, branch=None)


def _crafted(rng: np.random.Generator, start: Array, scale: float) -> tuple[Any, Array, float, int]:
    """Return a planar derivative in which one term of the bound leads, a start, dt and substeps.

    It is a product of many factors, or a path that repels, so that early errors grow large.
    """
    roots, repelling, clock = rng.uniform(-1, 1, 5), rng.random() < 0.5, float(start[0])

    def f(x: Any, u: Any = None) -> Any:
        t, y = x / scale
        rate = 3 * (y - np.sin(t)) + np.cos(t) if repelling else np.prod(t - roots)
        return scale * np.array([1, rate])

    span, substeps = (rng.uniform(4, 5.5), 120) if repelling else (rng.uniform(0.2, 1), 2)
    return f, np.array([clock, np.sin(clock)]), span, substeps


def draw_flow(rng: np.random.Generator, kind: str | None, route: str | None) -> FlowCase:
    """Few and long substeps make errors that can be seen. Some ODEs are unstable, or blow up."""
    kind, route = kind or str(rng.choice([*KINDS, "smooth"])), route or str(rng.choice(ROUTES))
    dim, action_dim = int(rng.integers(1, 5)), int(rng.integers(0, 3))
    scale, start = 10.0 ** int(rng.integers(-3, 4)), rng.uniform(-0.7, 0.7, dim)
    dynamics = random_map(rng, kind, start, action_dim, True, scale)
    style, substeps = rng.integers(4), int(rng.choice([1, 1, 2, 3, 4, 6, 9]))
    span, pull = substeps * 10 ** rng.uniform(-1.7, -0.5), float(rng.choice([-1, 0, 1]))
    if style == 0 and dim > 1:
        dynamics, pull, start = _driven(dynamics), 0.0, start - 0.5 * span * np.eye(dim)[0]
    elif style == 1:
        pull, substeps = -3.0, int(rng.choice([4, 12, 40]))
        span = substeps * rng.uniform(0.02, 0.05)
    unit, f = 10 ** rng.uniform(-2, 2), dynamics.function()
    burst = rng.uniform(0.3, 2) / span if kind == "smooth" and rng.random() < 0.15 else 0.0
    if kind == "smooth" and rng.random() < 0.15:
        f, start, span, substeps = _crafted(rng, start, scale)
        dim, pull, burst, dynamics = 2, 0.0, 0.0, replace(dynamics, terms=[])

    def derivative(x: Any, u: Any = None) -> Any:
        return (f(x, u) - pull * x + burst / scale * x**2) / unit

    plan, free = rng.uniform(-1, 1, (int(rng.integers(1, 4)), action_dim)), np.full(dim, np.inf)
    initial, noise = point(scale * start), point(np.zeros(dim))
    process = Process(lambda x, _: x, initial, noise, len(plan), -free, free, scale)
    return FlowCase(kind, route, dynamics, derivative, span * unit, substeps, plan, process)


def _chatter(rate: Callable[[Array], Array], start: Array, dt: float) -> tuple[Array, float]:
    """Follow a jump by small steps, since an adaptive integrator stalls where a solution slides."""
    states, h = [start], dt / (4 * _MOMENTS)
    for _ in range(4 * _MOMENTS):
        states.append(states[-1] + h * rate(states[-1] + h / 2 * rate(states[-1])))
    return np.array(states[::4]), 4 * float(np.abs(np.diff(states, axis=0)).max())


def true_flow(case: FlowCase, start: Array, action: Array) -> tuple[Array, float]:
    """Return the states at even moments of a step, or NaN if there are none, and their accuracy."""

    def rate(x: Array) -> Array:
        return np.asarray(case.derivative(x, action if len(action) else None))

    scale, times = case.process.scale, np.linspace(0, case.dt, _MOMENTS + 1)
    if case.kind == "switching":
        return _chatter(rate, start, case.dt)
    lost = np.full((len(times), len(start)), np.nan), 0.0
    if not np.isfinite(rate(start)).all():
        return lost
    accuracy: dict[str, Any] = {"rtol": 1e-12, "atol": 1e-13 * scale, "max_step": case.dt / 20}
    calls = itertools.count()

    def counted(time: float, x: Array) -> Array:
        if next(calls) > _MOST_CALLS:
            raise TimeoutError
        return rate(x)

    try:
        found = solve_ivp(counted, (0, case.dt), start, "DOP853", times, **accuracy)
    except TimeoutError:  # It creeps toward a pole, where no bound may be finite.
        return lost
    digits = 1e-10 if case.kind != "saturated" else 1e-8
    return (found.y.T, digits * max(scale, np.abs(found.y).max())) if found.success else lost


def _step_checks(case: FlowCase, rng: np.random.Generator) -> Iterator[tuple[str, Array, Array]]:
    """Yield the name of a bound, the bound, and the true distance."""
    system, scale = case.system(), case.process.scale
    assert system.waypoints is not None and system.stray is not None
    dim, middle = system.state_dim, np.append(case.process.initial.center.mean, case.plan[0])
    half = 10 ** rng.uniform(-3, -0.7) * np.where(np.arange(len(middle)) < dim, scale, 1.0)
    box, shares = ((middle - half)[None], (middle + half)[None]), np.linspace(0, 1, _MOMENTS + 1)
    places_in_box = np.vstack([0 * half, rng.uniform(-1.5, 1.5, (_POINTS - 1, len(half)))])
    for row in middle + half * places_in_box.clip(-1, 1):
        states, accuracy = true_flow(case, row[:dim], row[dim:])
        waypoints = np.vstack([row[:dim], evaluate(system.waypoints, row[None]).reshape(-1, dim)])
        places = np.linspace(0, 1, case.substeps + 1)
        chords = np.transpose([np.interp(shares, places, each) for each in waypoints[:-1].T])
        chord = states[0] + shares[:, None] * (states[-1] - states[0])
        for name, graph, distances in (
            ("error", system.error, np.abs(states[-1:] - system(row[:dim], row[dim:]))),
            ("margin", system.waypoints, np.abs(states - chords)),
            ("stray", system.stray, np.abs(states - chord)),
        ):
            achieved = np.fmin(distances.max(axis=0), np.inf) - accuracy
            for where, bound in (
                ("at a point", graph and evaluate(graph, row[None])),
                ("over a box", graph and enclose(graph, *box)[1]),
            ):
                bound = np.zeros(dim) if bound is None else np.fmin(bound[0, -dim:], np.inf)
                yield f"the {name} {where}", bound, achieved


def _touching(
    case: FlowCase, states: Array, step: int, accuracy: float, rng: np.random.Generator
) -> wp.ReachAvoid:
    """Return a hazard that holds the flow, `states`, at one moment of the step, and barely."""
    moment, dim = int(rng.integers(5, _MOMENTS - 4)), states.shape[1]
    time, length = step + moment / _MOMENTS, np.linalg.norm(states[-1] - states[0]) + accuracy
    of: Any = None
    if rng.random() < 0.3:
        of = random_map(rng, "smooth", states[0] / case.process.scale, 0, False, case.process.scale)
        of = of.function()
    place = states[moment] if of is None else of(states[moment])
    speed = length * rng.normal(size=dim) * rng.choice([0, 0, 1, 5])
    growth, size = length * rng.choice([0, 0.05, 0.1, 0.2, 3]), 30 * accuracy + 1e-7 * length
    away = rng.normal(size=dim)
    along = (states[moment + 1] - states[moment - 1]) * _MOMENTS / 2 - speed
    if dim > 1 and growth < np.linalg.norm(along):  # The flow only grazes the growing circle.
        away -= along * (away @ along) / (along @ along)
        away *= np.sqrt(1 - growth**2 / (along @ along)) / np.linalg.norm(away)
        away -= growth * along / (along @ along)
    away /= np.linalg.norm(away)
    center, kind = place - time * speed, rng.integers(3)
    if kind == 0:
        shape: Any = wp.Circle(center + time * growth * away, size, of=of)
    elif kind == 1:
        shape = wp.Box(center - size, center + size, of=of)
    else:  # A wall, which the flow meets where it is furthest from its chord.
        bulge = states[moment] - states[0] - moment / _MOMENTS * (states[-1] - states[0])
        normal = bulge - along * (bulge @ along) / (along @ along + 1e-300) + 1e-9 * length * away
        normal /= np.linalg.norm(normal)
        shape = wp.HalfSpace(normal, normal @ center + time * growth - size, of=of)
    region: Any = wp.Moving(shape, speed, growth=growth)
    region = wp.During(region, step, step + 1) if kind == 2 or rng.random() < 0.5 else region
    return wp.ReachAvoid(stay_in=region) if kind == 2 else wp.ReachAvoid(region)


def _missed(states: Array, step: int, accuracy: float, rng: np.random.Generator) -> wp.ReachAvoid:
    """Return an obstacle on the step's chord that the flow just misses, if there is room."""
    center = states[0] + rng.uniform(0.2, 0.8) * (states[-1] - states[0])
    gap = np.linalg.norm(np.diff(states, axis=0), axis=1).max()
    nearest = np.linalg.norm(states - center, axis=1).min()
    radius = 0.99 * np.sqrt(max(nearest**2 - gap**2, 0)) - 30 * accuracy
    return wp.ReachAvoid(
        [wp.During(wp.Circle(center, radius), step, step + 1)] if radius > 0 else []
    )


def _between_findings(case: FlowCase, rng: np.random.Generator) -> Iterator[str | None]:
    system, start = case.system(), case.process.initial.center.mean
    states, accuracy, step = start[None], 0.0, int(rng.integers(len(case.plan)))
    for action in case.plan[: step + 1]:
        states, own = true_flow(case, states[-1], action)
        accuracy = own + 30 * accuracy
        if not np.abs(states).max() < 1e3 * case.process.scale:
            return
    plan = case.plan[: step + 1]
    half = 1e-3 * case.process.scale * rng.random((2, len(start))) * (rng.random() < 0.5)

    def verdict(spec: wp.ReachAvoid, box: wp.Box) -> str:
        actions = plan if plan.size else None
        options: dict[str, Any] = {"actions": actions, "time_limit": 0.2, "workers": 1}
        return wp.certify(system, box, spec, len(plan), **options).verdict

    for _ in range(3):
        spec = _touching(case, states, step, accuracy, rng)
        proved = verdict(spec, wp.Box(start - half[0], start + half[1])) == "proved"
        yield f"the flow violates {spec}, which is proved" if proved else None
    wide, cuts = wp.Box(start - 100 * half[0], start), rng.integers(len(start), size=3).tolist()
    problem = Problem.of(system, wide, spec, len(plan), actions=plan if plan.size else None)
    proved = replace(problem, record=Record(tuple(cuts))).certify(workers=1).holds
    yield f"the flow violates {spec}, which is proved with the cuts {cuts}" if proved else None
    spec = _missed(states, step, accuracy, rng)
    refuted = verdict(spec, wp.Box(start, start)) == "refuted"
    yield f"the flow keeps to {spec}, which is refuted" if refuted else None


def judge_flow(case: FlowCase, rng: np.random.Generator) -> Verdict:
    with np.errstate(all="ignore"):
        if case.route == "between":
            found = list(_between_findings(case, rng))
        else:
            found = [
                None if truth <= bound else f"{name} is {bound:.6g}, but the flow shows {truth:.6g}"
                for name, bounds, truths in _step_checks(case, rng)
                for bound, truth in zip(bounds, truths, strict=True)
            ]
    return Verdict([finding for finding in found if finding], len(found))
