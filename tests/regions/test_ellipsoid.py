"""What is particular to ellipsoids. The tests that run over all kinds cover the rest."""

import numpy as np
import pytest

import wassprop_gym as wp

TILTED = np.array([[4.0, 1.9], [1.9, 1.0]])
TURN = np.linspace(0, 2 * np.pi, 20000)
RIM = np.column_stack([np.cos(TURN), np.sin(TURN)]) @ np.linalg.cholesky(TILTED).T


def test_membership_is_the_quadratic_form():
    points = np.random.default_rng(0).normal(size=(500, 3))
    offsets = points[:, [2, 0]] - [0.5, 0]
    expected = np.sum(offsets @ np.linalg.inv(TILTED) * offsets, axis=1) <= 1
    np.testing.assert_array_equal(wp.Ellipsoid([0.5, 0], TILTED, [2, 0]).contains(points), expected)
    assert wp.Ellipsoid([0, 0], [49, 9]).contains([[7, 0], [0, -3]]).all()
    assert wp.Ellipsoid([0, 0], [49, 9]) == wp.Ellipsoid([0, 0], np.diag([49, 9]))


@pytest.mark.parametrize("point", [[3, 0], [0, 2], [-9, -4], [0.5, -0.3]])
def test_a_point_mass_pays_its_true_distance(point):
    ball = wp.AmbiguityBall(wp.GaussianMixture.normal(point, 0), 0.05)
    exact = (0.05 / np.linalg.norm(RIM - point, axis=1).min()) ** 2
    assert exact <= ball.max_probability(wp.Ellipsoid([0, 0], TILTED)) <= 1.002 * exact


def test_a_ball_of_the_same_shape_leaves_it_as_a_round_one_leaves_a_circle():
    def chance(shape, region):
        center = wp.GaussianMixture.normal([0, 0], 0.04 * shape)
        return wp.AmbiguityBall(center, 1.0, shape=0.01 * shape).min_probability(region)

    plain = chance(np.eye(2), wp.Circle([0, 0], 1))
    assert chance(np.eye(2), wp.Ellipsoid([0, 0], [1, 1])) == pytest.approx(plain, rel=1e-6)
    assert chance(TILTED, wp.Ellipsoid([0, 0], TILTED)) == pytest.approx(plain, rel=1e-4)
    assert 0.9 < plain < 0.99


def test_cells_are_judged_soundly():
    rng, region = np.random.default_rng(0), wp.Ellipsoid([0, 0], TILTED)
    low = rng.uniform(-2, 2, (2000, 2))
    high = low + rng.uniform(0, 0.2, low.shape)
    corners = np.vstack([rng.uniform(size=(40, 2)), np.eye(2), [0, 0], [1, 1]])
    hits = region.contains(low + (high - low) * corners[:, None])
    touching, covered = region.may_touch(low, high), region.covers(low, high)
    assert (touching >= hits.any(axis=0)).all() and (covered <= hits.all(axis=0)).all()
    assert touching.sum() < 1.05 * hits.any(axis=0).sum()
    assert covered.sum() > 0.9 * hits.all(axis=0).sum()


def test_it_switches_a_map_and_bounds_a_grid():
    f = wp.piecewise_affine([(wp.Ellipsoid([0, 0], TILTED), 0.5 * np.eye(2))])
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-4), 0.001)
    system = wp.System(f, noise)
    np.testing.assert_allclose(system([[1, 0.5], [1, -0.5]]), [[0.5, 0.25], [1, -0.5]])
    spec = wp.ReachAvoid(stay_in=wp.Ellipsoid([0, 0], TILTED / 2))
    assert wp.certify(system, noise, spec, 3, method="grid", cells=60).certified


@pytest.mark.parametrize("shape", [[1, 0], [1, -1], [[1, 1], [1, 1]], [[1, 2], [0, 1]], [1, 1, 1]])
def test_a_shape_that_is_no_ellipsoid_is_refused(shape):
    with pytest.raises(ValueError, match="shape must be"):
        wp.Ellipsoid([0, 0], shape)
