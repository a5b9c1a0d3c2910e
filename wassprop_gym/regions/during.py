"""Regions that count for a window of time."""

from typing import Any

import numpy as np

from wassprop_gym._base.checks import as_count
from wassprop_gym.regions.kinds import KIND_NAMES
from wassprop_gym.regions.moving import Moving
from wassprop_gym.regions.shape import FOREVER, Region, Shape


class During(Moving):
    """A region that counts only within a window of steps.

    Outside the window an obstacle or a `stay_in` forbids nothing, and a target is not reached.
    Steps count as they do for `Moving`, from when the specification was given, in monitors and
    shields too. For an `ode`, the window holds every moment between its two ends.

    ==========================================  ===========================================
    To say                                      Write
    ==========================================  ===========================================
    Settle by step 20, and stay                 `stay_in=During(band, 20)`
    Be there exactly at step 50                 `reach=During(goal, 50, 50)`
    Arrive by step 30                           `reach=During(goal, 0, 30)`
    A crossing is closed from step 10 to 15     `avoid=During(crossing, 10, 15)`
    An obstacle moves, and counts from step 10  `avoid=During(Moving(car, velocity), 10)`
    ==========================================  ===========================================

    Args:
        region: Any region. If it is `Moving`, it moves from step 0, whatever the window.
        first: The first step at which the region counts.
        last: The last step at which it counts. By default the window never ends.

    Raises:
        TypeError: If `region` is itself a `During`. For several windows, list a `During` for each.
        ValueError: If `first` is negative, or `last` is less than `first`.

    Example:
        >>> import wassprop_gym as wp
        >>> crossing = wp.During(wp.Box([0], [1]), 2, 3)
        >>> [bool(crossing.contains([0.5], step)) for step in range(5)]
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
        """The same region without the window.

        :meta private:
        """
        if not (self.grows or self.offsets.any()):
            return self.region
        return Moving(self.region, self.offsets, growth=self.growth)

    def timed(self, region: Region) -> Any:
        return During(region, self.first, self.last)

    def __repr__(self) -> str:
        return f"During({self.always!r}, first={self.first}, last={self.last})"


def _at_rest(shape: Shape) -> Moving:
    return Moving(shape, np.zeros(shape.size))
