"""Slopes, gains and the table of anchored gains hold for sampled pairs, and are close to them."""

import numpy as np
import pytest

from benchmarks.oracles.random_formulas import (
    ACTIVATIONS,
    LIPSCHITZ,
    composition,
    network,
    points_in,
)
from wassprop_gym import AmbiguityBall, Box, GaussianMixture, System
from wassprop_gym._jit.compile import entry
from wassprop_gym.dynamics.gains.analysis import bound_gains
from wassprop_gym.dynamics.gains.norms import max_norms
from wassprop_gym.dynamics.gains.slopes import Gains, anchored_gain
from wassprop_gym.dynamics.gains.subdivision import cut_evenly, enclose_cells
from wassprop_gym.dynamics.gains.table import tabulate_gains
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.tracing import trace


def cube(dim, limit):
    return np.full(dim, -limit), np.full(dim, limit)


def stretches(f, x, y):
    distances = np.linalg.norm(x - y, axis=-1)
    return np.linalg.norm(f(x) - f(y), axis=-1) / np.where(distances > 1e-6, distances, np.inf)


def table_at(gains, y):
    corner, widths, counts = gains.grid
    places = np.clip((y - corner) // widths, 0, counts - 1).astype(int)
    return gains.table[np.ravel_multi_index(places.T, counts.astype(int))]


def check(f, graph, low, high, rng):
    """Return the gains, and the largest Jacobian seen. `f` takes rows `[x, u]`."""
    gains, dim = bound_gains(graph, low, high), graph.state_dim
    x, y = points_in(rng, low, high, 4000), points_in(rng, low, high, 4000)
    y[:, dim:] = x[:, dim:]
    y += (x - y) * rng.choice([0, 0.7, 0.9, 0.999], (len(x), 1))
    jacobians = linearize(graph, x)[1]
    assert ((gains.slopes[0] - 1e-12 <= jacobians) & (jacobians <= gains.slopes[1] + 1e-12)).all()
    steps = (x - y)[:, :dim]
    middle, half = gains.slopes.mean(axis=0), np.diff(gains.slopes, axis=0)[0] / 2
    assert (abs(f(x) - f(y) - steps @ middle.T) <= abs(steps) @ half.T + 1e-9).all()
    assert stretches(f, x, y).max() <= gains.gain + 1e-8
    if len(gains.table):
        seen = stretches(f, x[:600, None], y[None, :600]).max(axis=0)
        assert (np.maximum(seen, stretches(f, x, y)[:600]) <= table_at(gains, y[:600, :dim])).all()
    steepest = np.linalg.norm(jacobians, 2, axis=(1, 2)).max()
    assert steepest <= gains.gain
    return gains, steepest


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("dim", "slack"), [(1, 1.05), (2, 1.3), (3, 2.0)])
def test_branch_and_bound_is_sound_and_tight_on_networks(activation, dim, slack):
    rng = np.random.default_rng(dim)
    f, _ = network(rng, [dim, 16, 16, dim], activation)
    gains, steepest = check(f, trace(f, dim), *cube(dim, 2.0), rng)
    assert gains.gain <= slack * steepest
    assert len(gains.table) > 0


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("dim", "limit"), [(2, np.inf), (12, np.inf), (12, 1.0)])
def test_the_fallback_beats_the_product_of_norms(activation, dim, limit):
    rng = np.random.default_rng(dim)
    f, product = network(rng, [dim, 40, 30, 40, dim], activation)
    with np.errstate(over="ignore"):
        gains, _ = check(f, trace(f, dim), *cube(dim, limit), rng)
    assert gains.gain <= 0.8 * product


