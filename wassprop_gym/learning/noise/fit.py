"""A noise ball from residuals: a mixture fitted on some of them, a radius measured on the rest."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from wassprop_gym._base.checks import Array, as_array, as_count, as_number, as_vector
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics import model_error
from wassprop_gym.learning.noise.colour import bound_of, white_part
from wassprop_gym.learning.noise.distance import max_distance
from wassprop_gym.learning.noise.margins import estimated_margin, guaranteed_margin
from wassprop_gym.learning.noise.mixture import Frame, fit_mixtures, round_weights, whiten
from wassprop_gym.learning.noise.validation import pass_test, pick_rows

LARGEST_RESIDUAL = 1e100  # so that sums of squares stay finite
_MOST_FITTED = 10_000  # further rows do more for the radius than for the centre
_MOST_COMPARED = 2_000
_ROUNDING = 1 + 1e-6  # by which residuals may exceed their bound, and radii are padded
_UNSEEN = 1e-6  # of a coordinate's spread, for the directions that `whiten` leaves out


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FittedBall(AmbiguityBall):
    """An `AmbiguityBall` from `fit_noise`, which also tells how far its radius can be trusted.

    For white (independent) residuals, `radius` is at most `distance + margin`. Residuals that are
    correlated in time or biased are split into white noise in the ball `core`, plus at most `error`
    in each coordinate. The ball itself is then wider, so that it holds both parts. A `System` takes
    them apart again, and adds `error` to its own.

    Attributes:
        confidence: The wanted chance that the ball holds the noise's law.
        bound: The known limit on the noise that the guarantee rests on, or None for an estimate.
        samples: The number of residuals.
        distance: The Wasserstein distance from the centre to the held-out residuals.
        margin: What is added for the distance from those residuals to their true law.

    Example:
        >>> import numpy as np, wassprop_gym as wp
        >>> residuals = np.random.default_rng(0).uniform(-0.01, 0.01, size=(500, 1))
        >>> ball = wp.fit_noise(residuals, components=1, bound=0.01)
        >>> ball.guaranteed, ball.samples, ball.error.tolist()
        (True, 500, [0.0])
    """

    confidence: float
    bound: float | tuple[float, ...] | None
    samples: int
    distance: float
    margin: float

    @property
    def core(self) -> "FittedBall":
        """The ball of the residuals' white part. For white residuals, it is this ball itself."""
        return cast(FittedBall, vars(self).get("_core", self))

    @property
    def error(self) -> Array:
        """A bound in each coordinate on the residuals' correlated or biased part, or zeros."""
        return np.array(vars(self).get("_error", np.zeros(self.center.dim)))

    @property
    def guaranteed(self) -> bool:
        """Whether the radius is proved to hold at `confidence`. If not, it is an estimate."""
        return self.bound is not None

    @property
    def claim(self) -> str:
        """One sentence on the radius, to be repeated wherever the ball is shown."""
        basis = f"at confidence {self.confidence} from {self.samples} residuals"
        if self.error.any():
            sizes = ", ".join(f"{each:.3g}" for each in self.error)
            return (
                f"The residuals are coloured or biased, so the model has an error of ({sizes}) "
                f"beside the radius {self.core.radius:.3g}. Each is an estimate {basis}, not a "
                "guarantee."
            )
        if self.bound is None:
            return f"The radius is an estimate {basis}, not a guarantee."
        if isinstance(self.bound, tuple):
            limit = f"coordinates never exceed {', '.join(f'{each:g}' for each in self.bound)}"
        else:
            limit = f"norm never exceeds {self.bound:g}"
        return (
            f"The radius is guaranteed {basis}, if they are independent draws of one law whose "
            f"{limit}."
        )

    def __repr__(self) -> str:
        return f"FittedBall(center={self.center!r}, radius={self.radius!r}, claim={self.claim!r})"


def as_fitted(ball: AmbiguityBall, **evidence: Any) -> FittedBall:
    """Return `ball` with a value for each field of `FittedBall`."""
    fitted = FittedBall._computed(ball.center, ball.radius, ball.order, shape=ball.shape)
    vars(fitted).update(evidence)
    return fitted


def with_error(core: FittedBall, error: Array) -> FittedBall:
    """Return a ball that holds any noise of `core` plus at most `error`, and remembers both."""
    if not error.any():
        return core
    wide = as_fitted(model_error.widen(core, error), **evidence_of(core))
    vars(wide).update(_core=core, _error=error)
    return wide


def evidence_of(ball: FittedBall) -> dict[str, Any]:
    """Return what `as_fitted` takes."""
    return {name: getattr(ball, name) for name in FittedBall.__annotations__}


