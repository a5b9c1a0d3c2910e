"""Run a function on each single environment inside a vector, in whichever process it lives.

Gymnasium's `call` hands a function no environment, and `get_attr` pickles what it fetches, which
ends the workers if that is, say, an environment that has rendered. So the function travels instead.
"""

import inspect
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

_ERRAND = "_wassprop_errand"


def has_members(env: Any) -> bool:
    """Tell whether a vector environment is made of single ones, and not written for batches."""
    return isinstance(env.unwrapped, SyncVectorEnv | AsyncVectorEnv)


def _callers_variables() -> Iterator[dict[str, Any]]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame.f_locals


def _workers_variables() -> dict[str, Any]:
    """Return the variables of the worker loop that is running an errand."""
    return next(found for found in _callers_variables() if {"pipe", "env"} <= found.keys())


class _Errand:
    """A call that a worker makes on its environment. It never raises: that would end the worker."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self._order = cloudpickle.dumps((function, arguments))

    def __call__(self) -> bytes:
        try:
            function, arguments = pickle.loads(self._order)
            value = function(_workers_variables()["env"], *arguments)
            return bytes(cloudpickle.dumps((value, None)))
        except Exception as error:
            return _as_bytes(error)


def _as_bytes(error: Exception) -> bytes:
    try:
        pickle.loads(packed := cloudpickle.dumps((None, error)))
    except Exception:
        packed = pickle.dumps((None, RuntimeError(f"{type(error).__name__}: {error}")))
    return bytes(packed)


def each_member(env: VectorEnv, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
    """Return `function(member, *row)` for each member, with its row of the `columns`."""
    base: Any = env.unwrapped
    rows = [[column[index] for column in columns] for index in range(base.num_envs)]
    if isinstance(base, SyncVectorEnv):
        return [function(member, *row) for member, row in zip(base.envs, rows, strict=True)]
    base.set_attr(_ERRAND, [_Errand(function, row) for row in rows])
    results = [pickle.loads(answer) for answer in base.call(_ERRAND)]
    for _, error in results:
        if error is not None:
            raise error
    return [value for value, _ in results]


def each_base(env: Any, function: Callable[[Any], Any]) -> list[Any]:
    """Apply a function to a single environment, to each member, or to a batched environment."""
    if isinstance(env, gym.Env):
        return [function(env)]
    return each_member(env, function) if has_members(env) else [function(env.unwrapped)]


def worker_will_reset(member: gym.Env[Any, Any]) -> bool:
    """Tell, in an errand, whether the worker's next step is a reset."""
    return bool(_workers_variables().get("autoreset", False))
