"""Rate a gain that acts on an observer's estimate. This only steers."""

import math
from typing import Any

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.backups.controls import Controls
from wassprop_gym.backups.equilibrium import Equilibrium
from wassprop_gym.backups.lqr import DEVIATIONS, Rater, Sizing, sample_powers
from wassprop_gym.dynamics.system import System
from wassprop_gym.estimation.linearization import Linearization
from wassprop_gym.estimation.observer_gains import Start, first_gain

_KICKS = 3.5  # about how many times a kick's peak the tube is wide


class EstimateRater(Rater):
    def __init__(
        self,
        found: Linearization,
        gain: Array,
        start: Start,
        system: System,
        controls: Controls,
        rest: Equilibrium,
        sizing: Sizing,
    ) -> None:
        super().__init__(system, controls, rest, sizing)
        assert system.sensor is not None
        held, noise = np.diag(found.held * 1.0), system.sensor.noise
        self._loops = []
        # Steps with gaps between their readings act about as steps with a share of the gain.
        for every in sorted({1, len(gain)}):
            passes = held @ (np.eye(len(held)) - gain[every - 1] @ found.sensor / every) @ held
            process, sensor = np.vstack([held, passes]), np.vstack([0 * gain[0], gain[every - 1]])
            covariance = process @ self._covariance @ process.T
            covariance += sensor @ noise.center.covariance @ sensor.T / every
            pushes = process * self._spread, sensor * noise.spread
            self._loops.append((passes @ found.plant @ held, process, covariance, pushes))
        self._start = np.vstack([held, held]) * first_gain(system, found, start, 1e-3)[1][1]
        self._settling = 8 / max(1 - np.abs(np.linalg.eigvals(self._loops[-1][0])).max(), 1e-9)
        self._limits = system.action_dim
        self._error = np.maximum(
            self._error,
            0.5
            * system.max_error(controls.low, controls.high).clip(max=1e6)
            * (system.parameters is not None),
        )

    def widths(self, gain: Array, loop: Array, first: Array, steps: float, responses: Any) -> Array:
        errors, actions = (
            np.zeros_like(first),
            slice(len(self._faces), len(self._faces) + len(gain)),
        )
        errors[actions], widest = -first[actions], np.zeros(len(first))
        for moves, process, covariance, pushes in self._loops:
            joint = np.block([[loop, self._rest.push @ gain], [0 * loop, moves]])
            stack, gaps = sample_powers(joint, max(steps, self._settling))
            rows = np.hstack([first, errors]) @ stack
            pushed = np.array([np.linalg.norm(rows @ each, axis=2) for each in pushes])
            widths = DEVIATIONS * np.sqrt(gaps @ ((rows @ covariance) * rows).sum(axis=2))
            widths += gaps @ (pushed.sum(axis=0) + np.abs(rows @ process) @ self._error)
            widths += _KICKS * self._kick * pushed.max(axis=(0, 1))
            widest = np.maximum(widest, np.nan_to_num(widths, nan=np.inf))
        self._begun = np.abs(rows @ self._start).sum(axis=2).max(axis=0)
        return widest

    def cost(self, gain: Array) -> float:
        """Weigh the tube's widths against the share of the limits that it leaves."""
        rest = self._rest
        rating = self(gain, [i for i in rest.free if i not in rest.drifting])
        if not rating.usage < math.inf:
            return math.inf
        starting = rating.usage + self._begun[: len(self._faces) + self._limits].max(initial=0.0)
        width = rating.wander / max(len(rest.free) - len(rest.drifting), 1) + 0.05
        return float(width / max(1 - rating.usage, 0.05) * max(starting / 0.9, 1.0) ** 4)
