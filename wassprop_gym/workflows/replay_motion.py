"""Moving regions as a monitor must be given them, when it starts in the middle of an episode."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.regions import During, Moving, ReachAvoid, Region


def seen_from(spec: ReachAvoid, step: int) -> ReachAvoid:
    """Return the specification whose step 0 is this `step` of `spec`."""
    if step == 0:
        return spec
    walls = spec.stay_in
    return ReachAvoid(
        [_later(region, step, inward=False) for region in spec.avoid if _lasts(region, step)],
        [_later(region, step, inward=True) for region in spec.reach if _lasts(region, step)],
        _later(walls, step, inward=True) if walls and _lasts(walls, step) else None,
    )


def _lasts(region: Region, step: int) -> bool:
    return step <= region.window[1]


def _later(region: Region, step: int, *, inward: bool) -> Region:
    if isinstance(region, During):
        last = None if region.last is None else region.last - step
        return During(_later(region.always, step, inward=inward), max(region.first - step, 0), last)
    if not isinstance(region, Moving):
        return region
    offsets, growth = region.offsets, region.growth
    if offsets.ndim == 2:
        offsets = _rest(offsets, step)
    if isinstance(growth, np.ndarray):
        growth = _rest(growth, step).clip(0)  # a region that shrinks back is kept at its size
    return Moving(region.at(step, inward=inward), offsets, growth=growth)


def _rest(listed: Array, step: int) -> Array:
    """Return the rows after `step` steps, relative to that step. The last row holds for ever."""
    return np.asarray(listed[min(step, len(listed) - 1) :] - listed[min(step, len(listed)) - 1])
