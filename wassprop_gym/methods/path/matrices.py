"""Upper bounds on small semidefinite matrices."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel, row_kernel

_LIFT = 1e-12  # of each diagonal entry; it makes a singular matrix definite


@inline_kernel
def copy_matrix(source: Array, target: Array) -> None:
    for i in range(len(target)):
        for j in range(len(target)):
            target[i, j] = source[i, j]


@row_kernel
def factor(matrix: Array, lower: Array) -> None:
    """Write the Cholesky factor of a semidefinite matrix whose diagonal is lifted a little."""
    size = len(matrix)
    for j in range(size):
        for i in range(j + 1):
            total = matrix[j, i]
            for k in range(i):
                total -= lower[j, k] * lower[i, k]
            if i < j:
                lower[j, i], lower[i, j] = total / lower[i, i], 0.0
            else:
                lower[j, j] = math.sqrt(max(total, 0.0) + _LIFT * matrix[j, j] + 1e-280)


@kernel
def solve_lower(lower: Array, vector: Array) -> None:
    for i in range(len(vector)):
        for k in range(i):
            vector[i] -= lower[i, k] * vector[k]
        vector[i] /= lower[i, i]


@kernel
def solve_transposed(lower: Array, vector: Array) -> None:
    for i in range(len(vector) - 1, -1, -1):
        vector[i] /= lower[i, i]
        for k in range(i):
            vector[k] -= lower[i, k] * vector[i]


@row_kernel
def pull_back(matrix: Array, symmetric: Array, out: Array, scratch: Array) -> None:
    """Bound `matrix.T @ symmetric @ matrix`, skipping zeros. `out` may be `symmetric`."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            scratch[i, j] = 0.0
        for k in range(size):
            weight = matrix[k, i]
            if weight != 0:
                for j in range(size):
                    scratch[i, j] += weight * symmetric[k, j]
    for i in range(size):
        for j in range(size):
            out[i, j] = 0.0
        for k in range(size):
            weight = matrix[k, i]
            if weight != 0:
                for j in range(size):
                    out[i, j] += weight * scratch[j, k]
        out[i, i] = abs(out[i, i]) * (1 + 1e-13)


@row_kernel
def dominate(matrix: Array, other: Array, scale: float, rounds: int, scratch: Array) -> None:
    """Enlarge `matrix` until it is at least `scale * other` too, by much less than their sum.

    Let `B` be their difference. For any definite `S`, adding `T = (B - S) S^-1 (B - S) / 4`, which
    is semidefinite, leaves the difference `(B + S) S^-1 (B + S) / 4`, which is too. Each round
    takes `S = B + 2 T` from the last. That is Newton's method for `|B|`, so `T` falls toward the
    negative part of `B`. `scratch` holds three matrices.
    """
    size, added, middle, lower = len(matrix), scratch[0], scratch[1], scratch[2]
    for i in range(size):
        for j in range(size):
            added[i, j] = scale * other[i, j]
    for _ in range(rounds):
        for i in range(size):
            for j in range(i + 1):
                middle[i, j] = matrix[i, j] - scale * other[i, j] + 2 * added[i, j]
        factor(middle, lower)
        for i in range(size):
            for j in range(size):
                middle[i, j], added[i, j] = added[i, j], 0.0
            for k in range(i):
                weight = lower[i, k]
                if weight != 0:
                    for j in range(size):
                        middle[i, j] -= weight * middle[k, j]
            weight = 1 / lower[i, i]
            for j in range(size):
                middle[i, j] *= weight
        for i in range(size):
            for k in range(size):
                weight = middle[k, i]
                if weight != 0:
                    for j in range(size):
                        added[i, j] += weight * middle[k, j]
            added[i, i] += 100 * _LIFT * (matrix[i, i] + scale * other[i, i])
    for i in range(size):
        for j in range(size):
            matrix[i, j] += added[i, j]
