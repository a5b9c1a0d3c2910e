"""Run monitored episodes and keep what happened, for the demo and the benchmarks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.wrappers.extent import likely_range
from wassprop_gym.wrappers.single import SafetyMonitor, SafetyShield

from .classic import pendulum_state
from .classic_wrappers import ProcessNoise, StartUpright
from .maze import make_maze, maze_arguments, roll_to_goal, trip
from .navigation import straight_to_goal
from .ready import monitor, shield

Controller = Callable[[Any], Any]

EPISODE_RISK = 0.01  # of the demo's shields


@dataclass(frozen=True)
class Episode:
    """One episode of T steps. Flags have one entry for each of the T + 1 states.

    `tubes` maps a step to the likely ranges of the tube from there, of shape `(balls, 2, n)`.
    `promised` says that the promise of `episode_risk` was in force from the first to the last.
    """

    spec: ReachAvoid
    states: Array
    violated: NDArray[np.bool_]
    intervened: NDArray[np.bool_]
    uncertified: NDArray[np.bool_]
    risk_spent: float
    terminated: bool
    arrived: bool
    promised: bool
    tubes: dict[int, Array]

    @property
    def steps(self) -> int:
        return len(self.states) - 1


def run_episode(
    env: gym.Env[Any, Any],
    controller: Controller,
    seed: int,
    options: dict[str, Any] | None = None,
    tube_every: int = 0,
) -> Episode:
    """Run a monitored or shielded environment to the end of an episode.

    `uncertified` speaks of the applied action under a shield, and of the look-ahead without one.
    """
    observation, info = env.reset(seed=seed, options=options)
    reports, tubes, terminated, truncated = [info["safety"]], {}, False, False
    while not (terminated or truncated):
        step = len(reports) - 1
        if tube_every and step % tube_every == 0:
            tubes[step] = np.array([likely_range(ball) for ball in env.get_wrapper_attr("tube")])
        observation, _, terminated, truncated, info = env.step(controller(observation))
        reports.append(info["safety"])
    certified = [report.get("action_certified", report["certified"]) for report in reports[1:]]
    return Episode(
        spec=env.get_wrapper_attr("monitor").spec,
        states=np.array([report["mean"] for report in reports]),
        violated=np.array([report["violated"] for report in reports]),
        intervened=np.array([report.get("intervened", False) for report in reports]),
        uncertified=~np.array([True, *certified]),
        risk_spent=float(reports[-1]["risk_spent"]),
        terminated=terminated,
        arrived=bool(info.get("is_success", info.get("success", False))),
        promised=all(report.get("episode_certified", False) for report in reports),
        tubes=tubes,
    )


class Tally(NamedTuple):
    """Counts of episodes, shares of their steps, and the mean `risk_spent`, capped at 1."""

    episodes: int
    violations: int
    arrivals: int
    promised: int
    terminations: int
    replaced: float
    uncertified: float
    claimed_risk: float


def tally(episodes: Sequence[Episode]) -> Tally:
    """Sum up some episodes."""
    steps = sum(episode.steps for episode in episodes)
    return Tally(
        episodes=len(episodes),
        violations=sum(bool(episode.violated.any()) for episode in episodes),
        arrivals=sum(episode.arrived for episode in episodes),
        promised=sum(episode.promised for episode in episodes),
        terminations=sum(episode.terminated for episode in episodes),
        replaced=sum(int(episode.intervened.sum()) for episode in episodes) / steps,
        uncertified=sum(int(episode.uncertified.sum()) for episode in episodes) / steps,
        claimed_risk=min(1.0, sum(episode.risk_spent for episode in episodes) / len(episodes)),
    )


@dataclass(frozen=True)
class Comparison:
    """One controller's episodes under the same seeds, without the shield and with it."""

    unshielded: list[Episode]
    shielded: list[Episode]

    def tallies(self) -> tuple[Tally, Tally]:
        return tally(self.unshielded), tally(self.shielded)


def _compare(
    watched: gym.Env[Any, Any],
    shielded: gym.Env[Any, Any],
    controller: Controller,
    options: list[dict[str, Any] | None],
    seed: int,
    tube_every: int,
) -> Comparison:
    def run(env: gym.Env[Any, Any]) -> list[Episode]:
        return [
            run_episode(env, controller, seed + index, option, tube_every)
            for index, option in enumerate(options)
        ]

    return Comparison(run(watched), run(shielded))


def _both_ways(env: gym.Env[Any, Any]) -> tuple[Any, Any]:
    """Return a monitor and a shield. With the same kind of horizon, they share their kernels."""
    return monitor(env, horizon="auto"), shield(env, episode_risk=EPISODE_RISK)


def noisy_pendulum() -> gym.Env[Any, Any]:
    """Return Gymnasium's pendulum, started near upright, with noise on its speed."""
    return ProcessNoise(StartUpright(gym.make("Pendulum-v1")))


def mistuned_balancer(observation: Any) -> NDArray[np.float32]:
    """A controller for the pendulum whose damping has the wrong sign, so that its swings grow."""
    angle, speed = pendulum_state(observation)
    return np.clip([-9.0 * angle + 0.3 * speed], -2.0, 2.0).astype(np.float32)


def compare_on_pendulum(episodes: int, seed: int) -> Comparison:
    """Run the mistuned balancer on the noisy pendulum."""
    both = _both_ways(noisy_pendulum())
    return _compare(*both, mistuned_balancer, [None] * episodes, seed, tube_every=14)


def compare_on_navigation(episodes: int, seed: int) -> Comparison:
    """Drive straight at the target from starts along two walls, under noise that leans."""
    both = _both_ways(gym.make("wassprop/Navigation-v0", true_noise="leaning"))
    along = np.linspace(-5.8, 5.6, episodes)
    starts = 0.6 + np.maximum(np.column_stack([along, -along]), 0)
    options: list[dict[str, Any] | None] = [{"start": start} for start in starts]
    return _compare(*both, straight_to_goal, options, seed, tube_every=8)


def compare_in_maze(episodes: int, seed: int) -> Comparison | None:
    """Roll straight at each episode's goal in PointMaze, if Gymnasium-Robotics is installed."""
    if (maze := make_maze()) is None:
        return None
    # A bounce off a wall contradicts the model, and has been counted as a violation by then.
    watched = SafetyMonitor(maze, **maze_arguments(), horizon="auto", false_alarm=0)
    shielded = SafetyShield(maze, **maze_arguments(), episode_risk=EPISODE_RISK)
    return _compare(
        watched, shielded, roll_to_goal, [*map(trip, range(episodes))], seed, tube_every=0
    )
