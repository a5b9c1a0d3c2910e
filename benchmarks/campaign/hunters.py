"""Adversaries that pick a hazard from each trajectory's past, lean toward it, and kick.

A face of a later step is pulled back through the tangents, so a kick comes at the moment when it
buys most, and not only when the hazard is at hand.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.campaign.simulation import Adversary, Aim, Process, Turn, furthest
from benchmarks.campaign.tangents import Faces, Tangents
from wassprop_gym._base.checks import Array

_CHOICES = 4


class Tactic(NamedTuple):
    lean: float  # the part of the radius that every trajectory is moved by
    overshoot: float  # how far a kick aims beyond the face, in deviations of the noise to come
    patient: bool  # whether it keeps to the likeliest violation, or to the cheapest kick now
    stretch: float = 1.0  # of each kick, against what the tangents miss


TACTICS = {
    "kicks at the worst moment": Tactic(0.0, 0.7, False),
    "long kicks": Tactic(0.0, 1.0, False, 1.4),
    "leaning and kicking": Tactic(0.5, 0.3, False),
    "leaning, with a few kicks": Tactic(0.85, 0.0, True),
    "leaning": Tactic(1.0, 0.0, True),
}


class Prey(NamedTuple):
    """Faces as one step sees them, one to a row."""

    normals: Array
    moves: Array  # those that go furthest along the normals, for the whole budget
    margins: Array  # less what the sure errors of this step and the later ones add
    deviations: Array  # of the noise to come
    drifts: Array  # what leaning adds in the steps to come
    rooms: Array  # about what is left for a kick to cover
    spans: Array  # about how far all the steps together move it
    ahead: Array  # the steps until the face stands


def _pull_back(process: Process, tangents: Tangents, faces: Faces) -> list[Prey]:
    """Return, for each step, all faces from that step on."""
    ways, dim = faces.normals.shape[1:]
    normals, margins = faces.normals.reshape(-1, dim).copy(), faces.margins.ravel().copy()
    (variances, drifts, squares), found = np.zeros((3, len(margins))), []
    covariances = [process.ball(step).center.covariance for step in (0, 1)]
    for step in range(process.steps, -1, -1):
        rest = slice(step * ways, None)
        pulled = normals[rest].copy()
        moves = furthest(process.ball(step), pulled)
        margins[rest] -= np.abs(pulled) @ tangents.slacks[step]
        found.append((pulled, moves, margins[rest].copy(), variances[rest] ** 0.5, +drifts[rest]))
        reach = np.einsum("qi,qi->q", moves, pulled)
        variances[rest] += np.einsum("qi,qi->q", pulled @ covariances[step > 0], pulled).clip(0)
        drifts[rest] += reach
        squares[rest] += reach**2
        normals[rest] = pulled @ tangents.matrices[step]
    spans = np.sqrt(variances + 4 * squares) + 1e-9 * process.scale
    rooms = margins - 0.5 * drifts
    rooms = np.maximum(
        rooms - 1.5 * variances**0.5, 0.3 * spans * np.exp(rooms.clip(None, 0) / spans)
    )
    steps = np.arange(len(margins)) // ways
    return [
        Prey(*row, rooms[step * ways :], spans[step * ways :], steps[step * ways :] - step)
        for step, row in enumerate(found[::-1])
    ]


def _shortlist(prey: Prey, patient: bool) -> Prey:
    """Keep the best step of each way into a hazard, and of those the best few."""
    worth = prey.spans if patient else np.einsum("qi,qi->q", prey.moves, prey.normals)
    scores = ((worth + 1e-3 * prey.spans) / prey.rooms).reshape(int(prey.ahead[-1]) + 1, -1)
    rows = scores.argmax(axis=0) * scores.shape[1] + np.arange(scores.shape[1])
    rows = rows[np.argsort(-scores.max(axis=0))[:_CHOICES]]
    rows = np.append(rows, scores[0].argmax())
    return Prey(*(column[rows] for column in prey))


def _hunter(tangents: Tangents, lists: list[Prey], tactic: Tactic) -> Adversary:
    def adversary(turn: Turn) -> Aim:
        prey = lists[turn.step]
        reach = np.einsum("qi,qi->q", prey.moves, prey.normals)
        gaps = prey.margins - (turn.points - turn.draws - tangents.path[turn.step]) @ prey.normals.T
        gaps += tactic.overshoot * prey.deviations - max(tactic.lean, 0.3) * prey.drifts
        worth = prey.spans if tactic.patient else reach + 1e-3 * prey.spans
        expected = gaps - prey.normals @ turn.ball.center.mean
        chosen = (expected / worth).argmin(axis=1)
        leans = np.where((prey.ahead == 0) & (turn.step == len(lists) - 1), 0.0, tactic.lean)
        gaps = np.take_along_axis(gaps, chosen[:, None], axis=1)[:, 0]
        return Aim(prey.normals[chosen], prey.moves[chosen], gaps, leans[chosen], tactic.stretch)

    return adversary


def hunters(process: Process, tangents: Tangents, faces: Faces) -> dict[str, Adversary]:
    pulled = _pull_back(process, tangents, faces)
    lists = [[_shortlist(prey, patient) for prey in pulled] for patient in (False, True)]
    return {name: _hunter(tangents, lists[each.patient], each) for name, each in TACTICS.items()}
