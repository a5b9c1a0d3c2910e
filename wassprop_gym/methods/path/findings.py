"""What the path bound proves offline, from a ball or from every start in a box."""

from collections.abc import Sequence

import numpy as np

from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.methods.findings import Chances, Findings, Link, ball_means
from wassprop_gym.methods.path.offline import PathBound, PathFindings, require_order
from wassprop_gym.methods.path.starts import split_starts
from wassprop_gym.methods.sources import first_split
from wassprop_gym.methods.task import Task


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


def _extent(found: PathFindings) -> tuple[int, float]:
    widths = found.high - found.low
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
    boxes = min(joined, whole, key=_extent)
    return joined._replace(low=boxes.low, high=boxes.high)


def _from_every_start(task: Task, bound: PathBound) -> PathFindings:
    if task.starts is None:
        return bound(task.initial)
    whole, pieces = split_starts(task, bound, task.starts)
    return _joined(whole.found, [each.found for each in pieces]) if pieces[1:] else whole.found


def _funnel_links(task: Task, balls: Sequence[AmbiguityBall]) -> list[Link]:
    first = task.initial, first_split(task.initial.radius) | {"funnel": 0.0}
    return [first, *((ball, first_split(0.0) | {"funnel": ball.radius}) for ball in balls[1:])]


def _remarks(found: PathFindings) -> tuple[str, ...]:
    if found.overflow is None or found.risks[-1] < 1:
        return ()
    return (
        f"the path bound's remainder overflows at step {found.overflow}, so take fewer steps, a "
        "smaller start or less noise, or a policy that holds the paths together",
    )


def path_findings(task: Task, links: list[Link] | None = None) -> Findings:
    """Bound the paths. The tube is that of the funnel, unless `links` give a global one.

    Raise a `MemoryError` if the funnel is too large to keep.
    """
    require_order(task.initial, task.system.noise)
    with np.errstate(all="ignore"):
        found = _from_every_start(task, PathBound(task.system, task.spec, task.plan, task.max_risk))
        if links is None:
            links = _funnel_links(task, found.balls)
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
