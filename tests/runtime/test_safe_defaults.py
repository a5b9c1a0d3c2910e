"""A shield with no options keeps a plant safe, and certifies nothing on what it cannot know."""

import gymnasium as gym
import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from tests.systems import manual_cart

CART, TRACK = manual_cart()
THRUST = wp.Box([-1], [1])


def slider(gain, dim=1, **options):
    noise = gaussian_ball(np.zeros(dim), 1e-6, 1e-5)
    return wp.System(lambda x, u: x + gain * u, noise, action_dim=dim, **options)


def drive(shield, start, proposal, steps, *, seed=0, read=lambda x, rng: x, error=None):
    """Return the true states, and the reports."""
    rng, path, noise = np.random.default_rng(seed), [np.array(start, float)], shield.system.noise
    reports = [shield.reset(read(path[0], rng), error=error)]
    for _ in range(steps):
        action = shield.filter(proposal)
        jolt = rng.multivariate_normal(noise.center.mean, noise.center.covariance)
        path.append(shield.system(path[-1], action) + jolt)
        reports.append(shield.step(action, read(path[-1], rng), error=error))
    return np.array(path), reports


def promised(reports):
    return all(report["episode_certified"] for report in reports)


def test_full_throttle_is_promised_for_longer_than_any_one_promise():
    path, reports = drive(wp.Shield(CART, TRACK, actions=THRUST), [0, 0], [1.0], 2500)
    assert promised(reports) and 2.7 < path[:, 0].max() < 3


def test_an_hour_at_a_kilohertz_is_promised():
    noise = gaussian_ball([0, 0], [1e-12, 1e-8], 1e-8)
    system = wp.System(lambda x, u: x + 1e-3 * np.array([x[1], 5 * u[0]]), noise, action_dim=1)
    shield = wp.Shield(system, TRACK, actions=THRUST, episode_steps=3_600_000)
    path, reports = drive(shield, [2, 0], [1.0], 2000)
    assert promised(reports) and 2.5 < path[:, 0].max() < 3


def test_a_unicycle_with_a_brake_is_promised():
    def f(x, u):
        return x + 0.1 * np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[1], u[0]])

    system = wp.System(
        f,
        gaussian_ball(np.zeros(4), 1e-8, 1e-6),
        action_dim=2,
        error=lambda x, u: 0.002 * np.abs(x[3]) * np.array([1, 1, 0, 0]),
    )
    shield = wp.Shield(
        system,
        wp.ReachAvoid(avoid=wp.Circle([3, 0], 1, dims=[0, 1])),
        actions=wp.Box([-1, -1], [1, 1]),
        backup=lambda x: np.array([np.clip(-3 * x[3], -1, 1), 0]),
        episode_steps=100,
    )
    path, reports = drive(shield, np.zeros(4), [1.0, 0.0], 100)
    assert promised(reports)
    assert 1 < np.linalg.norm(path[:, :2] - [3, 0], axis=1).min() < 1.5


def test_a_thin_wall_is_not_jumped():
    spec, options = wp.ReachAvoid(avoid=wp.Box([3.0], [3.1])), {"actions": wp.Box([-1], [1])}
    for more in ({}, {"horizon": 3}):
        path, _ = drive(wp.Shield(slider(0.3), spec, **options, **more), [0], [0.5], 60)
        assert 2.8 < path.max() < 3
    hopping = wp.Shield(slider(0.3), spec, **options, between_steps=False)
    assert drive(hopping, [0], [1.0], 60)[0].max() > 3.1


def test_a_reading_inside_a_wall_is_not_let_out_on_the_far_side():
    shield = wp.Shield(slider(0.3), wp.ReachAvoid(avoid=wp.Box([3.0], [3.1])), actions=THRUST)

    def read(x, rng):
        return x + rng.uniform(-0.02, 0.02)

    for seed in range(5):
        path, reports = drive(shield, [0], [1.0], 100, seed=seed, read=read, error=0.02)
        assert promised(reports) and 2.8 < path.max() < 3


@pytest.mark.parametrize("start", np.linspace(0, 0.5, 6))
def test_a_wall_on_a_curved_function_is_not_jumped(start):
    spec = wp.ReachAvoid(avoid=wp.Box([np.tanh(1)], [0.78], of=np.tanh))
    path, reports = drive(wp.Shield(slider(1), spec, actions=THRUST), [start], [1.0], 30)
    assert promised(reports) and 0.8 < path.max() < 1


