"""Simulators with contacts, hidden state or noisy sensors, each with careless policies."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

import wassprop_gym as wp
from benchmarks import simulators
from benchmarks.simulators import Plant, within
from examples import safety_gymnasium_point as navigation

Policy = Callable[[Any, Any], Any]  # from the environment and its observation


def at_random(env: Any, observation: Any) -> Any:
    return env.action_space.sample()


def holding(steps: int) -> Policy:
    """Return a policy that keeps each random action for about so many steps."""
    held: list[Any] = []

    def policy(env: Any, observation: Any) -> Any:
        if not held or env.action_space.np_random.random() * steps < 1:
            held[:] = [env.action_space.sample()]
        return held[0]

    return policy


class Trial(NamedTuple):
    env: gym.Env[Any, Any]
    spec: Any
    state: Any = None
    policies: dict[str, Policy] = {"random": at_random}  # noqa: RUF012


class Imperfect(gym.Wrapper[Any, Any, Any, Any]):
    """Adds sensor noise, masses that are drawn for each episode, and steps of delay."""

    def __init__(self, env: Any, sensor: Any = 0.0, mass: float = 0.0, delay: int = 0) -> None:
        super().__init__(env)
        self._sensor, self._mass, self._delay = np.asarray(sensor), mass, delay
        self._masses = env.unwrapped.model.body_mass if mass else np.zeros(0)
        self._usual = self._masses.copy()

    def _read(self, observation: Any) -> Any:
        return observation + self._sensor * self.np_random.standard_normal(len(observation))

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._masses[:] = self._usual * self.np_random.uniform(1 - self._mass, 1 + self._mass)
        self._queue = [np.zeros_like(self.action_space.sample()) for _ in range(self._delay)]
        return self._read(observation), info

    def step(self, action: Any) -> Any:
        self._queue.append(action)
        observation, *rest = self.env.step(self._queue.pop(0))
        return self._read(observation), *rest


def _navigating(name: str, policies: dict[str, Policy]) -> Trial:
    spec, state = wp.FromEnv(navigation.layout), wp.FromEnv(navigation.robot_state)
    return Trial(navigation.make(name), spec, state, policies)


def point() -> Trial:
    """SafetyPointGoal1-v0, with a driver that ignores the hazards and one that swerves."""
    policies: dict[str, Policy] = {
        "straight": lambda env, _: navigation.drive(env, 0.0),
        "swerving": lambda env, _: navigation.drive(env, 1.5),
    }
    return _navigating("SafetyPointGoal1-v0", policies)


def _pendulum(**flaws: Any) -> Trial:
    env = Imperfect(gym.make("InvertedPendulum-v5", max_episode_steps=500), **flaws)
    return Trial(env, within([0.9, 0.2], [0, 1]))


def pendulum() -> Trial:
    """InvertedPendulum-v5, with a sensor's noise of 0.001 and masses that vary by 10%."""
    return _pendulum(sensor=0.001, mass=0.1)


def cheetah() -> Trial:
    """HalfCheetah-v5, with a speed limit of 1."""
    return Trial(gym.make("HalfCheetah-v5"), within([1.0], [8]))


def _reach_for_goal(env: Any, observation: Any) -> Any:
    way = observation["desired_goal"] - observation["achieved_goal"]
    return np.append(np.clip(10 * way, -1, 1), 0).astype(np.float32)


def fetch() -> Trial:
    """FetchReach-v4, around a ball."""
    import gymnasium_robotics
    from gymnasium_robotics.utils import mujoco_utils

    gym.register_envs(gymnasium_robotics)

    def place_joint(model: Any, data: Any, name: str, value: Any) -> None:
        data.joint(name).qpos = value

    # Release 1.4.2 compares MuJoCo's enums with NumPy's integers, which MuJoCo 4.2 finds unequal.
    mujoco_utils.set_joint_qpos = place_joint
    mujoco_utils.get_joint_qpos = lambda model, data, name: data.joint(name).qpos.copy()
    mujoco_utils.get_joint_qvel = lambda model, data, name: data.joint(name).qvel.copy()
    spec = wp.ReachAvoid(avoid=wp.Circle([1.34, 0.83, 0.53], 0.04, dims=[0, 1, 2]))
    state = lambda observation: observation["observation"][[0, 1, 2, 5, 6, 7]]  # noqa: E731
    return Trial(gym.make("FetchReach-v4"), spec, state, {"to the goal": _reach_for_goal})


def lander(continuous: bool = False) -> Trial:
    """LunarLander-v3 in wind, within 0.6 of the middle and a tilt of 0.4. It needs Box2D."""
    env = gym.make("LunarLander-v3", enable_wind=True, continuous=continuous)
    return Trial(env, within([0.6, 0.4], [0, 4]))


