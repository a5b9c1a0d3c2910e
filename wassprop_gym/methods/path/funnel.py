"""The funnel: a set around the nominal path that holds the true state, but for two rare events.

Each step is written as `x' - m' = A (x - m) + (sure error) + g + d`, with `g` and `d` as in
`Source`. Split `d` into its mean given the past, and the rest. The deviation from `m` is then a sum
of four parts. Each is multiplied by `A` at every step, and

- the Gaussian part receives `g`. Its covariance follows `C' = A C A' + covariance`;
- the drift receives the mean of `d`, which by Jensen's inequality lies in the ellipsoid `W`, the
  source's shape. A sum of ellipsoids `X` and `W` lies in `(1 + 1/p) X + (1 + p) W`, for any `p >
  0`;
- the sure errors are a zonotope, whose oldest and least generators move to an ellipsoid;
- the kicks `M` receive the rest of `d`. Let `E' >= A E A'` and `E' >= W / s`. Then `V = M' E^-1 M`
  grows in the mean by at most `s`, as the cross term has the mean 0. So by Ville's inequality, `V`
  ever reaches 1 with a chance of at most the sum of these *spends* `s`. While `M` is still 0 there
  is no cross term, so the first `d` is a kick as a whole.

The two rare events are that `V` reaches 1, and that the Gaussian part exceeds `deviations` along
one of the directions in which the funnel is measured.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel, row_kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.methods.path.matrices import dominate
from wassprop_gym.methods.path.sources import Source

# The four ellipsoids are interleaved, since every operation is done to all of them.
GAUSSIAN, KICKS, DRIFT, MERGED = range(4)
_HEAD = np.dtype(
    [
        ("deviations", "f8"),
        ("drifted", "f8"),  # how many times the source's shape the drift has grown to
        ("count", "i8"),  # generators in use
        ("pinned", "i8"),  # the first generators, those of the start, are never merged
        ("oldest", "i8"),
        ("kicked", "?"),
    ],
    align=True,
)
_TIE = 4e-15
Extent = tuple[float, float, float]  # a deviation; the kicks' reach; that of drift and sure errors


@by_reference
class Funnel(NamedTuple):
    """One cross-section. `extents` and `widths` are along the axes."""

    center: Array
    shapes: Array  # (n, n, 4)
    generators: Array  # (n, room)
    extents: Array  # (n, 3)
    widths: Array
    head: NDArray[Any]
    # Working memory.
    next_shapes: Array
    next_generators: Array
    nonzero: NDArray[np.int64]  # (n, n + 1): each row's count of entries, then their columns
    matrices: Array  # (4, n, n)


def empty_funnel(dim: int, room: int) -> Funnel:
    """`room` is the number of sure errors that are followed one by one."""
    shapes, generators = np.zeros((dim, dim, 4)), np.zeros((dim, dim + room))
    return Funnel(
        np.zeros(dim),
        shapes,
        generators,
        np.zeros((dim, 3)),
        np.zeros(dim),
        np.zeros(1, _HEAD),
        shapes.copy(),
        generators.copy(),
        np.zeros((dim, dim + 1), dtype=np.int64),
        np.zeros((4, dim, dim)),
    )


@kernel
def enough_deviations(level: float, directions: float, gaussian: bool) -> float:
    """Return a `z` that a standard variable's size exceeds, in any of so many tries, at this level.

    The chance for one is at most `2 exp(-z^2 / 2)`, and for a Gaussian at most `0.8 / z` times that
    exponential. `least` is below the answer, so it may stand for `z` in that factor.
    """
    rarity = 2 * math.log(max(directions / level, 20.0))
    if not gaussian:
        return math.sqrt(rarity + 2 * math.log(2.0))
    least = math.sqrt(rarity - 2 * math.log(1.25 * math.sqrt(rarity)))
    return math.sqrt(rarity - 2 * math.log(1.25 * least))


@inline_kernel
def _list_nonzero(vector: Array, listed: NDArray[np.int64]) -> int:
    count = 0
    for i in range(len(vector)):
        if vector[i] != 0:
            count += 1
            listed[count] = i
    listed[0] = count
    return count


@row_kernel
def extent(funnel: Funnel, direction: Array) -> Extent:
    """Return how far each part reaches along a direction."""
    listed, shapes, sums = funnel.nonzero[0], funnel.shapes, funnel.next_generators[0]
    used, count = _list_nonzero(direction, listed), funnel.head[0]["count"]
    if used == 1:
        size, axis = abs(direction[listed[1]]), funnel.extents[listed[1]]
        return size * axis[0], size * axis[1], size * axis[2]
    variance = kicks = drift = merged = sure = 0.0
    for c in range(count):
        sums[c] = 0.0
    for a in range(1, used + 1):
        i = listed[a]
        for b in range(1, a + 1):
            j = listed[b]
            weight = direction[i] * direction[j] * (1.0 if a == b else 2.0)
            variance += weight * shapes[i, j, GAUSSIAN]
            kicks += weight * shapes[i, j, KICKS]
            drift += weight * shapes[i, j, DRIFT]
            merged += weight * shapes[i, j, MERGED]
        weight, row = direction[i], funnel.generators[i]
        for c in range(count):
            sums[c] += weight * row[c]
    for c in range(count):
        sure += abs(sums[c])
    sure += math.sqrt(abs(drift)) + math.sqrt(abs(merged))
    return math.sqrt(abs(variance)), math.sqrt(abs(kicks)), sure


@inline_kernel
def width(funnel: Funnel, parts: Extent) -> float:
    return float(funnel.head[0]["deviations"] * parts[0] + parts[1] + parts[2])


@row_kernel
def measure_axes(funnel: Funnel) -> bool:
    """Bring `extents` and `widths` up to date, and tell whether the funnel is finite."""
    shapes, total = funnel.shapes, 0.0
    for i in range(len(funnel.center)):
        sure, row = 0.0, funnel.generators[i]
        for c in range(funnel.head[0]["count"]):
            sure += abs(row[c])
        sure += math.sqrt(shapes[i, i, DRIFT]) + math.sqrt(shapes[i, i, MERGED])
        parts = math.sqrt(shapes[i, i, GAUSSIAN]), math.sqrt(shapes[i, i, KICKS]), sure
        funnel.extents[i, 0], funnel.extents[i, 1], funnel.extents[i, 2] = parts
        funnel.widths[i] = width(funnel, parts)
        total += funnel.widths[i] + abs(funnel.center[i])
    return total < 1e150


@kernel
def open_funnel(funnel: Funnel, center: Array, errors: Array, deviations: float) -> None:
    """Begin with the box of half-widths `errors`.

    The start's last digits count as unknown. On a switching line they pick the branch, and the
    graph does not round as the user's function does.
    """
    head, count = funnel.head[0], 0
    funnel.shapes[:] = 0.0
    for i in range(len(center)):
        funnel.center[i], digits = center[i], _TIE * center[i]
        funnel.shapes[i, i, MERGED] = len(center) * digits * digits
        if errors[i] != 0:
            for j in range(len(center)):
                funnel.generators[j, count] = errors[i] if i == j else 0.0
            count += 1
    head["count"] = head["pinned"] = head["oldest"] = count
    head["deviations"], head["drifted"], head["kicked"] = deviations, 0.0, False


@row_kernel
def carry(funnel: Funnel, matrix: Array) -> None:
    """Multiply the deviation by a matrix, with a little room for the products' rounding."""
    size, count, listed = len(matrix), funnel.head[0]["count"], funnel.nonzero
    shapes, half, moved = funnel.shapes, funnel.next_shapes, funnel.next_generators
    for i in range(size):
        sums, flat = moved[i], half[i].flat
        for c in range(count):
            sums[c] = 0.0
        for j in range(4 * size):
            flat[j] = 0.0
        for a in range(1, _list_nonzero(matrix[i], listed[i]) + 1):
            k = listed[i, a]
            weight, row, source = matrix[i, k], funnel.generators[k], shapes[k].flat
            for c in range(count):
                sums[c] += weight * row[c]
            for j in range(4 * size):
                flat[j] += weight * source[j]
        for part in range(4):
            terms = 0.0
            for a in range(1, listed[i, 0] + 1):
                k = listed[i, a]
                terms += matrix[i, k] * matrix[i, k] * shapes[k, k, part]
            funnel.matrices[part, 0, i] = 1e-15 * size * size * terms
    for i in range(size):
        row, sums = funnel.generators[i], moved[i]
        for c in range(count):
            row[c] = sums[c]
        for j in range(i + 1):
            variance = kicks = drift = merged = 0.0
            for a in range(1, listed[j, 0] + 1):
                k = listed[j, a]
                variance += matrix[j, k] * half[i, k, GAUSSIAN]
                kicks += matrix[j, k] * half[i, k, KICKS]
                drift += matrix[j, k] * half[i, k, DRIFT]
                merged += matrix[j, k] * half[i, k, MERGED]
            shapes[i, j, GAUSSIAN] = shapes[j, i, GAUSSIAN] = variance
            shapes[i, j, KICKS] = shapes[j, i, KICKS] = kicks
            shapes[i, j, DRIFT] = shapes[j, i, DRIFT] = drift
            shapes[i, j, MERGED] = shapes[j, i, MERGED] = merged
        for part in range(4):
            shapes[i, i, part] = abs(shapes[i, i, part]) + funnel.matrices[part, 0, i]


