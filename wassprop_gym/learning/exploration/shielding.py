"""Collect under the real shield of a first model, since a shield changes the states visited."""

import warnings

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.learning.exploration.simulator import Simulator
from wassprop_gym.learning.model.fit import Fit, Setting, fit_transitions
from wassprop_gym.learning.model.transitions import HELD_OUT_SHARE, with_enough_episodes
from wassprop_gym.regions import ReachAvoid
from wassprop_gym.runtime.shield import Shield

_PATIENCE = 100_000  # nodes times steps of look-ahead in one episode, which bounds its time
_SEARCH = 100  # what it costs, in plans, to replace an action that has several coordinates


def first_fit(simulator: Simulator) -> Fit | None:
    """Fit the steps so far, unless they are too few or the state lacks a coordinate."""
    steps, spec = with_enough_episodes(simulator.transitions())[0], simulator.fixed_spec
    aside, setting = steps.pick_episodes(HELD_OUT_SHARE), Setting((), spec, simulator.all_actions)
    try:
        fit = fit_transitions(steps[~aside], steps[aside], setting)
    except ValueError:
        return None
    return None if fit.system.report.undetermined else fit


def first_shield(fit: Fit, simulator: Simulator) -> Shield | None:
    """Shield a first fit, unless it has no backup."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return Shield(
                fit.system,
                simulator.fixed_spec or ReachAvoid(),
                actions=simulator.actions,
                backup="auto",
                horizon="auto",
            )
    except ValueError:
        return None


class ShieldedEpisode:
    """The shield's choices, until its plans have taken long or have often failed."""

    def __init__(self, shield: Shield) -> None:
        graphs = filter(None, (shield.system.graph, shield.system.error))
        self._size = sum(len(graph.nodes) for graph in graphs)
        self._shield, self._patience = shield, _PATIENCE

    def filter(self, state: Array, proposal: Array) -> Array | None:
        if self._patience <= 0:
            return None
        with warnings.catch_warnings(action="ignore"):
            report = self._shield.reset(state)
            action = np.array(self._shield.filter(proposal), dtype=float, ndmin=1)
        self._patience -= self._size * (report["lookahead"] + 2)
        if not report["certified"]:
            self._patience -= _PATIENCE // 10
        if len(action) > 1 and not np.allclose(action, proposal):
            self._patience -= _SEARCH * self._size * (report["lookahead"] + 2)
        return action
