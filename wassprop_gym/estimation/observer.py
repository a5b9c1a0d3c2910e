"""Estimate a hidden state from readings, and bound the estimate's error as it goes.

The estimate is `z' = p + L (y - h(p) - E v)`, for the prediction `p = f(z, u) + E w`. The gain
is fixed for each count of misses before the reading. A missed reading is a step with `L = 0`. Where
the slopes of `f` and `h` lie within a spread of `A` and `C`, the error `e = x - z` follows

    e' = T (A e + w + a) - L (v + b),    T = I - L C,

with `a` at most the spread times `|e|` plus the model's error, and `b` likewise for `h`. It does
not depend on the policy. With each noise split as in `methods/path/funnel.py`, `e` is the sum of

- a Gaussian part, with a known covariance;
- a part that is surely in an ellipsoid: the start, the drifts and the bounded errors;
- a rest with a bounded second moment: the kicks, which are orthogonal to the past and so add their
  shapes, and the spread times `e`, which adds by Minkowski's inequality.

So `sqrt(E e_i^2)` is at most the sum of the three parts' sizes. A Gaussian tail and Markov's
inequality give a box that holds `e` at any one step, but for a stated chance. None of this
conditions on the readings, so it holds however they steer the actions.

If the sensor reads the state itself, a step with `L = I` leaves `e = -v`, whatever came before. A
monitor takes such a step when its estimate is lost, and at every reading from then on. The readings
decide when that begins, so going back to `L` would let them retry until a kick is kept. As it is,
`v` comes after that decision, and the bounds hold given it. The box can then fail before the switch
or after it, and each case has half of the stated chance.

A *loose* coordinate is one that the readings do not reveal, and on which nothing else depends.
Only its root mean square is followed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import dot, mix_rows, transform
from wassprop_gym._base.vectors import copy_vector, is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.actions import Actions, is_outside
from wassprop_gym.dynamics.enclosures.intervals import enclose_values
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.estimation.betting import Bets, Residual, empty_capital, empty_residual
from wassprop_gym.estimation.readings import BLURRED, MISSED, Measurement

# The start has a reading or none, and so has a step. One after `c` misses is of the kind READ + c.
FIRST_BLIND, FIRST_READ, BLIND, READ = range(4)
GAUSSIAN, REST, SURE = range(3)  # the parts of the error
VAST = 1e30  # stands for infinity, whose product with 0 is no number
KICKS = 100.0  # for a gain, the variance that stands for a noise's shape, about as a tube weighs it


@by_reference
class Ladder(NamedTuple):
    """What is left of the start's error, or of a long gap's, picks one of several tubes.

    It is measured in an ellipsoid that it never leaves. Level `j` allows for `2^-j` of that.
    """

    whiteners: Array  # (missed + 1, n, n): the ellipsoid's, for each count of misses in a row
    start: Array  # (2, n): a box around the first error, without a reading and with one
    gap: Array  # a box around the other parts of the error, at one miss too many
    chances: Array  # that the error is beyond its bounds: at the start, by each step, and at most
    levels: NDArray[np.int64]  # one entry: their number; 0 if the look-ahead takes no plans


@by_reference
class Observer(NamedTuple):
    """The arrays from `gains` to `floors` have an entry for each kind of step."""

    plant: Graph
    sensor: Graph
    error: Graph  # the model's
    gains: Array  # L
    moves: Array  # T A
    passes: Array  # |T|
    feeds: Array  # from a bound on `e` to one on `T a - L b`
    adds: Array  # (kinds, 3, n, n): what the noises add to each part
    floors: (
        Array  # (kinds, 2, n): further bounds on what is added, to the rest and to the sure part
    )
    metric: Array  # in which the error contracts; it only chooses among valid sums of ellipsoids
    start: Array  # (3, n, n): the parts before the first reading
    center: Array  # the estimate then
    first_limit: Array  # on the first innovation; beyond it, the start is not where it should be
    sensor_limit: Array  # on the sensor's noise, but for about the box's chance
    mean: Array  # of `w`
    noise: Array  # its root mean square
    region: Array  # (2, n): where the slopes hold
    inner: Array  # (2, n + m): the estimates, predictions and actions for which they do
    loose: Array  # (n, n): in the rows of loose coordinates, bounds on the slopes; else 0
    turning: NDArray[np.int64]  # the angle that each number of a reading is, or -1
    tails: Array  # each part's multiple in the box; and the chance of being outside that
    bets: Bets  # on the sensor's noise
    ladder: Ladder
    decay: float  # about the most that is left of a kick after a step
    linear: bool  # the slopes hold everywhere
    restarts: bool  # a last kind of step takes the reading as the estimate, once that was lost
    forgets: bool  # it does so from the start
    tests_locally: bool  # the assumption test takes the innovations of `local_filter.py`
    active: bool  # if not, the state is measured
    hidden: int  # any coordinates after so many are delayed actions, which are known


_STATUS = np.dtype(
    [
        ("missed", "i8"),  # in a row
        ("size", "f8"),  # of the leftover; above 1, no level allows for it
        ("level", "i8"),
        ("lost", "i8"),  # the steps for which nothing is known of the state
        ("settled", "f8"),  # the chance that the leftover does not hold what it should
        ("recent", "f8"),  # that the other parts are beyond their bounds
        ("wary", "f8"),  # falls from 1 after each jump of the innovations
        ("decay", "f8"),  # a local filter's, as the `Observer` has it
        ("gapped", "?"),  # the last step was one miss too many
        ("untested", "?"),  # the last step had no prediction that the assumption test may use
        ("paused", "?"),  # since the estimate was lost, its box has not been within the region
        ("misplaced", "?"),  # the first reading contradicts the start
        ("belied", "?"),  # the last reading cannot come from a state in the box
        ("forgets", "?"),  # each reading is taken as the estimate
    ],
    align=True,
)
FOREVER = 2**62  # steps for which an estimate is `lost`: until the next start


@by_reference
class Estimate(NamedTuple):
    """One environment's. Without a sensor, only the queue of delayed actions in `state` is kept."""

    state: Array
    parts: Array  # (3, n, n)
    spread: Array  # the root mean square of the error
    box: Array
    injected: Array  # the most that the readings' stated errors can move it in one step
    # Without a sensor, that is how far each queued action may be off.
    leftover: Array  # (n, n): rows whose sums with factors in [-1, 1] hold what a `Ladder` measures
    innovation: Residual
    echo: Array  # (2, p): the innovation before, and what a kick may have left in the next ones
    capital: Array
    status: NDArray[Any]  # one record
    work: Array  # (3, n, n)


