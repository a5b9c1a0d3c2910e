"""The area in which a specification lets a plant move, and how much of it a fit covers."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.actions import Mask
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.fit import Fit
from wassprop_gym.learning.model.search import usual_changes
from wassprop_gym.regions import ReachAvoid, Region

_PROBES = 1000
_UNFELT = 0.05  # of a usual step, by which another place may change the step
_HOLE = 0.1  # of the width of the data: an error so large marks a hole in them
_SMALL = 0.5  # the share of a range below which the user is warned


def _spans(region: Region | None, dim: int) -> Array:
    """Return a row of lower limits and one of upper limits. Those on a function do not count."""
    shape = None if region is None else region.in_states(dim).base
    if shape is None or shape.of is not None:
        return np.repeat([[-np.inf], [np.inf]], dim, axis=1)
    return np.transpose([shape.span(dim, i) for i in range(dim)])


class Area(NamedTuple):
    """*Places* are the coordinates that the dynamics do not depend on, such as a car's position.

    They may lie between `low` and `high`. The fit covers the share `covered` of that area.
    """

    places: Mask
    low: Array
    high: Array
    covered: float


def _find_places(fit: Fit) -> Mask:
    """Mark the coordinates that move, and whose values can be shuffled with no effect on a step."""
    system, steps, rng = fit.system, fit.held_out.sample(_PROBES), np.random.default_rng(0)
    places, unit = np.array(steps.changes.any(axis=0)), usual_changes(steps)
    places[list(steps.angles)] = False
    changes = system(steps.states, steps.actions) - steps.states
    for i in np.flatnonzero(places):
        moved = steps.states.copy()
        moved[:, i] = rng.permutation(moved[:, i])
        gaps = system(moved, steps.actions) - moved - changes
        places[i] = (gaps.std(axis=0) < _UNFELT * unit).all()
    return np.asarray(places)


def area_of(fit: Fit, spec: ReachAvoid) -> Area:
    """Measure the area that `stay_in` bounds or, where it is open, that the obstacles span.

    The plant is put all over it, as it stands at its starts. It is covered there if it is inside
    the domain and in no hole of the data.
    """
    system, steps, report = fit.system, fit.held_out, fit.system.report
    dim, rng = system.state_dim, np.random.default_rng(0)
    marks = np.vstack([report.low, report.high, *(_spans(each, dim) for each in spec.avoid)])
    marks = np.where(np.isfinite(marks), marks, steps.states[0])
    limits = _spans(spec.stay_in, dim)
    low, high = np.where(np.isfinite(limits), limits, [marks.min(axis=0), marks.max(axis=0)])
    places = _find_places(fit)
    starts = steps[rng.choice(np.unique(steps.episodes, return_index=True)[1], _PROBES)]
    probes = np.where(places, rng.uniform(low, high, starts.states.shape), starts.states)
    is_covered = (report.low <= probes) & (probes <= report.high)
    is_covered &= system.error_at(probes, starts.actions) < _HOLE * (report.high - report.low)
    allowed = is_covered[~spec.violated(probes, angles=steps.angles)][:, places].all(axis=1)
    return Area(places, low, high, float(allowed.mean()) if len(allowed) else 1.0)


def confinement(system: System, spec: ReachAvoid, area: Area | None) -> str | None:
    """Return a warning if a shield can use only a small part of a range that `stay_in` bounds."""
    report, (low, high) = system.report, _spans(spec.stay_in, system.state_dim)
    is_bounded, widths = np.isfinite(high - low) & (low < high), report.high - report.low
    overlaps = np.minimum(report.high, high) - np.maximum(report.low, low)
    overlaps[list(system.angles)] = widths[list(system.angles)]  # they may be a turn apart
    parts = [
        f"{report.names[i]} from {report.low[i]:.3g} to {report.high[i]:.3g}, where stay_in "
        f"allows {low[i]:.3g} to {high[i]:.3g}"
        for i in np.flatnonzero(is_bounded & (overlaps < _SMALL * (high - low)))
    ]
    if area and area.covered < _SMALL and (area.places & is_bounded).any():
        names = " and ".join(report.names[i] for i in np.flatnonzero(area.places))
        parts.append(f"{area.covered:.0%} of the room in {names}")
    if not parts:
        return None
    return (
        f"the shield will keep the plant in a small part of stay_in, since the data cover only "
        f"{'; and '.join(parts)}. If the plant can and should go further, learn again with starts "
        "that are spread over that range (by options= or a wrapper), or with more steps="
    )
