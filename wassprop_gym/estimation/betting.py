"""Test residuals against the noise ball by betting, with a false-alarm level that holds for ever.

Let `s >= 0` be a statistic of the residual whose mean, under every law in the ball, is at most `B`.
Given the past, the factor `1 - l + l s / B` then has mean at most 1, for any stake `l` in [0, 1]. A
gambler who joins at step `t` with the capital `w_t` multiplies it by these factors. The `w_t` sum
to at most 1, so the capital of all gamblers, averaged over statistics and stakes, and counting
those yet to join, is a non-negative supermartingale that starts at no more than 1. By Ville's
inequality it ever reaches `1 / level` with probability at most `level`. Using less than `s` keeps
that true.

Along each principal axis of the noise, let `z` be the residual less the centre's mean, `zc` the
same for the centre, and `rho` the ball's radius along the axis. The statistics are

    |z|^p          with  B = ((E |zc|^p)^(1/p) + rho)^p   by Minkowski's inequality,
    (c +- z)_+     with  B = E (c +- zc)_+ + rho          as it is 1-Lipschitz,

and the mean over the axes of the first, divided by its bound. Half of the capital goes to these.

The other half bets on outliers. Take a box that holds nearly all of the centre, and let `d` be the
residual's distance from it, with each axis in units of its `rho`. A distance is 1-Lipschitz, so

    d^p            has   B = ((E dc^p)^(1/p) + r)^p       by Minkowski's inequality,

where `r` is the ball's radius in those units. The centre's part is slight, so `B / d^p` is nearly
the largest chance that any law in the ball gives to a residual that far out. One such residual
raises the alarm once that chance is below about `level * w_t / 2`. No test can do without a factor
such as `w_t`, since the ball lets the noise try again at every step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.tape import Tape

STAKES = (0.03, 0.15, 0.5, 0.9)
_OUTLIER_STAKES = (1e-3, 0.03, 0.7, 1.0)  # the small ones remember outliers that are far apart
_OUTLIER_PATIENCE = 30.0  # steps over which the capital for outliers joins about evenly
_CENTRE_SHARE = 0.05  # of a radius: the centre's distance from the box
_SCALES = np.dtype([(name, "f8") for name in ("size", "up", "down", "offset", "edge", "unit")])


@by_reference
class Bets(NamedTuple):
    mean: Array  # (n,)
    axes: Array  # (n, n), one in each row
    scales: NDArray[Any]  # (n,): B^(1/p) for the size, B for each side, c, the box, and d's unit
    angles: Array  # (n,): 1 for a coordinate that seems to be an angle, and may wrap once
    turning: NDArray[np.bool_]  # (n,): the declared angles
    error: Graph  # the model's sure error, if it `errs`
    errs: bool
    squared: bool
    negligible: float  # a rounding error that is nothing beside the noise
    threshold: float  # for the summed capital; infinite if the test is off


@by_reference
class Residual(NamedTuple):
    """The true residual is within `slack` of `raw`, or of `unwrapped`.

    It may also hold an error whose norm, of the ball's order and given the past, is at most the
    finite `spread` in each coordinate. That adds to the radius, for this step.
    """

    raw: Array
    unwrapped: Array
    slack: Array
    spread: Array
    tame: Array  # the part of `spread` that is Gaussian or bounded


def empty_residual(dim: int) -> Residual:
    return Residual(*np.zeros((5, dim)))


def _mean_excess(weights: Array, means: Array, deviations: Array) -> float:
    """Return the mean of the positive part of a scalar mixture."""
    total = 0.0
    for weight, mean, deviation in zip(weights, means.tolist(), deviations.tolist(), strict=True):
        if deviation <= 0.01 * abs(mean):
            total += weight * max(mean, 0.0)
        else:
            z = mean / deviation
            total += weight * mean * math.erfc(-z / math.sqrt(2)) / 2
            total += weight * deviation * math.exp(-z * z / 2) / math.sqrt(math.tau)
    return total


def _edge(weights: Array, means: Array, deviations: Array, excess: float, power: int) -> float:
    """Return `c` such that `(|z| - c)_+` has a `power`-norm of at most `excess`, for a mixture.

    For a standard normal and `a > 0`, `phi(a + y) <= phi(a) exp(-a y)` gives
    `E (z - a)_+^p <= p! phi(a) / a^(p + 1)`. Each side of each component gets an equal share.
    """
    a = np.geomspace(0.5, 60, 300)
    tails = math.log(math.factorial(power) / math.sqrt(math.tau)) - a * a / 2
    tails -= (power + 1) * np.log(a)
    with np.errstate(divide="ignore"):
        needed = np.log(2 * len(weights) * weights) + power * np.log(deviations / excess)
    return float(np.max(np.abs(means) + deviations * a[np.searchsorted(-tails, needed)]))


def _radius_in_units(noise: AmbiguityBall, axes: Array, units: Array) -> float:
    """Bound the norm of the coupling's error, when each axis is in units of at least its radius."""
    bounds = [math.sqrt(len(units)), noise.radius / units.min()]
    if noise.shape is not None:
        scaled = axes / units[:, None]
        bounds.append(math.sqrt(np.linalg.norm(scaled @ noise.shape @ scaled.T, 2)))
    return float(min(bounds))


