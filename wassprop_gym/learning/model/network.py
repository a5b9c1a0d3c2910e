"""A small smooth network, for what products of low degree cannot fit."""

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.model.search import (
    is_better,
    refit,
    row_weights,
    split_off_check,
    usual_changes,
)
from wassprop_gym.learning.model.terms import Factor, Model, columns
from wassprop_gym.learning.model.transitions import Transitions

_UNITS = 16
_ITERATIONS = 300
_KEPT_TERMS = 6  # the products that are fitted alongside; the network may replace the others
_MUCH_BETTER = 0.7


def _train(inputs: Array, targets: Array, weights: Array, known: Array) -> tuple[Array, Array]:
    """Return the first layer of a network for what the orthonormal columns `known` leave."""
    import torch

    rng, size = np.random.default_rng(0), inputs.shape[1]
    start = rng.normal(0, size**-0.5, (size, _UNITS)), rng.normal(0, 1, _UNITS)
    first, bias = (torch.tensor(part, requires_grad=True) for part in start)
    last = torch.zeros(_UNITS, targets.shape[1], dtype=torch.float64, requires_grad=True)
    x, y, w, q = map(torch.from_numpy, (inputs, targets, weights, known))
    optimizer = torch.optim.LBFGS(
        [first, bias, last], max_iter=_ITERATIONS, history_size=30, line_search_fn="strong_wolfe"
    )

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        misses = y - w * (torch.tanh(x @ first + bias) @ last)
        value = torch.log((misses - q @ (q.T @ misses)).square().mean(0) + 1e-10).sum()
        value.backward()
        return value

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # a team of threads would hang workers that are forked later
    try:
        optimizer.step(loss)
    finally:
        torch.set_num_threads(threads)
    return first.detach().numpy(), bias.detach().numpy()


def with_network(model: Model, steps: Transitions, wanted: NDArray[np.bool_]) -> Model:
    """Offer tanh units for the coordinates `wanted`, and keep them if held-out steps gain much."""
    chosen, check = split_off_check(steps)
    plain = [factor for factor in model.factors if factor.function is None]
    if not plain:
        return model
    weights = row_weights(model.residuals(chosen), usual_changes(chosen), reach=10.0)
    kept = model.terms[: 1 + len(plain) + _KEPT_TERMS]
    known = np.linalg.qr(weights * columns(model.factors, kept, chosen.inputs))[0]
    targets = weights * chosen.changes[:, wanted]
    targets -= known @ (known.T @ targets)
    inputs = np.column_stack([factor(chosen.inputs) for factor in plain])
    first, bias = _train(inputs, targets / (targets.std(axis=0) + 1e-100), weights, known)
    slopes = first.T @ np.array([factor.weights for factor in plain])
    offsets = first.T @ np.array([factor.offset for factor in plain]) + bias
    if not (np.isfinite(slopes).all() and np.isfinite(offsets).all()):
        return model
    units = [Factor(row, offset, np.tanh) for row, offset in zip(slopes, offsets, strict=True)]
    offered = [(len(model.factors) + k,) for k in range(_UNITS)]
    larger = refit(model._replace(factors=model.factors + units), offered, chosen)
    return larger if is_better(larger, model, check, _MUCH_BETTER) else model
