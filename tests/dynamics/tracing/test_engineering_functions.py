"""Inverse trigonometry and tables have their libraries' values, and integrators point to `ode`."""

import numpy as np
import pytest
import torch
from scipy import integrate
from scipy.interpolate import RectBivariateSpline, RegularGridInterpolator, interpn

import wassprop_gym as wp
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.tracing import trace

GRID = np.array([-1.5, -0.2, 0.4, 1.0, 2.0]), np.array([-2.0, 0.0, 0.5, 1.5])
TABLE = np.random.default_rng(0).normal(size=(5, 4))
STRICT = RegularGridInterpolator(GRID, TABLE)
OPEN = RegularGridInterpolator(GRID, TABLE, bounds_error=False, fill_value=None)
FILLED = RegularGridInterpolator(GRID, TABLE, bounds_error=False, fill_value=3.0)
FALLING = RegularGridInterpolator((GRID[0][::-1], GRID[1]), np.stack([TABLE, -TABLE], axis=2))
SPLINE = RectBivariateSpline(*GRID, TABLE, kx=1, ky=1)
FUNCTIONS = {
    "arctan2": lambda x: np.arctan2(x[0], x[1]),
    "arctan2 of constants": lambda x: [
        np.arctan2(x[0], 2),
        np.arctan2(x[0], -2),
        np.arctan2(-1, x[1]),
    ],
    "arcsin": lambda x: np.arcsin(x / 2),
    "arccos": lambda x: np.arccos(x / 2),
    "hyperbolic": lambda x: [np.hypot(*x), np.sinh(x[0]), np.cosh(x[1])],
    "strict table": lambda x: STRICT(x),
    "table of a tuple": lambda x: STRICT((x[0], x[1])) * x,
    "open table": lambda x: OPEN([x[0], x[1]]),
    "filled table": lambda x: FILLED(np.array([[x[0], x[1]], [x[1], 0.3]])),
    "table of vectors": lambda x: FALLING(x)[0],
    "interpn": lambda x: interpn(GRID, TABLE, x),
    "spline": lambda x: [SPLINE(x[0], x[1])[0, 0], SPLINE.ev(x[1], x[0])],
    "nested interp": lambda x: np.interp(
        x[0], GRID[0], [np.interp(x[1], GRID[1], r) for r in TABLE]
    ),
}


def value_of(f, point):
    try:
        return np.hstack([f(point)])
    except ValueError:
        return np.nan


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_trace_has_the_librarys_values_and_encloses_them(name):
    f, rng = FUNCTIONS[name], np.random.default_rng(1)
    axes = [[0, 1], [0, -1], [1, 0], [-1, 0], [0, 0], [2, -2], [1e-9, -1]]
    points = np.vstack([axes, rng.uniform(-2.5, 2.5, (150, 2))])
    found = evaluate(graph := trace(f, 2), points)
    low, high = enclose(graph, points - 0.1 * rng.random(points.shape), points + 0.05)
    for point, row, least, most in zip(points, found, low, high, strict=True):
        expected = np.broadcast_to(np.ravel(value_of(f, point)), row.shape)
        np.testing.assert_allclose(row, expected, atol=1e-12)
        assert not ((expected < least - 1e-12) | (expected > most + 1e-12)).any()


def test_pytorch_has_the_same_functions():
    def f(x):
        bent = torch.asin(x[0] / 9) + torch.acos(x[1] / 9) + torch.sinh(x[0]) - torch.cosh(x[1])
        return torch.stack([torch.atan2(x[0], x[1]), bent, torch.hypot(x[0], x[1])])

    points = np.random.default_rng(0).normal(size=(20, 2))
    expected = [f(torch.tensor(point)).numpy() for point in points]
    np.testing.assert_allclose(evaluate(trace(f, 2), points), expected, atol=1e-12)


def test_scipy_is_left_as_it_was():
    before = vars(RegularGridInterpolator)["__call__"]
    trace(FUNCTIONS["spline"], 2)
    assert vars(RegularGridInterpolator)["__call__"] is before
    assert "__call__" not in vars(RectBivariateSpline)


def test_a_table_that_is_not_linear_is_refused():
    cubic = RectBivariateSpline(*GRID, TABLE)
    with pytest.raises(wp.TracingError, match="kx=1"):
        trace(lambda x: cubic.ev(x[0], x[1]), 2)
    with pytest.raises(wp.TracingError, match='method="linear"'):
        trace(lambda x: OPEN(x, method="nearest"), 2)


def test_a_table_is_certified_within_its_range():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0, 0], 1e-6), 1e-4)
    f = lambda x: 0.5 * x + 0.05 * STRICT(x)  # noqa: E731
    spec, start = wp.ReachAvoid(stay_in=wp.Box([-1, -1], [1, 1])), wp.Box([0, 0], [0.6, 0.6])
    for domain in (None, wp.Box([-1.5, -2], [2, 1.5])):
        assert wp.certify(wp.System(f, noise, domain=domain), start, spec, 5).holds


@pytest.mark.parametrize(
    "f",
    [
        lambda x: integrate.solve_ivp(lambda t, y: -y, (0, 0.1), x).y[:, -1],
        lambda x: integrate.odeint(lambda y, t: -y, x, [0, 0.1])[-1],
    ],
)
def test_an_integrator_points_to_ode(f):
    with pytest.raises(wp.TracingError, match=r"ode\(derivative, dt\)"):
        trace(f, 2)
