"""Unknown parameters, noise inside `f`, and delayed actions."""

import itertools

import numpy as np
import pytest

import wassprop_gym as wp
from benchmarks.oracles import machines
from benchmarks.oracles.machines import CART, LOADED, ball, drive
from wassprop_gym.dynamics.hidden.scaled_noise import as_additive
from wassprop_gym.tubes.switching import Switching, evolve, invariant_family


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_cart_with_all_three_is_promised_near_the_wall_at_either_mass(rng):
    shield = CART.shield(LOADED)
    for mass in (0.8, 1.2):
        run = drive(CART, shield, rng, machines.with_mass(mass, rng))
        assert run.promised
        assert 2.5 < run.farthest < 3
    report = run.reports[-1]
    assert (report["mean"].shape, report["path_low"].shape, shield.ball.center.dim) == (
        (2,),
        (10, 2),
        2,
    )
    np.testing.assert_array_equal(report["mean"], run.states[-1])


def test_a_sensor_and_a_delay_work_together(rng):
    sensor = CART.system().sensor
    system = wp.System(machines.cart, ball(CART.deviations), action_dim=1, sensor=sensor, delay=2)
    run = drive(CART, CART.shield(system, backup=lambda x: -3 * x[1:]), rng)
    assert run.promised
    assert 2.5 < run.farthest < 3


def test_a_look_ahead_takes_the_queued_actions_first():
    system = wp.System(machines.cart, ball([1e-6] * 2), action_dim=1, delay=2)
    monitor = wp.Monitor(system, CART.spec, horizon=4, backup=lambda x: -x[1:])
    monitor.reset([0.0, 0.0])
    monitor.step([1.0], [0.0, 0.0])
    report = monitor.step([0.5], [0.0, 0.0])
    np.testing.assert_allclose(report["tube_mean"][:, 1], [0.1, 0.15, 0.15, 0.14])
    assert report["assumptions_hold"]
    np.testing.assert_allclose(monitor.step([0.0], None)["mean"], [0.0, 0.1])


def test_a_delay_that_is_not_there_raises_the_alarm(rng):
    system = wp.System(machines.cart, ball([0.002] * 2), action_dim=1, delay=1)
    monitor, x = wp.Monitor(system, CART.spec), np.zeros(2)
    monitor.reset(x)
    with pytest.warns(UserWarning, match="contradict"):
        [monitor.step(u, x := machines.cart(x, u)) for u in rng.uniform(-1, 1, (20, 1))]


def test_nothing_is_certified_while_a_queued_action_is_unknown():
    monitor = wp.Monitor(
        wp.System(machines.cart, ball([0.002] * 2), action_dim=1, delay=2), CART.spec
    )
    monitor.reset([0.0, 0.0])
    with pytest.raises(ValueError, match="shape"):
        monitor.step([1.0, 1.0], [0.0, 0.0])
    assert [monitor.step([0.0], [0.0, 0.0])["certified"] for _ in range(3)] == [False, True, True]


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u, p: (
            x + np.array([x[1] * p[1], np.sin(p[0] * x[0]) + u[0] / (p[0] + x[1] ** 2)])
        ),
        lambda x, u, p: np.array(
            [np.where(x[0] > p[0], 1.0, -x[1]), np.exp(p[1] * u[0]) * np.sqrt(p[0])]
        ),
        lambda x, u, p: np.array(
            [np.clip(u[0] * p[0], -1, 1), np.tanh(x[0] - p[1]) * abs(x[1] - p[0])]
        ),
    ],
)
def test_the_error_covers_every_parameter(f, rng):
    box = wp.Box([0.7, -0.2], [1.3, 0.4])
    system = wp.System(f, ball([0.1] * 2), action_dim=1, parameters=box, error=[0.0, 0.01])
    for x, u in zip(rng.uniform(-2, 2, (60, 2)), rng.uniform(-2, 2, (60, 1)), strict=True):
        grid = itertools.product(*np.linspace(box.low, box.high, 7).T)
        worst = np.max([np.abs(f(x, u, np.array(p)) - system(x, u)) for p in grid], axis=0)
        assert (worst + np.array([0.0, 0.01]) <= system.error_at(x, u) + 1e-14).all()
        assert np.isfinite(system.error_at(x, u)).all()


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u, w: x + np.array([w[0], u[0] * (1 + w[1])]),
        lambda x, u, w: (
            x + np.array([np.sin(x[1] + w[0]), u[0] * np.clip(1 + w[1], 0.9, 2) + w[0]])
        ),
    ],
)
def test_noise_inside_f_is_within_both_of_its_descriptions(f, rng):
    system = wp.System(f, ball([0.1, 0.2]), action_dim=1, additive=False, state_dim=2)
    wide, narrow = as_additive(
        system, np.array([system.low, system.high]), np.array([[-1.0], [2.0]])
    )
    noises = rng.normal(size=(20_000, 2)) * [0.1, 0.2]
    for x, u in zip(rng.uniform(-2, 2, (6, 2)), [[-1.0], [2.0], [0.3]] * 2, strict=True):
        effects = f(x[:, None], u, noises.T).T - system(x, u)
        assert (np.abs(effects.mean(axis=0)) <= narrow.error_at(x, u) + 0.01).all()
        proxy = narrow.noise.center.covariances[0]
        assert np.linalg.eigvalsh(1.05 * proxy - np.cov(effects.T)).min() > 0
        for w, kick in zip(noises[:50], rng.normal(size=(50, 2)), strict=True):
            moved = f(x, u, w + kick) - f(x, u, w)
            assert (
                moved @ np.linalg.solve(narrow.noise.shape, moved)
                <= np.square(kick / [0.01, 0.02]).sum()
            )
        centred = np.sort(wide.noise.center.sample(len(noises), rng), axis=0)
        assert (
            np.sqrt(np.square(np.sort(effects, axis=0) - centred).mean(axis=0))
            <= wide.noise.spread + 0.005
        ).all()