def _scales_of(noise: AmbiguityBall) -> tuple[Array, NDArray[Any]]:
    """Return the principal axes, and the statistics' bounds along each."""
    center, squared = noise.center, noise.order >= 2
    axes, scales = np.linalg.eigh(center.covariance)[1].T.copy(), np.empty(center.dim, _SCALES)
    axes *= np.sign(axes[np.arange(center.dim), np.abs(axes).argmax(axis=1)])[:, None]
    for axis, row in zip(axes, scales, strict=True):
        radius = noise.radius
        if noise.shape is not None:
            radius = min(radius, math.sqrt(abs(axis @ noise.shape @ axis)))
        means = (center.means - center.mean) @ axis
        rounding = 1e-14 * (np.diagonal(center.covariances, axis1=1, axis2=2) @ axis**2)
        deviations = np.sqrt(np.abs(center.covariances @ axis @ axis) + rounding)
        size = math.sqrt(center.weights @ (means**2 + deviations**2))
        row["offset"] = size + radius
        row["unit"] = unit = min(max(radius, 1e-7 * size, 1e-150), 1e150)
        excess = _CENTRE_SHARE * unit / center.dim
        row["edge"] = _edge(center.weights, means, deviations, excess, 1 + squared)
        if not squared:
            size = sum(_mean_excess(center.weights, side * means, deviations) for side in (1, -1))
        row["size"] = size + radius
        for column, side in (("up", 1), ("down", -1)):
            shifted = row["offset"] + side * means
            row[column] = _mean_excess(center.weights, shifted, deviations) + radius
    scales["unit"] *= _CENTRE_SHARE + _radius_in_units(noise, axes, scales["unit"])
    for column in ("size", "up", "down", "edge", "unit"):
        scales[column] = scales[column] * (1 + 1e-9) + 1e-150
    return axes, scales


def bets_against(noise: AmbiguityBall, level: float) -> Bets:
    """Return the bets on plain residuals, with no angle and no error."""
    center, (axes, scales) = noise.center, _scales_of(noise)
    gamblers = 2 * (3 * center.dim + 1) * len(STAKES)
    threshold = gamblers / level if level > 0 and noise.radius < math.inf else math.inf
    return Bets(
        mean=center.mean.copy(),
        axes=axes,
        scales=scales,
        angles=np.zeros(center.dim),
        turning=np.zeros(center.dim, dtype=bool),
        error=Tape(center.dim, 0).finish([0.0] * center.dim),
        errs=False,
        squared=noise.order >= 2,
        negligible=1e-3 * float(scales["offset"].max()),
        threshold=threshold,
    )


def place_bets(system: System, level: float) -> Bets:
    return bets_against(system.noise, level)._replace(
        angles=find_angles(system.graph),
        turning=np.isin(np.arange(system.state_dim), system.angles),
        error=system.error or system.graph,
        errs=system.error is not None,
    )


def empty_capital(dim: int) -> Array:
    """Return rows for the size and each side of each axis in turn, the mean size, and outliers."""
    return np.zeros((3 * dim + 2, len(STAKES)))


@kernel
def _joining(played: int, patience: float) -> float:
    """Return `w_t = log a / ((t + a) log^2 (t + a))`, for `a = patience > 1`.

    It falls with `t`, so its sum from 1 is below its integral from 0, which is 1.
    """
    return math.log(patience) / ((played + patience) * math.log(played + patience) ** 2)


@kernel
def _play(capital: Array, row: int, ratio: float, joining: float) -> float:
    total, ratio = 0.0, min(ratio, 1e100)
    for column, stake in enumerate(_OUTLIER_STAKES if row == len(capital) - 1 else STAKES):
        capital[row, column] = (capital[row, column] + joining) * (1 - stake + stake * ratio)
        total += capital[row, column]
    return total


