"""Drive highway-env at full throttle, and hit no car. With --steering, also swerve at random.

Needs `pip install highway-env`.
"""

import argparse
from collections import Counter
from typing import Any

import gymnasium as gym
import highway_env
import numpy as np

import wassprop_gym as wp

gym.register_envs(highway_env)

DT = 0.2  # seconds in a step
BRAKING = 1.2  # the most speed that another car loses in a step
GAP = 6.0  # between the centres of two cars, which are 5 m long
TOP_SPEED = 39.5  # above 40 m/s the simulator limits the throttle, and the model does not


def make(steering: bool) -> gym.Env:
    action = {"type": "ContinuousAction", "lateral": steering}
    return gym.make("highway-fast-v0", config={"action": action, "policy_frequency": 5})


def braking_distances(car: Any) -> np.ndarray:
    """How far a car has gone after each step, if it brakes as hard as it can."""
    return DT * np.cumsum(np.maximum(car.velocity[0] - BRAKING * np.arange(35), 0))


def small_noise(dim: int) -> wp.AmbiguityBall:
    return wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(dim), 1e-8), radius=1e-5)


def cars_ahead(env: Any, obs: Any, info: dict[str, Any]) -> wp.ReachAvoid:
    """Stay behind every car that is in our lane, or partly so."""
    ego = env.unwrapped.vehicle
    cars = [
        wp.Moving(wp.Box(car.position[0] - GAP, np.inf, dims=[0]), braking_distances(car)[:, None])
        for car in env.unwrapped.road.vehicles
        if car.position[0] > ego.position[0] and abs(car.position[1] - ego.position[1]) < 3.5
    ]
    return wp.ReachAvoid(avoid=cars, stay_in=wp.Box(-np.inf, TOP_SPEED, dims=[1]))


def shield_throttle(env: gym.Env) -> gym.Env:
    def along(env: Any, obs: Any, info: dict[str, Any]) -> list[float]:
        return [env.unwrapped.vehicle.position[0], env.unwrapped.vehicle.speed]

    system = wp.System(lambda x, u: [x[0] + DT * x[1], x[1] + u[0]], small_noise(2), action_dim=1)
    return wp.SafetyShield(
        env, system, wp.FromEnv(cars_ahead), state=wp.FromEnv(along), backup="auto", horizon="auto"
    )


def bicycle(x: np.ndarray, u: np.ndarray) -> list[Any]:
    """The state is the position along and across the road, the heading and the speed."""
    along, across, heading, speed = x
    slip = np.arctan(np.tan(np.pi / 4 * u[1]) / 2)
    return [
        along + DT * speed * np.cos(heading + slip),
        across + DT * speed * np.sin(heading + slip),
        heading + DT * speed * np.sin(slip) / 2.5,
        speed + u[0],
    ]


def brake_and_straighten(x: np.ndarray) -> np.ndarray:
    return np.clip(np.array([-0.5 * x[3], -0.8 * x[2]]), -1, 1)


def lanes_taken(env: Any, obs: Any, info: dict[str, Any]) -> wp.ReachAvoid:
    """A car takes its lane, and the one that it heads for, until we have left it well behind."""
    ego, cars = env.unwrapped.vehicle, []
    for car in env.unwrapped.road.vehicles:
        if car is not ego and -2 * GAP < car.position[0] - ego.position[0] < 200:
            left, right = sorted([car.position[1], 4.0 * car.target_lane_index[2]])
            lane = wp.Box([car.position[0] - GAP, left - 2.8], [np.inf, right + 2.8], dims=[0, 1])
            cars.append(wp.Moving(lane, np.outer(braking_distances(car), [1, 0])))
    road = wp.Box([-1, -0.2, -np.inf], [9, 0.2, TOP_SPEED], dims=[1, 2, 3])
    return wp.ReachAvoid(avoid=cars, stay_in=road)


def shield_steering(env: gym.Env) -> gym.Env:
    def pose(env: Any, obs: Any, info: dict[str, Any]) -> list[float]:
        ego = env.unwrapped.vehicle
        return [*ego.position, ego.heading, ego.speed]

    # A car can stand still at any heading, so a derived backup would brake without straightening.
    return wp.SafetyShield(
        env,
        wp.System(bicycle, small_noise(4), action_dim=2),
        wp.FromEnv(lanes_taken),
        state=wp.FromEnv(pose),
        backup=brake_and_straighten,
        horizon=45,
    )


def reckless(env: Any, rng: np.random.Generator) -> np.ndarray:
    return np.array([1, rng.uniform(-0.1, 0.1)], np.float32)[: env.action_space.shape[0]]


def run(env: Any, seed: int) -> Counter[str]:
    """Count the steps of one episode at which each thing happened, and sum the speeds."""
    env.reset(seed=seed)
    rng, counts, done = np.random.default_rng(seed), Counter[str](), False
    while not done:
        _, _, terminated, truncated, info = env.step(reckless(env, rng))
        done, off_road = terminated or truncated, not env.unwrapped.vehicle.on_road
        counts.update(steps=1, speed=info["speed"], crashed=info["crashed"], off_road=off_road)
        counts.update(certified="safety" in info and info["safety"]["action_certified"])
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=5)
    parser.add_argument("--steering", action="store_true")
    arguments = parser.parse_args()
    road, shield = make(arguments.steering), (shield_throttle, shield_steering)[arguments.steering]
    for name, env in [("unshielded", road), ("shielded", shield(road))]:
        runs = [run(env, seed) for seed in range(arguments.episodes)]
        crashed, left = (sum(each[key] > 0 for each in runs) for key in ("crashed", "off_road"))
        total = sum(runs, Counter[str]())
        print(
            f"{name}: of {len(runs)} episodes, {crashed} crash and {left} leave the road, at "
            f"{total['speed'] / total['steps']:.1f} m/s, with "
            f"{total['certified'] / total['steps']:.0%} of steps certified"
        )


if __name__ == "__main__":
    main()
