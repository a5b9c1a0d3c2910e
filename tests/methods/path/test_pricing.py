"""The path bound's risk against worst cases that are known exactly."""

import itertools

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.stats import norm

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball, random_matrix
from wassprop_gym.methods.path.offline import PathBound


def bound(f, noise, spec, steps, start=None):
    start = start or gaussian_ball(np.zeros(noise.center.dim))
    return PathBound(wp.System(f, noise), spec, np.zeros((steps, 0)), 0.01)(start)


def wall(level):
    return wp.ReachAvoid(avoid=wp.Box([level], [np.inf], dims=[0]))


def worst_step(gap, radius):
    """Move the standard Gaussian's mass that is nearest to a wall across it."""

    def cost(length):
        return integrate.quad(lambda d: d * d * norm.pdf(gap - d), 0, length)[0] - radius**2

    return norm.sf(gap - optimize.brentq(cost, 0, gap + 8))


@pytest.mark.parametrize(("gap", "radius"), [(1, 1e-4), (2, 0.01), (3, 0.1), (5, 0.05), (40, 1)])
def test_one_step_is_near_the_exact_worst_case(gap, radius):
    risk = bound(lambda x: x, gaussian_ball([0], 1, radius), wall(gap), 1).risks[-1]
    assert worst_step(gap, radius) <= risk <= 1.15 * worst_step(gap, radius)


@pytest.mark.parametrize("steps", [1, 10, 100])
def test_a_walk_pays_each_kick_once(steps):
    """A kick that is followed by a lean need not cover the whole gap."""
    radius, gap = 0.001, 0.5
    lengths = gap - radius * np.arange(steps)
    attained = 1 - np.prod(1 - (radius / lengths) ** 2)
    risk = bound(lambda x: x, gaussian_ball([0], 0, radius), wall(gap), steps).risks[-1]
    assert attained <= risk <= 1.01 * steps * (radius / lengths[-1]) ** 2


@pytest.mark.parametrize("seed", range(8))
def test_kicks_at_the_best_moment_stay_below_a_shaped_ball_s_risk(seed):
    rng = np.random.default_rng(seed)
    matrix, root = random_matrix(rng, 3, rng.uniform(0.8, 1.5)), 1e-3 * rng.normal(size=(3, 3))
    noise = gaussian_ball(np.zeros(3), 0, 1.0, shape=root @ root.T)
    reaches = [np.linalg.norm(np.linalg.matrix_power(matrix, k)[0] @ root) for k in range(12)]
    gap = 100 * max(reaches)
    attained = 1 - np.prod(1 - (np.maximum.accumulate(reaches) / gap) ** 2)
    assert attained <= bound(lambda x: matrix @ x, noise, wall(gap), 12).risks[-1] <= 2.5 * attained


def test_without_a_radius_it_is_the_sum_of_the_gaussian_tails():
    deviations = np.sqrt(np.cumsum(0.25 ** np.arange(10)))
    found = bound(lambda x: 0.5 * x, gaussian_ball([0], 1), wall(4), 10)
    assert found.risks[1:] == pytest.approx(np.cumsum(norm.sf(4 / deviations)), rel=1e-4)


@pytest.mark.parametrize("level", [1.5, 3.5, 6.5])
def test_a_lopsided_mixture_is_bounded_above_its_enumerated_chance(level):
    weights, values = np.array([0.9, 0.1]), np.array([-0.1, 0.9])
    noise = wp.AmbiguityBall(wp.GaussianMixture(weights, values[:, None], np.zeros((2, 1, 1))), 0)
    picks = np.array(list(itertools.product([0, 1], repeat=8)))
    exact = weights[picks].prod(axis=1) @ (values[picks].cumsum(axis=1).max(axis=1) >= level)
    assert 0 < exact <= bound(lambda x: x, noise, wall(level), 8).risks[-1]


def test_the_start_s_radius_is_one_more_kick():
    found = bound(lambda x: 2 * x, gaussian_ball([0]), wall(8), 3, gaussian_ball([0], 0, 0.1))
    assert 0.01 <= found.risks[-1] <= 0.01001


def test_arriving_pays_for_the_target_and_for_the_hazards_on_the_way():
    def reach(**hazards):
        spec = wp.ReachAvoid(reach=wp.Box([4.5], [5.5]), **hazards)
        return bound(lambda x: x + 1, gaussian_ball([0], 0.01), spec, 6).reach_probabilities

    exact = 1 - 2 * norm.sf(0.5 / 0.05**0.5)
    assert reach() == pytest.approx([0] * 5 + [exact] * 2, rel=1e-4)
    blocked = norm.cdf(0.3 / 0.02**0.5) - norm.cdf(0.2 / 0.02**0.5)
    assert 0.8 < reach(avoid=wp.Box([2.2], [2.3]))[-1] <= exact - blocked
