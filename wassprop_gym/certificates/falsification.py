"""Search for a start and a noise that break a specification. Only `confirm` decides."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.attack import Attack, costs
from wassprop_gym.certificates.counterexample import (
    Counterexample,
    centers,
    confirm,
    least_chance,
)
from wassprop_gym.certificates.runs import Simulator, decisive, robustness
from wassprop_gym.distributions import AmbiguityBall, around_zero
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.hidden.products import parts_of
from wassprop_gym.dynamics.system import first_draw
from wassprop_gym.methods.task import Start
from wassprop_gym.regions import Box

_MOST_RUNS = 2**20
_TRIAL_WORK = 4e7  # operations, for one batch of trials
_WORK_PER_SECOND = 5e8  # roughly
_CARE = 3, 12  # the cost of a run that counts, in trials: for a map, and for an ODE
_ROUNDS = 4  # of the search in a box
_KICK_CHANCES = (1.5, 4.0)  # as multiples of `max_risk`
_RAREST = 1e-12


class Lead(NamedTuple):
    """A run under the mean noise. At its critical `step` it has this `margin` and `gradient`."""

    states: Array
    margin: float
    step: int
    gradient: Array


def _trials(simulator: Simulator) -> int:
    return int(np.clip(_TRIAL_WORK / simulator.work, 24, 1024))


def _scores(simulator: Simulator, inputs: Array) -> Array:
    return robustness(simulator.run(inputs).measures, bool(simulator.task.spec.reach))


def _under_mean_noise(simulator: Simulator, starts: Array) -> Array:
    inputs = np.tile(
        simulator.task.system.noise.center.mean, (len(starts), simulator.task.steps + 1, 1)
    )
    inputs[:, 0] = starts
    return inputs


def worst_start(simulator: Simulator, box: Array, time_left: Callable[[], float]) -> Array:
    """Try corners and points of the rows `[low, high]`, and then ever nearer to the worst."""
    rng, count = np.random.default_rng(0), _trials(simulator)
    axes = np.flatnonzero(box[0] < box[1])
    if 2 ** len(axes) <= 2 * count:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(axes))))
    else:
        corners = rng.integers(0, 2, (count, len(axes)))
    shares = np.vstack([np.full(len(axes), 0.5), corners, rng.random((count, len(axes)))])
    for turn in range(_ROUNDS if len(axes) else 1):
        starts = np.tile(box[0], (len(shares), 1))
        starts[:, axes] += shares * np.ptp(box, axis=0)[axes]
        scores = _scores(simulator, _under_mean_noise(simulator, starts.clip(*box)))
        best, start = shares[scores.argmin()], starts[scores.argmin()]
        if time_left() <= 0:
            break
        shares = np.vstack([best, best + 0.4 ** (turn + 1) * rng.normal(size=(count, len(axes)))])
        shares = shares.clip(0, 1)
    return np.asarray(start.clip(*box))


def follow_lead(simulator: Simulator, start: Array) -> Lead:
    """Run from a start, and differentiate the measure that decides, by finite differences."""
    runs, seeks = (
        simulator.run(_under_mean_noise(simulator, start[None])),
        simulator.task.spec.reach,
    )
    step, column = decisive(runs.measures[0], bool(seeks))
    state, margin = runs.states[0, step], runs.measures[0, step, column]
    size = abs(margin) if np.isfinite(margin) else 0.0
    sizes = 1e-6 * (np.abs(state) + 1e-3 * (np.abs(state).max() + size) + 1e-9)
    near = np.vstack([state + np.diag(sizes), state])
    values = simulator.measure(step, simulator.paths(step, near, simulator.flow)[0])[:, column]
    gradient = np.nan_to_num((values[:-1] - values[-1]) / sizes, posinf=0.0, neginf=0.0)
    return Lead(runs.states[0], margin, step, gradient)


def _adjoints(simulator: Simulator, lead: Lead) -> Array:
    """Return how the lead's margin falls with the state at each step. Later ones repeat it."""
    task, adjoints = simulator.task, np.tile(-lead.gradient, (len(lead.states), 1))
    slopes = linearize(task.system.graph, np.hstack([lead.states[:-1], task.plan])[: lead.step])[1]
    for step in range(lead.step - 1, -1, -1):
        adjoints[step] = np.nan_to_num(adjoints[step + 1] @ slopes[step]).clip(-1e100, 1e100)
    return adjoints


