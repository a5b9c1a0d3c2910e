"""Gains for an observer. Any gain is sound, since the bounds follow the one that is chosen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import interpreted
from wassprop_gym.distributions import AmbiguityBall
from wassprop_gym.dynamics.graph.nodes import is_affine
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.linearization import Linearization
from wassprop_gym.estimation.observer import KICKS, VAST
from wassprop_gym.methods.path.funnel import enough_deviations
from wassprop_gym.methods.path.sources import Source, source_of
from wassprop_gym.regions import Box

_TRUST = 4.0 ** np.arange(-4, 9)  # multiples of the process noise, for which Kalman gains are tried


def _moment(source: Source) -> Array:
    return np.asarray(source.covariance + KICKS * source.shape)


def kalman_gains(system: System, found: Linearization, missed: int) -> Iterator[Array]:
    """Yield stable gains, from those that trust the model to those that trust the readings.

    Each has an entry for each count of misses: the gain for readings that always come so seldom.
    """
    from scipy.linalg import solve_discrete_are

    assert system.sensor is not None
    held = found.held
    plant, sensor = found.plant[np.ix_(held, held)], found.sensor[:, held]
    noise = _moment(source_of(system.sensor.noise)) + np.diag(found.sensor_jump**2)
    process = _moment(source_of(system.noise)) + np.diag(found.plant_jump**2)
    process = (process + np.diag(np.where(found.error < VAST, found.error, 0.0) ** 2))[
        np.ix_(held, held)
    ]
    shown = sensor @ process @ sensor.T + sensor @ plant @ process @ plant.T @ sensor.T
    least = 1e-8 * (np.trace(shown) + np.trace(noise)) or 1e-16
    noise = noise + 1e-2 * least * np.eye(len(noise))
    # A model with no noise at all still needs its start corrected.
    floor = 1e-6 * np.trace(process) + 1e-4 * np.trace(noise) / (np.square(sensor).sum() or 1.0)
    stiff = np.abs(found.plant_spread[held]).sum(axis=1).clip(max=1e3) ** 2 * np.trace(noise)
    process = process + np.diag(floor + stiff / (np.square(sensor).sum() or 1.0))
    units, last = np.diagonal(process).max(), None
    powers = np.array([np.linalg.matrix_power(plant, c) for c in range(missed + 2)])
    sums = np.cumsum(powers @ process @ powers.swapaxes(1, 2), axis=0) / units
    for trust in _TRUST if held.any() else ():
        gain = np.zeros((len(powers) - 1, *found.sensor.T.shape))
        try:
            for c, each in enumerate(gain):
                prior = solve_discrete_are(
                    powers[c + 1].T, sensor.T, trust * sums[c], noise / units
                )
                each[held] = np.linalg.solve(
                    sensor @ prior @ sensor.T + noise / units, sensor @ prior
                ).T
        except (ValueError, np.linalg.LinAlgError):
            continue
        if last is None or not np.allclose(gain, last, 0.05, 1e-3 * np.abs(gain).max()):
            yield (last := gain)
    if np.array_equal(found.sensor, np.eye(len(held))):
        yield np.tile(found.sensor, (len(powers) - 1, 1, 1))


class Start(NamedTuple):
    """The first error is a Gaussian part, plus a part with a shape, plus one within a box."""

    center: Array
    covariance: Array
    shape: Array
    box: Array
    gaussian: bool


def read_initial(initial: Box | AmbiguityBall, dim: int) -> Start:
    """`initial` is over the plant's state. Any queue behind that starts at zero."""
    if isinstance(initial, Box):
        low, high = initial.low, initial.high
        more, none = (0, dim - len(low)), np.zeros((dim, dim))
        halves = (high - low) / 2 + 1e-15 * np.abs(high)
        return Start(np.pad((low + high) / 2, more), none, none, np.pad(halves, more), True)
    source, more = source_of(initial), (0, dim - initial.center.dim)
    center, covariance, shape = (
        np.pad(each, more) for each in (source.mean, source.covariance, source.shape)
    )
    return Start(center, covariance, shape, np.zeros(dim), bool(source.head[0]["gaussian"]))


