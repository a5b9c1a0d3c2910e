"""The grid's bounds against closed forms and adversaries, with no help from the balls."""

import sys

import numpy as np
import pytest
from scipy.special import ndtr
from wassprop_gym.envs.paper import switched

from wassprop_gym.certificates.cells import Grid
from wassprop_gym.certificates.certify import certify
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.propagation.tube import Tube
from wassprop_gym.regions import Box, Circle, HalfSpace, Polytope, ReachAvoid

BELOW_ZERO = ReachAvoid(avoid=HalfSpace([1], 0))


def gaussian(mean, covariance, radius=0.0, order=2):
    return AmbiguityBall(GaussianMixture.normal(mean, covariance), radius, order=order)


@pytest.fixture
def grid_alone(monkeypatch):
    """Return `certify` on a tube that says nothing, so that every bound is the grid's."""
    module = sys.modules[certify.__module__]

    def silent_tube(system, initial, steps, **options):
        lost = float(system.domain is not None)
        later = AmbiguityBall._computed(initial.center, np.inf, 2, escaped=lost)
        return Tube([AmbiguityBall(initial.center, np.inf), *[later] * steps])

    def run(*problem, window=None, **options):
        if window is not None:
            path = np.tile(0.5 * (window.low + window.high), (problem[3] + 1, 1))
            monkeypatch.setattr(module, "place_grid", lambda *_: (window, path))
        return certify(*problem, method="grid", **options)

    monkeypatch.setattr(module, "propagate", silent_tube)
    return run


@pytest.mark.parametrize(
    ("mean", "deviation", "radius", "worst"),
    [
        (0.3, 0.05, 0.01, 0.00424347),
        (0.1, 0.05, 0.01, 0.134686),
        (1.0, 0.1, 0.05, 0.00494462),
        (0.5, 0.1, 0.001, 9.15270e-5),
    ],
)
def test_exact_worst_cases_of_the_start_and_of_the_noise(
    grid_alone, mean, deviation, radius, worst
):
    ball, point = gaussian([mean], deviation**2, radius), gaussian([0], 0)
    for problem in [
        (System(lambda x: x, point), ball, BELOW_ZERO, 0),
        (System(lambda x: 0 * x, ball), gaussian([mean], 0), BELOW_ZERO, 1),
    ]:
        for cells in (1, 2, 7, 40):
            assert grid_alone(*problem, cells=cells).risk >= worst
        window = Grid(np.array([0.0]), np.array([mean + 300 * radius + 1]), 8000)
        assert worst <= grid_alone(*problem, window=window).risk <= 1.1 * worst


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "obstacle",
    [
        Box([0.6, 0.8], [0.6, 0.8]),
        Box([1.0], [1.0], dims=[1]),
        Circle([0.6, -0.8], 1e-9),
        Polytope([[0.6, 0.8], [-0.6, -0.8]], [1 + 1e-9, -1]),
    ],
)
def test_obstacles_thinner_than_a_cell_are_seen(grid_alone, obstacle, order):
    system = System(lambda x: x, gaussian([0, 0], 0, 0.1, order))
    problem, worst = (system, gaussian([0, 0], 0), ReachAvoid(avoid=obstacle), 1), 0.1**order
    for cells in (3, 20, 101):
        window = Grid(np.full(2, -3.0), np.full(2, 3.0), cells)
        risk = grid_alone(*problem, window=window).risk
        assert risk >= worst
    assert risk <= 2.5 * worst


@pytest.mark.parametrize(
    "root",
    [
        [[0.3, 0.0], [0.25, 0.1]],
        [[0.3], [-0.2]],
        [[0.0], [0.3]],
        [[0.3, 0.1], [-0.1, 0.2], [0.2, 0.3]],
    ],
)
def test_correlated_and_singular_mixtures_match_their_normal_law(grid_alone, root):
    root = np.array(root)
    dim, normal = len(root), np.array([1.0, -1.0, 0.5])[: len(root)]
    means = np.array([[0.1] * dim, [-0.2] + [0.0] * (dim - 1)])
    mixture = AmbiguityBall(GaussianMixture([0.7, 0.3], means, [root @ root.T] * 2), 0)
    deviation = np.linalg.norm(normal @ root)
    exact = np.array([0.7, 0.3]) @ ndtr((-0.3 - means @ normal) / deviation)
    spec, point = ReachAvoid(avoid=HalfSpace(normal, -0.3)), gaussian([0] * dim, 0)
    for start, noise, steps in [(mixture, point, 0), (point, mixture, 1)]:
        problem = (System(lambda x: 0 * x, noise), start, spec, steps)
        assert grid_alone(*problem, cells=9).risk >= exact
        fine = grid_alone(*problem, cells=150 if dim == 2 else 50)
        assert exact <= fine.risk <= exact + (0.15 if dim == 2 else 0.5)


