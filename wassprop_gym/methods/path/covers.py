"""What the path bound proves for every start in a piece of a box, and in several such pieces."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.methods.findings import Chances, Findings, ball_means
from wassprop_gym.methods.path.findings import funnel_links, path_extent
from wassprop_gym.methods.path.offline import PathBound
from wassprop_gym.methods.task import Task
from wassprop_gym.regions import Box

WHOLE = -1  # among cuts: a piece that is not cut


class Cover(NamedTuple):
    """Bounds with a row for each step, which `joined` combines in any order with one result.

    `path` and `means` are `[low, high]`. From any start, the mass that has not `escaped` is within
    `spreads` of one of those means, in the root mean square. `strains` and `sides` are those of
    one piece's `Blame`.
    """

    risks: Array
    reach_probabilities: Array
    path: Array
    means: Array
    spreads: Array
    escaped: Array
    strains: Array
    sides: Array

    @property
    def chances(self) -> Chances:
        return Chances(self.risks, self.risks, self.reach_probabilities)

    def joined(self, other: "Cover") -> "Cover":
        def hull(first: Array, second: Array) -> Array:
            return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])

        return Cover(
            np.maximum(self.risks, other.risks),
            np.minimum(self.reach_probabilities, other.reach_probabilities),
            hull(self.path, other.path),
            hull(self.means, other.means),
            np.maximum(self.spreads, other.spreads),
            np.maximum(self.escaped, other.escaped),
            self.strains,
            self.sides,
        )

    def balls(self) -> Iterator[AmbiguityBall]:
        """Yield balls around the middle of the means, by Minkowski's inequality."""
        middles = self.means.mean(axis=0)
        spreads = (self.means[1] - middles + self.spreads) * (1 + 1e-14) + 1e-15 * np.abs(middles)
        for middle, spread, escaped in zip(middles, spreads, self.escaped, strict=True):
            point, radius = (
                GaussianMixture.normal(np.nan_to_num(middle), 0.0),
                np.linalg.norm(spread),
            )
            yield AmbiguityBall._computed(point, float(radius), 2, escaped=escaped, spread=spread)


def cover(bound: PathBound, start: Array | AmbiguityBall) -> Cover:
    """Bound the paths from a ball, or from the box with the rows `[low, high]`."""
    with np.errstate(all="ignore"):
        found, tube = bound.packed(start if isinstance(start, AmbiguityBall) else Box(*start))
        means, variances = tube.means[:, 0], np.diagonal(tube.covariances[:, 0], 0, 1, 2)
        return Cover(
            found.risks,
            found.reach_probabilities,
            np.array([found.low, found.high]),
            np.array([means, means]),
            np.sqrt(variances) + tube.spreads,
            tube.heads["escaped"].copy(),
            bound.blame.strains.copy(),
            bound.blame.sides.copy(),
        )


def halves(box: Array, axis: int) -> tuple[Array, Array]:
    lower, upper = box.copy(), box.copy()
    lower[1, axis] = upper[0, axis] = 0.5 * box[0, axis] + 0.5 * box[1, axis]
    return lower, upper


def pieces_of(box: Array, cuts: Sequence[int]) -> Iterator[Array]:
    """Yield the pieces of a box, which cover it whatever the cuts are.

    `cuts` lists a binary tree in preorder: the axis at whose middle a piece is cut, followed by the
    cuts of its lower and of its upper half, or else `WHOLE`.
    """
    waiting, left = [box], iter(cuts)
    while waiting:
        piece, axis = waiting.pop(), next(left, WHOLE)
        if axis == WHOLE:
            yield piece
        else:
            waiting += reversed(halves(piece, axis))


def with_cover(task: Task, found: Findings, joined: Cover) -> Findings:
    """Improve on what has been `found` for a whole box, by what holds in all of its pieces."""
    found = found.tightened("path", joined.chances, task.spec)
    found = found._replace(path=min(found.path, joined.path, key=path_extent), remarks=())
    if task.wants_global_ball or "funnel" not in found.links[0][1]:
        return found
    balls = [
        min(pair, key=lambda b: b.radius) for pair in zip(found.balls, joined.balls(), strict=True)
    ]
    links = funnel_links(task, balls)
    return found._replace(links=links, means=ball_means(task, [ball for ball, _ in links]))
