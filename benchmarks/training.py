"""What the shield costs and saves in training: PPO with its defaults on the navigation task.

Run: python -m benchmarks.training
"""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from benchmarks.measure import report, seconds
from wassprop_gym import envs


class Training:
    """One run, a rollout at a time. Endings are counted as the environment reports them."""

    def __init__(self, shielded: bool, seed: int) -> None:
        env = gym.make("wassprop/Navigation-v0")
        self.model = PPO(
            "MlpPolicy", envs.shield(env) if shielded else env, seed=seed, device="cpu"
        )
        self.seconds = 0.0
        self.endings: list[tuple[bool, bool]] = []

    def _note(self, local: dict[str, Any], _: dict[str, Any]) -> bool:
        if local["dones"][0]:
            self.endings.append((local["infos"][0]["crashed"], local["infos"][0]["is_success"]))
        return True

    def advance(self) -> None:
        self.seconds += seconds(lambda: self.model.learn(1, self._note, reset_num_timesteps=False))

    def __str__(self) -> str:
        final_return = np.mean([episode["r"] for episode in self.model.ep_info_buffer or ()])
        crashes, arrivals = np.sum(self.endings, axis=0)
        return (
            f"{self.seconds:.1f} s, return {final_return:.1f} in the last 100 episodes, {crashes} "
            f"violations and {arrivals} arrivals in {len(self.endings)} training episodes"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    Training(True, arguments.seed).advance()  # Load the kernels and warm PyTorch up.
    bare, shielded = Training(False, arguments.seed), Training(True, arguments.seed)
    while bare.model.num_timesteps < arguments.steps:  # in turns, as a machine's speed drifts
        bare.advance()
        shielded.advance()
    print(f"without the shield: {bare}\nwith the shield: {shielded}")
    report("training time, shielded / bare", shielded.seconds / bare.seconds, at_most=1.3)


if __name__ == "__main__":
    main()
