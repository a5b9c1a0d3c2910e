"""What `_shortcuts.py` gains over Numba's documented road: the first compile, and a step."""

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
print(compiled, np.median(times), env.step(np.zeros(1, np.float32))[-1]["wassprop"]["risk"])
"""


def _first_start(plain: bool) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        options = {"NUMBA_CACHE_DIR": cache, "WASSPROP_PLAIN_NUMBA": str(int(plain))}
        output = subprocess.check_output([sys.executable, "-c", _PROGRAM], env=os.environ | options)
    return [float(word) for word in output.split()]


def main() -> None:
    quick, plain = _first_start(plain=False), _first_start(plain=True)
    report("first start (CPU seconds)", quick[0])
    report("  by the documented road, over that", plain[0] / quick[0])
    report("monitored step by the documented road, over the usual", plain[1] / quick[1])
    report("relative difference of their risks", abs(plain[2] / quick[2] - 1), at_most=1e-9)


if __name__ == "__main__":
    main()
