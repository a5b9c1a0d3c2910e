"""`fit_system`: the model that suits recorded steps, be they states or mere readings."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.model.fit import Fit, Setting, fit_transitions
from wassprop_gym.learning.model.history import ages_of, dead_time, delayed, forecast_errors
from wassprop_gym.learning.model.readings import fit_readings
from wassprop_gym.learning.model.transitions import (
    HELD_OUT_SHARE,
    Transitions,
    read_transitions,
    with_enough_episodes,
)

_FEW = 1000  # steps, among which something hidden may pass for noise
# Logs of the factors by which held-out errors must shrink:
_FOR_A_DELAY = 0.03
_FOR_A_SENSOR = -0.02  # where something is seen to be hidden; a sensor's model has white residuals
_FOR_A_GUESS = 0.7  # for a sensor, where the map may merely fit badly


def _conditions(steps: Transitions, length: int | None) -> tuple[str, ...]:
    drawn = "The episode is drawn as the recorded ones were: plant, starts, controller, length."
    if length is not None:
        return drawn, (
            f"The data are a few long runs, so they were cut into stretches of {length} step(s), "
            'and "episode" here means one such stretch. The held-out ones were drawn at random, '
            "left out of the fit, and used to measure it. Stretches of one run depend on each "
            "other, which makes the claim approximate."
        )
    if len(steps) < 2 * len(np.unique(steps.episodes)):
        return drawn, (
            "Most episodes have a single step, so the claim is for one step, and the chances of a "
            "run's steps add up. If the rows were shuffled or interleaved, label their episodes."
        )
    return (drawn,)


def _fit_states(steps: Transitions, names: Sequence[str], delay: int) -> Fit:
    steps, length = with_enough_episodes(delayed(steps, delay))
    aside, setting = steps.pick_episodes(HELD_OUT_SHARE), Setting(_conditions(steps, length))
    return fit_transitions(steps[~aside], steps[aside], setting._replace(names=names, delay=delay))


def _with_delay(fit: Fit, steps: Transitions, names: Sequence[str], delay: int) -> Fit:
    """Return the better of `fit` and one to the actions of `delay` rows before."""
    with contextlib.suppress(ValueError):  # too few steps are left
        later, floor = _fit_states(steps, names, delay), 1e-6 * steps.changes.std(axis=0) + 1e-300
        before, after = (np.log(each.system.report.rms + floor).sum() for each in (fit, later))
        return later if before - after > _FOR_A_DELAY else fit
    return fit


def _with_sensor(fit: Fit, steps: Transitions, names: Sequence[str], waited: int) -> Fit:
    """Return the better of `fit` and a model that takes the rows for readings."""
    system, found = fit.system, fit.diagnosis
    assert found is not None
    doubted = found.abrupt | found.misfit | found.remembers | (found.random & (len(steps) < _FEW))
    poor = found.hidden if found.hidden.any() else doubted
    labels, length = with_enough_episodes(steps)
    aside, conditions = labels.pick_episodes(HELD_OUT_SHARE), _conditions(labels, length)
    if not (
        poor.any() and (other := fit_readings(steps, labels, aside, waited, names, conditions))
    ):
        return fit

    def step(states: Array, actions: Array) -> Array:
        return system(np.nan_to_num(states).clip(system.low, system.high), actions)

    shifted, judged = delayed(steps, system.delay), aside[ages_of(steps) >= system.delay]
    gain = np.mean((forecast_errors(step, shifted.states, shifted, judged) - other[1])[poor])
    return other[0] if gain > (_FOR_A_SENSOR if found.hidden.any() else _FOR_A_GUESS) else fit


def fit_recorded(steps: Transitions, names: Sequence[str] | None = None) -> Fit:
    """Take the rows for whole states; then try a delay, and a sensor if something may be hidden."""
    names = names or [f"x[{i}]" for i in range(steps.states.shape[1])]
    with threadpool_limits(1):
        fit = _fit_states(steps, names, 0)
        if waited := dead_time(steps):
            fit = _with_delay(fit, steps, names, waited)
        fit = _with_sensor(fit, steps, names, waited)
    if not (delay := fit.system.delay):
        return fit
    report, finding = fit.system.report, f"An action takes effect {delay} step(s) after it is sent."
    report = replace(report, findings=(*report.findings, finding))
    return fit._replace(system=fit.system.as_estimate(report))


def fit_system(
    states: ArrayLike,
    actions: ArrayLike | None,
    next_states: ArrayLike,
    *,
    episodes: ArrayLike | None = None,
    angles: Iterable[int] | None = None,
) -> System:
    """Fit a `System` to recorded transitions, with a bound on its error.

    The rows may be whole states, or noisy, partial or delayed readings in the order of time. Record
    them under a controller that you trust, with some random variation in its actions. Every bound
    that rests on the result is an estimate.

    Args:
        states: The state or reading before each step, one in each row. At least 100 rows are
            needed, and more for a large state.
        actions: The action of each step, or None for a system without actions.
        next_states: The state or reading after each step.
        episodes: An episode's label for each row. With None, an episode ends wherever a row does
            not start where the last one ended. Shuffled rows, as from a replay buffer, then give a
            claim for one step only.
        angles: The coordinates that are angles, in radians. With None, they are those that are seen
            to wrap by a full turn.

    Returns:
        The fitted system. Its `report` is a `FitReport`, which says what the fit claims. If the
        rows were readings it has a `sensor`, and if actions take effect late it has a `delay`.

    Raises:
        ValueError: If the arrays do not match, if there are too few rows, or if a coordinate of the
            action never varies.

    Notes:
        **From whole states.** If the state and the action determine the next state up to noise, the
        result has these parts:

        - `f` is a linear map, plus products of the state, the action and their sines, which are
          added while held-out episodes improve. Up to 16 tanh units are added where the products
          miss by over 1% of a step. It is then pruned to at most 40 terms, since each term slows a
          shield.
        - `error(x, u)` covers twice what `f` misses, and is scaled to cover every held-out episode.
          It is least where the fit is best, and grows smoothly in the directions in which the
          misses grew. For a noisy coordinate it covers the pruned terms and two standard errors of
          the fit.
        - `noise` is a shaped ball, over the coordinates whose residual cannot be predicted from the
          state, the action or the previous step. Its radius is estimated from projections onto
          lines, which is tighter than `fit_noise` and has no guarantee. A deterministic system gets
          no noise.
        - `domain` is the box around the data, and leaving it counts as a violation. A face moves
          inward past a place where the model fails, such as a joint's stop.

        Where there are no data, the error is as wide as the domain, so nothing is certified there.
        That is so:

        - where coordinates that moved together in the data have come apart, and for actions beyond
          those tried;
        - in a gap of over a tenth of the range of one coordinate of the state or the action, such
          as a motor's untried dead zone;
        - in a hole of state and action together, such as the inside of a ring. A hole counts if
          some point of it is farther from the data than a tenth of their range, and than three
          times the distance that held-out steps keep from the fitted ones. Holes are sought at
          random points, in all coordinates and in each pair, and up to 32 balls cover them, the
          largest first.

        If `f` is not linear in the actions, it clips them a fifth of their range beyond those that
        were tried. A monitor then needs no limits on the actions.

        **From noisy or partial readings.** Examples are an encoder's position alone, and a tank's
        level that moves less in a step than its sensor's noise. Monitors and shields then take the
        same readings. A monitor needs no `initial`. For a promise from the first step, give a
        shield an `initial` that says how fast the machine may be moving. The result has these
        parts:

        - `delay` is the number of latest actions that tell nothing of the next reading, up to 19.
          Of delays that explain the readings equally well, the least is taken. A system whose whole
          state is read exactly gets a delay and no sensor.
        - The state begins with the true values of what is read, so write regions with `dims`. Up to
          six more coordinates are their changes per step, such as `position_change`. One is added
          if it improves forecasts of up to 16 steps by a tenth.
        - `f` is linear. Subspace identification (SSARX), which also holds under feedback, gives a
          first model, and the Kalman filter's likelihood refines it.
        - If the readings hold the whole state and the plant bends, `f` is a polynomial instead. Its
          terms are products of up to three inputs, powers up to the fifth, and `x |x|`. They are
          chosen and fitted to make the filter's innovations least. The polynomial is taken if its
          held-out forecasts beat the linear map's.
        - `noise` and `sensor.noise` each have one Gaussian, chosen by that likelihood, with as much
          process noise as the readings leave plausible. The radius is the distance of the
          innovations (each reading less its forecast) from a Gaussian.
        - `error` bounds the part of the innovations that is correlated in time, plus two standard
          errors of the fit, or three for a polynomial. It must pass the assumption test on held-out
          rows. An action that was not tried is never certified.
        - `domain` is the box around the estimated states, wider by a tenth on each side. It is also
          the default start. The model is taken to hold in the corners of that box too, where
          there may be no data. But a polynomial certifies nothing where coordinates that moved
          together in the data, such as two coupled levels, have come apart. Such a model serves
          monitors; for a shield, record a log in which the coordinates vary independently.

        This second model is taken only if its held-out forecasts beat those of the first. It is not
        tried for a reading of more than eight numbers, for episodes of fewer than about six steps,
        for an angle that goes all the way round, or for readings with a hole.

    Example:
        >>> import numpy as np, wassprop_gym as wp
        >>> rng = np.random.default_rng(0)
        >>> x, u = rng.uniform(-1, 1, (2, 500, 1))
        >>> system = wp.fit_system(x, u, 0.9 * x + 0.1 * u + rng.normal(0, 0.001, x.shape))
        >>> system([0.5], [0.5]).round(2).tolist(), system.report.noise.round(3).tolist()
        ([0.5], [0.001])
    """
    return fit_recorded(read_transitions(states, actions, next_states, episodes, angles)).system
