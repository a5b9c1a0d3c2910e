"""A small ellipsoid that holds a kick, and all that a linear loop later makes of it."""

import numpy as np

from wassprop_gym._base.checks import Array

_MOST_OPTIMISED = 14  # dimensions; beyond them a Newton step costs too much


def powers(matrix: Array, count: int) -> Array:
    """Return the powers from 0 to `count - 1`."""
    stack = np.eye(len(matrix))[None]
    with np.errstate(all="ignore"):
        while len(stack) < count:
            stack = np.concatenate([stack, stack[: count - len(stack)] @ (stack[-1] @ matrix)])
    return stack


def _shrink(matrix: Array, floor: Array, start: Array) -> Array:
    """Lower the trace of `F`, with `F > floor` and `F > A F A'`, by Newton steps on a barrier."""
    size, found = len(matrix), start
    identity, fall = np.eye(size), np.eye(size * size) - np.kron(matrix, matrix)
    pull = size / np.trace(start)
    for _ in range(300):
        above, inside = (
            np.linalg.inv(found - floor),
            np.linalg.inv(found - matrix @ found @ matrix.T),
        )
        slope = (pull * identity - above).ravel() - fall.T @ inside.ravel()
        step = np.linalg.solve(
            np.kron(above, above) + fall.T @ np.kron(inside, inside) @ fall, -slope
        )
        length, move = np.sqrt(abs(slope @ step)), step.reshape(size, size)
        trial = found + (move + move.T) / 2 / (1 + length)
        if (
            not min(
                np.linalg.eigvalsh(trial - part)[0] for part in (floor, matrix @ trial @ matrix.T)
            )
            > 0
        ):
            break
        found = trial
        if length < 0.8:
            if pull * np.trace(found) > 40 * size:
                break
            pull *= 4
    return found


def kick_ellipsoid(matrix: Array, shape: Array, scales: Array, steps: int) -> tuple[Array, float]:
    """Return a small `F >= shape`, and a `growth` with `A F A' <= growth^2 F`.

    It starts as the sum of the shape's images. However it was found, both inequalities are
    measured.
    """
    from scipy.linalg import eigh, solve_discrete_lyapunov

    floor = shape + 1e-6 * (np.trace(shape / np.outer(scales, scales)) or 1e-200) * np.diag(
        scales**2
    )
    stack = powers(matrix, min(steps + 1, 1000))
    units = np.sqrt(np.einsum("kij,jl,kil->ki", stack, floor, stack).max(axis=0))
    scaled, floor = matrix * units / units[:, None], floor / np.outer(units, units)
    slowed = scaled / (max(np.abs(np.linalg.eigvals(scaled)).max(), 1.0) + 0.03 / steps)
    try:
        found = solve_discrete_lyapunov(slowed, floor + 0.1 * np.eye(len(matrix)))
        found = (found + found.T) / 2
        found = _shrink(slowed, floor, found) if len(matrix) <= _MOST_OPTIMISED else found
        found = found * eigh(floor, found)[0][-1] * (1 + 1e-6)
        growth = max(np.sqrt(eigh(scaled @ found @ scaled.T, found)[0][-1]), 1.0) * (1 + 1e-10)
    except (ValueError, np.linalg.LinAlgError):
        return np.diag(units**2), np.inf
    return found * np.outer(units, units), float(growth)
