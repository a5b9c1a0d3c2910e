"""Functions that pass between NumPy and PyTorch, as wrappers of learned models do."""

import numpy as np
import pytest
import torch

from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import TracingError, trace

with torch.random.fork_rng():
    torch.manual_seed(0)
    NET = torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))


def residual(x, u):
    with torch.no_grad():
        return x + NET(torch.from_numpy(np.concatenate([x, u])).float()).numpy()


def batched(x, u):
    inputs = torch.as_tensor(np.r_[x, u], dtype=torch.float32).unsqueeze(0)
    result = NET(inputs).squeeze(0).detach().cpu().numpy()
    result[1] = np.clip(result[1], -0.1, 0.1)
    return result


def in_place(x, u):
    x += NET(torch.from_numpy(np.r_[x, u].astype(np.float32))).detach().numpy()
    return x


def listed(x, u):
    return NET(torch.tensor([np.sin(x[0]), x[1], u[0]], dtype=torch.float32)).detach().numpy()


def legacy(x, u):
    return NET(torch.cat([torch.FloatTensor(x), torch.FloatTensor(u)])).detach().numpy()


def padded(x, u):
    tensor = torch.from_numpy(np.r_[x, u, 1e6])
    return tensor[:2].clamp(max=float(tensor[3] * 2)).numpy()


@pytest.mark.parametrize("f", [residual, batched, in_place, listed, legacy, padded])
def test_a_network_inside_a_numpy_function_is_traced(f):
    original = torch.from_numpy
    points = np.random.default_rng(1).normal(size=(20, 3))
    wanted = [f(point[:2].copy(), point[2:].copy()) for point in points]
    np.testing.assert_allclose(evaluate(trace(f, 2, 1), points), wanted, atol=1e-5)
    assert torch.from_numpy is original


def test_numpy_inside_a_pytorch_function_is_traced():
    graph = trace(lambda x: torch.tensor(np.sin(x.detach().numpy())), 3)
    points = np.random.default_rng(2).normal(size=(20, 3))
    np.testing.assert_allclose(evaluate(graph, points), np.sin(points))


def tensor_changes_array(x):
    torch.from_numpy(x).clamp_(-1e6, 1e6)
    return x


def array_changes_tensor(x):
    tensor = torch.from_numpy(x)
    x[:] = np.clip(x, -1e6, 1e6)
    return (2 * tensor).numpy()


def result_changes_tensor(x):
    tensor = 2 * torch.from_numpy(x)
    array = tensor.numpy()
    array[:] = np.clip(array, -1e6, 1e6)
    return tensor


@pytest.mark.parametrize("f", [tensor_changes_array, array_changes_tensor, result_changes_tensor])
def test_writes_to_shared_memory_are_refused_where_no_sample_shows_them(f):
    with pytest.raises(TracingError, match="shares its memory"):
        trace(f, 2)


def test_a_discrete_action_used_as_an_index_gets_its_mend():
    with pytest.raises(TracingError, match=r"read it as u\[0\]"):
        trace(lambda x, u: x + [-1, 0, 1][u], 2, 1)
