"""A ball on a beam is braked only through the tilt, which has a limit of its own."""

import numpy as np
import pytest

import wassprop_gym as wp

DEVIATIONS = np.array([0, 0.003, 0, 0.005])
LIMITS = wp.Box([-0.5, -0.3], [0.5, 0.3], dims=[0, 2])


@pytest.mark.parametrize(("dt", "torque"), [(0.05, 5.0), (0.02, 20.0)])
def test_the_derived_backup_promises_mild_starts_and_keeps_the_ball_on(dt, torque):
    def f(x, u):
        speed = x[1] + dt * 5 / 7 * (x[0] * x[3] ** 2 - 9.81 * np.sin(x[2]))
        rate = x[3] + dt * torque * u[0]
        return np.array([x[0] + dt * speed, speed, x[2] + dt * rate, rate])

    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(4), DEVIATIONS**2), 2e-4)
    options = {"actions": wp.Box([-1], [1]), "episode_steps": 100}
    shield = wp.Shield(wp.System(f, noise, action_dim=1), wp.ReachAvoid(stay_in=LIMITS), **options)
    rng = np.random.default_rng(0)
    for x in rng.uniform(-1, 1, (10, 4)) * [0.2, 0.05, 0.03, 0.03]:
        assert shield.reset(x)["episode_certified"]
        for _ in range(100):
            u = shield.filter([1.0])
            x = f(x, u) + rng.normal(0, DEVIATIONS)
            assert shield.step(u, x)["episode_certified"] and abs(x[0]) < 0.5 and abs(x[2]) < 0.3
