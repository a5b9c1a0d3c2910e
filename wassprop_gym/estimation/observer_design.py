"""Build an `Observer`: enclose the slopes, see what the readings reveal, and choose the gains.

Any gain is sound, since the bounds follow the one that is chosen.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, interpreted
from wassprop_gym.distributions import AmbiguityBall, around_zero
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.conditions import affine_forms
from wassprop_gym.dynamics.graph.nodes import Graph, is_affine
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.estimation.betting import bets_against
from wassprop_gym.estimation.observer import (
    BLIND,
    FIRST_READ,
    READ,
    Estimate,
    Ladder,
    Observer,
    begin_bounds,
    bound_error,
    empty_estimate,
)
from wassprop_gym.methods.path.funnel import enough_deviations
from wassprop_gym.methods.path.sources import Source, source_of
from wassprop_gym.regions import Box

_WALL = 30.0  # the ratio between the largest and the least error that marks one
_TRUST = 4.0 ** np.arange(-4, 9)  # multiples of the process noise, for which Kalman gains are tried
_MOST_STEPS = 100_000
_VAST = 1e30


class Linearization(NamedTuple):
    """Over a region and the action limits, `f` and `h` have slopes within spreads of these."""

    region: Array  # (2, n + m)
    plant: Array
    plant_spread: Array
    plant_jump: Array
    sensor: Array
    sensor_spread: Array
    sensor_jump: Array
    error: Array  # the model's, at its largest
    held: NDArray[np.bool_]  # the coordinates that are not loose

    @property
    def is_exact(self) -> bool:
        return not any(np.any(each) for each in (*self[2:4], *self[5:7]))


def _enclose(graph: Graph, corners: Array) -> tuple[Array, Array, Array]:
    least, most, *jumps = (each[0] for each in enclose_slopes(graph, corners[:1], corners[1:]))
    known, jump = np.isfinite(most - least), np.abs(jumps).max(axis=0)
    middle, spread = (
        np.where(known, (least + most) / 2, 0.0),
        np.where(known, (most - least) / 2, _VAST),
    )
    spread[spread <= 1e-13 * np.abs(middle).max(axis=1, keepdims=True)] = 0.0  # mere rounding
    return middle, spread, np.fmin(jump, _VAST) * ~(jump < 1e-200)


def _unrevealed(plant: Array, sensor: Array) -> NDArray[np.bool_]:
    """Mark the coordinates of the modes that neither die out nor show in the readings."""
    from scipy.linalg import matrix_balance, null_space, orth, schur

    balanced, (units, _) = matrix_balance(plant, permute=False, separate=True)
    change = balanced - np.eye(len(plant))
    change /= np.abs(change).max() or 1.0
    seen = np.zeros((0, len(plant)))
    rows = sensor * units
    for _ in range(len(plant)):
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        seen = orth(np.vstack([seen, rows]).T, 1e-9).T
        rows = seen @ change
        rows = rows[np.linalg.norm(rows, axis=1) > 1e-12]
    unseen = null_space(seen) if len(seen) else np.eye(len(plant))
    if not unseen.size:
        return np.zeros(len(plant), bool)
    _, axes, count = schur(
        unseen.T @ balanced @ unseen, sort=lambda a, b: math.hypot(a, b) > 1 - 1e-7
    )
    return np.asarray(np.linalg.norm(unseen @ axes[:, :count], axis=1) > 1e-6)


def linearize_over(system: System, region: Array, limited: NDArray[np.bool_]) -> Linearization:
    """`region` has the corners of `[x, u]`, and `limited` marks the coordinates with hazards."""
    assert system.sensor is not None
    dim = system.state_dim
    with np.errstate(all="ignore"):
        plant, sensor = (
            _enclose(system.graph, region),
            _enclose(system.sensor.graph, region[:, :dim]),
        )
    error = np.zeros(dim) if system.error is None else enclose(system.error, *region[:, None])[1][0]
    loose = _unrevealed(plant[0], sensor[0])
    matters = np.vstack([plant[0][~loose], plant[1][~loose], sensor[0], sensor[1]]).any(axis=0)
    if (lost := np.flatnonzero(loose & (limited | matters))).size:
        names = " and ".join(f"x[{i}]" for i in lost)
        role = (
            "the specification or the domain limits it"
            if limited[lost].any()
            else "f or h depends on it"
        )
        bent = ", whose slopes vary over these states," * bool(plant[1].any() or sensor[1].any())
        raise ValueError(
            f"the sensor's readings{bent} cannot reveal {names}, and its error does not die out, "
            f"so the estimate drifts without bound; yet {role}. Add a reading that depends on it"
            + (", or pass a smaller domain" if bent else ", or drop the limits on it")
        )
    return Linearization(region, *plant, *sensor, np.fmin(error, _VAST), ~loose)


def _moment(source: Source) -> Array:
    """Return a covariance that weighs the kicks about as a tube does."""
    return np.asarray(source.covariance + 100 * source.shape)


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
    process = (process + np.diag(np.where(found.error < _VAST, found.error, 0.0) ** 2))[
        np.ix_(held, held)
    ]
    shown = sensor @ process @ sensor.T + sensor @ plant @ process @ plant.T @ sensor.T
    least = 1e-8 * (np.trace(shown) + np.trace(noise)) or 1e-16
    noise = noise + 1e-2 * least * np.eye(len(noise))
    # A model with no noise at all still needs its start corrected.
    floor = 1e-6 * np.trace(process) or 1e-4 * np.trace(noise) / (np.square(sensor).sum() or 1.0)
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


def _typical(covariance: Array, shape: Array, box: Array | float = 0.0) -> Array:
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
        kept @ _typical(*start[1:4]) + taken @ _typical(*source[1:3]),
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


def _angles_read(system: System) -> NDArray[np.int64]:
    assert system.sensor is not None
    graph, forms = system.sensor.graph, affine_forms(system.sensor.graph)
    turns = find_angles(system.graph) > 0
    turns[list(system.angles)] = True
    units = np.eye(system.state_dim, system.state_dim + 1)
    found = np.full(len(graph.outputs), -1)
    for k, output in enumerate(graph.outputs):
        for i in np.flatnonzero(turns) if output in forms else ():
            found[k] = i if np.array_equal(forms[output], units[i]) else found[k]
    return found


def error_sizes(system: System, found: Linearization, gain: Array) -> Array:
    """Return about how large each coordinate's error gets. This only steers."""
    from scipy.linalg import solve_discrete_lyapunov

    assert system.sensor is not None
    kept = (np.eye(len(gain)) - gain @ found.sensor) * found.held[:, None]
    process = _moment(source_of(system.noise)) + np.diag(
        np.where(found.error < _VAST, found.error, 0) ** 2
    )
    added = kept @ process @ kept.T + gain @ _moment(source_of(system.sensor.noise)) @ gain.T
    sizes = np.sqrt(
        np.abs(np.diagonal(solve_discrete_lyapunov(kept @ found.plant * found.held, added)))
    )
    return np.asarray(np.maximum(sizes, 1e-3 * sizes.max() or 1.0))


