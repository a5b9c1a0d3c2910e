"""Small networks that predict a value, or the size of what such a prediction misses."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array

_BATCH = 256
_RIDGE = 1e-7
_OUTLYING = 6.0  # times the median miss


class Network(NamedTuple):
    """An affine map plus a ReLU network, from standardised inputs to outputs in `unit`s.

    It takes a batch, or one traced row.
    """

    middle: Array
    spread: Array
    linear: Array  # its last row is the constant
    unit: Array
    layers: tuple[Array, ...]  # weights and biases in turn

    def __call__(self, inputs: Any) -> Any:
        hidden = standard = (inputs - self.middle) / self.spread
        for weights, bias in zip(self.layers[:-2:2], self.layers[1:-2:2], strict=True):
            hidden = np.maximum(hidden @ weights + bias, 0.0)
        rest = hidden @ (self.layers[-2] * self.unit) + self.layers[-1] * self.unit
        return standard @ self.linear[:-1] + self.linear[-1] + rest


def with_constant(inputs: Array) -> Array:
    return np.column_stack([inputs, np.ones(len(inputs))])


def least_squares(inputs: Array, targets: Array, ridge: float = _RIDGE) -> Array:
    """Solve for columns of a size near 1, which may depend on each other."""
    gram = inputs.T @ inputs + ridge * max(len(inputs), 1) * np.eye(inputs.shape[1])
    return np.asarray(np.linalg.solve(gram, inputs.T @ targets), dtype=np.float64)


def usual_rows(inputs: Array, targets: Array) -> NDArray[np.bool_]:
    """Mark the rows that an affine map explains about as well as most, so not those of contacts."""
    design, usual = with_constant(inputs / spread_of(inputs)), np.ones(len(inputs), bool)
    for _ in range(4):
        misses = np.abs(targets - design @ least_squares(design[usual], targets[usual]))
        ratios = (misses / (np.median(misses, axis=0) + 1e-3 * spread_of(targets))).max(axis=1)
        usual = ratios <= max(_OUTLYING, np.median(ratios))
    return usual


def spread_of(values: Array) -> Array:
    """Return each column's deviation, or 1 for a column that is constant up to rounding."""
    spread = values.std(axis=0)
    return np.where(spread > 1e-9 * np.abs(values).max(axis=0), spread, 1.0)


def _mean_size(values: Array) -> Array:
    """Return the mean absolute value of what is known in each column."""
    return np.asarray(
        np.nansum(np.abs(values), axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
    )


def _untrained(inputs: Array, width: int, outputs: int, rng: np.random.Generator) -> Network:
    size = inputs.shape[1]
    layers = (
        *(rng.normal(0, max(size, 1) ** -0.5, (size, width)), rng.normal(0, 0.3, width)),
        *(rng.normal(0, width**-0.5, (width, width)), np.zeros(width)),
        *(np.zeros((width, outputs)), np.zeros(outputs)),
    )
    linear = np.zeros((size + 1, outputs))
    return Network(inputs.mean(axis=0), spread_of(inputs), linear, np.ones(outputs), layers)


@contextlib.contextmanager
def _one_thread() -> Iterator[Any]:
    """A team of threads is no faster here, and would hang workers that are forked later."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.enable_grad():
            yield torch
    finally:
        torch.set_num_threads(threads)


def _train(
    network: Network,
    inputs: Array,
    targets: Array,
    chances: Array | None,
    loss: Callable[[Any, Any], Any],
    updates: int,
    rng: np.random.Generator,
) -> Network:
    """Run Adam on the layers. Rows are drawn by `chances`, and a NaN target is not known."""
    rows = rng.choice(
        len(inputs), (updates, _BATCH), p=None if chances is None else chances / chances.sum()
    )
    standard = (inputs - network.middle) / network.spread
    with _one_thread() as torch:
        x, y, known = (
            torch.tensor(part, dtype=torch.float32)
            for part in (standard, np.nan_to_num(targets), ~np.isnan(targets))
        )
        layers = [torch.tensor(a, dtype=torch.float32, requires_grad=True) for a in network.layers]
        optimizer = torch.optim.Adam(layers, betas=(0.9, 0.99), fused=True)
        for update, batch in enumerate(torch.from_numpy(rows)):
            done = update / updates
            optimizer.param_groups[0]["lr"] = 8e-3 * min(20 * done + 0.05, 1 - done)
            hidden = torch.addmm(layers[1], x[batch], layers[0]).relu()
            hidden = torch.addmm(layers[3], hidden, layers[2]).relu()
            optimizer.zero_grad()
            losses = loss(torch.addmm(layers[5], hidden, layers[4]), y[batch])
            (losses * known[batch]).mean().backward()
            optimizer.step()
    return network._replace(layers=tuple(a.detach().double().numpy() for a in layers))


def fit_values(
    inputs: Array,
    targets: Array,
    updates: int,
    rng: np.random.Generator,
    chances: Array | None = None,
    start: Network | None = None,
    width: int = 64,
) -> Network:
    """Minimise the absolute error, so that rare contacts do not spoil the usual case.

    Unless it goes on from `start`, it begins as the least-squares affine map.
    """
    network = start or _untrained(inputs, width, targets.shape[1], rng)
    design = with_constant((inputs - network.middle) / network.spread)
    if start is None:
        known = ~np.isnan(targets.T)
        fits = [
            least_squares(design[rows], y[rows]) for rows, y in zip(known, targets.T, strict=True)
        ]
        linear = np.transpose(fits)
        misses = _mean_size(targets - design @ linear)
        network = network._replace(linear=linear, unit=2 * misses + 1e-30)
    rest = (targets - design @ network.linear) / network.unit
    return _train(network, inputs, rest, chances, lambda found, y: (found - y).abs(), updates, rng)


def fit_sizes(
    inputs: Array,
    misses: Array,
    updates: int,
    rng: np.random.Generator,
    chances: Array | None = None,
) -> Network:
    """Fit the logarithm of the mean of `|misses|`, by the likelihood of a Laplace law."""
    usual = _mean_size(misses) + 1e-30
    network = _untrained(inputs, 24, misses.shape[1], rng)
    network.linear[-1] = np.log(usual)

    def loss(found: Any, sizes: Any) -> Any:
        return found + sizes * (-found.clamp(min=-8.0)).exp()

    return _train(network, inputs, np.abs(misses) / usual + 0.02, chances, loss, updates, rng)
