"""What the monitor reports, in each mode and for each kind of measurement."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import adversaries
from benchmarks.oracles.random_maps import gaussian_ball
from tests.systems import CART, TRACK, brake, cart

INITIAL = gaussian_ball([0.5, 0.3], 1e-3, 0.01)
LIMITS = wp.Box([-1], [1])


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (np.sin(x[0]) + u[0])])


@pytest.mark.parametrize("backup", [None, brake])
@pytest.mark.parametrize("f", [cart, swing])
def test_no_adversary_beats_the_look_ahead(f, backup):
    system, start = (
        wp.System(f, gaussian_ball([0, 0], [1e-5, 1e-4], 0.003), action_dim=1),
        [0.6, 0.2],
    )
    loop = wp.System(lambda x: f(x, [0.0] if backup is None else backup(x)), system.noise)
    point = gaussian_ball(start, 0, 0)
    ends = adversaries.simulate(loop, point, 10, adversaries.nominal)[0][-1, :, 0]
    wall = ends.mean() + 4 * ends.std()
    spec = wp.ReachAvoid(avoid=wp.HalfSpace([-1, 0], -wall), reach=wp.Box([0.6], [wall], [0]))
    report = wp.Monitor(system, spec, backup=backup).reset(start)
    attacks = [adversaries.shift([1, 0.5]), adversaries.throw(0.002, [1, 1]), adversaries.outward]
    worst = 0.0
    for adversary in [*attacks, adversaries.cross([1, 0], wall, 0.003)]:
        states = adversaries.simulate(loop, point, 10, adversary)[0][1:]
        worst = max(worst, spec.violated(states).any(axis=0).mean())
        means, error = states.mean(axis=1), 5 * states.std(axis=1) / states.shape[1] ** 0.5
        assert (report["tube_mean_low"] - error <= means).all()
        assert (means <= report["tube_mean_high"] + error).all()
        assert report["reach_probability"] <= spec.reach[0].contains(states).any(axis=0).mean()
    assert 0.01 < worst <= report["risk"]
    assert report["reach_probability"] > 0.9


@pytest.mark.parametrize("method", ["auto", "quantized"])
@pytest.mark.parametrize("mode", ["open_loop", "closed_loop"])
def test_unmeasured_modes_follow_propagate(mode, method):
    policy = brake if mode == "closed_loop" else None
    options = {"mode": mode, "initial": INITIAL, "policy": policy, "method": method}
    monitor = wp.Monitor(CART, TRACK, horizon=2, **options)
    actions = None if policy else np.linspace(-1, 1, 4)
    tube = wp.propagate(CART, INITIAL, 4, actions=actions, policy=policy, method=method)
    assert monitor.reset()["radius"] == INITIAL.radius
    for step in range(4):
        report = monitor.step([0.0] if policy else actions[step])
        assert report["radius"] == pytest.approx(tube[step + 1].radius, rel=0.3 if policy else 1e-6)
        np.testing.assert_allclose(report["mean"], tube[step + 1].center.mean, atol=0.01)


def test_another_action_than_the_policys_voids_the_episode():
    monitor = wp.Monitor(CART, TRACK, mode="closed_loop", initial=INITIAL, policy=brake, horizon=1)
    state = np.array([0.5, 0.1])
    monitor.reset(state)
    action = brake(state).astype(np.float32)
    state = cart(state, action)
    assert monitor.step(action, state)["assumptions_hold"]
    with pytest.warns(UserWarning, match="not the policy's"):
        report = monitor.step([0.3], cart(state, [0.3]))
    assert not (report["assumptions_hold"] or report["certified"] or monitor.assess([0]).certified)
    assert monitor.reset(state)["assumptions_hold"]


def test_a_missed_measurement_propagates_the_ball():
    monitor = wp.Monitor(CART, TRACK)
    monitor.reset([0.1, 0.2])
    reports = [monitor.step([0.5], None) for _ in range(3)]
    expected = wp.propagate(CART, gaussian_ball([0.1, 0.2], 0, 0), 3, actions=[0.5] * 3)[-1]
    assert reports[-1]["radius"] == pytest.approx(expected.radius)
    np.testing.assert_allclose(monitor.ball.center.covariance, expected.center.covariance)
    assert reports[-1]["risk_spent"] == pytest.approx(sum(r["step_risk"] for r in reports))
    assert monitor.step([0.5], [0.2, 0.4])["radius"] == 0


def test_the_backup_is_a_fixed_plan_once_it_cannot_see():
    monitor = wp.Monitor(CART, TRACK, backup=brake)
    monitor.reset([0.0, 0.0])
    assert monitor.tube[-1].center.covariance[1, 1] < 2e-4
    monitor.reset(gaussian_ball([0, 0], 0, 0))
    assert monitor.tube[-1].center.covariance[1, 1] == pytest.approx(1e-3)


def test_a_belief_may_have_many_components_and_a_lower_order():
    monitor = wp.Monitor(CART, TRACK, components=4)
    monitor.reset([0.0, 0.0])
    means = np.random.default_rng(0).normal(0, 0.02, (30, 2))
    mixture = wp.GaussianMixture(np.full(30, 1 / 30), means, np.zeros((30, 2, 2)))
    report = monitor.step([0.0], wp.AmbiguityBall(mixture, 0.01, order=1))
    assert (report["radius"], monitor.ball.order, len(monitor.ball.center.weights)) == (0.01, 1, 30)
    assert report["risk"] >= 0.01 / 0.8


def test_nothing_is_certified_before_a_first_measurement():
    monitor = wp.Monitor(CART, TRACK)
    report = monitor.reset(None)
    assert (report["radius"], report["risk"], report["certified"]) == (np.inf, 1, False)
    assert monitor.step([0.0], [0.0, 0.0])["certified"]


@pytest.mark.parametrize("state", [[3.0, 0.0], [np.nan, 0.0], [np.inf, 0.0]])
def test_a_state_outside_the_domain_is_a_violation(state):
    system = wp.System(swing, CART.noise, action_dim=1, domain=wp.Box([-2], [2], dims=[0]))
    monitor = wp.Monitor(system, wp.ReachAvoid(), false_alarm=0)
    assert monitor.reset([0.0, 0.0])["certified"]
    report = monitor.step([0.0], state)
    assert (report["violated"], report["certified"], report["risk"]) == (True, False, 1)
    assert not any(np.isnan(value).any() for value in report.values())
    assert monitor.step([0.0], [0.0, 0.0])["certified"]


def test_a_nan_action_is_never_certified():
    monitor = wp.Monitor(wp.System(lambda x, u: x / 2, CART.noise, action_dim=1), wp.ReachAvoid())
    monitor.reset([0.0, 0.0])
    assert monitor.assess([np.nan]) == (1, False)
    assert monitor.step([np.nan], [0.0, 0.0])["step_risk"] == 1


def test_rounding_and_a_given_error_are_inside_the_ball():
    monitor, state = wp.Monitor(CART, TRACK), np.array([0.1, 1 / 3])
    report = monitor.reset(state.astype(np.float32))
    assert (report["mean_low"] <= state).all() and (state <= report["mean_high"]).all()
    assert 0 < report["radius"] < 1e-7
    assert monitor.reset(state, error=[0.03, 0.04])["radius"] == pytest.approx(0.05)


def test_assess_agrees_with_certify_and_changes_nothing():
    monitor = wp.Monitor(CART, TRACK, horizon=5)
    monitor.reset([0.7, 0.4])
    twin, actions = copy.deepcopy(monitor), np.linspace(-1, 1, 40)[:, None]
    many = monitor.assess_many(actions)
    assert many.certified.any() and not many.certified.all()
    for action, risk in list(zip(actions, many.risk, strict=True))[::8]:
        assert monitor.assess(action).risk == risk
        offline = wp.certify(
            CART,
            gaussian_ball([0.7, 0.4], 0, 0),
            TRACK,
            5,
            actions=[action] * 5,
            method="linearized",
        )
        assert 0.99 * offline.risk <= risk <= 1.5 * offline.risk
    np.testing.assert_equal(monitor.step([0.0], [0.74, 0.4]), twin.step([0.0], [0.74, 0.4]))


def test_the_tube_is_the_one_reported():
    monitor = pickle.loads(pickle.dumps(wp.Monitor(CART, TRACK, backup=brake, actions=LIMITS)))
    report = monitor.reset([0.1, 0.5])
    monitor.assess([1.0])
    assert [law.radius for law in monitor.tube] == [report["radius"], *report["tube_radius"]]


def test_an_untraceable_backup_is_run_along_the_mean():
    def stepped(x):
        return [-1.0] if x[1] > 0 else [1.0]

    python = wp.Monitor(CART, TRACK, backup=stepped).reset([0.1, 0.35])
    traced = wp.Monitor(CART, TRACK, backup=lambda x: np.where(x[1:] > 0, -1.0, 1.0))
    np.testing.assert_equal(python, traced.reset([0.1, 0.35]))
    with pytest.raises(ZeroDivisionError):
        wp.Monitor(CART, TRACK, backup=lambda x: [1 / int(x[0])]).reset([0.1, 0.0])
    with pytest.warns(UserWarning, match="policy cannot be traced"):
        wp.Monitor(CART, TRACK, policy=stepped)


def test_a_system_with_jumps_is_monitored_by_auto():
    spiral = wp.envs.double_spiral()
    monitor = wp.Monitor(
        spiral.system, spiral.spec, mode="open_loop", initial=spiral.initial, horizon=1
    )
    monitor.reset()
    radii = [monitor.step(None)["radius"] for _ in range(20)]
    assert radii[0] >= 0.045
    assert radii[-1] <= 0.08


def test_it_needs_neither_gymnasium_nor_torch():
    program = (
        "import sys; sys.modules['gymnasium'] = None; import wassprop_gym as wp\n"
        "noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3)\n"
        "shield = wp.Shield(wp.System(lambda x, u: x + u, noise, action_dim=1), wp.ReachAvoid())\n"
        "assert shield.reset([0.0])['certified'] and 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mode": "open"}, "mode must be"),
        ({"mode": "open_loop"}, "initial="),
        ({"mode": "closed_loop", "initial": INITIAL}, "policy="),
        ({"initial": gaussian_ball([0], 1, 1)}, "initial has dimension 1"),
        ({"horizon": 0}, "horizon must be an integer"),
        ({"max_risk": 2}, "max_risk must be between"),
        ({"max_risk": np.nan}, "max_risk contains NaN"),
        ({"backup": [0.0]}, "backup must be a function"),
        ({"backup": lambda x: x}, "backup must map a state"),
        ({"actions": wp.Box([0, 0], [1, 1])}, "actions must be a Box"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        wp.Monitor(CART, TRACK, **options)


def test_bad_calls_are_named():
    monitor = wp.Monitor(CART, TRACK)
    with pytest.raises(RuntimeError, match="call reset"):
        monitor.step([0.0], [0.0, 0.0])
    with pytest.raises(ValueError, match=r"state must have shape \(2,\)"):
        monitor.reset([0.0])
    monitor.reset([0.0, 0.0])
    with pytest.raises(ValueError, match=r"action must have shape \(1,\)"):
        monitor.step([0.0, 1.0], [0.0, 0.0])
    with pytest.raises(TypeError, match="discrete"):
        monitor.action_masks()


def test_a_policy_is_followed_within_the_action_limits():
    system = wp.System(lambda x, u: 1.3 * x + 0.1 * u, gaussian_ball([0], 1e-6, 1e-4), action_dim=1)
    monitor = wp.Monitor(
        system, wp.ReachAvoid(stay_in=LIMITS), actions=LIMITS, policy=lambda x: -13 * x
    )
    assert monitor.reset([0.2])["certified"]
    assert monitor.reset([0.7])["risk"] == 1


def test_an_error_that_crosses_the_domains_edge_is_counted():
    system = wp.System(lambda x: x / 2, gaussian_ball([0], 1e-6, 1e-4), domain=LIMITS)
    monitor = wp.Monitor(system, wp.ReachAvoid())
    assert monitor.reset([0.9], error=0.03)["certified"]
    assert monitor.reset([0.99], error=0.03)["risk"] == 1


def test_a_controller_that_sees_a_coarse_state_does_not_close_the_loop():
    place = 5e6 + 0.2
    system = wp.System(np.add, gaussian_ball([0], 1e-6, 1e-4), action_dim=1)
    spec = wp.ReachAvoid(stay_in=wp.Box([place - 0.15], [place + 0.15]))
    monitor = wp.Monitor(system, spec, backup=lambda x: place - x)
    assert monitor.reset([place])["certified"]
    assert monitor.reset(np.float32([place]))["risk"] == 1


def test_a_point_on_a_slanted_face_is_in_the_region():
    monitor = wp.Monitor(CART, wp.ReachAvoid(avoid=wp.HalfSpace([1, 2], 13)))
    assert monitor.reset([3.0, 5.0])["violated"]
    assert gaussian_ball([3, 5], 0, 0).max_probability(monitor.spec.avoid) == 1


def test_a_violation_leaves_nothing_to_reach():
    spec = wp.ReachAvoid(avoid=wp.Box([0.4], [0.5], [0]), reach=TRACK.reach)
    monitor = wp.Monitor(CART, spec)
    assert monitor.reset([0.51, 0.5])["reach_certified"]
    assert monitor.reset([0.49, 0.5])["reach_probability"] == 0


def test_a_lower_order_does_not_outlast_its_episode():
    monitor = wp.Monitor(CART, TRACK)
    before = monitor.reset([0.5, 0.1])
    monitor.step([0.0], gaussian_ball([0.5, 0.1], 0, 0.01, order=1))
    np.testing.assert_equal(monitor.reset([0.5, 0.1]), before)
