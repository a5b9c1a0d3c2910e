"""What becomes of a funnel in a basin, for every number of steps to the end of an episode.

The loop is linear there, so after `i` steps the deviation is the power `i` of its matrix times the
funnel's, plus parts that are *fresh*: they do not depend on the funnel, and are summed here, once.
Steps whose powers are alike form a block, which bounds them all.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference
from wassprop_gym.episodes.basins import Basin
from wassprop_gym.episodes.ellipsoids import powers

# For each row of a block. A row's value is `aims . m + offset + carries . (x - m)` for the funnel's
# centre `m`, give or take the fresh parts, the kicks, and the *sway*
# `aim_sways . |m| + carry_sways . |x - m|`.
CELL = np.dtype([(name, "f8") for name in ("offset", "variance", "drift", "sure", "bent")])
_COARSENESS = 0.03  # how far a row may vary within a block, as a part of its largest size


@by_reference
class Tails(NamedTuple):
    """The blocks of several basins, from that with the narrowest tail to that with the widest.

    Within a basin `A F A' <= growth^2 F` and `F >= W`, for the kicks' ellipsoid `F` and the noise's
    shape `W`. A block's `swells` is `growth` to the power of its last step.
    """

    firsts: NDArray[np.int64]  # (basins + 1,): each basin's first block
    held: NDArray[np.bool_]  # (basins,): it is one of the holding law, and has anchors
    limits: Array  # (basins, 2, rows)
    kicks: Array  # (basins, n, n): F
    whiteners: Array  # (basins, n, n): a matrix `V` with `V' F V = I`
    reaches: Array  # (basins, rows): of F along each row
    steps: NDArray[np.int64]  # (blocks, 2): the first and the last
    swells: Array
    aims: Array  # (blocks, rows, n)
    carries: Array
    aim_sways: Array
    carry_sways: Array
    cells: NDArray[Any]  # (blocks, rows)
    shapes: (
        Array  # (blocks, 2, n, n): the fresh covariance, and an ellipsoid around the fresh drift
    )


class Fresh(NamedTuple):
    """A row for each step of a tail."""

    aims: Array
    carries: Array
    cells: NDArray[Any]
    shapes: Array


def _before(terms: Array) -> Array:
    """Sum the terms of all earlier steps."""
    return np.concatenate([np.zeros_like(terms[:1]), np.cumsum(terms[:-1], axis=0)])


def follow_basin(
    basin: Basin, anchoring: Array, mean: Array, covariance: Array, shape: Array, steps: int
) -> Fresh:
    """Sum the fresh parts. `anchoring` gives the anchors, the last coordinates, from the centre.

    The drift is exact along each row. For other directions, a sum of ellipsoids `W_j` lies in the
    sum of `W_j / s_j` times the sum of `s_j`, for any sizes `s_j`.
    """
    dim = len(mean)
    stack = powers(basin.matrix, steps + 1)
    rows, cells = basin.rows @ stack, np.zeros((steps + 1, len(basin.rows)), CELL)
    noisy, spread = rows[:, :, :dim], stack[:, :dim, :dim]
    cells["offset"] = _before(rows @ basin.offset + noisy @ mean) + basin.shifts
    cells["variance"] = _before(np.abs(((noisy @ covariance) * noisy).sum(axis=2)))
    cells["drift"] = _before(np.sqrt(np.abs(((noisy @ shape) * noisy).sum(axis=2))))
    for column in range(basin.errors.shape[1]):
        part = _before(np.abs(rows @ basin.errors[:, column])) + np.abs(basin.row_errors[:, column])
        cells["sure"] += part
        cells["bent"] += part * (column >= basin.bent)
    drifts = spread @ shape @ spread.swapaxes(1, 2)
    sizes = np.sqrt(np.trace(drifts, axis1=1, axis2=2))[:, None, None] + 1e-150
    shapes = (
        _before(spread @ covariance @ spread.swapaxes(1, 2)),
        _before(drifts / sizes) * _before(sizes),
    )
    return Fresh(noisy + rows[:, :, dim:] @ anchoring, noisy, cells, np.stack(shapes, axis=1))


def _cut_blocks(fresh: Fresh, typical: Array, deviations: float) -> list[slice]:
    cells = fresh.cells
    widths = (
        deviations * np.sqrt(cells["variance"])
        + cells["drift"]
        + cells["sure"]
        + np.abs(cells["offset"])
    )
    sizes = (np.abs(fresh.aims) @ typical + widths).max(axis=0) + 1e-300
    moves = (
        (np.abs(np.diff(fresh.aims, axis=0)) + np.abs(np.diff(fresh.carries, axis=0))) / 2 @ typical
    )
    travelled = np.r_[
        0.0, np.cumsum(((moves + np.abs(np.diff(widths, axis=0))) / sizes).max(axis=1))
    ]
    coarseness = max(_COARSENESS, travelled[-1] / 120)
    firsts = np.unique(np.floor(travelled / coarseness), return_index=True)[1].tolist()
    return list(map(slice, firsts, [*firsts[1:], len(cells)]))


def tabulate(
    basin: Basin, fresh: Fresh, kicks: Array, growth: float, typical: Array, deviations: float
) -> Tails:
    """Group the steps into blocks. `typical` and `deviations` only say how finely."""
    blocks = _cut_blocks(fresh, typical, deviations)
    firsts, lasts = np.array([(block.start, block.stop - 1) for block in blocks]).T

    def middle(values: Array) -> tuple[Array, Array]:
        low, high = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
        return (low + high) / 2, (high - low) / 2

    (aims, aim_sways), (carries, carry_sways) = middle(fresh.aims), middle(fresh.carries)
    cells = fresh.cells[lasts]
    cells["offset"], wandering = middle(fresh.cells["offset"])
    cells["sure"] += wandering
    rows = basin.rows[:, : len(kicks)]
    sizes = np.maximum(np.abs(aims), np.abs(carries)).max(axis=0)
    rounding = 1e-14 * (lasts + 1.0)[:, None, None] * sizes
    return Tails(
        np.array([0, len(blocks)]),
        np.array([basin.matrix.shape[0] > len(kicks)]),
        np.array([[basin.low, basin.high]]),
        kicks[None],
        np.linalg.inv(np.linalg.cholesky(kicks)).T[None].copy(),
        np.sqrt(((rows @ kicks) * rows).sum(axis=1))[None],
        np.column_stack([firsts, lasts]),
        growth ** lasts.astype(np.float64),
        aims,
        carries,
        aim_sways + rounding,
        carry_sways + rounding,
        cells,
        fresh.shapes[lasts],
    )


def _with_rows(table: Tails, rows: int) -> Tails:
    """Repeat the last row, which changes nothing."""
    listed = np.minimum(np.arange(rows), table.reaches.shape[1] - 1)
    names = ("reaches", "aims", "carries", "aim_sways", "carry_sways", "cells")
    longer = {name: getattr(table, name)[:, listed] for name in names}
    return table._replace(limits=table.limits[:, :, listed], **longer)


def join_tails(tables: list[Tails], dim: int) -> Tails:
    if not tables:
        cubes, counts = np.zeros((0, dim, dim)), np.zeros((0, 2), dtype=np.int64)
        cells, flat = np.zeros((0, dim), CELL), np.zeros((0, dim))
        firsts, shapes = np.zeros(1, dtype=np.int64), np.zeros((0, 2, dim, dim))
        return Tails(
            firsts,
            np.zeros(0, bool),
            cubes,
            cubes,
            cubes,
            flat,
            counts,
            np.zeros(0),
            cubes,
            cubes,
            cubes,
            cubes,
            cells,
            shapes,
        )
    firsts = np.cumsum([0, *(len(table.steps) for table in tables)])
    rows = max(table.reaches.shape[1] for table in tables)
    _, *fields = zip(*(_with_rows(table, rows) for table in tables), strict=True)
    return Tails(firsts, *(np.ascontiguousarray(np.concatenate(parts)) for parts in fields))
