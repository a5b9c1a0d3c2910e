"""Branch and bound over a box of starts.

A bound for a box pays for its worst start at each hazard and step, and for the remainders over its
whole width. Every start lies in one piece, so the worst piece's bound holds for all, however the
box is cut. Effort is counted, never timed, so that a stored certificate can be computed again.
"""

from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.methods.path.offline import PathBound, PathFindings
from wassprop_gym.methods.task import Task
from wassprop_gym.regions import Box

_CLOSE = 1.05  # to the bound of a single start, below which no cut can go far
_NEGLIGIBLE = 1e-12
_WORK = 4e8  # in the units of `_most_bounds`: some seconds
_BOUNDS = (64, 2048)
_SETTLED_SHARE = 1 / 8  # of the effort, once only the figure can change and not the verdict
_LEAST_GAIN = 0.05  # of the best axis's, so that no axis is left out for ever


class Piece(NamedTuple):
    """The rows `[low, high]` of a box, and a bound on the chance of failing from any start."""

    corners: Array
    found: PathFindings
    failure: float

    @property
    def looseness(self) -> float:
        """Fall when a cut helps, even while the bound is still 1."""
        widths = np.clip(self.found.high - self.found.low, 1e-30, 1e30)
        lost = np.mean(self.found.risks >= 1)
        return float(np.log(self.failure + 1e-300) + 5 * lost + 0.1 * np.log(widths).mean())


def _most_bounds(task: Task) -> float:
    dim, edges = task.system.state_dim, len(task.system.graph.edges)
    return float(np.clip(_WORK / ((task.steps + 1) * (dim**3 + dim * edges + 5000)), *_BOUNDS))


class _Search:
    """`gains` holds what the last cut along each axis was worth, for the box's full width."""

    def __init__(self, task: Task, bound: PathBound, box: Array) -> None:
        self._task, self._bound, self._box, self.count = task, bound, box, 0
        self._axes = np.flatnonzero(box[0] < box[1])
        self._gains = np.full(len(self._axes), np.inf)

    def piece(self, corners: Array, parent: Piece | None = None) -> Piece:
        """Bound a piece. What holds for its parent holds for it too."""
        self.count += 1
        found = self._bound(Box(*corners))
        if parent is not None:
            reach = np.maximum(found.reach_probabilities, parent.found.reach_probabilities)
            risks = np.minimum(found.risks, parent.found.risks)
            found = found._replace(risks=risks, reach_probabilities=reach)
        failure = 1 - found.reach_probabilities[-1] if self._task.spec.reach else found.risks[-1]
        return Piece(corners, found, float(f"{failure:.9g}"))  # Ties must not hang on rounding.

    def failure_at(self, start: Array) -> float:
        return self.piece(np.array([start, start])).failure

    def outer_corner(self, piece: Piece) -> Array:
        """Return the corner that is farthest from the box's middle, and so likely the worst."""
        low, high = piece.corners
        return np.where(piece.corners.mean(axis=0) < self._box.mean(axis=0), low, high)

    def _cut(self, piece: Piece, place: int, share: float) -> list[Piece]:
        axis, lower, upper = self._axes[place], piece.corners.copy(), piece.corners.copy()
        lower[1, axis] = upper[0, axis] = 0.5 * lower[0, axis] + 0.5 * lower[1, axis]
        halves = [self.piece(corners, piece) for corners in (lower, upper)]
        gain = piece.looseness - 0.5 * (halves[0].looseness + halves[1].looseness)
        self._gains[place] = float(f"{max(gain, 1e-6) / share:.4g}")
        return halves

    def halve(self, piece: Piece) -> list[Piece]:
        """Cut where that promises most. The first cut tries every axis."""
        widths = (np.ptp(corners, axis=0)[self._axes] for corners in (piece.corners, self._box))
        shares = np.maximum(np.divide(*widths).round(9), 1e-9)
        if np.isinf(self._gains).any():
            cuts = [self._cut(piece, place, 1.0) for place in range(len(shares))]
            return cuts[int(self._gains.argmax())]
        place = int((np.maximum(self._gains, _LEAST_GAIN * self._gains.max()) * shares).argmax())
        return self._cut(piece, place, shares[place])


def split_starts(task: Task, bound: PathBound, box: Array) -> tuple[Piece, list[Piece]]:
    """Return the whole box, and pieces that cover it. The worst piece is halved while that pays."""
    search, most = _Search(task, bound, box), _most_bounds(task)
    pieces = [whole := search.piece(box)]
    if whole.failure <= _NEGLIGIBLE or (box[0] == box[1]).all():
        return whole, pieces
    floor = max(map(search.failure_at, (box.mean(axis=0), *box)))
    while True:
        # Of equals, the oldest and so the largest comes first.
        index = max(range(len(pieces)), key=lambda k: pieces[k].failure)
        worst = pieces[index]
        undecided = floor <= task.max_risk < worst.failure
        close = worst.failure <= max(_CLOSE * floor, _NEGLIGIBLE) and not undecided
        if close or search.count >= (most if undecided else max(_SETTLED_SHARE * most, _BOUNDS[0])):
            return whole, pieces
        if worst is not whole:
            floor = max(floor, search.failure_at(search.outer_corner(worst)))
        pieces += search.halve(pieces.pop(index))
