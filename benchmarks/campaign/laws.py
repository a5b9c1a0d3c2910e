"""Cases for what is said of laws alone: higher orders, `max_expectation` and `invariant_ball`.

The route "planar" has the longer runs in a bounded plane on which `auto` follows errors by size.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import Case, follow, random_ball
from benchmarks.campaign.claims import Chance, Claims, collect_claims
from benchmarks.campaign.layout import place_domain, place_spec
from benchmarks.campaign.maps import EXTENT, KINDS, random_map, random_policy
from benchmarks.campaign.simulation import Process
from benchmarks.campaign.verdicts import Verdict, attack
from benchmarks.oracles.random_formulas import LIPSCHITZ, OPERATIONS

ROUTES = ("invariant", "quantized", "auto", "path", "planar")


def _invariant_ball(case: Case) -> wp.AmbiguityBall | None:
    try:
        return wp.invariant_ball(case.system(), policy=case.policy)
    except ValueError as error:
        if "contract" not in str(error):
            raise
        return None


def _draw(rng: np.random.Generator, kind: str, route: str) -> Case:
    dim, steps, action_dim = (int(rng.integers(*each)) for each in ((1, 5), (1, 6), (2,)))
    scale, start = 10.0 ** int(rng.integers(-3, 4)), rng.uniform(-0.7, 0.7, dim)
    dynamics = random_map(rng, kind, start, action_dim, False, scale)
    if route == "invariant":
        terms = [term._replace(gains=0.3 * term.gains) for term in dynamics.terms]
        dynamics = replace(dynamics, matrix=rng.uniform(0.4, 1) * dynamics.matrix, terms=terms)
    orders = rng.choice([2, 3, 4] if route == "path" else [1, 2, 3, 4], 2)
    orders = orders if rng.random() < 0.3 else orders[[0, 0]]
    initial = random_ball(rng, start, rng.choice([0.01, 0.3]), int(orders[0]), scale)
    noise = random_ball(rng, np.zeros(dim), 0.1, int(orders[1]), scale)
    policy = random_policy(rng, kind, dim, action_dim, scale) if action_dim else None
    plan, free = np.zeros((steps, action_dim)), np.full(dim, np.inf)
    process = Process(follow(dynamics, plan, policy), initial, noise, steps, -free, free, scale)
    options = {"method": route, "components": 3, "locations": 10}
    spec, stored = place_spec(process, rng), rng.random() < 0.3
    return Case(
        *(kind, route, "numpy", dynamics, process, None, spec, plan, policy),
        *("belief", steps, options, None, stored),
    )


def _draw_planar(rng: np.random.Generator, kind: str) -> Case:
    steps, start, limit = int(rng.integers(4, 11)), rng.uniform(-0.7, 0.7, 2), np.full(2, EXTENT)
    dynamics, plan = random_map(rng, kind, start, 0, True, 1.0), np.zeros((steps, 0))
    initial, noise = (random_ball(rng, *each, 2, 1.0) for each in ((start, 0.1), (0 * start, 0.02)))
    process = Process(follow(dynamics, plan, None), initial, noise, steps, -limit, limit, 1.0)
    domain = place_domain(process, rng)
    process = replace(process, low=domain.low, high=domain.high)
    return Case(
        *(kind, "planar", "numpy", dynamics, process, domain, place_spec(process, rng), plan, None),
        *("belief", steps, {"components": 3, "locations": 10}),
    )


def draw_laws(rng: np.random.Generator, kind: str | None = None, route: str | None = None) -> Case:
    """On the route "invariant", the process starts anywhere in the ball that it must not leave."""
    route = route or str(rng.choice(ROUTES, p=[0.35, 0.15, 0.25, 0.15, 0.1]))
    if route == "planar":
        return _draw_planar(rng, kind or str(rng.choice(KINDS[1:3])))
    kind = kind or str(rng.choice(KINDS))
    while True:
        case = _draw(rng, kind, route)
        if route != "invariant":
            return case
        if (ball := _invariant_ball(case)) is not None:
            process = replace(case.process, initial=ball)
            return replace(case, process=process, spec=place_spec(process, rng))


def _quantity(rng: np.random.Generator, ball: wp.AmbiguityBall, scale: float) -> Callable[..., Any]:
    """Draw a sum of operations that bend where the ball's mass is, in units of the scale."""
    center, names = ball.center, rng.choice([*LIPSCHITZ, "square", "sign"], rng.integers(1, 3))
    size = np.sqrt(np.trace(center.covariance)) + min(ball.radius, scale) + 1e-3 * scale
    weights = rng.normal(size=(len(names), center.dim, 3)) / size
    biases, gains = rng.normal(size=(len(names), 3)), scale * rng.normal(size=len(names))

    def g(x: Any) -> Any:
        total = 0.0
        for name, weight, bias, gain in zip(names, weights, biases, gains, strict=True):
            forms = (x - center.mean) @ weight + bias
            total = total + gain * OPERATIONS[name](np, *(forms[..., k] for k in range(3)))
        return total

    return g


def judge_laws(case: Case, rng: np.random.Generator) -> Verdict:
    process = case.process
    if case.route == "invariant":
        balls, anything = [process.initial] * (process.steps + 1), Chance("risk", 0, 0, 1.0)
        low, high = np.stack([ball.mean_bounds() for ball in balls], axis=1)
        claims = Claims(balls, low, high, False, [anything], anything)
    else:
        claims = collect_claims(case)
    if (last := claims.balls[-1]).escaped == 0 and last.radius < np.inf:
        g = _quantity(rng, last, process.scale)
        claims = claims._replace(expectation=(g, last.max_expectation(g)))
    verdict = attack(case, rng, claims)
    return Verdict(*verdict[:3]) if case.route == "invariant" else verdict
