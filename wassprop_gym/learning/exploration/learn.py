"""Fit a bounded error: explore a simulator in rounds, each under a better guard than the last."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wassprop_gym.learning.exploration.explorer import Explorer
from wassprop_gym.learning.exploration.proposals import Controller
from wassprop_gym.learning.exploration.regulator import fit_near_start
from wassprop_gym.learning.exploration.shielding import first_shield
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit, Setting, fit_transitions
from wassprop_gym.learning.model.transitions import HELD_OUT_SHARE, fewest_transitions

_FIRST_ROUNDS = (0.05, 0.15, 0.4)  # the share of the steps at which each ends


def learn_fit(
    simulator: Simulator,
    policy: Controller | None,
    steps: int,
    seed: int,
    report: Callable[[int, int], None],
    gives_up: bool = False,
) -> Fit:
    """Explore and fit. The last episodes are held out, so nothing that is fitted has seen them.

    If it `gives_up`, a first fit that has no shield is a `ValueError`.
    """
    needed = fewest_transitions(len(simulator.reset(seed)) + len(simulator.low))
    if steps < 2 * needed:
        raise ValueError(
            f"too few transitions: steps={steps}, but this environment needs at least {2 * needed}"
        )
    rng = np.random.default_rng([seed, 1])  # not the stream that the environment draws from
    explorer = Explorer(simulator, policy, steps, rng, report)
    for share in _FIRST_ROUNDS:
        explorer.run_until(max(share * steps, 1.2 * needed))
        explorer.fit = fit_near_start(simulator.transitions(), simulator)
    explorer.shield = first_shield(simulator)
    if gives_up and explorer.shield is None:
        raise ValueError("a first fit has no shield")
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
    return fit._replace(system=fit.system.as_estimate(labelled))
