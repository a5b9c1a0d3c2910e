"""Each step of the grid's recursion, against a plain oracle."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import ndtr

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import AFFINE, INPUT, TEST, Node, build_graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import trace
from wassprop_gym.methods.grid.branches import Branches
from wassprop_gym.methods.grid.cell_kernels import cheapest_moves
from wassprop_gym.methods.grid.cells import Grid
from wassprop_gym.methods.grid.images import bound_drift, cell_images
from wassprop_gym.methods.grid.worst_case import Bound, WorstCase
from wassprop_gym.regions import Box, Circle, HalfSpace, Polytope


def unit_grid(dim, count):
    return Grid(-np.ones(dim), np.ones(dim), count)


def value_at(bound, grid, points):
    index = np.floor((points - grid.low) / grid.width).astype(int).clip(0, grid.count - 1)
    distance = np.linalg.norm(points - points.clip(grid.low, grid.high), axis=1)
    off = bound.ceiling + bound.slope * distance
    return np.where(distance > 0, off, bound.values[tuple(index.T)])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("price", [1e-4, 0.03, 2.0])
def test_cheapest_moves_equal_brute_force(order, price):
    rows = np.random.default_rng(0).random((5, 23)) ** 0.2
    padded, entries = np.pad(rows, ((0, 0), (1, 1))), np.arange(-1, 24)
    gaps = (np.abs(entries + 0.5 - np.arange(24)[:, None]) - 1).clip(0)
    expected = (padded[None] + price * gaps[:, None] ** order).min(axis=2)
    np.testing.assert_allclose(cheapest_moves(rows, price, order, 0, 24), expected, atol=1e-14)
    np.testing.assert_allclose(cheapest_moves(rows, price, order, 7, 3), expected[7:10])


@pytest.mark.parametrize("seed", range(12))
def test_expectations_cover_every_offset_within_a_cell(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    grid = unit_grid(dim, 9)
    bound = Bound((rng.random(grid.shape) < 0.25 / dim**2).astype(float), 1.0)
    roots = 0.08 * rng.standard_normal((2, dim, dim)) * (rng.random((2, 1, dim)) < 0.6)
    center = GaussianMixture([0.3, 0.7], rng.normal(0, 0.2, (2, dim)), roots @ roots.mT)
    points, draws = rng.uniform(-1.1, 1.1, (150, dim)), center.sample(4000, rng)
    found = WorstCase(AmbiguityBall(center, 0), grid, points, points)(bound, 1e-8)
    sampled = np.array([value_at(bound, grid, point + draws).mean() for point in points])
    assert (found >= sampled - 0.035).all()
    assert found.min() < 0.9


@pytest.mark.parametrize("seed", range(16))
def test_the_dual_covers_the_best_transport_plan(seed):
    rng, dim, order = np.random.default_rng(seed), 1 + seed % 2, 1 + seed // 2 % 2
    grid, radius = unit_grid(dim, 12), 10 ** rng.uniform(-2, -0.3)
    bound = Bound(rng.random(grid.shape) ** 20, 1.0, slope=[0.0, 3.0][seed // 4 % 2])
    center = GaussianMixture([0.5, 0.5], rng.normal(0, 0.1, (2, dim)), np.zeros((2, dim, dim)))
    starts, ends = rng.uniform(-1.2, 1.2, (8, dim)), rng.uniform(-2, 2, (1500, dim))
    together = WorstCase(AmbiguityBall(center, radius, order=order), grid, starts, starts)
    for start, found in zip(starts, together(bound, 1e-8), strict=True):
        places = np.vstack([ends, start + center.means])
        costs = np.linalg.norm(places - (start + center.means)[:, None], axis=2) ** order
        plan = linprog(
            -np.tile(value_at(bound, grid, places), 2),
            A_ub=costs.reshape(1, -1),
            b_ub=[radius**order],
            A_eq=np.kron(np.eye(2), np.ones(len(places))),
            b_eq=center.weights,
        )
        assert found >= -plan.fun - 1e-7


def test_growth_off_the_window_is_paid_for():
    grid, points = unit_grid(1, 500), np.array([[0.9], [3.0]])
    ball = AmbiguityBall(GaussianMixture.normal([0], 1.0), 0.0)
    found = WorstCase(ball, grid, points, points)(Bound(np.zeros(500), 0.0, 2.0), 1e-8)
    draws = points + ball.center.sample(200_000, 0).T
    np.testing.assert_allclose(found, 2 * (np.abs(draws) - 1).clip(0).mean(axis=1), rtol=0.01)


def test_tails_beyond_the_cut_count_as_the_worst():
    origin = np.zeros((1, 1))
    ball = AmbiguityBall(GaussianMixture.normal([0], 0.01**2), 0.0)
    found = WorstCase(ball, unit_grid(1, 200), origin, origin)(Bound(np.zeros(200), 1.0), 1e-8)
    assert 2 * ndtr(-7) <= found[0] < 1e-10


def test_wide_images_see_every_cell():
    rng, grid = np.random.default_rng(1), unit_grid(2, 300)
    bound = Bound(rng.random(grid.shape) ** 2000, 1.0)
    first = rng.integers(0, 150, (400, 2))
    last = first + rng.integers(0, 150, (400, 2))
    low, high = (grid.low + (index + 0.5) * grid.width for index in (first, last))
    exact = AmbiguityBall(GaussianMixture.normal([0, 0], 0), 0)
    found = WorstCase(exact, grid, low, high)(bound, 1e-8)
    best = [bound.values[a : c + 1, b : d + 1].max() for a, b, c, d in np.hstack([first, last])]
    assert (found >= best).all()
    assert np.median(found - best) < 1e-9


MAPS = {
    "ties": lambda x: np.where(x[0] > 0.5, x + 3, np.where(x[0] < 0.5, x - 3, -x)),
    "oblique": lambda x: np.where((x[0] - x[1] >= 0.25) & ~(-x[1] > 0), 2 * x, np.sin(x) - 4),
    "nested": lambda x: np.where(np.where(x[0] <= 0, x[1], -x[1]) >= 0.25, x * x[0], 5 + x),
    "sign": lambda x: np.sign(x) + np.tanh(3 * x[::-1]) - x * x,
    "many": lambda x: x + sum(np.where(x[0] + k * x[1] > 0, k, 0.0) for k in range(9)),
}


@pytest.mark.parametrize("name", MAPS)
def test_images_hold_every_state_of_a_cell(name):
    graph, rng = trace(MAPS[name], 2), np.random.default_rng(0)
    low, high = unit_grid(2, 7).boxes()
    images = cell_images(Branches(graph), low, high, np.zeros(0))
    stops = [*images.starts[1:], len(images.low)]
    for cell, rows in enumerate(map(slice, images.starts, stops)):
        states = rng.uniform(low[cell], high[cell], (200, 2))
        states = np.vstack([states, np.round(4 * states) / 4]).clip(low[cell], high[cell])
        values = evaluate(graph, states)[:, None]
        inside = (images.low[rows] <= values) & (values <= images.high[rows])
        assert inside.all(axis=2).any(axis=1).all()


def test_a_branch_that_no_state_takes_is_left_out():
    def f(x):
        x = np.clip(x, -0.5, 0.5)
        return np.where((x >= -0.5) & (x <= 0), x, np.where((x >= 0) & (x <= 0.5), -x, 100.0))

    images = cell_images(Branches(trace(f, 1)), *unit_grid(1, 7).boxes(), np.zeros(0))
    assert images.high.max() < 1


def test_a_comparison_that_is_read_as_a_number_keeps_its_value():
    nodes = [Node(INPUT), Node(TEST, [0], p=1.0), Node(AFFINE, [1], [100.0])]
    images = cell_images(Branches(build_graph(nodes, [2], 1, 0)), *unit_grid(1, 1).boxes(), [])
    assert images.low.min() <= -100 and images.high.max() >= 100


@pytest.mark.parametrize(
    "f", [lambda x: 1.3 * x[::-1] + 1, lambda x: np.where(x[0] > 2, x + 9, 0.5 * x), np.tanh]
)
def test_drift_bounds_the_distance_from_the_window(f):
    noise = AmbiguityBall(GaussianMixture.normal([0.6, 0.8], 0), 0.5)
    system, grid = System(f, noise), Grid(np.zeros(2), np.ones(2), 4)
    drift = bound_drift(system, grid, np.zeros((3, 0)))
    states = np.random.default_rng(0).normal(0, 6, (5000, 2))
    after = system(states) + 1.5 * noise.center.mean
    before, after = (np.linalg.norm(x - x.clip(0, 1), axis=1) for x in (states, after))
    assert np.isfinite(drift).all()
    assert (after <= drift.offset + drift.gain * before + 1e-9).all()


@pytest.mark.parametrize(
    "region",
    [
        Circle([0.1, 0.2], 0.55),
        Circle([0.3], 0.4, dims=[1]),
        Box([-0.5], [np.inf], dims=[0]),
        HalfSpace([1, -2], 0.1),
        Polytope([[1, 1], [-1, 1], [0, -1]], [0.6, 0.6, 0.5]),
    ],
)
def test_cells_are_classified_as_their_points_are(region):
    low, high = unit_grid(2, 12).boxes()
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 30)] * 2), axis=-1).reshape(-1, 1, 2)
    hits = region.contains(low + shares * (high - low))
    touching = region.may_touch(low, high)
    assert (touching >= hits.any(axis=0)).all()
    assert touching.sum() <= hits.any(axis=0).sum() + 4
    np.testing.assert_array_equal(region.covers(low, high), hits.all(axis=0))
