"""Regions that count for a window of time."""

from typing import Any

import numpy as np

from wassprop_gym._base.checks import as_count
from wassprop_gym.regions.kinds import KIND_NAMES
from wassprop_gym.regions.moving import Moving
from wassprop_gym.regions.shape import FOREVER, Region, Shape


class During(Moving):
    """A region that counts only from step `first` to step `last`, both included.

    Outside that window an obstacle or a `stay_in` forbids nothing, and a target is not reached.
    Steps count from when the specification was given. In continuous time the window holds all
    moments between its two ends.

    Args:
        region: Any region, which may be `Moving`. It moves from step 0, whatever the window.
        last: None means for ever.

    >>> from wassprop_gym.regions import Box
    >>> [bool(During(Box([0], [1]), 2, 3).contains([0.5], step)) for step in range(5)]
    [False, False, True, True, False]
    """

    first: int
    last: int | None

    def __init__(self, region: Region, first: int, last: int | None = None) -> None:
        if not isinstance(region, Region) or isinstance(region, During):
            raise TypeError(
                f"region must be a {KIND_NAMES} of wassprop_gym, which may be Moving, got "
                f"{region!r:.80}; for several regions or windows, list a During for each"
            )
        first = as_count(first, "first, the number of a step,", 0)
        last = None if last is None else as_count(last, "last, the number of a step,", first)
        moving = region if isinstance(region, Moving) else _at_rest(region.base)
        vars(self).update(vars(moving), first=first, last=last)

    @property
    def window(self) -> tuple[int, int]:
        return min(self.first, FOREVER), FOREVER if self.last is None else min(self.last, FOREVER)

    @property
    def always(self) -> Region:
        """The same region without the window."""
        if not (self.grows or self.offsets.any()):
            return self.region
        return Moving(self.region, self.offsets, growth=self.growth)

    def timed(self, region: Region) -> Any:
        return During(region, self.first, self.last)

    def __repr__(self) -> str:
        return f"During({self.always!r}, first={self.first}, last={self.last})"


def _at_rest(shape: Shape) -> Moving:
    return Moving(shape, np.zeros(shape.size))
