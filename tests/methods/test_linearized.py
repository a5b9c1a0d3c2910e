"""The linearized method: sound against adversaries, and tight where the truth is known."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from benchmarks.oracles.random_maps import gaussian_ball

BIMODAL = wp.GaussianMixture(
    [0.4, 0.6], [[0.03, 0], [-0.02, 0]], [np.diag([1e-4, 0]), [[2e-4, 1e-4], [1e-4, 1e-4]]]
)
MAPS = {
    "linear": (lambda x: np.array([[0.9, 0.4], [-0.2, 0.8]]) @ x, None),
    "pendulum": (lambda x: np.array([x[0] + 0.2 * x[1], 0.9 * x[1] - 0.4 * np.sin(x[0])]), None),
    "saturated": (lambda x: np.array([np.clip(1.2 * x[0], -0.6, 0.6), np.abs(x[0] - 0.6)]), None),
    "quadratic": (
        lambda x: np.array([x[0] * x[1] + 0.4, 0.5 - x[0] ** 2]),
        wp.Box([-1, -1], [1, 1]),
    ),
    "near its edge": (lambda x: np.array([x[0] ** 2 + 0.25, x[1] / 2]), wp.Box([0], [0.7], [0])),
}


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("name", MAPS)
def test_no_adversary_beats_the_tube(name, mixed):
    f, domain = MAPS[name]
    noise = wp.AmbiguityBall(BIMODAL, 0.004) if mixed else gaussian_ball([0, 0], 4e-4, 0.01)
    system, initial = (
        wp.System(f, noise, domain=domain),
        gaussian_ball([0.5, 0.1], [4e-3, 1e-3], 0.02),
    )
    tube = wp.propagate(system, initial, 6, method="linearized", components=3)
    assert tube[-1].radius < 1.5
    for adversary in adversaries.standard_adversaries(2, np.random.default_rng(0)).values():
        states, alive = adversaries.simulate(system, initial, 6, adversary, size=10_000)
        for step, law in enumerate(tube):
            adversaries.assert_holds(law, states[step], alive[step])
            edge = np.quantile(states[step, :, 0], 0.05)
            assert law.max_probability(wp.HalfSpace([1, 0], edge)) > 0.04


def test_the_remainder_is_paid_for_without_any_radius():
    system = wp.System(lambda x: np.cos(x), gaussian_ball([0], 0, 0))
    initial = gaussian_ball([0], 0.01, 0)
    exact = np.sqrt(np.mean((np.cos(initial.center.sample(10**6, 0)) - 1) ** 2))
    assert (
        exact * 0.995
        < wp.propagate(system, initial, 1, method="linearized")[1].radius
        < exact * 1.3
    )


def test_a_merge_is_paid_for():
    pair = wp.GaussianMixture([0.5, 0.5], [[-1], [1]], [[[0]], [[0]]])
    system = wp.System(lambda x: x, gaussian_ball([0], 0, 0))
    tube = wp.propagate(system, wp.AmbiguityBall(pair, 0), 1, method="linearized", components=1)
    assert tube[1].radius == pytest.approx(1)


@pytest.mark.parametrize("dim", [1, 3, 50])
def test_a_linear_system_is_within_the_norm_bound(dim):
    matrix = np.random.default_rng(dim).standard_normal((dim, dim))
    matrix *= 0.95 / np.linalg.norm(matrix, 2)
    system = wp.System(lambda x: matrix @ x, gaussian_ball(np.zeros(dim), 0.01, 0.002))
    tube = wp.propagate(system, gaussian_ball(np.ones(dim), 0.1, 0.05), 30)
    for k, law in enumerate(tube):
        assert law.radius <= 1.01 * (0.95**k * 0.05 + 0.002 * sum(0.95**j for j in range(k)))
        assert law.radius >= 0.05 * np.linalg.norm(np.linalg.matrix_power(matrix, k), 2) * (
            1 - 1e-12
        )


def test_the_shape_follows_errors_that_the_norm_overstates():
    system = wp.System(
        lambda x: np.array([[0.5, 5], [0, 0.5]]) @ x, gaussian_ball([0, 0], 1e-4, 1e-3)
    )
    assert wp.propagate(system, gaussian_ball([0, 0], 0, 0.01), 20)[-1].radius < 0.06


def test_overflow_gives_an_infinite_radius():
    system = wp.System(lambda x: 1e100 * x, gaussian_ball([0], 1, 1))
    last = wp.propagate(system, gaussian_ball([1], 1, 1), 5, method="linearized")[-1]
    assert (last.radius, last.max_probability(wp.Box([5], [6]))) == (np.inf, 1)


def test_an_unbounded_gain_asks_for_a_domain():
    ball = gaussian_ball([0], 1, 1)
    with pytest.raises(ValueError, match="unbounded gain.*domain="):
        wp.propagate(wp.System(lambda x: x**2, ball), ball, 1, method="linearized")


@pytest.mark.parametrize("gap", [0, 0.5, 2])
@pytest.mark.parametrize(
    "f", [np.abs, lambda x: np.clip(x, -0.1, 0), lambda x: np.maximum(x, np.tanh(x) / 2)]
)
def test_a_kink_costs_about_what_it_must(f, gap):
    initial = gaussian_ball([0.1 * gap + 1e-9], 0.01, 0)
    after = wp.propagate(wp.System(f, gaussian_ball([0], 0, 0)), initial, 1, method="linearized")[1]
    draws, mean = initial.center.sample(10**6, 0), initial.center.mean
    slope = (f(mean + 1e-7) - f(mean)) / 1e-7
    exact = np.sqrt(np.mean((f(draws) - f(mean) - slope * (draws - mean)) ** 2))
    assert 0.98 * exact < after.radius < 2 * exact


def test_variance_that_cancels_is_paid_for():
    system = wp.System(
        lambda x: np.array([x[0], x[1], x[1] - x[0]]), gaussian_ball([0, 0, 0], [0, 1e-10, 0], 0)
    )
    initial = gaussian_ball([0, 0, 0], 1e8 * np.outer([1, 1, 0], [1, 1, 0]), 0)
    last = wp.propagate(system, initial, 2, method="linearized")[-1]
    assert last.max_probability(wp.HalfSpace([0, 0, -1], -1e-5)) >= 0.158


def test_a_decaying_mean_keeps_its_side():
    system = wp.System(lambda x: 1e-100 * x, gaussian_ball([0], 1, 0))
    last = wp.propagate(system, gaussian_ball([-1], 1, 0), 5, method="linearized")[-1]
    assert -last.radius < last.center.mean[0] < 0
