"""Simulate a task, and tell how clearly each run meets or fails its specification."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.deviation import Deviation
from wassprop_gym.dynamics.flows.flow import MOST_SUBSTEPS, Flow
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph, has_jumps
from wassprop_gym.dynamics.system import System
from wassprop_gym.hazards.clearance import AT_STEP, IN_FLOW, IN_TARGET, SHARE, Clearances
from wassprop_gym.methods.task import Task

_ROUNDING = 1e-11  # of the largest coordinate
_NUDGE = 1e-13  # likewise: enough to move a state off a threshold
_DISTRUST = 10.0  # of the difference between two computations of one run


class Runs(NamedTuple):
    """A row for each run, and in it one for each step from 0. `measures` are of `Clearances`."""

    states: Array
    measures: Array


class Simulator:
    """Runs the task of a `plant` under its `policy`, or else under the task's plan."""

    def __init__(self, task: Task, plant: System, policy: Graph | None) -> None:
        self.task, self.plant, self.policy, self.flow = task, plant, policy, plant.flow
        self.measure = Clearances(task.hazards)

    @property
    def work(self) -> float:
        """Roughly the operations of one run."""
        chords = self.flow.substeps if self.flow else 0
        return (self.task.steps + 1) * (len(self.task.system.graph.edges) + 200.0 * (1 + chords))

    def actions(self, step: int, states: Array) -> Array:
        if self.policy is None:
            return np.tile(self.task.plan[step], (len(states), 1))
        return evaluate(self.policy, states)

    def paths(self, step: int, states: Array, flow: Flow | None) -> tuple[Array, Array, Array]:
        """Return each state with its waypoints, where the step ends, and the rows `[x, u]`."""
        if step == self.task.steps:
            return states[:, None], states, states[:0]
        rows = np.hstack([states, self.actions(step, states)])
        if flow is None:
            return states[:, None], evaluate(self.plant.graph, rows), rows
        later = evaluate(flow.states, rows).reshape(len(rows), flow.substeps, -1)
        return np.concatenate([states[:, None], later], axis=1), later[:, -1], rows

    def run(self, inputs: Array, flow: Flow | None = None, nudge: float = 0.0) -> Runs:
        """`inputs` holds, for each run, the start and then each step's noise."""
        flow, (count, length, dim) = flow or self.flow, inputs.shape
        runs = Runs(inputs.copy(), np.empty((count, length, 4)))
        for step in range(length):
            states = runs.states[:, step]
            if nudge:
                states = states + nudge * np.linspace(1, 1.618, dim) * (np.abs(states) + 1e-200)
            paths, ends, _ = self.paths(step, states, flow)
            runs.measures[:, step] = self.measure(step, paths)
            if step + 1 < length:
                runs.states[:, step + 1] += ends
        return runs

    @functools.cached_property
    def finer_flow(self) -> Flow | None:
        if (flow := self.flow) is None:
            return None
        substeps = min(8 * flow.substeps, 2 * MOST_SUBSTEPS) if flow.is_exact else 2 * flow.substeps
        return replace(flow, substeps=substeps)

    @functools.cached_property
    def _deviation(self) -> Deviation:
        return Deviation(self.task, self.plant, self.policy, self.finer_flow)

    def run_with_care(self, inputs: Array) -> Runs:
        """Return runs of the `finer_flow`, whose measures all err in favour of the specification.

        Each run is computed again with its states moved by more than their rounding, and a measure
        is raised by a multiple of the difference. If the run still fails, the measure is also
        raised by all that the sure errors of its steps can add up to.
        """
        runs = self.run(inputs, self.finer_flow)
        nudges = (_NUDGE, -_NUDGE) if has_jumps(self.task.system.graph) else (_NUDGE,)
        apart = np.zeros(runs.measures.shape)
        for nudge in nudges:
            other = self.run(inputs, self.finer_flow, nudge).measures
            apart = np.maximum(
                apart, np.where(other == runs.measures, 0, abs(other - runs.measures))
            )
        allowance = _DISTRUST * apart + _ROUNDING * abs(runs.states).max(axis=2, keepdims=True)
        allowance[..., SHARE] = 0.0
        measures = runs.measures + allowance
        fails = robustness(measures, bool(self.task.spec.reach)) < 0
        measures[fails] = self._with_sure_errors(runs.states[fails], measures[fails])
        return runs._replace(measures=measures)

    def _with_sure_errors(self, states: Array, measures: Array) -> Array:
        """Once every run has surely violated, nothing is claimed of the later steps."""
        violated = measures[:, 0, AT_STEP] < 0
        for step, (in_flow, at_end) in enumerate(self._deviation(states, measures[..., SHARE])):
            measures[:, step, IN_FLOW] += in_flow
            measures[:, step + 1, [AT_STEP, IN_TARGET]] += at_end[:, None]
            violated |= (measures[:, step, IN_FLOW] < 0) | (measures[:, step + 1, AT_STEP] < 0)
            if violated.all():
                measures[:, step + 1, IN_FLOW] = measures[:, step + 2 :, :SHARE] = np.inf
                break
        return measures


def robustness(measures: Array, seeks: bool) -> Array:
    """Return a number for each run that is negative if it fails. A NaN is no failure.

    If the run `seeks` a target, it succeeds by being in one with no violation up to then.
    """
    known = np.fmin(measures, np.inf)
    clear = known[..., AT_STEP].copy()
    clear[:, 1:] = np.minimum(clear[:, 1:], known[:, :-1, IN_FLOW])
    so_far = np.minimum.accumulate(clear, axis=1)
    return np.asarray(np.minimum(so_far, known[..., IN_TARGET]).max(1) if seeks else so_far[:, -1])


def decisive(measures: Array, seeks: bool) -> tuple[int, int]:
    """Return the step and the column of the measure at which one run fails, or is most at risk.

    Noise adds up, so a later margin is worth less than an early one.
    """
    value, columns = robustness(measures[None], seeks)[0], [AT_STEP, IN_FLOW, *[IN_TARGET] * seeks]
    if value > 0 and not seeks:
        scores = measures[:, columns] / np.sqrt(np.arange(len(measures)) + 0.1)[:, None]
    else:
        scores = np.abs(measures[:, columns] - value)
    step, place = np.unravel_index(np.fmin(scores, np.inf).argmin(), scores.shape)
    return int(step), columns[place]