def observer_with(
    system: System,
    found: Linearization,
    gain: Array,
    start: Start,
    chance: float,
    level: float,
    watches: bool = False,
) -> Observer:
    """The box of the error holds but for `chance`. `level` is that of the assumption test."""
    assert system.sensor is not None
    dim, held, units = system.state_dim, found.held, np.eye(system.state_dim)
    process, noise, kept = (
        source_of(system.noise),
        source_of(system.sensor.noise),
        np.ix_(held, held),
    )
    first, boxes = first_gain(system, found, start, chance, watches)
    gains = np.array([0 * first, first, 0 * first, *gain])
    passes, stepped = (
        (units - gains @ found.sensor) * np.outer(held, held),
        1 * (np.arange(len(gains)) >= BLIND),
    )
    plants = np.where(stepped[:, None, None], found.plant, units)
    spreads, moves = stepped[:, None, None] * found.plant_spread, passes @ plants * held
    metric, weights = np.zeros((dim, dim)), np.diag(error_sizes(system, found, gain[0]) ** -2.0)
    metric[kept], pole = contraction_metric(moves[READ][kept], weights[kept])

    def images(own: Array, other: Array) -> Array:
        return np.array(
            [
                stepped[:, None, None] * (passes @ own @ passes.swapaxes(1, 2)),
                gains @ other @ gains.swapaxes(1, 2),
            ]
        )

    shapes, bent = images(process.shape, noise.shape), np.abs(gains) @ found.sensor_spread
    sizes = np.sqrt(np.abs((metric * shapes).sum(axis=(2, 3), keepdims=True))) + 1e-150
    drifts = sizes.sum(axis=0) * (shapes / sizes).sum(axis=0)
    typical = _typical(process.covariance, process.shape)
    jumps = (
        stepped[:, None] * ((np.abs(passes) + bent) @ found.plant_jump)
        + np.abs(gains) @ found.sensor_jump
    )
    gaussian = start.gaussian and process.head[0]["gaussian"] and noise.head[0]["gaussian"]
    deviations = interpreted(enough_deviations)(chance / 4, dim, gaussian)
    box = np.count_nonzero(start.box) * np.diag(start.box**2)
    zeros = Tape(dim, system.action_dim).finish([0.0] * dim)
    return Observer(
        plant=system.graph,
        sensor=system.sensor.graph,
        error=system.error or zeros,
        gains=gains,
        moves=moves,
        passes=np.abs(passes) + bent,
        feeds=np.abs(passes) @ spreads + bent @ (np.abs(plants) + spreads),
        adds=np.stack(
            [images(process.covariance, noise.covariance).sum(axis=0), shapes.sum(axis=0), drifts],
            1,
        ),
        floors=np.stack([stepped[:, None] * (bent @ typical), jumps], 1),
        metric=metric,
        start=np.array([start.covariance, start.shape, box]),
        center=start.center,
        mean=process.mean,
        noise=typical,
        region=found.region[:, :dim].copy(),
        inner=found.region.copy(),
        loose=~held[:, None] * (np.abs(found.plant) + found.plant_spread),
        turning=_angles_read(system),
        tails=np.array([deviations, math.sqrt(dim / (0.75 * chance)), 1.0, chance]),
        bets=bets_against(system.sensor.noise, level),
        ladder=Ladder(np.zeros((1, dim, dim)), boxes * held, np.zeros(dim), np.zeros(1, np.int64)),
        decay=(1 + pole) / 2,
        linear=found.is_exact and bool(np.isinf(found.region[:, :dim]).all()),
        active=True,
        hidden=dim,
    )


