"""Bound a linear loop whose steps have a reading or none, with at most so many misses in a row.

A *family* has a matrix for each count of misses so far. If each step's image of a member is below
the member that the step leads to, then by induction the family bounds a covariance, or an
ellipsoid, under every pattern of misses.
"""

import functools
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.tubes.ellipsoids import MOST_UNKNOWNS, Transition, is_invariant, shrink

_SLACK, _FLOOR = (
    0.01,
    1e-6,
)  # by which a last family is widened; of what is added, in every direction
_MOST_STEPS, _MOST_NUMBERS = 40_000, 5e7


class Switching(NamedTuple):
    """In coordinates in which the loop's metric is the plain length."""

    matrices: Array  # without a reading; then with one, after each count of misses

    @property
    def pole(self) -> float:
        """The slowest decay under any one length of gaps."""
        blind, *reads = self.matrices
        words = [read @ np.linalg.matrix_power(blind, c) for c, read in enumerate(reads)]
        poles = np.abs(np.linalg.eigvals(words)).max(axis=1)
        return float((poles ** (1 / np.arange(1, len(words) + 1))).max())


def join(first: Array, second: Array) -> Array:
    """Return the matrix of least trace that is above two others."""
    values, axes = np.linalg.eigh(first - second)
    return (first + second + (axes * np.abs(values)[..., None, :]) @ axes.swapaxes(-1, -2)) / 2


def sum_of(shapes: Array) -> Array:
    """Return an ellipsoid that holds the sum of those along the first axis."""
    sizes = np.sqrt(np.abs(np.trace(shapes, axis1=-2, axis2=-1)))[..., None, None] + 1e-150
    return np.asarray(sizes.sum(axis=0) * (shapes / sizes).sum(axis=0))


def images(loop: Switching, families: Array, adds: Array, growths: Array) -> tuple[Array, Array]:
    """Return `growth A X A' + add` for `(channels, members, n, n)`, with no reading and one."""
    blind, reads, grown = (
        loop.matrices[0],
        loop.matrices[1:],
        growths[:, None, None, None] * families,
    )
    return blind @ grown @ blind.T + adds[:, :1], reads @ grown @ reads.swapaxes(1, 2) + adds[:, 1:]


def evolve(loop: Switching, families: Array, adds: Array, growths: Array) -> Array | None:
    """Return the families at each step. The last hold for ever; None if no such were found."""
    sizes = np.trace(adds, axis1=2, axis2=3).max(axis=1) + 1e-2 * np.trace(
        families, axis1=2, axis2=3
    ).max(axis=1)
    size, found = adds.shape[-1], [families]
    adds = adds + (_FLOOR * sizes + 1e-200)[:, None, None, None] * np.eye(size) / size
    settled = 50 + 40 / max(1 - growths.max() * loop.pole**2, 1e-9)
    for step in range(1, int(min(settled, _MOST_STEPS, _MOST_NUMBERS / families.size))):
        blind, read = images(loop, found[-1], adds, growths)
        joined = functools.reduce(join, read.swapaxes(0, 1))
        found.append(np.concatenate([joined[:, None], blind[:, :-1]], axis=1))
        if step % 16 == 0:
            last = (1 + _SLACK) * found[-1]
            if not (np.abs(last).max(axis=(1, 2, 3)) <= 1e9 * sizes + 1e-150).all():
                break
            blind, read = images(loop, last, adds, growths)
            gaps = np.concatenate([last[:, :1] - read, last[:, 1:] - blind[:, :-1]], axis=1)
            if np.linalg.eigvalsh(gaps).min() >= 0:
                return np.array([*found, last])
    return None


def _summed(matrices: Array, adds: Array) -> Array | None:
    """Return a family that the loop takes well into itself."""
    size = matrices.shape[-1]
    empty, adds = np.zeros((1, len(matrices) - 1, size, size)), adds + 0.1 / size * np.eye(size)
    sums = evolve(Switching(matrices), empty, adds[None], np.ones(1))
    return None if sums is None else sums[-1, 0]


def invariant_family(
    loop: Switching, floors: Array, weights: Array, split: int = 0
) -> Array | None:
    """Return a family that the loop never leaves, and that holds all `floors`.

    A floor has a shape for each of the loop's matrices, which the member that it leads to holds.
    The family is narrow in the `weights`. However it was found, its inequalities are measured.

    The first `split` coordinates must not act on the others. The family has no entries between the
    two groups, so setting the first to zero never leaves it.
    """
    size, count = floors.shape[-1], len(loop.matrices) - 1
    scale = np.trace(floors, axis1=2, axis2=3).max() or 1e-200
    floors = floors / scale + _FLOOR / size * np.eye(size)
    slowed = loop.matrices / (1 - 1e-4 * (1 - loop.pole))
    moves = [Transition(c, 0, slowed[1 + c]) for c in range(count)]
    moves += [Transition(c, c + 1, slowed[0]) for c in range(count - 1)]
    lowest = [(0, shape) for floor in floors for shape in floor[1:]]
    lowest += [(c, floor[0]) for floor in floors for c in range(1, count)]
    found, adds = np.zeros((count, size, size)), floors.sum(axis=0)
    for part in (slice(split), slice(split, None))[split == 0 :]:
        if (block := _summed(slowed[:, part, part], adds[:, part, part])) is None:
            return None
        found[:, part, part] = block
    for _ in range(60):
        if is_invariant(moves, [], found):
            break
        found[:, :split, :split] *= 1.5
    lower = np.linalg.inv(np.linalg.cholesky(found))
    found *= 1.01 * max(
        np.linalg.eigvalsh(lower[c] @ floor @ lower[c].T)[-1] for c, floor in lowest
    )
    if found.size <= MOST_UNKNOWNS * (6 if split else 1) and is_invariant(moves, lowest, found):
        found = shrink(moves, lowest, found, weights, split)
    return found * scale * (1 + 1e-9) if is_invariant(moves, lowest, found) else None
