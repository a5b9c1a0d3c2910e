"""A step that takes the reading as the estimate leaves the sensor's error, and all of it counts."""

import numpy as np
import pytest

import wassprop_gym as wp

MEAN, DEVIATION, RADIUS, STATED = 0.3, 0.02, 0.01, 0.05
HERE = 2.0


def heater(x, u):
    return x + 0.1 * u - 0.01 * x**2


def watch(domain, deviation, radius, **options):
    """With no domain the slopes have no bound, so every reading becomes the estimate."""
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-10), 1e-6)
    misreading = wp.AmbiguityBall(wp.GaussianMixture.normal([MEAN], deviation**2), radius)
    sensor = wp.Sensor(None, misreading)
    system = wp.System(heater, noise, action_dim=1, sensor=sensor, domain=domain)
    spec = wp.ReachAvoid(stay_in=wp.Box([HERE + 1e-3], [np.inf]))
    options |= {"actions": wp.Box([0], [2]), "initial": wp.Box([1], [3]), "false_alarm": 0}
    return wp.Monitor(system, spec, horizon=1, **options)


def restart(monitor, misreading, error=None):
    """Lose the estimate by a refused step, and read a heater that rests just past its limit."""
    monitor.reset([HERE + MEAN])
    with pytest.raises(ValueError, match="must have shape"):
        monitor.step([0.4], [0.0, 0.0])
    return monitor.step([0.4], [HERE + MEAN + misreading], error=error)


@pytest.fixture(params=[wp.Box([1], [3]), None], ids=["once lost", "at every reading"])
def domain(request):
    return request.param


def test_the_sensors_mean_is_taken_off(domain):
    assert restart(watch(domain, DEVIATION, RADIUS), 0.0)["mean"] == pytest.approx([HERE])


@pytest.mark.parametrize("error", [0.0, STATED])
def test_the_radius_covers_the_widest_law_in_the_ball(domain, error):
    """Stretching the centre by the radius, and then by the stated error, attains their sum."""
    widest = DEVIATION + RADIUS + error
    assert widest <= restart(watch(domain, DEVIATION, RADIUS), 0.0, error)["radius"] < 1.5 * widest


@pytest.mark.parametrize(
    ("deviation", "radius", "error", "misreading", "chance"),
    [
        (DEVIATION, 0.0, 0.0, 2 * DEVIATION, 0.022),
        (1e-6, RADIUS, 0.0, 9 * RADIUS, 1 / 81),
        (1e-6, 0.0, STATED, STATED, 1.0),
    ],
    ids=["centre", "kick", "stated error"],
)
def test_a_likely_misreading_does_not_hide_a_violation(
    domain, deviation, radius, error, misreading, chance
):
    """The sensor may be this far off with this chance, which is above `max_risk`."""
    monitor = watch(domain, deviation, radius, max_risk=0.01)
    assert restart(monitor, misreading, error)["risk"] >= chance
    assert restart(monitor, 0.5, error)["certified"]


def test_a_lasting_bias_counts_in_the_steps_after_a_restart():
    """A filter averages the kicks of later readings away, but not a bias."""
    monitor = watch(wp.Box([1], [3]), 1e-6, RADIUS)
    reports = [restart(monitor, RADIUS)]
    reports += [monitor.step([0.4], [HERE + MEAN + RADIUS]) for _ in range(100)]
    assert all(each["mean_low"][0] <= HERE <= each["mean_high"][0] for each in reports)


def test_missed_readings_carry_the_error_of_a_restart_on(domain):
    monitor = watch(domain, DEVIATION, RADIUS)
    restart(monitor, DEVIATION + RADIUS)
    for _ in range(5):
        report = monitor.step([0.4], None)
        assert report["mean_low"][0] <= HERE <= report["mean_high"][0]


@pytest.mark.filterwarnings("ignore:.*has ended")
def test_no_reading_brings_a_promise_back():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-6), 1e-4)
    system = wp.System(lambda x, u: x + 0.1 * u, noise, action_dim=1, sensor=wp.Sensor(None, noise))
    spec, start = wp.ReachAvoid(stay_in=wp.Box([-1], [1])), wp.Box([-0.01], [0.01])
    shield = wp.Shield(system, spec, actions=wp.Box([-1], [1]), initial=start, episode_steps=100)
    assert shield.reset([0.0])["episode_certified"]
    with pytest.raises(ValueError, match="must have shape"):
        shield.step([0.0], [0.0, 0.0])
    assert not any(shield.step([0.0], [0.0])["episode_certified"] for _ in range(5))
