"""`max_expectation` against closed forms, a brute-force dual and adversaries."""

import numpy as np
import pytest
from scipy import optimize, stats

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from benchmarks.oracles.random_maps import gaussian_ball, random_mixture, random_network

ON_THE_LINE = {
    "kink": np.abs,
    "wave": lambda x: np.sin(3 * x),
    "bump": lambda x: np.exp(-(x**2)),
    "step": lambda x: np.where(x > 1, 1.0, 0.0),
    "thin band": lambda x: np.where(np.abs(x + 0.3) < 1e-2, 2.0, -1.0),
    "jump and slope": lambda x: np.where(x > 0.8, 1 + x, 0.2 * x),
    "ramp": lambda x: np.clip(10 * (x - 1), 0, 1),
    "logarithm": lambda x: np.log(1 + x**2),
    "root": lambda x: np.sqrt(np.abs(x)),
}
IN_SPACE = {
    "distance": lambda x: np.sqrt(((x - 0.3) ** 2).sum(axis=-1)),
    "sum of kinks": lambda x: np.abs(x).sum(axis=-1),
    "largest": lambda x: x.max(axis=-1),
    "saddle": lambda x: x[..., 0] * x[..., 1] - x[..., 1] ** 2,
    "one-sided square": lambda x: np.maximum(x[..., 0] - x[..., 1], 0) ** 2 + np.cos(x[..., 1]),
}


@pytest.mark.parametrize("order", [1, 2, 3])
def test_affine_functions_are_exact(order):
    ball = gaussian_ball([1, 2, 3], 0.5, 0.1, order)
    assert ball.max_expectation(lambda x: 3 * x[0] - 4 * x[2] + 1) == pytest.approx(-8 + 0.5)
    assert ball.max_expectation(lambda x: 7.0) == pytest.approx(7)


@pytest.mark.parametrize("dim", [1, 2, 30])
@pytest.mark.parametrize("radius", [0, 0.1, 100])
def test_the_second_moment_is_exact(dim, radius):
    center = random_mixture(np.random.default_rng(dim), dim, 3)
    ball = wp.AmbiguityBall(center, radius)
    root = (center.mean @ center.mean + np.trace(center.covariance)) ** 0.5
    assert ball.max_expectation(lambda x: x @ x) == pytest.approx((root + radius) ** 2)
    nearest = max(root - radius, 0)
    assert ball.max_expectation(lambda x: -x @ x) == pytest.approx(-(nearest**2), abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_distance_rises_by_the_radius(order):
    found = gaussian_ball([1, 2, 2], 1e-4, 0.1, order).max_expectation(np.linalg.norm)
    assert 3.1 <= found <= 3.1001


def test_a_shape_limits_the_rise():
    ball = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 0), 1, shape=[1e-4, 1])
    assert ball.max_expectation(lambda x: x[0]) == pytest.approx(0.01)
    assert ball.max_expectation(lambda x: np.abs(x[0])) == pytest.approx(0.01, rel=0.01)
    assert ball.max_expectation(lambda x: 1e5 * x[0] ** 2 + x[1] ** 2) == pytest.approx(10)


@pytest.mark.parametrize(
    ("mean", "deviation", "radius", "exact"),
    [(0.3, 0.05, 0.01, 0.00424347), (0.1, 0.05, 0.01, 0.134686), (1.0, 0.1, 0.05, 0.00494462)],
)
def test_an_oblique_half_space_gets_its_exact_probability(mean, deviation, radius, exact):
    ball = gaussian_ball(np.full(4, mean / 2), deviation**2, radius)
    found = ball.max_expectation(lambda x: np.where(x.sum() <= 0, 1.0, 0.0))
    assert exact <= found <= 1.02 * exact


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ON_THE_LINE)
def test_on_the_line_the_bound_is_near_the_exact_dual(name, order):
    g, radius = ON_THE_LINE[name], 0.05
    starts = stats.norm.ppf((np.arange(300) + 0.5) / 300, 0.5, 0.3)
    places = np.concatenate([np.linspace(-2, 3, 1001), starts, [-1e4, 1e4]])
    costs, values = np.abs(places - starts[:, None]) ** order, g(places)

    def dual(log_price):
        price = np.exp(log_price)
        return price * radius**order + (values - price * costs).max(axis=1).mean()

    exact, nominal = optimize.minimize_scalar(dual, bounds=(-5, 10)).fun, g(starts).mean()
    found = gaussian_ball([0.5], 0.09, radius, order).max_expectation(g)
    assert exact - 0.003 <= found <= exact + 0.003 + 0.3 * (exact - nominal)


