"""What the shield costs and saves in training: PPO with its defaults on the navigation task.

Run: python -m benchmarks.training
"""

import argparse
import time
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from benchmarks.measure import report
from wassprop_gym import envs


class Outcome(NamedTuple):
    seconds: float
    cpu_seconds: float
    episodes: int
    crashes: int
    arrivals: int
    final_return: float


def train(shielded: bool, steps: int, seed: int) -> Outcome:
    """Train, and count endings as the environment reports them. The return is of the last 100."""
    endings = []

    def note(local: dict[str, Any], _: dict[str, Any]) -> bool:
        if local["dones"][0]:
            endings.append((local["infos"][0]["crashed"], local["infos"][0]["is_success"]))
        return True

    env = gym.make("wassprop/Navigation-v0")
    model = PPO("MlpPolicy", envs.shield(env) if shielded else env, seed=seed, device="cpu")
    started, cpu_started = time.perf_counter(), time.process_time()
    model.learn(steps, callback=note)
    times = time.perf_counter() - started, time.process_time() - cpu_started
    returns = [episode["r"] for episode in model.ep_info_buffer or ()]
    crashes, arrivals = np.sum(endings, axis=0)
    return Outcome(*times, len(endings), crashes, arrivals, float(np.mean(returns)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    train(True, 1, arguments.seed)  # Load the kernels and warm PyTorch up.
    bare, shielded = (train(on, arguments.steps, arguments.seed) for on in (False, True))
    for name, outcome in [("without the shield", bare), ("with the shield", shielded)]:
        print(
            f"{name}: {outcome.seconds:.1f} s, final return {outcome.final_return:.1f}, "
            f"{outcome.crashes} violations and {outcome.arrivals} arrivals in "
            f"{outcome.episodes} training episodes"
        )
    report("training time, shielded / bare", shielded.seconds / bare.seconds, at_most=1.3)
    report("the same in CPU time", shielded.cpu_seconds / bare.cpu_seconds)


if __name__ == "__main__":
    main()
