"""A constructor for piecewise affine maps."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array, as_array, as_vector, require_type
from wassprop_gym.regions import Box, Shape
from wassprop_gym.regions.kinds import KIND_NAMES, KINDS

Affine = tuple[Array, Array]  # matrix and offset


def _contains(region: Shape, x: Any) -> Any:
    """Test membership with operations that can be traced."""
    if region.of is None:
        return region.condition(x)
    if x.ndim > 1:
        return np.stack([_contains(region, row) for row in x])
    return region.condition(np.ravel(region.of(x)))


@dataclass(frozen=True, eq=False)
class PiecewiseAffine:
    """The function that `piecewise_affine` returns. It also takes batches of states."""

    pieces: tuple[tuple[Shape, Affine], ...]
    default: Affine
    limits: tuple[Array, Array]

    def __call__(self, x: Any, u: Any = None) -> Any:
        x = np.clip(np.asanyarray(x), *self.limits)
        inputs = x if u is None else np.concatenate([x, np.asanyarray(u)], axis=-1)
        if inputs.shape[-1] != self.default[0].shape[1]:
            raise ValueError(
                f"the matrices have {self.default[0].shape[1]} columns, but the state and the "
                f"action have {inputs.shape[-1]} entries together"
            )
        result = inputs @ self.default[0].T + self.default[1]
        for region, (matrix, offset) in reversed(self.pieces):
            inside = np.expand_dims(_contains(region, x), -1)
            result = np.where(inside, inputs @ matrix.T + offset, result)
        return result


def _as_affine(name: str, shape: tuple[int, ...], matrix: Any, offset: Any = None) -> Affine:
    matrix = as_array(matrix, f"the matrix of {name}")
    if matrix.shape != shape or matrix.ndim != 2 or not 0 < shape[0] <= shape[1]:
        raise ValueError(
            f"the matrix of {name} has shape {matrix.shape}; all matrices must have one shape, "
            "(n, n), or (n, n + action_dim) for a map with an action"
        )
    offset = np.zeros(shape[0]) if offset is None else offset
    return matrix, as_vector(offset, f"the offset of {name}", shape[0])


def piecewise_affine(
    pieces: Iterable[Sequence[Any]],
    default: Any = None,
    *,
    default_offset: Any = None,
    clip: Box | None = None,
) -> PiecewiseAffine:
    """Build an `f` for `System` that applies a different affine map in each region.

    The result is `matrix @ x + offset`, from the first piece whose region holds `x`. For a system
    with `m` actions, the matrices have the shape `(n, n + m)` and act on `x` and `u` joined.

    Args:
        pieces: A list of `(region, matrix)` or `(region, matrix, offset)`, with fixed regions. An
            offset that is left out is zero.
        default: The matrix for states that are in no region; by default the identity.
        default_offset: The offset for those states; by default zero.
        clip: A `Box` to which `x` is clipped first. By default it is not clipped.

    Returns:
        A function `f(x)` or `f(x, u)`, which also takes a batch with a state in each row.

    Raises:
        TypeError: If a piece does not have that form.
        ValueError: If there is no piece, or the shapes do not agree.

    Example:
        >>> import wassprop_gym as wp
        >>> negative = wp.HalfSpace([1], 0)
        >>> f = wp.piecewise_affine([(negative, [[0.5]], [1])], default=[[2]])
        >>> f([-1]), f([1])
        (array([0.5]), array([2.]))
    """
    listed = list(pieces)
    if not listed:
        raise ValueError("pieces is empty; give at least one (region, matrix)")
    for index, piece in enumerate(listed):
        is_piece = isinstance(piece, list | tuple) and len(piece) in (2, 3)
        if not is_piece or not isinstance(piece[0], KINDS):
            raise TypeError(
                f"pieces[{index}] must be (region, matrix) or (region, matrix, offset), with a "
                f"{KIND_NAMES} as the region, got {piece!r:.80}"
            )
    shape = as_array(listed[0][1], "the matrix of pieces[0]").shape
    parsed = tuple(
        (region, _as_affine(f"pieces[{index}]", shape, *affine))
        for index, (region, *affine) in enumerate(listed)
    )
    for region, _ in parsed:
        region.contains(np.zeros(shape[0]))  # refuses a region of another dimension
    fallback = np.eye(*shape) if default is None else default
    if clip is None:
        clip = Box(np.full(shape[0], -np.inf), np.full(shape[0], np.inf))
    require_type(clip, Box, "clip", "wp.Box([-2, -2], [2, 2])")
    return PiecewiseAffine(
        parsed, _as_affine("default", shape, fallback, default_offset), clip.limits(shape[0])
    )
