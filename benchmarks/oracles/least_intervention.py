"""Compare a shield's choices with brute force."""

import itertools

import numpy as np

import wassprop_gym as wp
from benchmarks.oracles.cart import CART, TRACK, brake
from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym.envs import navigation


def cart_task(backup):
    shield = wp.Shield(
        CART, TRACK, actions=wp.Box([-1], [1]), backup=brake if backup else None, horizon=10
    )
    return shield, lambda rng: rng.uniform([0.5, 0.1], [1, 0.8])


def navigation_task(backup):
    def start(rng):
        x, y, radius = navigation.OBSTACLES[rng.integers(5)]
        inward, speed = (
            np.array([np.cos(angle := rng.uniform(0, 7)), np.sin(angle)]),
            rng.uniform(0, 1.5),
        )
        place = [x, y] - inward * (radius + 0.12 + speed * rng.uniform(0.1, 0.4))
        return np.r_[place, speed * inward + rng.normal(0, 0.3, 2)]

    system = wp.System(
        navigation.navigation_map, navigation.NavigationEnv().process_noise, action_dim=2
    )
    options = {"actions": wp.Box([-1, -1], [1, 1]), "backup": navigation.brake if backup else None}
    options["horizon"] = 10
    return wp.Shield(system, navigation.SPEC, **options), start


def hopping_task(backup):
    """An action moves the state past a whole obstacle, so the certified set has holes."""
    system = wp.System(
        lambda x, u: x + 0.5 * u, gaussian_ball([0, 0], [1e-3, 2e-4], 2e-3), action_dim=2
    )
    avoid = [wp.Circle([0, 0], 0.15), wp.Box([0.3, -0.4], [0.45, 0.2]), wp.Circle([-0.2, 0.5], 0.2)]
    options = {"actions": wp.Box([-1, -1], [1, 1]), "backup": (lambda x: 0 * x) if backup else None}
    shield = wp.Shield(
        system, wp.ReachAvoid(avoid=avoid), horizon=2, between_steps=False, **options
    )
    return shield, lambda rng: rng.uniform(-0.5, 0.5, 2)


def excesses(shield, start, cases, side):
    """Return how much further each replacement is than the best on a grid, in action ranges.

    It is infinite where the grid has a certified action and the shield's is not certified.
    """
    rng, dim, found = np.random.default_rng(0), shield.system.action_dim, []
    grid = np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=dim)))
    while len(found) < cases:
        shield.reset(start(rng))
        proposal = rng.uniform(-1, 1, dim)
        if shield.assess(proposal).certified:
            assert np.array_equal(shield.filter(proposal), proposal)
        elif len(allowed := grid[shield.assess_many(grid).certified]):
            action, best = shield.filter(proposal), np.linalg.norm(allowed - proposal, axis=1).min()
            excess = (np.linalg.norm(action - proposal) - best) / 2
            found.append(excess if shield.assess(action).certified else np.inf)
    return np.array(found)
