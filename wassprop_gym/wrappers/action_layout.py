"""Turn the actions of any supported space into the system's `u`, and back."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from wassprop_gym._base.checks import Array, as_array


def leaves(space: spaces.Space[Any]) -> Iterator[spaces.Space[Any]]:
    """Yield the spaces inside a `Dict` or a `Tuple`, in order, or else the space itself."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for part in space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces:
            yield from leaves(part)
    else:
        yield space


def _limits(leaf: spaces.Space[Any]) -> tuple[Any, Any]:
    if isinstance(leaf, spaces.Box):
        return leaf.low, leaf.high
    if isinstance(leaf, spaces.Discrete):
        return int(leaf.start), int(leaf.start) + int(leaf.n) - 1
    if isinstance(leaf, spaces.MultiDiscrete):
        return leaf.start, leaf.start.astype(np.int64) + leaf.nvec - 1
    if isinstance(leaf, spaces.MultiBinary):
        return np.zeros(leaf.shape), np.ones(leaf.shape)
    raise TypeError(
        "the action space must be a Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or "
        f"Tuple of those, got {leaf}; convert it first, for example with "
        "gymnasium.wrappers.TransformAction"
    )


def _parts(space: spaces.Space[Any], action: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the name and the value of each leaf of an action, in the order of the space."""
    if isinstance(space, spaces.Dict):
        if not isinstance(action, Mapping) or action.keys() != space.spaces.keys():
            raise ValueError(f"{name} must be a dict with keys {list(space)}, got {action!r:.80}")
        for key, part in space.spaces.items():
            yield from _parts(part, action[key], f"{name}[{key!r}]")
    elif isinstance(space, spaces.Tuple):
        if not hasattr(action, "__len__") or len(action) != len(space):
            raise ValueError(f"{name} must be a tuple of {len(space)} parts, got {action!r:.80}")
        for index, part in enumerate(space.spaces):
            yield from _parts(part, action[index], f"{name}[{index}]")
    else:
        yield name, action


def _nest(space: spaces.Space[Any], values: Iterator[Any]) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _nest(part, values) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_nest(part, values) for part in space.spaces)
    return next(values)


class ActionLayout:
    """`u` holds an action's values in the order of its space, as floats, and not one-hot.

    `low`, `high`, `types` and `whole` (is it discrete?) have an entry for each coordinate of `u`.
    An action of a space that `is_plain` needs no rebuilding.
    """

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space, self._leaves = space, list(leaves(space))
        limits = [[np.ravel(side) for side in _limits(leaf)] for leaf in self._leaves]
        self._sizes = [len(low) for low, _ in limits]
        blocks = [np.array(pair, dtype=np.float64) for pair in limits]
        self.low, self.high = np.hstack([np.zeros((2, 0)), *blocks])
        self.types = np.repeat([np.dtype(leaf.dtype) for leaf in self._leaves], self._sizes)
        self.whole = np.array([dtype.kind != "f" for dtype in self.types], dtype=bool)
        is_vector = isinstance(space, spaces.Box) and len(space.shape) == 1
        is_native = space.dtype in (np.float32, np.float64)
        self.is_plain = isinstance(space, spaces.Discrete) or (is_vector and is_native)
        self.is_nested = isinstance(space, spaces.Dict | spaces.Tuple)

    def flatten(self, action: Any, batch: tuple[int, ...] = ()) -> Array:
        """Return `u` for one action, or a row for each action of a batch of shape `(count,)`."""
        columns = []
        parts = _parts(self.space, action, "actions" if batch else "action")
        for (name, part), leaf, size in zip(parts, self._leaves, self._sizes, strict=True):
            values = as_array(part, name, nan=True)
            if values.size != size * np.prod(batch, dtype=int):
                raise ValueError(
                    f"{name} must have shape {(*batch, *(leaf.shape or ()))}, got {values.shape}"
                )
            columns.append(values.reshape(*batch, size))
        return np.concatenate(columns, axis=-1)

    def rebuild(self, u: Any) -> Any:
        """Undo `flatten`, with the shapes and number types of the space."""
        u = np.asarray(u)
        if self.is_plain and u.ndim == 2:
            return u.astype(self.space.dtype).reshape(len(u), *(self.space.shape or ()))
        columns = np.split(np.atleast_1d(u), np.cumsum(self._sizes)[:-1], axis=-1)
        values = (
            column.astype(leaf.dtype).reshape(u.shape[:-1] + (leaf.shape or ()))
            for column, leaf in zip(columns, self._leaves, strict=True)
        )
        numbers = (
            int(value) if isinstance(leaf, spaces.Discrete) and not value.ndim else value
            for value, leaf in zip(values, self._leaves, strict=True)
        )
        return _nest(self.space, numbers)
