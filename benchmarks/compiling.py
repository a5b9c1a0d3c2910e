"""What each first use costs in compiling; with `--plain`, what Numba's documented road would."""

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
for wrap, options in (envs.monitor, {}), (envs.shield, {}), (envs.shield, {"episode_risk": 0.01}):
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
    names = "a monitor", "a shield after it", "episode_risk after those"
    for name, time in zip(names, output.split(), strict=True):
        report(f"first use of {name} (CPU seconds)", float(time))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plain", action="store_true")
    if not parser.parse_args().plain:
        return _first_uses()
    quick, plain = _first_start(plain=False), _first_start(plain=True)
    report("first start (CPU seconds)", quick[0])
    report("  by the documented road, over that", plain[0] / quick[0])
    report("monitored step by the documented road, over the usual", plain[1] / quick[1])
    report("relative difference of their risks", abs(plain[2] / quick[2] - 1), at_most=1e-9)


if __name__ == "__main__":
    main()
