"""A tube that is the same for every plan, so that a check is a rollout and some look-ups.

In a region where the plant's slopes lie within `spread` of `[A B]`, the deviation from any nominal
path follows the linear loop `A - B K`, up to a bounded disturbance of

    d = spread @ (the tube's widths, in the state and in the action) + the model's error.

The widths are linear in `d`, so they solve a linear system. By induction over the steps, a tube
that stays in the region stays within them. An affine plant has no spread, and needs no region.

The terminal set is the same tube around a place that is held. The nominal path's offset from that
place, and the amount by which the place is no equilibrium, add a box that solves the same system.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.clearance.strides import Sections
from wassprop_gym.clearance.verdict import REGION, Verdict, note_constraint
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.tubes.plan import Planner
from wassprop_gym.tubes.responses import Responses

_ARITHMETIC = 1e-6  # of the reading's allowance: more than the nominal path's rounding


@by_reference
class Table(NamedTuple):
    sections: Sections
    rows: NDArray[np.int64]  # the section of each step; the last is that of all later ones
    region: Array  # (2, n)
    bounded: NDArray[np.int64]  # the coordinates in which the region has a limit
    units: Array  # the identity
    passing: Array  # (n + m, 2 n): from the offset and from the residual, to the terminal set's box


class Slopes(NamedTuple):
    """Over a region, each step is that of `middle`, up to `spread` times a change, and `error`."""

    region: Array
    middle: Array  # (n, n + m)
    spread: Array
    error: Array
    stated: Array  # the part of that which is the model's own


def enclose_region(system: System, plant: Graph, corners: Array) -> Slopes | None:
    """Enclose a planner's plant between corners `[x, u]`. Return None if it is unbounded there."""
    size, region = corners.shape[1], corners[:, : system.state_dim].copy()
    low, high = np.hstack([corners, np.outer([-1, 1], np.ones(plant.state_dim - size))])[:, None]
    least, most, *jumps = (each[0] for each in enclose_slopes(plant, low, high))
    error = np.abs(jumps).max(axis=0) + np.maximum(-least, most)[:, size:].sum(axis=1)
    stated = enclose(system.error, *corners[:, None])[1][0] if system.error else 0 * error
    error = error + stated
    if not np.isfinite([least, most]).all() or not np.isfinite(error).all():
        return None
    return Slopes(region, (least + most)[:, :size] / 2, (most - least)[:, :size] / 2, error, stated)


def width_terms(responses: Responses, planner: Planner, error: Array) -> dict[str, Array]:
    """Return each section's width, split by its cause, for a plant that is linear up to `error`."""
    dim, price = len(error), planner.price
    by_state, by_action = responses.sums[:, :, :dim], responses.sums[:, :, -len(planner.low) :]
    by_action = by_action[:, :, : len(planner.low)]
    started = (responses.ends > 0)[:, None]
    misread = (np.abs(responses.middles) + responses.sways)[:, :, :dim] @ planner.reading
    misread += by_action @ planner.actuation + by_state @ planner.reading * _ARITHMETIC
    return {
        "gaussian": price.deviations * np.sqrt(responses.variances),
        "kicks": started * responses.reaches / np.sqrt(price.spend),
        "drift": responses.drifts,
        "model": by_state @ error,
        "reading": misread,
        "rounding": responses.carried,
    }


def tabulate_tube(
    responses: Responses, planner: Planner, slopes: Slopes, beside: Array | float = 0.0
) -> Table | None:
    """Return None if the spread of the slopes feeds the tube faster than the loop shrinks it.

    The spread also acts on a further deviation `beside` this tube's, which the caller adds.
    """
    dim, terms = len(slopes.error), width_terms(responses, planner, slopes.error)
    sums, random = responses.sums[:, :, :dim], terms.pop("gaussian") + terms.pop("kicks")
    sure, spread = np.sum(list(terms.values()), axis=0), slopes.spread.copy()
    # An action with few values differs from the nominal one by up to its whole range.
    ranges = planner.high - planner.low
    few = np.flatnonzero((planner.gaps > 0) & (ranges <= 2 * planner.gaps))
    sure += sums @ spread[:, dim + few] @ ranges[few]
    spread[:, dim + few] = 0.0
    feeding = sums[-1] @ spread
    if not np.abs(np.linalg.eigvals(feeding)).max() < 0.9:
        return None
    amplified = np.abs(np.linalg.inv(np.eye(len(feeding)) - feeding)) * (1 + 1e-9)
    moved = np.r_[np.zeros(dim), planner.actuation + planner.gaps]  # actions, beyond the feedback
    widths = amplified @ (sure.max(axis=0) + random[-1] + moved + beside)
    sure = sure + sums @ (spread @ widths)
    sure[-1] = sure.max(axis=0)
    gaussian = planner.price.deviations**2 * responses.covariances[:, :dim, :dim]
    kicks = responses.swell**2 / planner.price.spend * responses.kicks[:dim, :dim]
    shapes = np.stack([gaussian, (responses.ends > 0)[:, None, None] * kicks], axis=1)
    spreads = sure + (0.0 if planner.price.gaussian else 1.42 * np.sqrt(responses.variances))
    rows = np.searchsorted(responses.ends, np.arange(planner.longest + 2))
    return Table(
        Sections(sure, random, shapes, spreads[:, :dim].copy()),
        np.minimum(rows, len(sure) - 1),
        slopes.region,
        np.flatnonzero(np.isfinite(slopes.region).any(axis=0)),
        np.eye(dim),
        amplified @ np.hstack([planner.peaks, sums[-1]]),
    )


@kernel
def stay_in_region(table: Table, row: int, state: Array, step: int, verdict: Verdict) -> bool:
    """Tell whether a section is inside the table's region, and note the limits that it crosses."""
    inside = True
    for i in table.bounded:
        sure, random = table.sections.sure[row, i], table.sections.random[row, i]
        up, down, passing = (
            table.region[1, i] - state[i],
            state[i] - table.region[0, i],
            verdict.extra[1, i],
        )
        if not min(up, down) > sure + random + passing:
            side, inside = -1.0 if up < down else 1.0, False
            gap, normal = min(up, down), table.units[i]
            note_constraint(verdict, REGION, i, step, normal, side, gap, sure, random, passing)
    return inside


@kernel
def hold_by_table(table: Table, planner: Planner, offsets: Array, passing: Array) -> bool:
    """Write the terminal set's box, from the offset and the residual, which `offsets` joins.

    Tell whether the feedback stays within the action limits.
    """
    dim, last = len(passing), len(table.sections.sure) - 1
    for row in range(len(table.passing)):
        width = 0.0
        for i in range(len(offsets)):
            width += table.passing[row, i] * abs(offsets[i])
        if row < dim:
            passing[row] = width
            continue
        j = row - dim
        width += table.sections.sure[last, row] + table.sections.random[last, row]
        room = min(planner.high[j] - planner.rest[row], planner.rest[row] - planner.low[j])
        if not width + planner.actuation[j] <= room:
            return False
    return True
