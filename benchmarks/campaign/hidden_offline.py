"""Attack `certify` on loops with a sensor, parameters, noise inside `f` and a delay, in any mix.

The routes "paths", "balls" and "grid" go by those methods, and "bounded" by the form with bounded
noise. "false" asks for less risk than an adversary causes, and checks the counterexample anew.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.checks import Check, project
from benchmarks.campaign.confidence import least_chance, mean_range
from benchmarks.campaign.maps import KINDS
from benchmarks.campaign.verdicts import Verdict
from benchmarks.oracles.hidden_loops import Loop, attacks, replay
from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.certificates.refinement import Record

ROUTES = ("paths", "balls", "grid", "bounded", "false")
_RUNS = 6000
_BENDS: dict[str, Callable[[Any], Any]] = {
    "affine": lambda z: z,
    "smooth": np.sin,
    "saturated": lambda z: np.clip(z, -0.5, 0.7),
    "switching": lambda z: np.where(z > 0.1, z - 0.2, z),
}


@dataclass(frozen=True)
class HiddenCase:
    loop: Loop
    heading: Array
    kind: str
    route: str
    process = SimpleNamespace(scale=1.0)

    def __str__(self) -> str:
        loop = self.loop
        control = "a policy" if loop.policy else "a plan"
        return f"{self.kind}, {self.route}: {loop.steps} steps of {control} on {loop.system()}"


def _ball(
    rng: np.random.Generator, dim: int, size: float, mixed: bool, order: int
) -> wp.AmbiguityBall:
    """Sizes differ widely, so that each source in turn is the one that matters."""
    size *= rng.choice([1.0, 0.6, 0.01])
    deviation, radius = size * rng.permutation([1.0, rng.choice([0.02, 0.5])])
    count = 1 + (mixed and rng.random() < 0.2)
    means, roots = (
        deviation * rng.normal(size=(count, dim)),
        deviation * rng.normal(size=(count, dim, dim)),
    )
    center = wp.GaussianMixture(
        np.full(count, 1 / count), means, roots @ roots.swapaxes(1, 2) / dim
    )
    return wp.AmbiguityBall(center, radius, order=order)


def draw_hidden(rng: np.random.Generator, kind: str | None, route: str | None) -> HiddenCase:
    route = route or str(rng.choice(ROUTES))
    kind = kind or str(rng.choice(KINDS))
    dim, read = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    steps = int(rng.choice([1, 2, 3, 6, 15]))
    sensed, varied, inside, delayed, wrong = rng.random(5) < [0.6, 0.5, 0.4, 0.4, 0.2]
    if route == "grid":
        dim, read, steps, inside, delayed = 1, 1, min(steps, 2), not sensed, False
    inside, bend = inside or route == "bounded", _BENDS[kind]
    scaling = rng.normal(size=2) * (
        route not in ("balls", "grid") and (kind != "affine" or route == "bounded")
    )
    turn = rng.uniform(0.3, 1.0) * np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    push, slope, shake = rng.normal(size=(3, dim, 1))
    lens, gain = rng.normal(size=(read, dim)), 0.4 * rng.normal(size=(1, read if sensed else dim))

    def f(x: Any, u: Any, w: Any, p: Any) -> Any:
        thrust = bend(u[:1]) * (1 + scaling[0] * w[:1] + scaling[1] * p[:1])
        return turn @ x + push @ thrust + slope @ p[:1] + shake @ w[:1]

    def ball(size: int) -> wp.AmbiguityBall:
        order = 1 if route == "balls" and rng.random() < 0.1 else 3 if rng.random() < 0.1 else 2
        return _ball(rng, size, 0.05, route != "false", order)

    halves, middle = 0.05 * rng.choice([0, 0.1, 1]) * rng.random(dim), rng.normal(size=dim) / 2
    sensor = wp.Sensor(lambda x: bend(lens @ x), _ball(rng, read, 0.15, route != "false", 2))
    feedback = rng.random() < 0.8
    loop = Loop(
        f,
        dim,
        steps,
        wp.Box(middle - halves, middle + halves) if rng.random() < 0.6 else ball(dim),
        ball(1 if inside else dim),
        policy=(lambda y: gain @ y + 0.3) if feedback else None,
        plan=None if feedback else rng.normal(size=(steps, 1)),
        additive=not inside,
        sensor=sensor if sensed else None,
        parameters=wp.Box(*np.sort(0.15 * rng.normal(size=(2, 1)), axis=0)) if varied else None,
        delay=int(delayed * rng.integers(1, 3)),
        error=0.03 * (wrong and route != "false"),
    )
    heading = np.eye(dim)[rng.integers(dim)] if rng.random() < 0.5 else rng.normal(size=dim)
    return HiddenCase(loop, heading * rng.choice([-1, 1]) / np.linalg.norm(heading), kind, route)


def _certify(case: HiddenCase, spec: wp.ReachAvoid, rng: np.random.Generator) -> wp.Certificate:
    loop, options = case.loop, {"max_risk": float(rng.choice([0.01, 0.1])), "time_limit": 0.0}
    if case.route == "bounded":
        stated = options | {"actions": loop.plan, "policy": loop.policy}
        problem = Problem.of(loop.system(), loop.initial, spec, loop.steps, **stated)
        try:
            return replace(problem, record=Record(form="bounded_noise")).certify()
        except ValueError as error:
            if "no bound" not in str(error):
                raise
    if case.route == "grid":
        return loop.certify(spec, **options, method="grid", cells=100)
    if case.route != "balls":
        return loop.certify(spec, **options, method="path")
    smooth = case.kind != "switching" and min(ball.order for ball in loop.balls if ball) <= 2
    return loop.certify(spec, **options, method="linearized" if smooth else "quantized")


def _checks(found: wp.Certificate, states: Array, failures: int) -> Iterator[Check]:
    steps, runs, everyone = found.steps, states.shape[2], np.ones(states.shape[2], dtype=bool)
    yield Check("risk", steps, found.risk, least_chance(failures, runs))
    away = (states < found.path_low[..., None]) | (states > found.path_high[..., None])
    yield Check(
        "stray", steps, found.max_risk, least_chance(int(away.any(axis=(0, 1)).sum()), runs)
    )
    for step in {1, steps}:
        ball, (low, high) = found.tube[step], mean_range(states[step])
        distances = project(ball).least_distances(states[step].T, everyone, 1, ball.escaped)
        yield Check("radius", step, ball.radius, distances.max())
        yield from (
            Check("spread", step, *pair) for pair in zip(ball.spread, distances, strict=False)
        )
        if not ball.escaped:
            yield Check("mean_high", step, 0.0, (low - found.mean_high[step]).max())
            yield Check("-mean_low", step, 0.0, (found.mean_low[step] - high).max())


def _spent(ball: wp.AmbiguityBall, law: wp.GaussianMixture) -> float:
    """Return the share of the budget that it takes to move a Gaussian to its shifted copies."""
    moves = np.linalg.norm(law.means - ball.center.mean, axis=1) / ball.radius
    alike = np.allclose(law.covariances, ball.center.covariance, rtol=1e-12, atol=0)
    return float(law.weights @ moves**ball.order) if alike else np.inf


def _flaws(case: HiddenCase, found: Any, edge: float, rng: np.random.Generator) -> Iterator[str]:
    loop, laws = case.loop, ([found.start_law], found.noise_laws, found.sensor_laws or ())
    for ball, each in zip(loop.balls, laws, strict=True):
        if ball and (spent := max((_spent(ball, law) for law in each), default=0)) > 1 + 1e-6:
            yield f"a law of the counterexample takes {spent:.6g} of its budget"
    for box, point in ((loop.initial, found.start), (loop.parameters, found.parameters)):
        if isinstance(box, wp.Box) and not box.contains(point):
            yield "the counterexample's start or parameter is outside its box"
    if not np.allclose(replay(loop, found)[..., 0], found.states, rtol=1e-7, atol=1e-9):
        yield "the counterexample's run is not the loop's"
    passed = int((case.heading @ replay(loop, found, _RUNS, rng)[-1] < edge).sum())
    if found.chance > (most := 1 - least_chance(passed, _RUNS)):
        yield f"the counterexample claims the chance {found.chance:.6g}, but has at most {most:.6g}"


def judge_hidden(case: HiddenCase, rng: np.random.Generator) -> Verdict:
    """Put a wall at the last step, where the best adversary of a first round just gets to."""
    loop, level = case.loop, float(rng.choice([0.03, 0.1, 0.3]))
    rounds = attacks(loop, case.heading, _RUNS // 4, rng)
    edge = max(np.quantile(case.heading @ states[-1], 1 - level) for _, states in rounds)
    spec = wp.ReachAvoid(wp.During(wp.Polytope([-case.heading], [-edge]), loop.steps))
    if case.route == "false":
        shown = loop.certify(
            spec, max_risk=level * rng.uniform(0.1, 0.7), time_limit=1, method="path"
        )
        flaws = ["a false property is proved"] if shown.holds else []
        if shown.counterexample:
            flaws += _flaws(case, shown.counterexample, edge, rng)
        return Verdict(flaws, 1 + 4 * bool(shown.counterexample))
    found = _certify(case, spec, rng)
    checks = [
        (name, check)
        for name, states in attacks(loop, case.heading, _RUNS, rng)
        for check in _checks(found, states, int((case.heading @ states[-1] >= edge).sum()))
    ]
    findings = [
        f"{check.claim} at step {check.step} is at most {check.bound:.6g}, "
        f"but {name} gets {check.achieved:.6g}"
        for name, check in checks
        if check.achieved > check.bound + 1e-7
    ]
    risk = max((check for _, check in checks if check.claim == "risk"), key=lambda c: c.achieved)
    return Verdict(findings, len(checks), risk=risk)
