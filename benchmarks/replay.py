"""Time and memory of `wassprop replay`, on a short log and on one that is ten times as long.

Compiling takes more memory than a replay and would hide its growth, so have the kernels cached.
"""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measure import bare_step_seconds, report
from benchmarks.memory import peak_megabytes
from wassprop_gym.cli import app
from wassprop_gym.files.scenario import load_scenario
from wassprop_gym.runtime.recording import Recorder

EPISODE_ROWS = 1000


def write_log(path: Path, rows: int) -> None:
    """Record the navigation system hovering in free space, with 1% of measurements missed."""
    system, rng = load_scenario("navigation").system, np.random.default_rng(0)
    home, episodes = np.array([1.5, 1.5, 0, 0]), 10
    with Recorder(path, system.state_dim, system.action_dim) as recorder:
        for _ in range(rows // (episodes * EPISODE_ROWS)):
            states = np.tile(home, (EPISODE_ROWS + 1, episodes, 1))
            actions = rng.uniform(-0.1, 0.1, (EPISODE_ROWS, episodes, 2))
            for step, (state, action) in enumerate(zip(states, actions, strict=False)):
                action += 0.5 * (home - state)[:, :2] - 0.5 * state[:, 2:]
                states[step + 1] = system(state, action) + system.noise.center.sample(episodes, rng)
            for visited, applied in zip(states.swapaxes(0, 1), actions.swapaxes(0, 1), strict=True):
                recorder.start(visited[0])
                for action, state in zip(applied, visited[1:-1], strict=False):
                    recorder.step(action, None if rng.random() < 0.01 else state)


def replay(folder: Path, rows: int) -> tuple[float, float]:
    """Return the processor time for each row, and the peak megabytes afterwards."""
    log, bounds = folder / f"log-{rows}.csv", folder / "bounds.csv"
    write_log(log, rows)
    outputs = ["--output", str(bounds), "--plot", str(folder / "timeline.png")]
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = app(["replay", "navigation", str(log), *outputs], standalone_mode=False)
    spent = time.process_time() - start
    assert status == 0, f"the replay ended with status {status}"
    with bounds.open() as stream:
        assert sum(1 for _ in stream) == rows + 1
    return spent / rows, peak_megabytes()


def main(rows: int) -> bool:
    with tempfile.TemporaryDirectory() as name:
        replay(Path(name), 10_000)  # loads the kernels and Matplotlib
        short_time, short_peak = replay(Path(name), rows // 10)
        long_time, long_peak = replay(Path(name), rows)
    report(f"peak megabytes after {rows // 10:,} rows", short_peak)
    report(f"peak megabytes after {rows:,} rows", long_peak)
    report("microseconds for each row", 1e6 * long_time)
    report("  in bare Pendulum-v1 steps", long_time / bare_step_seconds())
    flat = report("memory, long log over short", long_peak / short_peak, at_most=1.1)
    linear = report("time for each row, long log over short", long_time / short_time, at_most=1.3)
    return flat and linear


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000, help="a multiple of 100,000")
    raise SystemExit(not main(parser.parse_args().rows))
