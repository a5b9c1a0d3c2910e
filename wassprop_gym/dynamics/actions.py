"""The actions that a controller may take: a list of numbers, or a product of ranges."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from wassprop_gym._base.checks import Array, as_vector
from wassprop_gym._jit.driving import driver
from wassprop_gym._jit.references import by_reference
from wassprop_gym.regions import Box

# Points per axis of the lattice that the shield searches, by the number of axes.
_LATTICE_SIDES = {1: 17, 2: 15, 3: 5, 4: 3, 5: 3}
_MOST_EXTREMES = 8
_MOST_LISTED = 256
_CASTS = {64: 0.0, 32: 2.0**-24, 16: 2.0**-11}

Mask = NDArray[np.bool_]


@by_reference
class Actions(NamedTuple):
    """`lattice` and `extremes` are in fractions of the way from the lower limits to the upper."""

    low: Array
    high: Array
    rest: Array  # the action nearest to zero
    counts: Array  # how many values each coordinate has; 0 if it is continuous
    choices: Array  # the values of a single coordinate; if empty, discrete ones are whole numbers
    bits: NDArray[np.int64]  # the float type in which the environment receives each coordinate
    lattice: Array
    extremes: Array
    listed: bool  # the lattice holds every action
    whole: bool  # every coordinate is discrete


def _lattice(counts: Array) -> tuple[Array, Array, bool]:
    """Return the lattice, the extremes, and whether the former is complete."""
    dim = len(counts)
    extremes = lattice = np.vstack([0.5 + 0.5 * np.eye(dim), 0.5 - 0.5 * np.eye(dim)])
    listed = 0 < math.prod(counts.tolist()) <= _MOST_LISTED and dim > 0
    if listed or dim in _LATTICE_SIDES:
        most = _MOST_LISTED if listed else _LATTICE_SIDES[dim]
        sides = [np.linspace(0, 1, int(min(count or most, most))) for count in counts]
        lattice = np.array(list(itertools.product(*sides)))
    if listed and len(lattice) <= _MOST_EXTREMES:
        extremes = lattice
    elif dim in (2, 3):
        extremes = np.vstack([list(itertools.product((0.0, 1.0), repeat=dim)), extremes])
    return lattice, extremes, listed


def product_actions(
    low: ArrayLike,
    high: ArrayLike,
    whole: ArrayLike = False,
    dtypes: Iterable[DTypeLike] = (),
) -> Actions:
    """Describe a range for each coordinate: of `whole` numbers, or of floats of some type."""
    low, high = np.array(low, dtype=np.float64), np.array(high, dtype=np.float64)
    counts = np.zeros(len(low))
    np.subtract(high + 1, low, out=counts, where=np.asarray(whole, dtype=bool))
    bits = np.full(len(low), 64)
    for i, dtype in enumerate(np.dtype(each) for each in dtypes):
        bits[i] = min(8 * dtype.itemsize, 64) if dtype.kind == "f" and not counts[i] else 64
    rest = np.clip(0.0, low, high)
    discrete = bool(counts.all())
    return Actions(low, high, rest, counts, np.zeros(0), bits, *_lattice(counts), discrete)


def discrete_actions(values: Array) -> Actions:
    """Describe a single coordinate that takes any of some numbers."""
    values = np.array(values, dtype=np.float64)
    low, high = values.min(keepdims=True), values.max(keepdims=True)
    if np.array_equal(values, np.round(low) + np.arange(len(values))):
        return product_actions(low, high, True)
    lattice = (values[:, None] - low) / (np.ptp(values) or 1.0)
    extremes = lattice if len(values) <= _MOST_EXTREMES else np.array([[0.0], [1.0]])
    rest, counts = values[[np.abs(values).argmin()]], np.array([float(len(values))])
    return Actions(low, high, rest, counts, values, np.array([64]), lattice, extremes, True, True)


def read_actions(actions: Any, dim: int) -> Actions:
    """Read a `Box`, the values of a discrete action, or None for no limits."""
    if isinstance(actions, Actions):
        return actions
    if actions is None:
        return product_actions(np.full(dim, -np.inf), np.full(dim, np.inf))
    if isinstance(actions, Box):
        if actions.dims is not None or actions.low.size != dim:
            raise ValueError(f"actions must be a Box of action_dim={dim} limits, got {actions}")
        return product_actions(actions.low, actions.high)
    if dim != 1:
        raise ValueError(
            f"actions may list discrete values only if action_dim is 1, but it is {dim}; "
            "pass actions=Box(low, high)"
        )
    return discrete_actions(as_vector(actions, "actions"))


def values_of(actions: Actions, coordinate: int) -> Array:
    """List the values of a discrete coordinate, in the order of a mask."""
    if len(actions.choices):
        return actions.choices
    return np.asarray(actions.low[coordinate] + np.arange(actions.counts[coordinate]))


def cast_errors(actions: Actions) -> tuple[Array, Array]:
    """Return each coordinate's relative rounding, and the largest size that it applies to."""
    casts = np.array([_CASTS[bits] for bits in actions.bits.tolist()])
    return casts, np.maximum(np.maximum(-actions.low, actions.high), 2.0**-14)


