import numpy as np
import pytest

import wassprop_gym as wp

QUIET = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-6), 1e-4)
PROMISE = {"episode_risk": 0.01, "episode_steps": 20}


def bumpy(x, u):
    return x + u + 0.001 * np.sin(x)


def test_a_long_step_of_a_periodic_plant_is_not_read_as_a_wrap():
    system, spec = wp.System(bumpy, QUIET, action_dim=1), wp.ReachAvoid(stay_in=wp.Box([-6], [6]))
    shield = wp.Shield(system, spec, actions=wp.Box([-5], [5]), backup=lambda x: -x, **PROMISE)
    x = np.array([-0.3])
    shield.reset(x)
    for _ in range(4):
        action = shield.filter([5.0])
        x = bumpy(x, action)
        assert shield.step(action, x)["episode_certified"]
    assert 5.5 < x[0] < 6


def test_a_step_of_more_than_half_a_turn_goes_the_long_way_round():
    system = wp.System(bumpy, QUIET, action_dim=1, angles=[0])
    options = {"actions": wp.Box([-5], [5]), "backup": lambda x: -0.5 * x}
    shield = wp.Shield(system, wp.ReachAvoid(avoid=wp.Box([1], [1.1])), **options, **PROMISE)
    assert shield.reset([0.0])["episode_certified"]
    assert shield.assess_many([[0.5], [-1.0], [4.9]]).certified.tolist() == [True, True, False]


@pytest.mark.parametrize("high", [4.5, 6.0])
def test_a_start_is_not_turned_out_of_the_domain(high):
    system = wp.System(bumpy, QUIET, action_dim=1, angles=[0], domain=wp.Box([-0.5], [high]))
    options = {"actions": wp.Box([-1], [1]), "backup": lambda x: -0.5 * x}
    shield = wp.Shield(system, wp.ReachAvoid(), **options, **PROMISE)
    assert shield.reset([4.0])["episode_certified"]
    assert shield.assess([-1.0]).certified
