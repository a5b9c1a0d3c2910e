"""PyTorch functions and modules become graphs that compute the same, or get a clear error."""

import copy
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torch import nn
from torch.nn import functional

from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import AFFINE, has_jumps
from wassprop_gym.dynamics.tracing import TracingError, trace

POINTS = np.random.default_rng(3).normal(size=(30, 3)) * 2
A = torch.tensor([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.3], [0.4, 0.0, -0.5]], dtype=torch.float64)


def assigned(x):
    out = torch.zeros(3, dtype=x.dtype)
    view = out[1:]
    out[0] = x[1]
    view += torch.sin(x[:2])
    out.mul_(x).relu_()
    out[out > 1] = 0.5
    out[2] = 7.0
    return out + torch.ones_like(x) + x.new_zeros(3)


def unpacked(x):
    a, b, c = x
    return [a * b, 1 - c, 2 / (1 + c**2)]


FUNCTIONS = {
    "matrix": lambda x: A @ x + x @ A.T + torch.dot(x, x) + torch.einsum("ij,j->i", A, x),
    "smooth": lambda x: x.sin() * x.cos() + torch.tan(x / 9) + torch.atan(x) + torch.exp(-x),
    "roots": lambda x: torch.log(1 + x.square()) + torch.sqrt(x * x + 1) + 2**x + x.sigmoid(),
    "kinks": lambda x: x.clamp(-1, 1) + x.clip(min=0) + x.abs() + torch.maximum(x, A[0]),
    "tensor limits": lambda x: torch.clamp(x, -A[0], A[0]) + torch.min(x, x.flip(0)),
    "logic": lambda x: torch.where((x > 0) & ~(x[0] >= 1) | (x < -2), x, 2.0) + torch.sign(x),
    "masks": lambda x: (x > 0) * x + (x < 1).float() + (x > 0).sum() + x.masked_fill(x > 1, 3),
    "reductions": lambda x: torch.stack([x.sum(), x.mean(), x.max(), x.norm(), x.min(0).values]),
    "moving": lambda x: torch.cat([x[[2, 0]], x.roll(1), x.repeat(2), x[None].T[1], x.chunk(3)[2]]),
    "padding": lambda x: functional.pad(x, (1, 2)) + torch.hstack([x, x.cumsum(0)]),
    "solve": lambda x: torch.linalg.solve(torch.diag(x * x + 1), x) + torch.linalg.inv(A) @ x,
    "from scalars": lambda x: torch.tensor([x[0] + x[1], 1.0, torch.sin(x[2])], dtype=x.dtype),
    "conversions": lambda x: torch.as_tensor(x).detach().clone().float().double().tanh(),
    "softmax": lambda x: torch.softmax(x, 0) + functional.logsigmoid(x),
    "assigned": assigned,
    "unpacked": unpacked,
}
LAYERS = [
    nn.ReLU(inplace=True),
    nn.LeakyReLU(0.2),
    nn.PReLU(),
    nn.Tanh(),
    nn.Sigmoid(),
    nn.Softplus(beta=2),
    nn.Hardtanh(-0.5, 0.2),
    nn.ReLU6(),
    nn.ELU(0.7),
    nn.SELU(),
    nn.SiLU(),
    nn.GELU(),
    nn.GELU(approximate="tanh"),
    nn.Dropout(0.5),
    nn.BatchNorm1d(8),
    nn.LayerNorm(8),
    nn.Flatten(),
]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_graph_equals_function(name):
    f = FUNCTIONS[name]
    wanted = [[float(entry) for entry in f(torch.tensor(point))] for point in POINTS]
    np.testing.assert_allclose(evaluate(trace(f, 3), POINTS), wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layer", LAYERS, ids=lambda layer: type(layer).__name__)
def test_modules_are_traced_and_left_as_they_were(layer, dtype):
    module = nn.Sequential(nn.Linear(3, 8), copy.deepcopy(layer), nn.Linear(8, 3)).to(dtype)
    module(torch.randn(20, 3, dtype=dtype))  # moves the running statistics
    before = copy.deepcopy(module.eval())
    graph = trace(module, 3)
    torch.testing.assert_close(module.state_dict(), before.state_dict(), rtol=0, atol=0)
    wanted = before.double()(torch.tensor(POINTS)).detach()
    np.testing.assert_allclose(evaluate(graph, POINTS), wanted, atol=1e-12)
    assert not has_jumps(graph)


def test_a_module_takes_the_action_apart_or_joined():
    joined = nn.Linear(3, 2)

    class Apart(nn.Module):
        def forward(self, x, u):
            return joined(torch.cat([x, u]))

    wanted = joined(torch.tensor(POINTS).float()).detach()
    for module in (joined, Apart()):
        np.testing.assert_allclose(evaluate(trace(module, 2, 1), POINTS), wanted, atol=1e-6)


def test_a_recurrent_cell():
    cell = nn.GRUCell(1, 2).double()
    wanted = cell(torch.tensor(POINTS[:, 2:]), torch.tensor(POINTS[:, :2])).detach()
    np.testing.assert_allclose(evaluate(trace(lambda x, u: cell(u, x), 2, 1), POINTS), wanted)


def test_numpy_code_is_not_blamed_for_leaving_pytorch():
    with pytest.raises(TracingError, match="object arrays"):
        trace(lambda x: scipy.linalg.solve(np.eye(3) + 1, x), 3)


def test_a_dense_layer_is_one_affine_node_per_neuron():
    layers = [nn.Linear(3, 256), nn.Tanh(), nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 3)]
    assert (trace(nn.Sequential(*layers), 3).nodes["op"] == AFFINE).sum() == 256 + 256 + 3


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda x: torch.tensor(x.sin().tolist()), "leaves PyTorch"),
        (lambda x: x.sin() * x[0].item(), "item"),
        (lambda x: x.sin() * math.sin(x[0]), "math.sin"),
        (lambda x: x.sin() if x[0] > 0 else x, "`if`"),
        (lambda x: torch.floor(x), "torch.floor"),
        (lambda x: torch.erfinv(x), "torch.erfinv"),
        (lambda x: x.long(), "int64"),
        (lambda x: x[x.max(0).indices], "torch.max"),
        (lambda x: x.sin()[x > 0].sum(), "torch.where"),
        (lambda x: x + torch.randn_like(x), "random"),
    ],
)
def test_nothing_is_frozen_silently(f, words):
    with pytest.raises(TracingError, match=words) as caught:
        trace(f, 3)
    assert f"test_tracing_torch.py:{f.__code__.co_firstlineno}" in str(caught.value)


@pytest.mark.parametrize("layer", [nn.Dropout(0.5), nn.BatchNorm1d(3)])
def test_training_mode_is_refused(layer):
    with pytest.raises(TracingError, match=r"\.eval\(\)"):
        trace(nn.Sequential(nn.Linear(3, 3), layer), 3)


def test_a_wrong_dimension_is_reported_as_such():
    with pytest.raises(TracingError, match=r"shapes.*noise's dimension"):
        trace(nn.Linear(2, 2), 3)
