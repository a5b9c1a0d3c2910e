"""The step of an ODE and its three bounds, against SciPy and against closed forms."""

import pickle

import numpy as np
import pytest
import scipy.special
import torch
from scipy.integrate import solve_ivp

import wassprop_gym as wp
from benchmarks.oracles.random_formulas import KINKED, OPERATIONS
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.flows.ranges import RULES, Range, enclose_node
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import AFFINE, NAMES, OUTWARD, POWER, Node, is_affine
from wassprop_gym.dynamics.graph.operations import OPERATIONS as PRIMITIVES


def system_of(derivative, dt, dim, action_dim=0, substeps=None, **options):
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0] * dim, 1e-6), 1e-4)
    f = wp.ode(derivative, dt, substeps=substeps)
    return wp.System(f, noise, action_dim=action_dim, **options)


def distances(system, rate, x, u=(), method="DOP853"):
    """Return the true error of the step, and how far the flow strays from its chord."""
    shares = np.linspace(0, 1, 101)
    dt, fine = system.flow.dt, {"rtol": 1e-12, "atol": 1e-14}
    states = solve_ivp(lambda _, y: rate(y), (0, dt), x, method, dt * shares, **fine).y.T
    chord = states[0] + shares[:, None] * (states[-1] - states[0])
    return abs(states[-1] - system(x, u)), abs(states - chord).max(axis=0)


def test_every_operation_has_a_rule():
    assert set(RULES) == set(range(AFFINE + 1, len(NAMES))) - {OUTWARD}


SMOOTH = [(Node(code), each.fold) for code, each in PRIMITIVES.items() if each.fold]
SMOOTH += [(Node(POWER, p=p), lambda a, p=p: a**p) for p in (2.0, 3.0, -1.0, -2.0, 0.5, 4.5, -0.5)]


@pytest.mark.parametrize(("node", "f"), SMOOTH, ids=[f"{NAMES[n.op]} {n.p}" for n, _ in SMOOTH])
def test_the_ranges_of_derivatives_hold_a_fitted_polynomials(node, f):
    rng, checked = np.random.default_rng(node.op), 0
    for middle in rng.uniform(-3, 3, 60):
        ends = middle - 0.1, middle + 0.1
        with np.errstate(all="ignore"):
            if not (abs(f(np.linspace(middle - 0.3, middle + 0.3, 999))) < 300).all():
                continue
            local = enclose_node(node, [Range(*map(float, ends))])
        fit, points = np.polynomial.Chebyshev.interpolate(f, 14, ends), np.linspace(*ends, 21)
        assert (
            local.range.low - 1e-12
            <= f(points).min()
            <= f(points).max()
            <= local.range.high + 1e-12
        )
        for j, bound in enumerate([local.slopes[0](1.0), *local.curves()], 1):
            size = abs(fit.deriv(j)(points)).max() / scipy.special.factorial(j)
            assert size <= bound * 1.001 + 1e-3, (middle, j)
        checked += 1
    assert checked > 15


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name not in ("sign", "logic")])
def test_the_bounds_hold_at_points_and_over_their_box(name):
    smooth = name not in KINKED

    def derivative(x, u):
        a = x[0] + {"where": 0.5, "clip": 1, "max": 0.75, "min": 0.75}.get(name, 0.9 * smooth)
        return np.array([u[0] - 0.2 * x[1], 0.1 * OPERATIONS[name](np, a, 0.7 + x[1], x[0])])

    system, low, high = system_of(derivative, 0.2, 2, 1, 2), [-0.12, 0, 0.9], [-0.08, 0.1, 1]
    for row in np.random.default_rng(0).uniform(low, high, (2, 3)):
        truths = distances(system, lambda y, row=row: derivative(y, row[2:]), row[:2], row[2:])
        for graph, truth in zip((system.error, system.stray), truths, strict=True):
            own, whole = evaluate(graph, [row])[0], enclose(graph, [low], [high])[1][0]
            assert (truth - 1e-11 <= np.minimum(own, whole)).all() and (whole < 0.5).all()


def test_the_error_falls_with_the_fourth_power_of_the_substeps():
    def derivative(x):
        return np.array([x[1], -np.sin(x[0])])

    coarse, fine = (system_of(derivative, 0.4, 2, 0, k).error_at([1, 0.5]).max() for k in (4, 16))
    assert 150 < coarse / fine < 1000 and fine < 1e-7


def test_a_solution_that_slides_along_a_jump_is_held():
    system = system_of(lambda x: 0.5 - np.sign(x), 1.0, 1, substeps=32)
    assert abs(system([0.1])[0]) <= system.error_at([0.1])[0] < np.inf
    assert system.error_at([2.0])[0] < 1e-12


