"""Monitors and shields that know the state only through a sensor."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.campaign.families import Trial, run_trial
from benchmarks.campaign.sensed import ROUTES
from benchmarks.oracles import machines
from benchmarks.oracles.machines import CART, PENDULUM, ball, drive
from benchmarks.oracles.sensed_tasks import SENSED, Misread, Tactic, attack


@pytest.fixture(scope="module")
def built():
    return CART.shield()


@pytest.fixture
def shield(built):
    built.reset_assumptions()
    return built


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_cart_is_promised_near_the_wall_from_its_position_alone(shield, rng):
    drives = [drive(CART, shield, rng) for _ in range(20)]
    assert all(each.promised and 2.6 < each.farthest < 3 for each in drives)
    assert all(report["action_certified"] for each in drives for report in each.reports[1:])


def test_the_pendulum_is_promised_and_leans_from_its_angle_alone(rng):
    shield = PENDULUM.shield()
    drives = [drive(PENDULUM, shield, rng) for _ in range(5)]
    assert all(each.promised and 0.15 < each.farthest < 0.3 for each in drives)


def test_the_report_describes_the_true_state(shield, rng):
    drives = [drive(CART, shield, rng) for _ in range(60)]
    errors = np.array(
        [each.states - [report["mean"] for report in each.reports] for each in drives]
    )
    halves = np.array([report["mean_high"] - report["mean"] for report in drives[0].reports])
    assert (np.sqrt((errors**2).mean(axis=0)) <= halves).all()
    assert (halves[-1] < 0.025).all()
    assert (
        shield.ball.radius
        == drives[-1].reports[-1]["radius"]
        == pytest.approx(np.hypot(*halves[-1]))
    )


def test_the_promise_survives_the_stated_misses_again_and_again(rng):
    shield = CART.shield(CART.system(missed=2))
    assert shield.missed == 2
    assert drive(CART, shield, rng, misses=lambda step: step % 3 > 0).promised


def test_a_longer_gap_ends_the_promise_only_where_there_is_no_room(shield, rng):
    assert shield.missed == 1
    assert drive(CART, shield, rng, misses=lambda step: step in (3, 4, 5)).promised
    late = drive(CART, shield, rng, misses=lambda step: 80 <= step < 90)
    assert [each["episode_certified"] for each in late.reports[79:82]] == [True, True, False]
    assert "more readings were missed in a row" in shield.explain()


def test_weak_brakes_raise_the_alarm_before_the_wall(shield, rng):
    for _ in range(10):
        shield.reset_assumptions()
        run = drive(CART, shield, rng, machines.weak_brakes(rng))
        assert run.states[: run.alarm + 1, 0].max() < 3
    assert "innovations" in shield.alarm
    assert "y[0]" in shield.alarm


def test_a_noisier_sensor_than_was_stated_raises_the_alarm(rng):
    monitor = CART.shield(kind=wp.Monitor)
    monitor.reset([0.0])
    with pytest.warns(UserWarning, match="innovations"):
        reports = [monitor.step([0.0], 0.06 * rng.normal(size=1)) for _ in range(100)]
    assert not reports[-1]["assumptions_hold"]


@pytest.mark.parametrize(
    ("kick", "misread", "alarms"), [(0.3, 0, False), (0, 0.4, False), (0, 3, True)]
)
def test_one_kick_counts_once_and_only_a_wild_one_is_enough(kick, misread, alarms, rng):
    monitor = CART.shield(kind=wp.Monitor)
    monitor.reset([0.0])
    readings = 0.01 * rng.normal(size=(80, 1))
    readings[30:] += kick
    readings[30] += misread
    with warnings.catch_warnings(action="ignore"):
        holds = [monitor.step([0.0], reading)["assumptions_hold"] for reading in readings]
    assert holds == [True] * 30 + [not alarms] * 50


@pytest.mark.parametrize(("strength", "alarms"), [(1.0, False), (0.5, True)])
def test_a_filters_beliefs_are_tested_too(strength, alarms, rng):
    monitor, matrix = (
        CART.shield(CART.system(sensed=False), wp.Monitor),
        np.array([[1, 0.1], [0, 1]]),
    )
    x, mean, covariance = np.zeros(2), np.zeros(2), 1e-4 * np.eye(2)
    monitor.reset(wp.GaussianMixture.normal(mean, covariance))
    with warnings.catch_warnings(action="ignore"):
        for step in range(400):
            u = np.array([-1.0 if 10 <= step % 40 < 30 else 1.0])
            x = machines.cart(x, np.where(u < 0, strength * u, u)) + 0.002 * rng.normal(size=2)
            mean, covariance = (
                machines.cart(mean, u),
                matrix @ covariance @ matrix.T + 4e-6 * np.eye(2),
            )
            gain = covariance[0] / (covariance[0, 0] + 1e-4)
            mean = mean + gain * (x[0] + 0.01 * rng.normal() - mean[0])
            covariance = covariance - np.outer(gain, gain) * (covariance[0, 0] + 1e-4)
            report = monitor.step(u, wp.GaussianMixture.normal(mean, covariance))
            if not report["assumptions_hold"]:
                break
    assert (step < 30) == alarms == (not report["assumptions_hold"])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["affine", "smooth"])
def test_no_source_of_error_leaves_the_tube(route, kind):
    outcome = run_trial(Trial("sensed", ROUTES.index(route), 1, kind, route))
    assert outcome.verdict is not None, outcome.text
    assert outcome.verdict.findings == []
    assert outcome.verdict.checks > 0


def test_the_promise_holds_while_both_noises_kick():
    outcome = attack(SENSED["cart"], 100, Tactic(0.3, 60.0), episode_risk=0.2, max_risk=0.5)
    assert outcome.promised == 100
    assert outcome.crashed <= 20


def test_a_wrapper_takes_readings_from_the_observation():
    class Track(gym.Env):
        observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float32)
        action_space = gym.spaces.Box(-1, 1, (1,), np.float32)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.x = np.array([0.04, -0.02])
            return self.read(), {}

        def read(self):
            return np.float32(self.x[:1] + 0.01 * self.np_random.normal())

        def step(self, action):
            self.x = machines.cart(self.x, action) + 0.002 * self.np_random.normal(size=2)
            return self.read(), 0.0, False, False, {}

    env = wp.SafetyShield(
        gym.wrappers.TimeLimit(Track(), 100), CART.system(), CART.spec, initial=CART.start
    )
    env.reset(seed=0)
    reports = [env.step(np.float32([1]))[4]["safety"] for _ in range(100)]
    assert all(each["episode_certified"] for each in reports)
    np.testing.assert_allclose(reports[-1]["mean"], env.unwrapped.x, atol=0.05)
    assert env.unwrapped.x[0] > 2.6
    with pytest.raises(ValueError, match=r"not a reading of the sensor of shape \(1,\)"):
        wp.SafetyMonitor(gym.make("Pendulum-v1"), CART.system(), CART.spec, initial=CART.start)


def test_a_vector_wrapper_keeps_an_estimate_for_each_environment():
    task = SENSED["pendulum"]
    bare = Misread(task, 8, Tactic(0.0, 1.0))
    env = wp.vector.SafetyMonitor(bare, task.system, task.plant.spec, initial=task.initial)
    env.reset(seed=0)
    for _ in range(15):
        report = env.step(np.float32(-bare.x @ [[12], [3]]))[4]["safety"]
    np.testing.assert_allclose(report["mean"], bare.x, atol=0.03)
    assert len(env.ball) == 8


def test_a_vector_shield_tells_how_many_readings_may_be_missed():
    task = SENSED["cart"]
    bare = Misread(task, 2, Tactic(0.0, 1.0))
    options = {"initial": task.initial, "episode_steps": 100}
    assert wp.vector.SafetyShield(bare, task.system, task.plant.spec, **options).missed == 1


def test_a_stated_error_of_the_readings_widens_the_tube():
    shield, x = CART.shield(), np.zeros(2)
    reports = [shield.reset([0.0], error=0.02)]
    for _ in range(100):
        x = machines.cart(x, action := shield.filter([1.0]))
        reports.append(shield.step(action, x[:1] - 0.02, error=0.02))
    assert reports[-1]["episode_certified"]
    assert reports[-1]["mean_high"][0] > x[0]
    assert 2.0 < x[0] < 2.65


def test_a_coordinate_without_limits_may_stay_unrevealed():
    system = wp.System(
        machines.cart,
        ball([0.002] * 2),
        action_dim=1,
        sensor=wp.Sensor(lambda x: x[1:], ball([0.01])),
    )
    options = {"actions": wp.Box([-1], [1]), "initial": CART.start, "episode_steps": 100}
    with pytest.raises(ValueError, match=r"readings cannot reveal x\[0\].*drifts"):
        wp.Shield(system, CART.spec, **options)
    with pytest.raises(ValueError, match=r"readings cannot reveal x\[0\].*drifts"):
        wp.Monitor(system, CART.spec, initial=CART.start)
    shield, x = (
        wp.Shield(system, wp.ReachAvoid(stay_in=wp.Box([-1], [1], dims=[1])), **options),
        np.zeros(2),
    )
    shield.reset([0.0])
    for _ in range(100):
        x = machines.cart(x, action := shield.filter([1.0]))
        report = shield.step(action, x[1:])
    assert report["episode_certified"]
    assert 0.8 < x[1] < 1
    assert 0.2 < report["mean_high"][0] - report["mean"][0] < 2


def test_a_fixed_horizon_counts_the_estimates_error(rng):
    shield = CART.shield(horizon=30, backup=lambda x: -3 * x[1:])
    run = drive(CART, shield, rng)
    assert 2.5 < run.farthest < 3
    assert min(each["risk"] for each in run.reports) >= 0.0025


def test_a_refused_step_loses_the_estimate_until_the_next_start(shield):
    shield.reset([0.0])
    with pytest.raises(ValueError, match=r"sensor's reading must have shape \(1,\)"):
        shield.step([0.0], [0.0, 0.0])
    with pytest.warns(UserWarning, match="has ended"):
        report = shield.step([0.0], [0.0])
    assert (report["certified"], report["radius"]) == (False, np.inf)
    assert "lost its bounds" in shield.explain()
    assert shield.reset([0.0])["episode_certified"]


def test_a_copy_goes_on_as_the_original_does():
    sensor = wp.Sensor(None, ball([0.01, 0.01]), initial=CART.start)
    shield = wp.Shield(
        wp.System(machines.cart, ball([0.002] * 2), action_dim=1, sensor=sensor),
        CART.spec,
        actions=wp.Box([-1], [1]),
    )
    shield.reset([0.0, 0.0])
    twins = shield, copy.deepcopy(shield), pickle.loads(pickle.dumps(shield))
    means = [each.step(each.filter([1.0]), [0.01, 0.11])["mean"] for each in twins]
    np.testing.assert_array_equal(means[0], means[1])
    np.testing.assert_array_equal(means[0], means[2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": None}, "needs initial="),
        ({"initial": wp.Box([0], [1], dims=[0])}, "finite limits for each"),
        ({"initial": ball([0.1])}, "initial has dimension 1"),
        ({"horizon": "auto"}, "does not pay for the error"),
    ],
)
def test_options_that_do_not_suit_a_sensor_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        CART.shield(**options)


@pytest.mark.parametrize("h", [None, lambda x: x[:1]])
def test_a_sensor_of_the_wrong_size_is_named(h):
    with pytest.raises(ValueError, match="the sensor's noise has dimension 3"):
        wp.System(
            machines.cart, ball([0.1] * 2), action_dim=1, sensor=wp.Sensor(h, ball([0.1] * 3))
        )


def test_a_monitor_says_why_it_follows_no_policy():
    with pytest.raises(ValueError, match="cannot follow policy as feedback"):
        CART.shield(kind=wp.Monitor, policy=lambda x: -x[1:])


def test_reported_risks_count_a_start_that_is_far_off():
    system = wp.System(
        lambda x, u: x + 0.1 * u, ball([1e-4]), action_dim=1, sensor=wp.Sensor(None, ball([1e-4]))
    )
    start, options = (
        wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0), 1e-3),
        {"episode_risk": 0.2, "episode_steps": 10_000},
    )
    shield = wp.Shield(system, CART.spec, actions=wp.Box([-1], [1]), initial=start, **options)
    shield.reset(None)
    report = shield.step(shield.filter([1.0]), None)
    assert report["action_certified"]
    assert min(report["step_risk"], report["risk"], report["risk_spent"]) >= 0.0025


def test_an_unrevealed_coordinate_counts_the_jumps_that_drive_it():
    system = wp.System(
        lambda x: np.array([0.5 * x[0], x[1] + np.where(x[0] > 0, 1.0, 0.0)]),
        ball([1e-3, 1e-6]),
        sensor=wp.Sensor(lambda x: x[:1], ball([0.01])),
    )
    monitor = wp.Monitor(system, CART.spec, initial=wp.Box([-1e-3, 0], [1e-3, 0]))
    monitor.reset([-0.01])
    report = [monitor.step(None, [-0.01]) for _ in range(5)][-1]
    assert report["mean_high"][1] >= 5


def test_a_coarse_reading_spoils_only_its_own_episode():
    shield = CART.shield(CART.system(missed=0))
    shield.reset([0.0])
    with pytest.warns(UserWarning, match="has ended"):
        assert not shield.step(shield.filter([0.0]), [0.0], error=0.5)["episode_certified"]
    assert shield.reset([0.0])["episode_certified"]


@pytest.mark.parametrize(
    "hidden", [{"sensor": wp.Sensor(lambda x: x[:1], ball([0.01]))}, {"delay": 1}]
)
@pytest.mark.parametrize("taken", [1.0, 5.0])
def test_an_action_beyond_the_limits_counts_as_given_and_as_clipped(hidden, taken):
    system = wp.System(machines.cart, ball([1e-4] * 2), action_dim=1, **hidden)
    monitor, width = CART.shield(system, wp.Monitor), system.reading_dim
    monitor.reset(np.zeros(width))
    report = monitor.step([5.0], np.zeros(width))
    low, high = (
        (report[key][0, 1] for key in ("tube_mean_low", "tube_mean_high"))
        if system.delay
        else (report["mean_low"][1], report["mean_high"][1])
    )
    assert low <= 0.1 * taken <= high


def test_readings_too_coarse_for_any_tube_certify_nothing():
    shield = PENDULUM.shield()
    with pytest.warns(UserWarning, match="cannot be promised"):
        report = shield.reset([0.0], error=0.2)
    assert (report["certified"], report["risk"]) == (False, 1.0)
    assert not shield.assess([0.0]).certified


def test_calling_a_sensor_outside_a_system_says_what_to_call():
    with pytest.raises(ValueError, match=r"call system.sensor\(states\)"):
        wp.Sensor(None, ball([0.01]))([1.0])
