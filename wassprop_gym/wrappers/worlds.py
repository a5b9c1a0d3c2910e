"""Read the state and the specification from an environment as it runs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._base.checks import as_vector
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.regions.shape import Region, Shape
from wassprop_gym.wrappers.infos import Info


@dataclass(frozen=True)
class FromEnv:
    """Read the state or the specification from the environment, as it runs.

    Pass it to a wrapper as `state=` if the observation does not hold the state, or as `spec=` if
    goals and obstacles change. The wrapper calls `g` after each `reset` and `step`.

    Args:
        g: A function `g(env, obs, info)`, where `env` is the environment that the wrapper wraps.
            For `state=` it returns a state, a belief or None (a missed measurement). For `spec=` it
            returns a `ReachAvoid`.

    Notes:
        A new specification needs no compiling, and its number of regions may change. A step's
        action is judged against the specification from before the step, and the report after the
        step speaks of the new one. `Monitor.set_reach_avoid` says when a shield's promise survives
        a change.

        If `g` raises, or returns NaN or the wrong type or size, the wrapper raises an error that
        names `g`, and certifies nothing until the next `reset`.

        In a vector, `g` is called for each environment with its own `env`, `obs` and `info`. In an
        asynchronous one, each worker calls its own copy of `g`. A vector that is not made of single
        environments, such as Gymnasium's own vector `CartPole-v1`, passes itself as `env`. Under
        `AutoresetMode.SAME_STEP` such a vector can be asked only after it has reset, so an
        episode's last state counts as missed unless `g` reads it from `obs` or `info`.

    Example:
        >>> import gymnasium as gym, wassprop_gym as wp
        >>> env = gym.make("Pendulum-v1")
        >>> model = wp.envs.model_of(env)
        >>> exact = wp.FromEnv(lambda env, obs, info: env.unwrapped.state)
        >>> env = wp.SafetyMonitor(env, model.system, model.spec, state=exact)
        >>> env.reset(seed=0)[1]["safety"]["mean"].round(2).tolist()
        [0.86, -0.46]
    """

    g: Callable[[Any, Any, Info], Any]

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise TypeError(f"FromEnv needs a function g(env, obs, info), got {self.g!r:.80}")

    def __repr__(self) -> str:
        name, code = getattr(self.g, "__name__", None), getattr(self.g, "__code__", None)
        if name == "<lambda>" and code is not None:
            name += f" at {code.co_filename}:{code.co_firstlineno}"
        return f"FromEnv({name or f'{self.g!r:.120}'})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "FromEnv":
        """Gymnasium copies a wrapper's arguments, and `g` may be a method of a simulator."""
        return self

    def read(self, keyword: str, env: Any, observation: Any, info: Info) -> Any:
        try:
            return self.g(env, observation, info)
        except Exception as error:
            raise RuntimeError(
                f"{keyword}={self} raised {type(error).__name__}: {error}"
            ) from error

    def read_state(self, dim: int, env: Any, observation: Any, info: Info) -> Any:
        """Return a finite state, a belief or None. The state keeps its number type.

        :meta private:
        """
        state, name = self.read("state", env, observation, info), f"the result of state={self}"
        center = state.center if isinstance(state, AmbiguityBall) else state
        if isinstance(center, GaussianMixture):
            as_vector(center.mean, f"the mean of {name}", dim)
        elif state is not None and not np.ma.is_masked(state):
            as_vector(state, name, dim)
        return state

    def read_spec(self, env: Any, observation: Any, info: Info) -> ReachAvoid:
        spec = self.read("spec", env, observation, info)
        if not isinstance(spec, ReachAvoid):
            raise TypeError(f"spec={self} must return a ReachAvoid, got {spec!r:.80}")
        return spec


def _is_copy(new: Region | None, old: Region | None) -> bool:
    if new is None or type(new) is not type(old):
        return new is old
    if not isinstance(new, Shape) or new.of is not None:  # it has a clock, or may read new numbers
        return False
    known = vars(old)
    for name, value in vars(new).items():
        if type(value) is np.ndarray:
            other = known.get(name)
            if other is None or value.shape != other.shape or value.tobytes() != other.tobytes():
                return False
        elif name[0] != "_" and value != known[name]:
            return False
    return True


def repeats(new: ReachAvoid, old: ReachAvoid) -> bool:
    """Tell whether a specification has the same fixed regions, which need not be packed again."""
    if len(new.avoid) != len(old.avoid) or len(new.reach) != len(old.reach):
        return False
    regions = ((*each.reach, *each.avoid, each.stay_in) for each in (new, old))
    return all(map(_is_copy, *regions))


class Reading(NamedTuple):
    """What one environment has said. A part that was not asked for is None."""

    state: Any
    spec: ReachAvoid | None


@dataclass(frozen=True)
class World:
    """The questions that are put to an environment after each `reset` and `step`."""

    state: FromEnv | None
    spec: FromEnv | None
    state_dim: int

    @functools.cached_property
    def speaks(self) -> bool:
        return bool(self.state or self.spec)

    def read(self, env: Any, observation: Any, info: Info) -> Reading:
        return Reading(
            self.state and self.state.read_state(self.state_dim, env, observation, info),
            self.spec.read_spec(env, observation, info) if self.spec else None,
        )
