"""A linear plant, read by its position alone, leaves its domain or starts outside `initial`."""

import warnings

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.hidden_plants import Plant

SPRING = Plant([[1, 0.1], [-0.1, 0.95]], [[0.0], [0.1]], [1e-4, 1e-4], [0.02])
OPTIONS = {"horizon": 1, "actions": wp.Box([-1], [1]), "initial": wp.Box([-0.01] * 2, [0.01] * 2)}


def ball(deviations):
    centre = wp.GaussianMixture.normal(np.zeros(len(deviations)), np.diag(np.square(deviations)))
    return wp.AmbiguityBall(centre, 0.01 * deviations[0])


def written(domain):
    def f(x, u):
        return np.array(SPRING.A) @ x + np.array(SPRING.B) @ u

    sensor = wp.Sensor(lambda x: x[:1], ball(SPRING.sensor))
    return wp.System(f, ball(SPRING.noise), action_dim=1, sensor=sensor, domain=domain)


def fitted():
    _, readings, actions = SPRING.run(4000, 0)
    return wp.fit_system(readings[:-1], actions[:-1], readings[1:])


def resonate(system, stop, knock):
    """Swing ever wider until the knock at `stop`, then let go."""
    monitor, rng = wp.Monitor(system, wp.ReachAvoid(), **OPTIONS), np.random.default_rng(0)
    x, hit, reports, places = np.zeros(2), False, [], []
    monitor.reset(x[:1])
    for step in range(500):
        u = np.array([0.0 if hit or step > 150 else np.copysign(0.95, x[1])])
        x = np.dot(SPRING.A, x) + np.dot(SPRING.B, u) + rng.normal(0, SPRING.noise)
        if x[0] > stop and not hit:
            x, hit = x - [0, knock], True
        reports.append(monitor.step(u, x[:1] + rng.normal(0, SPRING.sensor)))
        places.append(x[0])
    assert hit == np.isfinite(stop)
    return monitor, reports, places


def misled(reports, places):
    """Count the certified steps whose estimate is off by many times its radius."""
    pairs = zip(reports, places, strict=True)
    return sum(r["certified"] and abs(r["mean"][0] - x) > 4 * r["radius"] for r, x in pairs)


@pytest.mark.parametrize("knock", [0.02, 1.0])
def test_a_written_model_certifies_nothing_more_until_the_reset(knock):
    monitor, reports, places = resonate(written(wp.Box([-1.5, -3], [1.5, 3])), 1.8, knock)
    assert misled(reports, places) == 0 and reports[10]["certified"]
    assert not reports[-1]["certified"] and "left" in monitor.explain()
    assert monitor.reset([0.0])["certified"]


def test_with_no_domain_the_model_holds_everywhere():
    _, reports, places = resonate(written(None), np.inf, 0)
    assert misled(reports, places) == 0 and all(report["certified"] for report in reports)


@pytest.mark.parametrize("knock", [0.05, 0.1, 1.0])
def test_a_fit_certifies_again_once_the_readings_have_corrected_the_estimate(knock):
    system = fitted()
    _, reports, places = resonate(system, 1.3 * system.high[0], knock)
    assert misled(reports, places) == 0
    assert reports[-1]["certified"] and reports[-1]["assumptions_hold"]


@pytest.mark.parametrize("make", [wp.Monitor, wp.Shield])
def test_a_first_reading_that_no_start_in_initial_gives_certifies_nothing(make):
    options = OPTIONS | ({"horizon": None, "episode_steps": 50} if make is wp.Shield else {})
    guard = make(written(None), wp.ReachAvoid(stay_in=wp.Box([-3], [3], dims=[0])), **options)
    with warnings.catch_warnings(action="ignore"):
        reports = [guard.reset([1.0]), *(guard.step([0.0], [1.0]) for _ in range(3))]
    assert not any(report["certified"] or report.get("episode_certified") for report in reports)
    assert "`initial`" in guard.explain()
    for reading in np.random.default_rng(0).normal(0.01, SPRING.sensor, (2000, 1)):
        assert guard.reset(reading)["certified"]


def test_readings_far_from_the_estimate_are_not_certified_until_it_has_caught_up():
    """The speed, which is not read, starts outside `initial`."""
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.5], [0.5], dims=[0]))
    monitor = wp.Monitor(written(None), spec, false_alarm=0, **OPTIONS)
    x, rng = np.array([0.0, 1.0]), np.random.default_rng(0)
    monitor.reset(x[:1])
    beyond = []
    for _ in range(300):
        x = np.dot(SPRING.A, x)
        report = monitor.step([0.0], x[:1] + rng.normal(0, SPRING.sensor))
        if abs(x[0]) > 0.6:
            beyond.append(
                report["certified"] or "too far from the estimate" not in monitor.explain()
            )
    assert len(beyond) > 5 and not any(beyond) and report["certified"]


def test_a_long_run_of_exactly_gaussian_readings_is_certified_throughout():
    noise, blur = (wp.AmbiguityBall(wp.GaussianMixture.normal([0], v), 0) for v in (1e-12, 1))
    system = wp.System(lambda x, u: x / 2, noise, action_dim=1, sensor=wp.Sensor(None, blur))
    monitor = wp.Monitor(system, wp.ReachAvoid(), **OPTIONS | {"initial": wp.Box([0], [0])})
    monitor.reset([0.0])
    readings = np.random.default_rng(0).normal(size=(30_000, 1))
    assert all(monitor.step([0.0], reading)["certified"] for reading in readings)


@pytest.mark.parametrize(("half", "radius"), [(1.0, 0.0), (0.0, 0.1)])
def test_a_first_reading_that_the_box_or_the_sensors_ball_allows_is_certified(half, radius):
    blur = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-6), radius)
    system = wp.System(lambda x, u: x / 2, ball([1e-4]), action_dim=1, sensor=wp.Sensor(None, blur))
    monitor = wp.Monitor(system, wp.ReachAvoid(), **OPTIONS | {"initial": wp.Box([-half], [half])})
    assert monitor.reset([1.0])["certified"]
