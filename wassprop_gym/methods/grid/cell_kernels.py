"""The three loops over cells that the grid spends its time in."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import allocating_entry, entry, kernel
from wassprop_gym.methods.grid.cells import Indices


@kernel
def _parabola_floor(line: Array, price: float, apexes: Indices, starts: Array, out: Array) -> None:
    """Set `out[m] = min_i line[i] + price (m + 1/2 - i)^2`, by the parabolas' lower envelope."""
    top, apexes[0], starts[0] = 0, 0, -np.inf
    for i in range(1, len(line)):
        while True:
            other = apexes[top]
            start = 0.5 * (i + other + (line[i] - line[other]) / (price * (i - other)))
            if start > starts[top] or top == 0:
                break
            top -= 1
        top += 1
        apexes[top], starts[top] = i, start
    for m in range(len(line) - 2, -1, -1):
        while starts[top] > m + 0.5:
            top -= 1
        out[m] = line[apexes[top]] + price * (m + 0.5 - apexes[top]) ** 2


@kernel
def _cone_floor(line: Array, price: float, out: Array) -> None:
    """Set `out[m] = min_i line[i] + price |m + 1/2 - i|`, by a sweep from each side."""
    best = np.inf
    for m in range(len(line) - 1):
        best = min(best + price, line[m] + 0.5 * price)
        out[m] = best
    best = np.inf
    for m in range(len(line) - 2, -1, -1):
        best = min(best + price, line[m + 1] + 0.5 * price)
        out[m] = min(out[m], best)


@allocating_entry
def cheapest_moves(rows: Array, price: float, order: int, first: int, count: int) -> Array:
    """Return `out[j - first, row] = min_i rows[row, i] + price gap(i, j)^order`, transposed.

    Entry `i` stands for `[i, i + 1]`, and is 0 beyond the row. Result `j` stands for
    `[j - 1/2, j + 1/2]`, so the gap is 0 for two entries, then 1/2, 3/2 and so on. Without this
    shift by half a cell three entries would be free, and the smallest radius would cost a cell.
    """
    size = rows.shape[1]
    out = np.empty((count, len(rows)))
    line, floor = np.zeros(size + 4), np.empty(size + 4)
    apexes, starts = np.empty(size + 4, np.int64), np.empty(size + 4)
    for row in range(len(rows)):
        for i in range(size):
            line[i + 2] = rows[row, i]
        if order == 1:
            _cone_floor(line, price, floor)
        else:
            _parabola_floor(line, price, apexes, starts, floor)
        for j in range(first, first + count):
            out[j - first, row] = min(min(line[j + 1], line[j + 2]), min(floor[j], floor[j + 2]))
    return out


@entry
def add_shifts(source: Array, offsets: Indices, masses: Array, out: Array) -> None:
    """Add `masses[t] * source[index + offsets[t]]` to `out[index]`, in three dimensions.

    The source is 0 beyond its edges.
    """
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for t in range(len(masses)):
                a, b, shift = i + offsets[t, 0], j + offsets[t, 1], offsets[t, 2]
                start, stop = max(0, -shift), min(out.shape[2], source.shape[2] - shift)
                if 0 <= a < source.shape[0] and 0 <= b < source.shape[1] and start < stop:
                    mass, target = masses[t], out[i, j, start:stop]
                    shifted = source[a, b, start + shift : stop + shift]
                    for k in range(stop - start):
                        target[k] += mass * shifted[k]


@entry
def box_minima(source: Array, first: Indices, last: Indices, out: Array) -> None:
    """Set `out[b]` to the least entry from `first[b]` to `last[b]`, in three dimensions."""
    for box in range(len(out)):
        least = np.inf
        for i in range(first[box, 0], last[box, 0] + 1):
            for j in range(first[box, 1], last[box, 1] + 1):
                for k in range(first[box, 2], last[box, 2] + 1):
                    least = min(least, source[i, j, k])
        out[box] = least
