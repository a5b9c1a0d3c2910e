"""A ball on a beam is braked only through the tilt, which has a limit of its own."""

import numpy as np
import pytest

import wassprop_gym as wp

DEVIATIONS = np.array([0, 0.003, 0, 0.005])
SPEC = wp.ReachAvoid(stay_in=wp.Box([-0.5, -0.3], [0.5, 0.3], dims=[0, 2]))


def beam(dt, torque):
    def f(x, u):
        speed = x[1] + dt * 5 / 7 * (x[0] * x[3] ** 2 - 9.81 * np.sin(x[2]))
        rate = x[3] + dt * torque * u[0]
        return np.array([x[0] + dt * speed, speed, x[2] + dt * rate, rate])

    return f


@pytest.mark.parametrize(("dt", "torque", "radius"), [(0.05, 5.0, 3e-4), (0.02, 20.0, 1e-4)])
def test_the_derived_backup_promises_mild_starts_and_keeps_the_ball_on(dt, torque, radius):
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(4), DEVIATIONS**2), radius)
    f = beam(dt, torque)
    options = {"actions": wp.Box([-1], [1]), "episode_steps": 100}
    shield = wp.Shield(wp.System(f, noise, action_dim=1), SPEC, **options)
    rng = np.random.default_rng(0)
    for x in rng.uniform(-1, 1, (10, 4)) * [0.2, 0.05, 0.03, 0.03]:
        assert shield.reset(x)["episode_certified"]
        for _ in range(100):
            u = shield.filter([1.0])
            x = f(x, u) + rng.normal(0, DEVIATIONS)
            assert shield.step(u, x)["episode_certified"] and abs(x[0]) < 0.5 and abs(x[2]) < 0.3


def test_a_backup_that_the_tube_leaves_little_torque_is_explained_by_the_tube():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(4), DEVIATIONS**2), 5e-4)
    system = wp.System(beam(0.05, 5.0), noise, action_dim=1)
    shield = wp.Shield(system, SPEC, actions=wp.Box([-1], [1]), episode_steps=200)
    with pytest.warns(UserWarning, match="cannot stop in time.*feedback takes.*shape="):
        assert not shield.reset([0.2, 1.0, 0, 0])["episode_certified"]
