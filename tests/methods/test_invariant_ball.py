"""The infinite horizon: radii settle, and long runs end inside the invariant ball."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym import envs

NOISE = gaussian_ball([0.1, 0], 0.01, 0.02)
SYSTEMS = {
    "tank": lambda: envs.quadruple_tank().system,
    "spiral": lambda: envs.double_spiral().system,
    "curved": lambda: wp.System(lambda x: 0.6 * np.sin(x[::-1]) + 0.2, NOISE),
    "confined": lambda: wp.System(lambda x: 0.1 * x**2, NOISE, domain=wp.Box([-3, -3], [3, 3])),
    "offset jump": lambda: wp.System(lambda x: 0.5 * x - 0.1 * np.sign(x), NOISE),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_long_adversarial_runs_end_inside(name):
    system = SYSTEMS[name]()
    ball, dim = wp.invariant_ball(system), system.state_dim
    assert ball.radius < 0.7
    rivals = adversaries.standard_adversaries(dim, np.random.default_rng(0))
    crosser = adversaries.cross(np.eye(dim)[0], 0, system.noise.radius)
    for adversary in (*rivals.values(), adversaries.toward(np.full(dim, 100)), crosser):
        start = gaussian_ball(np.full(dim, 2), 0, 0)
        states, alive = adversaries.simulate(system, start, 60, adversary, size=4000)
        adversaries.assert_holds(ball, states[-1], alive[-1])


def test_the_tank_is_within_its_target():
    assert 0.0393 < wp.invariant_ball(SYSTEMS["tank"]()).radius <= 0.15


@pytest.mark.parametrize("domain", [None, wp.Box([-50], [50])])
def test_a_linear_gaussian_system_gets_its_stationary_law(domain):
    ball = wp.invariant_ball(
        wp.System(lambda x: x / 2 + 1, gaussian_ball([0], 3, 0.1), domain=domain)
    )
    assert 0.2 <= ball.radius <= 0.2001
    assert (ball.center.mean.item(), ball.center.covariance.item()) == pytest.approx((2, 4))
    assert ball.escaped == (domain is not None)


def test_the_spiral_contracts_only_towards_its_fixed_point():
    ball = wp.invariant_ball(SYSTEMS["spiral"]())
    assert not ball.center.covariance.any()
    assert 0.05 < ball.radius <= (0.01 + 0.0002**0.5) / 0.2


def test_a_policy_closes_the_loop():
    system = wp.System(lambda x, u: 1.5 * x + u, gaussian_ball([0], 1, 0.1), action_dim=1)
    assert wp.invariant_ball(system, policy=lambda x: -x).radius == pytest.approx(0.2, rel=1e-3)
    with pytest.raises(ValueError, match="pass policy="):
        wp.invariant_ball(system)
    with pytest.raises(ValueError, match=r"gain found for f is 1\.25"):
        wp.invariant_ball(system, policy=lambda x: -x / 4)


@pytest.mark.parametrize("benchmark", [envs.quadruple_tank, envs.double_spiral])
def test_the_radius_settles(benchmark):
    tube = wp.propagate(benchmark().system, benchmark().initial, 200)
    late = [ball.radius for ball in tube[100:]]
    assert max(late) < min(1.1 * min(late), 0.08)
    assert len(tube[-1].center.weights) <= 20
