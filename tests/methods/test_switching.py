"""From a start on a switching line, a ball holds the branch that the function takes."""

import itertools

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball


@pytest.mark.parametrize(("a", "b"), list(itertools.product([0.2, 0.4], [0.1, 0.5])))
def test_the_first_ball_holds_the_true_next_state(a, b):
    def f(x):
        return np.where(a * x[0] + b * x[1] > round(a + b, 1), x + 1, x - 1)

    system, start = wp.System(f, gaussian_ball([0, 0])), gaussian_ball([1, 1])
    monitor = wp.Monitor(system, wp.ReachAvoid(), mode="open_loop", initial=start, horizon=1)
    monitor.reset()
    for ball in (wp.propagate(system, start, 1)[1], monitor.tube[1]):
        assert np.linalg.norm(ball.center.mean - f(np.ones(2))) <= ball.radius


def test_a_start_beside_the_line_keeps_its_radius_of_0():
    system = wp.System(lambda x: np.where(x > 1, x + 1, x - 1), gaussian_ball([0]))
    assert wp.propagate(system, gaussian_ball([1.001]), 1)[0].radius == 0
