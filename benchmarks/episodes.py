"""How much room `episode_risk` leaves to work in.

Run: python -m benchmarks.episodes [--scale 0.1]
"""

import argparse
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

import wassprop_gym as wp
from benchmarks.measure import report
from benchmarks.oracles.cart import manual_cart
from wassprop_gym import envs
from wassprop_gym.envs.episodes import Controller, noisy_pendulum

RISK = 0.01


def run(env: Any, count: int, act: Controller | None = None) -> dict[str, Any]:
    """Run seeded episodes, by default of a random policy. Return a list of values for each key."""
    env.action_space.seed(0)
    found: dict[str, list[Any]] = {}
    for seed in range(count):
        (observation, info), ended, steps = env.reset(seed=seed), False, []
        while not ended:
            promised = info["safety"]["episode_certified"]
            action = act(observation) if act else env.action_space.sample()
            observation, _, terminated, truncated, info = env.step(action)
            ended, safety = terminated or truncated, info["safety"]
            lapse = promised and not (safety["action_certified"] and safety["certified"])
            steps.append((safety["violated"], safety["intervened"], lapse, safety["mean"][0]))
        violated, replaced, lapses, places = np.array(steps).T
        episode = {
            "promised": safety["episode_certified"],
            "failed": violated.any(),
            "arrived": info.get("is_success", False),
            "replaced": replaced.mean(),
            "lapses": lapses.sum(),
            "late": places[len(places) // 2 :].mean(),
        }
        for key, value in episode.items():
            found.setdefault(key, []).append(value)
    return {key: float(np.mean(values)) for key, values in found.items()}


def cart() -> None:
    system, spec = manual_cart()
    for name, backup in (("its own brake", lambda x: -5 * x[1:]), ('backup="auto"', "auto")):
        shield = wp.Shield(system, spec, actions=wp.Box([-1], [1]), backup=backup, horizon="auto")
        rng, path = np.random.default_rng(0), [np.zeros(2)]
        shield.reset(path[0])
        for _ in range(100):
            action = shield.filter([1.0])
            path.append(path[-1] + 0.1 * np.r_[path[-1][1], action] + rng.normal(0, 0.002, 2))
            shield.step(action, path[-1])
        print(f"\nThe manual's cart at full throttle, with {name}")
        report("farthest position; the wall is at 3", np.max(path, axis=0)[0], at_most=3)
        report("top speed", np.max(path, axis=0)[1], at_least=1.2)
        report("last distance from the wall", 3 - path[-1][0], at_most=0.6)


def _show(title: str, result: dict[str, Any], promised: float | None = None) -> None:
    print(f"\n{title}")
    report("episodes with the promise in force to the end", result["promised"], at_least=promised)
    report("episodes with a violation", result["failed"], at_most=RISK)
    report("uncertified steps under the promise, for each episode", result["lapses"], at_most=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="the part of the episodes to run")
    options = parser.parse_args()
    few, many = np.maximum(1, options.scale * np.array([100, 500])).astype(int).tolist()
    warnings.filterwarnings("ignore", "episode_risk cannot be promised")
    cart()

    env = envs.shield(noisy_pendulum(), episode_risk=RISK)
    result = run(env, few, lambda _: np.full(1, 2, np.float32))
    _show(f"Noisy Pendulum-v1, a constant torque, {few} episodes", result, 0.9)
    report("mean angle in the second half", result["late"], at_least=0.18)

    result = run(envs.shield(envs.ProcessNoise(gym.make("CartPole-v1")), episode_risk=RISK), many)
    _show(f"Noisy CartPole-v1, a random policy, {many} episodes", result)
    report("actions replaced", result["replaced"], at_most=0.3)

    for radius, risk, count in ((0.001, RISK, many), (0.005, RISK, few // 5), (0.005, 0.2, few)):
        env = envs.shield(
            gym.make("wassprop/Navigation-v0", noise_radius=radius), episode_risk=risk
        )
        result = run(env, max(count, 1), envs.straight_to_goal)
        _show(f"Navigation, noise radius {radius}, episode_risk={risk}, {count} episodes", result)
        report("arrivals", result["arrived"], at_least=0.9 if radius == 0.001 else None)


if __name__ == "__main__":
    main()