def test_a_disc_is_near_its_exact_probability():
    ball = gaussian_ball([0, 0, 7], 0.01, 0.02)
    gaps = np.linalg.norm(ball.center.sample(100_000, 0)[:, :2] - [0.5, 0.2], axis=1) - 0.2
    exact = min(
        (ball.radius / t) ** 2 + (1 - (gaps.clip(0) / t) ** 2).clip(0).mean()
        for t in np.geomspace(0.05, 0.5, 30)
    )
    found = ball.max_expectation(lambda x: 1.0 * ((x[0] - 0.5) ** 2 + (x[1] - 0.2) ** 2 <= 0.04))
    assert exact <= found <= 2 * exact


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize("name", [*IN_SPACE, "network"])
def test_in_space_no_adversary_wins(name, dim):
    rng = np.random.default_rng(dim)
    network = random_network(rng, dim, "tanh")
    g = IN_SPACE.get(name, lambda x: network(x)[..., 0])
    ball = wp.AmbiguityBall(random_mixture(rng, dim, 2, 0.2), 0.1)
    points = ball.center.sample(40_000, rng)
    climb = np.column_stack([g(points + step) - g(points - step) for step in 0.05 * np.eye(dim)])
    moves = [rival(points, rng) for rival in adversaries.standard_adversaries(dim, rng).values()]
    moves.append(climb / np.sqrt((climb**2).sum(axis=1).mean()))
    best = max(g(points + ball.radius * move).mean() for move in moves)
    assert best - 0.005 <= ball.max_expectation(g) <= best + 0.3


@pytest.mark.parametrize(
    ("g", "order"), [(np.exp, 2), (lambda x: x**3, 2), (np.square, 1), (np.log, 2), (np.tan, 2)]
)
def test_fast_growth_and_undefined_values_give_infinity(g, order):
    assert gaussian_ball([1], 0.01, 0.01, order).max_expectation(g) == np.inf


def test_a_higher_order_bounds_a_higher_moment():
    assert 1.1**4 <= gaussian_ball([1], 0, 0.1, 4).max_expectation(lambda x: x**4) <= 1.5


def test_an_infinite_radius_gives_the_supremum():
    assert gaussian_ball([0], 1, np.inf).max_expectation(np.tanh) == pytest.approx(1)


def test_g_must_be_a_scalar_function():
    with pytest.raises(ValueError, match=r"g must return one number.*\(2,\)"):
        gaussian_ball([0, 0], 1, 0.1).max_expectation(np.sin)
    with pytest.raises(TypeError, match="g must be a function"):
        gaussian_ball([0, 0], 1, 0.1).max_expectation(3)


@pytest.mark.parametrize("shape", [None, 1e-40])
@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 2)])
def test_a_singular_centre_on_a_slanted_switching_line_stays_on_it(a, b, shape):
    center = wp.GaussianMixture.normal([0, 0], np.outer([a, b], [a, b]))
    ball = wp.AmbiguityBall(center, 0.0, shape=shape)
    assert ball.max_expectation(lambda x: np.where(b * x[0] >= a * x[1], 1.0, 0.0)) >= 1
    assert ball.max_expectation(lambda x: np.where(b * x[0] >= a * x[1] + 1, 1.0, 0.0)) < 1e-9
