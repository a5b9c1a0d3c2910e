"""A discrete action can lie exactly on a threshold, where the last digit picks the branch."""

import itertools

import numpy as np

import wassprop_gym as wp
from tests.random_maps import gaussian_ball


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
