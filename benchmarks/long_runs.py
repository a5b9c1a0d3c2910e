"""The infinite horizon, and the speed of `quantized`. Run `python -m benchmarks.long_runs`."""

import pickle
import sys
import time
import tracemalloc

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import bare_step_seconds, report, seconds
from benchmarks.oracles import adversaries
from wassprop_gym import envs
from wassprop_gym.methods.auto import AutoStep
from wassprop_gym.methods.quantized.step import QuantizedStep

STEPS = 10_000
WINDOW = 1000
TRACED = 200
NO_ACTION = np.zeros(0)


def settles(name: str, benchmark: envs.Benchmark, method: type) -> tuple[list[bool], np.ndarray]:
    """Take the steps without keeping the balls, and compare the last ones with early ones."""
    step, ball = method(benchmark.system, NO_ACTION, NO_ACTION, 10), benchmark.initial
    radii, times, peaks, sizes = np.empty(STEPS), np.empty(STEPS), [], []
    for index in range(STEPS):
        if index in (WINDOW - TRACED, STEPS - TRACED):
            tracemalloc.start()
        start = time.process_time()
        ball = step(ball, NO_ACTION)
        radii[index], times[index] = ball.radius, time.process_time() - start
        if index + 1 in (WINDOW, STEPS):
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            sizes.append(len(pickle.dumps((step, ball))))
    early, late = slice(WINDOW, 2 * WINDOW), slice(-WINDOW - TRACED, -TRACED)
    report(f"{name}: radius at step {STEPS:,}", radii[-1])
    ratios = {
        "largest radius": (radii[-WINDOW:].max() / radii[early].max(), 1.02),
        "time per step": (np.quantile(times[late], 0.1) / np.quantile(times[early], 0.1), 1.3),
        "working memory": (peaks[1] / peaks[0], 1.3),
        "memory kept": (sizes[1] / sizes[0], 1.05),
    }
    met = [report(f"{name}: {k}, late / early", v, at_most=most) for k, (v, most) in ratios.items()]
    return met, radii


def proposition_4(tank: envs.Benchmark, method: str) -> float:
    """Return `(r_w + eps) / (1 - L)`, with `eps` the largest cost of a step from a late centre."""
    system = tank.system
    gain = np.linalg.norm(system(np.eye(system.state_dim)), 2)
    steps = (
        wp.propagate(system, wp.AmbiguityBall(ball.center, 0), 1, method=method)[1]
        for ball in wp.propagate(system, tank.initial, 500, method=method)[100:]
    )
    return float(max(ball.radius for ball in steps) / (1 - gain))


def ends_inside(name: str, benchmark: envs.Benchmark, most: float | None) -> list[bool]:
    system, dim = benchmark.system, benchmark.system.state_dim
    ball = wp.invariant_ball(system)
    rivals = [
        *adversaries.standard_adversaries(dim, np.random.default_rng(0)).values(),
        adversaries.shift(np.ones(dim)),
        adversaries.cross(np.eye(dim)[0], 0, system.noise.radius),
    ]
    runs = (adversaries.simulate(system, benchmark.initial, 300, r, size=10_000) for r in rivals)
    reached = max(adversaries.least_distance(states[-1], ball.center) for states, _ in runs)
    return [
        report(f"{name}: radius of invariant_ball", ball.radius, at_most=most),
        report(f"{name}: best adversary's distance from its centre", reached, at_most=ball.radius),
    ]


def main() -> bool:
    tank, spiral = envs.quadruple_tank(), envs.double_spiral()
    run = seconds(lambda: wp.propagate(tank.system, tank.initial, 20, method="quantized"), 10)
    met = [report("tank, quantized: step / bare step", run / 20 / bare_step_seconds(), at_most=500)]
    for name, method in (("auto", AutoStep), ("quantized", QuantizedStep)):
        flat, radii = settles(f"tank, {name}", tank, method)
        limit = proposition_4(tank, name) * (1 + 1e-9)
        met += [*flat, report(f"tank, {name}: limit (Proposition 4)", radii[-1], at_most=limit)]
    met += settles("spiral, auto", spiral, AutoStep)[0]
    return all(met + ends_inside("tank", tank, 0.15) + ends_inside("spiral", spiral, None))


if __name__ == "__main__":
    sys.exit(not main())