def require_valid(actions: Actions, rows: Array) -> None:
    """Refuse a discrete coordinate that has none of its values."""
    if len(actions.choices):
        wrong = (rows != actions.choices).all(axis=1, keepdims=True)
    else:
        wrong = (np.clip(np.rint(rows), actions.low, actions.high) != rows) & (actions.counts > 0)
    for row, i in np.argwhere(wrong)[:1]:
        name = "action" if rows.shape[1] == 1 else f"action[{i}]"
        wanted = f"a whole number from {actions.low[i]:g} to {actions.high[i]:g}"
        if actions.counts[i] <= _MOST_LISTED:
            wanted = "one of " + ", ".join(f"{each:g}" for each in np.sort(values_of(actions, i)))
        raise ValueError(f"{name} must be {wanted:.90}, got {rows[row, i]:g}")


@driver
def cast(value: float, bits: int) -> float:
    """Round a number to a float type."""
    if bits == 32:
        return np.float64(np.float32(value))
    if bits == 16 and abs(value) < math.inf:
        unit = 2.0 ** max(math.frexp(value)[1] - 11.0, -24.0)
        return float(np.rint(value / unit) * unit)
    return value


@driver
def admit(actions: Actions, action: Array) -> None:
    """Replace an action by the nearest one that the environment can receive. NaN stays."""
    for i in range(len(action)):
        if math.isnan(action[i]):
            continue
        value = nearest = min(max(action[i], actions.low[i]), actions.high[i])
        if actions.counts[i] > 0:
            nearest = np.ceil(value - 0.5) + 0.0
        for index in range(len(actions.choices)):
            if index == 0 or abs(actions.choices[index] - value) < abs(nearest - value):
                nearest = actions.choices[index]
        action[i] = cast(nearest, actions.bits[i])


@driver
def obey(actions: Actions, allowed: Mask, action: Array) -> None:
    """Move each discrete coordinate to its nearest value that the environment's mask allows.

    A mask has an entry for each value of each discrete coordinate in turn, or is empty.
    """
    first = 0
    for i in range(len(action) if len(allowed) else 0):
        wanted, least, count = action[i], math.inf, int(actions.counts[i])
        for index in range(count):
            value = actions.choices[index] if len(actions.choices) else actions.low[i] + index
            if allowed[first + index] and abs(value - wanted) < least:
                action[i], least = value, abs(value - wanted)
        first += count


@driver
def is_outside(actions: Actions, action: Array) -> bool:
    outside = False
    for i in range(len(action)):
        outside = outside or action[i] < actions.low[i] or action[i] > actions.high[i]
    return outside


@driver
def range_of(actions: Actions, middle: Array, reach: float, i: int) -> tuple[float, float]:
    """Return a coordinate's limits. One that is missing lies `reach` from a `middle` action."""
    low = actions.low[i] if actions.low[i] > -math.inf else middle[i] - reach
    return low, actions.high[i] if actions.high[i] < math.inf else middle[i] + reach


@driver
def place(actions: Actions, middle: Array, reach: float, fractions: Array, action: Array) -> None:
    """Write the action that lies some fractions of the way across each `range_of`."""
    for i in range(len(action)):
        low, high = range_of(actions, middle, reach, i)
        action[i] = low + fractions[i] * (high - low)
    admit(actions, action)
