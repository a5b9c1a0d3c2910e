"""Lower bounds on the expectation of a function on cells under a Gaussian mixture.

Lengths are in cells. Functions are non-negative and 0 where they are not stored, so any mass that
is left out, such as a Gaussian's tails, only lowers the bound.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.methods.grid.cell_kernels import add_shifts
from wassprop_gym.methods.grid.cells import MAX_DIM, Indices, Mask

DEVIATIONS = 7.0


class Span(NamedTuple):
    """The cells from `first` up to, but without, `stop`."""

    first: Indices
    stop: Indices


class Patch(NamedTuple):
    """A function's values on a block of cells that begins at the index `first`."""

    values: Array
    first: Indices


class _Line(NamedTuple):
    """A random move along a line. With `masses[t]` it ends in the cell at `offsets[t]`."""

    offsets: Indices
    masses: Array
    moving: Mask


def as_volume(values: Array) -> Array:
    """Add leading axes, for the kernels work in three dimensions."""
    return np.ascontiguousarray(values).reshape((1,) * (MAX_DIM - values.ndim) + values.shape)


def as_triples(indices: NDArray[np.integer]) -> Indices:
    """Turn rows of indices into indices of `as_volume`."""
    triples = np.zeros((len(indices), MAX_DIM), dtype=np.int64)
    triples[:, MAX_DIM - indices.shape[1] :] = indices
    return triples


def independent_directions(covariance: Array) -> Array:
    """Return rows `d` whose `d d'` add up to a covariance, by Cholesky's method with pivoting.

    Rows beyond the rank are 0, and a diagonal covariance gives rows along the axes.
    """
    rest, rounding = covariance.copy(), 1e-15 * np.diagonal(covariance)
    directions = np.zeros_like(rest)
    for direction in directions:
        variances = np.where(np.diagonal(rest) > rounding, np.diagonal(rest), 0.0)
        pivot = int(np.argmax(variances))
        if variances[pivot] > 0:
            direction[:] = np.where(variances > 0, rest[pivot], 0.0) / np.sqrt(variances[pivot])
            rest -= np.outer(direction, direction)
    return directions


def _line(start: Array, direction: Array, size: int) -> _Line:
    """Cut `start + t direction`, for a standard normal `t`, wherever it enters another cell.

    Moves of more than `size` cells end off the lattice from anywhere on it, and are left out.
    """
    from scipy.special import ndtr

    cuts = [np.array([-DEVIATIONS, DEVIATIONS])]
    for origin, slope in zip(start[direction != 0], direction[direction != 0], strict=True):
        ends = np.clip(origin + DEVIATIONS * abs(slope) * np.array([-1, 1]), -size, size)
        cuts.append((np.arange(np.ceil(ends[0]), np.floor(ends[1]) + 1) - origin) / slope)
    edges = np.unique(np.clip(np.concatenate(cuts), -DEVIATIONS, DEVIATIONS))
    offsets = np.floor(start + np.outer(0.5 * (edges[:-1] + edges[1:]), direction))
    near = ((-size <= offsets) & (offsets < size)).all(axis=1)
    moving = (start != 0) | (direction != 0)
    return _Line(offsets[near].astype(np.int64), np.diff(ndtr(edges))[near], moving)


def _lines(mean: Array, covariance: Array, size: int) -> list[_Line]:
    """Write a Gaussian as a sum of independent moves along lines."""
    lines, rest = [], mean
    for direction in independent_directions(covariance):
        if direction.any():
            lines.append(_line(np.where(direction != 0, rest, 0.0), direction, size))
            rest = np.where(direction != 0, 0.0, rest)
    if rest.any():
        lines.append(_line(rest, np.zeros_like(rest), size))
    return lines


def _apply(line: _Line, patch: Patch, span: Span) -> Patch:
    """Bound `E s(y + move)` from below, for every `y` in each cell of `span`.

    A point of cell `j` that moves by between `o` and `o + 1` ends in cell `j + o` or the next one,
    so the lesser of the two counts, along every axis that moves.
    """
    values = patch.values
    for axis in np.flatnonzero(line.moving):
        before = (slice(None),) * axis
        values = np.minimum(values[(*before, slice(-1))], values[(*before, slice(1, None))])
    out = np.zeros(span.stop - span.first)
    offsets = as_triples(line.offsets + span.first - patch.first)
    add_shifts(as_volume(values), offsets, line.masses, as_volume(out))
    return Patch(out, span.first)


def _crop(patch: Patch, span: Span) -> Patch:
    block = map(slice, span.first - patch.first, span.stop - patch.first)
    return Patch(patch.values[tuple(block)], span.first)


class Blur:
    """The expectation under a mixture for the cells of `span`, on `size` cells per axis.

    It reads the function only on the cells of `needed`.
    """

    def __init__(
        self, weights: Array, means: Array, covariances: Array, size: int, span: Span
    ) -> None:
        self._span = span
        self._plans: list[tuple[float, list[_Line], list[Span]]] = []
        for weight, mean, covariance in zip(weights, means, covariances, strict=True):
            lines, spans = _lines(mean, covariance, size), [span]
            for line in lines:
                first = spans[-1].first + line.offsets.min(axis=0, initial=size)
                stop = spans[-1].stop + line.offsets.max(axis=0, initial=-size) + line.moving
                spans.append(Span(np.clip(first, 0, size), np.clip(stop, 0, size)))
            if all((part.first < part.stop).all() for part in spans):
                self._plans.append((weight, lines, spans))
        reads = np.array([spans[-1] for _, _, spans in self._plans] or [span])
        self.needed = Span(reads[:, 0].min(axis=0), reads[:, 1].max(axis=0))

    def __call__(self, values: Array) -> Array:
        total = np.zeros(self._span.stop - self._span.first)
        for weight, lines, spans in self._plans:
            patch = _crop(Patch(values, self.needed.first), spans[-1])
            for line, span in zip(lines[::-1], spans[-2::-1], strict=True):
                patch = _apply(line, patch, span)
            total += weight * patch.values
        return total
