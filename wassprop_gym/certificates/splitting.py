"""Halve a box of starts until every piece is proved.

Every start lies in one piece, so the worst piece's bound holds for all, however the box is cut. The
cuts are kept, and the result depends on them alone, and not on the time or the workers.
"""

import functools
import itertools
import math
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
_BATCH = 4  # pieces that are cut at once, for each worker
_MUCH_STRAIN = 0.1
_LENGTH_WEIGHT = 2.0
_SLIGHT_SHARE = 0.02  # of the blame for each unit of length: a side with less hardly matters


@dataclass(eq=False)
class _Piece:
    corners: Array
    depth: int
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


def _read_coordinates(task: Task) -> Array:
    """Put 1 for each coordinate that some region reads."""
    spec, dim, read = task.spec, task.system.state_dim, np.zeros(task.system.state_dim)
    for region in filter(None, (*spec.avoid, *spec.reach, spec.stay_in, task.system.domain)):
        shape = region.in_states(dim).base
        read[shape.reads(dim) if shape.of is None else slice(None)] = 1.0
    return read


def _shares(sizes: Array) -> Array:
    sizes = np.nan_to_num(sizes).clip(0, 1e100)
    return np.asarray(sizes / (sizes.sum(axis=0) + 1e-300))


def _axis_to_cut(piece: _Piece, box: Array, read: Array) -> int:
    """Cut the side that causes most of the remainders.

    Where those are slight, cut the one that is widest where the regions look. The blame is rough
    while the tube is far too wide, so among the sides that matter, long ones are preferred.
    """
    assert piece.found is not None
    axes = np.flatnonzero(piece.corners[0] < piece.corners[1])
    strains, sides = piece.found.strains[: len(axes)], piece.found.sides[: len(axes)]
    weight = min(strains.sum() / _MUCH_STRAIN, 1.0)
    scores = weight * _shares(strains) + (1 - weight) * _shares(_shares(np.abs(sides)) @ read)
    lengths = np.ptp(piece.corners, axis=0)[axes] / np.ptp(box, axis=0)[axes]
    matters = np.clip(_shares(scores / lengths) / _SLIGHT_SHARE, _SLIGHT_SHARE, 1.0)
    return int(axes[np.argmax(scores + _LENGTH_WEIGHT * matters * _shares(lengths))])


def _cuts(root: _Piece) -> Iterator[int]:
    waiting = [root]
    while waiting:
        yield (piece := waiting.pop()).axis
        waiting += reversed(piece.parts)


class _Search:
    """Goes depth first, which keeps few pieces open, and soon meets a start that is hopeless."""

    def __init__(self, task: Task, box: Array, pool: Pool) -> None:
        self._task, self._pool, self._read = task, pool, _read_coordinates(task)
        self._patience = 3 * int((box[0] < box[1]).sum()) + 2
        self._corners = [sorted(set(ends)) for ends in box.T]
        self.root = _Piece(box, 0, pool.submit(box).result())
        self.open: list[_Piece] = []
        self.joined: Cover | None = None
        self.stuck: Array | None = None
        self.proved, self.count = 0.0, 1
        self._settle(self.root)

    def _settle(self, piece: _Piece) -> None:
        assert piece.found is not None
        if not piece.found.chances.meet(self._task):
            return self.open.append(piece)
        self.joined = piece.found.joined(self.joined or piece.found)
        self.proved, piece.found = self.proved + 0.5**piece.depth, None

    def advance(self) -> None:
        """Cut enough pieces to keep the pool busy. Now and then, try a single start."""
        batch, submit = self.open[-_BATCH * self._pool.size :], self._pool.submit
        parts, doubted = [], []
        for piece in batch:
            middle = piece.corners.mean(axis=0)
            if piece.depth > _DEEPEST or not (piece.corners[0] < piece.corners[1]).any():
                self.stuck = middle
                return
            if piece.depth % self._patience == self._patience - 1:
                doubted.append((middle, submit(np.array([middle, middle]))))
        if self._corners and self.count > math.prod(
            map(len, self._corners)
        ):  # They now cost little more.
            starts, self._corners = map(np.array, itertools.product(*self._corners)), []
            doubted += [(start, submit(np.array([start, start]))) for start in starts]
        del self.open[-len(batch) :]
        for piece in batch:
            piece.axis, piece.found = _axis_to_cut(piece, self.root.corners, self._read), None
            piece.parts = [
                _Piece(half, piece.depth + 1) for half in halves(piece.corners, piece.axis)
            ]
            parts += [(part, submit(part.corners)) for part in piece.parts]
        for part, result in parts:
            part.found = result.result()
            self._settle(part)
        self.count += len(batch)
        for middle, result in doubted:
            self.stuck = self.stuck if result.result().chances.meet(self._task) else middle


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
