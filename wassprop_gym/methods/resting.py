"""The moment cap around a fixed point, for a whole tube at once.

That anchor does not move, so one analysis of the map serves every step, and later tubes too.
"""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.bounds.balls import Balls
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.moments import add_noise, find_fixed_point
from wassprop_gym.methods.quantized.quantization import max_distance
from wassprop_gym.methods.quantized.step import max_rounding

_GAINS = np.geomspace(1e-4, 1e3, 48)  # above the least gain, in units of the steepest slope
_KEPT = 64


class RestingCap:
    """Lower the radii of a linearized tube of order 2, as `MomentCap`'s resting chain would."""

    def __init__(self, system: System, action_low: Array, action_high: Array) -> None:
        self._system, self._bound = system, GainBound(system, action_low, action_high)
        noise = system.noise.center
        self._mean, self._spread = noise.mean, max_distance(noise, noise.mean, 2)
        self._scale = 4 * (self._spread + system.noise.radius) + 1e-100
        self._known: dict[bytes, tuple[Array, Array, Array]] = {}

    def _anchor(self, start: Array, action: Array) -> Array:
        """Any anchor is sound. Rounding lets tubes share one."""
        system, unit = self._system, 2.0 ** math.floor(math.log2(1e-4 * self._scale))
        found = find_fixed_point(system, start, action, np.zeros(system.state_dim))
        return np.asarray(np.clip(np.round(found / unit) * unit + 0.0, system.low, system.high))

    def _analyse(self, anchor: Array, action: Array) -> tuple[Array, Array, Array]:
        """Return `f(anchor)`, and pairs with `|f(x) - f(anchor)|^2 <= (a |x - anchor|)^2 + b^2`."""
        key = anchor.tobytes() + action.tobytes()
        if (known := self._known.get(key)) is None:
            profile = self._bound.profile(anchor[None], action, self._scale)
            beyond = profile.floor + (max(*profile.slopes, profile.floor) or 1.0) * _GAINS
            gains = np.array([profile.floor, *profile.slopes, *beyond])
            known = (
                self._bound.images(anchor[None], action)[0],
                gains,
                profile.excess(gains, 2)[:, 0],
            )
            if len(self._known) >= _KEPT:
                self._known.clear()
            self._known[key] = known
        return known

    def lower(self, tube: Balls, steps: int, action: Array) -> None:
        """Replace each ball whose cap is smaller. All steps of the tube took this action.

        The state's distance from the anchor `p` follows `MomentCap.advance`, and any ball bounds it
        too. A centre is the law of `Z + wc`, so `MomentCap.max_radius` gives the cap.
        """
        heads, noise, slots = tube.heads, self._system.noise.radius, slice(steps + 1)
        used = np.arange(tube.weights.shape[1]) < heads["count"][slots, None]
        weights = np.where(used, tube.weights[slots], 0.0)
        parts = np.where(used[..., None], tube.means[slots], 0.0)
        means = np.einsum("sc,sci->si", weights, parts)
        within = np.where(used, np.einsum("scii->sc", tube.covariances[slots]), 0.0)
        variances = (weights * (within + ((parts - means[:, None]) ** 2).sum(axis=2))).sum(axis=1)
        if not variances.sum() + np.abs(means).sum() + heads["radius"][slots].sum() < 1e100:
            return
        anchor = self._anchor(means[-1], action)
        image, gains, excess = self._analyse(anchor, action)
        if not np.abs(image).max() < 1e100:
            return
        rounding = max_rounding(image, anchor, means)
        drift = math.dist(image + self._mean, anchor)
        around = np.sqrt(variances + ((means - anchor) ** 2).sum(axis=1))
        offsets = np.linalg.norm(means - self._mean - image, axis=1)
        spreads = np.sqrt(np.maximum(variances * (1 + 1e-12) - self._spread**2, 0.0))
        distance = math.inf
        for step in range(1, steps + 1):
            distance = min(distance, heads["radius"][step - 1] + around[step - 1])
            reach = np.fmin.reduce(np.hypot(gains * distance, excess), initial=np.inf) + rounding
            distance = add_noise(reach + drift, self._spread, noise, 2)
            radius = (math.hypot(reach + offsets[step], spreads[step]) + noise) * (1 + 1e-12)
            if radius < heads["radius"][step]:
                heads["radius"][step] = tube.spreads[step] = radius
                tube.shapes[step] = radius**2 * np.eye(len(anchor))
