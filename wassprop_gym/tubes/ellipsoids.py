"""A small ellipsoid that holds a kick, and all that a linear loop later makes of it."""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array

MOST_UNKNOWNS = 200  # beyond them a Newton step costs too much


def powers(matrix: Array, count: int) -> Array:
    """Return the powers from 0 to `count - 1`."""
    stack = np.eye(len(matrix))[None]
    with np.errstate(all="ignore"):
        while len(stack) < count:
            stack = np.concatenate([stack, stack[: count - len(stack)] @ (stack[-1] @ matrix)])
    return stack


class Transition(NamedTuple):
    """The matrix must take one ellipsoid of a family into another."""

    source: int
    target: int
    matrix: Array


Floors = list[tuple[int, Array]]  # members of a family, and what each must hold


def _gaps(moves: list[Transition], floors: Floors, family: Array) -> Array:
    images = [family[b] - matrix @ family[a] @ matrix.T for a, b, matrix in moves]
    return np.array([*images, *(family[b] - floor for b, floor in floors)])


def is_invariant(moves: list[Transition], floors: Floors, family: Array) -> bool:
    return bool(np.linalg.eigvalsh(_gaps(moves, floors, family)).min() > 0)


def shrink(
    moves: list[Transition], floors: Floors, family: Array, weights: Array, split: int = 0
) -> Array:
    """Lower `trace(weights F)`, summed over an invariant family, by a barrier method.

    The entries between the first `split` coordinates and the others stay as they are.
    """
    count, size = family.shape[:2]
    targets = [move.target for move in moves] + [target for target, _ in floors]
    side = np.arange(size) < split
    free = np.flatnonzero(np.tile(side[:, None] == side, (count, 1, 1)))
    pull = count * size / (weights * family).sum()
    for _ in range(300):
        slope, bend = np.tile(pull * weights, (count, 1, 1)), np.zeros((count, size * size) * 2)
        inverses = np.linalg.inv(_gaps(moves, floors, family))
        for b, inverse in zip(targets, inverses, strict=True):
            slope[b] -= inverse
            bend[b, :, b] += np.kron(inverse, inverse)
        for (a, b, matrix), inverse in zip(moves, inverses, strict=False):
            half, pulled = inverse @ matrix, matrix.T @ inverse @ matrix
            slope[a] += pulled
            bend[a, :, a] += np.kron(pulled, pulled)
            bend[b, :, a] -= (cross := np.kron(half, half))
            bend[a, :, b] -= cross.T
        step, bend = np.zeros(slope.size), bend.reshape(slope.size, -1)[np.ix_(free, free)]
        step[free] = np.linalg.solve(bend, -slope.ravel()[free])
        length, move = np.sqrt(abs(slope.ravel() @ step)), step.reshape(family.shape)
        trial = family + (move + move.swapaxes(1, 2)) / 2 / (1 + length)
        if not is_invariant(moves, floors, trial):
            break
        family = trial
        if length < 0.8:
            if pull * (weights * family).sum() > 50 * size * len(targets):
                break
            pull *= 4
    return family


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
        if found.size <= MOST_UNKNOWNS:
            found = shrink([Transition(0, 0, slowed)], [(0, floor)], found[None], weights)[0]
        found = found * eigh(floor, found)[0][-1] * (1 + 1e-6)
        growth = max(np.sqrt(abs(eigh(scaled @ found @ scaled.T, found)[0][-1])) * (1 + 1e-12), 1.0)
    except (ValueError, np.linalg.LinAlgError):
        return np.diag(units**2), np.inf
    return found * np.outer(units, units), float(growth)
