"""Fitted balls hold the true law, in any units, and say what their radius is worth."""

import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

from benchmarks.oracles.noise_laws import Law
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.learning.noise import margins
from wassprop_gym.learning.noise.diagnosis import explained_share
from wassprop_gym.learning.noise.distance import _match, max_distance
from wassprop_gym.learning.noise.fit import fit_noise

LEVELS = (np.arange(200_000) + 0.5) / 200_000


def normal(rows, dim, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, dim))


def quantiles(mixture):
    deviations = np.sqrt(mixture.covariances[:, 0, 0])
    grid = np.linspace(-30, 30, 60_001)
    cdf = special.ndtr((grid[:, None] - mixture.means[:, 0]) / deviations) @ mixture.weights
    return np.interp(LEVELS, cdf, grid)


def rms(values):
    return np.sqrt(np.mean(values**2))


def on_a_line(weights, means, variance):
    return GaussianMixture(weights, np.c_[means], np.full((len(means), 1, 1), variance))


def test_oracle_agrees_with_the_closed_form_between_gaussians():
    other = GaussianMixture.normal([0.3, -0.4], 1.5**2)
    assert Law("gaussian", 2).max_distance(other) == pytest.approx(0.75**0.5, rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", ["gaussian", "bimodal", "uniform", "skewed"])
def test_ball_holds_the_true_law(name, dim):
    law = Law(name, dim)
    for seed in range(8):
        ball = fit_noise(law.sample(300, seed))
        assert law.max_distance(ball.center) <= ball.radius


def test_held_out_distance_alone_would_miss_the_law():
    law = Law("bimodal", 1)
    balls = [fit_noise(law.sample(200, seed), components=2) for seed in range(20)]
    assert sum(law.max_distance(ball.center) > ball.distance for ball in balls) >= 3


def test_gaussian_radius_is_small():
    ball = fit_noise(normal(5000, 2))
    assert len(ball.center.weights) == 1
    assert ball.radius <= 0.35


def test_size_is_chosen_on_the_data_or_given():
    rows = Law("bimodal", 2).sample(600, 0)
    sizes = [len(fit_noise(rows, components=size).center.weights) for size in ("auto", 1, 3)]
    assert sizes == [2, 1, 3]


@pytest.mark.parametrize("bound", [None, 2.0])
def test_radius_follows_confidence_and_sample_size(bound):
    def radius(rows, confidence):
        residuals = Law("bimodal", 1).sample(rows, 0)
        return fit_noise(residuals, components=2, confidence=confidence, bound=bound).radius

    assert radius(8000, 0.9) < radius(400, 0.9) < radius(400, 0.9999)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", ["bimodal", "uniform", "beta"])
def test_guaranteed_ball_holds_the_true_law(name, dim):
    law = Law(name, dim)
    for seed in range(3):
        ball = fit_noise(law.sample(400, seed), bound=law.bound)
        assert ball.guaranteed
        assert law.max_distance(ball.center) <= ball.radius


def test_guarantee_covers_a_kick_that_the_data_miss_and_is_tight():
    """A kick of this chance is absent from the 500 held-out rows just over 5% of the time."""
    chance = 1 - 0.0501 ** (1 / 500)
    ball = fit_noise(np.zeros(1000), bound=7.0)
    assert 7 * chance**0.5 <= ball.radius <= 1.01 * 7 * chance**0.5


def test_guarantee_covers_a_kick_from_the_far_side():
    chance = 1 - 0.0501 ** (1 / 500)
    assert fit_noise(np.full(1000, -7.0), bound=7.0).radius >= 14 * chance**0.5


def test_guarantee_covers_wrong_weights():
    """The sample splits evenly, which a law with these weights does in one case of ten."""
    center, size = on_a_line([0.5, 0.5], [-1, 1], 0.0), 100_000
    weight = optimize.brentq(lambda p: stats.binom.cdf(size // 2, size, p) - 0.1, 0.5, 0.6)
    distance = 2 * (weight - 0.5) ** 0.5
    assert distance <= margins.guaranteed_margin(center, size, 0.95, 1.0) <= 1.6 * distance


def test_entropy_radius_covers_a_shift_exactly():
    center = GaussianMixture.normal([1, 2], [9, 1])
    assert margins._entropy_radius(center, 0.5 * (0.6 / 3) ** 2) == pytest.approx(0.6)


def test_entropy_radius_covers_reweighted_mixtures():
    rng = np.random.default_rng(0)
    for _ in range(40):
        weights, means = rng.dirichlet([0.5] * 4), np.sort(rng.uniform(-9, 9, 4))
        tilted = special.softmax(np.log(weights) + rng.normal(0, 0.5, 4))
        center, other = on_a_line(weights, means, 1e-4), on_a_line(tilted, means, 1e-4)
        limit = margins._entropy_radius(center, special.rel_entr(tilted, weights).sum())
        assert rms(quantiles(center) - quantiles(other)) <= limit


@pytest.mark.parametrize("mass", [0.3, 0.01, 0.001])
def test_tail_norm_covers_the_outermost_mass(mass):
    center = GaussianMixture([0.8, 0.2], [[0, 0], [3, 1]], [np.eye(2), [[2, 1], [1, 1]]])
    norms = np.sort(np.linalg.norm(center.sample(400_000, 0), axis=1))
    worst = rms(norms[-int(mass * len(norms)) :])
    assert worst <= margins._tail_norm(center, mass) <= 1.5 * worst


def test_guaranteed_radius_never_exceeds_what_the_bound_alone_gives():
    ball = fit_noise(Law("uniform", 1).sample(20, 0), bound=1, confidence=1 - 1e-12)
    assert Law("uniform", 1).max_distance(ball.center) <= ball.radius <= 1.5


def test_distance_is_exact_in_one_dimension():
    rows, center = 2 * normal(200, 1), GaussianMixture.normal([0.5], 3.0)
    exact = rms(np.repeat(np.sort(rows[:, 0]), 1000) - quantiles(center))
    assert exact * (1 - 1e-5) <= max_distance(rows, center) <= exact * (1 + 1e-3)


def test_distance_pays_for_the_spread_within_cells():
    center = GaussianMixture([0.25, 0.75], [[1, 0, 0], [0, 2, 0]], [np.eye(3), 2 * np.eye(3)])
    exact = np.sqrt(0.25 * (1 + 3) + 0.75 * (4 + 6))
    assert max_distance(np.zeros((8, 3)), center) == pytest.approx(exact)


def test_matching_in_blocks_is_a_nearly_optimal_permutation():
    rows, targets = normal(1000, 2), normal(1000, 2, seed=1) * [1.1, 0.9]
    matched, costs = _match(rows, targets), cdist(rows, targets, "sqeuclidean")
    assert sorted(map(tuple, matched)) == sorted(map(tuple, targets))
    best = costs[optimize.linear_sum_assignment(costs)].sum()
    assert ((rows - matched) ** 2).sum() <= 1.1 * best


def test_failed_solver_only_widens_the_ball(monkeypatch):
    import ot

    rows, solve = normal(400, 2), ot.emd
    radius = fit_noise(rows).radius
    monkeypatch.setattr(ot, "emd", lambda *problem: solve(*problem, numItermax=20))
    assert radius < fit_noise(rows).radius < np.inf
    monkeypatch.setattr(ot, "emd", lambda a, b, costs: np.zeros_like(costs))
    assert radius < fit_noise(rows).radius < np.inf


@pytest.mark.parametrize("bound", [None, 3.0])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit, bound):
    rows = Law("bimodal", 2).sample(800, 1)
    plain, scaled = (
        fit_noise(rows, bound=bound),
        fit_noise(unit * rows, bound=bound and unit * bound),
    )
    assert scaled.radius == pytest.approx(unit * plain.radius, rel=1e-5)
    np.testing.assert_allclose(scaled.center.means, unit * plain.center.means, rtol=1e-6)


def test_each_coordinate_keeps_its_own_scale():
    rows = Law("bimodal", 2).sample(1000, 0) * [1e-6, 1e6]
    variances = fit_noise(rows).center.covariance.diagonal()
    np.testing.assert_allclose(variances, rows.var(axis=0), rtol=0.15)


def test_constant_and_dependent_coordinates_stay_singular():
    free = Law("bimodal", 1).sample(600, 0)
    ball = fit_noise(np.c_[free, np.full(600, 0.1), -2 * free])
    assert (ball.center.means[:, 1] == 0.1).all()
    assert not ball.center.covariances[:, 1].any()
    np.testing.assert_allclose(ball.center.covariances @ [2, 0, 1], 0, atol=1e-12)
    assert ball.radius == pytest.approx(5**0.5 * fit_noise(free).radius, rel=0.1)


def test_degenerate_data():
    assert fit_noise(np.zeros((30, 2))).radius == 0
    coins = fit_noise(1.0 * (normal(200, 1) > 0), components=5)
    np.testing.assert_allclose(np.sort(coins.center.means[:, 0]), [0, 1], atol=1e-9)


@pytest.mark.parametrize("row", range(4))
def test_single_outlier_counts_in_whichever_half_it_falls(row):
    rows = np.zeros(100)
    rows[row] = 10
    assert fit_noise(rows).radius >= 1


def test_same_data_give_the_same_ball_in_any_container():
    rows = Law("skewed", 1).sample(200, 0)
    kept = rows.copy()
    assert len({fit_noise(form).radius for form in (rows, rows[:, 0], rows.tolist())}) == 1
    np.testing.assert_array_equal(rows, kept)


def test_ball_says_what_its_radius_is_worth():
    rows = Law("uniform", 1).sample(100, 0)
    estimate, proved = fit_noise(rows), pickle.loads(pickle.dumps(fit_noise(rows, bound=1)))
    assert isinstance(estimate, AmbiguityBall)
    assert not estimate.guaranteed
    assert "an estimate" in repr(estimate)
    assert "guaranteed" in str(proved)
    assert "estimate" not in str(proved)


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (normal(19, 1), {}, "residuals must have at least 20 rows"),
        (normal(2, 500), {}, "transpose"),
        ([], {}, "at least 20 rows"),
        (normal(50, 2), {"components": 30}, "fewer components"),
        (np.zeros((30, 2, 2)), {}, "residuals must have shape"),
        (np.r_[np.zeros(30), np.nan], {}, "residuals contains NaN.*missed measurement"),
        (np.r_[np.zeros(30), np.inf], {}, "residuals contains an infinite"),
        (np.r_[np.zeros(30), 1e200], {}, "larger units"),
        (np.r_[np.zeros(30), 2.0], {"bound": 1}, "bound=1 is contradicted.*row 30"),
        (normal(30, 1), {"bound": -1}, "bound must be non-negative"),
        (normal(30, 1), {"confidence": 95}, "confidence must be between 0 and 1"),
        (normal(30, 1), {"confidence": 1}, "confidence must lie strictly"),
        (normal(30, 1), {"inputs": normal(29, 2)}, "inputs must have one row for each"),
        (normal(30, 1), {"components": 0}, "components must be"),
        (normal(30, 1), {"components": "best"}, "components must be"),
    ],
)
def test_bad_input_names_the_mend(residuals, options, message):
    with pytest.raises(ValueError, match=message):
        fit_noise(residuals, **options)


def test_dependence_on_the_state_is_noticed_and_chance_is_not():
    inputs, noise = normal(2000, 3), normal(2000, 2, seed=1)
    assert explained_share(inputs, noise + inputs[:, :1] * [0, 1]) == pytest.approx(0.5, abs=0.05)
    assert explained_share(inputs, noise) == explained_share(inputs[:20], noise[:20]) == 0
