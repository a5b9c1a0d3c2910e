"""Call `FromEnv` functions for each environment of a vector."""

import copy
import uuid
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import iterate

from wassprop_gym.distributions import GaussianMixture
from wassprop_gym.wrappers.infos import Info, Mask, row_of, to_numpy
from wassprop_gym.wrappers.members import each_member, has_members
from wassprop_gym.wrappers.worlds import Reading, World


def _snapshot(state: Any) -> Any:
    if isinstance(state, list | tuple):
        return [*map(_snapshot, state)]
    return state.detach().clone() if hasattr(state, "detach") else copy.deepcopy(state)


class _Reader:
    """Lives on a member. As its `step`, it reads an episode's last step before the reset.

    It keeps copies, since the reset may overwrite the arrays that hold the state.
    """

    def __init__(self, member: gym.Env[Any, Any], world: World) -> None:
        self.member, self.world = member, world
        self.earlier_step = vars(member).get("step")
        self.last: Reading | Exception | None = None

    def __call__(self, action: Any) -> Any:
        member, step = self.member, self.earlier_step
        result = step(action) if step else type(member).step(member, action)
        if result[2] or result[3]:
            result = copy.deepcopy(result[0]), *result[1:]
            try:
                state, spec = self.world.read(member, result[0], result[4])
                self.last = Reading(_snapshot(state), spec)
            except Exception as error:  # raising here would end a worker
                self.last = error
        return result


def _install(member: Any, key: str, world: World, resets_at_once: bool) -> None:
    if key not in vars(member):
        setattr(member, key, _Reader(member, world))
        if resets_at_once:
            member.step = getattr(member, key)
    getattr(member, key).world = world


def _read(member: Any, key: str, seen: tuple[Any, Info] | None) -> Reading | None:
    return seen and getattr(member, key).world.read(member, *seen)


def _read_last(member: Any, key: str, ended: bool) -> Any:
    last = getattr(member, key).last if ended else None
    if isinstance(last, Exception):
        raise last
    return last


class MemberWorlds:
    """`resets_at_once` says that a member has already been reset when its last step is returned."""

    def __init__(self, env: VectorEnv, resets_at_once: bool) -> None:
        self._env, self._resets_at_once = env, resets_at_once
        self._keys = [f"_wassprop_reader_{uuid.uuid4().hex}"] * env.num_envs
        self._world: World | None = None

    def ask(self, world: World) -> None:
        """Set the functions to call."""
        if has_members(self._env) and (self._world or world.speaks or self._resets_at_once):
            count = self._env.num_envs
            columns = self._keys, [world] * count, [self._resets_at_once] * count
            each_member(self._env, _install, *columns)
        self._world = world if self._world or world.speaks else None

    def read(self, chosen: Mask, observations: Sequence[Any], info: Info) -> list[Any]:
        """Return a `Reading` of each chosen environment as it is now, and None for the others."""
        seen = [
            (observations[env], row_of(info, env)) if wanted else None
            for env, wanted in enumerate(chosen.tolist())
        ]
        if has_members(self._env):
            return each_member(self._env, _read, self._keys, seen)
        assert self._world is not None
        return [each and self._world.read(self._env, *each) for each in seen]

    def read_last(
        self, ended: Mask, observations: Sequence[Any], info: Info, now: tuple[Any, Info]
    ) -> list[Any]:
        """Do `read` for the last step of the episodes that have just been replaced.

        A vector without members can only be asked after its reset. If the answer is the one that
        it gives `now`, it is of the new start, and the last state counts as missed.
        """
        if has_members(self._env):
            return each_member(self._env, _read_last, self._keys, ended.tolist())
        starts = self.read(ended, list(iterate(self._env.observation_space, now[0])), now[1])
        return [
            Reading(None, None) if last and _is_same(last.state, start.state) else last
            for last, start in zip(self.read(ended, observations, info), starts, strict=True)
        ]


def _is_same(first: Any, second: Any) -> bool:
    means = (getattr(each, "center", each) for each in (first, second))
    one, other = (each.mean if isinstance(each, GaussianMixture) else each for each in means)
    return one is not None and np.array_equal(to_numpy(one), to_numpy(other))
