"""A trace follows the libraries' rules for types and memory, or is refused.

Every fault here would show only beyond 20, and the recordings are taken without any comparison.
"""

import contextlib
import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import torch

import wassprop_gym as wp
from benchmarks.oracles.random_programs import judge
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import TracingError, trace
from wassprop_gym.dynamics.tracing.comparison import Original

POINTS = np.array([[0.5, -1.0], [25.5, 3.0], [3.0, 25.5], [25.5, 30.5], [50.0, 60.0]])


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(Original, "accept", lambda *arguments: None)


def stored_in(allocate):
    def f(x):
        z = allocate(x)
        z[0] = x[0] > 20
        z[0] += x[1] > 20
        return z

    return f


def through_an_alias(convert):
    def f(x):
        alias = convert(x)
        alias[0] = np.minimum(x[0], 20)
        return x

    return f


def zero_dimensional_alias(x):
    first = np.where(x[0] > 20, 1.0, 0.0)
    second = first
    first *= 3
    return second


def probes_its_argument(x):
    try:
        len(x[0])
    except TypeError:
        return 2 * x
    return x


FOLLOWED = {
    "sum of a list": lambda x: x + np.sum([x[0] > 20, x[1] > 20]),
    "sum of an array": lambda x: np.array([x[0] > 20, x[1] > 20]).sum(),
    "or": lambda x: (x[0] > 20) + (x[1] > 20),
    "or beside NumPy numbers": lambda x: (np.float64(2) * x[0] > 20) + (x[1] > np.float64(20)),
    "product of masks": lambda x: (x > 40) @ (x > 45),
    "promoted in a list": lambda x: (z := np.array([x[0] > 20, x[1]])) + z,
    "the type of another": lambda x: (x > 20).astype(x.dtype) + (x > 25).astype(x.dtype),
    "inverted integer": lambda x: ~np.where(x > 20, 1, 0),
    "mean of a mask": lambda x: (x > 20).mean(),
    "zeros": stored_in(lambda x: np.zeros(2)),
    "zeros like": stored_in(np.zeros_like),
    "zeros of its type": stored_in(lambda x: np.zeros(2, dtype=x.dtype)),
    "zeros like a mask": stored_in(lambda x: np.zeros_like(x > 0)),
    "array": stored_in(lambda x: np.array([x[0], x[1]])),
    "asarray": stored_in(lambda x: np.asarray(x)),
    "shared by asarray": through_an_alias(lambda x: np.asarray(x, dtype=float)),
    "shared by astype": through_an_alias(lambda x: x.astype(float, copy=False)),
    "copied by a cast": through_an_alias(lambda x: np.asarray(x, dtype=np.float32)),
    "array without axes": zero_dimensional_alias,
    "an error that numbers cause too": probes_its_argument,
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_numpy_types_are_followed(name, unchecked):
    f = FOLLOWED[name]
    wanted = [np.ravel(f(point.copy())).astype(float) for point in POINTS]
    np.testing.assert_allclose(evaluate(trace(f, 2), POINTS), wanted)


def truncated(x):
    counts = np.where(x > 0, 1, 0)
    counts[0] = np.maximum(x[0], 20)
    return counts


def indexed_by_counts(x):
    x[np.where(x > 20, 1, 0)] = 0
    return x


def rooted(x):
    try:
        return x + math.sqrt(x[0] - 20)
    except ValueError:
        return x


def solved(x):
    try:
        return scipy.linalg.solve(np.eye(2), np.minimum(x, 20))
    except Exception:
        return x


def suppressed_in_torch(x):
    with contextlib.suppress(ValueError):
        x = x + math.sqrt(x.clone()[0] - 20)
    return x


def seen_by_numpy(x):
    result = torch.zeros(2, dtype=x.dtype)
    array = result.numpy()
    result += torch.relu(x - 20)
    return array


def test_a_constant_that_overflows_an_integer_array_raises_as_in_numpy(unchecked):
    def f(x):
        counts = (x > 20).astype(np.int8)
        with contextlib.suppress(OverflowError):
            counts[0] = 132.0
        return counts

    assert evaluate(trace(f, 2), [[25.0, 0.0]]).tolist() == [[1, 0]]


def rooted_in_a_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(rooted, x).result()


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (truncated, "becomes int64"),
        (stored_in(np.asarray), "two meanings"),
        (indexed_by_counts, "traced index"),
        (lambda x: (x > 0).astype(np.uint8) - (x > 20), "becomes uint8"),
        (lambda x: np.exp(x > 20), "becomes float16"),
        (lambda x: np.where(x > 20, 2, 1) & 1, "on integers"),
        (lambda x: np.add.reduce([x[0] > 20, x[1] > 20]), "two meanings"),
        (lambda x: sum((x > 20).tolist()[1:], (x > 20).tolist()[0]), "two meanings"),
        (lambda x: np.interp(x, [0, 30, 20], [0, 1, 2]), "increases"),
        (lambda x: x * len(set(x.tobytes())), "plain number"),
        (lambda x: x + {5: 1}.get(x[0], 0), "looked up in a dict"),
        (lambda x: x * len(set(x > 20)), "looked up in a dict"),
        (rooted_in_a_thread, "caught"),
        (rooted, "math.sqrt.*caught"),
        (solved, "scipy.linalg.solve.*caught"),
        (suppressed_in_torch, "caught"),
        (lambda x: (y := x.relu()).add_(y[0].expand(2)), "memory that it also reads"),
        (seen_by_numpy, "shares its memory"),
        (lambda x: x.clone().view(torch.int64) > 0, "view.dtype"),
        (lambda x: x.clone().apply_(lambda v: min(v, 20)), "apply_"),
        (lambda x: x.clone().resize_(4)[:2], "resize_"),
        (lambda x: x.half(), "float16"),
        (lambda x: x.bfloat16().float(), "bfloat16"),
        (lambda x: torch.from_numpy(np.from_dlpack(x.relu())), "dlpack"),
        (lambda x: pickle.loads(pickle.dumps(x.relu())), "storage|reduce_ex"),
    ],
)
def test_what_cannot_be_followed_is_refused(f, words, unchecked):
    with pytest.raises(TracingError, match=words):
        trace(f, 2)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: torch.tensor(data=[x.relu()[0], x[1]]),
        lambda x: torch.as_tensor([x.relu()[0], x[1]], dtype=torch.float64),
        lambda x: copy.deepcopy(x.relu()),
        lambda x: (x.relu() > 20).long() * 3 + ~(x > 25).int(),
        lambda x: (x.relu() > 20).sum(dtype=torch.bool),
    ],
)
def test_pytorch_types_are_followed(f, unchecked):
    wanted = [np.ravel(f(torch.tensor(point))).astype(float) for point in POINTS]
    np.testing.assert_allclose(evaluate(trace(f, 2), POINTS), wanted)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("wrap", [lambda module: module, lambda module: lambda x: module(x)])
