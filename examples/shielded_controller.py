"""Keep a noisy CartPole-v1 up under a random policy. With --video, record the shielded episodes."""

import argparse

import gymnasium as gym

from wassprop_gym import TubeOverlay, envs

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=500, help="the longest episode")
parser.add_argument("--video", metavar="FOLDER", help="needs pygame and moviepy")
arguments = parser.parse_args()


def make(render_mode: str | None = None) -> gym.Env:
    env = gym.make("CartPole-v1", max_episode_steps=arguments.steps, render_mode=render_mode)
    return envs.ProcessNoise(env)


def run(name: str, env: gym.Env) -> None:
    env.action_space.seed(0)
    env.reset(seed=0)
    steps, done = 0, False
    while not done:
        _, _, terminated, truncated, info = env.step(env.action_space.sample())
        steps, done = steps + 1, terminated or truncated
    env.close()
    safety = info["safety"]
    replaced, promised = safety.get("interventions", 0), safety.get("episode_certified", False)
    print(f"{name}: lasted {steps} steps, {replaced} actions replaced, promise kept: {promised}")


run("monitor only", envs.monitor(make(), horizon="auto"))
shielded = envs.shield(make("rgb_array" if arguments.video else None), episode_risk=0.01)
if arguments.video:
    shielded = gym.wrappers.RecordVideo(TubeOverlay(shielded), arguments.video)
run("with the shield", shielded)
