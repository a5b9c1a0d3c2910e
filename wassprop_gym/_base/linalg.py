"""Small matrices inside kernels, where LAPACK's call would cost more than the work."""

import math

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import inline_kernel, kernel, summing_kernel

LONG = 8  # the length from which a loop gains by vector instructions


@summing_kernel
def add_scaled(scale: float, row: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] += scale * row[i]


def _sum_products(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


dot, _short_dot = summing_kernel(_sum_products), inline_kernel(_sum_products)


@inline_kernel
def inline_dot(left: Array, right: Array) -> float:
    """Return `dot`, with no call for vectors that are too short to pay for it."""
    return dot(left, right) if len(left) >= LONG else _short_dot(left, right)


@kernel
def mix_rows(weights: Array, rows: Array, out: Array) -> None:
    """Write `weights @ rows`. Zero weights cost nothing."""
    for i in range(len(out)):
        out[i] = 0.0
    for k in range(len(weights)):
        if weights[k] != 0:
            add_scaled(weights[k], rows[k], out)


@kernel
def square(matrix: Array, out: Array) -> None:
    """Write `matrix @ matrix.T`."""
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = dot(matrix[i], matrix[j])


@kernel
def _transform_large(matrix: Array, symmetric: Array, out: Array, scratch: Array) -> None:
    """Multiply by `matrix` from the left twice, which is quick if it is sparse."""
    size = len(out)
    for i in range(size):
        mix_rows(matrix[i], symmetric, scratch[i])
    for i in range(size):
        for j in range(i):
            scratch[i, j], scratch[j, i] = scratch[j, i], scratch[i, j]
    for i in range(size):
        mix_rows(matrix[i], scratch, out[i])
        for j in range(i):
            out[j, i] = out[i, j]
        out[i, i] = abs(out[i, i])


@kernel
def transform(matrix: Array, symmetric: Array, out: Array, scratch: Array) -> None:
    """Write `matrix @ symmetric @ matrix.T`, exactly symmetric. `out` may be `symmetric`."""
    size = len(out)
    if size >= LONG:
        _transform_large(matrix, symmetric, out, scratch)
        return
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += matrix[i, k] * symmetric[j, k]
            scratch[i, j] = total
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += scratch[i, k] * matrix[j, k]
            out[i, j] = out[j, i] = abs(total) if i == j else total


@kernel
def largest_eigenvalue(symmetric: Array, squarings: int, power: Array, scratch: Array) -> float:
    """Bound a semidefinite matrix's largest eigenvalue from above. `power` may be `symmetric`.

    It is at most `|M^k|_F^(1/k)` for every `k`, which tends to it as `M` is squared repeatedly.
    """
    size = len(symmetric)
    if size <= 2:
        a, b, c = symmetric[0, 0], symmetric[size - 1, size - 1], symmetric[0, size - 1]
        return float(a if size == 1 else (a + b) / 2 + math.hypot((a - b) / 2, c))
    bound, exponent, source = 1.0, 1.0, symmetric
    for squaring in range(squarings + 1):
        norm = trace = 0.0
        for i in range(size):
            trace += source[i, i]
        if not 0 < trace < math.inf:
            return 0.0 if trace == 0 else math.inf
        for i in range(size):
            for j in range(i + 1):
                power[i, j] = power[j, i] = source[i, j] / trace
            norm += 2 * dot(power[i, :i], power[i, :i]) + power[i, i] ** 2
        root = trace
        for _ in range(squaring):
            root = math.sqrt(root)
        bound *= root
        if squaring == squarings or (1 - norm) * exponent < 1e-3 * 0.5**squarings:
            break
        square(power, scratch)
        exponent, source = exponent / 2, scratch
    return bound * math.pow(norm, exponent / 2)


@kernel
def quick_eigenvalue(symmetric: Array, wanted: float, power: Array, scratch: Array) -> float:
    """Like `largest_eigenvalue`, but to about 2%, and infinite if it is surely above `wanted`.

    For any positive `v` it is at most the largest `(|M| v)_i / v_i` (Collatz and Wielandt). It is
    at least each `(M M)_ii / M_ii`, which tells whether that is good enough.
    """
    size, vector, least, most = len(symmetric), power[0], 0.0, math.inf
    if size > 2:
        for i in range(size):
            squares = total = 0.0
            for j in range(size):
                squares += symmetric[i, j] ** 2
                total += abs(symmetric[i, j]) * symmetric[j, j]
            least, vector[i] = max(least, squares / symmetric[i, i]), total
        if least >= wanted:
            return math.inf
        most = 0.0
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += abs(symmetric[i, j]) * vector[j]
            most = max(most, total / vector[i]) if 1e-290 < total < math.inf else math.inf
    return most if most < 1.02 * least else largest_eigenvalue(symmetric, 5, power, scratch)


@kernel
def spectral_norm(matrix: Array, power: Array, scratch: Array) -> float:
    """Bound a matrix's spectral norm from above."""
    square(matrix, power)
    return math.sqrt(largest_eigenvalue(power, 8, power, scratch)) * (1 + 1e-14)


@kernel
def _rotate(matrix: Array, i: int, j: int, cos: float, sin: float) -> None:
    for k in range(len(matrix)):
        left, right = matrix[i, k], matrix[j, k]
        matrix[i, k], matrix[j, k] = cos * left - sin * right, sin * left + cos * right


@kernel
def take_root(matrix: Array, axes: Array, scratch: Array) -> None:
    """Replace a semidefinite matrix by its symmetric square root, using Jacobi rotations."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            scratch[i, j], axes[i, j] = matrix[i, j], 1.0 if i == j else 0.0
    for _ in range(40):
        rotated = False
        for i in range(size):
            for j in range(i):
                a, b, c = scratch[i, i], scratch[j, j], scratch[i, j]
                if c * c > 1e-32 * abs(a * b):
                    rotated, ratio = True, (b - a) / (2 * c)
                    tan = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1 + ratio * ratio))
                    cos = 1 / math.sqrt(1 + tan * tan)
                    _rotate(scratch, i, j, cos, tan * cos)
                    _rotate(axes, i, j, cos, tan * cos)
                    for k in range(size):
                        scratch[k, i], scratch[k, j] = scratch[i, k], scratch[j, k]
                    scratch[i, i], scratch[j, j] = a - tan * c, b + tan * c
                    scratch[i, j] = scratch[j, i] = 0.0
        if not rotated:
            break
    matrix[:] = 0.0
    for k in range(size):
        root = math.sqrt(abs(scratch[k, k]))
        for i in range(size):
            for j in range(size):
                matrix[i, j] += root * axes[k, i] * axes[k, j]
