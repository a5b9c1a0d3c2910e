"""Bound how far true runs are from simulated ones, whose steps have a sure error."""

import functools
from collections.abc import Iterator

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.flows.flow import Flow
from wassprop_gym.dynamics.graph.evaluation import evaluate
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.dynamics.ties import with_ties
from wassprop_gym.dynamics.tracing.replay import compose
from wassprop_gym.methods.task import Task


def _around(graph: Graph, points: Array, radii: Array) -> tuple[Array, Array]:
    """Return the outputs at the points, and how far they move within the radii."""
    values = evaluate(graph, points)
    moves, wide = np.zeros(values.shape), (radii != 0).any(axis=1)
    if wide.any():
        low, high = enclose(graph, (points - radii)[wide], (points + radii)[wide], with_forms=False)
        moves[wide] = np.maximum(high - values[wide], values[wide] - low)
    return values, moves


class Deviation:
    """The errors are those of integrating the `flow`, or else of a map's ties. NaN is unbounded."""

    def __init__(self, task: Task, plant: System, policy: Graph | None, flow: Flow | None) -> None:
        self._task, self._policy, self._flow = task, policy, flow
        self._step = flow.step if flow else plant.graph
        self._bounds = flow.own_bounds if flow else with_ties(plant.graph, None)

    @functools.cached_property
    def _loop(self) -> Graph:
        return self._step if self._policy is None else compose(self._step, self._policy)

    def _inputs(self, step: int, states: Array, radii: Array) -> tuple[Array, Array]:
        """Return the rows `[x, u]`, and their radii."""
        if self._policy is None:
            actions = np.tile(self._task.plan[step], (len(states), 1))
            return np.hstack([states, actions]), np.hstack([radii, 0 * actions])
        actions, moves = _around(self._policy, states, radii)
        return np.hstack([states, actions]), np.hstack([radii, moves])

    def _as_distance(self, states: Array, radii: Array) -> Array:
        """Return how far a clearance can move, be it measured in the state or in its features."""
        distances, hazards = np.linalg.norm(radii, axis=1), self._task.hazards
        if len(hazards.mapped.heads):
            moves = _around(hazards.features, states, radii)[1]
            distances = np.maximum(distances, np.linalg.norm(moves, axis=1))
        return np.asarray(distances)

    def _in_flow(self, rows: Array, radii: Array, margins: Array, shares: Array) -> Array:
        """At these `shares` of a step, the flow is within the `margins` of the chords."""
        assert self._flow is not None
        (count, dim), pieces = margins.shape, self._flow.substeps
        points, moves = (
            np.hstack([first[:, :dim], later]).reshape(count, pieces + 1, dim)
            for first, later in zip(
                (rows, radii), _around(self._flow.states, rows, radii), strict=True
            )
        )
        weights = (1 - np.abs(pieces * shares[:, None] - np.arange(pieces + 1))).clip(0)
        points, moves = (np.einsum("rp,rpi->ri", weights, each) for each in (points, moves))
        return self._as_distance(points, moves + margins)

    def __call__(self, states: Array, shares: Array) -> Iterator[tuple[Array, Array]]:
        """Bound how far each run's clearances are off: at `shares` of each step, and at its end.

        Let the true state be off by `d`, with `|d| <= r`. Over that box the loop has slopes
        `S +- D` and jumps `J`, and a step errs by `e`, so that `d' = S d + v` with
        `|v| <= D r + J + e`. After `k` steps, `d_i` is thus a sum of `k n` terms, one for each
        entry of each `v`. The squares of their bounds add up to `P_ii`, where
        `P' = S P S^T + diag(v^2)`. By Cauchy-Schwarz, `|d_i| <= sqrt(k n P_ii)`.
        """
        count, length, dim = states.shape
        radii, squares = np.zeros((count, dim)), np.zeros((count, dim, dim))
        for step in range(length - 1 if self._bounds and count else 0):
            assert self._bounds is not None
            rows, halves = self._inputs(step, states[:, step], radii)
            bounds = np.abs(np.add(*_around(self._bounds, rows, halves)))
            added, in_flow = bounds[:, :dim], np.zeros(count)
            if self._flow:
                in_flow = self._in_flow(rows, halves, bounds[:, dim:], shares[:, step])
            if radii.any():
                width = dim + self._loop.action_dim
                box = (rows - halves)[:, :width], (rows + halves)[:, :width]
                low, high, *jumps = enclose_slopes(self._loop, *box, with_forms=False)
                added = added + np.einsum("rij,rj->ri", (high - low) / 2, radii)
                added += np.abs(jumps).max(axis=0)
                squares = (low + high) @ squares @ (low + high).transpose(0, 2, 1) / 4
            squares = squares + np.eye(dim) * added[:, None] ** 2
            radii = np.sqrt((step + 1) * dim * np.abs(np.diagonal(squares, axis1=1, axis2=2)))
            yield in_flow, self._as_distance(states[:, step + 1], radii)