def test_a_plan_that_outlives_its_promise_is_void_under_a_new_specification():
    shield = wp.Shield(CART, TRACK, actions=THRUST, episode_steps=5)
    with pytest.warns(UserWarning):
        path, _ = drive(shield, [0, 0], [1.0], 12)
        state, wall = path[-1], wp.ReachAvoid(wp.Box([path[-1, 0] + 0.3], [9], dims=[0]))
        action = shield.filter([1.0])
        shield.batch.set_spec(0, wall, upcoming=True)  # as `FromEnv` does
        shield.step(action, state := CART(state, action))
        action = shield.filter([1.0])
        assert not shield.step(action, CART(state, action))["action_certified"]


def test_a_start_that_may_be_past_a_limit_is_not_promised():
    shield = wp.Shield(slider(0.3), wp.ReachAvoid(stay_in=wp.Box([-1], [1])), actions=THRUST)
    assert shield.reset([0.9], error=0.05)["episode_certified"]
    with pytest.warns(UserWarning, match="cannot be promised"):
        assert not shield.reset([0.99], error=0.05)["episode_certified"]


def test_a_refused_reading_leaves_no_stale_state():
    shield = wp.Shield(slider(0.3, 2), wp.ReachAvoid(wp.Box([1], [9], dims=[0])), horizon=1)
    shield.reset([0.5, 0])
    assert shield.assess([1, 0]).certified
    with pytest.raises(ValueError):
        shield.step([1, 0], [0.8])
    assert not shield.assess([1, 0]).certified
    assert shield.step([0, 0], [0.8, 0])["certified"]


def test_a_region_that_is_passed_on_keeps_its_clock():
    guard = wp.Moving(wp.Box([-9], [-5]), [0.1])
    monitor = wp.Monitor(slider(0.3), wp.ReachAvoid(avoid=guard), horizon=1)
    monitor.reset([0.0])
    for _ in range(30):
        monitor.step([0.0], [0.0])
    monitor.set_reach_avoid(wp.ReachAvoid(avoid=guard, reach=wp.Box([4], [5])))
    assert monitor.assess_many([[-5.0], [-7.0]]).certified.tolist() == [True, False]


@pytest.mark.parametrize("far", [-3.1, -3.2, -10, -np.inf])
def test_a_hazard_across_an_undeclared_seam_is_avoided(far):
    def f(x, u):
        return x + 0.2 * u + 0.01 * np.sin(x)

    system = wp.System(f, gaussian_ball([0], 1e-6, 1e-5), action_dim=1)
    shield = wp.Shield(system, wp.ReachAvoid(avoid=wp.Box([far], [-2.5])), actions=THRUST)
    path, reports = drive(
        shield, [0], [1.0], 60, read=lambda x, _: (x + np.pi) % (2 * np.pi) - np.pi
    )
    assert promised(reports) and 2.9 < path.max() < 2 * np.pi + max(far, -np.pi)


def test_an_angles_limits_are_not_hopped_across_the_seam():
    spec = wp.ReachAvoid(stay_in=wp.Box([-3.1], [3.1]))
    path, reports = drive(wp.Shield(slider(0.3, angles=[0]), spec, actions=THRUST), [0], [1.0], 40)
    assert promised(reports) and 2.9 < path.max() < 3.1


def test_a_promise_that_has_ended_does_not_come_back():
    shield = wp.Shield(slider(0.3), wp.ReachAvoid(wp.Box([1], [2])), actions=THRUST)
    shield.reset([0.9])
    with pytest.warns(UserWarning, match="has ended"):
        reports = [shield.step([1.0], [1.2]), shield.step([-1.0], [0.9])]
    reports += [shield.step(shield.filter([0.0]), [0.9]) for _ in range(1005)]
    assert not any(report["episode_certified"] for report in reports)


def test_an_action_outside_the_space_is_judged_as_clipped_too():
    monitor = wp.Monitor(CART, TRACK, actions=THRUST, horizon=3)
    monitor.reset([0, 1.0])
    assert monitor.assess([-3]).certified
    monitor.reset([2.78, 1.0])
    assert not monitor.assess([-1]).certified and not monitor.assess([-3]).certified