def test_a_default_that_depends_on_the_precision_is_the_modules(dtype, wrap):
    module, points = torch.nn.RMSNorm(2, dtype=dtype), POINTS * 1e-4
    wanted = module(torch.tensor(points, dtype=dtype)).detach()
    np.testing.assert_allclose(evaluate(trace(wrap(module), 2), points), wanted, rtol=1e-6)


def test_a_function_without_weights_gets_the_default_precision():
    graph = trace(lambda x: x / (x.abs() + torch.finfo(x.dtype).eps), 1)
    assert evaluate(graph, [[2.0**-23]]).tolist() == [[0.5]]


def test_a_count_of_conditions_is_not_certified():
    exact = wp.AmbiguityBall(wp.GaussianMixture.normal([25.0, 25.0], 0), 0)
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0.0, 0.0], 1e-4), 1e-4)
    system = wp.System(FOLLOWED["sum of a list"], noise)
    spec = wp.ReachAvoid(avoid=[wp.Box([29.5], [np.inf], dims=[0])])
    assert wp.certify(system, exact, spec, 3).risk == 1


@pytest.mark.parametrize(("library", "count"), [("numpy", 400), ("torch", 200)])
def test_random_programs_are_traced_as_they_run(library, count):
    verdicts = [judge(library, seed) for seed in range(count)]
    assert [verdict.detail for verdict in verdicts if verdict.outcome == "different"] == []
    assert sum(verdict.outcome == "same" for verdict in verdicts) > 0.6 * count
