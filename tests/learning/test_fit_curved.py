"""`fit_system` on noisy readings of plants that bend, sampled fast under a PI controller."""

import functools

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.learning.model import readings as sensor_route


def heater(x, u, fault=False):
    return x + 0.04 * u * (1 - 0.25 * fault) - 0.001 * (x - 300) - 1.2e-11 * (x**4 - 300.0**4)


def motor(x, u, fault=False):
    return x + 0.03 * (u - 50) - 0.002 * x - 1e-4 * x * abs(x) - 0.2 * fault


def tanks(x, u, fault=False):
    flow = 0.35 * np.sqrt(x[0] - x[1])
    return x + np.array([0.03 * u[0] - flow, flow - 0.237 * (1 + 0.25 * fault) * np.sqrt(x[1])])


# The start, the set points' range, the controller's gains, and the deviations of both noises.
LOOPS = {
    heater: ([550.0], (420, 700), (1.0, 0.01), 0.03, 0.6),
    motor: ([0.0], (-80, 100), (0.5, 0.01), 0.02, 0.5),
    tanks: ([58.0, 40.0], (25, 50), (1.2, 0.015), 0.01, 0.15),
}


def record(plant, steps, seed, fault=np.inf):
    state, points, (gain, rate), noise, sensor = LOOPS[plant]
    rng, state, integral, rows = np.random.default_rng(seed), np.array(state), 50.0, []
    for step, point in enumerate(np.repeat(rng.uniform(*points, 1 + steps // 300), 300)[:steps]):
        reading = state + rng.normal(0, sensor, len(state))
        miss = point - reading[-1]
        action = np.clip([integral + gain * miss], 0, 100)
        integral += rate * miss * (0 < action[0] < 100)
        rows.append((state, reading, action))
        state = plant(state, action, step >= fault) + rng.normal(0, noise, len(state))
    return tuple(map(np.array, zip(*rows, strict=True)))


def fit(plant, steps):
    _, readings, actions = record(plant, steps, 0)
    return wp.fit_system(readings[:-1], actions[:-1], readings[1:])


@functools.cache
def fitted(plant):
    return fit(plant, 8000)


@pytest.mark.parametrize("plant", LOOPS)
def test_both_noises_are_found_and_a_small_error_covers_the_true_map(plant):
    system, (*_, noise, sensor) = fitted(plant), LOOPS[plant]
    deviations = np.sqrt(np.diagonal(system.sensor.noise.center.covariance))
    np.testing.assert_allclose(deviations, sensor, rtol=0.05)
    np.testing.assert_allclose(system.report.noise, 1.4 * noise, rtol=0.45)
    states, _, actions = record(plant, 2000, 1)
    misses = np.abs(system(states, actions) - list(map(plant, states, actions)))
    assert np.mean(misses <= system.error_at(states, actions)) > 0.99
    assert system.report.usual_error.max() < sensor / 2


@pytest.mark.filterwarnings("ignore:.*contradict")
@pytest.mark.parametrize("plant", LOOPS)
def test_a_monitor_certifies_healthy_rows_and_soon_finds_a_lasting_fault(plant):
    _, readings, actions = record(plant, 1100, 2, fault=1000)
    spec = wp.ReachAvoid(stay_in=wp.Box([-1000], [1000], dims=[0]))
    monitor = wp.Monitor(fitted(plant), spec, horizon=12)
    monitor.reset(readings[0])
    found = [monitor.step(*row) for row in zip(actions, readings[1:], strict=False)]
    assert np.mean([each["certified"] for each in found[:1000]]) > 0.9
    assert found[999]["assumptions_hold"] and not found[-1]["assumptions_hold"]


def test_a_polynomial_is_not_trusted_where_coupled_levels_never_were():
    usual, reversed_flow = fitted(tanks).error_at([[58, 40], [42, 45]], [50])[:, 0]
    assert usual < 0.04 and reversed_flow > 10


def test_a_noisy_sensor_that_gets_no_model_is_not_blamed_on_the_time_step(monkeypatch):
    monkeypatch.setattr(sensor_route, "MOST_READINGS", 0)
    (warning,) = fit(heater, 3000).report.warnings
    assert "the sensor is noisy" in warning


def test_a_product_with_the_action_needs_no_limits_on_the_actions():
    x, u = np.random.default_rng(0).uniform(-1, 1, (2, 1000, 1))
    system = wp.fit_system(x, u, 0.8 * x + 0.1 * u * (1 + 0.3 * x))
    monitor = wp.Monitor(system, wp.ReachAvoid(stay_in=wp.Box([-0.9], [0.9])), horizon=3)
    monitor.reset([0.0])
    assert monitor.step([0.5], [0.05])["certified"] and not monitor.assess([3.0]).certified


def test_the_error_is_small_where_feedback_kept_the_data_and_grows_away_from_there():
    def fan(x, u):
        current = 5 * u[0] - 4 * x[0]
        return x + np.array([(current - x[0] ** 2) / 20, (75 * current**2 - x[0] * x[1]) / 400])

    rng, x, drive, rows = np.random.default_rng(0), np.array([0.5, 10.0]), 0.45, []
    for wanted in np.interp(np.arange(6000), 150 * np.arange(41), rng.uniform(0.35, 0.9, 41)):
        reading = x + rng.normal(0, [0.002, 0.2])
        drive += 0.15 * (wanted - reading[0])
        rows.append([*reading, drive + 0.5 * (wanted - reading[0])])
        x = fan(x, rows[-1][2:]) + rng.normal(0, [3e-4, 5e-3])
    readings, actions = np.hsplit(np.array(rows), [2])
    system = wp.fit_system(readings[:-1], actions[:-1], readings[1:])
    states, seen = readings[100::50], actions[100::50]
    for tried in (seen, seen[::-1]):
        misses = np.abs(system(states, tried) - list(map(fan, states, tried)))
        assert np.mean(misses <= system.error_at(states, tried)) > 0.99
    near, far = (np.median(system.error_at(states, u)[:, 1]) for u in (seen, seen[::-1]))
    assert near < 0.06 and 3 * near < far
