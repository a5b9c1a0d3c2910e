"""The assumption test forgives rounding and wrapped angles, and nothing else."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball

NOTHING = wp.ReachAvoid()


def holds(monitor, f, state, steps, measure=np.asarray):
    monitor.reset(measure(state))
    for _ in range(steps):
        state = f(state)
        report = monitor.step(None, measure(state))
    return report["assumptions_hold"]


def spin(x):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.01 * np.sin(x[0])])


def wrapped(x):
    return np.array([(x[0] + np.pi) % (2 * np.pi) - np.pi, x[1]])


SPIN = wp.System(spin, gaussian_ball([0, 0], 1e-8, 1e-5))


def test_a_full_turn_is_no_noise():
    assert holds(wp.Monitor(SPIN, NOTHING), spin, np.array([3.0, 3.0]), 100, wrapped)
    np.testing.assert_allclose(
        SPIN.residuals([3.1, 1], None, wrapped(spin([3.1, 1]))), 0, atol=1e-12
    )


def test_a_turn_into_an_unforeseen_violation_raises_the_alarm():
    monitor = wp.Monitor(SPIN, wp.ReachAvoid(avoid=wp.Box([-3.1], [-2.5], dims=[0])))
    with pytest.warns(UserWarning, match="contradict"):
        assert not holds(monitor, spin, np.array([3.1, 1.0]), 1, wrapped)


def test_a_coordinate_that_is_not_periodic_is_not_folded():
    system = wp.System(lambda x: 0.9 * x + 0.1 * np.sin(x), gaussian_ball([0], 1e-4, 1e-3))
    assert system.residuals([0.0], None, [2 * np.pi]) == pytest.approx(2 * np.pi)
    with pytest.warns(UserWarning, match="contradict"):
        assert not holds(wp.Monitor(system, NOTHING), lambda x: x + 2 * np.pi, np.zeros(1), 1)


def test_cancellation_in_a_noiseless_coordinate_is_no_noise():
    def f(x):
        return np.array([0.1 * (x[1] - x[2]), x[1], x[2]])

    rng, system = (
        np.random.default_rng(0),
        wp.System(f, gaussian_ball([0, 0, 0], [0, 1e-4, 1e-4], 0)),
    )
    start = np.array([0, 1e3, 1e3])
    assert holds(
        wp.Monitor(system, NOTHING),
        lambda x: f(x) + system.noise.center.sample(1, rng)[0],
        start,
        300,
    )


@pytest.mark.parametrize("kind", [np.float16, np.float32])
def test_a_state_may_decay_below_the_least_normal_number(kind):
    system = wp.System(lambda x: 0.9 * x, gaussian_ball([0], 0, 0))
    assert holds(wp.Monitor(system, NOTHING), system, np.ones(1), 1100, kind)