@kernel
def contradicts(bets: Bets, residual: Residual, capital: Array, played: int) -> bool:
    """Bet on one residual, the test's `played`-th, and tell whether that raises the alarm.

    Each statistic takes its least value where the true residual may be. A `spread` of `e`
    along an axis adds to `rho`. For outliers it stretches that axis's unit from `a` to
    `b = a + e sqrt(n)`, which leaves `B^(1/p) = max(a / b) + |e / b|`, by Minkowski's inequality.
    Its `tame` part widens the box instead, to where a Gaussian's excess is below 1e-8 of it.
    That part is settled before the centre is drawn, so for sizes their squares add.
    """
    dim, total, sizes, outlying = len(bets.mean), 0.0, 0.0, 0.0
    joining, kept, added = _joining(played, math.e), 0.0, 0.0
    for k in range(dim):
        scale = bets.scales[k]
        raw = unwrapped = slack = spread = tame = 0.0
        for i in range(dim):
            if bets.axes[k, i] != 0:
                raw += bets.axes[k, i] * (residual.raw[i] - bets.mean[i])
                unwrapped += bets.axes[k, i] * (residual.unwrapped[i] - bets.mean[i])
                slack += abs(bets.axes[k, i]) * residual.slack[i]
                spread += abs(bets.axes[k, i]) * residual.spread[i]
                tame += abs(bets.axes[k, i]) * residual.tame[i]
        size = max(min(abs(raw), abs(unwrapped)) - slack, 0.0)
        wild = spread - tame * (1 - 1e-8)
        unit = scale["unit"] + math.sqrt(dim) * wild
        outlying += (max(size - scale["edge"] - 9 * tame, 0.0) / unit) ** 2
        kept = max(kept, scale["unit"] / unit)
        added += (wild / unit) ** 2 if bets.squared else wild / unit
        apart = math.hypot(scale["size"], tame) + wild + scale["unit"] if bets.squared else math.inf
        size /= min(scale["size"] + spread, apart)
        size = size * size if bets.squared else size
        up = max(scale["offset"] + min(raw, unwrapped) - slack, 0.0)
        down = max(scale["offset"] - max(raw, unwrapped) - slack, 0.0)
        total += _play(capital, 3 * k, size, joining)
        total += _play(capital, 3 * k + 1, up / (scale["up"] + spread), joining)
        total += _play(capital, 3 * k + 2, down / (scale["down"] + spread), joining)
        sizes += size
    total += _play(capital, 3 * dim, sizes / dim, joining)
    if bets.squared:
        outlying /= (kept + math.sqrt(added)) ** 2
    else:
        outlying = math.sqrt(outlying) / (kept + added)
    joining = (3 * dim + 1) * _joining(played, _OUTLIER_PATIENCE)
    return total + _play(capital, 3 * dim + 1, outlying, joining) >= bets.threshold


@entry
def _count_passed(bets: Bets, rows: Array, residual: Residual, capital: Array) -> int:
    for row in range(len(rows)):
        for i in range(rows.shape[1]):
            residual.raw[i] = residual.unwrapped[i] = rows[row, i]
        if contradicts(bets, residual, capital, row + 1):
            return row
    return len(rows)


def first_alarm(noise: AmbiguityBall, rows: Array, error: Array, level: float) -> int | None:
    """Test recorded residuals, which may be off by `error`. Return the row of the alarm, if any."""
    dim = noise.center.dim
    residual = empty_residual(dim)._replace(slack=np.array(error, dtype=float))
    table = np.array(rows, dtype=float, order="C")
    passed = _count_passed(bets_against(noise, level), table, residual, empty_capital(dim))
    return passed if passed < len(rows) else None


def describe_alarm(
    bets: Bets, capital: Array, residual: Array, played: int, sensed: bool = False
) -> str:
    """Say what the richest gambler has seen."""
    number, kind = divmod(int(capital.sum(axis=1).argmax()), 3)
    finding = "larger than the noise ball allows"
    if (number, kind) == (len(bets.axes), 1):
        beyond = np.abs(bets.axes @ (residual - bets.mean)) - bets.scales["edge"]
        with np.errstate(over="ignore"):
            number, kind = int(np.argmax(beyond / bets.scales["unit"])), 3
    if number < len(bets.axes):
        axis = bets.axes[number]
        place = (
            f"{'xy'[sensed]}[{axis.argmax()}]"
            if axis.max() > 0.999
            else f"the direction {axis.round(2)}"
        )
        how = ("larger", "higher", "lower", "at times far larger")[kind]
        finding = f"{how} in {place} than the noise ball allows"
    tested = "innovations, each reading less its forecast," if sensed else "residuals x' - f(x, u)"
    return (
        f"the data contradict the model's assumptions: the {tested} are {finding}; the last was "
        f"{np.array2string(residual, precision=3)}. The plant or its sensor may have changed, so "
        "check them first: a new fit would hide a real fault. If both are sound, correct the model "
        "or learn it again, or widen the noise ball (see fit_noise). Nothing is certified until "
        f"reset_assumptions() is called, which discards the evidence of the {played:,} step(s) "
        "tested"
    )
