"""Choose the substeps of an ODE for the states that one problem meets."""

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.flows.flow import Flow
from wassprop_gym.dynamics.flows.ode import slight_errors
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.system_arguments import noise_scale
from wassprop_gym.methods.task import Task

_RUNS = 6
_MOST_ROWS = 200
_UNSTABLE = 4  # times too few substeps
_SPREAD_SHARE = 1e-3  # an error that is slight beside the distance between runs
_RANGE_SHARE = 4e-3  # a margin that is slight beside the range of a coordinate
_CHORD_SHARE = 0.04, 0.01  # likewise, a short chord; an exact step's chords cost little


def _survey(task: Task, flow: Flow, policy: Graph | None) -> tuple[Array, Array]:
    """Return rows `[x, u]` of a few runs, and for each the distance between the runs there."""
    initial, dim = task.initial, task.system.state_dim
    reach = initial.spread + np.sqrt(np.diagonal(initial.center.covariance))
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (_RUNS // 2, dim))
    states, rows = initial.center.mean + np.nan_to_num(reach) * np.vstack([signs, -signs]), []
    for action in task.plan:
        actions = np.tile(action, (_RUNS, 1)) if policy is None else evaluate(policy, states)
        rows.append(np.hstack([states, actions]))
        states = evaluate(flow.step, rows[-1]) + task.system.noise.center.mean
    runs = np.array(rows)[:: 1 + len(rows) * _RUNS // _MOST_ROWS]
    spreads = np.nan_to_num(np.ptp(runs[..., :dim], axis=1)).repeat(_RUNS, axis=0)
    flat = runs.reshape(-1, runs.shape[2])
    inside = (flat[:, :dim] >= task.system.low) & (flat[:, :dim] <= task.system.high)
    kept = inside.all(axis=1) & (np.abs(flat) < 1e50).all(axis=1)
    return flat[kept], spreads[kept]


def with_fitted_substeps(task: Task, plant: System, policy: Graph | None) -> System:
    """Return the plant with substeps that leave slight errors along runs from the task's start."""
    if plant.flow is None or plant.flow.fixed or not task.steps:
        return plant
    flow = plant.flow
    while True:  # Runs with too few substeps explode, and say nothing of the states after that.
        rows, spreads = _survey(task, flow, policy)
        needed = flow.stable_substeps(rows)
        if not (unstable := needed[needed > _UNSTABLE * flow.substeps]).size:
            break
        if unstable[0] > _UNSTABLE * flow.most_substeps:
            return settled(plant)  # It is too stiff, whatever the substeps.
        flow = flow.with_substeps(unstable[0])
    if not len(rows):
        return plant
    noise, dim = noise_scale(plant.noise), plant.state_dim
    errors, strides = slight_errors(plant.flow, rows, noise)
    ranges = np.ptp(rows[:, :dim], axis=0) + np.nan_to_num(strides).max(axis=0) + 10 * noise
    margins = _RANGE_SHARE * ranges if task.checks_between else np.full(dim, np.inf)
    least = needed.max()
    if task.checks_between and len(task.hazards.mapped.heads):  # A chord then counts as an error.
        longest = np.nan_to_num(strides / ranges).max()
        least = max(least, longest / _CHORD_SHARE[plant.flow.is_exact])
    flow = flow.with_substeps(least)
    return plant.with_flow(flow.fitted(rows, errors + _SPREAD_SHARE * spreads, margins, 1.0))


def settled(plant: System) -> System:
    """Return the plant with its substeps fixed, so that `certify` repeats its result."""
    if plant.flow is None or plant.flow.fixed:
        return plant
    return plant.with_flow(plant.flow.fix())
