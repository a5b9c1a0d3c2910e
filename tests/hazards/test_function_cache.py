"""A region's function is traced once, and again whenever what it computes has changed."""

import types

import numpy as np
import pytest

import wassprop_gym as wp
from wassprop_gym.hazards import check_spec
from wassprop_gym.hazards.features import trace_features

SHIFT = 0.0


def shifted(x):
    return np.sin(x) + SHIFT


def test_a_lambda_made_again_is_not_traced_again():
    def make(goal):
        return lambda x: np.linalg.norm(x - goal)

    first, same, other = (trace_features(make(np.array([g, 0.0])), 2) for g in (1, 1, 2))
    assert first is same
    assert other([0, 0]) == 2


def test_changed_numbers_are_followed(monkeypatch):
    goal, world, table = np.zeros(1), types.SimpleNamespace(limit=50.0), {"gain": 1.0}
    functions = [
        lambda x: x - goal,
        lambda x: 2 * shifted(x),
        lambda x: np.where(x > world.limit, 1.0, 0.0),
        lambda x: table["gain"] * x,
    ]
    before = [trace_features(function, 1) for function in functions]
    assert all(trace_features(f, 1) is kept for f, kept in zip(functions, before, strict=True))
    goal[0], world.limit, table["gain"] = 1.0, 51.0, 3.0
    monkeypatch.setitem(globals(), "SHIFT", 4.0)
    for function in functions:
        point = np.array([50.5])
        np.testing.assert_allclose(trace_features(function, 1)(point), function(point))


def test_a_trace_that_differs_where_it_is_used_is_refused():
    def sly(x):
        far = type(x) is np.ndarray and x.dtype == float and abs(x[0] - 1234.5) < 0.1
        return x + far

    spec = wp.ReachAvoid(wp.Box(0, 1, of=sly))
    check_spec(spec, [3.0])
    with pytest.raises(wp.TracingError, match="does not match"):
        check_spec(spec, [1234.5])
