"""The steps of a log as evidence about a system and its noise."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose
from wassprop_gym.dynamics.hidden.arguments import parameter_error
from wassprop_gym.dynamics.system import System, in_domain
from wassprop_gym.dynamics.tracing.algebra import add
from wassprop_gym.dynamics.tracing.replay import replay
from wassprop_gym.dynamics.tracing.tape import Tape
from wassprop_gym.learning.model.history import ages_of
from wassprop_gym.learning.model.transitions import Transitions as Recorded
from wassprop_gym.learning.noise.fit import LARGEST_RESIDUAL
from wassprop_gym.logs.log import Log, Rows
from wassprop_gym.logs.records import has_all

_JUMP = 8  # times the size that three in four residuals stay within
_UNDOING = 0.25  # minus a correlation at lag 1; white noise on slow states gives up to 0.5


class Steps(NamedTuple):
    """Steps between whole states, each with its episode, counted from 0, and its row in the file.

    `slack` bounds the rounding of `[state, action]`, and `next_slack` that of the next state.
    """

    states: Array
    actions: Array
    next_states: Array
    episodes: NDArray[np.int64]
    numbers: NDArray[np.int64]
    slack: Array
    next_slack: Array


class Transitions(NamedTuple):
    """Steps inside a system's domain: their rows in the file, `[x, u]`, and residuals.

    `errors` bound what the log's rounding did to each entry of the `residuals`.
    """

    numbers: NDArray[np.int64]
    inputs: Array
    residuals: Array
    errors: Array

    def jumps(self) -> NDArray[np.int64]:
        """Return the rows of the few steps that hold most of the variance, if there are such."""
        squares = np.square(self.residuals - np.median(self.residuals, axis=0)).sum(axis=1)
        far = squares > _JUMP**2 * np.quantile(squares, 0.75)
        return self.numbers[far & (squares[far].sum() > squares.sum() / 2)]

    def noisy_readings(self) -> dict[int, float]:
        """Return the coordinates that seem to be read with noise, and about its deviation.

        A reading's noise enters one residual, and the next with the other sign. So where a state
        moves little in a step, the covariance at lag 1 is minus the noise's variance. That counts
        if it is large, unlikely by chance, and more than the log's rounding explains.
        """
        if (count := len(self.residuals)) < 3:
            return {}
        centered = self.residuals - self.residuals.mean(axis=0)
        products, rounding = centered[1:] * centered[:-1], np.square(self.errors / 2).mean(axis=0)
        undone, by_chance = -products.mean(axis=0), 4 * products.std(axis=0) / np.sqrt(count)
        least = np.max([_UNDOING * centered.var(axis=0), by_chance, rounding], axis=0)
        return {int(i): float(np.sqrt(undone[i])) for i in np.flatnonzero(undone > least)}


def read_steps(log: Log) -> Steps:
    """Return every step whose states and action are known."""
    return Steps(*map(np.concatenate, zip(*_steps(log), strict=True)))


def read_recorded(log: Log) -> Recorded:
    """Return those steps as a fit takes them."""
    return _recorded(read_steps(log), log.angles)


def _recorded(steps: Steps, angles: tuple[int, ...] = ()) -> Recorded:
    return Recorded(steps.states, steps.actions, steps.next_states, steps.episodes, angles)


def read_transitions(log: Log, system: System) -> Transitions:
    """Return the residual of every known step that starts inside the domain."""
    blocks = (_residuals(steps, system, log) for steps in _delayed(_steps(log), system.delay))
    return Transitions(*map(np.concatenate, zip(*blocks, strict=True)))


def _steps(log: Log) -> Iterator[Steps]:
    last, count = None, -1
    for rows in log:
        fields: list[Any] = [
            rows.states,
            rows.actions,
            rows.numbers,
            rows.state_errors,
            rows.action_errors,
        ]
        before = [
            np.concatenate([old, new[:-1]])
            for old, new in zip(last or [field[:1] for field in fields], fields, strict=True)
        ]
        last, episodes = [field[-1:] for field in fields], count + np.cumsum(rows.starts)
        known, count = rows.linked & has_all(before[0]) & has_all(rows.states), episodes[-1]
        states, actions, numbers, *slack = (field[known] for field in before)
        yield Steps(
            states,
            actions,
            rows.states[known],
            episodes[known],
            numbers,
            np.hstack(slack),
            rows.state_errors[known],
        )


def _delayed(blocks: Iterator[Steps], delay: int) -> Iterator[Steps]:
    """Give each step the action that was sent `delay` steps before, or drop it if none is known."""
    if not delay:
        return blocks
    steps = Steps(*map(np.concatenate, zip(*blocks, strict=True)))
    now, dim = np.flatnonzero(ages_of(_recorded(steps)) >= delay), steps.states.shape[1]
    slack = np.hstack([steps.slack[now, :dim], steps.slack[now - delay, dim:]])
    fields: list[Any] = [field[now] for field in steps]
    return iter([Steps(*fields)._replace(actions=steps.actions[now - delay], slack=slack)])


def _residuals(steps: Steps, system: System, log: Log) -> Transitions:
    inside = in_domain(system, steps.states)
    fields: list[Any] = [field[inside] for field in steps]
    states, actions, following, _, numbers, slack, next_slack = fields
    residuals = system.residuals(states, actions, following)
    for row in np.flatnonzero(~(np.abs(residuals) < LARGEST_RESIDUAL).all(axis=1))[:1]:
        raise ValueError(
            f"{log.name}: row {numbers[row]}: the step from this row has the residual "
            f"{residuals[row]}; correct this row or the next, or give the scenario a domain "
            "on which the dynamics are finite"
        )
    inputs = np.hstack([states, actions])
    return Transitions(numbers, inputs, residuals, _max_change(system, inputs, slack) + next_slack)


def with_action_rounding(system: System, log: Log) -> System:
    """Add to the model's error how far the rounding of the log's actions may move a step.

    A system that was fitted to actions as coarse as these has that effect in its noise and error.
    """
    if not log.actions_rounded:
        return system
    slack = np.max([np.nan_to_num(rows.action_errors).max(axis=0) for rows in log], axis=0)
    fitted = getattr(system.report, "action_rounding", ())
    if len(fitted) == len(slack) and (slack <= np.multiply(fitted, 1.01)).all():
        return system
    if not (system.sensor or system.delay):
        largest = [_max_action_effect(system, rows) for rows in log]
        return system.with_noise(system.noise, np.max(largest, axis=0))
    # An action meets a state that its row does not show, so the bound is a function of the state.
    dim, count = system.state_dim, system.action_dim
    tape = Tape(dim + count, count)
    actions = map(add, tape.inputs[dim : dim + count], tape.inputs[dim + count :])
    moved = tape.finish(replay(system.graph, [*tape.inputs[:dim], *actions]))
    return system.with_noise(system.noise, parameter_error(moved, np.zeros(count), slack, None))


def _max_action_effect(system: System, rows: Rows) -> Array:
    inputs = np.hstack([rows.states, rows.actions])
    slack = np.hstack([np.zeros_like(rows.states), rows.action_errors])
    usable = in_domain(system, rows.states) & ~np.isnan(inputs).any(axis=1)
    changes = _max_change(system, inputs[usable], slack[usable])
    return np.asarray(changes.max(axis=0, initial=0.0).clip(max=LARGEST_RESIDUAL))


def _max_change(system: System, inputs: Array, slack: Array) -> Array:
    """Bound `|f(z) - f(inputs)|` for each output, over `|z - inputs| <= slack`."""
    if not slack.any():
        return np.zeros((len(inputs), system.state_dim))
    low, high = enclose(system.graph, inputs - slack, inputs + slack)
    values = system(*np.hsplit(inputs, [system.state_dim]))
    return np.asarray(np.fmin(np.maximum(high - values, values - low), np.inf))
