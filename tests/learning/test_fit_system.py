"""`fit_system` on plants whose equations the tests know."""

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.dynamics.graph.nodes import AFFINE


def cart(x, u):
    return np.stack([x[:, 0] + 0.1 * x[:, 1], 0.9 * x[:, 1] - 0.1 * x[:, 0] + 0.1 * u[:, 0]], 1)


def duffing(x, u):
    return cart(x, u) - [0, 0.05] * x[:, :1] ** 3


def smooth(x, u):
    return cart(x, u) + [0, 0.1] * np.exp(-(x[:, :1] ** 2)) * x[:, 1:]


def record(f, episodes=100, length=30, seed=0, noise=lambda x, rng: 0.0, start=1.0, act=None):
    """Return states, actions and next states, one episode after the other."""
    rng = np.random.default_rng(seed)
    states, actions = [rng.uniform(-1, 1, (episodes, 2)) * start], []
    for _ in range(length):
        actions.append(rng.uniform(-1, 1, (episodes, 1)) if act is None else act(states[-1], rng))
        states.append(f(states[-1], actions[-1]) + noise(states[-1], rng))
    x, u = np.swapaxes(states, 0, 1), np.swapaxes(actions, 0, 1)
    return x[:, :-1].reshape(-1, 2), u.reshape(-1, 1), x[:, 1:].reshape(-1, 2)


def gusts(x, rng):
    return rng.normal(size=x.shape) * [1e-4, 0.02]


def costly_nodes(system):
    return int((system.graph.nodes["op"] > AFFINE).sum())


def missed_episodes(system, x, u, following, length=30):
    """The share of episodes that break the report's claim."""
    counts = system.domain.contains(x) & system.domain.contains(system(x, u))
    allowed = system.error_at(x, u) + system.report.noise_reach
    missed = counts & (np.abs(system.residuals(x, u, following)) > allowed).any(axis=1)
    assert counts.mean() > 0.6
    return missed.reshape(-1, length).any(axis=1).mean()


@pytest.mark.parametrize(("f", "nodes"), [(cart, 0), (duffing, 1)])
def test_an_exact_law_is_found_with_no_spare_term(f, nodes):
    system = wp.fit_system(*record(f))
    x, u, following = record(f, seed=1)
    assert np.abs(system(x, u) - following).max() < 1e-8
    assert costly_nodes(system) <= 2 * nodes and system.noise.radius == 0
    assert system.estimated and not system.report.warnings


@pytest.mark.parametrize("noise", [lambda x, rng: 0.0, gusts])
def test_fresh_episodes_break_the_claim_no_more_often_than_it_says(noise):
    system = wp.fit_system(*record(smooth, noise=noise))
    assert system.report.held_out_episodes == 30 and 0 < system.report.miss_rate <= 2 / 31
    fresh = record(smooth, 1000, seed=1, noise=noise)
    assert missed_episodes(system, *fresh) <= system.report.miss_rate


def test_noise_goes_into_a_shaped_ball_and_the_error_covers_the_true_misfit():
    system = wp.fit_system(*record(smooth, 300, noise=gusts))
    np.testing.assert_allclose(system.report.noise, [1e-4, 0.02], rtol=0.05)
    assert (system.noise.spread < [2e-5, 4e-3]).all() and not system.report.undetermined
    x, u, _ = record(smooth, seed=1, start=0.9)
    misfit = np.abs(system(x, u) + system.noise.center.mean - smooth(x, u))
    assert (misfit <= system.error_at(x, u)).all(axis=1).mean() > 0.99
    assert np.median(system.error_at(x, u)[:, 1]) < 0.01


def test_noise_that_grows_with_the_state_is_not_pooled():
    def noise(x, rng):
        return rng.normal(size=x.shape) * [0, 0.05] * x[:, :1] ** 2

    system = wp.fit_system(*record(cart, noise=noise))
    near, far = system.error_at([[0, 0], [0.9, 0]], [0])[:, 1]
    assert system.report.undetermined == (1,) and far > max(5 * near, 0.1)


def test_a_hidden_velocity_is_named_where_runs_are_too_short_to_estimate_it():
    x, u, following = record(cart, 1000, 3)
    report = wp.fit_system(x[:, :1], u, following[:, :1]).report
    assert report.undetermined == (0,) and not report.noise.any()
    assert "do not determine x[0]: the previous step" in " ".join(str(report).split())


