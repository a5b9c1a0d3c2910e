"""A case is a system, a specification, and the way in which it is bounded.

Those drawn here have a finite gain, wide balls and up to five steps. Figures of different releases
are compared on them, so a change must not alter what a seed draws.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.layout import place_domain, place_spec
from benchmarks.campaign.maps import EXTENT, KINDS, RandomMap, random_map, random_policy
from benchmarks.campaign.simulation import Process
from benchmarks.oracles.random_maps import random_mixture
from wassprop_gym._base.checks import Array

# Each method of `certify` and each mode of the monitor, with its share of the cases.
ROUTES = {
    "linearized": 0.2,
    "quantized": 0.14,
    "auto": 0.22,
    "grid": 0.08,
    "measured": 0.16,
    "open_loop": 0.1,
    "closed_loop": 0.1,
}
MODES = ("measured", "open_loop", "closed_loop")


@dataclass(frozen=True, eq=False)
class Case:
    """A monitor misses `missed` measurements, and then looks ahead over the remaining steps."""

    kind: str
    route: str
    library: str
    dynamics: RandomMap
    process: Process
    domain: wp.Box | None
    spec: wp.ReachAvoid
    plan: Array  # (steps, m)
    policy: Callable[[Any], Any] | None
    sight: str  # what a monitor in measured mode saw last: "state", "rounded state" or "belief"
    missed: int
    options: dict[str, Any]
    error: Any = None  # as `System` takes it
    stored: bool = False  # whether a certificate is also written and verified

    @property
    def angles(self) -> tuple[int, ...]:
        return () if self.dynamics.angle is None else (self.dynamics.angle,)

    def system(self) -> wp.System:
        return wp.System(
            self.dynamics.function(importlib.import_module(self.library)),
            self.process.noise,
            action_dim=self.plan.shape[1],
            domain=self.domain,
            error=self.error,
            angles=self.angles or None,
        )

    def __str__(self) -> str:
        names = ", ".join(term.name for term in self.dynamics.terms)
        return (
            f"{self.kind} [{names}], {self.route}, {len(self.process.low)} dimensions, "
            f"{self.process.steps} steps, scale {self.process.scale:g}, {self.options}"
        )


def random_ball(
    rng: np.random.Generator, mean: Array, size: float, order: int, scale: float
) -> wp.AmbiguityBall:
    """The spread, the modes' distance and the radius vary alone, so that each term gets to lead."""
    dim, count = len(mean), rng.choice([1, 1, 2, 3])
    deviation, spacing, radius = size * 10 ** rng.uniform([-1.5, -1, -1.3], [0, 0, -0.3])
    deviation, radius = deviation * (rng.random() < 0.85), radius * (rng.random() < 0.8)
    law = random_mixture(rng, dim, count)
    means = scale * (mean + spacing * law.means)
    center = wp.GaussianMixture(law.weights, means, (scale * deviation) ** 2 * law.covariances)
    shape = None
    if order == 2 and radius and rng.random() < 0.25:
        axes = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        shape = (axes * (scale * radius * 10 ** rng.uniform(-1, 0.1, dim)) ** 2) @ axes.T
    return wp.AmbiguityBall(center, scale * radius, order=order, shape=shape)


def _options(rng: np.random.Generator, route: str, jumps: bool, dim: int) -> dict[str, Any]:
    """Coarse settings are as likely as the defaults: their errors are large enough to be seen."""
    options: dict[str, Any] = {"components": int(rng.choice([1, 3, 10]))}
    if route in MODES:
        methods = ["auto", "auto", "auto", "quantized", "auto" if jumps else "linearized"]
        return options | {"method": str(rng.choice(methods))}
    options |= {"method": route, "locations": int(rng.choice([2, 10, 100]))}
    if route == "grid":
        options["cells"] = (300, 60, 18)[dim - 1]
    elif options["locations"] < 100 and rng.random() < 0.2:
        options["components"] = None
    return options


def follow(
    dynamics: RandomMap, plan: Array, policy: Callable[[Any], Any] | None
) -> Callable[[Array, int], Array]:
    """Return the `advance` of a process, under a policy or else a plan."""
    f = dynamics.function()

    def advance(states: Array, step: int) -> Array:
        actions = policy(states) if policy else np.tile(plan[step], (len(states), 1))
        return np.asarray(f(states, actions if plan.shape[1] else None))

    return advance


def draw_case(rng: np.random.Generator, kind: str | None = None, route: str | None = None) -> Case:
    """Draw a case, of a given `kind` of map or on a given `route` if these are not None."""
    routes = [name for name in ROUTES if (kind, name) != ("switching", "linearized")]
    shares = np.array([ROUTES[name] for name in routes])
    route = route or str(rng.choice(routes, p=shares / shares.sum()))
    kinds = [name for name in KINDS if (name, route) != ("switching", "linearized")]
    kind = kind or str(rng.choice([*kinds, *kinds[1:]]))
    dim, steps = int(rng.integers(1, 4 if route == "grid" else 7)), int(rng.integers(1, 6))
    scale, start = 10.0 ** int(rng.integers(-6, 7)), rng.uniform(-0.7, 0.7, dim)
    action_dim = int(rng.integers(route == "closed_loop", 3))
    bounded = bool(rng.random() < 0.5)
    dynamics = random_map(rng, kind, start, action_dim, bounded, scale)
    orders = [(2, 2), (1, 1), (1, 2), (2, 1)][rng.choice(4, p=[0.7, 0.2, 0.05, 0.05])]
    initial = random_ball(rng, start, rng.choice([0.01, 0.3, 0.3, 0.6]), orders[0], scale)
    noise = random_ball(rng, np.zeros(dim), 0.1, orders[1], scale)

    sight = str(rng.choice(["state", "rounded state", "belief"]))
    if route == "measured" and sight != "belief":
        initial = wp.AmbiguityBall(wp.GaussianMixture.normal(scale * start, 0), 0)
    missed = int(rng.integers(steps)) if route in MODES else steps
    feedback = route not in MODES or (route, sight) == ("measured", "state")
    policy = None
    if route == "closed_loop" or (action_dim and feedback and rng.random() < 0.4):
        policy = random_policy(rng, kind, dim, action_dim, scale)
        missed = 0 if route == "measured" else missed
    plan = rng.uniform(-1, 1, (steps, action_dim))
    if route in MODES:  # the look-ahead holds the last action, which is 0 after a reset
        plan[missed:] = plan[missed - 1] if missed else 0.0
    advance, reach = (
        follow(dynamics, plan, policy),
        np.full(dim, EXTENT * scale if bounded else np.inf),
    )
    process = Process(advance, initial, noise, steps, -reach, reach, scale)
    domain = place_domain(process, rng) if bounded else None
    if domain is not None:
        process = replace(process, low=domain.low, high=domain.high)
    library = "torch" if rng.random() < 0.02 else "numpy"
    spec, options = place_spec(process, rng), _options(rng, route, kind == "switching", dim)
    return Case(
        kind, route, library, dynamics, process, domain, spec, plan, policy, sight, missed, options
    )
