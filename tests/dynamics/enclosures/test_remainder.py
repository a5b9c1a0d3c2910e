"""The bound on a map's distance from its tangent, against quadrature and Monte Carlo."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.oracles.random_formulas import (
    JUMPING,
    LIPSCHITZ,
    OPERATIONS,
    SMOOTH,
    composition,
    network,
)
from wassprop_gym._jit.compile import entry
from wassprop_gym.dynamics.enclosures.remainder import (
    LEVELS,
    bound_remainders,
    empty_remainders,
    level_tails,
)
from wassprop_gym.dynamics.graph.evaluation import differentiate, empty_tape, linearize, run
from wassprop_gym.dynamics.tracing import trace

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@entry
def _bound(graph, mean, covariance, tails, tape, work):
    run(graph, mean, mean[:0], tape.points)
    differentiate(graph, tape)
    bound_remainders(graph, tape, covariance, tails, work)


def bounds(graph, mean, root):
    """Return the bounds by output and level."""
    nodes, dim = len(graph.nodes), graph.state_dim
    work = empty_remainders(nodes, dim)
    _bound(graph, mean, root @ root.T, level_tails(graph), empty_tape(nodes, dim), work)
    return work.bounds[:, 1:]


def squared_remainders(f, graph, mean, root, normals):
    """Return `R^2` by sample, output and level, on the ball `|Z| <= k` inside each level."""
    [value], [jacobian] = linearize(graph, [mean])
    steps = normals @ root.T
    squares = (f(mean + steps) - value - steps @ jacobian.T) ** 2
    inside = np.linalg.norm(normals, axis=1)[:, None, None] <= np.array(LEVELS)
    return np.where(inside, np.where(np.isnan(squares), np.inf, squares)[:, :, None], 0.0)


def check_by_sampling(f, dim, rng, scale):
    """Return the bound over the sampled value, at the last level."""
    graph, mean, root = trace(f, dim), rng.normal(size=dim), rng.normal(size=(dim, dim)) * scale
    if dim > 1 and rng.random() < 0.3:
        root[:, 0] = 0.0
    squares = squared_remainders(f, graph, mean, root, rng.normal(size=(8000, dim)))
    found, sampled = bounds(graph, mean, root), squares.mean(axis=0)
    assert not np.isnan(found).any()
    error = np.nan_to_num(squares.std(axis=0)) / np.sqrt(len(squares))
    assert (sampled - 4 * error <= found**2 + 1e-26).all() or not np.isfinite(f(mean)).all()
    return np.linalg.norm(found[:, -1]) / np.sqrt(sampled[:, -1].sum())


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_against_quadrature(name):
    def f(x):
        return OPERATIONS[name](np, x, 0.3 - 0.5 * x, 2 * x - 1)

    graph, normals = trace(f, 1), np.linspace(-9, 9, 3601)[:, None]
    weights, finite = stats.norm.pdf(normals[:, 0]) * 18 / 3600, 0
    for mean in (-2.0, -0.45, 0.0, 0.05, 0.56, 1.0, 1.3, 3.0):
        for deviation in (0.003, 0.05, 0.3, 1.5):
            center, root = np.array([mean]), np.array([[deviation]])
            if np.isfinite(f(center)).all():
                exact = weights @ squared_remainders(f, graph, center, root, normals)[:, 0]
                found = bounds(graph, center, root)[0]
                assert (exact <= 1.01 * found**2 + 1e-26).all(), (mean, deviation)
                finite += np.isfinite(found[-1])
    assert finite >= 4


@pytest.mark.parametrize("seed", range(48))
def test_compositions_against_monte_carlo(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    f = composition(rng, dim, (SMOOTH, LIPSCHITZ, LIPSCHITZ | JUMPING, OPERATIONS)[seed % 4])
    for scale in (0.01, 0.1, 0.5):
        check_by_sampling(f, dim, rng, scale)


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_the_bound_is_nearly_exact_for_narrow_gaussians(activation):
    rng = np.random.default_rng(0)
    assert check_by_sampling(network(rng, [3, 20, 20, 3], activation)[0], 3, rng, 0.0005) < 1.2


def test_closed_forms():
    root, mean = np.diag([0.1, 0.3]), np.array([1.0, -2.0])
    quadratic = trace(lambda x: [x[0] ** 2, x[0] * x[1]], 2)
    assert bounds(quadratic, mean, root)[:, -1] == pytest.approx([np.sqrt(3) * 0.01, 0.03])
    assert not bounds(trace(lambda x: 2 * x[::-1] + 1, 2), mean, root).any()


@pytest.mark.parametrize("dim", [1, 3, 20])
def test_level_tails_cover_the_linear_forms(dim):
    normals = np.random.default_rng(0).normal(size=(50_000, dim))
    missed = (abs(normals).max(axis=1)[:, None] > np.array(LEVELS)).mean(axis=0)
    assert (missed - 4 * np.sqrt(missed / 50_000) <= level_tails(trace(np.sin, dim))[1:]).all()


@pytest.mark.parametrize("sizes", [[2, 20, 17, 2], [9, 16, 16, 9], [17, 18, 17]])
def test_dense_layers_give_what_their_single_edges_give(sizes):
    rng, dim = np.random.default_rng(0), sizes[0]
    first, second = (network(rng, sizes, name)[0] for name in ("tanh", "relu"))
    graph = trace(lambda x: first(x) * second(x)[::-1], dim)
    plain = graph._replace(layers=np.full_like(graph.layers, -1))
    mean, root = rng.normal(size=dim), rng.normal(size=(dim, dim)) * 0.02
    assert (graph.layers >= 0).sum() >= 2 * dim
    for ours, theirs in zip(linearize(graph, [mean]), linearize(plain, [mean]), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)
    np.testing.assert_allclose(bounds(graph, mean, root), bounds(plain, mean, root), rtol=1e-10)


def test_a_sparse_hessian_in_many_dimensions():
    root = np.random.default_rng(0).normal(size=(12, 12)) * 0.1
    found, c = bounds(trace(lambda x: x * np.roll(x, 5), 12), np.ones(12), root), root @ root.T
    own, other = np.arange(12), np.roll(np.arange(12), 5)
    exact = np.sqrt(c[own, own] * c[other, other] + 2 * c[own, other] ** 2)
    np.testing.assert_allclose(found[:, -1], exact)
