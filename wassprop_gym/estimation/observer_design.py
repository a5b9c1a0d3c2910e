"""Build an `Observer` from its gains, and choose the one that a monitor watches with."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, interpreted
from wassprop_gym.distributions import around_zero
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.graph.angles import find_angles
from wassprop_gym.dynamics.graph.conditions import affine_forms
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import has_jumps, is_affine
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.estimation.betting import bets_against
from wassprop_gym.estimation.linearization import Linearization, linearize_over, widest_alike
from wassprop_gym.estimation.observer import (
    BLIND,
    FIRST_READ,
    READ,
    VAST,
    Estimate,
    Ladder,
    Observer,
    begin_bounds,
    bound_error,
    empty_estimate,
)
from wassprop_gym.estimation.observer_gains import (
    Start,
    contraction_metric,
    error_sizes,
    first_gain,
    kalman_gains,
    root_mean_square,
)
from wassprop_gym.methods.path.funnel import enough_deviations
from wassprop_gym.methods.path.sources import source_of

_WALL = 30.0  # the ratio between the largest and the least error that marks one
_MOST_STEPS = 100_000
_DEVIATIONS = 6.0  # the least that a reading may be off, so that a long healthy log stays within it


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


def _reads_state(system: System, found: Linearization) -> bool:
    """Tell whether `h(x) = x`."""
    assert system.sensor is not None
    graph, units = system.sensor.graph, np.eye(system.state_dim)
    same = np.array_equal(found.sensor, units)
    return same and is_affine(graph) and not evaluate(graph, 0 * units[:1]).any()


def _suits_local_filter(system: System, found: Linearization, restarts: bool) -> bool:
    """Tell whether the plant is smooth, and its observer follows the readings or may come to."""
    assert system.sensor is not None
    bounded = np.isfinite(found.region[:, : system.state_dim]).any()
    follows = not is_affine(system.graph) or (restarts and bounded)
    smooth = not has_jumps(system.graph) and is_affine(system.sensor.graph)
    return bool(follows and smooth and found.held.all())


def _usual_size(covariance: Array, shape: Array, tails: Array) -> Array:
    """Bound a Gaussian part plus a part with a shape, but for about the chance of the `tails`."""
    return np.asarray(tails[:2] @ np.sqrt([np.diagonal(covariance), np.diagonal(shape)]))


def _first_limit(system: System, start: Start, tails: Array, sensor_limit: Array) -> Array:
    """Return how far the first reading may be from its forecast. The random parts of the start and
    of the sensor's noise count twice, so that a true start all but never passes it."""
    assert system.sensor is not None
    halves = np.outer([1, 0], start.box + 2 * _usual_size(start.covariance, start.shape, tails))
    with np.errstate(all="ignore"):
        low, high = enclose(system.sensor.graph, start.center - halves, start.center + halves)
        reach = np.maximum(high[0] - low[1], high[1] - low[0])
    return np.asarray(reach + 2 * sensor_limit + 1e-6 * np.abs(high[0]))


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
    restarts = watches and _reads_state(system, found)
    forgets = restarts and bool((gain == units).all())
    first, boxes = first_gain(system, found, start, chance, watches)
    gains = np.array([0 * first, first, 0 * first, *gain, *[units] * restarts])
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
    typical = root_mean_square(process.covariance, process.shape)
    jumps = (
        stepped[:, None] * ((np.abs(passes) + bent) @ found.plant_jump)
        + np.abs(gains) @ found.sensor_jump
    )
    jumps += np.outer(stepped, found.plant_jump * ~held)
    gaussian = start.gaussian and process.head[0]["gaussian"] and noise.head[0]["gaussian"]
    each = chance / 2 if restarts and not forgets else chance  # before a restart, and after it
    deviations = interpreted(enough_deviations)(each / 4, dim, gaussian)
    box = np.count_nonzero(start.box) * np.diag(start.box**2)
    tails = np.array([deviations, math.sqrt(dim / (0.75 * each)), 1.0, chance])
    sensor_limit = _usual_size(noise.covariance, noise.shape, np.fmax(tails[:2], _DEVIATIONS))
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
        first_limit=_first_limit(system, start, tails, sensor_limit),
        sensor_limit=sensor_limit,
        mean=process.mean,
        noise=typical,
        region=found.region[:, :dim].copy(),
        inner=found.region.copy(),
        loose=~held[:, None] * (np.abs(found.plant) + found.plant_spread),
        turning=_angles_read(system),
        tails=tails,
        bets=bets_against(system.sensor.noise, level),
        ladder=Ladder(
            np.zeros((1, dim, dim)), boxes * held, np.zeros(dim), np.zeros(3), np.zeros(1, np.int64)
        ),
        decay=(1 + pole) / 2,
        linear=found.is_exact and bool(np.isinf(found.region[:, :dim]).all()),
        restarts=restarts,
        forgets=forgets,
        tests_locally=watches and _suits_local_filter(system, found, restarts),
        active=True,
        hidden=dim,
    )