def fit_noise(
    residuals: ArrayLike,
    *,
    components: int | Literal["auto"] = "auto",
    confidence: float = 0.95,
    bound: ArrayLike | None = None,
    shaped: bool = False,
    inputs: ArrayLike | None = None,
) -> FittedBall:
    """Fit a Wasserstein ball of order 2 that holds the law of a model's residuals.

    Half of the rows, and at most 10,000, fit a Gaussian mixture, which is the ball's centre. The
    radius is the Wasserstein distance from it to the other rows, plus a margin for their finite
    number. The same data always give the same ball. **Without a bound, the radius is an estimate**,
    because no sample can rule out a rare, large disturbance.

    Args:
        residuals: The rows `x' - f(x, u)`, in the order of time, as `System.residuals` and
            `envs.collect_residuals` give them. At least 20 are needed. Take them from steps that
            the model was not trained on.
        components: The most Gaussians in the centre. `"auto"` chooses among 1 to 8, by the Bayesian
            information criterion.
        confidence: The wanted chance that the ball holds the law.
        bound: A hard limit on the noise's Euclidean norm, known without looking at the data. With
            `shaped=True`, it lists a limit on the size of each coordinate. With None, the radius is
            an estimate.
        shaped: Whether to give the ball a `shape`, by measuring distances in units of the
            residuals' own spread. A noisy coordinate then does not blur the quiet ones, and the
            claim covers the radius and the shape together. Without it, choose units in which each
            coordinate's noise has a similar size.
        inputs: The state and the action of each residual, side by side in one row. They reveal a
            bias that depends on them, such as friction. With None, only the earlier residuals are
            used to predict the next.

    Returns:
        A `FittedBall`, to pass to `System` or `System.with_noise`.

    Raises:
        ValueError: If there are too few rows, if one is not finite, or if one exceeds `bound`.

    Notes:
        With `bound`, and independent residuals of one law, the ball holds that law with probability
        at least `confidence`, for any number of rows. The proof is in the docstring of
        `wassprop_gym.learning.noise.margins.guaranteed_margin`.

        Real residuals are seldom independent. The part of a residual that the earlier ones or
        `inputs` predict is not noise, and a bound on it becomes the result's `error`. The
        assumption test is then run on the held-out rows. If it fails, `error` is widened until it
        passes, with a warning. A result with an `error` is always an estimate.

        The ball covers the conditions that were recorded, so record all that the system will meet.

    Example:
        >>> import numpy as np, wassprop_gym as wp
        >>> residuals = np.random.default_rng(0).normal(0, 0.01, size=(2000, 2))
        >>> ball = wp.fit_noise(residuals, components=1)
        >>> ball.guaranteed, ball.radius < 0.004
        (False, True)
    """
    size = _as_components(components)
    rows = _as_residuals(residuals, size or 1)
    confidence = as_number(confidence, "confidence", high=1)
    if confidence in (0, 1):
        raise ValueError(f"confidence must lie strictly between 0 and 1, got {confidence:g}")
    stated = None if bound is None else (_as_limits if shaped else _as_bound)(bound, rows)
    fit: Any = _fit_shaped if shaped else _fit_round
    white, held_out = white_part(rows, _as_inputs(inputs, len(rows))), _held_out(len(rows))
    coloured = not np.array_equal(white, rows)
    core = fit(white, size, confidence, None if coloured else stated)
    error, alarm = pass_test(core, bound_of((rows - white)[~held_out]), rows, held_out)
    if alarm is not None:
        warnings.warn(
            f"the first fit failed the assumption test at residual {alarm}, so its error was "
            "widened until it passed. The residuals' law changes along the rows, and may go on "
            "changing: correct the model, or record every condition that the plant will meet",
            stacklevel=2,
        )
    error = np.maximum(error, bound_of(rows - white))
    if error.any() and stated is not None:
        warnings.warn(
            "the residuals are not independent draws of one law, so the bound gives no guarantee, "
            "and the result is an estimate",
            stacklevel=2,
        )
        core = as_fitted(core, **evidence_of(core) | {"bound": None})
    return with_error(core, error)


