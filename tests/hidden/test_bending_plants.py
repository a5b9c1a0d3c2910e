"""Monitors of non-linear plants behind a sensor: the estimate lasts, and the alarm is sharp."""

import warnings

import numpy as np
import pytest

import wassprop_gym as wp


def ball(deviations):
    deviations = np.array(deviations, float)
    center = wp.GaussianMixture.normal(0 * deviations, deviations**2)
    return wp.AmbiguityBall(center, deviations.max() / 10, shape=(deviations / 10) ** 2)


def rates(x, u):
    """Two tanks. The slopes of their flows have no bound where the levels meet."""
    between, out = 0.35 * np.sqrt(np.maximum(x[0] - x[1], 0)), 0.24 * np.sqrt(np.maximum(x[1], 0))
    return np.array([0.03 * u[0] - between, between - out])


def tanks(x, u):
    return x + rates(x, u)


def pendulum(x, u):
    return x + 0.05 * np.array([x[1], -4 * np.sin(x[0]) - 0.5 * x[1] + u[0]])


def watch_tanks(f=tanks, h=None, **options):
    sensor = wp.Sensor(h, ball([0.15] * (1 if h else 2)))
    system = wp.System(f, ball([0.01, 0.01]), action_dim=1, sensor=sensor, **options)
    limits = wp.Box([10, 10], [90, 90])
    spec, actions = wp.ReachAvoid(stay_in=limits), wp.Box([0], [100])
    return wp.Monitor(system, spec, horizon=3, actions=actions, initial=limits)


def watch_pendulum():
    sensor, swing = wp.Sensor(lambda x: x[:1], ball([0.02])), wp.Box([-2, -6], [2, 6])
    system = wp.System(pendulum, ball([1e-3, 5e-3]), action_dim=1, sensor=sensor, domain=swing)
    start, actions = wp.Box([-1, -1], [1, 1]), wp.Box([-2], [2])
    return wp.Monitor(system, wp.ReachAvoid(), horizon=1, actions=actions, initial=start)


def noise_of(ball, tactic, rng):
    """Draw from the centre, and spend the whole radius on a bias or on rare kicks."""
    spent = np.zeros(ball.center.dim)
    spent[-1] = np.sqrt(ball.shape[-1, -1])
    kick = 20.0 * (rng.random() < 1 / 400)
    share = {"nominal": 0.0, "bias": 1.0, "kicks": kick}[tactic]
    return rng.normal(0, np.sqrt(np.diagonal(ball.center.covariance))) + share * spent


def run(monitor, f, x, act, steps, tactic="nominal", seed=0, fault=None):
    rng, system, x = np.random.default_rng(seed), monitor.system, np.array(x, float)

    def read():
        return system.sensor(x) + noise_of(system.sensor.noise, tactic, rng)

    reports = [monitor.reset(read())]
    for step in range(steps):
        u = act(step)
        x = f(x, u) + noise_of(system.noise, tactic, rng) + (fault(step) if fault else 0)
        reports.append(monitor.step(u, read()))
    return reports


def pump(step):
    return np.array([50 + 10 * np.sign(np.sin(step / 100))])


def swing(step):
    return np.array([0.8 * np.sin(step / 10)])


@pytest.mark.parametrize("tactic", ["nominal", "bias", "kicks"])
def test_noise_at_the_edge_of_its_ball_raises_no_alarm(tactic):
    assert run(watch_tanks(), tanks, [57, 39], pump, 4000, tactic)[-1]["assumptions_hold"]
    assert run(watch_pendulum(), pendulum, [0.9, -1], swing, 4000, tactic)[-1]["assumptions_hold"]


@pytest.mark.parametrize("f", [tanks, wp.ode(rates, 1.0, substeps=4)])
def test_a_leak_below_the_sensors_noise_is_found_soon(f):
    with pytest.warns(UserWarning, match="contradict"):
        reports = run(watch_tanks(f), f, [57, 39], pump, 260, fault=lambda k: [0, -0.1 * (k > 200)])
    assert all(report["certified"] and not report["violated"] for report in reports[:200])
    assert not reports[-1]["assumptions_hold"]


def test_a_reading_of_the_whole_state_restores_a_lost_estimate():
    monitor = watch_tanks(wp.ode(rates, 1.0, substeps=4))
    monitor.reset([57, 39])
    with warnings.catch_warnings(action="ignore"):
        blind = [monitor.step([50], None) for _ in range(30)] + [monitor.step([np.nan], None)]
    assert not any(report["violated"] or report["certified"] for report in blind)
    report = monitor.step([50], [57.1, 39.1])
    assert report["certified"] and report["radius"] < 0.3
    assert report["mean"] == pytest.approx([57.1, 39.1])


def test_an_estimate_that_has_left_the_domain_is_found_again():
    def heater(x, u):
        return x + 0.1 * u - 0.01 * x**2

    sensor, domain = wp.Sensor(None, ball([0.05])), wp.Box([1], [3])
    system = wp.System(heater, ball([0.002]), action_dim=1, sensor=sensor, domain=domain)
    monitor = wp.Monitor(system, wp.ReachAvoid(), actions=wp.Box([0], [2]), initial=domain)
    with warnings.catch_warnings(action="ignore"):
        reports = run(
            monitor, heater, [2], lambda k: np.array([2.0 if 100 < k < 200 else 0.4]), 400
        )
    assert reports[90]["certified"] and not reports[190]["certified"] and reports[-1]["certified"]
    assert reports[90]["radius"] < 0.05 and reports[-1]["assumptions_hold"]
    assert reports[-1]["radius"] == pytest.approx(0.06)  # the sensor's, as the reading is taken


def test_an_error_with_no_bound_is_refused_behind_a_partial_sensor():
    with pytest.raises(ValueError, match="error has no bound.*domain="):
        watch_tanks(lambda x, u: 0.9 * x + x[::-1] / 20, lambda x: x[:1], error=lambda x, u: x / 99)
