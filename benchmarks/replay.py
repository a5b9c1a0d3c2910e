"""Time and memory of `wassprop replay` in each format, on a log and on one ten times as long.

With `--against`, also the cost of reading a row, over that in another release.

Each format has a process of its own. Compiling would hide any growth, so have the kernels cached.
"""

import argparse
import contextlib
import gzip
import json
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import report

EPISODE_ROWS = 1000
FORMATS = ("csv", "parquet", "gz", "h5", "mcap")
NAMES = ("x0", "x1", "x2", "x3", "u0", "u1")
BAG_FLAGS = ["--states", "/state", "--actions", "/command"]
# It uses only the command line, so that another release can run it too.
REPLAYER = """
import contextlib, gc, io, json, resource, sys, time
from wassprop_gym.cli import app
for arguments in map(json.loads, sys.stdin):
    gc.collect()
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = app(arguments, standalone_mode=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    print(json.dumps([status, time.process_time() - start, peak / unit]), flush=True)
"""
READER = """
import sys, time
from pathlib import Path
from wassprop_gym.cli.log_options import LogOptions
for name in sys.stdin:
    start = time.process_time()
    rows = sum(len(block.states) for block in LogOptions().open(Path(name.strip())))
    print((time.process_time() - start) / rows, flush=True)
"""
ROUNDS = 7


def hover(rows: int) -> np.ndarray:
    """Return rows `[x, u]` of the navigation system in free space, with 1% of the states missed."""
    from wassprop_gym import load_scenario

    system, rng = load_scenario("navigation").system, np.random.default_rng(0)
    home, table = np.array([1.5, 1.5, 0, 0]), np.empty((rows // EPISODE_ROWS, EPISODE_ROWS, 6))
    state = np.tile(home, (len(table), 1))
    for step in range(EPISODE_ROWS):
        action = 0.5 * ((home - state)[:, :2] - state[:, 2:])
        action += rng.uniform(-0.1, 0.1, action.shape)
        table[:, step] = np.hstack([state, action])
        table[rng.random(len(table)) < 0.01 * (step > 0), step, :4] = np.nan
        state = system(state, action) + system.noise.center.sample(len(table), rng)
    return table.reshape(rows, 6)


def write_bag(path: Path, table: np.ndarray) -> None:
    from mcap_ros2.writer import Writer

    with path.open("wb") as stream, Writer(stream) as writer:
        vector = writer.register_msgdef("robot/msg/Vector", "float64[] data")
        count = writer.register_msgdef("std_msgs/msg/Int32", "int32 data")
        for at, row in enumerate(table):
            now = at * 10**8
            if at % EPISODE_ROWS == 0:
                writer.write_message("/episode", count, {"data": at // EPISODE_ROWS}, now)
            writer.write_message("/state", vector, {"data": row[:4].tolist()}, now)
            writer.write_message("/command", vector, {"data": row[4:].tolist()}, now)


def write_logs(folder: Path, rows: int, formats: list[str]) -> None:
    import h5py
    import pyarrow as pa
    import pyarrow.parquet as pq

    table, stem = hover(rows), folder / str(rows)
    episode, step = np.divmod(np.arange(rows), EPISODE_ROWS)
    with open(f"{stem}.csv", "w") as stream:
        stream.write(",".join(["episode", *NAMES]) + "\n")
        for label, row in zip(episode, table, strict=True):
            stream.write(f"{label},{','.join(map(repr, row.tolist()))}\n".replace("nan", ""))
    columns = {"episode": episode, **dict(zip(NAMES, table.T, strict=True))}
    pq.write_table(pa.table(columns), f"{stem}.parquet")
    with h5py.File(f"{stem}.h5", "w") as file:
        file["observations"], file["actions"] = table[:, :4], table[:, 4:]
        file["timeouts"] = step == EPISODE_ROWS - 1
    if "gz" in formats:
        with open(f"{stem}.csv", "rb") as plain, gzip.open(f"{stem}.gz", "wb", 1) as packed:
            shutil.copyfileobj(plain, packed)
    if "mcap" in formats:
        write_bag(Path(f"{stem}.mcap"), table)


class Replayer:
    """A process that replays the logs of one format."""

    def __init__(self, python: str, folder: Path, suffix: str) -> None:
        self._folder, self._suffix = folder, suffix
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([python, "-c", REPLAYER], cwd=folder, text=True, **pipes)
        self(EPISODE_ROWS)  # loads the kernels and Matplotlib

    def __call__(self, rows: int) -> tuple[float, float]:
        """Return the processor's seconds, and the peak megabytes so far."""
        assert self.process.stdin and self.process.stdout
        command = ["replay", "navigation", f"{rows}.{self._suffix}", "--output", "bounds.csv"]
        command += BAG_FLAGS * (self._suffix == "mcap")
        print(json.dumps(command), file=self.process.stdin, flush=True)
        status, seconds, peak = json.loads(self.process.stdout.readline())
        assert status == 0, f"the replay ended with status {status}"
        with (self._folder / "bounds.csv").open() as stream:
            written = sum(1 for _ in stream) - 1
        # In a bag, a missed state is a gap, which has no row.
        assert written == rows or (self._suffix == "mcap" and 0.98 * rows <= written < rows)
        return seconds, peak


def measure(python: str, folder: Path, suffix: str, rows: int) -> tuple[float, float, float]:
    """Return what one more row costs, and the peak megabytes after the short and the long log."""
    replay = Replayer(python, folder, suffix)
    with replay.process:
        (short, low), (long, high) = replay(rows // 10), replay(rows)
    return (long - short) / (rows - rows // 10), low, high


def reading(pythons: list[str], path: Path) -> np.ndarray:
    """Return each release's seconds for a row, as the medians of alternating rounds."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        commands = ([python, "-c", READER] for python in pythons)
        readers = [
            stack.enter_context(subprocess.Popen(c, cwd=path.parent, **pipes)) for c in commands
        ]
        costs = []
        for reader in readers * (ROUNDS + 1):  # the first round imports
            assert reader.stdin and reader.stdout
            print(path, file=reader.stdin, flush=True)
            costs.append(float(reader.stdout.readline()))
    return np.median(np.reshape(costs, (-1, len(pythons)))[1:], axis=0)


def main(rows: int, formats: list[str], against: str | None) -> bool:
    met = []
    with tempfile.TemporaryDirectory() as name:
        # A child starts with the peak memory of its parent, which must therefore stay small.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            for size in (EPISODE_ROWS, rows // 10, rows):
                pool.submit(write_logs, Path(name), size, formats).result()
        for suffix in sorted({"csv", "parquet"} & {*formats}) if against else ():
            ours, theirs = reading([sys.executable, str(against)], Path(name, f"{rows}.{suffix}"))
            report(f"{suffix}: microseconds to read a row", 1e6 * ours)
            met.append(report("  over the other release's", ours / theirs, at_most=0.5))
        for suffix in formats:
            cost, low, high = measure(sys.executable, Path(name), suffix, rows)
            report(f"{suffix}: microseconds to replay a row", 1e6 * cost)
            report(f"  peak megabytes after {rows:,} rows", high)
            met.append(report(f"  over those after {rows // 10:,}", high / low, at_most=1.1))
    return all(met)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000, help="a multiple of 10,000")
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    parser.add_argument("--against", metavar="PYTHON", help="the interpreter of another release")
    options = parser.parse_args()
    against = options.against and str(Path(options.against).absolute())
    raise SystemExit(not main(options.rows, options.formats, against))
