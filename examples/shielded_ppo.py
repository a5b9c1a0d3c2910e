"""Train PPO on the navigation task under the shield. Needs Stable-Baselines3."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO

from wassprop_gym import envs
from wassprop_gym.sb3 import SafetyCallback, deterministic_policy

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=50_000, help="how long to train")
steps = parser.parse_args().steps

# PPO learns from the actions that it proposed, so to it the shield is part of the environment.
# The penalty teaches it not to lean on the shield.
env = envs.shield(gym.make("wassprop/Navigation-v0"), episode_risk=0.01, penalty=0.05)
callback = SafetyCallback()
model = PPO("MlpPolicy", env, n_steps=min(steps, 2048), seed=0, verbose=1)
model.learn(steps, callback=callback)
print(f"{callback.violations} violations in {len(callback.episodes)} training episodes")

# Without the shield, a monitor can look ahead under the trained policy itself.
env = envs.monitor(gym.make("wassprop/Navigation-v0"), policy=deterministic_policy(model))
_, info = env.reset(seed=0)
print(f"risk of the policy's first 10 steps: at most {info['safety']['risk']:.2g}")
