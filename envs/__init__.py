"""Ready environments, and ready models of Gymnasium's classic-control environments.

`monitor(env)` and `shield(env)` wrap any of them, single or vector, with the `Model` that
`model_of(env)` returns. `ProcessNoise` makes the classic ones stochastic.

Importing `wassprop_gym` registers two tasks with obstacles, `wassprop/Navigation-v0` and
`wassprop/Quadrotor-v0`. It also registers five systems without actions:
`wassprop/QuadrupleTank-v0`, `wassprop/DoubleSpiral-v0`, `wassprop/AuthorsSpiral-v0`,
`wassprop/NNPendulum-v0` and `wassprop/Switched-v0`. Each of those simulates a `Benchmark`, and
passes its keywords to the function of the same name, such as `quadruple_tank`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium as gym

if TYPE_CHECKING:
    from .classic import pendulum_state
    from .classic_wrappers import ProcessNoise, StartUpright
    from .model import Model
    from .navigation import NavigationEnv, straight_to_goal
    from .paper import (
        Benchmark,
        authors_spiral,
        double_spiral,
        nn_pendulum,
        quadruple_tank,
        switched,
    )
    from .ready import model_of, monitor, shield
    from .residuals import collect_residuals

__all__ = [
    "Benchmark",
    "Model",
    "NavigationEnv",
    "ProcessNoise",
    "StartUpright",
    "authors_spiral",
    "collect_residuals",
    "double_spiral",
    "model_of",
    "monitor",
    "nn_pendulum",
    "pendulum_state",
    "quadruple_tank",
    "shield",
    "straight_to_goal",
    "switched",
]

_MODULES = {
    "classic": ("pendulum_state",),
    "classic_wrappers": ("ProcessNoise", "StartUpright"),
    "model": ("Model",),
    "navigation": ("NavigationEnv", "straight_to_goal"),
    "paper": (
        "Benchmark",
        "authors_spiral",
        "double_spiral",
        "nn_pendulum",
        "quadruple_tank",
        "switched",
    ),
    "ready": ("model_of", "monitor", "shield"),
    "residuals": ("collect_residuals",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _register(name: str, entry_point: str, steps: int) -> None:
    # In a checkout, tools may import this folder a second time, as `envs`.
    if (key := f"wassprop/{name}-v0") not in gym.registry:
        gym.register(key, f"wassprop_gym.envs.{entry_point}", max_episode_steps=steps)


_register("Navigation", "navigation:NavigationEnv", 300)
_register("Quadrotor", "quadrotor:QuadrotorEnv", 500)
_register("QuadrupleTank", "paper_envs:QuadrupleTankEnv", 20)
_register("DoubleSpiral", "paper_envs:DoubleSpiralEnv", 20)
_register("AuthorsSpiral", "paper_envs:AuthorsSpiralEnv", 20)
_register("NNPendulum", "paper_envs:NNPendulumEnv", 20)
_register("Switched", "paper_envs:SwitchedEnv", 12)
