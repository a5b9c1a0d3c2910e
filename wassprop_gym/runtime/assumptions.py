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
from typing import NamedTuple

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym._compile import kernel
from wassprop_gym._references import by_reference
from wassprop_gym.distributions import AmbiguityBall

STAKES = (0.03, 0.15, 0.5, 0.9)
RAW, UNWRAPPED, SLACK = range(3)
_SIZE, _UP, _DOWN, _OFFSET = range(4)


@by_reference
class Bets(NamedTuple):
    mean: Array  # (n,)
    axes: Array  # (n, n), one in each row
    scales: Array  # (n, 4): B^(1/p) for the size, B for each side, and c
    angles: Array  # (n,): 1 for a coordinate whose measurements may wrap
    squared: bool
    negligible: float  # a rounding error that is nothing beside the noise
    threshold: float  # for the summed capital; infinite if the test is off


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


def place_bets(noise: AmbiguityBall, angles: Array, level: float) -> Bets:
    center, squared = noise.center, noise.order >= 2
    axes, scales = np.linalg.eigh(center.covariance)[1].T.copy(), np.empty((center.dim, 4))
    axes *= np.sign(axes[np.arange(center.dim), np.abs(axes).argmax(axis=1)])[:, None]
    for axis, row in zip(axes, scales, strict=True):
        radius = noise.radius
        if noise.shape is not None:
            radius = min(radius, math.sqrt(abs(axis @ noise.shape @ axis)))
        means = (center.means - center.mean) @ axis
        rounding = 1e-14 * (np.diagonal(center.covariances, axis1=1, axis2=2) @ axis**2)
        deviations = np.sqrt(np.abs(center.covariances @ axis @ axis) + rounding)
        size = math.sqrt(center.weights @ (means**2 + deviations**2))
        row[_OFFSET] = size + radius
        if not squared:
            size = sum(_mean_excess(center.weights, side * means, deviations) for side in (1, -1))
        row[_SIZE] = size + radius
        for column, side in ((_UP, 1), (_DOWN, -1)):
            shifted = row[_OFFSET] + side * means
            row[column] = _mean_excess(center.weights, shifted, deviations) + radius
    scales[:, :_OFFSET] = scales[:, :_OFFSET] * (1 + 1e-9) + 1e-150
    gamblers = (3 * center.dim + 1) * len(STAKES)
    threshold = gamblers / level if level > 0 and noise.radius < math.inf else math.inf
    negligible = 1e-3 * float(scales[:, _OFFSET].max())
    return Bets(center.mean, axes, scales, angles, squared, negligible, threshold)


def empty_capital(count: int, dim: int) -> Array:
    return np.zeros((count, 3 * dim + 1, len(STAKES)))


@kernel
def _play(capital: Array, row: int, ratio: float, entry: float) -> float:
    total, ratio = 0.0, min(ratio, 1e100)
    for column, stake in enumerate(STAKES):
        capital[row, column] = (capital[row, column] + entry) * (1 - stake + stake * ratio)
        total += capital[row, column]
    return total


@kernel
def contradicts(bets: Bets, residual: Array, capital: Array, played: int) -> bool:
    """Bet on one residual, the test's `played`-th, and tell whether that raises the alarm.

    The true residual is within `residual[SLACK]` of the row RAW or of the row UNWRAPPED, and each
    statistic takes its least value there. `w_t = 1 / ((t + e) log^2 (t + e))` falls with `t`, so
    its sum from 1 is below its integral from 0, which is 1.
    """
    dim, total, sizes = len(bets.mean), 0.0, 0.0
    entry = 1 / ((played + math.e) * math.log(played + math.e) ** 2)
    for k in range(dim):
        raw = unwrapped = slack = 0.0
        for i in range(dim):
            if bets.axes[k, i] != 0:
                raw += bets.axes[k, i] * (residual[RAW, i] - bets.mean[i])
                unwrapped += bets.axes[k, i] * (residual[UNWRAPPED, i] - bets.mean[i])
                slack += abs(bets.axes[k, i]) * residual[SLACK, i]
        size = max(min(abs(raw), abs(unwrapped)) - slack, 0.0) / bets.scales[k, _SIZE]
        size = size * size if bets.squared else size
        up = max(bets.scales[k, _OFFSET] + min(raw, unwrapped) - slack, 0.0)
        down = max(bets.scales[k, _OFFSET] - max(raw, unwrapped) - slack, 0.0)
        total += _play(capital, 3 * k + _SIZE, size, entry)
        total += _play(capital, 3 * k + _UP, up / bets.scales[k, _UP], entry)
        total += _play(capital, 3 * k + _DOWN, down / bets.scales[k, _DOWN], entry)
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