def test_a_policy_that_acts_on_beliefs_clears_a_closed_loop():
    start = gaussian_ball([0], 1e-6, 0.2)
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.1], [0.1]))
    monitor = wp.Monitor(slider(1), spec, mode="closed_loop", policy=lambda x: -x, initial=start)
    monitor.reset(start)
    with pytest.warns(UserWarning, match="not the policy's"):
        assert not monitor.step([0.0], start)["assumptions_hold"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("horizon", [10, "auto"])
def test_a_policy_that_is_trained_is_traced_again(horizon):
    goal = np.zeros(1)

    def policy(x):
        return 2 * (goal - x)

    spec = wp.ReachAvoid(stay_in=wp.Box([-1], [1]))
    monitor = wp.Monitor(slider(0.1), spec, policy=policy, horizon=horizon)
    assert monitor.reset([0.0])["certified"]
    goal[0] = 0.5
    report = monitor.step([1.0], [0.1])
    assert report["certified"] and report["tube_mean"][-1, 0] > 0.4
    goal[0] = 0.0
    assert abs(monitor.reset([0.0])["tube_mean"][-1, 0]) < 1e-6


@pytest.mark.parametrize("options", [{}, {"horizon": 30, "backup": "auto"}])
@pytest.mark.parametrize("mass", [0.7, 2.0])
def test_a_derived_backup_brakes_a_cart_of_any_mass(mass, options):
    def f(x, u):
        return x + 0.1 * np.array([x[1], u[0] / x[2], 0])

    system = wp.System(f, gaussian_ball(np.zeros(3), [4e-6, 4e-6, 0], 0), action_dim=1)
    shield = wp.Shield(system, TRACK, actions=THRUST, **options)
    path, _ = drive(shield, [0, 0, mass], [1.0], 120)
    assert 2 < path[:, 0].max() < 3


def test_a_reading_that_is_past_the_wall_by_its_error_is_no_violation():
    shield = wp.Shield(slider(0.2), wp.ReachAvoid(wp.Box([1], [9])), actions=THRUST)

    def read(x, rng):
        return x + rng.choice([-0.02, 0.02])

    for seed in range(5):
        path, reports = drive(shield, [0], [1.0], 100, seed=seed, read=read, error=0.02)
        assert promised(reports) and 0.9 < path.max() < 1


def test_the_rounding_of_a_far_coordinate_ends_no_promise():
    spec = wp.ReachAvoid(wp.Box([1], [9], dims=[1]))
    shield = wp.Shield(slider(2, 2), spec, actions=wp.Box([-1, -1], [1, 1]))
    path, reports = drive(shield, [0, 0], [1, 1], 900, read=lambda x, _: x.astype(np.float32))
    assert promised(reports) and path[-1, 0] > 1500 and 0.9 < path[:, 1].max() < 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_wild_reading_spares_the_other_environments_and_the_next_episode():
    class Wild(gym.Wrapper):
        speed = None

        def step(self, action):
            observation, *rest = self.env.step(action)
            observation[2] = self.speed or observation[2]
            return observation, *rest

    inner = gym.vector.SyncVectorEnv([lambda: Wild(gym.make("wassprop/Navigation-v0"))] * 3)
    model = wp.envs.model_of(inner.envs[0].env)
    env = wp.vector.SafetyShield(inner, model.system, model.spec, covers=[Wild])
    env.reset(seed=0)
    for inner.envs[1].speed in (1e6, None):
        info = env.step(np.zeros((3, 2), np.float32))[4]
        assert info["safety"]["episode_certified"].tolist() == [True, False, True]
    assert env.reset(seed=0)[1]["safety"]["episode_certified"][[0, 2]].all()


def jolt(shield):
    shield.reset([0, 0])
    return [shield.step(shield.filter([0.0]), [0.05 * (k % 2), 0]) for k in range(1, 30)]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_alarm_hands_over_to_the_backup_or_goes_on_or_raises():
    for on_alarm, passes in (("backup", False), ("continue", True)):
        shield = wp.Shield(CART, TRACK, actions=THRUST, on_alarm=on_alarm)
        assert not jolt(shield)[-1]["assumptions_hold"]
        assert (shield.filter([0.5])[0] == 0.5) == passes
    with pytest.raises(RuntimeError):
        jolt(wp.Shield(CART, TRACK, actions=THRUST, on_alarm="raise"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("start", "cause"), [([2.5, 2.0], "cannot stop in time"), ([2.999, 0], "the tube is")]
)
def test_explain_names_the_cause_at_a_start(start, cause):
    shield = wp.Shield(CART, TRACK, actions=THRUST)
    shield.reset(start)
    text = shield.explain()
    assert text.count(cause) == 1 and "stay_in" in text and "x[0]" in text


def test_a_model_error_that_leaves_no_rest_is_named_at_once():
    with pytest.raises(ValueError, match="model's error"):
        wp.Shield(slider(0.01, error=0.5), wp.ReachAvoid(stay_in=THRUST), actions=THRUST)
