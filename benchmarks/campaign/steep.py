"""Cases for the path bound and for changing regions: steep maps, sure errors and long horizons."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import MODES, Case, follow, random_ball
from benchmarks.campaign.layout import place_domain
from benchmarks.campaign.maps import (
    EXTENT,
    KINDS,
    RandomMap,
    random_map,
    random_policy,
    with_neurons,
)
from benchmarks.campaign.simulation import Process
from benchmarks.campaign.tangents import linearize
from benchmarks.campaign.walls import Style, place_walls
from wassprop_gym._base.checks import Array


class Recipe(NamedTuple):
    """The shares of the routes, the most steps, and the chances of three kinds of region."""

    routes: dict[str, float]
    steps: int
    moving: float
    features: float
    angles: float


_ONLINE = {"measured": 0.2, "open_loop": 0.1, "closed_loop": 0.1}
_BALLS = {"linearized": 0.15, "quantized": 0.05, "grid": 0.05}
PATHS = Recipe({"path": 0.5, "auto": 0.1} | _ONLINE, 100, 0.3, 0.0, 0.0)
WORLDS = Recipe({"path": 0.25, "auto": 0.1} | _BALLS | _ONLINE, 8, 0.6, 0.5, 0.25)


def point(state: Array, order: int = 2) -> wp.AmbiguityBall:
    return wp.AmbiguityBall(wp.GaussianMixture.normal(state, 0), 0, order=order)


def _noise(rng: np.random.Generator, dim: int, size: float, scale: float) -> wp.AmbiguityBall:
    """Half of the balls leave some coordinates quiet, so that only a remainder moves those."""
    if rng.random() < 0.5:
        return random_ball(rng, np.zeros(dim), size, 2, scale)
    axes = scale * size * np.where(rng.permutation(dim) <= rng.integers(dim), 1, 1e-3)
    deviation, radius = 10 ** rng.uniform([-1.5, -1.3], [0, -0.3]) * (rng.random(2) < 0.8)
    center = wp.GaussianMixture.normal(np.zeros(dim), (deviation * axes) ** 2)
    shape = (radius * axes) ** 2 if radius else None
    return wp.AmbiguityBall(center, radius * scale * size, shape=shape)


def _error(rng: np.random.Generator, dynamics: RandomMap, size: float) -> tuple[Any, Any]:
    """Return an error as `System` takes it, and as a function of many states."""
    halves = size * rng.random(len(dynamics.offset)) * (rng.random(len(dynamics.offset)) < 0.7)
    if rng.random() < 0.6:
        return halves, lambda states: halves

    def error(x: Any, u: Any = None) -> Any:
        return halves * (1.2 + np.sin(5 / dynamics.scale * dynamics.periodic(x)[..., :1]))

    return error, error


def _onto_switch(dynamics: RandomMap, start: Array) -> Array:
    """Move a start to the switching line, as nearly as rounding lets it."""
    for normal, level in dynamics.planes()[:1]:
        return np.asarray(start + normal * (level - normal @ start) / (normal @ normal))
    return start


def _features(rng: np.random.Generator, dynamics: RandomMap, start: Array) -> Callable[[Any], Any]:
    kind = str(rng.choice(KINDS, p=[0.25, 0.45, 0.2, 0.1]))
    g = random_map(rng, kind, start / dynamics.scale, 0, False, dynamics.scale).function()
    return lambda x: g(dynamics.periodic(x))


def _options(rng: np.random.Generator, route: str, dim: int, steps: int) -> dict[str, Any]:
    """Long horizons get one component, since the balls are not what they are for."""
    options: dict[str, Any] = {"components": 3 if steps < 9 and rng.random() < 0.3 else 1}
    if route == "path" or route in MODES:
        options["max_risk"] = float(rng.choice([0.01, 0.05, 0.3]))
    if route in MODES:
        return options | {"method": "path" if rng.random() < 0.7 else "auto"}
    options |= {"method": route, "locations": 10 if route == "quantized" else 2}
    return options | ({"cells": (300, 60)[dim - 1]} if route == "grid" else {})


def _draw_process(recipe: Recipe, rng: np.random.Generator, kind: str, route: str) -> Case:
    """Draw all but the specification."""
    dim = int(rng.integers(1, 3 if route == "grid" else 7))
    steps = min(int((1.3 * recipe.steps) ** rng.random()), recipe.steps)
    scale, start = 10.0 ** int(rng.integers(-3, 4)), rng.uniform(-0.7, 0.7, dim)
    angle = int(rng.integers(dim)) if rng.random() < recipe.angles else None
    if angle is not None:
        scale = float(rng.choice([1, 5, 20]))
    action_dim, steep = int(rng.integers(route == "closed_loop", 3)), route not in _BALLS
    dynamics = random_map(rng, kind, start, action_dim, steep, scale)
    if kind == "smooth" and steps < 9 and rng.random() < 0.3:
        dynamics = with_neurons(rng, dynamics, start)
    dynamics = replace(dynamics, rate=float(rng.choice([1, 1, 0.3, 0.1])), angle=angle)
    size, sure = 10 ** rng.uniform(-2.3, -0.5) / steps**0.25, rng.random() < 0.2
    noise = point(np.zeros(dim)) if sure else _noise(rng, dim, size, scale)

    sight = str(rng.choice(["state", "rounded state", "belief"][: 3 - sure]))
    sight = "state" if sight == "rounded state" and route in MODES[1:] else sight
    initial, halves = point(scale * start), None
    if sight == "belief":
        initial = random_ball(rng, start, 2 * size, 2, scale)
    elif rng.random() < 0.3:
        initial = point(_onto_switch(dynamics, scale * start))
    if sight == "rounded state":
        halves = 2 * scale * size * rng.random(dim) * (rng.random(dim) < 0.8)
    error, error_at = None, None
    if rng.random() < (0.7 if sure else 0.25):
        error, error_at = _error(rng, dynamics, 0.3 * scale * size)

    missed = int(rng.integers(steps)) * (rng.random() < 0.5) if route in MODES else steps
    feedback, policy = route not in MODES or (route, sight) == ("measured", "state"), None
    if route == "closed_loop" or (action_dim and feedback and rng.random() < 0.4):
        law = random_policy(rng, "smooth" if kind == "affine" else kind, dim, action_dim, scale)
        policy, missed = lambda x: law(dynamics.periodic(x)), missed * (route != "measured")
    plan = rng.uniform(-1, 1, (steps, action_dim)) * (rng.random() < 0.5)
    if route in MODES:
        plan[missed:] = plan[missed - 1] if missed else 0.0
    free = np.full(dim, np.inf)
    advance = follow(dynamics, plan, policy)
    process = Process(advance, initial, noise, steps, -free, free, scale, halves, error_at)
    options, stored = _options(rng, route, dim, steps), route not in MODES and rng.random() < 0.3
    return Case(
        *(kind, route, "numpy", dynamics, process, None, wp.ReachAvoid(), plan, policy),
        *(sight, missed, options, error, stored),
    )


def _stays_near(case: Case) -> bool:
    tangents, scale = linearize(case.process), case.process.scale
    near = np.abs(case.dynamics.periodic(tangents.path)).max() < 0.8 * EXTENT * scale
    return bool(near and np.abs(tangents.spreads).max() < scale**2)


def draw_steep(
    recipe: Recipe, rng: np.random.Generator, kind: str | None = None, route: str | None = None
) -> Case:
    """Draw until the nominal path stays where the map is defined, and the states near it."""
    routes = [name for name in recipe.routes if (kind, name) != ("switching", "linearized")]
    shares = np.array([recipe.routes[name] for name in routes])
    route = route or str(rng.choice(routes, p=shares / shares.sum()))
    kind = kind or str(rng.choice([*KINDS[: 3 if route == "linearized" else 4], "smooth"]))
    while not _stays_near(case := _draw_process(recipe, rng, kind, route)):
        pass
    process, domain = case.process, None
    if not case.angles and rng.random() < 0.1:
        limit = np.full(len(process.low), EXTENT * process.scale)
        domain = place_domain(replace(process, low=-limit, high=limit), rng)
        process = replace(process, low=domain.low, high=domain.high)
    start, features = process.initial.center.mean, None
    if rng.random() < recipe.features:
        features = _features(rng, case.dynamics, start)
    style = Style(recipe.moving, features, case.angles, case.missed + 1 if route in MODES else 0)
    return replace(case, process=process, domain=domain, spec=place_walls(process, style, rng))
