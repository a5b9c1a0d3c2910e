"""Moving regions whose clocks have been running before their specification is given."""

from collections.abc import Callable

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.regions.during import During
from wassprop_gym.regions.moving import Moving
from wassprop_gym.regions.shape import Region
from wassprop_gym.regions.spec import ReachAvoid


def _advance(spec: ReachAvoid, lead: Callable[[Region], int]) -> ReachAvoid:
    def later(regions: tuple[Region, ...], inward: bool) -> list[Region]:
        leads = [(region, lead(region)) for region in regions]
        return [
            _later(r, step, inward=inward) if step else r for r, step in leads if _lasts(r, step)
        ]

    walls = later((spec.stay_in,) if spec.stay_in else (), True)
    return ReachAvoid(later(spec.avoid, False), later(spec.reach, True), next(iter(walls), None))


def seen_from(spec: ReachAvoid, step: int) -> ReachAvoid:
    """Return the specification whose step 0 is this `step` of `spec`."""
    return _advance(spec, lambda region: step) if step else spec


class TimedSpec:
    """A specification as it was `given`, and as it stands: a region that is passed on from the
    last one keeps its clock."""

    def __init__(
        self, given: ReachAvoid, last: "TimedSpec | None" = None, elapsed: int = 0
    ) -> None:
        self.given = self.current = given
        regions = *given.avoid, *given.reach, given.stay_in
        self._leads = [(region, 0) for region in regions if isinstance(region, Moving)]
        if last is None or not (self._leads and last._leads):
            return
        running = {id(region): lead + elapsed for region, lead in last._leads}
        self._leads = [(region, running.get(id(region), 0)) for region, _ in self._leads]
        if any(lead for _, lead in self._leads):
            self.current = _advance(given, lambda region: running.get(id(region), 0))

    @property
    def has_functions(self) -> bool:
        regions = *self.given.avoid, *self.given.reach, self.given.stay_in
        return any(region is not None and region.base.of is not None for region in regions)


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
