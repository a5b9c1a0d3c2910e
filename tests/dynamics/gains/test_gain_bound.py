"""The gain bound, point by point and against the best adversary on a fine grid."""

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball, random_network, random_piecewise
from wassprop_gym import envs
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.dynamics.gains.pieces import split_pieces

NO_ACTION = np.zeros(0)
NOISE = gaussian_ball([0, 0], 0.01, 0.01)


def staircase(x):
    return 0.5 * x + 0.05 * sum(np.sign(x - edge) for edge in np.linspace(-2, 2, 30))


MAPS = {
    "circle": lambda x: np.where(x @ x < 1, 0.5 * x, 0.9 * x[::-1] + 0.3),
    "curved branches": lambda x: np.where(x[0] > x[1], np.sin(x), 0.5 * np.tanh(x) + 0.2),
    "friction": lambda x: np.array([x[0] + 0.1 * x[1], x[1] - 0.2 * np.sign(x[1])]),
    "dead zone": lambda x: np.where(np.abs(x) < 0.5, 0.0, x),
    "logic": lambda x: np.where((x[0] > 0) & ~(x[1] > 0.3) | (x[0] < -1), -x, 0.5 * x),
    "nested": lambda x: np.where(np.where(x[0] > 0, x[1], -x[1]) > 0.2, x + 1, np.abs(x)),
    "on a line only": lambda x: np.where((x[0] >= 0) & (x[0] <= 0), 3 * x + 1, 0.5 * x),
    "kinks": lambda x: np.where(x[0] > 0, np.maximum(x, 2 * x[::-1] - 1), np.clip(x, -1, 0.5)),
    "saturated square": lambda x: np.where(np.abs(x) < 1, x**2, 0.5 * x),
    "steep and bounded": lambda x: 0.5 * x[::-1] - 0.2 * np.tanh(30 * (x + x[0])) + np.sin(x) / 4,
    "too many pieces": staircase,
    "network": random_network(np.random.default_rng(0), 2, "relu"),
    **{f"random {seed}": random_piecewise(np.random.default_rng(seed), 2)[0] for seed in range(4)},
}


def gain_bound(system):
    return GainBound(system, NO_ACTION, NO_ACTION)


@pytest.mark.parametrize("name", MAPS)
def test_every_pair_of_states_obeys_the_inequality(name):
    system, rng = wp.System(MAPS[name], NOISE), np.random.default_rng(0)
    anchors = np.vstack([rng.normal(size=(10, 2)), [[0, 0], [1e-9, 0.3], [0.5, 0.5]]])
    states = rng.normal(size=(6000, 2)) * 10 ** rng.uniform(-3, 2, (6000, 1))
    states += anchors[rng.integers(len(anchors), size=len(states))]
    states[:1000] = states[:1000].round(1)  # on the switching lines
    moves = np.linalg.norm(states - anchors[:, None], axis=2)
    changes = np.linalg.norm(system(states) - system(anchors)[:, None], axis=2)
    with np.errstate(invalid="ignore", over="ignore"):
        profile = gain_bound(system).profile(anchors, NO_ACTION, 0.05)
    gains = profile.floor + np.array([1e-3, 0.1, 1, 10])
    for order in (1, 2, 3):
        excess = profile.excess(gains, order)
        assert np.isfinite(excess).all()
        allowed = (gains[:, None, None] * moves) ** order + excess[..., None] ** order
        assert (changes**order <= allowed * (1 + 1e-9) + 1e-20).all()


@pytest.mark.parametrize("benchmark", [envs.double_spiral, envs.switched])
@pytest.mark.parametrize("distance", [0.03, 0.3])
def test_piecewise_affine_maps_get_the_best_pair(benchmark, distance):
    """The dual over a fine grid of destinations is the exact worst case for that grid."""
    system, rng = benchmark().system, np.random.default_rng(0)
    masses, anchors = np.full(6, 1 / 6), rng.uniform(-1.5, 1.5, (6, 2))
    axis = np.linspace(-2.5, 2.5, 501)
    states = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    moves = ((states - anchors[:, None]) ** 2).sum(axis=2)
    changes = ((system(states) - system(anchors)[:, None]) ** 2).sum(axis=2)
    duals = [
        price * distance**2 + masses @ (changes - price * moves).max(axis=1).clip(0)
        for price in np.geomspace(0.64, 1000, 40)
    ]
    found = gain_bound(system).max_deviation(masses, anchors, NO_ACTION, distance, 2).total
    assert 0.97 <= found / min(duals) ** 0.5 <= 1.12


def test_a_jump_costs_what_crossing_it_achieves():
    """A mass `(r / gap)^2` can cross, and then moves by the whole jump."""
    system = wp.System(lambda x: np.where(x > 0, 1.0, 0.0), gaussian_ball([0], 0, 0))
    found = gain_bound(system).max_deviation(np.ones(1), np.array([[-0.2]]), NO_ACTION, 0.01, 2)
    assert 0.05 <= found.total <= 0.0505


def test_a_kink_on_the_switching_line_adds_no_piece():
    system = envs.double_spiral().system
    assert len(split_pieces(system.graph, system.low, system.high).low) == 2


def test_an_action_beyond_the_limits_gets_its_own_gain():
    system = wp.System(lambda x, u: u * x, gaussian_ball([0], 0, 0), action_dim=1)
    bound = GainBound(system, np.zeros(1), np.ones(1))
    found = bound.max_deviation(np.ones(1), np.ones((1, 1)), np.array([5.0]), 0.1, 2)
    assert found.total == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_steep_bounded_term_costs_its_range_and_not_its_slope(order):
    system = wp.System(lambda x, u: 0.5 * x - 0.1 * np.tanh(100 * x) + u, NOISE, action_dim=2)
    action = np.array([0.3, -4.0])
    bound = GainBound(system, action, action)
    found = bound.max_deviation(np.ones(1), np.array([[1.0, 1.0]]), action, 2.0, order).total
    assert 0.5 * 2.0 <= found <= 1.01 * (0.5 * 2.0 + 0.2 * np.sqrt(2))
