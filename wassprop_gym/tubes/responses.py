"""What a linear loop makes of its start and its disturbances, after any number of steps.

The loop is `e' = A e + w + d + B a + (carries)`, for noise `w`, a bounded disturbance `d` and a
bounded error `a` of the action. A *row* is a linear function of `e`: a coordinate of the state, or
of the feedback. After `k` steps it holds `row A^k` times the start, and `row A^j` times the
disturbance of `j < k` steps ago. Sums over `j` only grow with `k`, so the steps are grouped into
blocks that get ever longer, and each block keeps the sums at its end. The last block holds for
ever if the powers have fallen to rounding by then.

`methods/path/funnel.py` splits the noise into a Gaussian part, a drift and kicks.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.references import by_reference
from wassprop_gym.tubes.ellipsoids import kick_ellipsoid, powers

SHOWN = 10  # the steps of a reported tube; each has a block of its own
_STRETCH = 1.15  # of one block's end over the last one's
_SETTLED, _VANISHED = 3e-3, 1e-12  # sizes of a power, in the scales of the coordinates
_CHUNK = 256
_MOST_STEPS, _MOST_PRODUCTS = 2**20, 3e10  # that a table may take


class LinearLoop(NamedTuple):
    """`e` is the deviation of the state, followed by the carries of discrete actions."""

    matrix: Array
    rows: Array
    push: Array  # B
    carries: Array  # a column for each carry, which enters by at most 1 times that column
    covariance: Array  # and `shape`, of the noise as a `Source`
    shape: Array
    scales: Array  # of the coordinates of `e`; any will do
    faces: Array  # rows along which the kicks should be narrowest; any will do


@by_reference
class Responses(NamedTuple):
    """Block `b` is for the steps from `ends[b - 1] + 1` to `ends[b]`. Block 0 is the start."""

    ends: NDArray[np.int64]
    middles: Array  # (blocks, rows, n): `row A^k` is within `sways` of this, entry by entry
    sways: Array
    sums: Array  # (blocks, rows, n + m): of `|row A^j|`, and then of `|row A^j B|`
    carried: Array  # (blocks, rows): what the carries add
    drifts: Array  # (blocks, rows)
    variances: Array  # (blocks, rows), of the Gaussian part
    covariances: Array  # (blocks, n, n), likewise
    kicks: Array  # (n, n): an ellipsoid F that holds the noise's shape, and `A F A' <= F`
    whitener: Array  # (n, n): V with `V' F V = I`
    reaches: Array  # (rows,): of F, times its growth if the loop does not contract
    swell: float  # that growth
    lasting: bool  # the last block holds for ever; else up to its end


def _stacks(loop: LinearLoop, steps: int) -> Iterator[tuple[Array, bool, bool]]:
    """Yield the powers in runs, whether a block ends with each, and whether they have vanished."""
    size, units = len(loop.matrix), loop.scales / loop.scales[:, None]
    most = max(min(_MOST_STEPS, _MOST_PRODUCTS / size**3), steps)
    pole = np.abs(np.linalg.eigvals(loop.matrix)).max()
    most = most if pole < 1 and math.log(_VANISHED) > most * math.log(pole + 1e-300) else steps
    base, power, done, end = powers(loop.matrix, _CHUNK + 1), np.eye(size), 0, 1.0
    while True:
        count = int(min(end - done, _CHUNK))
        stack = power @ base[: count + 1]
        power, done = stack[-1], done + count
        largest = np.abs(power * units).max()
        vanished = largest < _VANISHED and done >= SHOWN
        if vanished or (done >= most and done > SHOWN) or not largest < 1e12:
            yield stack, True, vanished
            return
        yield stack, done == end, False
        if done == end:
            settled = largest < _SETTLED and done >= SHOWN
            end = math.inf if settled else max(done + 1, int(done * _STRETCH) * (done >= SHOWN))


def tabulate(loop: LinearLoop, steps: int) -> Responses | None:
    """Sum the responses for ever or, if they do not vanish, for at least so many steps."""
    size, count = len(loop.matrix), len(loop.rows)
    sums, spread = np.zeros((count, size + loop.push.shape[1])), np.zeros((size, size))
    carried, pending, drifts = np.zeros((3, count))
    low, high, done, lasting = np.inf, -np.inf, 0, False
    blocks = [(0, loop.rows, 0 * loop.rows, sums, carried, drifts, spread)]
    for stack, closes, lasting in _stacks(loop, steps):
        every, past = loop.rows @ stack, stack[:-1]
        rows, done = every[:-1], done + len(past)
        low, high = np.minimum(low, every[1:].min(axis=0)), np.maximum(high, every[1:].max(axis=0))
        sums = sums + np.hstack([np.abs(each).sum(axis=0) for each in (rows, rows @ loop.push)])
        drifts = drifts + np.sqrt(np.abs(((rows @ loop.shape) * rows).sum(axis=2))).sum(axis=0)
        spread = spread + (past @ loop.covariance @ past.swapaxes(1, 2)).sum(axis=0)
        entered = np.abs(rows @ loop.carries).sum(axis=2)  # the first action carries nothing
        carried, pending = carried + pending + entered[:-1].sum(axis=0), entered[-1]
        if closes:
            low, high = (np.minimum(low, 0), np.maximum(high, 0)) if lasting else (low, high)
            middle, sway = (low + high) / 2, (high - low) / 2
            blocks.append((done, middle, sway, sums, carried, drifts, spread))
            low, high = np.inf, -np.inf
    if not (lasting or done >= steps):
        return None
    wanted = math.inf if lasting else done
    kicks, growth = kick_ellipsoid(loop.matrix, loop.shape, loop.scales, loop.faces, wanted)
    swell = np.float64(growth) ** done
    if not swell < 1e6:
        return None
    ends, middles, sways, sums, carried, drifts, covariances = map(
        np.array, zip(*blocks, strict=True)
    )
    pad = 1 + 1e-7  # for the powers that have vanished, and for rounding
    variances = np.abs(((loop.rows @ covariances) * loop.rows).sum(axis=2))
    return Responses(
        ends,
        middles,
        sways,
        *(pad * sums, pad * carried, pad * drifts, pad * variances, pad * covariances),
        kicks,
        np.linalg.inv(np.linalg.cholesky(kicks)).T.copy(),
        swell * np.sqrt(((loop.rows @ kicks) * loop.rows).sum(axis=1)),
        float(swell),
        bool(lasting and growth == 1),
    )
