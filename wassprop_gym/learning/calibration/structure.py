"""Find what the dynamics depend on, by comparing regressions of the next state."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.calibration.coordinates import Controls, Coordinates
from wassprop_gym.learning.calibration.network import (
    least_squares,
    spread_of,
    usual_rows,
    with_constant,
)
from wassprop_gym.learning.calibration.observer import with_observer
from wassprop_gym.learning.calibration.recorder import Steps

_SATURATIONS = np.geomspace(0.02, 0.7, 24)
_MOST_PRODUCTS = 400
_MOST_PAIRS = 16
_CLEAR_GAIN = 0.3  # in the logarithm of an error
_SLOW = 0.35  # the usual step of a coordinate that may be left out, over its spread
_HARMLESS = 1.03  # the factor by which leaving a coordinate out may raise any error
_CHANCE = 3.0  # and this over the number of blocks, since few of them make an error uncertain
_WORTH_REMEMBERING = 0.15  # for each further action or state, in the mean of those logarithms
_PLAINLY_REMEMBERED, _LONGEST_HISTORY = 3, 256  # steps that are read with no filter; numbers
_WINDOWS = (5, 8, 12, 16)  # steps that an observer may read
_WORTH_OBSERVING, _WORTH_A_LAG = 0.2, 0.008
_BEYOND_PLAIN = 0.03  # by which an observer must beat all of the plain past


def _standard(columns: Array) -> Array:
    return (columns - columns.mean(axis=0)) / spread_of(columns)


def _floor(changes: Array) -> Array:
    """Return errors that are too small to tell anything."""
    return 1e-3 * changes.std(axis=0) + 1e-12


def _affine_errors(coordinates: Coordinates, steps: Steps) -> Array:
    """Return the logarithm of each coordinate's error."""
    inputs = with_constant(_standard(coordinates.inputs(steps.histories, steps.actions)))
    changes = coordinates.changes(steps.histories, steps.next_states)
    misses = changes - inputs @ least_squares(inputs, changes)
    floor = _floor(coordinates.difference(steps.next_states, steps.histories))
    return np.asarray(np.log(np.abs(misses).mean(axis=0) + floor))


def _with_frame(
    plain: Coordinates, heading: int, pairs: tuple[tuple[int, int], ...]
) -> Coordinates:
    angles = tuple(sorted({*plain.angles, heading}))
    return replace(plain, angles=angles, heading=heading, pairs=pairs)


def _find_frame(plain: Coordinates, steps: Steps) -> Coordinates:
    """Try each angle as a heading, with one or two vectors that turn with it, and then more."""
    sizes = plain.difference(steps.next_states, steps.histories).std(axis=0) + 1e-30
    ranges = np.ptp(steps.next_states, axis=0)
    slow = [i for i in np.argsort(sizes / (ranges + 1e-30)) if ranges[i] > 1.5 and sizes[i] < 0.5]
    alike = [(i, i + gap) for gap in (1, 2) for i in range(plain.dim - gap)]
    alike = [(i, j) for i, j in alike if 0.4 < sizes[i] / sizes[j] < 2.5 and sizes[i] > 1e-20]
    best, least = plain, _affine_errors(plain, steps).sum() - 2 * _CLEAR_GAIN
    for heading, order in itertools.product([*dict.fromkeys([*plain.angles, *slow])][:5], (1, -1)):
        offered = [pair[::order] for pair in alike if heading not in pair][:_MOST_PAIRS]
        sets: list[Any] = [*itertools.combinations(offered, 1), *itertools.combinations(offered, 2)]
        while sets := [pairs for pairs in sets if len(np.unique(pairs)) == 2 * len(pairs)]:
            frames = [_with_frame(plain, int(heading), pairs) for pairs in sets]
            misfits = [_affine_errors(frame, steps).sum() for frame in frames]
            if min(misfits) >= least:
                break
            best, least = frames[np.argmin(misfits)], min(misfits) - 0.05
            sets = [(*best.pairs, pair) for pair in offered]
    return best


def _find_saturations(coordinates: Coordinates, steps: Steps) -> Coordinates:
    for i in np.flatnonzero(np.logical_not(coordinates.controls.whole)):
        tried, controls = [], coordinates.controls
        for level in _SATURATIONS:
            levels = np.where(np.arange(len(controls.low)) == i, level, controls.saturation)
            tried.append(replace(coordinates, controls=replace(controls, saturation=levels)))
        before = _affine_errors(coordinates, steps)
        gains = np.array([before - _affine_errors(each, steps) for each in tried])
        if gains[best := gains.sum(axis=1).argmax()].max() > _CLEAR_GAIN:
            coordinates = tried[best]
    return coordinates