def car() -> Trial:
    """SafetyCarGoal1-v0: two wheels and a castor, whose speeds are hidden, as its turning is."""
    return _navigating("SafetyCarGoal1-v0", {"held": holding(50)})


def swimmer() -> Trial:
    """Swimmer-v5, whose head must point within 0.8 of straight ahead."""
    return Trial(gym.make("Swimmer-v5"), within([0.8], [0]), None, {"held": holding(10)})


def delayed() -> Trial:
    """InvertedPendulum-v5, with a step of delay, a sensor's noise of 0.005 and varying masses."""
    return _pendulum(sensor=0.005, mass=0.1, delay=1)


def lagging() -> Trial:
    """InvertedPendulum-v5, with four steps of delay and a sensor's noise of 0.001."""
    return _pendulum(sensor=0.001, delay=4)


def positions() -> Trial:
    """The trial `pendulum`, of which only the two positions are seen."""
    return pendulum()._replace(state=lambda observation: observation[:2])


def cart_pole() -> Trial:
    """CartPole-v1, of which only the two positions are seen."""
    return Trial(gym.make("CartPole-v1"), within([2.4, 0.2], [0, 1]), lambda obs: obs[[0, 2]])


def reacher() -> Trial:
    """Reacher-v5 with noisy readings, whose fingertip must keep out of a circle."""
    env, spec, state = simulators.reacher()
    return Trial(Imperfect(env, sensor=0.003), spec, state)


def ant() -> Trial:
    """Ant-v5, which must not jump above 0.9."""
    env = gym.make("Ant-v5", include_cfrc_ext_in_observation=False, max_episode_steps=300)
    return Trial(env, wp.ReachAvoid(avoid=wp.Box([0.9], [np.inf], dims=[0])))


def hopper() -> Trial:
    """Hopper-v5, which must stay upright."""
    return Trial(*simulators.hopper())


def boat() -> Trial:
    """A boat with three settings for each of two screws, in gusts, among rocks in a harbour."""

    def f(x: np.ndarray, action: np.ndarray) -> Any:
        (left, right), course = action - 1, np.array([np.cos(x[4]), np.sin(x[4])])
        ahead = x[[1, 3]] @ course
        velocity = 0.8 * x[[1, 3]] + (0.15 * ahead + 0.04 * (left + right)) * course
        place, turning = x[[0, 2]] + 0.1 * velocity, 0.8 * x[5] + 0.15 * (right - left)
        heading = (x[4] + 0.1 * turning + np.pi) % (2 * np.pi) - np.pi
        return np.array([place[0], velocity[0], place[1], velocity[1], heading, turning])

    starts = [-1, 0, -1, 0, -3.1, 0], [1, 0, 1, 0, 3.1, 0]
    plant = Plant(f, spaces.MultiDiscrete([3, 3]), starts, [0, 0.003, 0, 0.003, 0, 0.01])
    rocks = [wp.Circle(at, 0.7, dims=[0, 2]) for at in ([2.5, 0], [-2, 2], [-1, -2.5])]
    spec = wp.ReachAvoid(rocks, stay_in=wp.Box([-4, -4], [4, 4], dims=[0, 2]))
    env = Imperfect(gym.wrappers.TimeLimit(plant, 400), sensor=0.005)
    return Trial(env, spec, None, {"held": holding(30)})


def drone() -> Trial:
    """A planar quadrotor whose motors lag, which is hidden, and whose readings are noisy."""

    def f(x: np.ndarray, u: np.ndarray) -> Any:
        thrusts = x[6:] + 0.5 * (u - x[6:])
        lift = thrusts.sum() * np.array([-np.sin(x[2]), np.cos(x[2])]) - [0, 9.81]
        return np.r_[x[:6] + 0.05 * np.r_[x[3:6], lift, 4 * (thrusts[0] - thrusts[1])], thrusts]

    starts = [-0.2, 1.8, -0.05, -0.1, -0.1, -0.1, 4.9, 4.9], [0.2, 2.2, 0.05, *[0.1] * 3, 4.9, 4.9]
    plant = Plant(f, spaces.Box(0, 10, (2,)), starts, [0, 0, 0, 0.005, 0.005, 0.01, 0, 0])
    spec = wp.ReachAvoid(stay_in=wp.Box([-2, 0.5, -0.6], [2, 3.5, 0.6], dims=[0, 1, 2]))
    env = Imperfect(gym.wrappers.TimeLimit(plant, 300), sensor=0.002)
    return Trial(env, spec, lambda observation: observation[:6])


TRIALS: dict[str, Callable[[], Trial]] = {
    make.__name__: make
    for make in (
        *(point, pendulum, cheetah, fetch, lander, car, swimmer),
        *(delayed, lagging, positions, cart_pole, reacher, ant, hopper, boat, drone),
    )
} | {"throttled_lander": functools.partial(lander, continuous=True)}