def test_an_action_beyond_the_limits_that_bound_the_noise_is_not_certified():
    monitor = wp.Monitor(
        wp.System(
            lambda x, u, w: x + 0.01 * u * (1 + w),
            ball([0.1]),
            action_dim=1,
            additive=False,
            state_dim=1,
        ),
        wp.ReachAvoid(stay_in=wp.Box([-1], [1])),
        actions=wp.Box([-1], [1]),
    )
    monitor.reset([0.0])
    assert monitor.assess_many([[1.0], [1.5]]).certified.tolist() == [True, False]


def test_switching_bounds_hold_for_every_pattern_of_misses():
    blind = np.array([[1.0, 0.2], [0.1, 1.0]])
    loop = Switching(
        np.array(
            [
                blind,
                *(
                    (np.eye(2) - np.outer(gain, [1, 0])) @ blind
                    for gain in ([0.5, 0.6], [0.7, 0.8])
                ),
            ]
        )
    )
    adds = np.array([[np.diag([0.1, 1.0]), np.eye(2), 2 * np.eye(2)]])
    family, invariant = (
        evolve(loop, np.zeros((1, 2, 2, 2)), adds, np.ones(1))[-1, 0],
        invariant_family(loop, adds, np.eye(2)),
    )
    for pattern in itertools.product([0, 1], repeat=9):
        covariance, kick, count = np.zeros((2, 2)), adds[0, 1], 0
        for wanted in pattern:
            kind = 0 if wanted and count == 0 else 1 + count
            matrix, count = loop.matrices[kind], int(kind == 0)
            covariance, kick = (
                matrix @ covariance @ matrix.T + adds[0, kind],
                matrix @ kick @ matrix.T,
            )
            assert (
                np.linalg.eigvalsh([family[count] - covariance, invariant[count] - kick]).min() >= 0
            )


@pytest.mark.parametrize(
    ("f", "options", "message"),
    [
        (machines.cart, {"additive": False}, "pass state_dim="),
        (machines.cart, {"state_dim": 3}, "pass additive=False"),
        (machines.cart, {"parameters": wp.Box([1], [2])}, r"called as f\(x, u, p\)"),
        (machines.cart, {"parameters": wp.Box([1], [np.inf])}, "finite limits"),
        (machines.cart, {"delay": -1}, "delay"),
        (lambda x, u, p: x / p[0], {"parameters": wp.Box([-1], [2])}, "not finite for all"),
        (wp.ode(machines.cart, 0.1), {"parameters": wp.Box([1], [2])}, "rate is 0"),
    ],
)
def test_a_wrong_spelling_is_named(f, options, message):
    with pytest.raises((ValueError, wp.TracingError), match=message):
        wp.System(f, ball([0.1] * 2), action_dim=1, **options)


def test_noise_without_a_bounded_effect_is_named():
    system = wp.System(
        lambda x, u, w: x + u * w, ball([0.1]), action_dim=1, additive=False, state_dim=1
    )
    with pytest.raises(ValueError, match=r"slope of x\[0\]' in w\[0\] has no bound"):
        wp.Monitor(system, wp.ReachAvoid())


@pytest.mark.parametrize("options", [{}, {"horizon": 25, "backup": lambda x: -3 * x[1:]}])
def test_an_ode_may_have_a_delay(options, rng):
    flow = wp.ode(lambda x, u: np.array([x[1], u[0]]), 0.1)
    shield = CART.shield(wp.System(flow, ball(CART.deviations), action_dim=1, delay=1), **options)
    run = drive(CART, shield, rng, lambda x, u: machines.cart(x, u) + np.array([0.005 * u[0], 0]))
    assert run.reports[-1]["action_certified"]
    assert 2.7 < run.farthest < 3