def _pushes(ball: AmbiguityBall, adjoints: Array) -> Array:
    """Return the shifts that use up the ball's budget, and move furthest along each adjoint."""
    if len(parts := parts_of(ball)) > 1:
        return np.hstack([_pushes(part, adjoints[:, place]) for place, part in parts])
    directions = adjoints / (np.abs(adjoints).max(axis=1, keepdims=True) + 1e-300)
    directions = (directions if ball.shape is None else directions @ ball.shape) * (ball.spread > 0)
    pushes = directions / np.maximum(costs(ball, directions), 1e-9)[:, None] * (1 - 1e-7)
    return np.asarray(np.nan_to_num(pushes))


def _kicks(ball: AmbiguityBall, pushes: Array, adjoints: Array, chance: float) -> Array:
    """Stretch pushes that happen with this chance. Of a product, keep the part that does most."""
    parts, kicks = parts_of(ball), np.zeros(pushes.shape)
    best = np.argmax([(pushes * adjoints)[:, place].sum(axis=1) for place, _ in parts], axis=0)
    for index, (place, part) in enumerate(parts):
        kicks[best == index, place] = pushes[best == index, place] / chance ** (1 / part.order)
    return kicks


def _attacks(simulator: Simulator, initial: Start, lead: Lead, most: int) -> Iterator[Attack]:
    """Yield the centres; a steady push; and rare kicks, at the best step or at any step."""
    task, noise, trials = simulator.task, simulator.task.system.noise, _trials(simulator)
    adjoints, sure = _adjoints(simulator, lead), np.ones(len(lead.states))
    pushes, still = _pushes(noise, adjoints), np.zeros(adjoints.shape)
    if isinstance(initial, Box):
        begin, still[0] = first_draw(task.system) or around_zero(len(still[0])), lead.states[0]
    else:
        begin = initial
    pushes[0] = _pushes(begin, adjoints[:1])[0]
    plain = int(max(min(20 / max(task.max_risk, _RAREST), most / 8), trials))
    yield Attack(still, sure, plain)
    if not pushes.any():
        return
    yield Attack(still + pushes, sure, plain)
    effects, rows = (pushes * adjoints).sum(axis=1), np.arange(len(sure))
    effects[0] *= not isinstance(initial, Box)
    plans = [(pushes, rows == effects.argmax())]
    if task.steps > 1 and pushes[1:].any():
        alike = np.vstack([pushes[0], np.tile(pushes[1 + effects[1:].argmax()], (task.steps, 1))])
        strong = (rows > 0) & (rows <= lead.step + 1) & (effects >= 0.5 * effects[1:].max())
        plans += [(pushes, strong), (alike, rows > 0)]
    for (shifts, kicked), factor in itertools.product(plans, _KICK_CHANCES):
        chance = min(max(factor * task.max_risk, _RAREST) / max(kicked.sum(), 1), 1.0)
        chances = np.where(kicked, chance, 1.0)
        kicks = _kicks(noise, shifts, adjoints, chance)
        kicks[0] = _kicks(begin, shifts[:1], adjoints[:1], chance)[0]
        yield Attack(still + np.where(chances[:, None] < 1, kicks, shifts), chances, trials)


def _enough_runs(simulator: Simulator, attack: Attack, rate: float, most: int) -> int:
    """Return how many runs would show a rate a little below this one to be too high, or 0."""
    for runs in (2**power for power in range(6, 21) if 2**power <= most):
        expected = runs * rate - 2 * np.sqrt(runs * rate * (1 - rate))
        if attack.weight * least_chance(max(int(expected), 0), runs) > simulator.task.max_risk:
            return int(min(2 * runs, most))
    return 0


def refute(
    simulator: Simulator, initial: Start, lead: Lead, time_left: Callable[[], float]
) -> tuple[Attack, Counterexample] | None:
    """Try each attack around a lead on a few runs, and count on fresh runs if it looks good."""
    task, start = simulator.task, lead.states[0]
    if simulator.flow and task.steps and not task.spec.violated(start, 0, task.system.angles):
        is_lost = not np.isfinite(task.system.error_at(start, task.plan[0])).all()
        if is_lost:  # No run could count.
            return None
    laws = centers(initial, task.system)
    work = _WORK_PER_SECOND * np.clip(time_left() / 4, 1, 60) / _CARE[simulator.flow is not None]
    most = int(np.clip(work / simulator.work, 128, _MOST_RUNS))
    for attack in _attacks(simulator, initial, lead, most):
        scores = np.concatenate([_scores(simulator, inputs) for inputs in attack.sample(*laws)])
        if runs := _enough_runs(simulator, attack, float((scores < 0).mean()), most):
            counted = replace(attack, runs=runs + (runs == attack.runs))
            if found := confirm(simulator, initial, counted):
                return counted, found
        if time_left() <= 0:
            break
    return None
