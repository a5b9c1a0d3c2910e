"""Certify ARCH-COMP's plants with neural controllers, in continuous time and with noise.

FOLDER holds a controller NAME.onnx for each plant. They are those of the folder `benchmarks/` in
github.com/verivital/ARCH-COMP2025, at commit 77879ff. Each time includes reading the network and
tracing, but not compiling kernels.
"""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.arch_plants import PLANTS, Plant
from benchmarks.measure import report

_SLOW = ("docking", "cartpole")


def certify(plant: Plant, file: Path, deviation: float, **options: Any) -> wp.Certificate:
    """The noise's radius is a tenth of its deviation."""
    network, zeros = wp.load_onnx(file), np.zeros(plant.starts.size)
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(zeros, deviation**2), deviation / 10)
    system = wp.System(wp.ode(plant.derivative, plant.dt), noise, action_dim=plant.action_dim)

    def policy(x: Any) -> Any:
        return network(plant.reads(x)) - plant.offset

    return wp.certify(system, plant.starts, plant.spec, plant.steps, policy=policy, **options)


def _compile_kernels() -> None:
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal([0], 1e-4), 1e-3)
    system = wp.System(wp.ode(np.sin, 0.1), noise)
    wp.certify(system, wp.Box([0], [2]), wp.ReachAvoid(wp.Box([2.1], [3])), 5, time_limit=np.inf)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.arch", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PLANTS)}")
    parser.add_argument("--deviation", type=float, default=1e-5, help="of the noise (1e-5)")
    parser.add_argument("--time-limit", type=float, default=55.0, help="in seconds (55)")
    options = parser.parse_args()
    options.names = options.names or list(PLANTS)
    for name in options.names:
        if name not in PLANTS or not (options.folder / f"{name}.onnx").is_file():
            parser.error(f"{name} must be a known plant, with {name}.onnx in {options.folder}")
    return options


def main() -> bool:
    options, verdicts, seconds = _arguments(), {}, {}
    _compile_kernels()
    print("plant        property  verdict  pieces  substeps  seconds  of CPU  published seconds")
    for name in options.names:
        plant, began, used = PLANTS[name], time.perf_counter(), time.process_time()
        file = options.folder / f"{name}.onnx"
        found = certify(plant, file, options.deviation, time_limit=options.time_limit)
        verdicts[name], seconds[name] = found.verdict, time.perf_counter() - began
        assert found.system.flow is not None
        print(
            f"{name:<13}{str(plant.holds).lower():<10}{found.verdict:<9}"
            f"{max(found.record.cuts.count(-1), 1):>6}{found.system.flow.substeps:>10}"
            f"{seconds[name]:>9.1f}{time.process_time() - used:>8.1f}  {plant.published}",
            flush=True,
        )
        if not found.holds:
            print(f"    {found.reason}")
    true = [name for name in verdicts if PLANTS[name].holds]
    false = [name for name in verdicts if name not in true]
    quick = [seconds[name] for name in true if name not in _SLOW]
    proved, refuted = (
        [verdicts[n] == v for n in names] for names, v in ((true, "proved"), (false, "refuted"))
    )
    met = [
        report(f"true properties proved, of {len(true)}", sum(proved), at_least=len(true) - 1),
        report(f"false properties refuted, of {len(false)}", sum(refuted), at_least=len(false)),
        report("the most seconds", max(seconds.values()), at_most=60),
        report("the same for a true one but docking and cartpole", max(quick or [0]), at_most=10),
    ]
    if "tora" in verdicts:
        limit = wp.ReachAvoid(stay_in=wp.Box([-np.inf], [0.82], dims=[0]))
        plant, file = PLANTS["tora"]._replace(spec=limit), options.folder / "tora.onnx"
        found = certify(plant, file, options.deviation)
        print(f"tora with x[0] <= 0.82, which fails only between steps: {found.reason}")
        met.append(not found.holds)
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
