"""A system's sure error, its angles, and its label as an estimate."""

import pickle

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.dynamics.model_error import widen

NOISE = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-6), 1e-4)


def plant(x, u):
    return 0.5 * x + u[0]


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (0.1, [0.1, 0.1]),
        ([0.1, 0], [0.1, 0]),
        (lambda x, u: 0.1 * x, [0.1, 0.2]),
        (lambda x, u: u[0], [3, 3]),
        (lambda x, u: np.array([0.5, x[0] * u[0]]), [0.5, 3]),
        (0, [0, 0]),
    ],
)
def test_an_error_is_read_in_every_style(error, expected):
    system = wp.System(plant, NOISE, action_dim=1, error=error)
    assert system.error_at([1, -2], [-3]) == pytest.approx(expected)
    assert system.close_loop(lambda x: x[:1] - 4).error_at([1, -2]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"error": -0.1}, "absolute value"),
        ({"error": lambda x, u: np.array([x[0], -1.0])}, "absolute value"),
        ({"error": [0.1, np.nan]}, "error contains NaN"),
        ({"error": [1, 2, 3]}, "each of the 2 coordinates"),
        ({"error": np.ones((2, 2))}, "each of the 2 coordinates"),
        ({"error": lambda x, u: np.ones(3) * x[0]}, "each of the 2 coordinates"),
        ({"angles": [2]}, "from 0 to 1"),
        ({"angles": [False, True]}, "from 0 to 1"),
        ({"angles": "theta"}, "from 0 to 1"),
    ],
)
def test_bad_errors_and_angles_name_the_mend(keywords, message):
    with pytest.raises(ValueError, match=message):
        wp.System(plant, NOISE, action_dim=1, **keywords)


def test_derived_systems_keep_everything():
    system = wp.System(plant, NOISE, action_dim=1, error=0.1, angles=[1]).as_estimate("fitted")
    for other in (
        system.with_noise(NOISE),
        system.close_loop(lambda x: x[:1]),
        pickle.loads(pickle.dumps(system)),
    ):
        assert (other.angles, other.estimated, other.report) == ((1,), True, "fitted")
        assert other.max_error().tolist() == [0.1, 0.1]


def test_residuals_of_angles_lose_whole_turns():
    system = wp.System(lambda x: x, NOISE, angles=[1])
    found = system.residuals([0, 3.13], None, [7, -3.14 + 4 * np.pi])
    assert found == pytest.approx([7, 2 * np.pi - 6.27])


def test_a_widened_ball_holds_the_worst_sum():
    rng = np.random.default_rng(0)
    for _ in range(50):
        root, bounds = rng.normal(size=(3, 3)), rng.uniform(0, 2, 3) * (rng.random(3) < 0.8)
        noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(3), 0), 9, shape=root @ root.T)
        wide, ways = widen(noise, bounds), rng.normal(size=(200, 3))
        kicks = (ways / np.linalg.norm(ways, axis=1)[:, None]) @ root.T
        sums = kicks + bounds * rng.choice([-1, 1], (200, 3))
        assert np.einsum("ki,ij,kj->k", sums, np.linalg.inv(wide.shape), sums).max() <= 1 + 1e-9
        assert (np.abs(sums) <= wide.spread).all()


@pytest.mark.parametrize("method", ["auto", "linearized", "quantized", "grid"])
def test_every_method_pays_for_the_error(method):
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-8), 0)
    system, start = wp.System(lambda x: 0.5 * x, noise, error=0.1), noise
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.18], [0.18]))
    found = wp.certify(system, start, spec, 4, method=method, cells=64)
    assert found.mean_high[-1, 0] >= 0.1875
    assert found.risk == 1
    assert wp.invariant_ball(system).radius >= 0.2


def test_a_missing_gain_can_be_asked_about():
    assert not wp.System(lambda x: x**2, NOISE).has_finite_gain()
    assert wp.System(lambda x: x**2, NOISE, domain=wp.Box([-1, -1], [1, 1])).has_finite_gain()
