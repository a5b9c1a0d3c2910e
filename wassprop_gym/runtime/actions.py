"""The actions that a controller may take: a box, or a list of numbers."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from wassprop_gym._checks import Array, as_vector
from wassprop_gym._compile import kernel
from wassprop_gym._references import by_reference
from wassprop_gym.regions import Box

# Points per axis of the lattice that the shield searches, by the number of axes.
_LATTICE_SIDES = {1: 17, 2: 15, 3: 5, 4: 3, 5: 3}
_MOST_EXTREMES = 8


@by_reference
class Actions(NamedTuple):
    """`lattice` and `extremes` are in fractions of the way from the lower limits to the upper."""

    limits: Array  # (2, m)
    rest: Array  # (m,): the action nearest to zero
    choices: Array  # the values of a discrete action; empty for a box
    lattice: Array
    extremes: Array
    float32: bool


def box_actions(low: Array, high: Array, *, float32: bool = False) -> Actions:
    dim = len(low)
    extremes = lattice = np.vstack([0.5 + 0.5 * np.eye(dim), 0.5 - 0.5 * np.eye(dim)])
    if dim in _LATTICE_SIDES:
        side = np.linspace(0, 1, _LATTICE_SIDES[dim])
        lattice = np.array(list(itertools.product(side, repeat=dim)))
    if dim in (2, 3):
        extremes = np.vstack([list(itertools.product((0.0, 1.0), repeat=dim)), extremes])
    limits, rest = np.array([low, high], dtype=np.float64), np.clip(np.zeros(dim), low, high)
    return Actions(limits, rest, np.zeros(0), lattice, extremes, float32)


def discrete_actions(values: Array) -> Actions:
    limits = np.array([[values.min()], [values.max()]])
    lattice = (values[:, None] - limits[0]) / (np.ptp(values) or 1.0)
    extremes = lattice if len(values) <= _MOST_EXTREMES else np.array([[0.0], [1.0]])
    return Actions(limits, values[[np.abs(values).argmin()]], values, lattice, extremes, False)


def read_actions(actions: Any, dim: int) -> Actions:
    """Read a `Box`, the values of a discrete action, or None for no limits."""
    if isinstance(actions, Actions):
        return actions
    if actions is None:
        return box_actions(np.full(dim, -np.inf), np.full(dim, np.inf))
    if isinstance(actions, Box):
        if actions.dims is not None or actions.low.size != dim:
            raise ValueError(f"actions must be a Box of action_dim={dim} limits, got {actions}")
        return box_actions(actions.low, actions.high)
    if dim != 1:
        raise ValueError(
            f"actions may list discrete values only if action_dim is 1, but it is {dim}; "
            "pass actions=Box(low, high)"
        )
    return discrete_actions(as_vector(actions, "actions"))


@kernel
def admit(actions: Actions, action: Array) -> None:
    """Replace an action by the nearest one that the environment can receive. NaN stays."""
    for i in range(len(action)):
        if math.isnan(action[i]):
            continue
        value = nearest = min(max(action[i], actions.limits[0, i]), actions.limits[1, i])
        for index, choice in enumerate(actions.choices):
            if index == 0 or abs(choice - value) < abs(nearest - value):
                nearest = choice
        action[i] = np.float32(nearest) if actions.float32 else nearest


@kernel
def copy_vector(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def is_finite(vector: Array) -> bool:
    total = 0.0
    for value in vector:
        total += 0.0 * value
    return total == 0