def empty_estimate(observer: Observer, dim: int) -> Estimate:
    size, read = dim * observer.active, observer.gains.shape[2]
    (spread, box), injected = np.zeros((2, size)), np.zeros(dim)
    parts, work = np.zeros((2, 3, size, size))
    test = empty_residual(read), np.zeros((2, read)), empty_capital(read), np.zeros(1, _STATUS)
    return Estimate(
        np.zeros(dim), parts, spread, box, injected, np.zeros((size, size)), *test, work
    )


@kernel
def _size(metric: Array, shape: Array) -> float:
    total = 0.0
    for i in range(len(metric)):
        for j in range(len(metric)):
            total += metric[i, j] * shape[i, j]
    return math.sqrt(abs(total))


@kernel
def add_shape(metric: Array, shape: Array, other: Array) -> None:
    """The sum of two ellipsoids lies in `(a + b) (X / a + Y / b)`, for any positive `a` and `b`."""
    own, added = _size(metric, shape) + 1e-150, _size(metric, other) + 1e-150
    for i in range(len(shape)):
        for j in range(len(shape)):
            shape[i, j] = (own + added) * (shape[i, j] / own + other[i, j] / added)


@kernel
def add_box(metric: Array, shape: Array, box: Array, other: Array) -> None:
    """A box lies in `diag(box^2 / shares)`, for any shares that sum to 1."""
    total = 0.0
    for i in range(len(box)):
        total += box[i] * math.sqrt(metric[i, i])
    if total != 0:
        other[:] = 0.0
        for i in range(len(box)):
            other[i, i] = total * box[i] / math.sqrt(metric[i, i]) if metric[i, i] > 0 else 0.0
        add_shape(metric, shape, other)


