"""Look through the wrappers beneath ours, also those inside a vector's members."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper

from wassprop_gym.wrappers.action_layout import leaves
from wassprop_gym.wrappers.effects import Effect, effects_of, is_gymnasiums
from wassprop_gym.wrappers.members import each_member, has_members
from wassprop_gym.wrappers.worlds import FromEnv

Covers = str | type | Iterable[str | type]

_WHOLE_STEP = "if one step of system describes env with it on, say so with covers=[{name!r}]"
_MENDS = {
    Effect.OBSERVATION: "pass a state= that gives the state from the changed observation",
    Effect.DELAY: "pass state=FromEnv(...); or, " + _WHOLE_STEP,
    Effect.ACTION: _WHOLE_STEP,
    Effect.REPEAT: _WHOLE_STEP,
}


@dataclass(frozen=True)
class Survey:
    """What lies beneath a monitor."""

    changes: tuple[tuple[str, Effect], ...]  # by the name of the wrapper
    number_types: frozenset[np.dtype[Any]]  # all that an observation has passed through
    action_space: spaces.Space[Any]  # of one environment, with the limits that a wrapper clips to
    time_limit: int | None
    autoresets: bool  # some single environment is wrapped in `Autoreset`
    counters: frozenset[str]  # the wrappers that keep statistics of episodes


def layers(env: Any) -> Iterator[Any]:
    """Yield the wrappers from the outside in, and then the environment."""
    yield env
    if isinstance(env, gym.Wrapper | VectorWrapper):
        yield from layers(env.env)


def space_of(layer: Any, name: str) -> Any:
    """Return the "action" or "observation" space of one environment."""
    prefix = "single_" if isinstance(layer, VectorEnv) else ""
    return getattr(layer, f"{prefix}{name}_space")


def _effects(layer: Any) -> set[Effect]:
    if isinstance(layer, gym.Wrapper | VectorWrapper) or has_members(layer):
        # Gymnasium vectorises many wrappers by keeping a single one.
        kept = getattr(layer, "wrapper", None) if _is_stock(layer) else None
        return effects_of(kept if isinstance(kept, gym.Wrapper) else layer)
    return set()


def _is_stock(layer: Any) -> bool:
    return type(layer).__module__.startswith("gymnasium.")


def _time_limit(stack: list[Any]) -> int | None:
    limits = [each._max_episode_steps for each in stack if isinstance(each, gym.wrappers.TimeLimit)]
    base = stack[-1]
    declared = getattr(base, "max_episode_steps", getattr(base.spec, "max_episode_steps", None))
    return min(limits, default=declared if isinstance(declared, int) else None)


def _survey_stack(env: Any) -> Survey:
    stack, changes = list(layers(env)), list[tuple[str, Effect]]()
    action_space = space_of(env, "action")
    for layer in stack:
        if is_gymnasiums(layer, "ClipAction") and not _changes_actions(changes):
            action_space = space_of(layer.env, "action")
        found = _effects(layer)
        changes += [(type(layer).__name__, effect) for effect in Effect if effect in found]
    # A wrapper may declare the spaces that the environment beneath it lacks.
    observed = [
        space_of(each, "observation") for each in stack if hasattr(each, "observation_space")
    ]
    return Survey(
        tuple(changes),
        frozenset(leaf.dtype for each in observed for leaf in leaves(each) if leaf.dtype),
        action_space,
        _time_limit(stack),
        any(isinstance(layer, gym.wrappers.Autoreset) for layer in stack),
        frozenset(type(layer).__name__ for layer in stack if _counts_episodes(layer)),
    )


def _counts_episodes(layer: Any) -> bool:
    is_monitor = hasattr(type(layer), "get_episode_rewards")  # of Stable-Baselines3
    return is_monitor or is_gymnasiums(layer, "RecordEpisodeStatistics")


def _changes_actions(changes: Any) -> bool:
    return any(effect is Effect.ACTION for _, effect in changes)


def survey(env: gym.Env[Any, Any] | VectorEnv) -> Survey:
    """Look at every layer of a single or a vector environment."""
    outer = _survey_stack(env)
    if not has_members(env):
        return outer
    assert isinstance(env, VectorEnv)
    inner: list[Survey] = each_member(env, _survey_stack)
    changes = [change for each in (outer, *inner) for change in each.changes]
    action_space = outer.action_space
    if any(each.action_space != inner[0].action_space for each in inner):
        changes.append(("ClipAction", Effect.ACTION))
    elif not _changes_actions(outer.changes):
        action_space = inner[0].action_space
    limits = [each.time_limit or 0 for each in inner]
    return Survey(
        tuple(dict.fromkeys(changes)),
        outer.number_types.union(*(each.number_types for each in inner)),
        action_space,
        max(limits) if all(limits) else None,
        any(each.autoresets for each in inner),
        outer.counters.union(*(each.counters for each in inner)),
    )


def read_covers(covers: Covers) -> list[str]:
    """Return the names of the wrappers that the user's system accounts for."""
    many = isinstance(covers, Iterable) and not isinstance(covers, str)
    given: list[Any] = list(covers) if many else [covers]  # type: ignore[arg-type]
    if not all(isinstance(each, str | type) for each in given):
        raise TypeError(
            f"covers must list wrapper classes or their names, such as ['RepeatAction'], got "
            f"{covers!r:.80}"
        )
    return [each if isinstance(each, str) else each.__name__ for each in given]


def refuse_changes(
    found: Survey, state: Any, covers: list[str], observed: bool = True
) -> list[str]:
    """Refuse the wrappers that make a system untrue, and return those that could not be read.

    `state` is the user's own. Observations matter only if they are `observed`.
    """
    explained = {Effect.OBSERVATION} if state is not None or not observed else set()
    explained |= {Effect.DELAY} if isinstance(state, FromEnv) or not observed else set()
    left = [each for each in found.changes if each[0] not in covers and each[1] not in explained]
    for name, effect in left:
        if effect is not Effect.UNREAD:
            raise ValueError(
                f"env is wrapped in {name}, which {effect.value}, so the bounds would be untrue; "
                "apply that wrapper afterwards, outside the monitor or shield, or "
                + _MENDS[effect].format(name=name)
            )
    return [name for name, _ in left]


def warn_of_unread(names: list[str]) -> None:
    for name in names:
        warnings.warn(
            f"env is wrapped in {name}, which {Effect.UNREAD.value}; apply it afterwards, outside "
            f"the monitor or shield, or {_WHOLE_STEP.format(name=name)}",
            stacklevel=4,
        )


def warn_of_counters(found: Survey) -> None:
    """Warn of the wrappers that miss the episodes which a shield above them ends."""
    for name in sorted(found.counters):
        route = ", as make_vec_env(lambda: SafetyShield(...)) does" * (name == "Monitor")
        warnings.warn(
            f"env is wrapped in {name}, which does not learn of the episodes that end_uncertified "
            f"ends, and so does not count them; apply it afterwards, outside the shield{route}",
            stacklevel=3,
        )
