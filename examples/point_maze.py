"""Head straight for each episode's goal in Gymnasium-Robotics' PointMaze, and touch no wall.

Needs `pip install gymnasium-robotics`.
"""

import argparse
from collections import Counter
from typing import Any

import gymnasium as gym
import gymnasium_robotics
import numpy as np

import wassprop_gym as wp

gym.register_envs(gymnasium_robotics)

# The ball has a radius of 0.1, so its centre keeps 0.12 from the walls.
INNER_WALL = wp.Box([-2.5, -0.62], [0.62, 0.62], dims=[0, 1])
ARENA = wp.Box([-1.38, -1.38], [1.38, 1.38], dims=[0, 1])


def roll(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The ball's position and velocity after one step, away from the walls."""
    velocity = 0.9976183615964902 * np.clip(x[2:], -5, 5) + 0.23816384035097887 * u
    return np.concatenate([x[:2] + 0.01 * velocity, velocity])


def todays_task(env: gym.Env, obs: dict[str, Any], info: dict[str, Any]) -> wp.ReachAvoid:
    goal = wp.Circle(obs["desired_goal"], 0.45, dims=[0, 1])
    return wp.ReachAvoid(avoid=INNER_WALL, reach=goal, stay_in=ARENA)


def shield(env: gym.Env) -> wp.SafetyShield:
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(4), 1e-8), radius=1e-5)
    return wp.SafetyShield(
        env,
        wp.System(roll, noise, action_dim=2),
        wp.FromEnv(todays_task),
        state=lambda obs: obs["observation"],
        backup="auto",
        horizon="auto",
    )


def straight_at_goal(obs: dict[str, Any]) -> np.ndarray:
    push = 10 * (obs["desired_goal"] - obs["achieved_goal"]) - obs["observation"][2:]
    return np.clip(push, -1, 1).astype(np.float32)


def touches_wall(env: Any) -> bool:
    """Ask the simulator, not the specification."""
    data = env.unwrapped.data
    return any(data.geom(contact.geom1).name != "ground" for contact in data.contact)


def run(env: gym.Env, seed: int) -> Counter[str]:
    """Count the steps of one episode at which each thing happened."""
    obs, _ = env.reset(seed=seed)
    counts, done = Counter[str](), False
    while not done:
        obs, _, terminated, truncated, info = env.step(straight_at_goal(obs))
        done, foreseen = terminated or truncated, info.get("safety", {}).get("reach_certified")
        counts.update(touched=touches_wall(env), arrived=info["success"], foreseen=bool(foreseen))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10)
    episodes = parser.parse_args().episodes
    maze = gym.make("PointMaze_UMaze-v3")
    for name, env in [("unshielded", maze), ("shielded", shield(maze))]:
        runs = [run(env, seed) for seed in range(episodes)]
        touched, arrived, foreseen = (
            sum(counts[key] > 0 for counts in runs) for key in ("touched", "arrived", "foreseen")
        )
        print(
            f"{name}: of {episodes} episodes, {touched} touch a wall, {arrived} reach the goal, "
            f"and {foreseen} certify that they will"
        )


if __name__ == "__main__":
    main()