@entry
def bound_error(observer: Observer, kind: int, estimate: Estimate) -> None:
    """Take the bounds one step on. `work[0, 0]` has the model's error, and `box` the readings'."""
    parts, spread, dim = estimate.parts, estimate.spread, len(estimate.spread)
    metric, error, bent, sure = (
        observer.metric,
        estimate.work[0, 0],
        estimate.work[1, 0],
        estimate.box,
    )
    for i in range(dim):
        bent[i], wandered = observer.floors[kind, 0, i], error[i] + observer.noise[i]
        sure[i] += observer.floors[kind, 1, i]
        wandered += sure[i]
        for j in range(dim):
            bent[i] += observer.feeds[kind, i, j] * spread[j]
            sure[i] += observer.passes[kind, i, j] * error[j]
            wandered += observer.loose[i, j] * spread[j]
        if metric[i, i] == 0:
            bent[i] = wandered if kind >= BLIND else spread[i]
    for part in range(3):
        transform(observer.moves[kind], parts[part], parts[part], estimate.work[2])
    for i in range(dim):
        for j in range(dim):
            parts[GAUSSIAN, i, j] += observer.adds[kind, GAUSSIAN, i, j]
            parts[REST, i, j] += observer.adds[kind, REST, i, j]
    add_box(metric, parts[REST], bent, estimate.work[2])
    add_box(metric, parts[SURE], sure, estimate.work[2])
    add_shape(metric, parts[SURE], observer.adds[kind, SURE])
    for i in range(dim):
        total = width = 0.0
        for part in range(3):
            size = math.sqrt(parts[part, i, i]) * (1 + 1e-12)
            total, width = total + size, width + observer.tails[part] * size
        if metric[i, i] == 0:
            total, width = bent[i], observer.tails[REST] * bent[i]
        spread[i], estimate.box[i] = min(total, VAST), min(width, VAST)


@entry
def begin_bounds(observer: Observer, estimate: Estimate) -> None:
    estimate.spread[:], estimate.injected[:] = 0.0, 0.0
    for part in range(3):
        for i in range(len(estimate.spread)):
            estimate.spread[i] += math.sqrt(observer.start[part, i, i])
            for j in range(len(estimate.spread)):
                estimate.parts[part, i, j] = observer.start[part, i, j]


@kernel
def place(values: Array, halves: Array, scale: float, spans: Array) -> None:
    for i in range(len(values)):
        spans[i, 0], spans[i, 1] = values[i] - scale * halves[i], values[i] + scale * halves[i]


@kernel
def either_way(actions: Actions, action: Array, j: int) -> tuple[float, float]:
    """An environment may take an action outside its limits as it is, or clip it. Both count."""
    clipped = min(max(action[j], actions.low[j]), actions.high[j])
    return (action[j], clipped) if action[j] < clipped else (clipped, action[j])


@kernel
def take(graph: Graph, spans: Array, side: float, found: Array) -> None:
    """Enclose a graph, and write the middles of its outputs or, with `side` -1, their halves."""
    enclose_values(graph, spans)
    for i in range(len(found)):
        found[i] = (spans[graph.outputs[i], 1] + side * spans[graph.outputs[i], 0]) / 2


@kernel
def _predict(
    observer: Observer, estimate: Estimate, actions: Actions, action: Array, spans: Array
) -> None:
    """Move the estimate. Write the model's error, and in `box` how far the result may be off.

    Only a fit's estimate may be outside the region and not lost. Its error is then taken to be the
    region's width, as for an untried action.
    """
    state, error, dim = estimate.state, estimate.work[0, 0], len(estimate.state)
    for i in range(dim + len(action)):
        value = state[i] if i < dim else action[i - dim]
        if not observer.inner[0, i] <= value <= observer.inner[1, i]:
            estimate.status[0]["lost"] = FOREVER
    for j in range(len(action)):
        spans[dim + j, 0], spans[dim + j, 1] = either_way(actions, action, j)
    place(state, estimate.spread, 1.0, spans)
    take(observer.plant, spans, -1.0, estimate.box)
    outside = False
    for i in range(observer.hidden):
        spans[i, 0], spans[i, 1] = observer.region[0, i], observer.region[1, i]
        outside |= state[i] < spans[i, 0] or state[i] > spans[i, 1]
    enclose_values(observer.error, spans)
    for i in range(dim):
        error[i] = spans[observer.error.outputs[i], 1] * (1 + 1e-13)
        if outside and i < observer.hidden and estimate.status[0]["lost"] == 0:
            error[i] += observer.region[1, i] - observer.region[0, i]
        error[i] = error[i] if error[i] < VAST else VAST
        estimate.box[i] += observer.noise[i] + error[i]
    place(state, estimate.spread, 0.0, spans)
    take(observer.plant, spans, 1.0, state)
    for i in range(dim):
        state[i] += observer.mean[i]
        if is_outside(actions, action):
            error[i] += (
                spans[observer.plant.outputs[i], 1] - spans[observer.plant.outputs[i], 0]
            ) / 2
        if not observer.inner[0, i] <= state[i] <= observer.inner[1, i]:
            estimate.status[0]["lost"] = FOREVER


