"""What `propagate` accepts, refuses and achieves."""

import pickle

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball, random_matrix
from wassprop_gym import envs
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.methods.auto import AutoStep
from wassprop_gym.methods.moments import MomentCap

METHODS = ["auto", "linearized", "quantized"]
NO_ACTION = np.zeros(0)
START, NOISE = gaussian_ball([1, 0], 0.01, 0.02), gaussian_ball([0, 0], 1e-4, 0.01)


def cart(x, u):
    return np.array([x[0] + 0.1 * x[1], 0.9 * x[1] + 0.1 * u[0]])


def radii(benchmark, **options):
    tube = wp.propagate(benchmark.system, benchmark.initial, benchmark.steps, **options)
    return np.array([ball.radius for ball in tube])


@pytest.mark.parametrize(
    ("benchmark", "limit"),
    [
        (envs.quadruple_tank, 0.06),
        (envs.double_spiral, 0.08),
        (envs.nn_pendulum, 0.08),
        (envs.switched, 4.0),
    ],
)
def test_auto_meets_its_targets_and_is_never_worse_than_quantized(benchmark, limit):
    auto = radii(benchmark())
    assert auto[-1] <= limit
    assert (auto <= radii(benchmark(), method="quantized") * (1 + 1e-9)).all()


def test_more_locations_tighten_the_quantized_tank():
    few, usual, many = (
        radii(envs.quadruple_tank(), method="quantized", locations=count)[-1]
        for count in (10, 100, 1000)
    )
    assert 0.0393 < many < usual < few
    assert usual <= 0.41


@pytest.mark.parametrize("dim", [1, 3, 50])
def test_a_linear_gaussian_system_pays_only_for_its_radii(dim):
    matrix = random_matrix(np.random.default_rng(dim), dim, 0.95)
    system = wp.System(lambda x: matrix @ x, gaussian_ball(np.zeros(dim), 0.01, 0.01))
    tube = wp.propagate(system, gaussian_ball(np.ones(dim), 0.1, 0.2), 100)
    for k, ball in enumerate(tube):
        assert ball.radius <= 1.0001 * (0.95**k * 0.2 + 0.01 * (1 - 0.95**k) / 0.05)
    np.testing.assert_allclose(tube[5].center.mean, np.linalg.matrix_power(matrix, 5).sum(axis=1))


def test_compression_is_paid_after_the_map():
    """Two points that a contraction leaves 1 apart are 0.5 from their mean, not 0.25."""
    pair = wp.GaussianMixture([0.5, 0.5], [[-1], [1]], np.zeros((2, 1, 1)))
    system = wp.System(lambda x: 0.5 * x, gaussian_ball([0], 0, 0))
    tube = wp.propagate(system, wp.AmbiguityBall(pair, 0), 1, method="quantized", components=1)
    assert tube[1].radius == pytest.approx(0.5)


