"""`fit_system` on noisy, partial and delayed readings of plants that the tests know."""

import functools

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.hidden_plants import PLANTS
from wassprop_gym.learning.model.history import ages_of, dead_time
from wassprop_gym.learning.model.kalman import Linear, run_filter
from wassprop_gym.learning.model.transitions import read_transitions


@functools.cache
def fitted(name, feedback=0.0, steps=3000):
    _, readings, actions = PLANTS[name].run(steps, 0, feedback)
    return wp.fit_system(readings[:-1], actions[:-1], readings[1:])


def step_response(step, dim, count, delay):
    states = np.zeros((40, dim))
    for t in range(39):
        states[t + 1] = step(states[t], np.full(count, 0.5 * (t >= delay)))
    return states


@pytest.mark.parametrize("name", PLANTS)
def test_the_order_the_delay_the_sensor_and_the_response_are_found_under_feedback(name):
    plant, system = PLANTS[name], fitted(name, feedback=0.5)
    read, sizes = len(plant.sensor), np.shape(plant.B)
    assert (system.state_dim, system.delay, system.reading_dim) == (sizes[0], plant.delay, read)
    assert (system.sensor is None) == (name == "exact state, late")
    if system.sensor:
        deviations = np.sqrt(np.diagonal(system.sensor.noise.center.covariance))
        np.testing.assert_allclose(deviations, plant.sensor, rtol=0.15, atol=1e-6)
    true = step_response(lambda x, u: np.dot(plant.A, x) + np.dot(plant.B, u), *sizes, plant.delay)
    found = step_response(system, *sizes, system.delay)
    np.testing.assert_allclose(found[:, :read], true[:, :read], atol=0.02 * np.abs(true).max())


def test_a_process_noise_that_hides_behind_the_sensor_is_not_taken_for_none():
    assert fitted("heater", steps=1000).report.noise[0] >= PLANTS["heater"].noise[0]


def test_short_episodes_from_unknown_speeds_in_odd_units():
    plant, rng = PLANTS["position alone"], np.random.default_rng(0)
    states, actions = [rng.uniform(-1, 1, (100, 2))], rng.uniform(-1, 1, (30, 100, 1))
    for action in actions:
        kicks = rng.normal(0, plant.noise, (100, 2))
        states.append(states[-1] @ np.transpose(plant.A) + action @ np.transpose(plant.B) + kicks)
    readings = 1e6 + 1e3 * (np.array(states)[..., 0] + rng.normal(0, 0.01, (31, 100))).T
    before, after = readings[:, :-1].ravel(), readings[:, 1:].ravel()
    system = wp.fit_system(before, 1e-4 * actions[..., 0].T.ravel(), after)
    assert (system.state_dim, system.delay) == (2, 0)
    assert system.sensor.noise.center.covariance[0, 0] ** 0.5 == pytest.approx(10, rel=0.15)


def test_readings_without_actions():
    plant = PLANTS["position alone"]._replace(B=[[0], [0]], noise=[0, 0.02], sensor=[0.002])
    readings = plant.run(3000, 0)[1]
    system = wp.fit_system(readings[:-1], None, readings[1:])
    assert (system.state_dim, system.action_dim, system.reading_dim) == (2, 0, 1)


def test_the_filter_gives_the_likelihood_of_the_joint_gaussian():
    rng = np.random.default_rng(0)
    rates, roots = 0.2 * rng.normal(size=(5, 3)), [np.tril(rng.normal(size=(n, n))) for n in (3, 2)]
    model, readings = Linear(rates, *roots, (0,), np.array([0.7])), rng.normal(size=(101, 2))
    steps = read_transitions(readings[:-1], rng.normal(size=100), readings[1:])[:6]
    found = run_filter(model, steps, ages_of(steps))
    # Each reading is its mean plus `effects` times independent standard normals.
    mean, spread = np.append(readings[0], 0), np.zeros((3, 33))
    spread[:2, :2], spread[2, 2] = roots[1], 0.7
    misses, effects = [], []
    for t, action in enumerate(steps.actions):
        mean, spread = model.step(mean, action), spread + rates[:3].T @ spread
        spread[:, 3 + 5 * t : 6 + 5 * t] = roots[0]
        effects.append(spread[:2].copy())
        effects[-1][:, 6 + 5 * t : 8 + 5 * t] = roots[1]
        misses.append(readings[t + 1] - mean[:2])
    covariance, miss = np.vstack(effects) @ np.vstack(effects).T, np.concatenate(misses)
    assert np.sum(found.white**2) == pytest.approx(miss @ np.linalg.solve(covariance, miss))
    assert 2 * found.log_deviations.sum() == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_an_action_without_effect_has_no_delay():
    _, readings, actions = PLANTS["noisy state"]._replace(B=[[0], [0]]).run(3000, 0)
    assert dead_time(read_transitions(readings[:-1], actions[:-1], readings[1:])) == 0


def test_noisy_readings_on_a_ring_get_no_model_of_its_inside():
    rng = np.random.default_rng(0)
    turns, radii = 0.1 * np.arange(3001), 9 + np.sin(0.013 * np.arange(3001))
    readings = (radii * [np.cos(turns), np.sin(turns)]).T + rng.normal(0, 0.05, (3001, 2))
    system = wp.fit_system(readings[:-1], None, readings[1:])
    assert system.sensor is None and system.error_at([0, 0]).min() > 5


def test_an_action_that_was_not_tried_is_not_covered():
    tried, untried = fitted("position alone").error_at([0, 0], [[0.9], [1.5]])[:, 0]
    assert tried < 0.002 and untried > 1


def test_a_shield_on_late_readings_of_the_position_keeps_the_true_plant_from_the_wall():
    plant, rng = PLANTS["position alone, late"], np.random.default_rng(1)
    system, start = fitted("position alone, late", steps=20_000), wp.Box([-0.02, 0], [0.02, 0])
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.7], [0.7], dims=[0]))
    shield = wp.Shield(system, spec, actions=wp.Box([-1], [1]), initial=start, episode_steps=100)
    state, sent, places = np.zeros(2), [np.zeros(1)] * plant.delay, []
    shield.reset(rng.normal(0, plant.sensor))
    for _ in range(100):
        sent.append(shield.filter([1.0]))
        state = np.dot(plant.A, state) + np.dot(plant.B, sent.pop(0)) + rng.normal(0, plant.noise)
        report = shield.step(sent[-1], state[:1] + rng.normal(0, plant.sensor))
        places.append(state[0])
    assert report["episode_certified"] and 0.4 < max(places) < 0.7


def test_a_hidden_heater_is_found_under_set_points_with_little_dither():
    rng, chamber, heater, rows = np.random.default_rng(11), 20.0, 20.0, []
    points = [100, 180, 140, 225, 80, 200, 160, 230, 120, 60, 210, 150, 190, 90, 220, 170, 110, 200]
    for point in np.repeat([*points, 130, 180], 150):
        reading = chamber + rng.normal(0, 0.3)
        power = np.clip(8 * (point - 20) + 25 * (point - reading) + rng.uniform(-300, 300), 0, 3000)
        rows.append([reading, power])
        flow = 15 * (heater - chamber)
        chamber += (flow - 8 * (chamber - 20)) / 600 + rng.normal(0, 0.03)
        heater += (power - flow) / 150 + rng.normal(0, 0.1)
    readings, powers = np.transpose(rows)[:, :, None]
    system = wp.fit_system(readings[:-1], powers[:-1], readings[1:])
    assert system.state_dim == 2 and system.error_at([150, 0], [1000])[0] < 0.1
