"""Shield a simulator that has no model: MuJoCo's inverted pendulum, under a random policy.

It needs `pip install "gymnasium[mujoco]"`.

    python examples/learned_model.py [--steps N] [--episodes N]
"""

import argparse

import gymnasium as gym
import numpy as np

import wassprop_gym as wp


def run_at_random(env: gym.Env, seed: int) -> list[dict]:
    """Return the `info` of each step of one episode."""
    env.reset(seed=seed)
    env.action_space.seed(seed)
    infos, done = [], False
    while not done:
        _, _, fell, truncated, info = env.step(env.action_space.sample())
        infos.append(info)
        done = fell or truncated
    return infos


def main(steps: int, episodes: int) -> None:
    bare = gym.make("InvertedPendulum-v5")
    spec = wp.ReachAvoid(stay_in=wp.Box([-0.9, -0.2], [0.9, 0.2], dims=[0, 1]))
    system = wp.learn_system(bare, spec, steps=steps)
    env = wp.SafetyShield(bare, system, spec, backup="auto", horizon="auto")

    print(system.report, end="\n\n")
    print("steps survived: bare  shielded  certified  replaced")
    for seed in range(episodes):
        alone, infos = len(run_at_random(bare, seed)), run_at_random(env, seed)
        certified, replaced = (
            np.mean([info["safety"][key] for info in infos]) for key in ("certified", "intervened")
        )
        print(f"{alone:20}{len(infos):10}{certified:11.1%}{replaced:10.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=20000, help="steps to explore")
    parser.add_argument("--episodes", type=int, default=3)
    main(**vars(parser.parse_args()))
