"""The path bound: what it certifies with no domain, how near adversaries come, and its cost."""

import argparse
from collections.abc import Callable

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks import workloads
from benchmarks.campaign.steep import point
from benchmarks.measure import in_bare_steps, report
from benchmarks.path_systems import LINEAR, STEEP, Walled
from wassprop_gym.methods.path.offline import PathBound

LEVEL = 0.01


def _crossing(risk: Callable[[float], float], low: float, high: float, halvings: int) -> float:
    """Return the factor on the margins at which a falling risk passes the level."""
    for _ in range(halvings):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if risk(middle) <= LEVEL else (middle, high)
    return float((low * high) ** 0.5)


def _compare_margins(name: str, task: Walled, runs: int) -> None:
    system, start, plan = task.system(), point(np.array(task.start)), np.zeros((task.steps, 0))

    def bound(factor: float) -> float:
        spec = wp.ReachAvoid(stay_in=task.walls(factor))
        return float(PathBound(system, spec, plan, LEVEL)(start).risks[-1])

    ours = _crossing(bound, 0.05, 2, 10)
    best = task.attacked(ours / 2, runs)[1]
    theirs = _crossing(lambda factor: task.attacked(factor, runs, best)[0], ours / 4, ours, 6)
    report(f"{name}: least certified margin of x[0]", ours * task.margins[0])
    report(f"{name}: that over the margin of {best}", ours / theirs, at_most=2)


def tightness(runs: int) -> None:
    for name, task in (STEEP | LINEAR).items():
        spec, start = wp.ReachAvoid(stay_in=task.walls()), point(np.array(task.start))
        if name in STEEP:
            found = wp.certify(task.system(), start, spec, task.steps)
            report(f"{name}: risk by certify", found.risk, at_most=LEVEL)
        report(
            f"{name}: risk in a monitor", task.monitor().reset(task.start)["risk"], at_most=LEVEL
        )
        _compare_margins(name, task, runs)


def _seconds_per_reset(task: Walled, horizon: int) -> float:
    monitor, times = task._replace(steps=horizon).monitor(2.0, method="path"), []
    for _ in range(40):
        began = workloads.clock()
        certified = monitor.reset(task.start)["certified"]
        times.append(workloads.clock() - began)
        assert certified
    return float(np.median(times))


def cost() -> None:
    for name, horizon in (("quadrotor", 20), ("spring", 100)):
        short, long = (_seconds_per_reset((STEEP | LINEAR)[name], k * horizon) for k in (1, 4))
        report(f"{name}: time at horizon {4 * horizon} over that at {horizon}", long / short)
    env = wp.envs.monitor(gym.make("wassprop/Quadrotor-v0"))
    hover, verdicts = wp.envs.model_of(env).backup, list[bool]()

    def work() -> float:
        state, _ = env.reset(seed=len(verdicts))
        began = workloads.clock()
        for _ in range(50):
            state, *_, info = env.step(hover(state).astype(np.float32))
            verdicts.append(info["safety"]["certified"])
        return (workloads.clock() - began) / 50

    report("Quadrotor-v0: a monitored step, in bare steps", in_bare_steps(work))
    report(
        "Quadrotor-v0: share of those steps that are certified",
        float(np.mean(verdicts)),
        at_least=1,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paths", description=__doc__)
    parser.add_argument("--only", choices=["tightness", "cost"])
    parser.add_argument("--runs", type=int, default=512, help="pools of 32 paths (default 512)")
    options = parser.parse_args()
    if options.only != "cost":
        tightness(32 * options.runs)
    if options.only != "tightness":
        cost()
