"""The grid's bounds against closed forms and adversaries, with no help from the balls."""

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks.oracles.grid_attacks import (
    EXACT_WORST_CASES,
    adversaries,
    count_beaten,
    grid_alone,
    random_switching_problem,
)
from benchmarks.oracles.random_maps import gaussian_ball
from wassprop_gym.certificates.certify import certify
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.system import System
from wassprop_gym.envs.paper import switched
from wassprop_gym.methods.grid.cells import Grid
from wassprop_gym.regions import Box, Circle, HalfSpace, Polytope, ReachAvoid

BELOW_ZERO = ReachAvoid(avoid=HalfSpace([1], 0))


@pytest.mark.parametrize(("mean", "deviation", "radius", "worst"), EXACT_WORST_CASES)
def test_exact_worst_cases_of_the_start_and_of_the_noise(mean, deviation, radius, worst):
    ball, point = gaussian_ball([mean], deviation**2, radius), gaussian_ball([0], 0)
    for problem in [
        (System(lambda x: x, point), ball, BELOW_ZERO, 0),
        (System(lambda x: 0 * x, ball), gaussian_ball([mean], 0), BELOW_ZERO, 1),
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
def test_obstacles_thinner_than_a_cell_are_seen(obstacle, order):
    system = System(lambda x: x, gaussian_ball([0, 0], 0, 0.1, order))
    problem, worst = (system, gaussian_ball([0, 0], 0), ReachAvoid(avoid=obstacle), 1), 0.1**order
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
def test_correlated_and_singular_mixtures_match_their_normal_law(root):
    root = np.array(root)
    dim, normal = len(root), np.array([1.0, -1.0, 0.5])[: len(root)]
    means = np.array([[0.1] * dim, [-0.2] + [0.0] * (dim - 1)])
    mixture = AmbiguityBall(GaussianMixture([0.7, 0.3], means, [root @ root.T] * 2), 0)
    deviation = np.linalg.norm(normal @ root)
    exact = np.array([0.7, 0.3]) @ ndtr((-0.3 - means @ normal) / deviation)
    spec, point = ReachAvoid(avoid=HalfSpace(normal, -0.3)), gaussian_ball([0] * dim, 0)
    for start, noise, steps in [(mixture, point, 0), (point, mixture, 1)]:
        problem = (System(lambda x: 0 * x, noise), start, spec, steps)
        assert grid_alone(*problem, cells=9).risk >= exact
        fine = grid_alone(*problem, cells=150 if dim == 2 else 50)
        assert exact <= fine.risk <= exact + (0.15 if dim == 2 else 0.5)


def test_a_target_must_hold_a_whole_cell_and_no_violation():
    system, start = System(lambda x: 0 * x, gaussian_ball([0], 1.0)), gaussian_ball([3], 0)
    spec = ReachAvoid(avoid=Box([0.5], [2]), reach=Circle([0], 1), stay_in=Box([-9], [9]))
    hit, crash = ndtr(0.5) - ndtr(-1), ndtr(2) - ndtr(0.5)
    exact = hit * np.cumsum((1 - hit - crash) ** np.arange(3))
    assert (grid_alone(system, start, spec, 3, cells=25).reach_probabilities[1:] <= exact).all()
    found = grid_alone(system, start, spec, 3).reach_probabilities[1:]
    assert (found <= exact).all() and (found >= exact - 0.01).all()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("gain", [-0.7, 1.2])
def test_means_of_a_linear_map_hold_the_extreme_shifts(gain, order):
    system = System(lambda x: gain * x, gaussian_ball([0.1], 0.01, 0.02, order))
    problem = (system, gaussian_ball([1], 0.01, 0.05, order), ReachAvoid(), 5)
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


def test_varying_actions_bound_every_step():
    actions = np.array([1.0, 0.0, 0.0, -2.0, 0.5, 1.0])
    system = System(lambda x, u: 0.5 * x + u, gaussian_ball([0], 1e-4, 0.01), action_dim=1)
    spec = ReachAvoid(reach=Box([-2.2], [-1.5]), stay_in=Box([-3], [3]))
    result = grid_alone(system, gaussian_ball([0], 0), spec, 6, actions=actions)
    mean, half = np.zeros(7), 0.02 * (1 - 0.5 ** np.arange(7))
    for step, action in enumerate(actions):
        mean[step + 1] = 0.5 * mean[step] + action
    for room in (mean - result.mean_low[:, 0], result.mean_high[:, 0] - mean):
        assert (half <= room).all() and room.max() < 0.08 and room[-1] < 0.035
    assert result.holds and result.mean_reached


@pytest.mark.parametrize("run", [grid_alone, certify])
def test_means_are_those_of_the_survivors(run):
    system = System(lambda x: x, gaussian_ball([0], 0.04), domain=Box([-0.1], [5]))
    result, rng = run(system, gaussian_ball([0], 0.04), ReachAvoid(), 4), np.random.default_rng(0)
    states = np.zeros(200_000)
    for step in range(5):
        states = states + 0.2 * rng.standard_normal(len(states))
        assert result.mean_low[step] - 0.003 <= states.mean() <= result.mean_high[step] + 0.003
        states = states[states >= -0.1]
        assert result.risks[step] >= 1 - len(states) / 200_000 - 0.003
    assert result.risk <= 1 - len(states) / 200_000 + 0.02


def test_an_undefined_branch_counts_as_a_violation():
    system = System(lambda x: 0.01 * np.log(x), gaussian_ball([0.5], 0), domain=Box([-9], [9]))
    assert 0.5 <= grid_alone(system, gaussian_ball([0], 1.0), ReachAvoid(), 1).risk < 0.52


@pytest.mark.parametrize("seed", range(8))
def test_adversaries_never_beat_the_grid_on_random_switching_maps(seed):
    problem, actions, pushes = random_switching_problem(seed)
    sizes = (4, 15, (600, 80, 22)[problem[0].state_dim - 1])
    results = [grid_alone(*problem, actions=actions, cells=cells) for cells in sizes]
    assert results[-1].risk < 1 and np.isfinite(results[-1].mean_high).all()
    assert count_beaten(results, problem, pushes, actions) == 0


def test_the_adversaries_beat_a_grid_that_forgets_the_noise_radius():
    (system, *rest), actions, pushes = random_switching_problem(0)
    careless = system.with_noise(AmbiguityBall(system.noise.center, 0))
    result = grid_alone(careless, *rest, actions=actions)
    assert count_beaten([result], (system, *rest), pushes, actions) > 0


@pytest.mark.slow
def test_the_switched_system_is_proved_by_default():
    benchmark = switched("upper")
    problem = (benchmark.system, benchmark.initial, benchmark.spec, 12)
    result = certify(*problem, max_risk=0.02)
    assert result.holds and result.method == "grid" and result.reach_probability >= 0.98
    assert (result.mean_high - result.mean_low)[8].max() <= 0.4
    assert result.mean_safe and result.mean_reached
    line = np.array([0.0, 1.0]), 1.8
    assert count_beaten([result], problem, adversaries(benchmark.spec, *line)[-3:]) == 0
