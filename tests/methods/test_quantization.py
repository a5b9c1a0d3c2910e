"""The quantizer and the compression, against tables, quadrature, sampling and exact transport."""

import functools

import numpy as np
import ot
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info, threadpool_limits

import wassprop_gym as wp
from benchmarks.oracles.random_maps import random_mixture
from wassprop_gym.methods.quantized.compression import compress
from wassprop_gym.methods.quantized.grids import cell_moments, share_locations
from wassprop_gym.methods.quantized.quantization import max_distance, quantize


def exact_distance(masses, points, other_masses, other_points, order):
    costs = cdist(points, other_points) ** order
    cost, log = ot.emd2(masses, other_masses, costs, numItermax=10**7, log=True)
    assert log["warning"] is None
    return cost ** (1 / order)


@pytest.mark.parametrize(
    ("size", "distortion"), [(1, 1.0), (2, 0.3634), (3, 0.1902), (4, 0.1175), (8, 0.03455)]
)
def test_a_standard_normal_gets_the_lloyd_max_grid(size, distortion):
    cells = quantize(wp.GaussianMixture.normal([0], 1), size, 2)
    assert cells.error**2 == pytest.approx(distortion, rel=1e-3)


def test_cell_moments_match_quadrature():
    points, edges = np.array([-1.0, 0.2, 3.0]), [-np.inf, -0.4, 1.6, np.inf]
    found = cell_moments(np.array([0.5]), np.array([0.8]), points, 4)[0]
    for (k, power), moment in np.ndenumerate(found):

        def integrand(x, k=k, power=power):
            return (x - points[k]) ** power * stats.norm.pdf(x, 0.5, 0.8)

        assert moment == pytest.approx(integrate.quad(integrand, *edges[k : k + 2])[0], abs=1e-8)


def test_locations_go_to_the_axes_that_vary():
    assert share_locations(np.array([[1.0, 1.0, 0.0]]), 100).tolist() == [[10, 10, 1]]
    assert share_locations(np.array([[1.0, 1e-8]]), 50).tolist() == [[50, 1]]


@pytest.mark.parametrize("order", [1, 2, 3, 4, 7])
def test_masses_and_error_of_a_correlated_gaussian_match_sampling(order):
    law = wp.GaussianMixture.normal([1, -2], [[1.0, 0.6], [0.6, 0.5]])
    cells = quantize(law, 24, order)
    distances = cdist(law.sample(100_000, 0), cells.points)
    shares = np.bincount(distances.argmin(axis=1)) / len(distances)
    np.testing.assert_allclose(cells.masses, shares, atol=0.004)
    sampled = np.mean(distances.min(axis=1) ** order) ** (1 / order)
    assert 0.97 * sampled <= cells.error <= (1.2 if order % 2 else 1.1) * sampled


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_error_of_a_mixture_covers_exact_transport(seed, order):
    law = random_mixture(np.random.default_rng(seed), dim=1 + seed % 3, count=2 + seed)
    cells, size = quantize(law, 8, order), 1000
    assert len(cells.masses) <= 8
    assert cells.masses.sum() == pytest.approx(1)
    if order <= 2:
        np.testing.assert_allclose(cells.masses @ cells.points, law.mean, atol=1e-9)
    parts = map(wp.GaussianMixture.normal, law.means, law.covariances)
    draws = np.vstack([part.sample(size, seed) for part in parts])
    exact = exact_distance(np.repeat(law.weights / size, size), draws, *cells[:2], order)
    assert 0.9 * exact <= cells.error <= 2 * exact


@pytest.mark.parametrize("order", [64, 65, 5000])
def test_very_high_orders_cover_the_tails(order):
    cells = quantize(wp.GaussianMixture.normal([0], 1), 9, order)
    places = np.linspace(0, 120, 12001)
    logs = order * np.log(cdist(places[:, None], cells.points).min(axis=1) + 1e-300)
    exact = np.exp(special.logsumexp(logs + stats.norm.logpdf(places), b=0.02) / order)
    assert exact * (1 - 1e-6) <= cells.error <= 3 * exact


def test_point_masses_are_kept_or_paid_for():
    law = wp.GaussianMixture([0.5, 0.3, 0.2, 0], [[0], [1], [10], [99]], np.zeros((4, 1, 1)))
    assert quantize(law, 3, 2).error == 0
    assert quantize(law, 2, 2).error == pytest.approx((0.5 * 0.3 / 0.8) ** 0.5)


@pytest.mark.parametrize("order", [1, 2, 5])
def test_compression_costs_exactly_the_optimal_transport(order):
    rng = np.random.default_rng(order)
    masses, points = rng.dirichlet(np.ones(200)), rng.normal(size=(200, 3))
    kept = compress(masses, points, 7, order)
    assert len(kept.masses) == 7
    assert kept.error == pytest.approx(exact_distance(masses, points, *kept[:2], order), rel=1e-9)


def test_clustering_that_stops_early_still_pays_in_full(monkeypatch):
    from sklearn import cluster

    rng = np.random.default_rng(0)
    masses, points = rng.dirichlet(np.ones(300)), rng.normal(size=(300, 2))
    converged = compress(masses, points, 10, 2)
    monkeypatch.setattr(cluster, "KMeans", functools.partial(cluster.KMeans, max_iter=1))
    kept = compress(masses, points, 10, 2)
    assert kept.error > converged.error
    assert kept.error >= exact_distance(masses, points, *kept[:2], 2)


def test_float32_weights_do_not_make_the_compression_free():
    weights, means = np.full(3, 1 / 3, dtype=np.float32), np.float32([[0], [1], [2]])
    initial = wp.AmbiguityBall(wp.GaussianMixture(weights, means, np.zeros((3, 1, 1))), 0)
    system = wp.System(lambda x: x, wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0), 0))
    ball = wp.propagate(system, initial, 1, method="quantized", components=1)[1]
    assert ball.radius == pytest.approx((2 / 3) ** 0.5)


def test_repeated_points_compress_for_free():
    kept = compress(np.full(20, 0.05), np.repeat([[1.0, 2.0], [3.0, 4.0]], 10, axis=0), 5, 2)
    assert kept.error < 1e-14
    assert kept.masses.sum() == pytest.approx(1)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_distance_from_a_point_covers_sampling(order):
    law, point = random_mixture(np.random.default_rng(1), 2, 3), np.array([1.0, 0.5])
    sampled = np.mean(np.linalg.norm(law.sample(50_000, 0) - point, axis=1) ** order) ** (1 / order)
    assert 0.99 * sampled <= max_distance(law, point, order) <= 1.7 * sampled


def test_a_narrow_component_on_the_edge_of_two_cells_keeps_its_mass():
    for points in np.sort(np.random.default_rng(0).normal(size=(50, 2))):
        moments = cell_moments(np.array([points.mean()]), np.array([1e-20]), points, 2)
        assert moments[0, :, 0].sum() == pytest.approx(1)


def test_k_means_runs_on_one_thread(monkeypatch):
    """OpenMP's team does not survive a fork, and a forked worker would wait for it for ever."""
    seen, fit = [], KMeans.fit

    def spy(*arguments, **options):
        seen.extend(p["num_threads"] for p in threadpool_info() if p["user_api"] == "openmp")
        return fit(*arguments, **options)

    monkeypatch.setattr(KMeans, "fit", spy)
    with threadpool_limits(2, user_api="openmp"):
        compress(np.full(20, 0.05), np.random.default_rng(0).normal(size=(20, 2)), 3, 2)
    assert min(seen) == 1
