"""Every ball of a tube against adversaries, above all those that cross a switching line."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from benchmarks.oracles.random_maps import (
    ACTIVATIONS,
    gaussian_ball,
    random_mixture,
    random_network,
    random_piecewise,
)
from wassprop_gym import envs


def attack(system, initial, steps, planes=()):
    """Check both methods at every step."""
    tubes = [wp.propagate(system, initial, steps, method=m) for m in ("auto", "quantized")]
    rivals = adversaries.standard_adversaries(system.state_dim, np.random.default_rng(0))
    crossers = [adversaries.cross(*plane, system.noise.radius) for plane in planes]
    for adversary in (*rivals.values(), *crossers):
        states, alive = adversaries.simulate(system, initial, steps, adversary, size=2000)
        for tube in tubes:
            for ball, sample, kept in zip(tube, states, alive, strict=True):
                adversaries.assert_holds(ball, sample, kept)


def test_the_spiral_pays_for_its_jump_in_the_first_step():
    spiral = envs.double_spiral(0.01, 0.0)
    crosser = adversaries.cross([1, 0], 0, 0.01)
    states = adversaries.simulate(spiral.system, spiral.initial, 1, crosser, size=200_000)[0]
    for method in ("auto", "quantized"):
        ball = wp.propagate(spiral.system, spiral.initial, 1, method=method)[1]
        assert 0.035 < adversaries.least_distance(states[1], ball.center) < ball.radius


def test_spiral():
    spiral = envs.double_spiral()
    attack(spiral.system, spiral.initial, 20, [([1, 0], 0)])


def test_tank():
    tank = envs.quadruple_tank(0.1, 0.1)
    attack(tank.system, tank.initial, 10)


@pytest.mark.parametrize(("start", "edge"), [("upper", 1.8), ("lower", -1.8)])
def test_switched_system(start, edge):
    switched = envs.switched(start, 0.01, 0.01)
    attack(switched.system, switched.initial, 8, [([0, 1], edge), ([1, 0], -1.8)])


@pytest.mark.parametrize("seed", range(6))
def test_random_piecewise_affine_maps(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    f, planes = random_piecewise(rng, dim)
    noise = wp.AmbiguityBall(random_mixture(rng, dim, 1 + seed % 2, 0.01), 0.02)
    initial = wp.AmbiguityBall(random_mixture(rng, dim, 2, 0.1), 0.02)
    attack(wp.System(f, noise), initial, 5, planes)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("dim", "limit"), [(1, None), (2, 3.0), (4, None)])
def test_random_networks(activation, dim, limit):
    rng = np.random.default_rng(dim)
    noise = wp.AmbiguityBall(random_mixture(rng, dim, 2, 0.02), 0.02)
    domain = limit and wp.Box([-limit] * dim, [limit] * dim)
    system = wp.System(random_network(rng, dim, activation), noise, domain=domain)
    attack(system, wp.AmbiguityBall(random_mixture(rng, dim, 2, 0.3), 0.05), 4)


def test_mass_that_leaves_the_domain_is_counted():
    system = wp.System(np.square, gaussian_ball([0], 0.01, 0.02), domain=wp.Box([-1], [1]))
    attack(system, gaussian_ball([0.8], 0.02, 0.05), 4, [([1], 1)])


@pytest.mark.parametrize("method", ["auto", "quantized"])
@pytest.mark.parametrize("order", [1, 2, 3, 4, 9])
def test_any_order_against_exact_distances_on_the_line(order, method):
    """On the line, sorted quantiles give the Wasserstein distance of every order."""

    def f(x):
        return np.where(x > 0, 0.6 * x + 0.3, 0.8 * np.sin(x))

    radius, size, rng = 0.02, 40_000, np.random.default_rng(0)
    noise, initial = (gaussian_ball([m], v, radius, order) for m, v in ((0, 1e-4), (-0.1, 1e-3)))
    tube = wp.propagate(wp.System(f, noise), initial, 4, method=method, components=None)

    def crossed(states):
        gaps = np.where(states <= 0, 1e-12 - states, 0)
        nearest = np.argsort(gaps)
        gaps[nearest[np.cumsum(gaps[nearest] ** order) > size * radius**order]] = 0
        return states + gaps

    for move in (crossed, lambda states: states + radius, lambda states: states - radius):
        states, reached = move(initial.center.sample(size, rng)[:, 0]), []
        for ball in tube[1:]:
            states = move(f(states) + noise.center.sample(size, rng)[:, 0])
            gaps = np.sort(states) - np.sort(ball.center.sample(size, rng)[:, 0])
            reached.append(np.mean(np.abs(gaps) ** order) ** (1 / order) / ball.radius)
            assert ball.order == order
        assert max(reached) <= 1.02
        assert move is not crossed or reached[0] > 0.7


def test_the_authors_spiral_is_held_within_its_range():
    spiral = envs.authors_spiral()
    last = wp.propagate(spiral.system, spiral.initial, 20)[-1]
    assert 0.76 < last.radius <= 1.5  # `benchmarks.paper` has an adversary that reaches 0.76
