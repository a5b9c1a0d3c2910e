"""A noise ball from residuals: a mixture fitted on some of them, a radius measured on the rest."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from wassprop_gym._checks import Array, as_array, as_count, as_number
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.learning.noise.distance import max_distance
from wassprop_gym.learning.noise.margins import estimated_margin, guaranteed_margin
from wassprop_gym.learning.noise.mixture import fit_mixtures, round_weights

LARGEST_RESIDUAL = 1e100  # so that sums of squares stay finite
_MOST_FITTED = 10_000  # further rows do more for the radius than for the centre
_MOST_COMPARED = 2_000
_ROUNDING = 1 + 1e-6  # by which residuals may exceed their bound, and radii are padded


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FittedBall(AmbiguityBall):
    """A ball from `fit_noise`, which tells what its radius is worth.

    `radius` is at most `distance + margin`: from the centre to the held-out residuals, and from
    those to their law. `samples` counts all residuals.
    """

    confidence: float
    bound: float | None
    samples: int
    distance: float
    margin: float

    @property
    def guaranteed(self) -> bool:
        """Whether the radius is proved to hold at `confidence`. If not, it is an estimate."""
        return self.bound is not None

    @property
    def claim(self) -> str:
        """One sentence on the radius, to be repeated wherever the ball is shown."""
        basis = f"at confidence {self.confidence} from {self.samples} residuals"
        if self.bound is None:
            return f"The radius is an estimate {basis}, not a guarantee."
        return (
            f"The radius is guaranteed {basis}, if they are independent draws of one law whose "
            f"norm never exceeds {self.bound:g}."
        )

    def __repr__(self) -> str:
        return f"FittedBall(center={self.center!r}, radius={self.radius!r}, claim={self.claim!r})"


def fit_noise(
    residuals: ArrayLike,
    *,
    components: int | Literal["auto"] = "auto",
    confidence: float = 0.95,
    bound: float | None = None,
) -> FittedBall:
    """Return a ball of order 2 that holds the law of `residuals`, the rows `x' - f(x, u)`.

    Half of the rows, and at most 10,000, fit a mixture of at most `components` Gaussians; "auto"
    chooses among 1 to 8. The radius is the transport distance to the other rows, plus a margin for
    their number. The same data always give the same ball.

    `bound` is a limit on the noise's Euclidean norm that is known without looking at the data. With
    it, and independent residuals of one law, the ball holds that law with probability at least
    `confidence`, for any number of rows (`guaranteed_margin` has the proof). **Without it the
    radius is an estimate**: no sample can rule out a rare, large kick.

    One ball for pooled residuals assumes that their law does not depend on the state or the action.

    >>> residuals = np.random.default_rng(0).normal(0, 0.01, size=(2000, 2))
    >>> ball = fit_noise(residuals)
    >>> ball.guaranteed, ball.radius < 0.004
    (False, True)
    """
    size = _as_components(components)
    rows = _as_residuals(residuals, size or 1)
    confidence = as_number(confidence, "confidence", high=1)
    if confidence in (0, 1):
        raise ValueError(f"confidence must lie strictly between 0 and 1, got {confidence:g}")
    limit = None if bound is None else _as_bound(bound, rows)
    shuffled = rows[np.random.default_rng(0).permutation(len(rows))]
    fitted, held_out = np.split(shuffled, [min(len(rows) // 2, _MOST_FITTED)])

    candidates = [round_weights(each, len(held_out)) for each in fit_mixtures(fitted, size)]
    if limit is None:
        center, margin = candidates[-1], estimated_margin(rows, len(held_out), confidence)
    else:
        margins = [guaranteed_margin(each, len(held_out), confidence, limit) for each in candidates]
        best = _most_promising(candidates, margins, fitted[:_MOST_COMPARED])
        center, margin = candidates[best], margins[best]
    distance = max_distance(held_out, center)
    radius = distance + margin
    if limit is not None:
        radius = min(radius, _independent_cost(center, limit))
    padded = radius * _ROUNDING + 1e-14 * np.abs(rows).max()
    ball = FittedBall._computed(center, padded, 2)
    vars(ball).update(
        confidence=confidence, bound=limit, samples=len(rows), distance=distance, margin=margin
    )
    return ball


def widen(ball: FittedBall, extra: float) -> FittedBall:
    """Add to the margin the size of an error in measuring the residuals."""
    wider = FittedBall._computed(ball.center, ball.radius + extra, 2)
    vars(wider).update({**vars(ball), **vars(wider), "margin": ball.margin + extra})
    return wider


def _most_promising(candidates: list[GaussianMixture], margins: list[float], rows: Array) -> int:
    """Weigh a closer fit against the margin that more components cost, on the fitted rows only."""
    if len(candidates) == 1:
        return 0
    distances = [max_distance(rows, round_weights(each, len(rows))) for each in candidates]
    return int(np.argmin(np.add(distances, margins)))


def _independent_cost(center: GaussianMixture, bound: float) -> float:
    """Bound W2 from `center` to every law with `|X| <= bound`, by coupling them independently."""
    return float(np.hypot(bound + np.linalg.norm(center.mean), np.trace(center.covariance) ** 0.5))


def _as_components(components: int | str) -> int | None:
    if not isinstance(components, str):
        return as_count(components, "components")
    if components != "auto":
        raise ValueError(f'components must be "auto" or a positive integer, got {components!r}')
    return None


def _as_residuals(residuals: ArrayLike, components: int) -> Array:
    try:
        rows = as_array(residuals, "residuals")
    except ValueError as error:
        hint = " (leave out the rows next to a missed measurement)" * ("NaN" in str(error))
        raise ValueError(f"{error}{hint}") from None
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(
            f"residuals must have shape (rows, n), or (rows,) in one dimension, got {rows.shape}"
        )
    needed = max(20, 2 * components * (rows.shape[1] + 1))
    if len(rows) < needed:
        mends = ["collect more"] + ["ask for fewer components"] * (components > 1)
        mends += ["transpose them"] * (rows.shape[1] > len(rows) > 0)
        raise ValueError(
            f"residuals must have at least {needed} rows, one for each step, to fit {components} "
            f"component(s) and measure a radius, got shape {rows.shape}; {', or '.join(mends)}"
        )
    if np.abs(rows).max() > LARGEST_RESIDUAL:
        raise ValueError(
            f"residuals exceed {LARGEST_RESIDUAL:g}; check the model, or choose larger units"
        )
    return rows


def _as_bound(bound: float, rows: Array) -> float:
    """Read the limit, and refuse one that the rows exceed by more than float32 rounding."""
    limit, norms = as_number(bound, "bound"), np.linalg.norm(rows, axis=1)
    if norms.max() > limit * _ROUNDING:
        raise ValueError(
            f"bound={limit:g} is contradicted by {(norms > limit).sum()} of the residuals, up to "
            f"the norm {norms.max():.7g} in row {norms.argmax()}; pass a true limit on the "
            "Euclidean norm, or leave bound out to get an estimate"
        )
    return limit
