"""Monitors and shields hold an ODE's hazards between steps, and keep to time windows."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import wassprop_gym as wp

NOISE = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-8), 1e-5)
THRUST = wp.Box([-1], [1])
CARTS = {
    "linear": lambda x, u: np.array([x[1], u[0]]),
    "curved": lambda x, u: np.array([x[1], u[0] - 0.05 * np.sin(x[1])]),
}
each_cart = pytest.mark.parametrize("derivative", CARTS.values(), ids=CARTS)


def below(limit):
    return wp.Box([-np.inf], [limit], dims=[0])


def drive(shield, derivative, dt, steps):
    """Push at full thrust. Return each step's report, and the furthest place on the way to it."""
    state, found = np.zeros(2), []
    shield.reset(state)
    for _ in range(steps):
        action = shield.filter(np.ones(1))
        times, fine = np.linspace(0, dt, 50), {"rtol": 1e-10, "atol": 1e-12, "args": (action,)}
        path = solve_ivp(lambda _, x, u: derivative(x, u), (0, dt), state, t_eval=times, **fine).y
        state = path[:, -1]
        found.append((shield.step(action, state), path[0].max()))
    return found


@each_cart
def test_a_monitor_sees_a_peak_between_two_steps(derivative):
    """Braking from the speed 1, the cart gets to about 0.5, and is back at about 0 after a step."""
    system = wp.System(wp.ode(derivative, 2), NOISE, action_dim=1)
    for limit, certified in ((0.4, False), (0.9, True)):
        spec = wp.ReachAvoid(stay_in=below(limit))
        monitor = wp.Monitor(system, spec, actions=THRUST, horizon=1)
        monitor.reset([0, 1])
        assert monitor.assess([-1]).certified == certified


@each_cart
@pytest.mark.parametrize("horizon", [{}, {"horizon": 8, "backup": lambda x: -2 * x[1:]}])
def test_a_shield_keeps_the_flow_before_a_thin_wall(derivative, horizon):
    system = wp.System(wp.ode(derivative, 0.5), NOISE, action_dim=1)
    spec = wp.ReachAvoid(wp.Box([3], [3.01], dims=[0]))
    found = drive(wp.Shield(system, spec, actions=THRUST, **horizon), derivative, 0.5, 30)
    assert 2.5 < max(place for _, place in found) < 3
    assert all(report["action_certified"] for report, _ in found)


@pytest.mark.parametrize(("window", "free"), [((0, 20), 21), ((15, None), None)])
def test_a_shield_keeps_to_a_window(window, free):
    system = wp.System(wp.ode(CARTS["linear"], 0.5), NOISE, action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.During(below(3), *window))
    found = drive(wp.Shield(system, spec, actions=THRUST), CARTS["linear"], 0.5, 30)
    places = [place for _, place in found]
    assert max(places[window[0] : window[1]]) < 3 and (free is None or places[-1] > 3)
    assert all(report["episode_certified"] and not report["violated"] for report, _ in found)
