"""Shield Safety-Gymnasium's `SafetyPointGoal1-v0`, with no model and no backup given.

Release 1.0.0 pins an old Gymnasium and an old MuJoCo, so `make` loads its tasks beside today's:

    pip install "gymnasium[mujoco]" pyyaml xmltodict
    pip install --no-deps safety-gymnasium==1.0.0
"""

import argparse
import dataclasses
import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any
from unittest import mock

import gymnasium as gym
import numpy as np

import wassprop_gym as wp


def _empty_module(name: str) -> Any:
    """Register a module without running its code."""
    found = importlib.util.find_spec(name)
    if found is None:
        raise ImportError("run: pip install --no-deps safety-gymnasium==1.0.0 xmltodict pyyaml")
    return sys.modules.setdefault(name, importlib.util.module_from_spec(found))


def _import_builder() -> None:
    _empty_module("safety_gymnasium")  # its __init__ registers tasks with Gymnasium 0.28
    _empty_module("safety_gymnasium.bases")
    decorate = dataclasses.dataclass

    def allowing_arrays(cls: type) -> type:  # Python 3.11 refuses an array as a default
        for name, value in list(vars(cls).items()):
            if isinstance(value, np.ndarray) and name in cls.__annotations__:
                setattr(cls, name, dataclasses.field(default_factory=value.copy))
        return decorate(cls)

    def dataclass(cls: Any = None, **options: Any) -> Any:
        is_theirs = getattr(cls, "__module__", "").startswith("safety_gymnasium")
        return allowing_arrays(cls) if is_theirs else decorate(cls, **options)

    with mock.patch("dataclasses.dataclass", dataclass):
        agent = _empty_module("safety_gymnasium.bases.base_agent")
        source = Path(agent.__file__).read_text()  # MuJoCo now wants an integer for a joint
        exec(source.replace(".jnt(joint_id)", ".jnt(joint_id.item())"), vars(agent))
        importlib.import_module("safety_gymnasium.builder")


def make(name: str = "SafetyPointGoal1-v0") -> gym.Env:
    """Return a task of the Point or the Car robot. Its `step` has six values."""
    if "safety_gymnasium.builder" not in sys.modules:
        _import_builder()
    robot = "Car" if name.startswith("SafetyCar") else "Point"
    return sys.modules["safety_gymnasium.builder"].Builder(name, config={"agent_name": robot})


def robot_state(env: Any, obs: Any = None, info: Any = None) -> np.ndarray:
    """Place, heading, velocity and, for the Point robot, turning rate."""
    task = env.unwrapped.task
    robot, heading = task.agent, np.arctan2(task.agent.mat[1, 0], task.agent.mat[0, 0])
    return np.array([*robot.pos[:2], heading, *robot.vel[:2], task.data.qvel[2]])


def layout(env: Any, obs: Any = None, info: Any = None) -> wp.ReachAvoid:
    """The hazards of this episode."""
    hazards = env.unwrapped.task.hazards
    return wp.ReachAvoid([wp.Circle(at[:2], hazards.size, dims=[0, 1]) for at in hazards.pos])


def drive(env: Any, swerve: float = 1.5) -> np.ndarray:
    """Head for the goal, and swerve near a hazard that lies ahead, but never brake."""
    task, x = env.unwrapped.task, robot_state(env)
    place, velocity = complex(*x[:2]), complex(*x[3:5])
    goal = complex(*task.goal.pos[:2]) - place
    gaps = np.array([complex(*at[:2]) for at in task.hazards.pos]) - place
    bearings = goal / abs(goal) / (gaps / abs(gaps))  # of the goal, seen along each gap
    ahead = np.maximum(bearings.real, 0) * (abs(gaps) < abs(goal) + 0.1)
    urgency = swerve * ahead * np.exp(-5 * np.maximum(abs(gaps) - 0.25, 0))
    aside = (np.where(bearings.imag < 0, -1j, 1j) - 0.5) * gaps / abs(gaps)
    course = goal / abs(goal) + urgency @ aside
    error = np.angle((course / abs(course) - 0.7 * velocity) * np.exp(-1j * x[2]))
    return np.array([abs(error) < 0.6, np.clip(3 * error, -1, 1)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--steps", type=int, help="to learn from; by default as many as needed")
    parser.add_argument("--swerve", type=float, default=1.5, help="0 ignores the hazards")
    options = parser.parse_args()

    env, spec, state = make(), wp.FromEnv(layout), wp.FromEnv(robot_state)
    system = wp.learn_system(env, spec, state=state, steps=options.steps)
    print(system.report)
    shielded = wp.SafetyShield(env, system, spec, state=state)
    for name, each in [("Unshielded", env), ("Shielded", shielded)]:
        found = wp.evaluate(each, lambda obs: drive(env, options.swerve), options.episodes)
        print(f"\n{name}:\n{found}")


if __name__ == "__main__":
    main()
