"""An extended Kalman filter, whose innovations a monitor's assumption test takes.

The observer's bounds must hold for all slopes that a bending plant has in its domain, so its gain
follows the readings closely, and a lasting fault hides within each step's sensor noise. This filter
takes the slopes at its own estimate, and so can trust the model enough for a fault to pile up. It
also serves a linear plant whose observer may come to take each reading as its estimate.

It carries the three parts of the error that `observer.py` describes, with the plant's curvature
as a bounded error. They are no bounds, since the slopes are local, and only the alarm uses them.
"""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym._base.linalg import add_scaled, dot, mix_rows, transform
from wassprop_gym._base.vectors import copy_vector, is_finite
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym._jit.references import by_reference
from wassprop_gym.dynamics.actions import Actions
from wassprop_gym.dynamics.enclosures.intervals import enclose_values
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.observer import (
    GAUSSIAN,
    KICKS,
    REST,
    SURE,
    Estimate,
    Observer,
    add_box,
    add_shape,
    either_way,
    empty_estimate,
    innovate,
    place,
    take,
)
from wassprop_gym.estimation.readings import MISSED, Measurement
from wassprop_gym.methods.path.sources import source_of

_PROBE = 2.0  # the slopes are secants over so many sizes of the error
_BOUNDED = 4.0  # for the gain, the variance that stands for a bounded error of size 1
_ASTRAY = 4.0  # times the observer's error, beyond which the filter starts again from that


@by_reference
class LocalFilter(NamedTuple):
    estimate: Estimate  # its `leftover` holds each step's matrix, and it is `lost` until it starts
    prior: Array  # (n, n): the covariance that sets the gain. It counts the model's error as noise.
    process: Array  # (2, n, n): the noise's covariance and shape
    noise: Array  # (2, p, p): the sensor's
    sensor: Array  # (p, n): its slopes
    system: Array  # (p, p + n): equations for the gain, and then its transpose on their right
    values: Array  # (5, n)


def empty_local_filter(observer: Observer, system: System) -> LocalFilter:
    """It has no entries, unless the observer `tests_locally`."""
    if not observer.tests_locally:
        idle = observer._replace(active=False)
        none = np.zeros((0, 0))
        return LocalFilter(empty_estimate(idle, 0), none, none[None], none[None], none, none, none)
    assert system.sensor is not None
    dim, sources = system.state_dim, map(source_of, (system.noise, system.sensor.noise))
    images = evaluate(observer.sensor, np.eye(dim + 1, dim))
    slopes = (images[:-1] - images[-1]).T.copy()
    process, noise = (np.array([each.covariance, each.shape]) for each in sources)
    work = np.zeros((len(slopes), len(slopes) + dim)), np.zeros((5, dim))
    return LocalFilter(
        empty_estimate(observer, dim), np.zeros((dim, dim)), process, noise, slopes, *work
    )


@kernel
def _measure_parts(own: Estimate) -> None:
    for i in range(len(own.state)):
        own.spread[i] = 0.0
        for part in range(3):
            own.spread[i] += math.sqrt(own.parts[part, i, i])


@kernel
def _advance(observer: Observer, local: LocalFilter, source: Array, box: Array) -> None:
    """Apply the step's matrix to the error. Then add a bounded error, a covariance, and a shape
    that may be spent on kicks and on drift."""
    own = local.estimate
    transform(own.leftover, local.prior, local.prior, own.work[2])
    for part in range(3):
        transform(own.leftover, own.parts[part], own.parts[part], own.work[2])
    for i in range(len(own.state)):
        add_scaled(1.0, source[0, i], own.parts[GAUSSIAN, i])
        add_scaled(1.0, source[1, i], own.parts[REST, i])
        add_scaled(1.0, source[0, i], local.prior[i])
        add_scaled(KICKS, source[1, i], local.prior[i])
        local.prior[i, i] += _BOUNDED * box[i] ** 2
    add_shape(observer.metric, own.parts[SURE], source[1])
    add_box(observer.metric, own.parts[SURE], box, own.work[2])
    _measure_parts(own)


@kernel
def _raise_to_error(observer: Observer, spans: Array, largest: Array) -> None:
    """Take in the model's error at the point in `spans`."""
    enclose_values(observer.error, spans)
    for i in range(len(largest)):
        found = spans[observer.error.outputs[i], 1]
        largest[i] = largest[i] if found <= largest[i] else found


