"""What each first use costs in compiling; with `--plain`, what plain Numba would."""

import argparse
import os
import subprocess
import sys
import tempfile

from benchmarks.measure import report

_PROGRAM = """
import time
import numpy as np, wassprop_gym as wp
from benchmarks.measure import step_times
from wassprop_gym.envs.episodes import noisy_pendulum
env = wp.envs.monitor(noisy_pendulum())
times = step_times(env, 1)
compiled = time.process_time()
times = step_times(env, 5000)
env.reset(seed=0)
print(compiled, np.median(times), env.step(np.zeros(1, np.float32))[-1]["safety"]["risk"])
"""
_USES = """
import time
from wassprop_gym import envs
from wassprop_gym.envs.episodes import noisy_pendulum
last = 0.0
uses = (envs.shield, {"episode_risk": 0.01}), (envs.shield, {"horizon": 10}), (envs.monitor, {})
for wrap, options in uses:
    env = wrap(noisy_pendulum(), **options)
    env.reset(seed=0)
    env.step(env.action_space.sample())
    print(time.process_time() - last)
    last = time.process_time()
"""


def _first_start(plain: bool) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        options = {"NUMBA_CACHE_DIR": cache, "WASSPROP_PLAIN_NUMBA": str(int(plain))}
        output = subprocess.check_output([sys.executable, "-c", _PROGRAM], env=os.environ | options)
    return [float(word) for word in output.split()]


def _first_uses() -> None:
    with tempfile.TemporaryDirectory() as cache:
        options = os.environ | {"NUMBA_CACHE_DIR": cache}
        output = subprocess.check_output([sys.executable, "-c", _USES], env=options)
    shield, horizon, monitor = map(float, output.split())
    report("first use of a shield (CPU seconds)", shield, at_most=45)
    report("  of one with a fixed horizon, after it", horizon)
    report("  of a monitor, after those", monitor)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", action="store_true")
    if not parser.parse_args().plain:
        return _first_uses()
    quick, plain = _first_start(plain=False), _first_start(plain=True)
    report("first start (CPU seconds)", quick[0])
    report("  on plain Numba, over that", plain[0] / quick[0])
    report("monitored step on plain Numba, over the usual", plain[1] / quick[1])
    report("relative difference of their risks", abs(plain[2] / quick[2] - 1), at_most=1e-9)


if __name__ == "__main__":
    main()
