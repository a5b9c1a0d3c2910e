"""Other tools' benchmarks: our bound for the whole box of starts, beside the simulated risk.

At radius 0 the simulation gives the truth from the worst corner. At a radius of a tenth of the
least deviation it gives what an admissible adversary reaches, a floor under the worst case.
"""

import itertools
import time

import numpy as np
from scipy.stats import norm

import wassprop_gym as wp
from benchmarks.measure import report
from wassprop_gym.certificates.problem import Problem
from wassprop_gym.dynamics.graph.evaluation import linearize

# The runs that give each risk to about 3%.
RUNS = {
    "contraction-slow": 4_000_000,
    "contraction-fast": 8_000_000,
    "building": 200_000,
    "chain-10": 400_000,
    "chain-40": 100_000,
}
BATCH = 50_000


def corners(problem: Problem) -> list[np.ndarray]:
    """Return all corners of a small box. A chain is monotone, so two of them do."""
    assert isinstance(problem.initial, wp.Box)
    low, high = problem.initial.low, problem.initial.high
    if np.count_nonzero(low < high) > 2:
        return [low, high]
    return list(np.unique(list(itertools.product(*zip(low, high, strict=True))), axis=0))


def throw_lengths(deviation: float, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """For each distance of the mean from a wall, return how near to it the noise must bring a state
    for the radius to pay for throwing it across: `E[gap^2; 0 < gap < length] = radius^2`.
    """
    means, gaps = np.linspace(-2, 15, 400) * deviation, np.linspace(0, 20, 4001) * deviation
    costs = (norm.pdf(gaps, means[:, None], deviation) * gaps**2).cumsum(axis=1) * gaps[1]
    return means, gaps[(costs <= 0.99 * radius**2).sum(axis=1) - 1]


def simulated_risk(problem: Problem, start: np.ndarray, runs: int) -> float:
    """At each step the adversary picks the nearest wall, and spends its whole radius on it."""
    system, walls, rng = problem.system, problem.spec.stay_in, np.random.default_rng(0)
    assert isinstance(walls, wp.Box)
    dim, radius, failures, rows = system.state_dim, system.noise.radius, 0, np.arange(BATCH)
    (offset,), (matrix,) = linearize(system.graph, np.zeros((1, dim)))
    deviations, (low, high) = np.sqrt(np.diag(system.noise.center.covariance)), walls.limits(dim)
    lengths = throw_lengths(
        deviations[0], radius
    )  # All coordinates with walls have this deviation.
    for _ in range(runs // BATCH):
        states, failed = np.tile(start, (BATCH, 1)), np.zeros(BATCH, dtype=bool)
        for _ in range(problem.steps):
            means = states @ matrix.T + offset
            states = means + deviations * rng.standard_normal(states.shape)
            failed |= ((states < low) | (states > high)).any(axis=1)
            if radius:
                before, after = (np.hstack([x - low, high - x]) for x in (means, states))
                wall = before.argmin(axis=1)
                failed |= after[rows, wall] < np.interp(before[rows, wall], *lengths)
        failures += int(failed.sum())
    return failures / runs


def compare(name: str, runs: int) -> None:
    problem = wp.load_scenario(name).problem()
    worst = max(corners(problem), key=lambda at: simulated_risk(problem, at, max(runs // 8, BATCH)))
    tenth = 0.1 * np.sqrt(np.diag(problem.system.noise.center.covariance).min())
    problem.changed(steps=1).certify()  # Load the kernels.
    for radius in (0.0, tenth):
        changed, began = problem.changed(noise_radius=radius), time.process_time()
        found = changed.certify()
        seconds, label = time.process_time() - began, f"{name}, radius {radius:.3g}"
        truth = simulated_risk(changed, worst, 2 * BATCH if radius else runs)
        report(f"{label}: simulated risk", truth)
        report(f"{label}: bound ({found.bound}, {seconds:.2f} s)", found.risk)
        report(f"{label}: ratio", found.risk / truth, at_most=None if radius else 1.5)


if __name__ == "__main__":
    for scenario, count in RUNS.items():
        compare(scenario, count)
