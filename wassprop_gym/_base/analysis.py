"""What regions and balls ask of the layers above them.

Both are values that every layer passes around, yet a few of their methods take a user's function,
and so need the tracer and the methods. The values state here what they need, `queries.py` meets
that need, and the package's root joins the two. So no value depends on what is built from it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from wassprop_gym._base.checks import Array


class Features(Protocol):
    """The traced function `of` of a region, with `size` outputs."""

    @property
    def size(self) -> int: ...

    @property
    def affine(self) -> tuple[Array, Array] | None:
        """The matrix and the offset, if the function is affine."""

    def __call__(self, states: Array) -> Array:
        """Map `(..., n)` to `(..., size)`."""

    def enclose(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Bound the outputs over boxes of states, one to a row."""

    def require_periodic(self, angles: Sequence[int]) -> None:
        """Refuse a function that a full turn of one of these coordinates changes."""


class Analysis(Protocol):
    """`ball` is an `AmbiguityBall`, and `regions` holds `Region`s. Both import this module."""

    def trace_features(self, of: Callable[..., Any], dim: int) -> Features: ...

    def max_probability(self, ball: Any, regions: Sequence[Any]) -> float: ...

    def min_probability(self, ball: Any, regions: Sequence[Any]) -> float: ...

    def max_expectation(self, ball: Any, g: Callable[..., Any]) -> float: ...


_load: Callable[[], Analysis]


def provide(load: Callable[[], Analysis]) -> None:
    """Say how to get the analysis. It is not loaded until a value needs it."""
    global _load
    _load = load


def analysis() -> Analysis:
    return _load()