def idle_observer(system: System) -> Observer:
    """Return the observer of a state that is measured. It does nothing, and has the same types."""
    axes = dict.fromkeys(("center", "mean", "noise", "tails"), 1) | {"adds": 4}
    axes |= dict.fromkeys(("metric", "region", "inner", "loose"), 2)
    axes |= dict.fromkeys(("gains", "moves", "passes", "feeds", "floors", "start"), 3)
    fields: dict[str, Any] = {name: np.zeros((0,) * count) for name, count in axes.items()}
    fields |= dict.fromkeys(("plant", "sensor", "error"), system.graph)
    return Observer(
        **fields,
        turning=np.zeros(0, np.int64),
        bets=bets_against(around_zero(1), 0.0),
        ladder=Ladder(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(1, np.int64)),
        decay=0.0,
        linear=True,
        active=False,
        hidden=0,
    )


@entry
def _run_bounds(observer: Observer, estimate: Estimate, error: Array, steps: int) -> None:
    begin_bounds(observer, estimate)
    for step in range(steps):
        for i in range(len(error)):
            estimate.work[0, 0, i], estimate.box[i] = error[i] if step else 0.0, 0.0
        bound_error(observer, READ if step else FIRST_READ, estimate)


def _settled_box(observer: Observer, found: Linearization) -> Array:
    """Return the box after the start has died out; infinite if it still grows by then."""
    pole = np.abs(np.linalg.eigvals(observer.moves[READ])).max()
    steps, boxes = int(min(60 + 12 / max(1 - pole, 1e-9), _MOST_STEPS)), []
    for count in (steps, 2 * steps):
        estimate = empty_estimate(observer, len(found.held))
        _run_bounds(observer, estimate, np.where(found.error < _VAST, found.error, 0.0), count)
        boxes.append(estimate.box[found.held])
    return np.where((boxes[1] <= 1.1 * boxes[0] + 1e-300) & (boxes[1] < _VAST), boxes[1], np.inf)


def _for_watching(system: System, found: Linearization, hidden: int) -> Linearization:
    """Drop the limits on the states if nothing depends on them, so that the estimate may leave.

    A monitor pays each step's own error, so `error` only steers here. Where it has a wall, as a
    fit's has for untried actions, the gain is chosen for the steps before that wall.
    """
    assert system.sensor is not None
    region, error = found.region.copy(), np.zeros((2, system.state_dim))
    region[:, :hidden] = [[-np.inf], [np.inf]]
    if system.error is not None:
        with np.errstate(all="ignore"):
            error = np.array(enclose(system.error, *region[:, None]))[:, 0]
    if is_affine(system.graph) and is_affine(system.sensor.graph):
        found = found._replace(region=region) if (error[1] <= found.error).all() else found
    walled = (error[0] > 0) & (found.error > _WALL * error[0])
    return found._replace(error=np.where(walled, error[0], found.error))


def watching_observer(
    system: System,
    hidden: int,
    actions: Array,
    limited: NDArray[np.bool_],
    start: Start,
    chance: float,
    level: float,
) -> Observer:
    """Return the observer with the narrowest box, for slopes over the domain and a little more."""
    low, high = system.low, system.high
    margin = np.where(np.isfinite(high - low), (high - low) / 16, 0.0)
    for states in ([low - margin, high + margin], [low, high]):
        found = linearize_over(system, np.hstack([states, actions]), limited)
        found = _for_watching(system, widest_alike(system, found), hidden)
        observers = [
            observer_with(system, found, gain, start, chance, level, True)
            for gain in kalman_gains(system, found, 1)
        ]
        boxes = [_settled_box(observer, found) for observer in observers]
        costs = [np.log(box + 1e-9 * box.min(initial=0) + 1e-300).sum() for box in boxes]
        if min(costs, default=np.inf) < np.inf:
            return observers[int(np.argmin(costs))]._replace(hidden=hidden)
    raise ValueError(
        "no observer keeps its error bounded, as the slopes of f or h vary too much over "
        + ("all states; pass" if system.domain is None else "the domain; pass a smaller")
        + " domain=Box(low, high) around the states that the machine visits"
    )


def widest_alike(system: System, found: Linearization) -> Linearization:
    """Drop the action limits from a region, if the slopes do not depend on them."""
    region = found.region.copy()
    region[:, system.state_dim :] = [[-np.inf], [np.inf]]
    with np.errstate(all="ignore"):
        same = all(map(np.array_equal, _enclose(system.graph, region), found[1:4]))
    return found._replace(region=region) if same else found
