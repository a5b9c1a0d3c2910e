"""Certificates and sweeps: how the cost grows, and how fast oversized files are refused.

The speed-up needs two idle cores. `--no-speed-up` leaves it out.
"""

import contextlib
import json
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.measure import report, seconds
from wassprop_gym.files.builtin import builtin_scenarios


def store_and_verify(path: Path, name: str, steps: int, **options: Any) -> None:
    wp.save_certificate(wp.load_scenario(name).problem(steps=steps, **options).certify(), path)
    if not wp.verify_certificate(path).valid:
        raise RuntimeError(f"the certificate of {name} does not verify")


def growth_with_steps(folder: Path) -> None:
    cases: list[tuple[str, int, dict[str, Any]]] = [
        ("quadruple-tank", 200, {}),
        ("double-spiral", 20, {}),
        ("double-spiral", 20, {"method": "grid", "cells": 100}),
    ]
    for name, steps, options in cases:
        run = partial(store_and_verify, folder / "steps.json", name, **options)
        run(steps=2)
        ratio = seconds(partial(run, steps=10 * steps)) / seconds(partial(run, steps=steps), 2)
        label = f"{name}, {options.get('method', 'auto')}: time of {10 * steps} / {steps} steps"
        report(label, ratio, at_most=13)


def timed_sweep(points: int, workers: int, table: Path, name: str, **options: Any) -> float:
    """Return the time of a whole sweep, with the start of its workers."""
    problem = wp.load_scenario(name).problem(**options)
    inputs = (problem.system, problem.initial, problem.spec, problem.steps)
    assert isinstance(problem.initial, wp.AmbiguityBall)
    vary = {"x0": problem.initial.center.mean[0] + np.linspace(0, 0.1, points)}
    keywords = {"table": table, "restart": True, "workers": workers, **problem.options}
    return seconds(lambda: wp.sweep(*inputs, vary, **keywords))


def growth_with_points(folder: Path) -> None:
    few, many = (timed_sweep(n, 1, folder / "points.csv", "navigation") for n in (300, 3000))
    report("sweep: time of 3000 / 300 points", many / few, at_most=13)


def speed_up(folder: Path) -> None:
    tables = [folder / "one.csv", folder / "two.csv"]
    timed_sweep(1, 1, tables[0], "switched-upper", cells=4)  # Compile the kernels.
    one = timed_sweep(40, 1, tables[0], "switched-upper", cells=150)
    two = timed_sweep(40, 2, tables[1], "switched-upper", cells=150)
    report("sweep: speed of two workers / one", one / two, at_least=1.6)
    same = tables[0].read_bytes() == tables[1].read_bytes()
    report("sweep: both tables are identical", same, at_least=1)


def refusal_cost(read: Callable[[Path], Any], path: Path, text: str) -> tuple[float, float]:
    """Return the seconds and the megabytes that it takes to refuse a file."""
    path.write_text(text)
    tracemalloc.start()
    start = time.perf_counter()
    with contextlib.suppress(ValueError):
        read(path)
        raise RuntimeError(f"this was not refused: {text[:200]}")
    cost = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return cost


def refusals(folder: Path) -> None:
    scenario = builtin_scenarios()["double-spiral"].read_text()
    scenarios = [
        scenario + "#" * 10**7,
        scenario.replace("[0.1, -0.5]", "[" * 10**5 + "]" * 10**5),
        scenario.replace("mean = [0, 0]", f"mean = {[0] * 20_000}"),
        scenario.replace("steps = 20", "steps = 1_000_000_000"),
        scenario + "[method]\nname = 'grid'\ncells = 1_000_000",
    ]
    store_and_verify(stored := folder / "small.json", "double-spiral", 2)
    document = json.loads(stored.read_text())
    changes: list[dict[str, Any]] = [
        {"steps": 10**12},
        {"method": {"name": "grid", "cells": 10**6}},
        {"dynamics": document["inputs"]["dynamics"] | {"state_dim": 10**9}},
    ]
    certificates = [json.dumps(document | {"inputs": document["inputs"] | c}) for c in changes]
    certificates += [" " * 10**8, "[" * 10**6]
    path = folder / "oversized"
    costs = [refusal_cost(lambda at: wp.load_scenario(at).problem(), path, t) for t in scenarios]
    costs += [refusal_cost(wp.verify_certificate, path, text) for text in certificates]
    slowest, largest = np.max(costs, axis=0)
    report(f"{len(costs)} oversized files: most seconds to refuse one", slowest, at_most=1)
    report(f"{len(costs)} oversized files: most megabytes taken", largest, at_most=30)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        refusals(folder := Path(name))
        growth_with_steps(folder)
        growth_with_points(folder)
        if "--no-speed-up" not in sys.argv:
            speed_up(folder)


if __name__ == "__main__":
    main()