class _Regression:
    """Has up to `most` products of the present state and the action, and is affine in the past."""

    def __init__(self, coordinates: Coordinates, steps: Steps, most: int = _MOST_PRODUCTS) -> None:
        present = coordinates.present(steps.histories, coordinates.kept)
        actions = coordinates.controls.inputs(steps.actions)
        plain = _standard(np.stack([column for _, column in present] + actions, axis=-1))
        owners = np.array([i for i, _ in present] + [-1] * len(actions))
        products = np.random.default_rng(0).permutation(np.transpose(np.triu_indices(len(owners))))
        first, second = products[: min(most, len(steps) // 20)].T
        past = coordinates.past(steps.histories)
        inputs = with_constant(
            _standard(np.hstack([plain, plain[:, first] * plain[:, second], past]))
        )
        nobody = np.full(past.shape[1] + 1, -1)
        self._owners = np.array([[*owners, *owners[each], *nobody] for each in (first, second)])
        changes, aside = coordinates.changes(steps.histories, steps.next_states), steps.aside(0.3)
        self._gram = inputs[~aside].T @ inputs[~aside] + 1e-3 * np.eye(inputs.shape[1])
        self._moments = inputs[~aside].T @ changes[~aside]
        self._inputs, self._changes = inputs[aside], changes[aside]

    def errors(self, without: tuple[int, ...] = ()) -> Array:
        """Return each coordinate's held-out error, if some may not be read."""
        used = ~np.isin(self._owners, without).any(axis=0)
        fit = np.linalg.solve(self._gram[np.ix_(used, used)], self._moments[used])
        misses = self._changes - self._inputs[:, used] @ fit
        return np.asarray(np.abs(misses).mean(axis=0) + _floor(self._changes))


def _with_needed(coordinates: Coordinates, steps: Steps) -> Coordinates:
    """Leave out each slow coordinate, such as a place, that no regression is worse without."""
    memoryless = coordinates.memoryless()
    inputs = memoryless.inputs(steps.histories, steps.actions)
    usual = usual_rows(inputs, coordinates.changes(steps.histories, steps.next_states))
    regressions = [_Regression(coordinates, steps), _Regression(memoryless, steps[usual], 0)]

    def errors(without: tuple[int, ...]) -> Array:
        return np.concatenate([regression.errors(without) for regression in regressions])

    changes = coordinates.difference(steps.next_states, steps.histories)
    is_fast = changes.std(axis=0) > _SLOW * spread_of(steps.next_states)
    least, dropped = errors(()), tuple[int, ...]()
    harmless = _HARMLESS + _CHANCE / max(len(np.unique(steps.blocks)), 15)
    for group in dict.fromkeys(coordinates.whole_pairs([i]) for i in coordinates.kept):
        found = errors(dropped + group)
        if (found <= harmless * least).all() and not is_fast[list(group)].any():
            least, dropped = np.minimum(least, found), dropped + group
    return replace(coordinates, kept=tuple(i for i in coordinates.kept if i not in dropped))


def _find_memory(coordinates: Coordinates, steps: Steps, least: Coordinates | None) -> Coordinates:
    """Remember actions and states that tell of a delay, of a hidden speed or of sensor noise.

    A few are read as they are, and more through an observer. At `least` so much is remembered.
    """

    def score(tried: Coordinates) -> float:
        return float(np.log(_Regression(tried, steps).errors()).mean())

    dim, stride, recorded = coordinates.dim, coordinates.stride, steps.histories.shape[1]
    lengths = [k * stride + part for k in range(_PLAINLY_REMEMBERED) for part in (dim, stride)]
    lengths = [length for length in lengths if length <= max(min(recorded, _LONGEST_HISTORY), dim)]
    plain = [replace(coordinates, length=length) for length in lengths]
    scores = [score(each) for each in plain]
    costs = dict(zip(plain, scores + _WORTH_REMEMBERING * np.arange(len(plain)), strict=True))
    windows = [lags for lags in _WINDOWS if dim + lags * stride <= recorded]
    observers = {
        each: score(each) for each in (with_observer(coordinates, steps, k) for k in windows)
    }
    observes = least is not None and least.observer is not None
    for each, found in observers.items():
        if observes or found < min(scores) - _BEYOND_PLAIN:
            costs[each] = found + _WORTH_OBSERVING + _WORTH_A_LAG * each.remembered
    enough = [each for each in costs if least is None or each.length >= least.length]
    best = min(enough, key=costs.__getitem__)
    if best.observer is None and observers:
        delay = min(observers, key=observers.__getitem__).delay
        return replace(best, delay=min(delay, best.remembered))
    return best


def find_coordinates(
    steps: Steps,
    controls: Controls,
    origin: Array,
    angles: tuple[int, ...],
    least: Coordinates | None = None,
) -> Coordinates:
    """Find the plant's frame, where its actions saturate, and what its next state depends on.

    The result remembers at `least` what other coordinates do, such as those of a backup.
    """
    plain = Coordinates(controls, origin, angles, tuple(range(len(origin))), len(origin))
    few, many = steps.sample(2000), steps.sample(8000)
    for found in (_find_frame(plain, steps.sample(600)), plain):
        vectors = np.isin(range(plain.dim), found.pairs)
        found = _find_saturations(replace(found, origin=origin * ~vectors), few)
        found = _with_needed(_find_memory(found, many, least), many)
        if found.heading not in found.kept:  # else the frame is no symmetry
            break
    return replace(
        found, origin=np.where(np.isin(range(plain.dim), found.kept), found.origin, origin)
    )
