"""`compute` gives the values of `evaluate`."""

import numpy as np

from wassprop_gym._jit.compile import entry
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.values import compute
from wassprop_gym.dynamics.tracing import trace_lines


@entry
def _compute(graph, state, action, values, layer):
    compute(graph, state, action, values, layer)


def test_dense_layers_selections_and_undefined_values():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(3, 20)), rng.normal(size=(20, 20))

    def f(x, u):
        hidden = np.maximum(np.append(x, u) @ first, 0)
        y = np.tanh(hidden @ second)
        choices = [np.where(x[0] > 0, y[0], y[1]), np.minimum(y[2], np.sqrt(x[1]))]
        return [*choices, np.maximum(y[3], y[4]) * np.abs(u[0]), y @ second[0], np.sin(y[5])]

    graph, points = trace_lines(f, 2, 1).graph, rng.normal(size=(200, 3)) + 0.5
    values, layer = np.zeros((2, len(graph.nodes)))
    assert (graph.layers >= 0).sum() >= 7
    for point, wanted in zip(points, evaluate(graph, points), strict=True):
        _compute(graph, point[:2], point[2:], values, layer)
        np.testing.assert_allclose(values[graph.outputs], wanted, atol=1e-12)
