"""Hold an error `e` by a polygon for each band of its cost `c`, and move the polygons on.

The claim is that `E c^2 <= budget`, and that `NORMALS @ e <= c * supports[j]` whenever
`rungs[j] <= c < rungs[j + 1]`. With one band and an ellipse, this is a ball's shape. With many, a
steep part of the map is charged only to errors that are large enough to get there, and those cannot
grow for long before they leave the domain.
"""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel, summing_kernel
from wassprop_gym.methods.levels.lattice import (
    MARGIN,
    NORMALS,
    SIDES,
    Differences,
    Lattice,
    covering_block,
    difference_at,
    differences,
)

_BANDS = 12  # in an octave of costs
_FINEST = 8  # the least steps of a mesh across a polygon's radius
_COARSEST = (MARGIN - 2) / 2  # cells, so that a triangle which meets the domain is on the lattice


class Levels(NamedTuple):
    rungs: Array  # (bands + 1,), from 0 to infinity
    supports: Array  # (bands, SIDES)
    budget: float


def round_levels(radius: float, lattice: Lattice) -> Levels:
    """Start from `|e| <= radius` in root mean square, with the cost `|e| / radius`."""
    rungs = _rungs(1 / radius, lattice)
    return Levels(rungs, np.full((len(rungs) - 1, SIDES), radius), 1.0)


def _rungs(price: float, lattice: Lattice) -> Array:
    """Cover errors from two cells to twice the lattice, if a unit of error costs about `price`."""
    least, most = 2 * lattice.spacing.min(), 2 * len(lattice.values) * math.hypot(*lattice.spacing)
    first, last = (math.floor(_BANDS * math.log2(size * price)) for size in (least, most))
    octaves, parts = np.divmod(np.arange(max(first, last - 12 * _BANDS), last + 1), _BANDS)
    return np.concatenate(
        [[0], np.ldexp(2 ** (np.arange(_BANDS) / _BANDS)[parts], octaves), [np.inf]]
    )


def max_size(levels: Levels, sizes: Array) -> float:
    """Bound the root mean square of a variable that is at most `c * sizes[j]` on band `j`.

    For any price `p`, its square is at most `p c^2` plus the largest `(sizes[j]^2 - p) c^2`.
    """
    squares = sizes**2
    prices = np.concatenate([squares, squares.max() * np.geomspace(1e-4, 1, 200)])
    prices = prices[prices >= squares[-1]]
    excess = ((squares[:-1] - prices[:, None]) * levels.rungs[1:-1] ** 2).max(axis=1, initial=0.0)
    return math.sqrt((prices * levels.budget + excess).min()) * (1 + 1e-12)


def max_radius(levels: Levels) -> float:
    """Some normal is within half a side's angle of any error."""
    return max_size(levels, levels.supports.max(axis=1) / math.cos(math.pi / SIDES))


