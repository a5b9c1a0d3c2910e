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


def _shrink(matrix: Array, floor: Array, start: Array, weights: Array) -> Array:
    """Lower `trace(weights F)`, with `F > floor` and `F > A F A'`, by Newton steps on a barrier."""
    size, found = len(matrix), start
    fall = np.eye(size * size) - np.kron(matrix, matrix)
    pull = size / np.trace(weights @ start)
    for _ in range(300):
        above, inside = (
            np.linalg.inv(found - floor),
            np.linalg.inv(found - matrix @ found @ matrix.T),
        )
        slope = (pull * weights - above).ravel() - fall.T @ inside.ravel()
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
            if pull * np.trace(weights @ found) > 100 * size:
                break
            pull *= 4
    return found


def kick_ellipsoid(
    matrix: Array, shape: Array, scales: Array, faces: Array, steps: float
) -> tuple[Array, float]:
    """Return a small `F >= shape`, and a `growth >= 1` with `A F A' <= growth^2 F`.

    It starts as the sum of the shape's images, and is made narrowest along the rows of `faces`.
    Over a finite number of `steps` it may grow a little. However it was found, both inequalities
    are measured.
    """
    from scipy.linalg import eigh, solve_discrete_lyapunov

    size = np.trace(shape / np.outer(scales, scales)) or 1e-200
    floor, stack = shape + 1e-6 * size * np.diag(scales**2), powers(matrix, 256)
    units = np.sqrt(((stack @ floor) * stack).sum(axis=2).max(axis=0))
    scaled, floor = matrix * units / units[:, None], floor / np.outer(units, units)
    pole, rows = np.abs(np.linalg.eigvals(scaled)).max(), faces * units
    slowed = scaled / (1 - 1e-4 * (1 - pole) if steps == np.inf else max(pole, 1) + 0.03 / steps)
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    weights = rows.T @ rows + 0.1 * np.eye(len(matrix))
    try:
        found = solve_discrete_lyapunov(slowed, floor + 0.1 * np.eye(len(matrix)))
        found = (found + found.T) / 2
        found = _shrink(slowed, floor, found, weights) if len(matrix) <= _MOST_OPTIMISED else found
        found = found * eigh(floor, found)[0][-1] * (1 + 1e-6)
        growth = max(np.sqrt(abs(eigh(scaled @ found @ scaled.T, found)[0][-1])) * (1 + 1e-12), 1.0)
    except (ValueError, np.linalg.LinAlgError):
        return np.diag(units**2), np.inf
    return found * np.outer(units, units), float(growth)