def test_a_target_must_hold_a_whole_cell_and_no_violation(grid_alone):
    system, start = System(lambda x: 0 * x, gaussian([0], 1.0)), gaussian([3], 0)
    spec = ReachAvoid(avoid=Box([0.5], [2]), reach=Circle([0], 1), stay_in=Box([-9], [9]))
    hit, crash = ndtr(0.5) - ndtr(-1), ndtr(2) - ndtr(0.5)
    exact = hit * np.cumsum((1 - hit - crash) ** np.arange(3))
    assert (grid_alone(system, start, spec, 3, cells=25).reach_probabilities[1:] <= exact).all()
    found = grid_alone(system, start, spec, 3).reach_probabilities[1:]
    assert (found <= exact).all() and (found >= exact - 0.01).all()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("gain", [-0.7, 1.2])
def test_means_of_a_linear_map_hold_the_extreme_shifts(grid_alone, gain, order):
    system = System(lambda x: gain * x, gaussian([0.1], 0.01, 0.02, order))
    problem = (system, gaussian([1], 0.01, 0.05, order), ReachAvoid(), 5)
    powers = gain ** np.arange(6)
    mean = powers + 0.1 * (np.cumsum(powers) - powers)
    half = 0.05 * abs(powers) + 0.02 * (np.cumsum(abs(powers)) - abs(powers))
    narrow = Grid(np.array([0.5]), np.array([1.2]), 300)
    for options in ({}, {"cells": 6}, {"cells": 60}, {"window": narrow}):
        result = grid_alone(*problem, **options)
        assert (result.mean_low[:, 0] <= mean - half).all()
        assert (result.mean_high[:, 0] >= mean + half).all()
        assert np.isfinite(result.mean_high).all()
        if not options and order == 2:
            assert ((result.mean_high - result.mean_low)[:, 0] <= 4 * half).all()


def test_varying_actions_bound_every_step(grid_alone):
    actions = np.array([1.0, 0.0, 0.0, -2.0, 0.5, 1.0])
    system = System(lambda x, u: 0.5 * x + u, gaussian([0], 1e-4, 0.01), action_dim=1)
    spec = ReachAvoid(reach=Box([-2.2], [-1.5]), stay_in=Box([-3], [3]))
    result = grid_alone(system, gaussian([0], 0), spec, 6, actions=actions)
    mean, half = np.zeros(7), 0.02 * (1 - 0.5 ** np.arange(7))
    for step, action in enumerate(actions):
        mean[step + 1] = 0.5 * mean[step] + action
    for room in (mean - result.mean_low[:, 0], result.mean_high[:, 0] - mean):
        assert (half <= room).all() and room.max() < 0.08 and room[-1] < 0.035
    assert result.holds and result.mean_reached


@pytest.mark.parametrize("method", ["alone", "with balls"])
def test_means_are_those_of_the_survivors(request, method):
    run = request.getfixturevalue("grid_alone") if method == "alone" else certify
    system = System(lambda x: x, gaussian([0], 0.04), domain=Box([-0.1], [5]))
    result, rng = run(system, gaussian([0], 0.04), ReachAvoid(), 4), np.random.default_rng(0)
    states = np.zeros(200_000)
    for step in range(5):
        states = states + 0.2 * rng.standard_normal(len(states))
        assert result.mean_low[step] - 0.003 <= states.mean() <= result.mean_high[step] + 0.003
        states = states[states >= -0.1]
        assert result.risks[step] >= 1 - len(states) / 200_000 - 0.003
    assert result.risk <= 1 - len(states) / 200_000 + 0.02


def test_an_undefined_branch_counts_as_a_violation(grid_alone):
    system = System(lambda x: 0.01 * np.log(x), gaussian([0.5], 0), domain=Box([-9], [9]))
    assert 0.5 <= grid_alone(system, gaussian([0], 1.0), ReachAvoid(), 1).risk < 0.52


