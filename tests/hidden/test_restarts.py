"""A sensor of the whole state restores a lost estimate. The readings decide when that happens."""

import numpy as np
import pytest

import wassprop_gym as wp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def ball(deviation, radius):
    return wp.AmbiguityBall(wp.GaussianMixture.normal([0], deviation**2), radius)


def test_restarts_do_not_select_a_glitch_and_keep_it():
    """A level rests just outside its domain, and the sensor spends its radius on rare glitches."""

    def f(x, u):
        return x + 0.1 * u - 1e-4 * np.tanh(x)

    sensor, domain = wp.Sensor(None, ball(0.002, 0.01)), wp.Box([0], [np.inf])
    system = wp.System(f, ball(1e-5, 1e-6), action_dim=1, sensor=sensor, domain=domain)
    options = {"horizon": 1, "actions": wp.Box([-1], [1]), "initial": wp.Box([0.01], [0.02])}
    monitor = wp.Monitor(system, wp.ReachAvoid(), false_alarm=0, **options)
    rng, wrong, squares = np.random.default_rng(0), [], []
    for _ in range(100):
        noise = 0.002 * rng.normal(size=300) + 0.35 * (rng.random(300) < (0.01 / 0.35) ** 2)
        x, u = np.array([0.015]), np.array([-0.2])
        monitor.reset(x)
        for v in noise:
            x = f(x, u)
            report, u = monitor.step(u, x + v), 0 * u
            wrong.append(report["certified"] and x[0] < 0)
            squares.append(((report["mean"][0] - x[0]) / report["radius"]) ** 2)
    assert np.mean(wrong) < 0.0025 and np.mean(squares) < 1.2


def test_steps_outside_the_domain_raise_no_alarm_and_the_test_resumes_inside():
    def f(x, u):
        return x + 0.1 * u - 0.01 * x**2

    sensor, domain = wp.Sensor(None, ball(0.05, 0.005)), wp.Box([1], [3])
    system = wp.System(f, ball(0.002, 2e-4), action_dim=1, sensor=sensor, domain=domain)
    monitor = wp.Monitor(system, wp.ReachAvoid(), actions=wp.Box([0], [2]), initial=domain)
    rng, x, held = np.random.default_rng(0), np.array([2.0]), []
    monitor.reset(x)
    for step in range(800):
        u = np.array([2.0 if 100 < step < 200 else 0.4])
        valve, leak = 0.3 * np.maximum(x - 3.5, 0), 0.015 * (step >= 500)
        x = f(x, u) - valve - leak + 0.002 * rng.normal()
        held.append(monitor.step(u, x + 0.05 * rng.normal())["assumptions_hold"])
    assert all(held[:500]) and not held[-1]