@kernel
def _predict(observer: Observer, local: LocalFilter, spans: Array) -> None:
    """Take one step under the action in `spans`. The last probe moves all coordinates at once."""
    own, dim = local.estimate, len(local.estimate.state)
    middle, above, below, error = local.values[0], local.values[1], local.values[2], local.values[3]
    stated = local.values[4]
    place(own.state, own.spread, 0.0, spans)
    take(observer.plant, spans, -1.0, error)
    take(observer.plant, spans, 1.0, middle)
    stated[:] = 0.0
    _raise_to_error(observer, spans, stated)
    for probe in range(dim + 1):
        for side in (-1.0, 1.0):
            for j in range(dim):
                own.box[j] = _PROBE * own.spread[j] + 1e-7 * abs(own.state[j]) + 1e-100
                moved = side * own.box[j] if probe == j or probe == dim else 0.0
                spans[j, 0] = spans[j, 1] = own.state[j] + moved
            take(observer.plant, spans, 1.0, above if side > 0 else below)
            if probe == dim:
                _raise_to_error(observer, spans, stated)
        for i in range(dim):
            error[i] += abs(above[i] + below[i] - 2 * middle[i]) / 2
            if probe < dim:
                own.leftover[i, probe] = (above[i] - below[i]) / (2 * own.box[probe])
    add_scaled(1.0, stated, error)
    _advance(observer, local, local.process, error)
    for i in range(dim):
        own.state[i] = middle[i] + observer.mean[i]


@kernel
def _find_gain(local: LocalFilter, errors: Array) -> None:
    """Solve for the Kalman gain, by Gauss-Jordan elimination."""
    rows, count = local.system, len(local.sensor)
    for k in range(count):
        mix_rows(local.sensor[k], local.prior, rows[k, count:])
        for other in range(count):
            rows[k, other] = dot(rows[k, count:], local.sensor[other])
            rows[k, other] += local.noise[0, k, other] + KICKS * local.noise[1, k, other]
        rows[k, k] = (rows[k, k] + _BOUNDED * errors[k] ** 2) * (1 + 1e-9) + 1e-300
    for k in range(count):
        pivot = rows[k, k]
        for i in range(rows.shape[1]):
            rows[k, i] /= pivot
        for other in range(count):
            if other != k:
                add_scaled(-rows[other, k], rows[k], rows[other])


@kernel
def _correct(observer: Observer, local: LocalFilter, errors: Array) -> None:
    own, count, rows = local.estimate, len(local.sensor), local.system
    _find_gain(local, errors)
    added, decay = own.work[:2], 0.0
    added[:] = 0.0
    for i in range(len(own.state)):
        own.box[i], own.leftover[i, :] = 0.0, 0.0
        own.leftover[i, i] = 1.0
        for k in range(count):
            gain = rows[k, count + i]
            own.state[i] += gain * (own.innovation.raw[k] - observer.bets.mean[k])
            own.box[i] += abs(gain) * errors[k]
            add_scaled(-gain, local.sensor[k], own.leftover[i])
            for other in range(count):
                for part in range(2):
                    scale = gain * local.noise[part, k, other]
                    add_scaled(scale, rows[other, count:], added[part, i])
    for k in range(count):
        decay = max(decay, 1 - dot(local.sensor[k], rows[k, count:]) / 2)
    own.status[0]["decay"] = min(decay, 0.999)
    _advance(observer, local, added, own.box)


@entry
def filter_locally(
    observer: Observer,
    local: LocalFilter,
    estimate: Estimate,
    reading: Measurement,
    actions: Actions,
    action: Array,
    spans: Array,
) -> bool:
    """Take one step, after the observer. Tell if `estimate.innovation` is now this filter's."""
    own, read, dim = local.estimate, reading.kind[0], len(estimate.state)
    works = not (estimate.status[0]["untested"] or own.status[0]["lost"])
    reads = works and read["sight"] != MISSED and not read["broken"]
    if works:
        for j in range(len(action)):
            spans[dim + j, 0], spans[dim + j, 1] = either_way(actions, action, j)
        _predict(observer, local, spans)
    if reads:
        copy_vector(own.spread, own.box)
        innovate(observer, own, reading, spans)
        reads = is_finite(own.innovation.raw) and is_finite(own.innovation.spread)
        copy_vector(own.innovation.raw, estimate.innovation.raw)
        copy_vector(own.innovation.raw, estimate.innovation.unwrapped)
        copy_vector(own.innovation.spread, estimate.innovation.spread)
        _correct(observer, local, reading.errors)
    for i in range(dim):
        works &= own.spread[i] <= _ASTRAY * estimate.spread[i] + 1e-6 * abs(own.state[i])
    if not (works and is_finite(own.state)):
        own.status[0]["lost"] = estimate.status[0]["lost"]
        copy_vector(estimate.state, own.state)
        local.prior[:] = 0.0
        for part in range(3):
            for i in range(dim):
                copy_vector(estimate.parts[part, i], own.parts[part, i])
                add_scaled(1.0, own.parts[part, i], local.prior[i])
        _measure_parts(own)
    return reads