def max_spread(levels: Levels) -> Array:
    along = levels.supports[:, :: SIDES // 4]
    return np.array([max_size(levels, along[:, axis::2].max(axis=1)) for axis in range(2)])


@summing_kernel
def _raise(box: tuple[float, ...], pad: float, scale: float, normals: Array, out: Array) -> None:
    for a in range(SIDES):
        first, second = normals[0, a], normals[1, a]
        reach = first * (box[2] if first > 0 else box[0]) + second * (
            box[3] if second > 0 else box[1]
        )
        reach = (reach + pad) * scale
        out[a] = reach if reach > out[a] else out[a]


@kernel
def _map_ring(
    found: Differences,
    corners: Array,
    mesh: Array,
    size: float,
    least: float,
    normals: Array,
    out: Array,
) -> None:
    """Raise `out` to the images of the mesh's points on the polygon of this `size`."""
    for a in range(SIDES):
        down, across = corners[0, a - 1], corners[1, a - 1]
        by_down, by_across = corners[0, a] - down, corners[1, a] - across
        count = math.ceil(max(abs(by_down), abs(by_across)) * mesh[0])
        for k in range(count):
            share = k / count
            box = difference_at(
                found, size * (down + share * by_down), size * (across + share * by_across)
            )
            if box[0] <= box[2]:
                _raise(box, mesh[1], 1 / max(size, least), normals, out)


@entry
def _map_bands(
    found: Differences, rungs: Array, corners: Array, meshes: Array, normals: Array, out: Array
) -> None:
    """A row of `meshes` is the points for each cell of a side, a pad, and two counts of rings."""
    for band in range(len(corners)):
        least, most, inner, outer = rungs[band], rungs[band + 1], meshes[band, 2], meshes[band, 3]
        for ring in range(1, int(inner + outer) + 1):
            beyond = (most - least) * (ring - inner) / outer
            size = least * ring / inner if ring <= inner else least + beyond
            _map_ring(found, corners[band], meshes[band], size, least, normals, out[band])


def _corners(supports: Array) -> Array:
    """Return `(bands, 2, SIDES)`: where each side's line meets the next one's."""
    following, turned = np.roll(supports, -1, axis=1)[:, None], np.roll(NORMALS, -1, axis=1)
    crossed = supports[:, None] * turned[::-1] - following * NORMALS[::-1]
    return np.asarray(crossed * np.array([[1], [-1]]) / math.sin(math.tau / SIDES))


def map_levels(levels: Levels, lattice: Lattice, box: Array) -> Levels:
    """Hold `g(y + e) - g(y)` at the same costs, for `y` in a box and `y + e` in the domain.

    Cut a band's largest polygon into triangles, along smaller copies of itself, one of which is
    that of the band's least cost. A point on the copy of size `t` has a cost of at least `t`, and
    of at least that least one. The larger of the two is linear on each triangle, so the image over
    the cost is greatest at a vertex, but for the curvature. If a triangle spans `w` cells, an
    output's slope along axis `i` varies by at most `v_i = sum_j curvature_ij (w + 1)` on it, and
    the output leaves its interpolant by at most `sum_i v_i w / 4`. Next to the origin, where the
    lowest band's cost falls to 0, the bound is four times that, times the outer vertices' weight.

    A band whose polygon dwarfs the lattice gets the hull of all images instead.
    """
    block, rungs = covering_block(lattice, box), levels.rungs
    corners = _corners(levels.supports) / lattice.spacing[:, None]
    reach = np.abs(corners).max(axis=(1, 2))
    meshed = reach * rungs[1:] < 2 * len(lattice.values)
    most = np.where(meshed, rungs[1:], 1.0)
    steps = np.minimum(reach * most / _FINEST, _COARSEST)
    pads = np.linalg.norm(lattice.curvature.sum(axis=(1, 2))) * (2 * steps + 1) * 2 * steps / 4
    pads[0] *= 4
    rings = np.ceil(np.array([rungs[:-1], most - rungs[:-1]]) * reach / steps) * meshed
    meshes = np.column_stack([most / steps, pads, *rings])
    supports = np.zeros_like(levels.supports)
    _map_bands(differences(lattice, block), rungs, corners, meshes, NORMALS, supports)
    near = lattice.values[block[0, 0] : block[1, 0] + 1, :, block[0, 1] : block[1, 1] + 1]
    hull = lattice.hull - np.einsum("ikj,ka->ija", near, NORMALS).min(axis=(0, 1))
    with np.errstate(divide="ignore"):
        supports[~meshed] = hull / rungs[:-1][~meshed, None]
    return levels._replace(supports=supports * (1 + 1e-12))


@entry
def _add_disc(old: Array, supports: Array, radius: float, new: Array, out: Array) -> None:
    for j in range(len(out)):
        for i in range(len(supports)):
            if old[i] < new[j + 1]:
                least, most = old[i] / new[j + 1], min(old[i + 1] / new[j], 1.0)
                for a in range(SIDES):
                    support = supports[i, a]
                    share = support / math.sqrt(support * support + radius * radius)
                    share = min(max(share, least), most)
                    out[j, a] = max(
                        out[j, a], support * share + radius * math.sqrt(1 - share * share)
                    )


def add_error(levels: Levels, size: float, lattice: Lattice) -> Levels:
    """Hold `e + d`, for any `d` with a root mean square of at most `size`.

    Let `c'^2 = c^2 + |d|^2 / r^2`. With `s = c / c'`, a support grows to `s support + r sqrt(1 -
    s^2)`, at the worst `s` that the two bands allow. Any `r` is sound. If `before` were the radius,
    two balls would add exactly; a little less is better, as large errors stop growing. Costs are
    then rescaled by a power of 2, to keep the budget near 1.
    """
    before = max(0.8 * max_radius(levels), 1e-6 * size)
    budget = levels.budget * (1 + size / before)
    rungs = _rungs(math.sqrt(budget) / (before + size), lattice)
    supports = np.zeros((len(rungs) - 1, SIDES))
    _add_disc(
        levels.rungs, levels.supports, math.sqrt(size * before / levels.budget), rungs, supports
    )
    scale = 2.0 ** round(math.log2(budget) / 2)
    return Levels(rungs / scale, supports * scale * (1 + 1e-12), budget / scale**2)
