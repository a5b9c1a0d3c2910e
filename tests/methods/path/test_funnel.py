"""The funnel's boxes against the maps themselves. Without noise they must hold every path."""

import itertools

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_formulas import JUMPING, KINKED, SMOOTH, composition
from benchmarks.oracles.random_maps import gaussian_ball, random_matrix
from wassprop_gym.methods.path.offline import PathBound


def follow(system, start, steps, spec=None, max_risk=0.01):
    return PathBound(system, spec or wp.ReachAvoid(), np.zeros((steps, 0)), max_risk)(start)


@pytest.mark.parametrize("operations", [SMOOTH, KINKED, JUMPING], ids=["smooth", "kinked", "jumps"])
def test_boxes_hold_every_path_of_a_random_map(operations):
    rng, finite = np.random.default_rng(len(operations)), 0
    for _ in range(40):
        dim, size = rng.integers(1, 4), 10 ** rng.uniform(-3, -0.3)
        f, error = composition(rng, dim, operations, 3), size * rng.random(dim) / 4
        middle = rng.normal(0, 0.5, dim)
        system = wp.System(f, gaussian_ball(np.zeros(dim)), error=error)
        found = follow(system, wp.Box(middle - size, middle + size), 4)
        states = middle + size * rng.uniform(-1.5, 1.5, (2000, dim)).clip(-1, 1)
        for low, high in zip(found.low, found.high, strict=True):
            if np.isfinite(high).all():
                assert (low - 1e-12 <= states).all()
                assert (states <= high + 1e-12).all()
                with np.errstate(all="ignore"):
                    states = f(states) + error * rng.choice([-1, 1], states.shape)
        finite += found.overflow is None
    assert finite >= 35


@pytest.mark.parametrize(("steps", "excess"), [(10, 1.001), (400, 1.15)])
def test_a_linear_map_gets_its_exact_zonotope_until_old_errors_merge(steps, excess):
    turn = 0.99 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
    error, halves = np.array([0.01, 0.002]), np.array([0.1, 0.3])
    system = wp.System(lambda x: turn @ x, gaussian_ball([0, 0]), error=error)
    powers = np.abs([np.linalg.matrix_power(turn, k) for k in range(steps + 1)])
    exact = powers[-1] @ halves + powers[:-1].sum(axis=0) @ error
    high = follow(system, wp.Box(-halves, halves), steps).high[-1]
    assert (exact <= high).all()
    assert (high <= excess * exact).all()


def test_correlations_survive_a_steep_step():
    def f(x):
        return np.array([x[0] + x[1], np.sin(50 * (x[0] - x[1])) ** 2 + x[0] + x[1]])

    def together(x):
        return np.array([x[0], x[0]])

    system = wp.System(lambda x: f(together(x)) / 2, gaussian_ball([0, 0]))
    assert follow(system, wp.Box([-0.1, -1], [0.1, 1]), 20).high[-1] == pytest.approx([0.1, 0.1])


def test_a_jump_outside_the_funnel_costs_nothing():
    noise, spec = gaussian_ball([0], 1e-4, 1e-3), wp.ReachAvoid(stay_in=wp.Box([-0.1], [0.1]))
    plain, jumping = (
        follow(wp.System(f, noise), gaussian_ball([0]), 20, spec).risks[-1]
        for f in (lambda x: 0.5 * x, lambda x: np.where(x > 5, 1e6, 0.5 * x))
    )
    assert plain <= jumping <= 1.3 * plain < 0.01


def test_a_start_on_a_switching_line_follows_the_function_and_not_the_graph():
    for a, b in itertools.product([0.2, 0.3, 0.4, 0.5], [0.1, 0.4, 0.5, 0.9]):

        def f(x, a=a, b=b):
            return np.where(a * x[0] + b * x[1] > round(a + b, 1), x + 1, x - 1)

        reached = wp.ReachAvoid(avoid=wp.Circle(f(np.ones(2)), 0.1))
        system = wp.System(f, gaussian_ball([0, 0]))
        assert follow(system, gaussian_ball([1, 1]), 1, reached).risks[-1] == 1


def test_a_pole_inside_the_funnel_gives_risk_1_and_its_step():
    system = wp.System(lambda x: x - 0.25 + 1e-6 * np.log(x), gaussian_ball([0], 1e-6, 1e-4))
    found = follow(system, gaussian_ball([1]), 8, wp.ReachAvoid(avoid=wp.Box([5], [6])))
    assert found.overflow == 5
    assert found.risks[4] < 0.01
    assert (found.risks[5:] == 1).all()
    assert np.isinf(found.high[5:]).all()


def test_nothing_depends_on_the_units():
    matrix, risks = random_matrix(np.random.default_rng(0), 3, 0.9), []
    for unit in (1e-6, 1.0, 1e6):
        noise = gaussian_ball(np.zeros(3), (0.01 * unit) ** 2, 0.002 * unit)
        system = wp.System(lambda x, unit=unit: matrix @ x + x[::-1] ** 2 / unit, noise)
        spec = wp.ReachAvoid(stay_in=wp.Circle(np.zeros(3), 0.2 * unit))
        risks.append(follow(system, gaussian_ball(np.zeros(3)), 30, spec).risks[-1])
    assert risks == pytest.approx([risks[1]] * 3, rel=1e-3)
    assert 1e-4 < risks[1] < 0.5
