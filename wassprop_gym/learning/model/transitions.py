"""Recorded steps, checked, and split by episode."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array
from wassprop_gym.dynamics.system_arguments import read_angles

Mask = NDArray[np.bool_]

HELD_OUT_SHARE = 0.3
_FEWEST_EPISODES = 30  # with fewer, they are cut into stretches
_STRETCHES = 100
_GAP = 0.05 * math.tau  # that an angle must leave out, to lie on an arc
_LARGEST = 1e50  # so that products of a few values stay finite


def wrapped(turns: Array) -> Array:
    """Return angles in [-pi, pi]."""
    return turns - math.tau * np.round(turns / math.tau)


@dataclass(frozen=True, eq=False)
class Transitions:
    """One step in each row, in the order of time within an episode."""

    states: Array
    actions: Array
    next_states: Array
    episodes: NDArray[np.intp]
    angles: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: Any) -> "Transitions":
        parts = (self.states, self.actions, self.next_states, self.episodes)
        states, actions, next_states, episodes = (part[rows] for part in parts)
        return Transitions(states, actions, next_states, episodes, self.angles)

    @cached_property
    def inputs(self) -> Array:
        """Rows `[x, u]`."""
        return np.hstack([self.states, self.actions])

    @cached_property
    def changes(self) -> Array:
        """Rows `x' - x`, without the full turn by which an angle wraps."""
        changes = self.next_states - self.states
        changes[:, self.angles] = wrapped(changes[:, self.angles])
        return changes

    @cached_property
    def continues(self) -> Mask:
        """Mark the rows that start where the row before ended."""
        joined = (self.states[1:] == self.next_states[:-1]).all(axis=1)
        return np.append(False, joined & (self.episodes[1:] == self.episodes[:-1]))

    def sample(self, most: int) -> "Transitions":
        """Return at most this many rows, always the same ones."""
        return self[np.sort(np.random.default_rng(0).permutation(len(self))[:most])]

    def pick_episodes(self, share: float) -> Mask:
        """Mark the rows of this share of the episodes, drawn without looking at them."""
        labels = np.random.default_rng(0).permutation(np.unique(self.episodes))
        return np.isin(self.episodes, labels[: max(1, round(share * len(labels)))])


def fewest_transitions(inputs: int) -> int:
    """Return how many steps a fit needs, for this many coordinates of state and action."""
    return max(100, 20 * (inputs + 1))


def _as_table(value: ArrayLike, name: str, rows: int | None = None) -> Array:
    table = as_array(value, name, nan=True)
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or rows not in (None, len(table)):
        raise ValueError(
            f"{name} must have one row for each transition, in the shape "
            f"({'rows' if rows is None else rows}, size), got shape {table.shape}"
        )
    for row, column in np.argwhere(~(np.abs(table) < _LARGEST))[:1]:
        found = "NaN" if np.isnan(table[row, column]) else f"{table[row, column]:g}"
        raise ValueError(
            f"{name} contains {found} in row {row}, column {column}; leave out the transitions "
            "with a missed measurement or a simulation that diverged"
        )
    return table


def _find_angles(before: Array, after: Array) -> list[int]:
    """List the coordinates that stay within one turn, and jump only from one end to the other."""
    jumps = np.abs(after - before)
    wraps = np.abs(jumps - math.tau) < 0.5 * math.pi
    in_turn = np.ptp([before, after], axis=(0, 1)) < math.tau + 1  # a start may not be wrapped
    clear = ((jumps > 0.5 * math.pi) & ~wraps).sum(axis=0) < wraps.sum(axis=0)
    return np.flatnonzero(in_turn & clear).tolist()


def _turn_together(before: Array, after: Array, angles: tuple[int, ...]) -> tuple[Array, Array]:
    """Count each angle from the widest gap in its values, so that an arc is not cut by the wrap."""
    both = np.array([before, after])
    for i in angles:
        values = np.sort(wrapped(both[..., i]), axis=None)
        gaps = np.diff(values, append=values[0] + math.tau)
        middle = values[gaps.argmax()] + gaps.max() / 2 - math.pi if gaps.max() > _GAP else 0.0
        both[..., i] -= math.tau * np.round((both[..., i] - middle) / math.tau)
    return both[0], both[1]


def read_transitions(
    states: ArrayLike,
    actions: ArrayLike | None,
    next_states: ArrayLike,
    episodes: ArrayLike | None = None,
    angles: Iterable[int] | None = None,
) -> Transitions:
    """Check the arrays. Without labels, an episode ends where a row does not continue the last."""
    before = _as_table(states, "states")
    after = _as_table(next_states, "next_states", len(before))
    applied = before[:, :0] if actions is None else _as_table(actions, "actions", len(before))
    if after.shape != before.shape or not before.shape[1]:
        raise ValueError(
            f"states and next_states must have one shape (rows, n), got {before.shape} and "
            f"{after.shape}"
        )
    if len(before) < (needed := fewest_transitions(before.shape[1] + applied.shape[1])):
        raise ValueError(
            f"too few transitions: got {len(before)}, but a state of size {before.shape[1]} and an "
            f"action of size {applied.shape[1]} need at least {needed}; collect more"
        )
    for column in np.flatnonzero(np.ptp(applied, axis=0) == 0):
        raise ValueError(
            f"the action u[{column}] is constant, always {applied[0, column]:g}, so its effect "
            "cannot be learned; record steps in which it varies, or leave it out"
        )
    if (before == after).all():
        raise ValueError(
            "next_states equals states in every row; if they were collected from an array that "
            "the environment reuses, copy it at each step"
        )
    if episodes is None:
        labels = np.cumsum(np.append(False, (before[1:] != after[:-1]).any(axis=1)))
    elif (labels := np.asarray(episodes)).shape != (len(before),) or labels.dtype == bool:
        raise ValueError(
            f"episodes must give each of the {len(before)} transitions the number or name of its "
            f"episode, got {labels.dtype} of shape {labels.shape}"
        )
    found = read_angles(_find_angles(before, after) if angles is None else angles, before.shape[1])
    numbers, (before, after) = (
        np.unique(labels, return_inverse=True)[1],
        _turn_together(before, after, found),
    )
    steps = Transitions(before, applied, after, numbers, found)
    return steps[np.argsort(numbers, kind="stable")]


def with_enough_episodes(steps: Transitions) -> tuple[Transitions, int | None]:
    """Cut episodes that are too few to hold some out into stretches, and return their length."""
    if len(np.unique(steps.episodes)) >= _FEWEST_EPISODES:
        return steps, None
    length = len(steps) // _STRETCHES
    position = np.arange(len(steps)) - np.searchsorted(steps.episodes, steps.episodes)
    return replace(steps, episodes=np.cumsum(position % length == 0)), length