def test_a_wall_is_left_outside_the_domain():
    def bouncing(x, u):
        following = cart(x, u)
        return np.where(following[:, :1] > 0.7, [0.7, 0] + following * [0, -0.5], following)

    system = wp.fit_system(*record(bouncing, 200, start=[0.7, 2]))
    assert 0.55 < system.high[0] <= 0.7 and system.report.largest_error.max() < 1e-6


def test_an_angle_that_wraps_is_found():
    def swing(x, u):
        speed = 0.95 * x[:, 1] - 0.4 * np.sin(x[:, 0]) + 0.3 * u[:, 0]
        return np.stack([(x[:, 0] + 0.1 * speed + np.pi) % (2 * np.pi) - np.pi, speed], 1)

    system = wp.fit_system(*record(swing, start=[np.pi, 4]))
    assert system.angles == (0,) and system.high[0] == np.inf
    assert np.abs(system.residuals(*record(swing, seed=1, start=3))).max() < 1e-8


def test_discrete_actions_may_mean_anything():
    def f(x, u):
        return cart(x, np.array([0, 1, -1, 0.3, -2, 0.5])[u.astype(int)])

    def act(x, rng):
        return rng.integers(6, size=(len(x), 1)).astype(float)

    system = wp.fit_system(*record(f, act=act))
    assert np.abs(system.residuals(*record(f, seed=1, act=act))).max() < 1e-6


def test_a_network_is_added_where_products_fail():
    def f(x, u):
        return cart(x, np.tanh(6 * (u + x[:, :1])))

    system = wp.fit_system(*record(f))
    assert "tanh unit" in system.report.model and system.report.rms.max() < 1e-3


def test_nothing_outside_the_data_is_certified():
    rng = np.random.default_rng(0)
    along = rng.uniform(0.4, 1, (2000, 1)) * rng.choice([-1, 1], (2000, 1))
    x, u = along + rng.uniform(-0.1, 0.1, (2000, 2)), rng.uniform(-0.1, 0.1, (2000, 1))
    system = wp.fit_system(x, u, 0.99 * x + 0.01 * u)

    def certified(state, action):
        start = wp.AmbiguityBall(wp.GaussianMixture.normal(state, 0), 0)
        return wp.certify(system, start, wp.ReachAvoid(), 1, actions=[[action]]).certified

    assert certified([0.7, 0.7], 0.05)
    assert not certified([1.3, 1.3], 0.05)  # beyond the box
    assert not certified([0.7, -0.7], 0.05)  # in an empty corner
    assert not certified([0.0, 0.0], 0.05)  # between the two clusters
    assert not certified([0.7, 0.7], 0.5)  # an action that was never tried


def test_one_long_run_without_actions_is_cut_into_stretches_and_says_so():
    x, _, following = record(lambda x, u: cart(x, 0 * u), 1, 2000, noise=gusts)
    system = wp.fit_system(x, None, following)
    assert system.action_dim == 0 and "stretches of 20" in system.report.conditions[1]


def test_labels_may_be_names_and_episodes_interleaved():
    arrays = record(smooth, 40)
    order = np.arange(1200).reshape(40, 30).T.ravel()
    names = np.repeat([f"run {k:02}" for k in range(40)], 30)
    mixed = wp.fit_system(*(part[order] for part in arrays), episodes=names[order])
    assert str(mixed.report) == str(wp.fit_system(*arrays).report)


def test_shuffled_rows_without_labels_claim_only_one_step():
    arrays, order = record(cart, 40), np.random.default_rng(0).permutation(1200)
    assert "for one step" in wp.fit_system(*(part[order] for part in arrays)).report.conditions[1]
    assert "for one step" not in "".join(wp.fit_system(*arrays).report.conditions)


def test_bad_transitions_are_refused_by_name():
    x, u, following = record(cart, 10)
    broken = following.copy()
    broken[7, 1] = np.nan
    cases = {
        "too few transitions: got 20.*at least 100": (x[:20], u[:20], following[:20]),
        "next_states contains NaN in row 7, column 1": (x, u, broken),
        r"the action u\[0\] is constant": (x, 0 * u + 1, following),
        "actions must have one row for each transition": (x, u[1:], following),
        "must have one shape": (x, u, following[:, :1]),
        "copy it at each step": (x, u, x),
    }
    for message, arrays in cases.items():
        with pytest.raises(ValueError, match=message):
            wp.fit_system(*arrays)
    with pytest.raises(ValueError, match="number or name of its episode"):
        wp.fit_system(x, u, following, episodes=np.zeros(300, bool))