def _held_out(total: int) -> NDArray[np.bool_]:
    return ~pick_rows(total, min(total // 2, _MOST_FITTED))


def _fit_round(rows: Array, size: int | None, confidence: float, limit: float | None) -> FittedBall:
    aside = _held_out(len(rows))
    fitted, held_out = rows[~aside], rows[aside]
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
    evidence = {"confidence": confidence, "bound": limit, "samples": len(rows)}
    return as_fitted(AmbiguityBall(center, padded), distance=distance, margin=margin, **evidence)


def _fit_shaped(
    rows: Array, size: int | None, confidence: float, limits: Array | None
) -> FittedBall:
    """Fit a round ball in other units, and map it back.

    An estimate takes the units from the rows. A guarantee needs units that do not depend on them:
    each coordinate is divided by its limit, so that the norm of `k` coordinates is at most sqrt(k).
    """
    if limits is None:
        frame = whiten(rows)
    else:
        free = limits > 0
        frame = Frame(np.zeros(len(limits)), np.diag(limits)[free], rows[:, free] / limits[free])
    if not len(frame.axes):
        return _fit_round(rows, size, confidence, None if limits is None else 0.0)
    norm = None if limits is None else float(np.sqrt(len(frame.axes)))
    white = _fit_round(frame.white, size, confidence, norm)
    stretch = float(np.linalg.norm(frame.axes, 2))
    evidence = {"distance": stretch * white.distance, "margin": stretch * white.margin}
    stated = None if limits is None else tuple(limits.tolist())
    return as_fitted(
        restore_ball(white, frame), **evidence_of(white) | evidence | {"bound": stated}
    )


def restore_ball(white: AmbiguityBall, frame: Frame) -> AmbiguityBall:
    """Map a round ball of radius `r` from the units of `frame.white` to those of its rows.

    The coupling's error `e` becomes `A' e`, with `A` the frame's axes. For `Q >= r^2 A' A` we have
    `E[(A' e)' Q^-1 A' e] <= E |e|^2 / r^2 <= 1`, and the radius grows by the norm of `A`.
    """
    shape = white.radius**2 * frame.axes.T @ frame.axes
    shape += np.diag(_UNSEEN**2 * (frame.axes**2).sum(axis=0))
    center = frame.restore(white.center.weights, white.center.means, white.center.covariances)
    return AmbiguityBall(center, np.sqrt(np.linalg.norm(shape, 2)), shape=shape)


def widen(ball: FittedBall, extra: float) -> FittedBall:
    """Add to the margin the size of an error in measuring the residuals."""
    error, ball = ball.error, ball.core
    shape = ball.shape
    if shape is not None and extra > 0:
        # Q / a + extra^2 / (1 - a) holds the sum of both errors, for any share a between 0 and 1.
        ratio = extra / np.sqrt(np.diagonal(shape).clip(extra**2).min())
        shape = (1 + ratio) * shape + (1 + 1 / ratio) * extra**2 * np.eye(len(shape))
    wider = AmbiguityBall(ball.center, ball.radius + extra, shape=shape)
    evidence = evidence_of(ball) | {"margin": ball.margin + extra}
    return with_error(as_fitted(wider, **evidence), error)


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


def _as_inputs(inputs: ArrayLike | None, count: int) -> Array:
    table = np.zeros((count, 0)) if inputs is None else as_array(inputs, "inputs")
    if table.ndim not in (1, 2) or len(table) != count:
        raise ValueError(
            f"inputs must have one row for each of the {count} residuals, with the state and the "
            f"action of that step, got shape {table.shape}"
        )
    table = table[:, None] if table.ndim == 1 else table
    return np.asarray(table / (np.abs(table).max(axis=0) + 1e-300))


def _as_limits(bound: ArrayLike, rows: Array) -> Array:
    """Read a limit for each coordinate, and refuse one that the rows exceed."""
    limits, largest = as_vector(bound, "bound"), np.abs(rows).max(axis=0)
    if limits.shape != largest.shape:
        raise ValueError(
            f"with shaped=True, bound must list a limit for each of the {len(largest)} "
            f"coordinates, got {len(limits)}; a limit on the norm cannot show that one is quiet"
        )
    for i in np.flatnonzero(largest > limits * _ROUNDING):
        raise ValueError(
            f"bound[{i}]={limits[i]:g} is contradicted by a residual of size {largest[i]:.7g}; "
            "pass true limits, or leave bound out to get an estimate"
        )
    return limits


def _as_bound(bound: ArrayLike, rows: Array) -> float:
    """Read the limit, and refuse one that the rows exceed by more than float32 rounding."""
    limit, norms = as_number(bound, "bound"), np.linalg.norm(rows, axis=1)
    if norms.max() > limit * _ROUNDING:
        raise ValueError(
            f"bound={limit:g} is contradicted by {(norms > limit).sum()} of the residuals, up to "
            f"the norm {norms.max():.7g} in row {norms.argmax()}; pass a true limit on the "
            "Euclidean norm, or leave bound out to get an estimate"
        )
    return limit
