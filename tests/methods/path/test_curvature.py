"""Neurons' errors that cancel: the funnel must still hold every path, and be nearly exact."""

import numpy as np
import pytest
from scipy import special

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball

ACTIVATIONS = {
    "tanh": np.tanh,
    "sigmoid": special.expit,
    "softplus": lambda a: np.logaddexp(0, a),
    "erf": special.erf,
}


def flat_network(rng, bent, dim, deep):
    """With the tangent taken off, the errors are all that a box holds."""
    first, second, last = (rng.normal(size=size) for size in ((dim, 10), (10, 10), (10, dim)))
    biases = rng.normal(size=(2, 10))

    def network(x):
        hidden = bent(x @ first + biases[0])
        return (bent(hidden @ second / 3 + biases[1]) if deep else hidden) @ last

    tangent = (network(1e-6 * np.eye(dim)) - network(-1e-6 * np.eye(dim))) / 2e-6
    return lambda x: network(x) - x @ tangent


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_a_box_holds_every_image_of_a_network_that_is_flat_to_first_order(name):
    rng, ratios = np.random.default_rng(0), []
    for trial in range(12):
        dim, size = 1 + trial % 3, 10 ** rng.uniform(-2, -0.5)
        f = flat_network(rng, ACTIVATIONS[name], dim, trial % 2)
        system, start = wp.System(f, gaussian_ball(np.zeros(dim))), np.full(dim, size)
        found = wp.certify(system, wp.Box(-start, start), wp.ReachAvoid(), 1, method="path")
        low, high = found.path_low[1], found.path_high[1]
        images = f(size * rng.uniform(-1.5, 1.5, (3000, dim)).clip(-1, 1))
        assert ((low <= images) & (images <= high)).all()
        ratios.append(((high - low) / np.ptp(images, axis=0)).mean())
    assert min(ratios) < 1.4
    assert np.median(ratios) < 2.5


def test_the_pendulum_network_is_certified_near_its_simulated_range():
    system = wp.envs.nn_pendulum().system.with_noise(gaussian_ball([0, 0], 1e-4, 1e-4))
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.16], [0.16], dims=[0]))  # 1% of paths exceed 0.105
    monitor = wp.Monitor(wp.System(system.graph, system.noise), spec, horizon=50, method="path")
    assert monitor.reset([0.0, 0.0])["risk"] < 0.01
