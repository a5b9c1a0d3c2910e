"""The shields of the examples on PointMaze and highway-env, judged by the simulators themselves."""

import argparse
from collections import Counter
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.measure import report
from examples import highway, point_maze

_GOAL_RADIUS = 0.45


def _brakes_into_goal(env: Any, obs: dict[str, Any], steps: int) -> bool:
    """Tell whether the backup takes the ball to the observed goal within so many steps."""
    state = obs["observation"]
    for _ in range(steps):
        state = point_maze.roll(state, env.backup(state))
        if np.linalg.norm(state[:2] - obs["desired_goal"]) <= _GOAL_RADIUS:
            return True
    return bool(np.linalg.norm(obs["achieved_goal"] - obs["desired_goal"]) <= _GOAL_RADIUS)


def _maze_episode(env: Any, seed: int) -> Counter[str]:
    obs, _ = env.reset(seed=seed)
    counts, done = Counter[str](), False
    while not done:
        obs, _, terminated, truncated, info = env.step(point_maze.straight_at_goal(obs))
        done, safety = terminated or truncated, info["safety"]
        foreseen = safety["reach_certified"]
        counts.update(
            steps=1,
            touched=point_maze.touches_wall(env),
            arrived=info["success"],
            certified=safety["action_certified"],
            foreseen=foreseen,
            wrong=foreseen and not _brakes_into_goal(env, obs, safety["lookahead"]),
        )
    return counts


def maze(episodes: int) -> None:
    bare = gym.make("PointMaze_UMaze-v3")
    runs = [point_maze.run(bare, seed) for seed in range(episodes)]
    print(f"PointMaze_UMaze-v3, {episodes} episodes")
    for key, words in (("touched", "touch a wall"), ("arrived", "reach the goal")):
        report(f"unshielded: episodes that {words}", sum(run[key] > 0 for run in runs))
    env = point_maze.shield(bare)
    runs = [_maze_episode(env, seed) for seed in range(episodes)]
    total = sum(runs, Counter[str]())
    report("episodes that touch a wall", sum(run["touched"] > 0 for run in runs), at_most=0)
    report("episodes that reach the goal", sum(run["arrived"] > 0 for run in runs))
    report("episodes with reach_certified", sum(run["foreseen"] > 0 for run in runs))
    report("steps with reach_certified, but not for their goal", total["wrong"], at_most=0)
    report("share of steps certified", total["certified"] / total["steps"])


class Moment(NamedTuple):
    """One step on the highway. Each car has a row: how far it is ahead and aside, and its speed."""

    cars: np.ndarray
    certified: bool
    assumptions_hold: bool


def _moment(env: Any, safety: dict[str, Any]) -> Moment:
    ego, cars = env.unwrapped.vehicle, env.unwrapped.road.vehicles
    rows = [[*(car.position - ego.position), car.velocity[0]] for car in cars if car is not ego]
    return Moment(np.array(rows), safety["action_certified"], safety["assumptions_hold"])


def explain_crash(moments: list[Moment]) -> str:
    """Name the assumption that broke, from the last step at which an action was certified.

    The crash itself contradicts the model, so the last moment tells only which car was hit.
    """
    *before, last = moments
    hit = np.linalg.norm(last.cars[:, :2], axis=1).argmin()
    step = max((k for k, moment in enumerate(before) if moment.certified), default=0)
    track = np.array([moment.cars[hit] for moment in before[max(step - 1, 0) :]])
    (ahead, aside, _), closing = track[0], abs(track[0, 1]) - abs(track[-1, 1])
    if not all(moment.assumptions_hold for moment in before):
        cause = "our car left its model"
    elif closing > 0.1:
        cause = "a car cut in, where the regions keep each car in its lane"
    elif ahead <= 0:
        cause = "a car hit us from behind, where no region stands"
    elif (-np.diff(track[:, 2]) > highway.BRAKING + 1e-6).any():
        cause = "a car braked harder than its region"
    else:
        cause = "UNEXPLAINED"
    return (
        f"{cause} ({ahead:.1f} m ahead and {abs(aside):.1f} m aside at the last certified step, "
        f"{len(before) - step} before the crash)"
    )


def _highway_episode(env: Any, seed: int) -> Counter[str]:
    env.reset(seed=seed)
    rng, counts, moments, done = np.random.default_rng(seed), Counter[str](), [], False
    while not done:
        _, _, terminated, truncated, info = env.step(highway.reckless(env, rng))
        done, off_road = terminated or truncated, not env.unwrapped.vehicle.on_road
        moments.append(_moment(env, info["safety"]))
        counts.update(steps=1, speed=info["speed"], crashed=info["crashed"], off_road=off_road)
        counts.update(certified=moments[-1].certified)
    if counts["crashed"]:
        print(f"  seed {seed}: {explain_crash(moments)}", flush=True)
    return counts


def road(episodes: int, steering: bool) -> None:
    bare = highway.make(steering)
    runs = [highway.run(bare, seed) for seed in range(episodes)]
    print(f"highway-fast-v0, {episodes} episodes, {'with' if steering else 'without'} steering")
    for key, words in (("crashed", "crash"), ("off_road", "leave the road")):
        report(f"unshielded: share that {words}", sum(run[key] > 0 for run in runs) / episodes)
    env = (highway.shield_steering if steering else highway.shield_throttle)(bare)
    runs = [_highway_episode(env, seed) for seed in range(episodes)]
    total = sum(runs, Counter[str]())
    crashes, speed, certified = (None, None, None) if steering else (0.05, 21, 0.95)
    report("share that crash", sum(run["crashed"] > 0 for run in runs) / episodes, at_most=crashes)
    report("share that leave the road", sum(run["off_road"] > 0 for run in runs) / episodes)
    report("mean speed, in m/s", total["speed"] / total["steps"], at_least=speed)
    report("share of steps certified", total["certified"] / total["steps"], at_least=certified)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["maze", "throttle", "steering"])
    parser.add_argument("--full", action="store_true", help="100 episodes on the highway, not 10")
    arguments = parser.parse_args()
    if arguments.only in (None, "maze"):
        maze(100)
    for name in ("throttle", "steering"):
        if arguments.only in (None, name):
            road(100 if arguments.full else 10, name == "steering")


if __name__ == "__main__":
    main()
