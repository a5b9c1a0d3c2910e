"""Terms that are too small for any simulation to miss, against closed forms and exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym._jit.compile import interpreted
from wassprop_gym.bounds.gaussian import FAR, FAR_TAIL, chi_tail, tail_moment


def test_the_far_tail_covers_the_normal_law():
    assert stats.norm.sf(FAR) <= FAR_TAIL <= 1.1 * stats.norm.sf(FAR)


@pytest.mark.parametrize("chance", [1e-300, 1e-18, 1e-9, 1e-3, 0.1, 0.5, 1.0])
def test_the_tail_moment_covers_the_worst_event(chance):
    edge = stats.norm.isf(chance / 2)
    exact = chance + 2 * edge * stats.norm.pdf(edge)
    assert exact <= interpreted(tail_moment)(chance) <= 2 * exact


@pytest.mark.parametrize("dim", range(1, 9))
@pytest.mark.parametrize("radius", [0.1, 1.0, 4.8, 9.0, 30.0])
def test_the_chi_tail_is_exact_and_rounded_up(dim, radius):
    exact = stats.chi.sf(radius, dim)
    assert exact <= chi_tail(dim, radius) <= exact * (1 + 1e-9)


@pytest.mark.parametrize("deviations", [5.0, 8.9, 9.1, 20.0, 37.0])
def test_a_far_obstacle_keeps_its_nominal_probability(deviations):
    bound = gaussian_ball([0.0], 1.0, 0.0).max_probability(wp.HalfSpace([-1.0], -deviations))
    assert bound >= stats.norm.sf(deviations)


@pytest.mark.parametrize("method", ["linearized", "quantized", "auto"])
@pytest.mark.parametrize("kink", [4.0, 7.0, 9.5, 12.0])
def test_a_kink_far_out_in_the_tail_is_paid_for(method, kink):
    """The centre is the point 0, so the distance is the root mean square of the image."""
    system = wp.System(lambda x: np.maximum(x - kink, 0), gaussian_ball([0.0], 0, 0))
    ball = wp.propagate(system, gaussian_ball([0.0], 1.0, 0), 1, method=method, locations=3)[1]
    square = (1 + kink**2) * stats.norm.sf(kink) - kink * stats.norm.pdf(kink)
    assert not ball.center.means.any()
    assert ball.radius >= np.sqrt(square) > 0


@pytest.mark.parametrize("method", ["linearized", "quantized", "auto"])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_radius_covers_the_rounding_of_a_point_mass(method, scale):
    system = wp.System(lambda x: 0.7 * x + 0.1 * scale, gaussian_ball([0.0], 0, 0))
    exact = Fraction(scale / 3)
    for ball in wp.propagate(system, gaussian_ball([scale / 3], 0, 0), 30, method=method)[1:]:
        exact = Fraction(0.7) * exact + Fraction(0.1 * scale)
        assert 0 < abs(Fraction(ball.center.mean[0]) - exact) <= ball.radius < 1e-9 * scale
