"""`certify` with the path bound: no domain, boxes of starts, model errors and changing worlds."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import wassprop_gym as wp
from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym.methods.table import METHODS, find_method


def walls(margin, dims=(0,)):
    return wp.ReachAvoid(stay_in=wp.Box([-margin] * len(dims), [margin] * len(dims), dims=dims))


def oscillator(x):
    return x + 0.1 * np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def simulate(system, start, steps, runs=4000, lean=0.0):
    """Return the states of each step, under the nominal noise and a constant shift."""
    rng, states = np.random.default_rng(0), [np.tile(start, (runs, 1))]
    for _ in range(steps):
        states.append(system(states[-1]) + system.noise.center.sample(runs, rng) + lean)
    return np.array(states)


def round_trip(found, folder):
    wp.save_certificate(found, folder / "stored.json")
    result = wp.verify_certificate(folder / "stored.json")
    assert result.unsupported == () and result.holds == found.holds
    assert result.found.risk == pytest.approx(found.risk) and result.stored.bound == found.bound


@pytest.mark.parametrize("name", METHODS)
def test_every_method_in_the_table_has_its_functions(name):
    home = find_method(name, "certify")
    assert callable(home.prove) and hasattr(home, "follow") != bool(METHODS[name].offline_only)


def test_auto_is_the_least_of_the_bounds_and_says_which_won():
    walk = wp.System(lambda x: x, gaussian_ball([0] * 4, 1e-4, 0.002))
    problem = walk, gaussian_ball([0] * 4), walls(0.25), 10
    auto, path, balls = (wp.certify(*problem, method=m) for m in ("auto", "path", "linearized"))
    assert (auto.bound, path.bound, balls.bound) == ("path", "path", "balls")
    assert auto.holds and not balls.holds
    assert (auto.risks <= np.minimum(path.risks, balls.risks)).all()
    assert auto.tube[-1].radius == path.tube[-1].radius and auto.tube[-1].escaped == 0
    assert np.isinf(balls.path_high).all() and np.isfinite(auto.path_high).all()


@pytest.mark.parametrize("method", ["auto", "path"])
def test_a_steep_system_needs_no_domain(method, tmp_path):
    system = wp.System(oscillator, gaussian_ball([0, 0], 1e-5, 1e-4))
    start = gaussian_ball([1.4, 2.3])
    found = wp.certify(system, start, walls(3.5, (0, 1)), 20, method=method)
    assert found.holds and found.mean_safe and 0 < found.tube[-1].escaped <= 0.01
    paths = simulate(system, [1.4, 2.3], 20, lean=np.array([0, 1e-4]))
    inside = (found.path_low[:, None] <= paths) & (paths <= found.path_high[:, None])
    assert inside.all(axis=(0, 2)).mean() >= 0.99
    assert (np.abs(paths.mean(axis=1) - found.mean_high) < 0.2).all()
    assert wp.propagate(system, start, 20, method=method)[-1].radius == found.tube[-1].radius
    round_trip(found, tmp_path)


def test_an_overflow_gives_risk_1_and_its_step():
    system = wp.System(lambda x: x**2, gaussian_ball([0] * 4, 1e-3, 0.01))
    found = wp.certify(system, gaussian_ball([0.9] * 4), walls(1e6), 40)
    step = int(np.isinf(found.path_high).any(axis=1).argmax())
    assert found.risk == 1 and 0 < step < 40
    assert f"overflows at step {step}" in found.reason


def test_an_order_that_the_path_does_not_serve_names_the_mend():
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3, order=1)
    linear, steep = wp.System(lambda x: x / 2, noise), wp.System(lambda x: x**2, noise)
    with pytest.raises(ValueError, match="order=2"):
        wp.certify(linear, noise, walls(1), 2, method="path")
    with pytest.raises(ValueError, match="domain="):
        wp.certify(steep, noise, walls(1), 2)
    assert wp.certify(linear, wp.Box([0], [1e-4]), walls(1), 2).holds


@pytest.mark.parametrize("error", [0.01, lambda x: 0.01 + 1e-3 * x**2])
def test_a_model_error_is_sure_and_no_kick(error, tmp_path):
    system = wp.System(lambda x: x / 2, gaussian_ball([0], 1e-12, 1e-7), error=error)
    wide, narrow = (wp.certify(system, gaussian_ball([0]), walls(m), 20) for m in (0.03, 0.019))
    assert wide.holds and narrow.risk == 1 and wide.mean_high[-1, 0] >= 0.0199
    round_trip(wide, tmp_path)


@pytest.mark.parametrize("method", METHODS)
def test_a_box_is_bounded_from_its_worst_start(method, tmp_path):
    system = wp.System(lambda x: x, gaussian_ball([0], 0.01))
    found = wp.certify(system, wp.Box([-0.7], [0.6]), walls(1), 1, method=method, cells=512)
    assert found.risk >= norm.sf(3) and found.initial == wp.Box([-0.7], [0.6])
    assert found.mean_low[1, 0] <= -0.7 and found.mean_high[1, 0] >= 0.6
    assert found.risk <= 1.1 * norm.sf(3) or method in ("linearized", "quantized")
    round_trip(found, tmp_path)


def test_a_wide_box_is_split_until_it_is_proved(tmp_path):
    system, box = wp.System(oscillator, gaussian_ball([0, 0], 1e-6)), wp.Box([0.5, 1], [2, 2.5])
    found = wp.certify(system, box, walls(3.2, (0, 1)), 30, method="path")
    assert found.holds and np.isfinite(found.mean_high).all()
    for start in np.random.default_rng(0).uniform(box.low, box.high, (10, 2)):
        paths = simulate(system, start, 30, runs=50)
        assert (found.path_low[:, None] <= paths).all()
        assert (paths <= found.path_high[:, None]).all()
        errors = paths - np.array([ball.center.mean for ball in found.tube])[:, None]
        assert (np.abs(errors.mean(axis=1)) <= [ball.spread for ball in found.tube]).all()
    round_trip(found, tmp_path)


def test_one_bad_start_inside_a_box_is_not_missed():
    system = wp.System(lambda x: x + np.array([1, 0]), gaussian_ball([0, 0], 1e-10))
    spec = wp.ReachAvoid(avoid=wp.Circle([3, 0.3137], 0.001))
    assert wp.certify(system, wp.Box([0, -1], [0, 1]), spec, 4, method="path").risk == 1


@pytest.mark.parametrize("name", ["contraction-slow", "building", "chain-10"])
def test_outside_benchmarks_are_near_their_simulated_risk(name):
    simulated = {"contraction-slow": 2.6e-4, "building": 0.018, "chain-10": 0.003}[name]
    assert 0.95 * simulated <= wp.load_scenario(name).problem().certify().risk <= 1.5 * simulated


@pytest.mark.parametrize("name", ["chain-10", "chain-40"])
def test_chains_are_bounded_above_the_gaussian_tails_of_their_last_step(name):
    problem = wp.load_scenario(name).problem()
    system, dim = problem.system, problem.system.state_dim
    matrix = (system(np.eye(dim)) - system(np.zeros(dim))).T
    powers = [np.linalg.matrix_power(matrix, k) for k in range(6)]
    covariance = 0.01 * sum(power @ power.T for power in powers[:5])
    deviations = np.sqrt(np.diag(covariance))
    margins = (10 - powers[5] @ np.full(dim, 5.6)) / deviations
    first, second = np.triu_indices(dim, 1)
    links = (covariance / np.outer(deviations, deviations))[first, second]
    # Bonferroni's inequality. Two walls are both crossed only if the sum of the two is large.
    both = norm.sf((margins[first] + margins[second]) / np.sqrt(2 + 2 * links))
    tail = norm.sf(margins).sum() - both.sum()
    assert tail <= problem.certify().risk <= 1.2 * tail


@pytest.mark.parametrize(
    ("steps", "options", "reason"),
    [
        (3, {"horizon": "auto"}, "no meaning offline.*give that number as steps"),
        (3, {"backup": "auto"}, "no meaning offline.*give that as policy"),
        (3, {"episode_risk": 0.01}, "no meaning offline.*a shield keeps"),
        (3, {"policy": "auto"}, "one stated controller"),
        ("auto", {}, "a stated number of steps"),
    ],
)
def test_words_of_shields_are_explained_offline(steps, options, reason):
    system, start = wp.System(lambda x: x, gaussian_ball([0], 0.01)), wp.Box([0], [0])
    for call in (
        lambda: wp.certify(system, start, walls(1), steps, **options),
        lambda: wp.sweep(system, start, walls(1), steps, {"x0": [0]}, **options),
        lambda: wp.propagate(system, start, steps, **options),
    ):
        with pytest.raises((TypeError, ValueError), match=reason):
            call()


def test_a_tube_says_whether_it_rests_on_a_fit():
    system, start = wp.System(lambda x: x, gaussian_ball([0], 0.01)), wp.Box([0], [0])
    fitted = system.as_estimate()
    assert not wp.propagate(system, start, 2).estimated
    assert wp.propagate(fitted, start, 2)[1:].estimated
    assert "estimated" in repr(wp.certify(fitted, start, walls(1), 2).tube)


def test_a_sweep_moves_a_box(tmp_path):
    problem = wp.System(lambda x: x, gaussian_ball([0], 0.01)), wp.Box([-0.1], [0.1]), walls(1), 1
    result = wp.sweep(*problem, {"x0": [0.5, 0.7]}, workers=1, method="path")
    assert result.risk == pytest.approx(norm.sf([4, 2]), rel=0.05) and set(result.bound) == {"path"}
    with pytest.raises(ValueError, match="no initial_radius"):
        wp.sweep(*problem, {"initial_radius": [0.5]})


@pytest.mark.parametrize(
    ("box", "message"),
    [(wp.Box([0], [1], dims=[0]), "finite limits in all 2"), (wp.Box([0], [1]), "does not fit")],
)
def test_a_box_must_bound_every_coordinate(box, message):
    with pytest.raises(ValueError, match=message):
        wp.certify(wp.System(lambda x: x, gaussian_ball([0, 0])), box, walls(1), 1)


@pytest.mark.parametrize("method", ["auto", "linearized", "path"])
def test_an_obstacle_counts_where_it_is_at_each_step(method, tmp_path):
    system = wp.System(lambda x: x + 1, gaussian_ball([0], 1e-4, 1e-3))

    def against(speed):
        spec = wp.ReachAvoid(avoid=[wp.Box([-9], [-8]), wp.Moving(wp.Circle([2], 0.2), [speed])])
        return wp.certify(system, gaussian_ball([0]), spec, 5, method=method, cells=64)

    fleeing, caught = against(1.0), against(0.5)
    assert fleeing.holds and fleeing.mean_safe
    assert (caught.risk, caught.failure.step, caught.failure.region) == (1, 4, "avoid[1]")
    round_trip(fleeing, tmp_path)


@pytest.mark.parametrize("method", ["auto", "linearized", "path"])
def test_regions_on_a_function_and_on_angles(method, tmp_path):
    system = wp.System(lambda x: x + 1, gaussian_ball([0], 1e-5, 1e-4), angles=[0])

    def against(region):
        return wp.certify(system, gaussian_ball([0]), wp.ReachAvoid(region), 4, method=method)

    def tip(x):
        return np.array([np.cos(x[0]), np.sin(x[0])])

    assert against(wp.Circle([4 - math.tau], 0.1)).risk == 1
    assert against(wp.Circle(tip([3]), 0.1, of=tip)).risk == 1
    for region in (wp.Circle([3.5 - math.tau], 0.1), wp.Circle(tip([2.5]), 0.1, of=tip)):
        found = against(region)
        assert found.holds
        round_trip(found, tmp_path)


def test_a_law_that_a_turn_would_change_is_pointed_out():
    system = wp.System(lambda x, u: x + u, gaussian_ball([0]), action_dim=1, angles=[0])
    wp.propagate(system, gaussian_ball([3]), 3, policy=lambda x: 1 + 0.1 * np.sin(x))
    with pytest.warns(UserWarning, match=r"x\[0\] passes half a turn"):
        wp.propagate(system, gaussian_ball([3]), 3, policy=lambda x: 0.1 * x)


def with_a_hidden_term(x):
    """Beyond 1000 this is not what the tracer sees."""
    return x + 400 + (type(x) is np.ndarray and x.dtype == float and 1000 < x[0] < 1300)


def test_the_trace_is_checked_along_the_nominal_path():
    noise = gaussian_ball([0], 1e-4)
    plant = wp.System(lambda x, u: u, noise, action_dim=1)
    with pytest.raises(wp.TracingError, match=r"1200\.0.*1601\.0.*1600\.0"):
        wp.certify(wp.System(with_a_hidden_term, noise), noise, walls(1e4), 5)
    with pytest.raises(wp.TracingError, match="policy"):
        wp.propagate(plant, noise, 5, policy=with_a_hidden_term)
    with pytest.raises(wp.TracingError, match="1100"):
        wp.sweep(wp.System(with_a_hidden_term, noise), noise, walls(1e4), 1, {"x0": [0, 1100]})
