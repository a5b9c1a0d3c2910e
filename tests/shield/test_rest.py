"""`horizon="auto"` and `backup="auto"`."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import wassprop_gym as wp
from tests.systems import manual_cart

SYSTEM, SPEC = manual_cart()
THRUST = wp.Box([-1], [1])


def quiet(dim, deviation=1e-3, radius=1e-4, order=2):
    center = wp.GaussianMixture.normal(np.zeros(dim), deviation**2)
    return wp.AmbiguityBall(center, radius, order=order)


def brake(x):
    return -5 * x[1:]


@pytest.mark.parametrize("backup", [brake, "auto"])
@pytest.mark.parametrize("actions", [THRUST, [-1, 0, 1], [-1, -0.3, 0.5, 1]])
def test_the_cart_needs_no_speed_limit(backup, actions):
    shield = wp.Shield(SYSTEM, SPEC, actions=actions, backup=backup, horizon="auto")
    rng, path = np.random.default_rng(0), [np.zeros(2)]
    reports = [shield.reset(path[0])]
    for _ in range(100):
        action = shield.filter(1.0)
        path.append(path[-1] + 0.1 * np.r_[path[-1][1], action] + rng.normal(0, 0.002, 2))
        reports.append(shield.step(action, path[-1]))
    farthest, fastest = np.max(path, axis=0)
    assert farthest < 3 and fastest > 1.2 and path[-1][0] > 2.4
    assert max(report["lookahead"] for report in reports) > 10
    assert reports[-1]["tube_mean"].shape == reports[-1]["path_low"].shape == (10, 2)
    assert np.mean([report["certified"] for report in reports]) > 0.9
    assert not reports[-1]["episode_certified"]


@pytest.mark.parametrize("backup", [brake, "auto"])
@pytest.mark.parametrize("start", [2.95, 2.995])
def test_the_shield_backs_away_from_where_nothing_is_certified(backup, start):
    shield = wp.Shield(SYSTEM, SPEC, actions=THRUST, backup=backup, horizon="auto")
    x = np.array([start, 0.0])
    assert not shield.reset(x)["certified"]
    for _ in range(20):
        action = shield.filter([0.0])
        report = shield.step(action, x := x + 0.1 * np.r_[x[1], action])
    assert report["certified"] and report["action_certified"]


def test_a_state_is_certified_only_if_it_can_stop():
    """From 0 at speed `v`, full braking takes the cart about `v^2 / 2` far."""
    rests = wp.Monitor(SYSTEM, SPEC, actions=THRUST, backup=brake, horizon="auto")
    fixed = wp.Monitor(SYSTEM, SPEC, actions=THRUST, backup=brake)
    assert rests.reset([0, 2.2])["certified"] and not rests.reset([0, 2.5])["certified"]
    assert fixed.reset([0, 2.5])["certified"] and fixed.reset([0, 0])["lookahead"] == 10


@pytest.mark.parametrize("gap", [0.02, 0.05, 0.2, 1.0])
def test_the_risk_covers_a_hundred_steps_at_rest(gap):
    """A free drift, against two exact attacks: none at all, and a kick at every step."""
    system = wp.System(lambda x, u: x + 0.1 * u, quiet(1, 1e-3, 1e-4), action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.Box([-5], [gap]))
    monitor = wp.Monitor(system, spec, actions=THRUST, backup=lambda x: 0 * x, horizon="auto")
    risk = monitor.reset([0.0])["risk"]
    assert risk >= max(norm.sf(gap / 0.01), 0.9 * 100 * (1e-4 / gap) ** 2)
    assert (risk <= 0.01) == (gap >= 0.2)


def test_a_system_without_actions_comes_to_rest_by_itself():
    system = wp.System(lambda x: np.array([x[0] + 0.1 * x[1], 0.9 * x[1] - 0.05 * x[0]]), quiet(2))
    monitor = wp.Monitor(system, SPEC, horizon="auto")
    assert monitor.reset([0, 3.0])["certified"] and not monitor.reset([0, 6.0])["certified"]


def test_the_derived_backup_can_be_inspected_and_holds_an_offset_equilibrium():
    def levitate(x, u):
        return np.array([x[0] + 0.02 * x[1], x[1] + 0.02 * (9.8 - 5 * u[0] / x[0] ** 2)])

    system = wp.System(levitate, quiet(2, 2e-4, 1e-5), action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.Box([0.8], [1.2], dims=[0]))
    shield = wp.Shield(system, spec, actions=wp.Box([0], [4]), backup="auto", horizon="auto")
    backup, x = shield.backup, np.array([1.1, 0.1])
    assert np.allclose(levitate(backup.equilibrium, backup.action), backup.equilibrium)
    assert shield.reset(x)["certified"]
    for _ in range(600):
        x = levitate(x, backup(x))
    assert np.allclose(x, backup.equilibrium, atol=1e-3)


def test_the_derived_backup_serves_a_fixed_horizon_too():
    shield = wp.Shield(SYSTEM, SPEC, actions=THRUST, backup="auto", horizon=20)
    assert shield.reset([2.2, 1.0])["certified"] and shield.filter([1.0])[0] < 1
    assert shield.backup(np.array([2.0, 1.0])) == [-1]


def test_an_angle_rests_on_any_turn():
    def swing(x, u):
        return np.array([x[0] + 0.05 * x[1], x[1] + 0.05 * (5 * np.sin(x[0]) + 3 * u[0])])

    system = wp.System(swing, quiet(2), action_dim=1, angles=[0])
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.4], [0.4], dims=[0]))
    shield = wp.Shield(system, spec, actions=THRUST, horizon="auto")
    chosen = []
    for turns in (0, 1, -3):
        assert shield.reset([0.3 + turns * math.tau, 0.3])["certified"]
        chosen.append(shield.filter([1.0])[0])
    assert np.ptp(chosen) < 0.05 and chosen[0] < 1


def test_the_error_says_why_no_backup_can_be_derived():
    unstable = wp.System(lambda x, u: np.array([1.1 * x[0], x[1] + u[0]]), quiet(2), action_dim=1)
    falling = wp.System(lambda x, u: x + 0.1 * np.array([x[1], u[0] - 2]), quiet(2), action_dim=1)
    for system, cause in ((unstable, "cannot stabilise"), (falling, "holds the system still")):
        with pytest.raises(ValueError, match=f"{cause}.*pass backup=function"):
            wp.Shield(system, SPEC, actions=THRUST, backup="auto")


def test_a_backup_that_never_rests_is_named_and_certifies_nothing():
    shield = wp.Shield(SYSTEM, SPEC, actions=THRUST, backup=lambda x: [0.3], horizon="auto")
    assert not shield.reset([0, 0])["certified"]
    assert "give a backup that does better" in shield.explain()


def test_a_backup_that_cannot_be_traced_gives_the_same_plans():
    found = []
    for backup in (brake, lambda x: [-5 * float(x[1])]):
        shield = wp.Shield(SYSTEM, SPEC, actions=THRUST, backup=backup)
        assert shield.reset([2.0, 0.9])["episode_certified"]
        found.append([shield.filter([1.0]), shield.step([-1.0], [2.09, 0.8])["tube_mean"][-1, :1]])
    np.testing.assert_allclose(*found, atol=1e-9)


def test_what_cannot_look_ahead_to_rest_is_named():
    with pytest.raises(ValueError, match='needs mode="measured"'):
        wp.Monitor(SYSTEM, SPEC, mode="open_loop", initial=quiet(2), horizon="auto")
    with pytest.raises(ValueError, match="order 2"):
        wp.Shield(SYSTEM.with_noise(quiet(2, order=1)), SPEC, actions=THRUST, horizon="auto")
    with pytest.raises(ValueError, match='horizon must be an integer, or "auto"'):
        wp.Shield(SYSTEM, SPEC, horizon="long")
    with pytest.raises(TypeError, match='backup must be a function.*"auto"'):
        wp.Shield(SYSTEM, SPEC, backup="lqr")


@pytest.mark.parametrize(("deviation", "nearest"), [(1e-5, 0.49), (2e-3, 0.3)])
def test_a_plant_that_stops_at_a_valid_action_needs_no_room_for_rounding(deviation, nearest):
    system = wp.System(lambda x, u: x + 0.07 * u, quiet(1, deviation, 1e-7), action_dim=1)
    spec, rng = wp.ReachAvoid(stay_in=wp.Box([-0.5], [0.5])), np.random.default_rng(0)
    shield = wp.Shield(system, spec, actions=[-1, 0, 1], episode_risk=0.01, episode_steps=300)
    path = [np.zeros(1)]
    shield.reset(path[0])
    for _ in range(300):
        action = shield.filter(1)
        path.append(path[-1] + 0.07 * action + rng.normal(0, deviation, 1))
        assert shield.step(action, path[-1])["episode_certified"]
    assert nearest - 1e-3 < np.max(path) < 0.5
