"""Disturbances that a plan's funnel holds for sure, so that a single violation disproves it.

In every step the noise leans by its whole radius, and the model and the sensor err by all that they
may. Once, it also kicks by nearly `radius / sqrt(rate)`, where `rate` is the most that the step may
cost. That leaves `V` below 1, whichever plan is in force.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

import wassprop_gym as wp

STEPS, RISK = 50, 0.01


@dataclass(frozen=True)
class World:
    """The hazard lies toward a larger `x[0]`, and `gap(x, step)` is the distance to it."""

    f: Callable
    spec: wp.ReachAvoid
    gap: Callable
    start: tuple
    actions: object = None
    radius: float = 0.001
    mean: tuple = (0.0, 0.0)
    error: Callable | None = None
    misread: tuple = (0.0, 0.0)
    angles: tuple = ()
    domain: wp.Box | None = None
    near: float = 0.1  # the attack must come this near, or it shows nothing


def cart(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]])


def swing(x, u):
    speed = x[1] + 0.05 * (15 * np.sin(x[0]) + 6 * u[0])
    return np.array([x[0] + 0.05 * speed, speed])


def before_wall(x, step):
    return 1 - x[0]


WALL = wp.ReachAvoid(stay_in=wp.Box([-1], [1], dims=[0]))
WORLDS = {
    "bias": World(cart, WALL, before_wall, (0, 0), mean=(0.002, 0.02)),
    "errors": World(
        *(cart, WALL, before_wall, (0, 0)),
        error=lambda x, u: np.array([0.001 + 0 * x[0], 0.01 * x[1] ** 2 + 0.01 * u[0] ** 2]),
        misread=(0.02, 0.01),
        near=0.3,
    ),
    "uneven-actions": World(cart, WALL, before_wall, (0, 0), actions=[-1, -0.2, 0.1, 1]),
    "domain": World(cart, wp.ReachAvoid(), before_wall, (0, 0), domain=wp.Box([-1, -2], [1, 2])),
    "moving": World(
        cart,
        wp.ReachAvoid(
            avoid=[wp.Moving(wp.Box([1.2], [90], dims=[0]), [[-0.02 * k] for k in range(1, 31)])]
        ),
        lambda x, step: 1.2 - 0.02 * min(step, 30) - x[0],
        (0, 0),
    ),
    "function": World(
        cart,
        wp.ReachAvoid(stay_in=wp.Box([-2], [2], of=lambda x: np.array([x[0] + x[0] ** 3]))),
        before_wall,
        (0, 0),
    ),
    "wrapped-angle": World(
        lambda x, u: swing(x - np.array([math.pi - 0.05, 0]), u) + np.array([math.pi - 0.05, 0]),
        wp.ReachAvoid(stay_in=wp.Box([math.pi - 0.3], [math.pi + 0.2], dims=[0])),
        lambda x, step: math.pi + 0.2 - x[0],
        (math.pi - 0.05, 0),
        radius=0.0003,
        angles=(0,),
        near=0.03,
    ),
}


def closest_approach(world, shield, when, direction, turn_back):
    """Drive at the hazard, perhaps after a run-up, and return the least distance to it."""
    x, least, along = np.array(world.start, float), math.inf, np.array(direction)

    def measured():
        seen = x - world.misread
        seen[list(world.angles)] = (seen[list(world.angles)] + math.pi) % math.tau - math.pi
        return seen

    report = shield.reset(measured(), error=world.misread)
    for step in range(STEPS):
        assert report["episode_certified"]
        u = np.atleast_1d(shield.filter([-1.0 if step < turn_back else 1.0]))
        size = 0.9 / math.sqrt(report["risk_left"] / (STEPS - step)) if step == when else 1.0
        error = world.error(x, u) if world.error else 0.0
        x = world.f(x, u) + error + world.mean + world.radius * size * along
        least = min(least, world.gap(x, step + 1))
        report = shield.step(u, measured(), error=world.misread)
        assert report["action_certified"]
    return least


@pytest.mark.parametrize("name", WORLDS)
def test_no_sure_disturbance_crosses_a_hazard(name):
    world = WORLDS[name]
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(world.mean, 1e-12), world.radius)
    system = wp.System(
        world.f, noise, action_dim=1, error=world.error, angles=world.angles, domain=world.domain
    )
    options = {"episode_risk": RISK, "episode_steps": STEPS, "max_risk": 0.1, "false_alarm": 0}
    shield = wp.Shield(system, world.spec, actions=world.actions or wp.Box([-1], [1]), **options)
    gaps = [
        closest_approach(world, shield, when, direction, turn_back)
        for when in (8, 14, 22, 35, STEPS - 1)
        for direction, turn_back in (((1, 0), 0), ((0, 1), 0), ((0.8, 0.6), 5))
    ]
    assert 0 < min(gaps) < world.near