@kernel
def innovate(observer: Observer, estimate: Estimate, reading: Measurement, spans: Array) -> None:
    """Write `y - h(p)`. An angle of the estimate makes the turns that its reading has made."""
    state, found = estimate.state, estimate.innovation
    for k in range(len(found.raw)):
        if observer.turning[k] >= 0:
            i = observer.turning[k]
            state[i] += math.tau * np.rint((reading.state[k] - state[i]) / math.tau)
    place(state, estimate.box, 1.0, spans)
    take(observer.sensor, spans, -1.0, found.spread)
    place(state, estimate.box, 0.0, spans)
    take(observer.sensor, spans, 1.0, found.raw)
    for k in range(len(found.raw)):
        found.raw[k] = found.unwrapped[k] = reading.state[k] - found.raw[k]
        found.slack[k] = reading.forgiven[k]


@kernel
def _follow_leftover(observer: Observer, kind: int, estimate: Estimate) -> None:
    """At one miss too many, the whole error counts as left over, and its other parts begin anew."""
    ladder, left, status = observer.ladder, estimate.leftover, estimate.status[0]
    first, box = kind < BLIND, estimate.work[1, 0]
    status["gapped"], box[:] = status["missed"] == len(ladder.whiteners), 0.0
    for row in range(0 if first else len(left)):
        for i in range(len(left)):
            total = 0.0
            for j in range(len(left)):
                total += observer.moves[kind, i, j] * left[row, j]
            estimate.work[2, 0, i] = total if abs(total) > 1e-100 else 0.0
            box[i] += abs(total)
        copy_vector(estimate.work[2, 0], left[row])
    status["recent"] = min(status["recent"] + ladder.chances[1], ladder.chances[2])
    if first or status["gapped"]:
        status["settled"] = ladder.chances[0] if first else status["settled"] + status["recent"]
        status["recent"] = 0.0
        left[:], status["missed"], status["size"] = 0.0, 0, math.inf
        for i in range(len(left)):
            added = ladder.start[kind, i] + estimate.box[i] if first else ladder.gap[i]
            left[i, i] = box[i] + added


@entry
def leftover_size(leftover: Array, whitener: Array, images: Array) -> float:
    """Bound the length of any sum of the rows' images, with factors in [-1, 1]."""
    square = 1e-300
    for row in range(len(leftover)):
        mix_rows(leftover[row], whitener, images[row])
        for other in range(row + 1):
            square += abs(dot(images[row], images[other])) * (1 if other == row else 2)
    return math.sqrt(square)


@entry
def find_level(observer: Observer, estimate: Estimate) -> None:
    """Choose the narrowest tube that allows for the leftover, which never grows by itself."""
    ladder, status = observer.ladder, estimate.status[0]
    size = leftover_size(estimate.leftover, ladder.whiteners[status["missed"]], estimate.work[2])
    status["size"] = size = min(size, status["size"]) if size < math.inf else math.inf
    status["level"] = min(int(-math.log2(size)), ladder.levels[0] - 1) if size <= 1 else 0
    if size > 1 and not observer.linear:
        status["lost"] = FOREVER


@kernel
def _nears_edge(observer: Observer, estimate: Estimate) -> bool:
    """Tell whether the box leaves the region. Nothing is certified then.

    After a loss the assumption test waits for that to end. At the edge it would see only the steps
    after a reading that fell inside, and take that selection for a bias.
    """
    for i in range(observer.hidden):
        low, high = estimate.state[i] - estimate.box[i], estimate.state[i] + estimate.box[i]
        if not (observer.inner[0, i] <= low and high <= observer.inner[1, i]):
            return True
    return False


@kernel
def _contradicts_start(observer: Observer, estimate: Estimate, reading: Measurement) -> bool:
    """The assumption test would take one such reading for a kick, and the estimate be trusted."""
    for k in range(len(observer.first_limit)):
        miss = abs(estimate.innovation.raw[k] - observer.bets.mean[k]) - reading.errors[k]
        if miss > observer.first_limit[k]:
            return True
    return False


@kernel
def _belies_box(observer: Observer, estimate: Estimate, reading: Measurement, spans: Array) -> bool:
    """The box may fail by a kick. When the reading shows that it has, nothing should rest on it."""
    place(estimate.state, estimate.box, 1.0, spans)
    enclose_values(observer.sensor, spans)
    for k in range(len(observer.sensor_limit)):
        value, node = reading.state[k] - observer.bets.mean[k], observer.sensor.outputs[k]
        miss = max(spans[node, 0] - value, value - spans[node, 1])
        if miss > observer.sensor_limit[k] + reading.errors[k]:
            return True
    return False


