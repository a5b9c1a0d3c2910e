"""Every entry of the table of operations keeps the promises that `Operation` lists."""

import numpy as np
import pytest
import scipy.special
import torch

from wassprop_gym._jit.compile import entry
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import INPUT, NAMES, TEST, Node, build_graph
from wassprop_gym.dynamics.graph.operations import OPERATIONS, at, bend, bends_one_way, over
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing import trace

SMOOTH = [code for code, operation in OPERATIONS.items() if operation.fold]
each_smooth = pytest.mark.parametrize("code", SMOOTH, ids=NAMES.__getitem__)


@entry
def _around(op, a, w):
    value, slope, curve = at(op, 0.0, 0.0, a)
    rest = bend(op, 0.0, 0.0, a, slope, curve, w), bends_one_way(op, 0.0, 0.0, a - w, a + w)
    return (value, slope, curve), over(op, 0.0, 0.0, a - w, a + w), rest


def test_every_code_of_one_argument_has_an_entry():
    assert sorted(OPERATIONS) == list(range(TEST, len(NAMES)))


def test_an_unknown_code_is_an_error():
    with pytest.raises(ValueError, match="unknown"):
        build_graph([Node(INPUT), Node(len(NAMES), [0])], [1], 1, 0)
    graph = trace(np.sin, 1)
    graph.nodes["op"][1] = len(NAMES)
    with pytest.raises(ValueError, match="no operation"):
        evaluate(graph, [[0.0]])


@each_smooth
def test_the_kernels_agree_with_the_librarys_values(code):
    rng, fold = np.random.default_rng(code), OPERATIONS[code].fold
    for a, w in zip(rng.normal(size=400) * 2.5, 10 ** rng.uniform(-2, 0.7, 400), strict=True):
        (value, slope, curve), span, (remainder, one_way) = _around(code, a, w)
        if np.isnan(span).any():
            continue
        offsets = np.linspace(-w, w, 201)
        values = fold(a + offsets)
        slack = 1e-13 * (1 + abs(values).max())
        chords = np.diff(values) / (w / 100)
        assert value == pytest.approx(values[100], rel=1e-12, abs=1e-15)
        assert span[0] - slack <= values.min() <= values.max() <= span[1] + slack
        assert span[2] - 1e4 * slack <= chords.min() <= chords.max() <= span[3] + 1e4 * slack
        taylor = value + slope * offsets + curve * offsets**2 / 2
        assert abs(values - taylor).max() <= remainder + slack
        turns = np.diff(values, 2)
        assert not one_way or turns.min() >= -slack or turns.max() <= slack


@each_smooth
def test_the_libraries_names_trace_to_one_node(code):
    operation, functions = OPERATIONS[code], []
    if operation.numpy:
        functions.append(
            getattr(np, operation.numpy, None) or getattr(scipy.special, operation.numpy)
        )
    if operation.torch:
        functions.append(getattr(torch, operation.torch))
    for function in functions:
        assert trace(function, 1).nodes["op"].tolist() == [INPUT, code]


@pytest.mark.parametrize(
    ("f", "steepest"), [(scipy.special.erf, 2 / np.sqrt(np.pi)), (torch.nn.GELU(), 1.1289041451851)]
)
def test_erf_and_gelu_have_their_true_gain_over_all_of_space(f, steepest):
    noise = AmbiguityBall(GaussianMixture.normal([0.0], 1e-4), 0.001)
    assert steepest <= System(f, noise).gains().gain <= steepest * (1 + 1e-6)