def idle_observer(system: System) -> Observer:
    """Return the observer of a state that is measured. It does nothing, and has the same types."""
    axes = dict.fromkeys(("center", "first_limit", "sensor_limit", "mean", "noise", "tails"), 1)
    axes |= dict.fromkeys(("metric", "region", "inner", "loose"), 2) | {"adds": 4}
    axes |= dict.fromkeys(("gains", "moves", "passes", "feeds", "floors", "start"), 3)
    fields: dict[str, Any] = {name: np.zeros((0,) * count) for name, count in axes.items()}
    fields |= dict.fromkeys(("plant", "sensor", "error"), system.graph)
    return Observer(
        **fields,
        turning=np.zeros(0, np.int64),
        bets=bets_against(around_zero(1), 0.0),
        ladder=Ladder(
            np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(3), np.zeros(1, np.int64)
        ),
        decay=0.0,
        linear=True,
        restarts=False,
        forgets=False,
        tests_locally=False,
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
        _run_bounds(observer, estimate, np.where(found.error < VAST, found.error, 0.0), count)
        boxes.append(estimate.box[found.held])
    return np.where((boxes[1] <= 1.1 * boxes[0] + 1e-300) & (boxes[1] < VAST), boxes[1], np.inf)


def _for_watching(system: System, found: Linearization, hidden: int) -> Linearization:
    """A monitor pays each step's own error, so `error` only steers here. Where it has a wall, as a
    fit's has for untried actions, the gain is chosen for the steps before that wall."""
    if system.error is None:
        return found
    region = found.region.copy()
    region[:, :hidden] = [[-np.inf], [np.inf]]
    with np.errstate(all="ignore"):
        least = enclose(system.error, *region[:, None])[0][0]
    walled = (least > 0) & (found.error > _WALL * least)
    return found._replace(error=np.where(walled, least, found.error))


def _error_of_states(system: System, region: Array) -> Array:
    """Return how much the states alone raise the error above its least. Every step pays that."""
    if system.error is None:
        return np.zeros(system.state_dim)
    corners, dim = region.copy(), system.state_dim
    with np.errstate(all="ignore"):
        corners[:, dim:] = np.nan_to_num(region[:, dim:].mean(axis=0), posinf=0, neginf=0)
        least, most = enclose(system.error, *corners[:, None])
        return np.asarray(most[0] - least[0])


def watching_observer(
    system: System,
    hidden: int,
    actions: Array,
    limited: NDArray[np.bool_],
    start: Start,
    chance: float,
    level: float,
    fitted: bool,
) -> Observer:
    """Return the observer with the narrowest box, for slopes over the domain and a little more.

    An estimate that leaves those states is lost, since `f` may be wrong there, and readings of a
    part of the state cannot prove that it is back. But if the domain is only where a linear model
    was `fitted`, the estimate goes on, and `observer.py` charges it for each step outside.
    """
    low, high = system.low, system.high
    margin = np.where(np.isfinite(high - low), (high - low) / 16, 0.0)
    for states in ([low - margin, high + margin], [low, high]):
        found = linearize_over(system, np.hstack([states, actions]), limited)
        found = _for_watching(system, widest_alike(system, found), hidden)
        observers = [
            observer_with(system, found, gain, start, chance, level, True)
            for gain in kalman_gains(system, found, 1)
        ]
        raised = _error_of_states(system, found.region)
        if not (raised < VAST).all():
            observers = [observer for observer in observers if observer.forgets]
        paid = found._replace(error=np.fmax(found.error, raised))
        boxes = [_settled_box(observer, paid) for observer in observers]
        costs = [np.log(box + 1e-9 * box.min(initial=0) + 1e-300).sum() for box in boxes]
        if min(costs, default=np.inf) < np.inf:
            best = observers[int(np.argmin(costs))]._replace(hidden=hidden)
            if fitted and is_affine(system.graph) and not best.restarts:
                best.inner[:, :hidden], best.first_limit[:] = [[-np.inf], [np.inf]], np.inf
            return best
    raise ValueError(
        "no observer keeps its error bounded, as the slopes of f or h vary too much, or the "
        "model's error has no bound, over "
        + ("all states; pass" if system.domain is None else "the domain; pass a smaller")
        + " domain=Box(low, high) around the states that the machine visits"
    )