@pytest.mark.parametrize("substeps", [1, 4, 16])
def test_friction_has_a_bound_wherever_the_speed_changes_sign(substeps):
    system = system_of(lambda x: np.array([x[1], -2 - 0.2 * np.sign(x[1])]), 0.05, 2, 0, substeps)
    assert system.error_at([[1, speed] for speed in np.linspace(-0.2, 0.3, 101)]).max() < 0.2


def test_a_stiff_linear_ode_is_exact():
    def derivative(x, u):
        return np.array([x[1], 1e5 * (np.tanh(u[0]) - x[1] - x[0])])

    system = system_of(derivative, 0.5, 2, 1)
    error, stray = distances(system, lambda y: derivative(y, [1]), [1.0, 2.0], [1], "LSODA")
    assert system.error is None and is_affine(system.graph) and error.max() < 1e-9
    assert (stray <= evaluate(system.stray, [[1, 2, 1]])[0]).all()


def test_a_slow_mode_keeps_its_digits_beside_a_very_fast_one():
    matrix = np.array([[-(2.0**40) - 0.5, 2.0**40 - 0.5], [2.0**40 - 0.5, -(2.0**40) - 0.5]])
    system = system_of(lambda x: matrix @ x, 1.0, 2)
    assert system([1, 1]) == pytest.approx(np.exp(-1), rel=1e-14)


@pytest.mark.parametrize(
    ("derivative", "x"),
    [
        (lambda x: x**2, 1.01),
        (lambda x: -1 / x, 1.0),
        (lambda x: np.clip(1 / x, -1, 1) - 3, 1.0),
        (lambda x: -np.sqrt(x) - 1, 0.5),
        (lambda x: 1 + 0.01 * np.tanh(np.tan(x)), 1.0),
    ],
)
def test_a_blow_up_or_a_pole_within_the_step_has_no_bound(derivative, x):
    for substeps in (1, 5, 32):
        assert system_of(derivative, 1.0, 1, substeps=substeps).error_at([x])[0] == np.inf


def test_a_root_holds_the_solution_that_leaves_zero():
    assert system_of(lambda x: np.sqrt(abs(x)), 1.0, 1).error_at([0.0])[0] >= 0.25


def test_quadratic_drag_has_a_bound_at_rest():
    system = system_of(lambda x, u: u - np.hypot(*x) * x, 0.05, 2, 2)
    assert enclose(system.error, [[-0.1] * 4], [[0.1] * 4])[1].max() < 0.01


def test_the_users_error_is_added_and_the_bounds_have_no_slope():
    system = system_of(np.sin, 0.1, 1, error=0.01)
    assert 0.01 < system.error_at([1.0])[0] < 0.0101
    assert evaluate(system.stray, [[1.0]])[0, 0] > 0.01
    assert not np.isfinite(enclose_slopes(system.error, [[1.0]], [[1.1]]).high).any()


def test_a_network_is_a_derivative_and_a_system_pickles():
    torch.manual_seed(0)
    net = torch.nn.Sequential(
        torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)
    ).double()
    system = pickle.loads(pickle.dumps(system_of(net, 0.2, 2)))
    error, _ = distances(system, lambda y: net(torch.tensor(y)).detach().numpy(), [0.5, -1.0])
    assert (error <= system.error_at([0.5, -1.0])).all() and system.error_at([0.5, -1]).max() < 1e-4
    assert np.allclose(wp.ode(net, 0.2)([0.5, -1.0]), system([0.5, -1.0]), atol=1e-5)


@pytest.mark.parametrize("dt", [0, -0.1, np.nan, np.inf, "0.1", None, [0.1, 0.2], True])
def test_a_bad_dt_is_refused(dt):
    with pytest.raises(ValueError, match="dt"):
        wp.ode(np.sin, dt)


@pytest.mark.parametrize("derivative", [lambda t, x: -x, lambda x, t: -x])
def test_a_derivative_written_for_scipy_is_refused(derivative):
    with pytest.raises(TypeError, match="include a time"):
        wp.ode(derivative, 0.1)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="too stiff"):
        system_of(lambda x: -1e6 * x + np.sin(x), 0.1, 1)
    with pytest.raises(ValueError, match="overflow"):
        system_of(lambda x: 1e6 * x, 0.1, 1)
    with pytest.raises(ValueError, match="whole rate of change"):
        system_of(lambda x: x[:1], 0.1, 2)
    with pytest.raises(wp.TracingError, match="itself to System"):
        wp.System(lambda x: 2 * wp.ode(np.sin, 0.1)(x), system_of(np.sin, 0.1, 1).noise)
    with pytest.raises(wp.TracingError, match="without the time"):
        system_of(lambda t, x, u: x, 0.1, 1, 1)
