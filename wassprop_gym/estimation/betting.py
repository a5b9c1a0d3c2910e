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

and the mean over the axes of the first, divided by its bound.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System

STAKES = (0.03, 0.15, 0.5, 0.9)
_SCALES = np.dtype([("size", "f8"), ("up", "f8"), ("down", "f8"), ("offset", "f8")])


@by_reference
class Bets(NamedTuple):
    mean: Array  # (n,)
    axes: Array  # (n, n), one in each row
    scales: NDArray[Any]  # (n,): B^(1/p) for the size, B for each side, and c
    angles: Array  # (n,): 1 for a coordinate that seems to be an angle, and may wrap once
    turning: NDArray[np.bool_]  # (n,): the declared angles
    error: Graph  # the model's sure error, if it `errs`
    errs: bool
    squared: bool
    negligible: float  # a rounding error that is nothing beside the noise
    threshold: float  # for the summed capital; infinite if the test is off


@by_reference
class Residual(NamedTuple):
    """The true residual is within `slack` of `raw`, or of `unwrapped`."""

    raw: Array
    unwrapped: Array
    slack: Array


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


def place_bets(system: System, level: float) -> Bets:
    noise, center, squared = system.noise, system.noise.center, system.noise.order >= 2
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
        if not squared:
            size = sum(_mean_excess(center.weights, side * means, deviations) for side in (1, -1))
        row["size"] = size + radius
        for column, side in (("up", 1), ("down", -1)):
            shifted = row["offset"] + side * means
            row[column] = _mean_excess(center.weights, shifted, deviations) + radius
    for column in ("size", "up", "down"):
        scales[column] = scales[column] * (1 + 1e-9) + 1e-150
    gamblers = (3 * center.dim + 1) * len(STAKES)
    threshold = gamblers / level if level > 0 and noise.radius < math.inf else math.inf
    return Bets(
        mean=center.mean.copy(),
        axes=axes,
        scales=scales,
        angles=find_angles(system.graph),
        turning=np.isin(np.arange(center.dim), system.angles),
        error=system.error or system.graph,
        errs=system.error is not None,
        squared=squared,
        negligible=1e-3 * float(scales["offset"].max()),
        threshold=threshold,
    )


def empty_capital(dim: int) -> Array:
    """Return a row for the size and each side of each axis in turn, and one for the mean size."""
    return np.zeros((3 * dim + 1, len(STAKES)))


@kernel
def _play(capital: Array, row: int, ratio: float, entry: float) -> float:
    total, ratio = 0.0, min(ratio, 1e100)
    for column, stake in enumerate(STAKES):
        capital[row, column] = (capital[row, column] + entry) * (1 - stake + stake * ratio)
        total += capital[row, column]
    return total


@kernel
def contradicts(bets: Bets, residual: Residual, capital: Array, played: int) -> bool:
    """Bet on one residual, the test's `played`-th, and tell whether that raises the alarm.

    Each statistic takes its least value where the true residual may be. The capital that joins,
    `w_t = 1 / ((t + e) log^2 (t + e))`, falls with `t`, so its sum from 1 is below its integral
    from 0, which is 1.
    """
    dim, total, sizes = len(bets.mean), 0.0, 0.0
    entry = 1 / ((played + math.e) * math.log(played + math.e) ** 2)
    for k in range(dim):
        scale = bets.scales[k]
        raw = unwrapped = slack = 0.0
        for i in range(dim):
            if bets.axes[k, i] != 0:
                raw += bets.axes[k, i] * (residual.raw[i] - bets.mean[i])
                unwrapped += bets.axes[k, i] * (residual.unwrapped[i] - bets.mean[i])
                slack += abs(bets.axes[k, i]) * residual.slack[i]
        size = max(min(abs(raw), abs(unwrapped)) - slack, 0.0) / scale["size"]
        size = size * size if bets.squared else size
        up = max(scale["offset"] + min(raw, unwrapped) - slack, 0.0)
        down = max(scale["offset"] - max(raw, unwrapped) - slack, 0.0)
        total += _play(capital, 3 * k, size, entry)
        total += _play(capital, 3 * k + 1, up / scale["up"], entry)
        total += _play(capital, 3 * k + 2, down / scale["down"], entry)
        sizes += size
    return total + _play(capital, 3 * dim, sizes / dim, entry) >= bets.threshold


def describe_alarm(bets: Bets, capital: Array, residual: Array, played: int) -> str:
    """Say what the richest gambler has seen."""
    number, kind = divmod(int(capital.sum(axis=1).argmax()), 3)
    finding = "larger than the noise ball allows"
    if number < len(bets.axes):
        axis = bets.axes[number]
        place = f"x[{axis.argmax()}]" if axis.max() > 0.999 else f"the direction {axis.round(2)}"
        finding = f"{('larger', 'higher', 'lower')[kind]} in {place} than the noise ball allows"
    return (
        f"the data contradict the model's assumptions: by step {played}, the residuals "
        f"x' - f(x, u) are {finding}; the last was {np.array2string(residual, precision=3)}. "
        "Nothing is certified until reset_assumptions() is called; correct f, or widen the noise "
        "ball (see fit_noise)"
    )
