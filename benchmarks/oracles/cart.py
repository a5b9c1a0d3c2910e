"""A cart on a track, with a brake."""

import numpy as np

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball


def cart(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]])


def brake(x):
    return np.clip(-5 * x[1:], -1, 1)


DEVIATIONS = np.array([0.001, 0.01])
CART = wp.System(cart, gaussian_ball([0, 0], DEVIATIONS**2, 1e-4), action_dim=1)
TRACK = wp.ReachAvoid(stay_in=wp.Box([-1, -0.8], [1, 0.8]), reach=wp.Box([0.4], [0.9], dims=[0]))


def manual_cart():
    """Return the system and the specification of the manual's cart, with no speed limit."""
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0.002**2), radius=2e-4)
    system = wp.System(lambda x, u: x + 0.1 * np.array([x[1], u[0]]), noise, action_dim=1)
    return system, wp.ReachAvoid(stay_in=wp.Box([-3], [3], dims=[0]))