def box_around(covariance: Array, shape: Array, gaussian: bool, chance: float) -> Array:
    """Return the box that a source's `g + d` leaves with at most this chance."""
    deviations = interpreted(enough_deviations)(chance / 10, len(shape), gaussian)
    kicks = np.sqrt(np.diagonal(shape) / (0.9 * chance))
    return np.asarray(deviations * np.sqrt(np.diagonal(covariance)) + kicks)


def root_mean_square(covariance: Array, shape: Array, box: Array | float = 0.0) -> Array:
    """Bound the root mean square of each coordinate."""
    return np.asarray(np.sqrt(np.diagonal(covariance)) + np.sqrt(np.diagonal(shape)) + box)


def first_gain(
    system: System, found: Linearization, start: Start, chance: float, typical: bool = False
) -> tuple[Array, Array]:
    """Return the gain for the first reading, and boxes around the error without it and with it.

    They hold but for this chance. Each coordinate takes the row that gives it the narrowest box or,
    if the `typical` error counts, the least of that.
    """
    assert system.sensor is not None
    source, sensor = source_of(system.sensor.noise), found.sensor
    before = start.box + box_around(start.covariance, start.shape, start.gaussian, chance / 2)
    noise = box_around(source.covariance, source.shape, source.head[0]["gaussian"], chance / 2)
    noise += found.sensor_spread @ before + found.sensor_jump
    prior, gains = np.diag(before**2 * found.held), [np.zeros(sensor.T.shape)]
    corners = start.center + np.outer([-1, 1], before)
    inside = np.array_equal(corners, corners.clip(*found.region[:, : len(before)]))
    for weight in (1.0, 1e-2, 1e-6) if inside or is_affine(system.sensor.graph) else ():
        spread = sensor @ prior @ sensor.T + weight * np.diag(noise**2)
        gains.append(prior @ sensor.T @ np.linalg.pinv(spread, hermitian=True))
    kept, taken = np.abs(np.eye(len(before)) - np.array(gains) @ sensor), np.abs(gains)
    boxes, usual = (
        kept @ before + taken @ noise,
        kept @ root_mean_square(*start[1:4]) + taken @ root_mean_square(*source[1:3]),
    )
    best, every = (usual if typical else boxes).argmin(axis=0), np.arange(len(before))
    return np.array(gains)[best, every], np.array([before, boxes[best, every]]) * (1 + 1e-9)


def contraction_metric(matrix: Array, weights: Array) -> tuple[Array, float]:
    """Return a metric in which a stable matrix contracts, and the matrix's largest pole."""
    from scipy.linalg import solve_discrete_lyapunov

    pole = float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))
    if not pole < 1 - 1e-9:
        return weights, pole
    units = np.sqrt(np.diagonal(weights))
    slowed = matrix * units[:, None] / units / (pole + 0.5 * (1 - pole))
    found = solve_discrete_lyapunov(slowed.T, weights / np.outer(units, units))
    return (found + found.T) / 2 * np.outer(units, units), pole


def error_sizes(system: System, found: Linearization, gain: Array) -> Array:
    """Return about how large each coordinate's error gets. This only steers."""
    from scipy.linalg import solve_discrete_lyapunov

    assert system.sensor is not None
    kept = (np.eye(len(gain)) - gain @ found.sensor) * found.held[:, None]
    process = _moment(source_of(system.noise)) + np.diag(
        np.where(found.error < VAST, found.error, 0) ** 2
    )
    added = kept @ process @ kept.T + gain @ _moment(source_of(system.sensor.noise)) @ gain.T
    sizes = np.sqrt(
        np.abs(np.diagonal(solve_discrete_lyapunov(kept @ found.plant * found.held, added)))
    )
    return np.asarray(np.maximum(sizes, 1e-3 * sizes.max() or 1.0))
