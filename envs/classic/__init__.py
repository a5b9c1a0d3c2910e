"""Models of Gymnasium's classic-control environments."""

from typing import Any

from .acrobot import Acrobot
from .base import ClassicMap
from .cart_pole import CartPole
from .mountain_car import ContinuousMountainCar, Hill, MountainCar
from .pendulum import Pendulum, pendulum_state

__all__ = ["Acrobot", "CartPole", "ClassicMap", "Hill", "Pendulum", "classic_map", "pendulum_state"]

NAMES = "Pendulum-v1, CartPole-v1, Acrobot-v1, MountainCar-v0 or MountainCarContinuous-v0"


def classic_map(env: Any) -> ClassicMap | None:
    """Return the map of an unwrapped environment, or None if its `step` is not one that we know."""
    for kind in (Pendulum, CartPole, Acrobot, MountainCar, ContinuousMountainCar):
        if kind.describes(env):
            return kind.read(env)
    return None
