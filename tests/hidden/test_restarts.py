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


def test_readings_that_fall_inside_by_chance_are_not_taken_for_a_bias():
    def f(x, u):
        return x + 0.1 * u - 1e-4 * np.tanh(x)

    sensor, domain = wp.Sensor(None, ball(0.01, 1e-5)), wp.Box([0], [np.inf])
    system = wp.System(f, ball(1e-6, 1e-7), action_dim=1, sensor=sensor, domain=domain)
    options = {"horizon": 1, "actions": wp.Box([-1], [1]), "initial": wp.Box([-0.1], [0.3])}
    monitor, rng = wp.Monitor(system, wp.ReachAvoid(), **options), np.random.default_rng(0)
    for level in (-0.015, -0.005, 0.005):
        for readings in level + 0.01 * rng.normal(size=(4, 2000, 1)):
            monitor.reset_assumptions()
            monitor.reset(readings[0])
            holding = np.array([1e-3 * np.tanh(level)])
            assert all(monitor.step(holding, y)["assumptions_hold"] for y in readings[1:])


def test_a_linear_plant_is_not_trusted_outside_its_domain_and_a_later_leak_is_found():
    """The level stops at an overflow, so it comes back lower than `f` says."""
    sensor, domain = wp.Sensor(None, ball(0.05, 0.005)), wp.Box([1], [3])
    noise, spec = ball(0.002, 2e-4), wp.ReachAvoid(stay_in=wp.Box([2], [np.inf]))
    system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1, sensor=sensor, domain=domain)
    monitor = wp.Monitor(system, spec, horizon=1, actions=wp.Box([-1], [1]), initial=domain)
    rng, x, reports, levels = np.random.default_rng(0), np.array([2.5]), [], []
    monitor.reset(x)
    for step, u in enumerate([1.0] * 50 + [-1.0] * 16 + [0.0] * 30 + [1.0] * 7 + [0.0] * 200):
        x = np.minimum(x + 0.1 * u, 3.5) - 0.01 * (step >= 200) + 0.002 * rng.normal()
        reports.append(monitor.step([u], x + 0.05 * rng.normal()))
        levels.append(x[0])
    assert min(levels[:200]) < 1.95 and reports[199]["certified"]
    assert not any(r["certified"] and x < 2 for r, x in zip(reports, levels, strict=True))
    assert not reports[-1]["assumptions_hold"]


def test_kicks_within_the_ball_raise_no_alarm_on_a_bending_plant():
    def f(x, u):
        return x + 0.1 * u - 0.01 * np.tanh(x)

    system = wp.System(f, ball(1e-3, 1e-3), action_dim=1, sensor=wp.Sensor(None, ball(0.02, 2e-4)))
    options = {"horizon": 1, "actions": wp.Box([-2], [2]), "initial": wp.Box([-1], [1])}
    monitor, rng = wp.Monitor(system, wp.ReachAvoid(), **options), np.random.default_rng(0)
    for _ in range(30):
        x, u = np.zeros((2, 1))
        monitor.reset_assumptions()
        monitor.reset(x)
        for step in range(400):
            x = f(x, u) + 1e-3 * rng.normal() + 0.12 * (step == 200)
            report = monitor.step(u, x + 0.02 * rng.normal())
        assert report["assumptions_hold"]
