"""The steps of a log as evidence about a system's noise."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wassprop_gym._checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.system import System, in_domain
from wassprop_gym.learning.noise.fit import LARGEST_RESIDUAL
from wassprop_gym.logs.log import Log


class Transitions(NamedTuple):
    """Steps between measured states: their rows in the file, `[x, u]`, and residuals.

    `errors` bound, in norm, what the log's rounding did to each of the `residuals`.
    """

    numbers: Array
    inputs: Array
    residuals: Array
    errors: Array


def read_transitions(log: Log, system: System) -> Transitions:
    """Return every step within an episode that starts inside the domain and has both its states."""
    return Transitions(*map(np.concatenate, zip(*_blocks(log, system), strict=True)))


def _blocks(log: Log, system: System) -> Iterator[Transitions]:
    dim, width = system.state_dim, system.state_dim + system.action_dim
    last = np.full((1, 2 * width + 1), np.nan)
    for rows in log:
        parts = [rows.states, rows.actions, rows.state_errors, rows.action_errors, rows.numbers]
        table = np.vstack([last, np.column_stack(parts)])
        before, after, last = table[:-1], table[1:], table[-1:]
        usable = in_domain(system, before[:, :dim]) & ~rows.starts & ~np.isnan(after[:, 0])
        inputs, slack, numbers = np.hsplit(before[usable], [width, 2 * width])
        residuals = system.residuals(inputs[:, :dim], inputs[:, dim:], after[usable, :dim])
        for row in np.flatnonzero(~(np.abs(residuals) < LARGEST_RESIDUAL).all(axis=1))[:1]:
            raise ValueError(
                f"{log.path}: row {numbers[row, 0]:.0f}: the step from this row has the residual "
                f"{residuals[row]}; correct this row or the next, or give the scenario a domain "
                "on which the dynamics are finite"
            )
        errors = _max_change(system, inputs, slack) + after[usable, width : width + dim]
        yield Transitions(numbers[:, 0], inputs, residuals, np.linalg.norm(errors, axis=1))


def max_action_error(log: Log, system: System) -> float:
    """Bound how far the rounding of an action moves the next state, over the measured rows."""
    largest = 0.0
    for rows in log if log.actions_rounded else ():
        inputs = np.hstack([rows.states, rows.actions])
        slack = np.hstack([np.zeros_like(rows.states), rows.action_errors])
        usable = in_domain(system, rows.states) & ~np.isnan(inputs).any(axis=1)
        changes = _max_change(system, inputs[usable], slack[usable])
        largest = np.linalg.norm(changes, axis=1).max(initial=largest)
    return float(largest)


def _max_change(system: System, inputs: Array, slack: Array) -> Array:
    """Bound `|f(z) - f(inputs)|` for each output, over `|z - inputs| <= slack`."""
    if not slack.any():
        return np.zeros((len(inputs), system.state_dim))
    low, high = enclose(system.graph, inputs - slack, inputs + slack)
    values = system(*np.hsplit(inputs, [system.state_dim]))
    return np.asarray(np.fmin(np.maximum(high - values, values - low), np.inf))
