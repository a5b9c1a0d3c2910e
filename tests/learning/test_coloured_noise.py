"""`fit_noise` covers coloured and biased residuals, and leaves white ones alone."""

import pickle

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.coloured_noise import COLOURED, WHITE, residuals
from wassprop_gym.estimation.betting import first_alarm
from wassprop_gym.learning.noise.validation import pick_rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fit(name, rows=3000, **options):
    return wp.fit_noise(residuals(name, rows, 2, 0)[0], components=1, **options)


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("name", COLOURED)
def test_the_error_holds_the_true_conditional_mean_of_a_longer_run(name, shaped):
    ball, (fresh, means) = fit(name, shaped=shaped), residuals(name, 30_000, 2, 1)
    assert (np.abs(means - ball.center.mean) <= ball.error).all()
    assert ball.error.max() < 6
    assert "coloured" in ball.claim
    assert first_alarm(ball.core, fresh, ball.error, 0.001) is None
    assert first_alarm(ball, fresh, np.zeros(2), 0.001) is None


@pytest.mark.parametrize("name", WHITE)
def test_white_residuals_get_no_error(name):
    for seed in range(10):
        ball = wp.fit_noise(residuals(name, 500, 2, seed)[0], components=1)
        assert ball.core is ball
        assert not ball.error.any()


def test_a_bias_that_follows_the_action_is_found_from_the_inputs():
    actions, white = np.random.default_rng(0).standard_normal((2, 3000))
    rows = white + np.sign(actions)
    assert not wp.fit_noise(rows, components=1).error.any()
    ball = wp.fit_noise(rows, components=1, inputs=actions)
    assert 1 <= ball.error[0] <= 2
    assert ball.center.covariance[0, 0] == pytest.approx(1, abs=0.1)


def test_a_fit_that_fails_on_held_out_rows_is_widened_with_a_warning():
    rows = residuals("memory 0.5", 3000, 1, 0)[0]
    start = np.flatnonzero(np.convolve(~pick_rows(3000, 1500), np.ones(60), "valid") == 60)[0]
    rows[start : start + 60] += 12
    with pytest.warns(UserWarning, match="failed the assumption test"):
        ball = wp.fit_noise(rows, components=1)
    assert first_alarm(ball.core, rows, ball.error, 0.001) is None


def test_coloured_residuals_get_no_guarantee():
    with pytest.warns(UserWarning, match="no guarantee"):
        assert not fit("memory 0.99", bound=10).guaranteed


@pytest.mark.parametrize("f", [lambda x: 0.5 * x, wp.ode(lambda x: -x, 0.7)])
def test_a_system_takes_the_ball_apart_and_stores_both_parts(f, tmp_path):
    ball = pickle.loads(pickle.dumps(fit("memory 0.99")))
    plain = wp.System(f, ball.core, error=0.25)
    wp.save_system(plain.with_noise(ball), tmp_path / "system.json")
    for system in (wp.System(f, ball, error=0.25), wp.load_system(tmp_path / "system.json")):
        assert system.estimated
        assert system.noise.radius == ball.core.radius < 0.1
        np.testing.assert_allclose(system.error_at([1, 1]), ball.error + 0.25)
    np.testing.assert_allclose(plain.error_at([1, 1]), 0.25)


def test_a_certificate_holds_for_the_coloured_noise_itself():
    """Noise with a long memory adds up to seven times what white noise of its size would."""
    system = wp.System(lambda x: x, wp.fit_noise(residuals("memory 0.99", 3000, 1, 0)[0]))
    sums = residuals("memory 0.99", 50_000, 1, 1)[0].reshape(-1, 50).cumsum(axis=1)
    start = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0), 0)
    found = wp.certify(system, start, wp.ReachAvoid(stay_in=wp.Box([-60], [60])), 50, time_limit=0)
    assert 0.1 < (np.abs(sums) > 60).any(axis=1).mean() <= found.risk


@pytest.mark.parametrize("total", [500, 5000, 50_000])
def test_the_split_is_stable_when_a_few_rows_are_lost(total):
    kept = np.delete(np.arange(total), [3, total // 3, total // 2])
    before, after = (pick_rows(n, min(n // 2, 10_000)) for n in (total, len(kept)))
    assert (before[kept] != after).sum() <= 32
