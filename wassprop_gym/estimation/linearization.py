"""Enclose the slopes of a plant and its sensor, and find what the readings reveal."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wassprop_gym._base.checks import Array
from wassprop_gym.dynamics.enclosures.intervals import enclose, enclose_slopes
from wassprop_gym.dynamics.graph.nodes import Graph
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.observer import (
    VAST,
)


class Linearization(NamedTuple):
    """Over a region and the action limits, `f` and `h` have slopes within spreads of these."""

    region: Array  # (2, n + m)
    plant: Array
    plant_spread: Array
    plant_jump: Array
    sensor: Array
    sensor_spread: Array
    sensor_jump: Array
    error: Array  # the model's, at its largest
    held: NDArray[np.bool_]  # the coordinates that are not loose

    @property
    def is_exact(self) -> bool:
        return not any(np.any(each) for each in (*self[2:4], *self[5:7]))


def _enclose(graph: Graph, corners: Array) -> tuple[Array, Array, Array]:
    least, most, *jumps = (each[0] for each in enclose_slopes(graph, corners[:1], corners[1:]))
    known, jump = np.isfinite(most - least), np.abs(jumps).max(axis=0)
    middle, spread = (
        np.where(known, (least + most) / 2, 0.0),
        np.where(known, (most - least) / 2, VAST),
    )
    spread[spread <= 1e-13 * np.abs(middle).max(axis=1, keepdims=True)] = 0.0  # mere rounding
    return middle, spread, np.fmin(jump, VAST) * ~(jump < 1e-200)


def _unrevealed(plant: Array, sensor: Array) -> NDArray[np.bool_]:
    """Mark the coordinates of the modes that neither die out nor show in the readings."""
    from scipy.linalg import matrix_balance, null_space, orth, schur

    balanced, (units, _) = matrix_balance(plant, permute=False, separate=True)
    change = balanced - np.eye(len(plant))
    change /= np.abs(change).max() or 1.0
    seen = np.zeros((0, len(plant)))
    rows = sensor * units
    for _ in range(len(plant)):
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        seen = orth(np.vstack([seen, rows]).T, 1e-9).T
        rows = seen @ change
        rows = rows[np.linalg.norm(rows, axis=1) > 1e-12]
    unseen = null_space(seen) if len(seen) else np.eye(len(plant))
    if not unseen.size:
        return np.zeros(len(plant), bool)
    _, axes, count = schur(
        unseen.T @ balanced @ unseen, sort=lambda a, b: math.hypot(a, b) > 1 - 1e-7
    )
    return np.asarray(np.linalg.norm(unseen @ axes[:, :count], axis=1) > 1e-6)


def linearize_over(system: System, region: Array, limited: NDArray[np.bool_]) -> Linearization:
    """`region` has the corners of `[x, u]`, and `limited` marks the coordinates with hazards."""
    assert system.sensor is not None
    dim = system.state_dim
    with np.errstate(all="ignore"):
        plant, sensor = (
            _enclose(system.graph, region),
            _enclose(system.sensor.graph, region[:, :dim]),
        )
    error = np.zeros(dim) if system.error is None else enclose(system.error, *region[:, None])[1][0]
    loose = _unrevealed(plant[0], sensor[0])
    matters = np.vstack([plant[0][~loose], plant[1][~loose], sensor[0], sensor[1]]).any(axis=0)
    if (lost := np.flatnonzero(loose & (limited | matters))).size:
        names = " and ".join(f"x[{i}]" for i in lost)
        role = (
            "the specification or the domain limits it"
            if limited[lost].any()
            else "f or h depends on it"
        )
        bent = ", whose slopes vary over these states," * bool(plant[1].any() or sensor[1].any())
        raise ValueError(
            f"the sensor's readings{bent} cannot reveal {names}, and its error does not die out, "
            f"so the estimate drifts without bound; yet {role}. Add a reading that depends on it"
            + (", or pass a smaller domain" if bent else ", or drop the limits on it")
        )
    return Linearization(region, *plant, *sensor, np.fmin(error, VAST), ~loose)


def widest_alike(system: System, found: Linearization) -> Linearization:
    """Drop the action limits from a region, if the slopes do not depend on them."""
    region = found.region.copy()
    region[:, system.state_dim :] = [[-np.inf], [np.inf]]
    with np.errstate(all="ignore"):
        same = all(map(np.array_equal, _enclose(system.graph, region), found[1:4]))
    return found._replace(region=region) if same else found
