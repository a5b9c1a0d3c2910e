"""What kernels ask of a packed region, whatever its kind.

All read a geometry as it stands: if it may move or wrap, pass them the result of `at_step`.
"""

from collections.abc import Callable
from typing import Any

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel
from wassprop_gym.bounds.motion import at_step, is_fixed, moves, settled_after
from wassprop_gym.bounds.packing import empty_like, most_faces, pack_regions
from wassprop_gym.regions.faces import slack
from wassprop_gym.regions.kinds import CODES
from wassprop_gym.regions.packed import AVOID, IGNORED, STAY_IN, TARGET, Geometry

__all__ = [
    "AVOID",
    "IGNORED",
    "STAY_IN",
    "TARGET",
    "Geometry",
    "at_step",
    "depth",
    "empty_like",
    "inner_faces",
    "is_fixed",
    "most_faces",
    "moves",
    "pack_regions",
    "quadratic_form",
    "separate",
    "settled_after",
    "slack",
    "stretch",
    "violates",
]


def _link(code: int, own: Callable[..., Any], rest: Callable[..., Any] | None) -> Any:
    def last(geometry: Geometry, index: int, *arguments: Any) -> Any:
        if geometry.heads[index]["kind"] != code:
            raise ValueError("a packed region has an unknown kind")
        return own(geometry, index, *arguments)

    def either(geometry: Geometry, index: int, *arguments: Any) -> Any:
        if geometry.heads[index]["kind"] == code:
            return own(geometry, index, *arguments)
        return rest(geometry, index, *arguments)  # type: ignore[misc]

    return inline_kernel(last if rest is None else either)


def _dispatch(name: str) -> Callable[..., Any]:
    """Make one kernel of those that the kinds bring under this name."""
    chain: Any = None
    for kernels, code in reversed(CODES.items()):
        if (own := getattr(kernels, name)) is not None:
            chain = _link(code, own, chain)
    return chain


# depth(geometry, index, point) is negative outside a region. Inside, it is the distance to the
# outside, or a lower bound on it.
depth = _dispatch("depth")

# separate(geometry, index, point, normal, pulls) finds a half-space that holds a region and is far
# from the point. It writes the unit normal, and returns the margin: every x in the region has
# normal . (point - x) >= margin. `pulls` is scratch, with an entry for each row of the geometry.
separate = _dispatch("separate")

# inner_faces(geometry, index, point, normals, margins) writes half-spaces with unit normals,
# normals[j] . (x - point) <= margins[j], whose intersection lies in a region, and counts them.
inner_faces = _dispatch("inner_faces")

# stretch(geometry, index, matrix) returns the trace of W M W', and a bound on its largest
# eigenvalue, for a symmetric M and the W of a region that is not flat.
stretch = _dispatch("stretch")


@kernel
def violates(geometry: Geometry, point: Array) -> bool:
    for index in range(len(geometry.heads)):
        role = geometry.heads[index]["role"]
        if role <= STAY_IN and (depth(geometry, index, point) >= 0) == (role == AVOID):
            return True
    return False


@inline_kernel
def form_within(matrix: Array, direction: Array, first: int, stop: int) -> float:
    """Return `quadratic_form` for a direction that is 0 outside `first:stop`."""
    total = size = 0.0
    for i in range(first, stop):
        if direction[i] != 0:
            size += direction[i] ** 2 * matrix[i, i]
            for j in range(first, stop):
                total += direction[i] * matrix[i, j] * direction[j]
    return abs(total) + 1e-15 * size


@inline_kernel
def quadratic_form(matrix: Array, direction: Array) -> float:
    """Bound `d' M d` from above for a semidefinite `M`, allowing for cancellation."""
    return form_within(matrix, direction, 0, len(direction))
