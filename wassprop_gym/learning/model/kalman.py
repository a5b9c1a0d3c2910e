"""A linear model with hidden coordinates, its Kalman filter, and its fit by maximum likelihood."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym._jit.compile import entry, kernel
from wassprop_gym.learning.model.history import ages_of
from wassprop_gym.learning.model.transitions import Mask, Transitions

_MOST_AGES = 500  # after which the filter's gain is taken to have settled
_MOST_ITERATIONS = 30
_PLAUSIBLE = 8.0  # twice the log of a likelihood ratio
_DOUBT = 2.0  # standard errors of a prediction
_PROBES = 1000
_RIDGE = 0.1  # settles the entries of the covariances that the readings leave open


class Linear(NamedTuple):
    """`x' = x + [x, u, 1] @ rates + w`, and a reading is the first coordinates of `x`, plus `v`.

    Each hidden coordinate is the change per step of an earlier one, its entry of `parents`, less
    the part of that which the step's action and noise make. That fixes the rates that are not
    `free`. The covariances of `w` and `v` are `root @ root.T`. `spreads` are the hidden
    coordinates' deviations, and so the filter's doubt at a start.
    """

    rates: Array
    process_root: Array
    sensor_root: Array
    parents: tuple[int, ...]
    spreads: Array

    @property
    def free(self) -> Mask:
        dim, free = self.rates.shape[1], np.ones(self.rates.shape, dtype=bool)
        free[np.ix_([*range(dim), -1], list(self.parents))] = False
        return free

    def step(self, states: Array, actions: Array) -> Array:
        """Return the next states without noise, for rows or for one that is traced."""
        dim = self.rates.shape[1]
        moved = states + states @ self.rates[:dim] + self.rates[-1]
        return moved + actions @ self.rates[dim:-1] if len(self.rates) > dim + 1 else moved


class Filtered(NamedTuple):
    """The estimates before and after each row, and its innovation in units of its own deviation."""

    before: Array
    after: Array
    white: Array
    log_deviations: Array  # their sum, for each row


@kernel
def _spread(move: Array, process: Array, doubt: Array, work: Array) -> None:
    dim = len(move)
    work[:] = 0.0
    for i in range(dim):
        for j in range(dim):
            for k in range(dim):
                work[i, j] += move[i, k] * doubt[k, j]
    for i in range(dim):
        for j in range(i + 1):
            total = process[i, j]
            for k in range(dim):
                total += work[i, k] * move[j, k]
            doubt[i, j] = doubt[j, i] = total


@entry
def _find_gains(
    move: Array, process: Array, sensor: Array, doubt: Array, gains: Array, work: Array
) -> None:
    """Write a gain, and then the innovation's deviation, for each age and each row of `sensor`.

    Those rows read the state with independent noises of variance 1, and so are taken in turn.
    """
    dim = len(move)
    for age in range(len(gains)):
        _spread(move, process, doubt, work)
        for k in range(len(sensor)):
            gain, variance = gains[age, k], 1.0
            for i in range(dim):
                for j in range(dim):
                    gain[i] += doubt[i, j] * sensor[k, j]
                variance += sensor[k, i] * gain[i]
            variance = max(variance, 1.0)
            for i in range(dim):
                for j in range(dim):
                    doubt[i, j] -= gain[i] * gain[j] / variance
            for i in range(dim):
                gain[i] /= variance
            gain[dim] = math.sqrt(variance)


@entry
def _run_filter(
    move: Array, sensor: Array, gains: Array, ages: NDArray[np.intp], found: tuple[Array, ...]
) -> None:
    """`before` holds the starts, `after` what the actions add, and `white` the scaled readings."""
    before, after, white = found
    dim = len(move)
    for row in range(len(ages)):
        gain = gains[min(ages[row], len(gains) - 1)]
        for j in range(dim):
            if ages[row]:
                before[row, j] = after[row - 1, j]
            for i in range(dim):
                after[row, i] += move[i, j] * before[row, j]
        for k in range(len(sensor)):
            miss = white[row, k]
            for i in range(dim):
                miss -= sensor[k, i] * after[row, i]
            for i in range(dim):
                after[row, i] += gain[k, i] * miss
            white[row, k] = miss / gain[k, dim]


def run_filter(model: Linear, steps: Transitions, ages: NDArray[np.intp]) -> Filtered:
    """Each run starts from its first reading, with the hidden coordinates unknown."""
    dim, read = model.rates.shape[1], len(model.sensor_root)
    move = np.ascontiguousarray(np.eye(dim) + model.rates[:dim].T)
    whitener = np.linalg.inv(model.sensor_root)
    sensor, doubt = whitener @ np.eye(read, dim), np.diag(np.append(np.zeros(read), model.spreads))
    doubt[:read, :read] = model.sensor_root
    gains = np.zeros((min(ages.max() + 1, _MOST_AGES), read, dim + 1))
    process = model.process_root @ model.process_root.T
    _find_gains(move, process, sensor, doubt @ doubt.T, gains, np.zeros((dim, dim)))
    before = steps.states @ np.eye(read, dim)
    found = (
        before,
        steps.actions @ model.rates[dim:-1] + model.rates[-1],
        steps.next_states @ whitener.T,
    )
    _run_filter(move, sensor, gains, ages, found)
    logs = np.log(gains[..., dim]).sum(axis=1) - np.linalg.slogdet(whitener)[1]
    return Filtered(*found, logs[np.minimum(ages, len(gains) - 1)])


class Fitted(NamedTuple):
    """`cost` is the mean log of the innovations' deviations, which the fit has made least.

    `doubt` bounds, for each coordinate, what the error of the estimated rates does to a step.
    """

    model: Linear
    cost: float
    doubt: Array


def _root_of_sum(*roots: Array) -> Array:
    return np.asarray(np.linalg.qr(np.hstack(roots).T, mode="r")).T


def fit_linear_model(
    first: Linear, steps: Transitions, counted: Mask, least: Array, *, known_rates: bool = False
) -> Fitted:
    """Maximise the likelihood of the `counted` rows. `least` is a floor on the sensor's deviation.

    With a common factor of both covariances set to its best value, that is a least-squares problem
    in the white innovations times the geometric mean of their deviations.
    """
    from scipy.optimize import approx_fprime, least_squares

    ages, free, read = ages_of(steps), first.free & (not known_rates), len(least)
    lower = [np.tri(len(root), dtype=bool) for root in (first.process_root, first.sensor_root)]
    cuts = np.cumsum([free.sum(), *(mask.sum() for mask in lower)])
    inputs = np.append(np.ones(read), first.spreads), steps.actions.std(axis=0) + 1e-100, [1.0]
    units = (np.linalg.norm(first.process_root, axis=1) / np.concatenate(inputs)[:, None])[free]

    def model_at(values: Array) -> Linear:
        rates, factors = first.rates.copy(), [np.eye(len(mask)) for mask in lower]
        rates[free] += units * values[: cuts[0]]
        for factor, mask, part in zip(factors, lower, np.split(values, cuts)[1:], strict=False):
            factor[mask] += part
        root = _root_of_sum(first.sensor_root @ factors[1], np.diag(least))
        return first._replace(
            rates=rates, process_root=first.process_root @ factors[0], sensor_root=root
        )

    def scaled(values: Array) -> Array:
        found = run_filter(model_at(values), steps, ages)
        return np.asarray(
            found.white[counted] * np.exp(found.log_deviations[counted].mean() / read)
        )

    def misses(values: Array) -> Array:
        found = np.append(scaled(values) / unit, _RIDGE * values[cuts[0] :])
        return np.nan_to_num(found, nan=1e6).clip(-1e6, 1e6)

    def slopes(values: Array) -> Array:
        return np.asarray(approx_fprime(values, misses, 1e-5))

    values = np.zeros(cuts[-1])
    with np.errstate(all="ignore"):
        unit = np.sqrt(np.mean(scaled(values) ** 2))
        result = least_squares(misses, values, slopes, ftol=1e-5, max_nfev=_MOST_ITERATIONS)
        model, size = model_at(result.x), np.sqrt(np.mean(scaled(result.x) ** 2))
        found = run_filter(model, steps, ages)
        factor = np.sqrt(np.mean(found.white[counted] ** 2))
    inverse = np.linalg.pinv(np.asarray(np.linalg.qr(result.jac, mode="r")), rtol=1e-10)
    model = model._replace(
        process_root=factor * model.process_root, sensor_root=factor * model.sensor_root
    )
    model = _with_most_noise(model, first.process_root, steps, counted)
    changes = np.zeros((len(inverse), *free.shape))  # their squares sum to the rates' covariance
    changes[:, free] = units * inverse[: cuts[0]].T * size / unit
    visited = np.column_stack([found.before, steps.actions, np.ones(len(steps))])[counted]
    errors = np.linalg.norm(visited[:: -(-len(visited) // _PROBES)] @ changes, axis=0)
    return Fitted(model, float(np.log(size)), _DOUBT * errors.max(axis=0))


def _with_most_noise(model: Linear, extra: Array, steps: Transitions, counted: Mask) -> Linear:
    """Add as much of `extra @ extra.T` to the process's covariance as the readings leave plausible.

    Beside a noisy sensor, the likeliest process noise is often far too small, or none.
    """
    ages = ages_of(steps)

    def cost(candidate: Linear) -> float:
        found = run_filter(candidate, steps, ages)
        return float(np.sum(found.white[counted] ** 2) + 2 * found.log_deviations[counted].sum())

    best, most = model, cost(model) + _PLAUSIBLE
    for share in np.geomspace(1e-3, 1, 30):
        wider = model._replace(process_root=_root_of_sum(model.process_root, share * extra))
        if not cost(wider) <= most:
            break
        best = wider
    return best
