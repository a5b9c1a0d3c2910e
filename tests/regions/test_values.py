"""Mixtures, balls and regions, and the worst-case probabilities over a ball."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import wassprop_gym as wp
from benchmarks.oracles.grid_attacks import EXACT_WORST_CASES
from benchmarks.oracles.random_maps import gaussian_ball

MIXTURE = wp.GaussianMixture(
    [0.3, 0.7], [[0, 1], [2, -1]], [[[1, 0.8], [0.8, 1]], [[0.25, 0.5], [0.5, 1]]]
)


def test_moments_agree_with_samples():
    draws = MIXTURE.sample(400_000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.mean(axis=0), MIXTURE.mean, atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), MIXTURE.covariance, atol=0.02)


@pytest.mark.parametrize(("mean", "deviation", "radius", "exact"), EXACT_WORST_CASES)
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_half_line_matches_the_exact_worst_case(mean, deviation, radius, exact, scale):
    law = gaussian_ball([mean * scale], (deviation * scale) ** 2, radius * scale)
    assert exact * (1 - 1e-5) <= law.max_probability(wp.HalfSpace([1], 0)) <= exact * 1.01


def moved_mass(distances, radius, order):
    """The best adversary for a sample: move the nearest points in, until the budget is spent."""
    return (np.cumsum(np.sort(distances) ** order) <= len(distances) * radius**order).mean()


def box_distance(points, low, high):
    return np.linalg.norm(points - np.clip(points, low, high), axis=1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(12))
def test_probabilities_hold_against_the_best_transport(seed, order):
    rng = np.random.default_rng(seed)
    roots = 0.15 * rng.standard_normal((3, 2, 1 + seed % 2))
    center = wp.GaussianMixture(
        rng.dirichlet(np.ones(3)), 0.2 * rng.standard_normal((3, 2)), roots @ roots.swapaxes(1, 2)
    )
    law = wp.AmbiguityBall(center, rng.uniform(0, 0.08), order=order)
    points, place, size = (
        center.sample(100_000, rng),
        rng.uniform(0.3, 0.9, 2),
        rng.uniform(0.6, 1.5),
    )
    to_circle = np.maximum(np.linalg.norm(points - place, axis=1) - 0.3, 0)
    to_box = box_distance(points, -place - 0.2, -place + 0.2)
    circle, box = wp.Circle(place, 0.3), wp.Box(-place - 0.2, -place + 0.2)
    cases = [
        (law.max_probability(circle), to_circle),
        (law.max_probability(box), to_box),
        (law.max_probability([circle, box]), np.minimum(to_circle, to_box)),
        (1 - law.min_probability(wp.Circle([0, 0], size)), size - np.linalg.norm(points, axis=1)),
        (
            1 - law.min_probability(wp.Box([-size] * 2, [size] * 2)),
            size - np.abs(points).max(axis=1),
        ),
    ]
    for bound, distances in cases:
        found = moved_mass(np.maximum(distances, 0), law.radius, order)
        assert found - 4 * np.sqrt(found / len(points)) <= bound <= 4 * found + 0.05


def test_radius_zero_gives_the_nominal_probability():
    found = gaussian_ball([0, 0], [1, 4], 0).max_probability(wp.HalfSpace([1, 1], -3))
    assert found == pytest.approx(stats.norm.cdf(-3 / 5**0.5), rel=2e-3)


def test_a_point_mass_obeys_markovs_inequality_exactly():
    assert gaussian_ball([0], 0, 0.1).max_probability(wp.Box([1], [2])) == pytest.approx(
        0.01, rel=2e-3
    )
    assert gaussian_ball([0], 0, 0).max_probability(wp.Box([0], [2])) == 1
    assert gaussian_ball([0], 0, 0).min_probability(wp.Box([0], [2])) == 1


def test_a_shape_tightens_each_direction():
    shaped = gaussian_ball([0, 0], 0.01, 0.1, shape=np.diag([0.01, 1e-4]))
    np.testing.assert_allclose(shaped.mean_bounds()[1], [0.1, 0.01])

    def cost(reach):
        return stats.norm(0.5, 0.1).expect(np.square, lb=0, ub=reach) - 0.01**2

    exact = stats.norm(0.5, 0.1).cdf(brentq(cost, 0, 1))
    assert shaped.max_probability(wp.HalfSpace([0, 1], -0.5)) == pytest.approx(exact, rel=0.01)


def test_an_infinite_radius_promises_nothing():
    law = gaussian_ball([0], 1, np.inf)
    assert (law.max_probability(wp.Box([50], [51])), law.min_probability(wp.Box([-9], [9]))) == (
        1,
        0,
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: wp.GaussianMixture([0.5, 0.4], [[0], [1]], [[[1]], [[1]]]), "weights.*sum to 1"),
        (lambda: wp.GaussianMixture([1], [0, 1], [[[1]]]), "means must have shape"),
        (lambda: wp.GaussianMixture([1], [[0, 1]], [[1, 1]]), "covariances must have shape"),
        (lambda: wp.GaussianMixture.normal([0, 0], [[1, 2], [2, 1]]), "covariance.*semidefinite"),
        (lambda: wp.GaussianMixture.normal([0, 0], [[1, 0.5], [0, 1]]), "covariance.*symmetric"),
        (lambda: wp.GaussianMixture.normal([np.nan], 1), "mean contains NaN"),
        (lambda: gaussian_ball([0], 1, -0.1), "radius must be non-negative"),
        (lambda: gaussian_ball([0], 1, np.nan), "radius contains NaN"),
        (lambda: gaussian_ball([0], 1, 1, order=0), "order must be an integer"),
        (lambda: wp.AmbiguityBall([0], 1), "center must be a wassprop_gym.GaussianMixture"),
        (lambda: wp.Circle([0, 0], -1), "radius"),
        (lambda: wp.Box([1], [0]), "low must not exceed high"),
        (lambda: wp.HalfSpace([0, 0], 1), "normal is all zeros"),
        (lambda: gaussian_ball([0], 1, 1).max_probability(wp.Circle([0, 0], 1)), "dims="),
        (lambda: wp.ReachAvoid(avoid=[(0, 1)]), "avoid must be a Circle"),
    ],
)
def test_bad_values_are_named(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()
