"""`learn_system`: explore a simulator in rounds, each under a better guard than the last."""

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from wassprop_gym._base.checks import as_count
from wassprop_gym._base.progress import progress_bar
from wassprop_gym.dynamics.system import System
from wassprop_gym.learning.exploration.explorer import Explorer
from wassprop_gym.learning.exploration.proposals import Controller
from wassprop_gym.learning.exploration.regulator import fit_near_start
from wassprop_gym.learning.exploration.shielding import first_shield
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit, Setting, fit_transitions
from wassprop_gym.learning.model.transitions import HELD_OUT_SHARE, fewest_transitions
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.wrappers.worlds import FromEnv

_FIRST_ROUNDS = (0.05, 0.15, 0.4)  # the share of the steps at which each ends


def learn_fit(
    simulator: Simulator,
    policy: Controller | None = None,
    steps: int = 20000,
    seed: int = 0,
    report: Callable[[int, int], None] = lambda done, total: None,
) -> Fit:
    """Explore and fit. The last episodes are held out, so nothing that is fitted has seen them."""
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", 0)
    if policy is not None and not callable(policy):
        raise TypeError(f"policy must be a function from a state to an action, got {policy!r:.80}")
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
    return fit_transitions(collected[:fitted], collected[fitted:], setting)


def learn_system(
    env: gym.Env[Any, Any],
    spec: ReachAvoid | FromEnv | None = None,
    *,
    state: Callable[[Any], Any] | FromEnv | None = None,
    policy: Controller | None = None,
    steps: int = 20000,
    seed: int = 0,
    options: dict[str, Any] | None = None,
    angles: Iterable[int] | None = None,
    progress: bool = True,
) -> System:
    """Explore a simulator for `steps` steps, and return a `System` fitted as by `fit_system`.

    Only `reset` and `step` are called, and **the exploration is not safe**: it violates `spec`, at
    which an episode ends. So `spec` says where the model must be good. `state` is as in
    `SafetyShield`. `policy`, from a state to an action, drives some of the episodes, with noise.
    `options` go to every `reset`, and `seed` to the first; the same seed gives the same system.
    """
    simulator = Simulator(env, spec, state, angles, options)
    if not progress:
        return learn_fit(simulator, policy, steps, seed).system
    with progress_bar("learning") as report:
        return learn_fit(simulator, policy, steps, seed, report).system