@entry
def update_estimate(
    observer: Observer,
    estimate: Estimate,
    reading: Measurement,
    actions: Actions,
    action: Array,
    fresh: bool,
    seen: Measurement,
    spans: Array,
) -> bool:
    """Take in a reading, and write the estimate as a measurement. Tell if there is an innovation.

    For plans, the measurement's errors are those that the readings' own have injected, since the
    tube has the rest. For a fixed horizon they are the box.
    """
    state, status, read = estimate.state, estimate.status[0], reading.kind[0]
    reads = read["sight"] != MISSED and not read["broken"]
    later = (
        min(READ + status["missed"], len(observer.gains) - 1 - observer.restarts)
        if reads
        else BLIND
    )
    kind = FIRST_BLIND + reads if fresh else later
    status["missed"] = status["missed"] + 1 if kind == BLIND else 0
    if fresh:
        begin_bounds(observer, estimate)
        copy_vector(observer.center, state)
        copy_vector(estimate.spread, estimate.box)
        status["forgets"], estimate.work[0, 0, :] = observer.forgets, 0.0
    copy_vector(state, seen.state)  # it stands in for an estimate that is no number
    paused = status["paused"] and not fresh
    status["paused"] = paused and _nears_edge(observer, estimate)
    if not fresh:
        _predict(observer, estimate, actions, action, spans)
    if reads:
        innovate(observer, estimate, reading, spans)
    if fresh:
        status["misplaced"] = reads and _contradicts_start(observer, estimate, reading)
        status["lost"] = FOREVER if status["misplaced"] else 0
    tested = reads and not paused and status["lost"] == 0 and is_finite(estimate.innovation.spread)
    status["untested"] = fresh or paused or status["lost"] > 0
    status["paused"] |= status["lost"] > 0
    status["forgets"] |= observer.restarts and status["lost"] > 0
    forgets = reads and not fresh and status["forgets"]
    if forgets:
        kind = len(observer.gains) - 1
        status["lost"], status["misplaced"] = 0, False
        estimate.parts[:], estimate.spread[:] = 0.0, 0.0
        for i in range(len(state)):
            state[i], estimate.work[0, 0, i] = reading.state[i] - observer.bets.mean[i], 0.0
    for i in range(len(state)):
        estimate.box[i] = 1e-12 * abs(state[i])
        for k in range(len(reading.state) if reads else 0):
            gain = observer.gains[kind, i, k]
            if not forgets:
                state[i] += gain * (estimate.innovation.raw[k] - observer.bets.mean[k])
            estimate.box[i] += abs(gain) * reading.errors[k]
        for other in range(READ, len(observer.gains) if reads else 0):
            moved = 1e-12 * abs(state[i])
            for k in range(len(reading.state)):
                moved += abs(observer.gains[other, i, k]) * reading.errors[k]
            estimate.injected[i] = max(estimate.injected[i], moved)
    plans = observer.ladder.levels[0] > 0
    if plans:
        _follow_leftover(observer, kind, estimate)
    bound_error(observer, kind, estimate)
    if not (is_finite(state) and is_finite(estimate.box)):
        status["lost"], estimate.box[:], estimate.spread[:] = FOREVER, VAST, VAST
        estimate.injected[:] = 0.0
    if not is_finite(state):
        copy_vector(seen.state, state)
    status["belied"] = reads and not plans and _belies_box(observer, estimate, reading, spans)
    found = seen.kind[0]
    found["sight"], found["relative"], found["overall"] = BLURRED, 0.0, 0.0
    found["broken"] = read["broken"]
    copy_vector(state, seen.state)
    copy_vector(estimate.injected if plans else estimate.box, seen.errors)
    copy_vector(seen.errors, seen.forgiven)
    return tested and status["lost"] == 0


@entry
def advance_queue(
    estimate: Estimate, dim: int, actions: Actions, action: Array, fresh: bool, seen: Measurement
) -> None:
    """Put the actions that are on their way behind the `dim` coordinates that were measured."""
    state, status = estimate.state, estimate.status[0]
    for i in range(dim, len(state)):
        ahead = i + len(action)
        if ahead < len(state):
            value, half = state[ahead], estimate.injected[ahead]
        else:
            low, high = either_way(actions, action, ahead - len(state))
            value, half = (low + high) / 2, (high - low) / 2
        known = math.isfinite(value) and not fresh
        state[i], estimate.injected[i] = (value, half) if known else (0.0, 0.0)
        seen.state[i], seen.errors[i] = state[i], estimate.injected[i]
        seen.forgiven[i] = seen.errors[i] + 2.0**-22 * abs(state[i])
    status["lost"] = 0 if fresh else max(status["lost"] - 1, 0)
    if not (fresh or is_finite(action)):
        status["lost"] = (len(state) - dim) // len(action)
