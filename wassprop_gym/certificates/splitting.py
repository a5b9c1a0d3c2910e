"""Halve a box of starts until every piece is proved.

Every start lies in one piece, so the worst piece's bound holds for all, however the box is cut. The
cuts are kept, and the result depends on them alone, and not on the time or the workers.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.pool import Pool
from wassprop_gym.methods.path.covers import WHOLE, Cover, halves, pieces_of
from wassprop_gym.methods.task import Task

MOST_PIECES = 2**19
_DEEPEST = 120
_LEAST_GAIN = 0.05  # of the best axis's, so that no axis is left out for ever


@dataclass(eq=False)
class _Piece:
    """`gains` holds what the last cut along each axis was worth, among its forebears."""

    corners: Array
    depth: int
    gains: Array
    found: Cover | None = None  # It is dropped once the piece is proved or cut.
    axis: int = WHOLE
    parts: list["_Piece"] = field(default_factory=list)


class Split(NamedTuple):
    """The cuts, what holds in all their pieces, and the share of the box's volume that is proved.

    `stuck` is a start that is not proved even by itself, if one was met.
    """

    cuts: tuple[int, ...]
    joined: Cover
    proved: float
    stuck: Array | None


def _looseness(found: Cover) -> float:
    """Fall when a cut helps, even while the bound is still 1."""
    widths = np.clip(np.fmin(found.path[1] - found.path[0], np.inf), 1e-30, None)
    finite = np.isfinite(widths).all(axis=1)
    sizes = np.log(widths[finite]).mean(axis=1) if finite.any() else np.zeros(1)
    return float(
        5 * np.mean(found.risks >= 1)
        + (sizes.sum() + (~finite).sum() * (sizes.max() + 3)) / len(widths)
    )


def _cuts(root: _Piece) -> Iterator[int]:
    waiting = [root]
    while waiting:
        yield (piece := waiting.pop()).axis
        waiting += reversed(piece.parts)


class _Search:
    """Goes depth first, which keeps few pieces open, and soon meets a start that is hopeless."""

    def __init__(self, task: Task, box: Array, pool: Pool) -> None:
        self._task, self._pool, self._axes = task, pool, np.flatnonzero(box[0] < box[1])
        self.root = _Piece(box, 0, np.full(len(self._axes), np.inf), pool.submit(box).result())
        self.open: list[_Piece] = []
        self.joined: Cover | None = None
        self.proved, self.count, self.stuck = 0.0, 1, None
        self._settle(self.root)

    def _proves(self, found: Cover) -> bool:
        return found.chances.meet(self._task)

    def _settle(self, piece: _Piece) -> None:
        assert piece.found is not None
        if not self._proves(piece.found):
            return self.open.append(piece)
        self.joined = piece.found.joined(self.joined or piece.found)
        self.proved, piece.found = self.proved + 0.5**piece.depth, None

    def _places(self, piece: _Piece) -> Sequence[int]:
        """Return the axes to try: all at the first cut, and then the one that promises most."""
        if np.isinf(piece.gains).any():
            return range(len(self._axes))
        return [int(piece.gains.argmax())]

    def _adopt(self, piece: _Piece, tried: dict[int, list[Cover]]) -> None:
        assert piece.found is not None
        gains, before = piece.gains.copy(), _looseness(piece.found)
        for place, pair in tried.items():
            gains[place] = max(before - np.mean(list(map(_looseness, pair))), 1e-6)
        place = max(tried, key=gains.__getitem__)
        gains[place] /= 2
        gains = np.maximum(gains, _LEAST_GAIN * gains.max()) if len(tried) > 1 else gains
        piece.axis, piece.found, self.count = int(self._axes[place]), None, self.count + 1
        for corners, found in zip(halves(piece.corners, piece.axis), tried[place], strict=True):
            piece.parts.append(_Piece(corners, piece.depth + 1, gains, found))
        for side in np.argsort(list(map(_looseness, tried[place]))):
            self._settle(piece.parts[side])

    def advance(self) -> None:
        """Cut as many pieces as keep the pool busy. Now and then, try the middle of one alone."""
        batch, submit = [self.open.pop() for _ in self.open[: self._pool.size]], self._pool.submit
        jobs = [
            {
                k: list(map(submit, halves(piece.corners, self._axes[k])))
                for k in self._places(piece)
            }
            for piece in batch
        ]
        doubted = [p for p in batch if p.depth and p.depth % (2 * len(self._axes) + 2) == 0]
        middles = [piece.corners.mean(axis=0) for piece in doubted]
        alone = [submit(np.array([middle, middle])) for middle in middles]
        for piece, job in zip(reversed(batch), reversed(jobs), strict=True):
            self._adopt(piece, {k: [each.result() for each in pair] for k, pair in job.items()})
        for piece, middle, result in zip(doubted, middles, alone, strict=True):
            if not self._proves(result.result()) or piece.depth > _DEEPEST:
                self.stuck = middle


def split_box(task: Task, box: Array, pool: Pool, go_on: Callable[[float], bool]) -> Split:
    """Cut the rows `[low, high]` as long as `go_on` says so, which is told the share proved."""
    search = _Search(task, box, pool)
    while search.open and search.stuck is None and search.count < MOST_PIECES:
        if not go_on(search.proved):
            break
        search.advance()
    covers = filter(None, [search.joined, *(piece.found for piece in search.open)])
    joined = functools.reduce(Cover.joined, covers)
    return Split(tuple(_cuts(search.root)), joined, search.proved, search.stuck)


def cover_pieces(
    box: Array, cuts: Sequence[int], pool: Pool, progress: Callable[[int, int], None]
) -> Cover:
    """Bound the pieces of earlier cuts again."""
    pieces, joined = list(pieces_of(box, cuts)), None
    for done in range(0, len(pieces), size := 8 * pool.size):
        for future in futures.as_completed(map(pool.submit, pieces[done : done + size])):
            joined = future.result().joined(joined or future.result())
        progress(min(done + size, len(pieces)), len(pieces))
    assert joined is not None
    return joined
