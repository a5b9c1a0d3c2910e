"""A fit is not trusted far from its data, in state and action together."""

import numpy as np
import pytest

import wassprop_gym as wp

ROWS = 3000


def certified(system, state, action):
    start = wp.AmbiguityBall(wp.GaussianMixture.normal(state, 0), 0)
    return wp.certify(system, start, wp.ReachAvoid(), 1, actions=[action]).certified


def fit(f, keep, dim, scale=1.0):
    """Fit `f` on the rows `[x, u]` of a box that `keep` marks."""
    rows = np.random.default_rng(0).uniform(-1, 1, (30 * ROWS, dim + 1))
    rows[:, :dim] *= scale
    x, u = np.split(rows[keep(rows[:, :dim], rows[:, dim])][:ROWS], [dim], axis=1)
    return wp.fit_system(x, u, f(x, u)), x, u


def drift(x, u):
    return 0.98 * x + 0.01 * u


def radius(x):
    return np.linalg.norm(x, axis=1)


def test_a_motor_is_not_trusted_in_its_dead_zone():
    def motor(x, u):
        return 0.9 * x + 0.1 * u * (np.abs(u) >= 0.7)

    system, _, _ = fit(motor, lambda x, u: np.abs(u) > 0.9, 1)
    u = np.linspace(-1, 1, 201)[:, None]
    x = np.zeros_like(u)
    assert (np.abs(system(x, u) - motor(x, u)) <= system.error_at(x, u) + 1e-12).all()
    assert certified(system, [0], [0.95]) and not certified(system, [0], [0.5])


@pytest.mark.parametrize("dim", [2, 6])
def test_the_inside_of_a_ring_is_not_trusted(dim):
    system, x, u = fit(drift, lambda x, u: np.abs(radius(x[:, :2]) - 9) < 1, dim, 10)
    probes = np.random.default_rng(1).uniform(-1, 1, (4000, dim + 1))
    inside = probes[radius(probes[:, :2]) < 0.6]
    assert system.error_at(10 * inside[:, :dim], inside[:, dim:]).min() > 0.5
    assert system.error_at(x, u).max() < 1e-6
    rest = [0] * (dim - 2)
    assert certified(system, [9, 0, *rest], [0]) and not certified(system, [0, 0, *rest], [0])


HOLES = {
    "an action that is tried on one side": (1, lambda x, u: (x[:, 0] > 0) | (u > 0), [-0.5, -0.5]),
    "a ring in state and action": (1, lambda x, u: np.hypot(x[:, 0], u) > 0.6, [0, 0]),
    "a shell": (2, lambda x, u: np.hypot(radius(x), u) > 0.7, [0, 0, 0]),
    "an exclusive or of three": (2, lambda x, u: x[:, 0] * x[:, 1] * u > 0, [0.6, 0.6, -0.6]),
    "a bay": (2, lambda x, u: (np.abs(x[:, 0]) > 0.4) | (x[:, 1] < -0.5), [0, 0.8, 0]),
    "a curve": (1, lambda x, u: np.abs(u - np.cos(6 * x[:, 0])) < 0.1, [0, -0.5]),
}


@pytest.mark.parametrize("name", HOLES)
def test_other_holes_are_not_trusted(name):
    dim, keep, (*state, action) = HOLES[name]
    system, x, u = fit(drift, keep, dim)
    assert not certified(system, state, [action])
    assert np.quantile(system.error_at(x, u), 0.99) < 1e-6


def test_data_that_fill_their_box_are_trusted_throughout():
    system, _, _ = fit(drift, lambda x, u: u < 2, 3)
    probes = np.random.default_rng(1).uniform(-0.99, 0.99, (4000, 4))
    assert system.error_at(probes[:, :3], probes[:, 3:]).max() < 1e-6


def test_a_fit_to_discrete_actions_still_shields():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, (ROWS, 1)), rng.integers(3, size=(ROWS, 1))
    system, spec = wp.fit_system(x, u, x + 0.05 * (u - 1)), wp.ReachAvoid(wp.Box([0.5], [9]))
    shield = wp.Shield(system, spec, actions=[0, 1, 2], backup="auto", horizon="auto")
    assert shield.reset([0.47])["certified"]
    assert shield.action_masks().tolist() == [True, True, False]