def test_the_fallback_is_exact_where_the_product_of_norms_is():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    graph = trace(lambda x: x + 0.1 * turn.T @ np.tanh(turn @ x), 8)
    assert bound_gains(graph, *cube(8, np.inf)).gain == pytest.approx(1.1, rel=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_random_formulas_with_and_without_actions(seed):
    rng = np.random.default_rng(seed)
    dim, actions = 1 + seed % 4, seed % 3 == 0
    f = composition(rng, dim, LIPSCHITZ, 4, dim + actions)
    graph = trace(lambda *parts: f(np.concatenate(parts)), dim, int(actions))
    low = rng.uniform(-1.5, 0.5, dim + actions)
    high = low + rng.uniform(0.2, 2, dim + actions)
    if seed % 6 == 0:
        high[-1] = low[-1]
    assert np.isfinite(check(f, graph, low, high, rng)[0].gain)


@pytest.mark.parametrize("seed", range(6))
def test_the_table_holds_at_the_corners_of_its_cells(seed):
    """With a steep ridge far from most anchors, the far pairs decide, and not the Jacobians."""
    rng = np.random.default_rng(seed)
    weights, outputs = rng.normal(size=(2, 2)) * 3, rng.normal(size=(2, 2))

    def f(x):
        return (np.tanh if seed % 2 else lambda a: np.clip(a, -1, 1))(x @ weights + 1) @ outputs

    gains = bound_gains(trace(f, 2), *cube(2, 3.0))
    axis = np.linspace(-3, 3, 4 * int(gains.grid[2, 0]) + 1)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    seen = stretches(f, points[:, None], points[None]).max(axis=0)
    for nudge in (-1e-12, 1e-12):
        assert (seen <= table_at(gains, np.clip(points + nudge, -3, 3))).all()
    assert gains.table.min() < 0.9 * gains.gain


def test_the_table_is_close_to_the_anchored_gains_of_a_network():
    rng = np.random.default_rng(0)
    f, _ = network(rng, [2, 24, 24, 2], "sigmoid")
    gains = bound_gains(trace(f, 2), *cube(2, 3.0))
    x, y = rng.uniform(-3, 3, (3000, 1, 2)), rng.uniform(-3, 3, (200, 2))
    assert np.median(table_at(gains, y) / stretches(f, x, y).max(axis=0)) < 1.1
    again = bound_gains(trace(f, 2), *cube(2, 3.0))
    assert all(np.array_equal(a, b) for a, b in zip(gains, again, strict=True))


@entry
def _look_up(gains, anchor):
    return anchored_gain(gains, anchor)


@pytest.mark.parametrize("counts", [(7,), (4, 6), (3, 5, 4)])
def test_a_box_reads_every_cell_that_it_meets(counts):
    rng, dim = np.random.default_rng(0), len(counts)
    table, grid = rng.random(counts), np.array([[-1.0] * dim, [0.5] * dim, counts])
    gains = Gains(np.zeros((2, dim, dim)), 0.97, table.ravel(), grid)
    for _ in range(100):
        ends = np.sort(rng.uniform(0, counts, (2, dim)), axis=0).T.copy()
        met = table[tuple(slice(int(start), int(stop) + 1) for start, stop in ends)]
        assert _look_up(gains, ends / 2 - 1) == min(met.max(), 0.97)
    assert _look_up(gains, np.full((dim, 2), np.nan)) == np.inf


def test_subdivision_removes_a_pole_that_only_intervals_see():
    graph = trace(lambda x: 1 / (x * x - x + 1), 1)
    assert 1 < bound_gains(graph, *cube(1, 2.0)).gain < 1.1  # the steepest slope is 1


@pytest.mark.parametrize(
    ("f", "limit"),
    [(np.square, np.inf), (np.reciprocal, 1.0), (np.tan, 2.0), (lambda x: np.sqrt(x + 1), 1.0)],
)
def test_an_unbounded_gain_is_infinite(f, limit):
    assert bound_gains(trace(f, 1), *cube(1, limit)).gain == np.inf


@pytest.mark.parametrize(
    ("f", "limit", "words"),
    [
        (lambda x: [np.sin(x[0]), x[0] * x[1]], None, r"product.*x\[0\], x\[1\].*without limit"),
        (lambda x: [x[0], np.exp(x[1])], None, r"exp.*on x\[1\], has"),
        (lambda x: 1 / (x + 0.5), 1, "division.*between -0.5 and 1.5"),
        (lambda x: x * np.linalg.norm(x), 1, r"square root.*sqrt\(v @ v \+ 1e-6\)"),
        (lambda x: np.log(x - 2), 1, "log.*undefined"),
    ],
)
def test_an_unbounded_gain_names_the_operation_the_line_and_the_mend(f, limit, words):
    noise = AmbiguityBall(GaussianMixture.normal([0, 0], 1.0), 0.1)
    with pytest.raises(ValueError, match=f"unbounded gain.*{words}.*domain=Box") as caught:
        System(f, noise, domain=limit and Box(*cube(2, limit))).gains()
    assert f"test_gains.py:{f.__code__.co_firstlineno}" in str(caught.value)


def test_a_map_that_jumps_has_the_gain_of_its_branches_everywhere():
    graph = trace(lambda x: np.where(x > 0, np.cos(x), x * x), 1)
    assert bound_gains(graph, np.array([-1.0]), np.array([3.0])).gain == pytest.approx(6)


@pytest.mark.parametrize(("count", "size", "slack"), [(5, 2, 1e-9), (2, 3, 1e-9), (300, 2, 0.5)])
def test_norms_of_interval_matrices(count, size, slack):
    rng = np.random.default_rng(0)
    low, high = np.sort(rng.normal(size=(2, count, size, size)), axis=0)
    corners = (np.arange(2 ** (size * size))[:, None] >> np.arange(size * size)) & 1
    matrices = np.where(corners.reshape(-1, 1, size, size), low, high)
    ratios = max_norms(low, high) / np.linalg.norm(matrices, 2, axis=(2, 3)).max(axis=0)
    assert 1 <= ratios.min() <= ratios.max() <= 1 + slack


def test_the_table_pays_for_a_slope_that_starts_inside_a_cell():
    graph = trace(lambda x: np.sin(2 * np.pi * np.maximum(x - 2, 0)), 1)
    whole = enclose_cells(graph, np.array([[0.0]]), np.array([[3.0]]))
    cells = cut_evenly(graph, whole, np.array([3]))
    chord = 1 / (2.25 - 1)
    assert tabulate_gains(graph, cells, np.array([[0.0], [1.0], [3.0]]), np.zeros(0))[0] >= chord
