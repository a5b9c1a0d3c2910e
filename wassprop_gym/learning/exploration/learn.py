"""Fit a bounded error: explore a simulator in rounds, each under a better guard than the last."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wassprop_gym.learning.exploration.area import Area, area_of
from wassprop_gym.learning.exploration.explorer import Explorer
from wassprop_gym.learning.exploration.proposals import Controller
from wassprop_gym.learning.exploration.regulator import LinearFit, fit_near_start
from wassprop_gym.learning.exploration.shielding import first_fit, first_shield
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.exploration.tour import Tour
from wassprop_gym.learning.model.fit import Fit, Setting, fit_transitions
from wassprop_gym.learning.model.transitions import HELD_OUT_SHARE, fewest_transitions

_FIRST_ROUNDS = (0.05, 0.15, 0.4)  # the share of the steps at which each ends
_SECOND_FIT = 0.5  # and that at which a tour gets a better model
_WELL_COVERED = 0.7  # the share of its area with which a plant needs no tour
_FALLING = 1.03  # the growth in a step above which a plant must be balanced


class Explored(NamedTuple):
    """A fit, and whether tours gave some of its data."""

    fit: Fit
    toured: bool


def _needs_tour(area: Area, linear: LinearFit) -> bool:
    """A tour holds its actions, and so cannot balance. Such a plant travels with its regulator."""
    poles = np.linalg.eigvals(linear.A[np.ix_(~area.places, ~area.places)])
    return area.covered < _WELL_COVERED and bool((np.abs(poles) < _FALLING).all())


def learn_fit(
    simulator: Simulator,
    policy: Controller | None,
    steps: int,
    seed: int,
    report: Callable[[int, int], None],
    gives_up: bool = False,
    touring_steps: int = 0,
) -> Explored:
    """Explore and fit. The last episodes are held out, so nothing that is fitted has seen them.

    If it `gives_up`, a first fit that has no shield is a `ValueError`. Given `touring_steps`, a
    plant whose first data cover little of its area is driven all over it, for so many steps in all.
    """
    simulator.forget()
    needed = fewest_transitions(len(simulator.reset(seed)) + len(simulator.low))
    if steps < 2 * needed:
        raise ValueError(
            f"too few transitions: steps={steps}, but this environment needs at least {2 * needed}"
        )
    rng = np.random.default_rng([seed, 1])  # not the stream that the environment draws from
    explorer = Explorer(simulator, policy, steps, rng, report)
    for share in _FIRST_ROUNDS:
        explorer.run_until(max(share * steps, 1.2 * needed))
        explorer.fit = linear = fit_near_start(simulator.transitions(), simulator)
    first = first_fit(simulator)
    explorer.shield = None if first is None else first_shield(first, simulator)
    if gives_up and explorer.shield is None:
        raise ValueError("a first fit has no shield")
    area = area_of(first, simulator.spec) if first and touring_steps else None
    if first and area and _needs_tour(area, linear):
        steps = touring_steps
        explorer.tour, explorer.steps = Tour(first, area, simulator), steps
        explorer.run_until(_SECOND_FIT * steps)
        explorer.tour = Tour(first_fit(simulator) or first, area, simulator)
    explorer.run_until((1 - HELD_OUT_SHARE) * steps)
    fitted = len(simulator.rows)
    explorer.run_until(steps)
    condition = (
        "The episode is drawn as the held-out ones were: the same simulator and starts, exploring "
        f"actions{' (some under the shield of a first fit)' * (explorer.shield is not None)}, "
        f"and at most {explorer.longest} steps. For other policies and longer episodes "
        "the error has a margin, and the assumption test watches it."
    )
    setting = Setting((condition,), simulator.fixed_spec, simulator.all_actions)
    collected = simulator.transitions()
    fit = fit_transitions(collected[:fitted], collected[fitted:], setting)
    labelled = replace(fit.system.report, covers=simulator.covers)
    return Explored(fit._replace(system=fit.system.as_estimate(labelled)), bool(explorer.tour))