@pytest.mark.parametrize("method", METHODS)
def test_actions_and_a_policy_steer_the_centre(method):
    system, plan, state = wp.System(cart, NOISE, action_dim=1), [], START.center.mean

    def policy(x):
        return np.array([-x[0] - x[1]])

    for _ in range(5):
        plan.append(policy(state))
        state = cart(state, plan[-1])
    for control in ({"actions": plan}, {"actions": np.ravel(plan)}, {"policy": policy}):
        tube = wp.propagate(system, START, 5, method=method, **control)
        assert len(tube) == 6
        assert tube[0] is START
        np.testing.assert_allclose(tube[5].center.mean, state, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_components_count_before_the_noise(method):
    tank = envs.quadruple_tank()
    tube = wp.propagate(tank.system, tank.initial, 5, method=method, components=3, locations=20)
    assert len(tube[5].center.weights) == 6
    loose = wp.propagate(tank.system, tank.initial, 5, method=method, components=None, locations=20)
    assert len(loose[5].center.weights) > 20
    assert loose[5].radius < tube[5].radius
    assert sum(tube.sources[5].values()) == pytest.approx(tube[5].radius)


@pytest.mark.parametrize("method", METHODS)
def test_overflow_gives_an_infinite_radius(method):
    tube = wp.propagate(wp.System(lambda x: 1e60 * x, NOISE), START, 8, method=method)
    assert tube[-1].radius == np.inf
    assert tube[-1].max_probability(wp.Circle([5, 5], 1)) == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("radius", [0, np.inf])
def test_point_masses_and_extreme_radii(method, radius):
    system = wp.System(np.sin, gaussian_ball([0], 0, 0))
    ball = wp.propagate(system, gaussian_ball([1], 0, radius), 2, method=method)[2]
    assert ball.center.mean == pytest.approx(np.sin(np.sin(1)))
    assert ball.radius < 1e-12 if radius == 0 else ball.radius >= 2 * np.sin(1) - 0.1


def test_auto_does_not_quantize_a_mildly_curved_map(monkeypatch):
    monkeypatch.delattr("wassprop_gym.methods.quantized.step.quantize")
    system = wp.System(lambda x: 0.8 * x + 0.02 * np.sin(x[::-1]), NOISE)
    auto, linearized = (wp.propagate(system, START, 20, method=m)[-1] for m in METHODS[:2])
    assert auto.radius == linearized.radius


def test_auto_quantizes_where_tangents_fail():
    system, wide = wp.System(np.abs, NOISE), gaussian_ball([0, 0], 1, 0.001)
    auto, linearized, quantized = (wp.propagate(system, wide, 3, method=m)[-1] for m in METHODS)
    assert auto.radius <= quantized.radius < 0.5 * linearized.radius


def test_a_step_survives_pickling_and_starts_afresh_from_another_ball():
    spiral = envs.double_spiral()
    expected = wp.propagate(spiral.system, spiral.initial, 10)
    step, ball = AutoStep(spiral.system, NO_ACTION, NO_ACTION, 10), spiral.initial
    for _ in range(10):
        step = pickle.loads(pickle.dumps(step))
        ball = step(ball, NO_ACTION)
    assert ball.radius == expected[10].radius
    assert step(spiral.initial, NO_ACTION).radius == expected[1].radius


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"system": cart}, TypeError, "system must be"),
        ({"initial": START.center}, TypeError, "initial must be"),
        ({"initial": gaussian_ball([0], 1, 0)}, ValueError, "initial has dimension 1"),
        ({"steps": -1}, ValueError, "steps must be"),
        ({"steps": 2.5}, ValueError, "steps must be"),
        ({"method": "grid"}, ValueError, "method must be"),
        ({"locations": 0}, ValueError, "locations must be"),
        ({"locations": 10**9}, ValueError, "locations must be at most"),
        ({"components": 0}, ValueError, "components must be"),
        ({"actions": None}, ValueError, r"pass actions of shape \(2, 1\) or a policy"),
        ({"actions": [[0.0]]}, ValueError, r"actions must have shape \(2, 1\)"),
        ({"actions": [0, np.nan]}, ValueError, "actions contains NaN"),
        ({"policy": np.sum}, ValueError, "both given"),
        ({"actions": None, "policy": [0, 0]}, TypeError, "policy must be a function"),
        ({"actions": None, "policy": np.sin}, ValueError, "policy must map"),
        ({"system": wp.System(np.sin, NOISE)}, ValueError, "action_dim=0"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    system = wp.System(cart, NOISE, action_dim=1)
    arguments = {"system": system, "initial": START, "steps": 2, "actions": [0, 0]}
    with pytest.raises(error, match=message):
        wp.propagate(**arguments | change)


@pytest.mark.parametrize("method", ["linearized", "quantized"])
def test_an_unbounded_gain_asks_for_a_domain(method):
    with pytest.raises(ValueError, match="domain="):
        wp.propagate(wp.System(np.square, NOISE), START, 2, method=method)


def test_linearized_refuses_jumps_and_high_orders():
    with pytest.raises(ValueError, match=r'may jump.*method="auto"'):
        wp.propagate(envs.double_spiral().system, START, 1, method="linearized")
    third = gaussian_ball([0], 1, 0.1, order=3)
    with pytest.raises(ValueError, match="orders 1 and 2"):
        wp.propagate(wp.System(np.sin, third), third, 1, method="linearized")


def test_one_location_pays_the_whole_deviation():
    system = wp.System(lambda x: x / 2, gaussian_ball([0], 0, 0))
    tube = wp.propagate(system, gaussian_ball([3], 4, 0), 1, method="quantized", locations=1)
    assert tube[1].radius == pytest.approx(1)


def test_the_moment_cap_covers_a_collapse_onto_its_anchor():
    """A law that sits at the fixed point is the centre's whole spread away from the centre."""
    system = wp.System(lambda x: np.where(x > 0, 0.5 * x, -0.4 * x), gaussian_ball([0], 0, 0))
    pair = wp.GaussianMixture([0.5, 0.5], [[-1], [1]], np.zeros((2, 1, 1)))
    cap = MomentCap(system, GainBound(system, NO_ACTION, NO_ACTION))
    cap.advance(gaussian_ball([0], 0, 0), NO_ACTION)
    assert cap.max_radius(pair, 2) == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "quantized"])
def test_a_point_mass_pays_for_a_jump_that_is_one_digit_away(method):
    def rise(x):
        return (x * 0.1) * 3 + 0.8

    def f(x):
        return np.where(x > rise(0.58), x + 100, rise(x))

    still = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0), 0)
    start = wp.AmbiguityBall(wp.GaussianMixture.normal([0.58], 0), 0)
    low, high = wp.propagate(wp.System(f, still), start, 2, method=method)[2].mean_bounds()
    assert low <= f(f(start.center.mean)) <= high


@pytest.mark.parametrize("method", ["auto", "quantized"])
def test_a_jump_whose_square_underflows_is_paid_for(method):
    still = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0), 0)
    system = wp.System(lambda x: np.where(x > 0, x + 1e-170, x), still)
    tube = wp.propagate(system, wp.AmbiguityBall(still.center, 1e-175), 1, method=method)
    assert tube[1].radius >= 1e-170


@pytest.mark.parametrize("method", ["auto", "quantized"])
@pytest.mark.parametrize("weight", [1, 2, -2])
def test_a_branch_that_is_taken_only_on_a_switching_line_is_paid_for(method, weight):
    def f(x):
        return np.where(weight * x > weight, x, np.where(weight * x < weight, x, 100.0))

    def closed(x):
        return np.where(weight * x >= weight, x, np.where(weight * x <= weight, x, 100.0))

    still = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 0), 0)
    start = wp.AmbiguityBall(still.center, 0.1)
    thrown, never = (
        wp.propagate(wp.System(g, still), start, 1, method=method)[1].radius for g in (f, closed)
    )
    assert thrown >= 10  # 1% of the mass moves to 1, and from there to 100
    assert never == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("locations", [25, 90])
def test_the_last_digit_does_not_break_the_ties_of_a_symmetric_law(locations):
    def tube(digit):
        center = wp.GaussianMixture.normal([digit, 0.5], 0.01 * (np.eye(2) + digit))
        start, system = wp.AmbiguityBall(center, 0.01), envs.double_spiral().system
        balls = wp.propagate(system, start, 5, method="quantized", locations=locations)
        return [[ball.radius, *ball.center.mean] for ball in balls]

    for digit in (-3e-16, 4e-16):
        np.testing.assert_allclose(tube(digit), tube(0.0), atol=1e-6)
