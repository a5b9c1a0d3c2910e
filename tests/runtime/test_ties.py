"""An action or a state can lie exactly on a threshold, where the last digit picks the branch."""

import itertools

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball


def test_an_action_on_a_threshold_is_never_certified_for_the_wrong_branch():
    noise, spec = gaussian_ball([0], [1e-8], 1e-5), wp.ReachAvoid(stay_in=wp.Box([-3], [3]))
    agreed = 0
    for a, b, sign in itertools.product((0.1, 0.3, 0.7, 1.1), (0.2, 0.6, 0.9), (1, -1)):

        def f(x, u, a=a, b=b, sign=sign):
            return 0.5 * x + np.where(sign * (a * u[0] / 3 + b) > sign * round(a + b, 5), 9.0, 0.0)

        shield = wp.Shield(wp.System(f, noise, action_dim=1), spec, actions=[0, 1, 2, 3], horizon=1)
        try:
            shield.reset([0.0])
        except wp.TracingError:
            continue
        crashes = f(np.zeros(1), np.array([3.0]))[0] > 3
        assert not (crashes and shield.assess(3).certified)
        agreed += 1
    assert agreed > 12


@pytest.mark.parametrize("as_belief", [False, True])
def test_a_ball_holds_the_branch_that_a_state_on_a_threshold_takes(as_belief):
    noise, rng = gaussian_ball([0, 0], [0, 0], 0), np.random.default_rng(0)
    for _ in range(40):
        (a, b, c), state = rng.uniform(0.2, 2, 3), rng.uniform(-1, 1, 2)
        level = c * (a * state[0] + b * state[1] + 0.3)

        def f(x, a=a, b=b, c=c, level=level):
            return np.where(c * (a * x[0] + b * x[1] + 0.3) > level, 0.5, 0.1) * x

        monitor = wp.Monitor(wp.System(f, noise), wp.ReachAvoid(), horizon=1, method="path")
        report = monitor.reset(gaussian_ball(state, [0, 0], 0) if as_belief else state)
        assert np.linalg.norm(f(state) - report["tube_mean"][0]) <= report["tube_radius"][0]
