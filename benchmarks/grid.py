"""The grid method: the switched system, closed forms and adversaries."""

import time

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import report
from benchmarks.oracles.grid_attacks import (
    EXACT_WORST_CASES,
    adversaries,
    count_beaten,
    grid_alone,
    random_switching_problem,
)
from benchmarks.oracles.random_maps import gaussian_ball

RANDOM_SYSTEMS = 90


def switched(name: str) -> None:
    start = time.perf_counter()
    problem = wp.load_scenario(name).problem()
    result = problem.certify()
    report(f"{name}: seconds", time.perf_counter() - start, at_most=60)
    report(f"{name}: reach probability", result.reach_probability, at_least=0.98)
    half_width = 0.5 * (result.mean_high - result.mean_low)[8].max()
    report(f"{name}: half-width of the mean's bounds at step 8", half_width, at_most=0.2)
    report(f"{name}: the mean reaches a target safely", result.mean_reached, at_least=1)
    report(f"{name}: the ball's radius at step 8", result.tube[8].radius)
    inputs = (problem.system, problem.initial, problem.spec, problem.steps)
    results = [result, *(grid_alone(*inputs, cells=cells) for cells in (5, 30, 120))]
    assert isinstance(problem.initial, wp.AmbiguityBall)
    line = np.array([0.0, 1.0]), 1.8 * np.sign(problem.initial.center.mean[1])
    beaten = count_beaten(results, inputs, adversaries(problem.spec, *line))
    report(f"{name}: bounds beaten, on 4 grids", beaten, at_most=0)


def closed_forms() -> None:
    """Compare with exact worst cases, on grids from one cell to the default."""
    still, spec = wp.System(lambda x: x, gaussian_ball([0], 0)), wp.ReachAvoid(wp.HalfSpace([1], 0))
    ratios = [
        grid_alone(still, gaussian_ball([mean], deviation**2, radius), spec, 0, cells=cells).risk
        / worst
        for mean, deviation, radius, worst in EXACT_WORST_CASES
        for cells in (1, 2, 7, 40, 300, None)
    ]
    report("half-lines: least bound / exact worst case", min(ratios), at_least=1)
    # The ball can throw the mass (radius / distance)^2 onto a point or a line.
    thrown, ratios = wp.System(lambda x: x, gaussian_ball([0, 0], 0, 0.1)), []
    for obstacle in (wp.Box([0.6, 0.8], [0.6, 0.8]), wp.Box([1], [1], dims=[1])):
        for cells in (3, 20, 101, None):
            inputs = (thrown, gaussian_ball([0, 0], 0), wp.ReachAvoid(obstacle), 1)
            ratios.append(grid_alone(*inputs, cells=cells).risk / 0.01)
    report("obstacles of no width: least bound / exact worst case", min(ratios), at_least=1)


def random_systems() -> None:
    beaten = 0
    for seed in range(RANDOM_SYSTEMS):
        problem, actions, pushes = random_switching_problem(seed)
        sizes = (2, 5, 15, (2000, 100, 24)[problem[0].state_dim - 1])
        results = [grid_alone(*problem, actions=actions, cells=cells) for cells in sizes]
        beaten += count_beaten(results, problem, pushes, actions)
    report(f"{RANDOM_SYSTEMS} random switching maps: bounds beaten, on 4 grids", beaten, at_most=0)


def main() -> None:
    wp.load_scenario("switched-upper").problem(steps=1, cells=4).certify()  # Compile the kernels.
    switched("switched-upper")
    switched("switched-lower")
    closed_forms()
    random_systems()


if __name__ == "__main__":
    main()