def attack(problem, push, size=20_000):
    """Run an adversary. Return each step's mean and its error, and the violated and reached share.

    `push(states, radius, rng)` returns moves whose mean square, given the past, is `radius ** 2`.
    """
    (system, initial, spec, steps), rng = problem, np.random.default_rng(0)
    states, radius = initial.center.sample(size, rng), initial.radius
    alive, failed, reached = np.ones(size, bool), np.zeros(size, bool), np.zeros(size, bool)
    rows = []
    for _ in range(steps + 1):
        states = states + push(states, radius, rng)
        mean, error = (
            states[alive].mean(axis=0),
            4.5 * states[alive].std(axis=0) / alive.sum() ** 0.5,
        )
        alive &= ((system.low <= states) & (states <= system.high)).all(axis=1)
        failed |= spec.violated(states) | ~alive
        reached |= ~failed & np.any([goal.contains(states) for goal in spec.reach], axis=0)
        rows.append((mean, error, failed.mean(), reached.mean()))
        states, radius = system(states) + system.noise.center.sample(size, rng), system.noise.radius
    return map(np.array, zip(*rows, strict=True))


def toward(places):
    """Throw each state at the nearest of `places(states)`, as often as the radius allows."""

    def push(states, radius, rng):
        moves = places(states) - states
        costs = (moves**2).sum(axis=2)
        nearest = costs.argmin(axis=0), np.arange(len(states))
        return moves[nearest] * (rng.random(len(states)) * costs[nearest] < radius**2)[:, None]

    return push


def adversaries(problem, normal, offset):
    """Return shifts, a push outward, and throws at the obstacles and across a switching line."""
    obstacles = problem[2].avoid
    ways = [*np.eye(len(normal)), *-np.eye(len(normal))]
    return [
        *(lambda states, radius, rng, way=way: radius * way for way in ways),
        lambda x, radius, rng: radius * x / np.linalg.norm(x, axis=1, keepdims=True),
        toward(lambda x: np.array([x.clip(box.low + 1e-9, box.high - 1e-9) for box in obstacles])),
        toward(lambda x: (x - 1.001 * np.outer(x @ normal - offset, normal))[None]),
    ]


def assert_unbeaten(results, problem, pushes):
    for push in pushes:
        mean, error, failed, reached = attack(problem, push)
        for result in results:
            assert (result.mean_low <= mean + error).all()
            assert (result.mean_high >= mean - error).all()
            for bound, share in [
                (result.risks, failed),
                (1 - result.reach_probabilities, 1 - reached),
            ]:
                assert (share <= bound + 4.5 * np.sqrt(bound * (1 - bound) / 20_000) + 1e-4).all()


@pytest.mark.parametrize("seed", range(9))
def test_adversaries_never_beat_the_grid_on_random_switching_maps(grid_alone, seed):
    rng, dim = np.random.default_rng(seed), 1 + seed % 3
    left, right = 0.6 * np.eye(dim) + rng.normal(0, 0.15, (2, dim, dim))
    normal = np.linalg.qr(rng.standard_normal((dim, dim)))[0][0]
    roots = rng.normal(0, 0.03, (2, dim, dim - seed % 2))
    noise = GaussianMixture([0.8, 0.2], rng.normal(0, 0.02, (2, dim)), roots @ roots.mT)
    system = System(
        lambda x: np.where(normal @ x > 0.2, left @ x, right @ np.sin(x) - 0.1),
        AmbiguityBall(noise, 0.015, order=1 + (seed != 4)),
        domain=Box([-2] * dim, [1.2] * dim) if seed < 6 else None,
    )
    spec = ReachAvoid(avoid=Box([-0.8] * dim, [-0.5] * dim), reach=Circle([0] * dim, 0.5))
    problem = (system, gaussian([0.9] * dim, 0.01, 0.02), spec, 4)
    results = [grid_alone(*problem, cells=cells) for cells in (4, 15, (600, 100, 30)[dim - 1])]
    assert results[-1].risk < 1 and np.isfinite(results[-1].mean_high).all()
    assert_unbeaten(results, problem, adversaries(problem, normal, 0.2))


@pytest.mark.slow
@pytest.mark.parametrize("start", ["upper", "lower"])
def test_the_switched_system_is_proved_by_default(start):
    benchmark = switched(start)
    problem = (benchmark.system, benchmark.initial, benchmark.spec, 12)
    result = certify(*problem, max_risk=0.02)
    assert result.holds and result.method == "grid" and result.reach_probability >= 0.98
    assert (result.mean_high - result.mean_low)[8].max() <= 0.4
    assert result.mean_safe and result.mean_reached
    line = np.array([0.0, 1.0]), 1.8 if start == "upper" else -1.8
    assert_unbeaten([result], problem, adversaries(problem, *line)[-3:])