@kernel
def _add_drift(funnel: Funnel, shape: Array) -> None:
    """Take the `p` that is exact for the slowest coordinate, if that neither grows nor decays."""
    head, shapes, least, most = funnel.head[0], funnel.shapes, math.inf, 0.0
    for i in range(len(shape)):
        if shapes[i, i, DRIFT] > 0 or shape[i, i] > 0:
            ratio = shapes[i, i, DRIFT] / shape[i, i]
            least, most = min(least, ratio), max(most, ratio)
    p = min(math.sqrt(most), max(head["drifted"], math.sqrt(least), 1.0), 1e9) + 1e-9
    head["drifted"], kept = p + 1, 1 + 1 / p
    for i in range(len(shape)):
        for j in range(len(shape)):
            shapes[i, j, DRIFT] = kept * shapes[i, j, DRIFT] + (1 + p) * shape[i, j]


@kernel
def add_source(funnel: Funnel, source: Source, spend: float) -> None:
    """Add a source's `g` and `d`. Its mean is the caller's to add."""
    head, shapes, kicks, size = funnel.head[0], funnel.shapes, funnel.matrices[3], len(source.mean)
    for i in range(size):
        for j in range(size):
            shapes[i, j, GAUSSIAN] += source.covariance[i, j]
            kicks[i, j] = shapes[i, j, KICKS]
    if source.head[0]["size"] == 0:
        return
    rounds = 0 if not head["kicked"] else 2 if size <= 16 else 1
    dominate(kicks, source.shape, 1 / spend, rounds, funnel.matrices)
    for i in range(size):
        for j in range(size):
            shapes[i, j, KICKS] = kicks[i, j]
    if head["kicked"]:
        _add_drift(funnel, source.shape)
    head["kicked"] = True
