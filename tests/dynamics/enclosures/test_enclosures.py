"""Values, Jacobians and enclosures of every operation and of random compositions.

The oracles are the functions themselves, run by NumPy, and PyTorch's automatic differentiation.
"""

import numpy as np
import pytest
import torch

from benchmarks.oracles.random_formulas import (
    JUMPING,
    LIPSCHITZ,
    OPERATIONS,
    SMOOTH,
    composition,
    points_in,
)
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.graph.evaluation import evaluate, linearize
from wassprop_gym.dynamics.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LANDMARKS = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, np.pi / 2, -np.pi / 2, np.pi, np.inf, -np.inf]
SEEDS = range(60)


def single(name):
    return lambda x, lib=np: OPERATIONS[name](lib, x[..., 0], x[..., 1], x[..., 2])[..., None]


def random_map(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 4
    operations = (SMOOTH, LIPSCHITZ, LIPSCHITZ | JUMPING, OPERATIONS, JUMPING)[seed % 5]
    return composition(rng, dim, operations), dim


def random_box(rng, dim):
    """Draw a box that may be a point, tiny, wide, unbounded, or end at a kink or a pole."""
    middle = rng.normal(size=dim) * rng.choice([0.3, 2, 20])
    ends = middle + rng.normal(size=(2, dim)) * rng.choice([0, 1e-7, 0.1, 1, 5])
    ends = np.where(rng.random((2, dim)) < 0.2, rng.choice(LANDMARKS, (2, dim)), ends)
    low, high = np.sort(ends, axis=0)
    return np.where(low == np.inf, 0, low), np.where(high == -np.inf, 0, high)


def least_product(low, high, steps):
    """Return the least `S @ step` for `S` between `low` and `high`."""
    terms = np.where(steps[:, None] > 0, low, high) * steps[:, None]
    return np.where(steps[:, None] == 0, 0.0, terms).sum(axis=-1)


def check_derivatives(f, dim, rng):
    points = rng.normal(size=(200, dim)) * 1.5
    tensor = torch.tensor(points, requires_grad=True)
    results = f(tensor, torch) + 0 * tensor[:, :1]
    rows = [torch.autograd.grad(part.sum(), tensor, retain_graph=True)[0] for part in results.T]
    wanted, slopes = f(points), torch.stack(rows, 1).numpy()
    graph = trace(f, dim)
    values, jacobians = linearize(graph, points)
    kept = np.isfinite(wanted).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
    np.testing.assert_allclose(values[kept], wanted[kept], rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(jacobians[kept], slopes[kept], rtol=1e-7, atol=1e-10)
    np.testing.assert_array_equal(evaluate(graph, points), values)
    return values, wanted


def check_enclosures(f, dim, rng, boxes):
    """Return the share of the boxes whose slopes were finite."""
    graph, finite = trace(f, dim), 0
    for _ in range(boxes):
        box = random_box(rng, dim)
        anchor = (box, random_box(rng, dim), (points_in(rng, *box, 1)[0],) * 2)[rng.integers(3)]
        x, y = points_in(rng, *box, 60), points_in(rng, *anchor, 60)
        here, there = f(x), f(y)
        [low], [high] = enclose(graph, [box[0]], [box[1]])
        slack = 1e-11 * (1 + abs(here) + abs(x).max(axis=1, keepdims=True))
        assert not (np.isfinite(here) & ((here < low - slack) | (here > high + slack))).any(), box
        assert not np.isnan([low, high]).any()

        found = enclose_slopes(graph, [box[0]], [box[1]], [anchor[0]], [anchor[1]])
        assert not any(np.isnan(part).any() for part in found)
        least = least_product(found.low, found.high, x - y) + found.jump_low
        most = found.jump_high - least_product(found.low, found.high, y - x)
        slack += 1e-11 * (abs(there) + abs(y).max(axis=1, keepdims=True))
        change = here - there
        assert not ((change < least - slack) | (change > most + slack)).any(), (box, anchor)
        finite += np.isfinite([found.low, found.high]).all()
    return finite / boxes


@pytest.mark.parametrize("name", OPERATIONS)
def test_value_and_derivative_of_each_operation(name):
    values, wanted = check_derivatives(single(name), 3, np.random.default_rng(0))
    np.testing.assert_array_equal(np.isnan(values), np.isnan(wanted))


@pytest.mark.parametrize("name", OPERATIONS)
def test_enclosures_of_each_operation(name):
    assert check_enclosures(single(name), 3, np.random.default_rng(1), 200) > 0.1


@pytest.mark.parametrize("seed", SEEDS)
def test_values_and_derivatives_of_compositions(seed):
    check_derivatives(*random_map(seed), np.random.default_rng(seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_enclosures_of_compositions(seed):
    check_enclosures(*random_map(seed), np.random.default_rng(seed), 40)


@pytest.mark.parametrize("name", OPERATIONS)
def test_one_operation_is_enclosed_without_slack(name):
    rng, f = np.random.default_rng(2), single(name)
    graph = trace(f, 3)
    for start, stop in ((0.1, 1.4), (1.7, 4.0), (0.6, 0.9)):
        low, high = np.full(3, start), np.full(3, stop)
        values = f(points_in(rng, low, high, 20_000))
        found = np.ravel(enclose(graph, [low], [high]))
        np.testing.assert_allclose(found, [values.min(), values.max()], rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("tan", 1.5, 1.6),
        ("tan", -4.8, -4.7),
        ("reciprocal", -1, 1),
        ("reciprocal", -1, 0),
        ("reciprocal", -0.0, 1),
        ("inverse square", -1, 1),
        ("log", 0, 1),
        ("log", -2, -1),
        ("sqrt", 0, 1),
        ("power 1.5", -1, 1),
        ("square", 0, np.inf),
        ("exp", 0, 1000),
    ],
)
def test_poles_and_undefined_stretches_have_no_finite_slope(name, low, high):
    found = enclose_slopes(trace(single(name), 3), [[low] * 3], [[high] * 3])
    assert not np.isfinite(found.high - found.low)[0, 0, 0]


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("sin", -1, 1),
        ("atan", 0, 1),
        ("tanh", 0, 1),
        ("sigmoid", 0, 0.25),
        ("softplus", 0, 1),
        ("leaky", 0.1, 1),
        ("abs", -1, 1),
        ("clip", 0, 1),
        ("max", 0, 1),
    ],
)
def test_slopes_over_all_of_space(name, least, most):
    found = enclose_slopes(trace(single(name), 3), [[-np.inf] * 3], [[np.inf] * 3])
    assert (found.low[0, 0, 0], found.high[0, 0, 0]) == pytest.approx((least, most))


def test_an_action_is_shared_by_both_states():
    graph = trace(lambda x, u: u * x + np.where(u > 0, 5.0, -5.0), 1, 1)
    found = enclose_slopes(graph, [[-np.inf, -2]], [[np.inf, 3]])
    assert np.ravel([part.item() for part in found]) == pytest.approx([-2, 3, 0, 0])
