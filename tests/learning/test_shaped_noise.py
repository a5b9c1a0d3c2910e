"""`fit_noise(shaped=True)`, against the closed-form distance between Gaussians."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

import wassprop_gym as wp
from wassprop_gym.learning.noise.fit import widen

COVARIANCE = np.array([[1e-8, 5e-6], [5e-6, 1e-2]])


def shaped_distance(ball, covariance):
    """W2 from the centre to N(0, covariance), in units in which the shape is the identity."""
    unit = np.linalg.inv(np.linalg.cholesky(ball.shape))
    own, true = unit @ ball.center.covariance @ unit.T, unit @ covariance @ unit.T
    cross = sqrtm(sqrtm(own) @ true @ sqrtm(own)).real
    return np.sqrt(np.sum((unit @ ball.center.mean) ** 2) + np.trace(own + true - 2 * cross))


@pytest.mark.parametrize("seed", range(3))
def test_a_quiet_coordinate_stays_quiet_and_the_true_law_is_inside(seed):
    rows = np.random.default_rng(seed).multivariate_normal([0, 0], COVARIANCE, 1000)
    ball = wp.fit_noise(rows, components=1, shaped=True)
    assert ball.spread[0] < 0.5e-4 < 0.005 < wp.fit_noise(rows, components=1).spread[0]
    assert shaped_distance(ball, COVARIANCE) < 1 < shaped_distance(ball, COVARIANCE * 4)
    assert not ball.guaranteed and ball.radius <= 1.001 * (ball.distance + ball.margin)


def test_limits_for_each_coordinate_give_a_guarantee():
    limits = [1e-4, 0.1, 0.0]
    rows = np.random.default_rng(0).uniform(-1, 1, (1000, 3)) * limits
    ball = wp.fit_noise(rows, components=1, bound=limits, shaped=True)
    assert ball.guaranteed and "coordinates never exceed 0.0001, 0.1, 0." in ball.claim
    assert (ball.spread <= 0.7 * np.array(limits)).all()
    with pytest.raises(ValueError, match="a limit for each of the 3 coordinates"):
        wp.fit_noise(rows, bound=1.0, shaped=True)
    with pytest.raises(ValueError, match=r"bound\[0\]=1e-05 is contradicted"):
        wp.fit_noise(rows, bound=[1e-5, 1, 1], shaped=True)


def test_constant_residuals_have_no_spread():
    ball = wp.fit_noise(np.full((40, 2), 0.5), shaped=True)
    assert ball.radius < 1e-12 and (ball.center.mean == 0.5).all()


def test_widening_holds_the_sum_of_both_errors():
    rng = np.random.default_rng(0)
    ball = wp.fit_noise(rng.multivariate_normal([0, 0], COVARIANCE, 200), shaped=True)
    own, added = (v / np.linalg.norm(v, axis=1)[:, None] for v in rng.normal(size=(2, 5000, 2)))
    for extra in (1e-7, 1e-4, 1.0):
        errors = own @ np.linalg.cholesky(ball.shape).T + extra * added
        sizes = np.sum(errors @ np.linalg.inv(widen(ball, extra).shape) * errors, axis=1)
        assert sizes.max() <= 1 + 1e-9
