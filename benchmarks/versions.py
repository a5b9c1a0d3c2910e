"""Time this version beside another installed one, in alternating rounds of one run.

Run: python -m benchmarks.versions --against OTHER/bin/python [ROW ...]
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from benchmarks import workloads
from benchmarks.measure import report
from benchmarks.workloads import Round


class Version:
    """A process that runs workloads on the `wassprop_gym` of some interpreter."""

    def __init__(self, python: str | None = None) -> None:
        command = [python or sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
        pipe = subprocess.PIPE
        self._process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._process.__exit__(*error)

    def run(self, workload: Callable[[], Round]) -> float:
        """Run one round of a workload, which is a function of `benchmarks.workloads`."""
        print(f"{workload.__module__}:{workload.__name__}", file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise RuntimeError(f"{self._process.args[0]} could not run {workload.__name__}")
        return float(json.loads(answer))


class _UseCpuTime(argparse.Action):
    def __call__(self, *_: Any, **__: Any) -> None:
        os.environ[workloads.CPU_TIME] = "1"


class Row(NamedTuple):
    label: str
    workload: Callable[[], Round]
    rounds: int
    slow: bool = False  # it takes minutes, needs no warming up, and its mean counts


ROWS = {
    "monitor": Row("monitored noisy Pendulum-v1 step", workloads.monitored, 31),
    "shield": Row("shielded noisy Pendulum-v1 step", workloads.shielded, 31),
    "forty": Row("monitored step in 40 dimensions", workloads.forty_dimensions, 11),
    "network": Row("monitored step of the pendulum network", workloads.network, 21),
    "jump": Row("monitored step of the double spiral, which jumps", workloads.jumping, 7),
    "vector": Row("monitored step, for each of 256 environments", workloads.vector, 15),
    "training": Row("what the shield adds to a step of PPO", workloads.added_to_training, 24, True),
    "compile": Row("first start, with the compile", workloads.first_start, 1, True),
}


def _times(row: Row, versions: list[Version], rounds: int) -> np.ndarray:
    """Return the seconds of each round on each version. They take turns at going first."""
    times = np.empty((rounds + (not row.slow), len(versions)))
    for index in range(len(times)):
        for which in np.roll(range(len(versions)), index):
            times[index, which] = versions[which].run(row.workload)
    return times.mean(axis=0, keepdims=True) if row.slow else times[1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}, or all")
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--against", metavar="PYTHON", help="the interpreter of another version")
    parser.add_argument(
        "--cpu", action=_UseCpuTime, nargs=0, help="count CPU time, on a machine that is busy"
    )
    arguments = parser.parse_args()
    names = arguments.rows or [name for name, row in ROWS.items() if not row.slow]
    if unknown := set(names) - {*ROWS, "all"}:
        parser.error(f"there is no row {min(unknown)}; choose from {', '.join(ROWS)}")
    with Version() as this, Version(arguments.against) as other:
        versions = [this, other] if arguments.against else [this]
        for row in ROWS.values() if "all" in names else map(ROWS.__getitem__, names):
            if row.workload is workloads.added_to_training:
                for version in versions:
                    version.run(workloads.shielded)  # load the kernels
            times = _times(row, versions, arguments.rounds or row.rounds)
            unit, scale = ("seconds", 1) if times.min() > 1 else ("microseconds", 1e6)
            report(f"{row.label} ({unit})", float(np.median(times[:, 0])) * scale)
            if arguments.against:
                report("  over the other version's", float(np.median(times[:, 0] / times[:, 1])))


if __name__ == "__main__":
    main()
