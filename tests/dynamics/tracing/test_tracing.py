"""NumPy functions become graphs that compute the same, or get an error that says why not."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy import array

from wassprop_gym.dynamics.graph import nodes as ops
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.piecewise import piecewise_affine
from wassprop_gym.dynamics.tracing import TracingError, compose, trace
from wassprop_gym.regions import Box, Circle, HalfSpace

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.3], [0.4, 0.0, -0.5]])
POINTS = np.vstack([np.random.default_rng(5).normal(size=(60, 3)) * 2, np.eye(3), np.ones(3)])


def operations(graph):
    return graph.nodes["op"][graph.state_dim + graph.action_dim :].tolist()


def assigned(allocate):
    def f(x):
        out = allocate(x)
        out[0] = x[1]
        out[1:] = np.sin(x[:2])
        out += x
        out[2] *= 2
        return out

    return f


def in_place(x):
    view = x[:2]
    view *= 3
    x[x > 1] = 0.5
    np.clip(x, -2, 2, out=x)
    return x


def filled_matrix(x):
    matrix = np.eye(3)
    matrix[0, 1] = np.cos(x[2])
    return np.linalg.inv(np.eye(3) + A) @ matrix @ x


def unpacked(x):
    a, b, c = x
    a += b
    return a * c, -b / (2 + c * c), 3


FUNCTIONS = {
    "matrix": lambda x: A @ x + x @ A + A.dot(x) + x.dot(A) + np.dot(A, x),
    "column": lambda x: (A @ x.reshape(3, 1)).T,
    "quadratic": lambda x: x @ A @ x + np.outer(x, x).sum() + np.inner(x, x),
    "powers": lambda x: x**3 + 2**x + (1 + x * x) ** -1.5 + (2 + np.sin(x)) ** x + x**0,
    "smooth": lambda x: np.tan(x / 9) + np.arctan(x) * np.tanh(x) + np.exp(-x) * np.cos(x),
    "derived": lambda x: np.sinh(x) + np.cosh(x) + np.log1p(x**2) + np.expm1(x) + np.deg2rad(x),
    "soft": lambda x: np.logaddexp(0, x) + np.logaddexp(x, x[0]) + scipy.special.expit(x),
    "spelt out": lambda x: 3 / (2 + 5 * np.exp(x)) + np.log(2 + 3 * np.exp(x)) / (np.exp(x) - 99),
    "logistic": lambda x: 2 * np.exp(x) / (1 + np.exp(x)) + (np.exp(x) + 1) / (1 + np.exp(x)),
    "norms": lambda x: [np.linalg.norm(x, order) for order in (None, 1, 3, np.inf)],
    "reductions": lambda x: [x.sum(), x.mean(), np.mean(x), x.max(), np.min(x), np.prod(x)],
    "axes": lambda x: np.mean(np.outer(x, x), axis=0) + np.max(A * x, axis=1) + np.cumsum(x),
    "einsum": lambda x: np.einsum("ij,j->i", A, x) + np.cross(x, A[0]) + np.square(x),
    "stacking": lambda x: np.concatenate([np.hstack([x[0], 1.0, x[1:]]), np.stack([x[2], x[0]])]),
    "moving": lambda x: np.roll(x, 1) + np.flip(x) + x[[2, 0, 0]] + np.append(np.diff(x), x[0]),
    "ellipsis": lambda x: np.stack([x[..., 0] + x[..., 1], np.sin(x[..., 2])], axis=-1),
    "new axis": lambda x: np.concatenate([x[0][None], np.sin(x[..., 1])[..., None]]),
    "block": lambda x: np.block([A, A[:, :1]]) @ np.concatenate([x, [x[0]]]),
    "r_": lambda x: np.r_[x[0], x[1:], 2.0],
    "kinks": lambda x: np.clip(x, [-1, 0, 1], 2) + abs(x) + np.maximum(x, x[0]) + x.clip(max=0),
    "traced limits": lambda x: np.clip(x[0], -abs(x[1]), x[2]) + np.hypot(x[0], x[1]),
    "sign": lambda x: np.sign(x) + np.heaviside(x, 0.25),
    "logic": lambda x: np.where((x > 0) & ~(x[0] >= 1) | (x == 1) ^ (x[1] != 0), x, 2.0),
    "masks": lambda x: (x > 0) * x + (x < 1).astype(float) + ((x > 0) + (x > 1)) + (x > 0).sum(),
    "any": lambda x: np.where(np.any(x > 1), x, -x) + np.where((x < 2).all(), 1, 0),
    "select": lambda x: np.select([x < -1, x < 1], [x**2, np.sin(x)], 4.0),
    "interp": lambda x: np.interp(x, [-1, 0, 2], [3, 1, 2]) + np.polyval([1, 2, 3], x),
    "solve": lambda x: np.linalg.solve(np.array([[3, np.cos(x[0])], [x[1] ** 2, -2e3]]), x[:2]),
    "object array": lambda x: A @ np.sin(np.array([x[0], x[1], x[0] * x[2]])),
    "object array with a constant": lambda x: np.tanh(np.array([x[0], 1.0])),
    "object array clipped": lambda x: np.clip(np.array([x[0] + x[1], x[2]]), -1, 1),
    "object array compared": lambda x: np.where(np.array([x[0], x[1]]) > 0, 1.0, x[2]),
    "imported array": lambda x: np.maximum(array([x[0], x[1]]), 0),
    "list clipped": lambda x: np.clip([x[0], x[1]], -1, 1) + np.max([x[0], x[2]]),
    "asarray": lambda x: np.minimum(np.asarray(x, dtype=float), 0.5),
    "float32": lambda x: np.array([x[0], 2 * x[1]], dtype=np.float32) + x[:2].astype("f4"),
    "constant work": lambda x: scipy.linalg.expm(np.array(A)) @ np.asarray(x, float),
    "zeros_like": assigned(np.zeros_like),
    "zeros": assigned(lambda x: np.zeros(3)),
    "empty": assigned(lambda x: np.empty(len(x), dtype=x.dtype)),
    "copy": assigned(np.copy),
    "in place": in_place,
    "filled matrix": filled_matrix,
    "unpacked": unpacked,
    "constant": lambda x: np.array([1.0, 2.0]),
}
CONTINUOUS = {
    "leaky": lambda x: np.where(x > 0, x, 0.1 * x),
    "steep": lambda x: np.where(x < 0, 3 * x, x),
    "ceiling": lambda x: np.where(x > 1, 1, x),
    "larger": lambda x: np.where(x[0] > x[1], x[0], x[1]),
    "absolute": lambda x: np.where(x >= 0, x, -x),
    "negated": lambda x: np.where(~(x > 0.3), 0.3, x),
    "mask": lambda x: (x > 0) * x,
    "nested": lambda x: np.where(x > 1, 1, np.where(x < -1, -1, x)),
    "dead zone": lambda x: np.where(x > 0.3, x - 0.3, np.where(x < -0.3, x + 0.3, 0)),
    "elu": lambda x: np.where(x > 0, x, np.exp(x) - 1),
    "shared term": lambda x: np.where(x[0] > 0, x[1] + x[0] ** 2, x[1]),
    "matrices": lambda x: np.where(x[0] <= 0, A @ x, (A * [2, 1, 1]) @ x),
}
JUMPING = {
    "step": lambda x: np.where(x > 0, x + 1e-9, 0.1 * x),
    "other coordinate": lambda x: np.where(x[0] > 0, x[1], 0.5 * x[1]),
    "shifted": lambda x: np.where(x > 1, x, 0),
    "inner step": lambda x: np.where(x > 0, np.sign(x), 0),
    "pole": lambda x: np.where(x > 0, 1 / (x + 9), 0),
}


def assert_same(graph, f, tolerance=1e-6):
    wanted = [np.ravel(np.array(f(point.copy()), dtype=float)) for point in POINTS]
    np.testing.assert_allclose(evaluate(graph, POINTS), wanted, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_graph_equals_function(name):
    assert_same(trace(FUNCTIONS[name], 3), FUNCTIONS[name], 1e-6 if name == "float32" else 1e-10)
    assert np.array is array


@pytest.mark.parametrize("name", [*CONTINUOUS, *JUMPING])
def test_only_a_continuous_where_becomes_a_kink(name):
    f = {**CONTINUOUS, **JUMPING}[name]
    graph = trace(f, 3)
    assert ops.has_jumps(graph) == (name in JUMPING)
    assert_same(graph, f, 1e-12)


@pytest.mark.parametrize(
    ("f", "wanted"),
    [
        (lambda x: x[0] - x[0], [ops.AFFINE]),
        (lambda x: A @ (A @ x + 1), [ops.AFFINE] * 3),
        (lambda x: 1 / (1 + np.exp(-x[0])), [ops.SIGMOID]),
        (lambda x: np.exp(x[0]) / (1 + np.exp(x[0])), [ops.SIGMOID]),
        (lambda x: np.log(1 + np.exp(x[0])), [ops.SOFTPLUS]),
        (lambda x: x[0] * x[0] * x[0], [ops.POWER]),
        (lambda x: np.minimum(np.maximum(x[0], -1), 1), [ops.CLIP]),
        (lambda x: [np.sin(x[0]), np.sin(x[0]), np.cos(x)[1]], [ops.SIN, ops.COS]),
        (lambda x: np.where(x[0] > 0, x[0], 0.1 * x[0]), [ops.HINGE]),
    ],
)
def test_graphs_are_folded(f, wanted):
    assert operations(trace(f, 3)) == wanted


@pytest.mark.parametrize("compare", [np.less, np.less_equal, np.greater, np.equal, np.not_equal])
def test_a_boundary_stays_on_its_side(compare):
    points = np.array([[np.nextafter(0.3, 0)], [0.3], [np.nextafter(0.3, 1)]])
    graph = trace(lambda x: [compare(x[0], 0.3), ~compare(x[0], 0.3)], 1)
    wanted = np.hstack([compare(points, 0.3), ~compare(points, 0.3)])
    np.testing.assert_array_equal(evaluate(graph, points), wanted)


def test_a_switch_on_the_action_is_no_jump():
    graph = trace(lambda x, u: x + np.where(u[0] == 1, 10.0, -10.0), 1, 1)
    assert not ops.has_jumps(graph)
    assert evaluate(graph, np.array([[1.0, 1.0], [1.0, 0.0]])).tolist() == [[11.0], [-9.0]]


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: [math.sin(x[0])], "math.sin.*np.sin"),
        (lambda x: float(x[0]), "float"),
        (lambda x: x if x[0] > 0 else -x, "`if`.*np.where"),
        (lambda x: max(x[0], 0), "np.maximum"),
        (lambda x: np.floor(x), "np.floor"),
        (lambda x: np.floor(np.array([x[0], x[1]])), "np.floor"),
        (lambda x: x % 2, "%.*unwrapped"),
        (lambda x: np.sort(x), "np.sort"),
        (lambda x: np.fft.fft(x).real, "fft"),
        (lambda x: x.astype(int), "astype"),
        (lambda x: A[int(x[0] > 0)], "np.where"),
        (lambda x: x[x > 0].sum(), "np.where"),
    ],
)
def test_errors_name_the_operation_the_line_and_the_mend(f, words):
    with pytest.raises(TracingError, match=words) as caught:
        trace(f, 3, name="policy")
    assert "policy" in str(caught.value)
    assert f"test_tracing.py:{f.__code__.co_firstlineno}" in str(caught.value)
    assert np.array is array


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: x + 1e-9 * np.random.default_rng().normal(size=3), "random.*noise"),
        (lambda x: np.sin(x) * (1 if x.dtype == object else 1.01), "does not match"),
        (lambda x: None, "returned None"),
        (lambda x: np.outer(x, x), r"shape \(3, 3\)"),
        (lambda x: x * np.nan, "NaN"),
        (lambda x: x * 1j, "real numbers"),
        (lambda x: x[5], "noise's dimension"),
        (lambda x, u: x, "action_dim"),
    ],
)
def test_bad_functions_are_refused(f, words):
    with pytest.raises(TracingError, match=words):
        trace(f, 3)


def test_the_comparison_looks_inside_the_limits():
    def f(x):
        return x if x.dtype == object else np.minimum(x, 100)

    trace(f, 1, low=[0], high=[99])
    with pytest.raises(TracingError, match="does not match"):
        trace(f, 1, low=[0], high=[200])


def test_tracing_numpy_does_not_import_torch():
    code = (
        "import sys; from wassprop_gym.dynamics.tracing import trace; trace(lambda x: x * x, 2);"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_compose_clips_the_policy_and_folds_linear_loops():
    plant = trace(lambda x, u: A @ x + u[0], 3, 1)
    policy = trace(lambda x: -x.sum(), 3)
    assert operations(compose(plant, policy)) == [ops.AFFINE] * 3
    assert_same(compose(plant, policy, [-1], [2]), lambda x: A @ x + np.clip(-x.sum(), -1, 2))
    with pytest.raises(ValueError, match="action_dim = 1"):
        compose(plant, trace(lambda x: x, 3))


@pytest.mark.parametrize("name", ["logic", "smooth", "kinks", "sign", "powers"])
def test_compose_keeps_every_operation(name):
    f = FUNCTIONS[name]
    assert_same(compose(trace(lambda x, u: f(u), 3, 3), trace(lambda x: x, 3)), f)


def test_piecewise_affine_takes_the_first_match():
    regions = [Box([0], [1], dims=[1]), Circle([0, 0, 0], 2), HalfSpace([1, 1, 0], 0.5)]
    pieces = [(region, A * (k + 2), np.full(3, k)) for k, region in enumerate(regions)]
    f = pickle.loads(pickle.dumps(piecewise_affine(pieces, A, clip=Box([-3] * 3, [3] * 3))))

    def oracle(x):
        x = np.clip(x, -3, 3)
        return next((m @ x + offset for region, m, offset in pieces if region.contains(x)), A @ x)

    assert_same(trace(f, 3), oracle)
    np.testing.assert_allclose(f(POINTS), [oracle(point) for point in POINTS])


def test_piecewise_affine_takes_an_action():
    f = piecewise_affine([(HalfSpace([1], 0), [[0.5, 2.0]])])
    assert evaluate(trace(f, 1, 1), np.array([[-2.0, 1], [3, 1]])).tolist() == [[1.0], [3.0]]


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        ([], "empty"),
        ([(A, A)], r"pieces\[0\] must be"),
        ([(Box([0] * 3, [1] * 3), A), (Box([0] * 3, [1] * 3), A[:2])], r"pieces\[1\]"),
        ([(Box([0] * 3, [1] * 3), A, [1])], "offset"),
        ([(Box([0], [1]), A)], "dimension 3"),
    ],
)
def test_piecewise_affine_refuses_bad_pieces(pieces, words):
    with pytest.raises((ValueError, TypeError), match=words):
        piecewise_affine(pieces)
