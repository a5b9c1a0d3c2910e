"""Our shields beside cbfpy's safety filter: time, crashes and progress, in one process.

Run: python -m benchmarks.cbf [--episodes 1000]

The first run installs cbfpy and JAX into `build/cbfpy`, and leaves this environment as it is.
"""

import argparse
import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.cbf.calls import compare_calls
from benchmarks.cbf.tasks import NAVIGATION, PENDULUM, Env, Outcome, Task, play, score
from wassprop_gym import envs
from wassprop_gym.envs.navigation import TRUE_NOISES

_CHECKOUT = Path(__file__).parents[2]
_PEER = "cbfpy[elastiqp]==0.1.0"
_ADVISED = {  # by cbfpy, for speed and precision on a CPU
    "JAX_PLATFORMS": "cpu",
    "JAX_ENABLE_X64": "1",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}


def _provide_peer() -> None:
    folder = _CHECKOUT / "build" / "cbfpy"
    if not (folder / "cbfpy").exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-warn-conflicts"]
        places = ["--target", str(folder), "--constraint", str(_CHECKOUT / "constraints.txt")]
        subprocess.run([*pip, *places, _PEER], check=True)
    sys.path.append(str(folder))
    os.environ.update(_ADVISED)


def _filters(task: Task, episodes: int) -> dict[str, Callable[[str], Env]]:
    from benchmarks.cbf.barriers import Peer

    def shield(true_noise: str, **options: Any) -> Any:
        return envs.shield(task.make(true_noise), state=task.state, **options)

    peer, filters = Peer(task), dict[str, Callable[[str], Env]](none=task.make)
    for name, known in (("nominal noise", TRUE_NOISES[:1]), ("all three", TRUE_NOISES)):
        tuning = peer.tune(known, 3 * episodes)
        print(f"cbfpy, tuned on {name}: {tuning}", flush=True)
        filters[f"cbfpy, tuned on {name}"] = functools.partial(peer.wrap, tuning=tuning)
    filters["shield, horizon=10"] = functools.partial(shield, horizon=10)
    filters["shield"] = shield
    return filters


def compare(task: Task, episodes: int) -> None:
    """All filters take each seed in turn, so that a drift of the machine's speed is shared."""
    print(f"\n{task.title}", flush=True)
    filters = _filters(task, episodes)
    runs = {
        (name, true_noise): play(task, [make(true_noise)], range(episodes + 1))
        for name, make in filters.items()
        for true_noise in TRUE_NOISES
    }
    outcomes: dict[tuple[str, str], list[Outcome]] = {key: [] for key in runs}
    for index, each_run in enumerate(zip(*runs.values(), strict=True)):
        for key, outcome in zip(runs, each_run, strict=True):
            outcomes[key] += [outcome] if index else []  # the first one warms up
    print(f"{'filter':<32}{f'crashes in {episodes}: ' + ', '.join(TRUE_NOISES):>42}", end="")
    print(f"{'progress':>10}{'step, us':>10}")
    for name in filters:
        own = [outcomes[name, true_noise] for true_noise in TRUE_NOISES]
        crashes = ", ".join(str(score(each).crashes) for each in own)
        whole = score([outcome for each in own for outcome in each])
        print(f"{name:<32}{crashes:>42}{whole.progress:>10.4g}{whole.seconds * 1e6:>10.0f}")
    if task is NAVIGATION:
        compare_calls(filters["cbfpy, tuned on all three"]("nominal"), episodes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=100, help="for each noise")
    episodes = parser.parse_args().episodes
    _provide_peer()
    for task in (NAVIGATION, PENDULUM):
        compare(task, episodes)


if __name__ == "__main__":
    main()
