"""The paths that plans took, in the simulator or in the model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.backup import Backup
from wassprop_gym.learning.calibration.model import StepModel
from wassprop_gym.learning.calibration.recorder import Steps
from wassprop_gym.learning.calibration.room import Room

_MOST_REAL, _MOST_IMAGINED = 15_000, 5000
_MOST_NUMBERS = 5_000_000  # in all paths together
_FALLEN = 2.0  # the crowding beyond which the model is not followed


class Paths(NamedTuple):
    """Recorded `steps`, each with the path on which the backup then led. A path may end in NaN.

    `ages` counts the backup's steps before each, so a free action has the age 0. A path that has
    `fallen` ends beyond a wall.
    """

    steps: Steps
    changes: Array  # since the start: (plans, steps after the start, coordinates)
    fallen: NDArray[np.bool_]
    ages: NDArray[np.intp]
    stretches: NDArray[np.intp]

    def rows(self, rows: Any) -> "Paths":
        return Paths(*(part[rows] for part in self))  # type: ignore[arg-type]

    def at(self, knots: NDArray[np.int64]) -> Array:
        """Return the changes after so many steps. A fall between two knots shows at the second."""
        lengths = (~np.isnan(self.changes[..., 0])).sum(axis=1)[:, None]
        fell = self.fallen[:, None] & (np.append(0, knots[:-1]) < lengths)
        steps = np.where(fell, np.minimum(knots, lengths), knots)
        return np.asarray(self.changes[np.arange(len(steps))[:, None], steps - 1])


def real_paths(
    steps: Steps, model: StepModel, backup: Backup, room: Room, reads: Any, length: int
) -> Paths:
    """Cut the record into plans. If there are too many, the oldest of each stretch go."""
    index, ours = np.arange(len(steps)), steps.backups == backup.number
    followed = np.append(ours[1:] & (steps.episodes[1:] == steps.episodes[:-1]), False)
    ends = np.minimum.accumulate(np.where(followed, len(steps), index)[::-1])[::-1]
    firsts = np.maximum.accumulate(np.where(np.append(False, followed[:-1]), 0, index))
    fallen = steps.finals & (room.crowding(steps.next_states).max(axis=1) >= 1)
    rows = index[followed | fallen]
    order = np.random.default_rng(0).random(len(rows)) * (rows - firsts[rows])
    most = min(_MOST_REAL, _MOST_NUMBERS // (length * len(reads)))
    rows = np.sort(rows[np.argsort(order)[:most]])
    later = rows[:, None] + np.arange(length)
    moves = model.coordinates.difference(steps.next_states, steps.histories)[:, reads]
    totals = np.cumsum(moves, axis=0)
    changes = totals[np.minimum(later, ends[rows, None])] - (totals - moves)[rows, None]
    changes[later > ends[rows, None]] = np.nan
    return Paths(steps[rows], changes, fallen[ends[rows]], rows - firsts[rows], firsts[rows])


def imagined_paths(
    steps: Steps, model: StepModel, backup: Backup, room: Room, reads: Any, length: int
) -> Paths:
    """Let the backup take over from recorded steps in the model, to fill in between real paths."""
    dim = model.coordinates.dim
    safe = steps[room.crowding(steps.histories[:, :dim]).max(axis=1) < 1]
    starts = safe.sample(min(_MOST_IMAGINED, _MOST_NUMBERS // (length * dim)))
    following = model.advance(starts.histories, starts.actions)
    states = model.paths(following, backup, length - 1).swapaxes(0, 1)
    fallen = np.logical_or.accumulate(room.crowding(states).max(axis=-1) > _FALLEN, axis=1)
    changes = (states - starts.histories[:, None, :dim])[..., reads]
    changes[:, 1:][fallen[:, :-1]] = np.nan
    return Paths(starts, changes, fallen[:, -1], np.zeros(len(starts), int), np.arange(len(starts)))
