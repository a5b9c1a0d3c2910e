"""What the path bound proves offline, from a ball or from every start in a box."""

from collections.abc import Sequence

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.methods.findings import Chances, Findings, Link, ball_means
from wassprop_gym.methods.path.offline import PathBound, PathFindings, require_order
from wassprop_gym.methods.path.starts import split_starts
from wassprop_gym.methods.sources import first_split
from wassprop_gym.methods.task import Task
from wassprop_gym.regions import Box


def _around_all(balls: Sequence[AmbiguityBall]) -> AmbiguityBall:
    """Return a ball around a point that holds all of these, by Minkowski's inequality."""
    means = np.array([ball.center.mean for ball in balls])
    variances = np.array([np.diagonal(ball.center.covariance) for ball in balls])
    middle = 0.5 * means.min(axis=0) + 0.5 * means.max(axis=0)
    spreads = np.sqrt((means - middle) ** 2 + variances) + [ball.spread for ball in balls]
    spreads = spreads * (1 + 1e-14) + 1e-15 * np.abs(middle)
    return AmbiguityBall._computed(
        GaussianMixture.normal(np.nan_to_num(middle), 0.0),
        float(np.linalg.norm(spreads, axis=1).max()),
        2,
        escaped=max(ball.escaped for ball in balls),
        spread=spreads.max(axis=0),
    )


def path_extent(path: Sequence[Array] | Array) -> tuple[int, float]:
    """Order the boxes `[low, high]` of two funnels by their size."""
    widths = path[1] - path[0]
    return int(np.isinf(widths).sum()), float(widths[np.isfinite(widths)].sum())


def _joined(whole: PathFindings, pieces: Sequence[PathFindings]) -> PathFindings:
    """Return what holds in every piece. The boxes of two funnels may not be intersected."""
    joined = PathFindings(
        np.max([piece.risks for piece in pieces], axis=0),
        np.min([piece.reach_probabilities for piece in pieces], axis=0),
        np.min([piece.low for piece in pieces], axis=0),
        np.max([piece.high for piece in pieces], axis=0),
        [
            min(ball, _around_all(others), key=lambda each: each.radius)
            for ball, *others in zip(whole.balls, *(piece.balls for piece in pieces), strict=True)
        ],
        min((piece.overflow for piece in pieces if piece.overflow is not None), default=None),
    )
    boxes = min(joined, whole, key=lambda found: path_extent([found.low, found.high]))
    return joined._replace(low=boxes.low, high=boxes.high)


def _from_every_start(task: Task, bound: PathBound) -> PathFindings:
    if task.starts is None:
        return bound(task.initial)
    if task.system.waypoints:  # Its pieces are dear, and are cut only for the sake of a verdict.
        return bound(Box(*task.starts))
    whole, pieces = split_starts(task, bound, task.starts)
    return _joined(whole.found, [each.found for each in pieces]) if pieces[1:] else whole.found


def funnel_links(task: Task, balls: Sequence[AmbiguityBall]) -> list[Link]:
    first = task.initial, first_split(task.initial.radius) | {"funnel": 0.0}
    return [first, *((ball, first_split(0.0) | {"funnel": ball.radius}) for ball in balls[1:])]


def _remarks(found: PathFindings) -> tuple[str, ...]:
    if found.overflow is None or found.risks[-1] < 1:
        return ()
    return (f"the path bound's remainder overflows at step {found.overflow}",)


def path_findings(task: Task, links: list[Link] | None = None) -> Findings:
    """Bound the paths. The tube is that of the funnel, unless `links` give a global one.

    Raise a `MemoryError` if the funnel is too large to keep.
    """
    require_order(task.initial, task.system.noise)
    with np.errstate(all="ignore"):
        bound = PathBound(task.system, task.spec, task.plan, task.max_risk, task.path_map)
        found = _from_every_start(task, bound)
        if links is None:
            links = funnel_links(task, found.balls)
            task.progress(task.steps, task.steps)
        means = ball_means(task, [ball for ball, _ in links])
    chances = Chances(found.risks.copy(), found.risks, found.reach_probabilities)
    path = np.stack([found.low, found.high])
    return Findings(links, "path", chances, means, path, remarks=_remarks(found))


def try_path(task: Task, links: list[Link] | None = None) -> Findings | None:
    """Return `path_findings`, or None for an order or a size that the bound does not serve."""
    try:
        return path_findings(task, links) if task.order >= 2 else None
    except MemoryError:
        return None
