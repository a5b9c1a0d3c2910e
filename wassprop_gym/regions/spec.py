"""The reach-avoid specification."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._base.checks import require_type
from wassprop_gym.regions.kinds import KIND_NAMES, KINDS
from wassprop_gym.regions.moving import Moving
from wassprop_gym.regions.reading import read_region
from wassprop_gym.regions.shape import Mask, Region

_KNOWN: tuple[type, ...] = (*KINDS, Moving)


def _is_region(value: Any) -> bool:
    return type(value) in _KNOWN or isinstance(value, _KNOWN)


def as_regions(value: Any, name: str) -> tuple[Region, ...]:
    """Read one region or a list of them."""
    regions = tuple(value) if isinstance(value, list | tuple | Iterable) else (value,)
    for region in regions:
        if type(region) not in _KNOWN and not _is_region(region):
            raise TypeError(
                f"{name} must be a {KIND_NAMES} of wassprop_gym, which may be Moving, or a list "
                f"of them, got {region!r:.80}"
            )
    return regions


def require_spec(spec: Any) -> None:
    """Refuse all but a `ReachAvoid`, and say where a function that gives one belongs."""
    if not isinstance(spec, ReachAvoid):
        if callable(spec) or type(spec).__name__ == "FromEnv":
            raise TypeError(
                f"spec must be a ReachAvoid here, got {spec!r:.120}; only a wrapper has an "
                "environment to read, so give spec=FromEnv(g) when you make one, and elsewhere "
                "pass each new ReachAvoid to set_reach_avoid"
            )
        require_type(spec, ReachAvoid, "spec", "ReachAvoid(avoid=[...], reach=[...], stay_in=...)")


def _in_any(
    regions: Iterable[Region], states: ArrayLike, step: int, angles: Sequence[int], inward: bool
) -> Mask:
    points = np.asarray(states, dtype=np.float64)
    result = np.zeros(points.shape[:-1], dtype=bool)
    for region in regions:
        if not region.counts_at(step):
            continue
        if len(angles):
            reading = read_region(region, points.shape[-1], tuple(angles), inward=inward)
            result |= reading.contains(points, step)
        else:
            result |= region.at(step, inward=inward).contains(points)
    return result


@dataclass(frozen=True, init=False)
class ReachAvoid:
    """A specification, which says what states are unsafe and what states are the goal.

    A state is a *violation* if it is in a region of `avoid`, outside `stay_in`, or outside the
    `domain` of the system. A trajectory *reaches* the goal if it enters a region of `reach` with
    no violation up to then. Every region includes its boundary, and may be `Moving` or `During`.

    Args:
        avoid: An obstacle, or a list of them. By default there is none.
        reach: A target, or a list of targets, of which any one will do. By default there is none,
            and the specification asks only for safety.
        stay_in: One region that the state must not leave. By default the state may go anywhere.
            Write an intersection of regions as a `Polytope`.

    Raises:
        TypeError: If an argument is not a region of this library. Gymnasium's `Box` is not one.

    Attributes:
        avoid: The obstacles, as a tuple.
        reach: The targets, as a tuple.
        stay_in: The region to stay in, or None.

    Example:
        >>> import wassprop_gym as wp
        >>> spec = wp.ReachAvoid(
        ...     avoid=wp.Circle([1, 1], 0.5),
        ...     reach=wp.Circle([2, 2], 0.2),
        ...     stay_in=wp.Box([0, 0], [3, 3]),
        ... )
        >>> states = [[1, 1], [2, 2], [4, 0]]
        >>> spec.violated(states), spec.reached(states)
        (array([ True, False,  True]), array([False,  True, False]))
    """

    avoid: tuple[Region, ...]
    reach: tuple[Region, ...]
    stay_in: Region | None

    def __init__(
        self,
        avoid: Region | Iterable[Region] = (),
        reach: Region | Iterable[Region] = (),
        stay_in: Region | None = None,
    ) -> None:
        if stay_in is not None and not _is_region(stay_in):
            raise TypeError(
                f"stay_in must be one {KIND_NAMES} of wassprop_gym, which may be Moving, got "
                f"{stay_in!r:.80}; write an intersection as a Polytope"
            )
        vars(self).update(
            avoid=as_regions(avoid, "avoid"), reach=as_regions(reach, "reach"), stay_in=stay_in
        )

    def at(self, step: int) -> "ReachAvoid":
        """Take a snapshot of the specification at a step.

        Args:
            step: The number of steps since the specification was given.

        Returns:
            A specification of fixed regions, without those whose window excludes this step.
        """
        walls = self.stay_in
        return ReachAvoid(
            [region.at(step) for region in self.avoid if region.counts_at(step)],
            [region.at(step, inward=True) for region in self.reach if region.counts_at(step)],
            walls.at(step, inward=True) if walls and walls.counts_at(step) else None,
        )

    def violated(self, states: ArrayLike, step: int = 0, angles: Sequence[int] = ()) -> Mask:
        """Test which states are in `avoid` or outside `stay_in`. No system's domain is tested.

        Args:
            states: One state of shape `(n,)`, or a batch of shape `(..., n)`.
            step: The step at which moving and timed regions are taken; by default the start.
            angles: The coordinates to read modulo a full turn, usually `system.angles`. By default
                there are none.

        Returns:
            A boolean for each state.
        """
        hit = _in_any(self.avoid, states, step, angles, inward=False)
        if self.stay_in is None or not self.stay_in.counts_at(step):
            return hit
        return hit | ~_in_any([self.stay_in], states, step, angles, inward=True)

    def reached(self, states: ArrayLike, step: int = 0, angles: Sequence[int] = ()) -> Mask:
        """Test which states are in a target.

        Args:
            states: One state of shape `(n,)`, or a batch of shape `(..., n)`.
            step: The step at which moving and timed regions are taken; by default the start.
            angles: The coordinates to read modulo a full turn, usually `system.angles`. By default
                there are none.

        Returns:
            A boolean for each state.
        """
        return _in_any(self.reach, states, step, angles, inward=True)
