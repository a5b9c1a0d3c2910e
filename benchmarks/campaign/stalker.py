"""An adversary for short horizons, which rolls each trajectory on with the map itself.

It kicks toward the edge that the trajectory will pass most closely, so it follows curves and
corners that the hunters' one half-space misses.
"""

import numpy as np

from benchmarks.campaign.adversaries import plain_hazards, to_edge
from benchmarks.campaign.cases import Case
from benchmarks.campaign.simulation import Adversary, Aim, Turn, furthest
from benchmarks.campaign.tangents import Tangents
from wassprop_gym._base.checks import Array

_OVERSHOOT, _STRETCH, _LEAN = 0.4, 1.05, 0.25  # as in a hunter's `Tactic`


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ti,ti->t", first, second))


def _nearest_edge(case: Case, points: Array) -> tuple[Array, Array]:
    """Return the direction of each point's nearest violation, and its distance."""
    ways, nearest = np.zeros_like(points), np.full(len(points), np.inf)
    for region, entering in plain_hazards(case):
        moves = to_edge(points, region, entering)
        distances = np.sqrt(_dots(moves, moves))
        nearer = (distances > 0) & (distances < nearest)
        ways, nearest = np.where(nearer[:, None], moves, ways), np.where(nearer, distances, nearest)
    return ways / nearest[:, None], nearest


def stalker(case: Case, tangents: Tangents, first: int) -> Adversary:
    """Violations count from step `first` on."""
    process = case.process
    mean, covariance = process.noise.center.mean, process.noise.center.covariance

    def adversary(turn: Turn) -> Array | Aim:
        expected = turn.points - turn.draws + turn.ball.center.mean if turn.step else turn.points
        points, carried, spread = expected, np.eye(len(mean)), 0 * covariance
        best, lengths = np.zeros_like(points), np.full(len(points), 1e9)
        for step in range(turn.step, process.steps + 1):
            if step > turn.step:
                points = process.advance(points.clip(process.low, process.high), step - 1) + mean
                matrix = tangents.matrices[step]
                carried, spread = matrix @ carried, matrix @ spread @ matrix.T + covariance
            if step >= first:
                ways, gaps = _nearest_edge(case, points)
                gaps = gaps + _OVERSHOOT * np.sqrt(np.abs(_dots(ways @ spread, ways)))
                gaps -= _LEAN * process.noise.radius * (step - turn.step) ** 0.5
                normals = ways @ carried
                needed = gaps.clip(0) / _dots(normals, furthest(turn.ball, normals))
                best = np.where((needed < lengths)[:, None], normals, best)
                lengths = np.fmin(needed, lengths)
        moves = furthest(turn.ball, best)
        if turn.step == 0:
            return np.asarray(moves * _STRETCH * lengths[:, None])
        gaps = lengths * _dots(best, moves) + best @ mean
        leans = np.full(len(gaps), _LEAN * (turn.step < process.steps))
        return Aim(best, moves, gaps, leans, _STRETCH)

    return adversary
