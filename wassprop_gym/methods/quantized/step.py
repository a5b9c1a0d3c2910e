"""One step of the method `quantized`: Algorithm 1 of Adams, Figueiredo and Laurenti."""

import math

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.bounds.probability import max_hazard_probability
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture, pack_ball
from wassprop_gym.dynamics.gains.deviation import GainBound
from wassprop_gym.dynamics.gains.power_mean import power_mean
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.quantized.compression import Discrete, compress
from wassprop_gym.methods.quantized.quantization import quantize

_LARGEST = 1e75


def is_tame(center: GaussianMixture) -> bool:
    """Tell whether sums of squares and of their products stay far from overflow."""
    return bool(np.abs(center.means).max() < _LARGEST and center.covariances.max() < _LARGEST**2)


def least_radius(ball: AmbiguityBall) -> float:
    """Return the radius, or the longest half-axis of the shape if that is shorter."""
    if ball.shape is None:
        return ball.radius
    return min(ball.radius, math.sqrt(np.linalg.norm(ball.shape, 2)) * (1 + 1e-13))


def max_rounding(*points: Array) -> float:
    """Allow for the last digits of computed points, and for lengths whose squares underflow.

    Without it a point mass would keep the radius 0, and never pay for a jump one digit away.
    """
    return float(1e-15 * max(part.shape[-1] * np.abs(part).max() for part in points) + 1e-150)


def _convolve(discrete: Discrete, noise: GaussianMixture) -> GaussianMixture:
    return GaussianMixture._computed(
        np.outer(discrete.masses, noise.weights).ravel(),
        (discrete.points[:, None] + noise.means).reshape(-1, noise.dim),
        np.tile(noise.covariances, (len(discrete.masses), 1, 1)),
    )


class QuantizedStep:
    """Quantize the centre, map the points, compress them, and add the noise.

    `sources` splits the last radius: `gain` is what the radius before has grown to.
    """

    def __init__(
        self,
        system: System,
        action_low: Array,
        action_high: Array,
        components: int | None,
        locations: int = 100,
    ) -> None:
        self._system, self._components, self._locations = system, components, locations
        self.bound = GainBound(system, action_low, action_high)
        self.sources: dict[str, float] = {}

    def __call__(self, ball: AmbiguityBall, action: Array) -> AmbiguityBall:
        """Return a ball around `Z + wc`, where `Y` quantizes the centre and `Z` compresses `f(Y)`.

        On the event that the state has not left the domain, the triangle inequality gives

            |X' - Z - wc| <= |f(X) - f(Y)| + |f(Y) - Z| + |w - wc|

        and the gain bound covers the first term, with `|X - Y| <= radius + quantization`. The
        compression comes after `f`, so a contraction does not shrink its cost. A location outside
        the domain is moved to the nearest point inside, which is nearer to every surviving state.
        """
        system, noise = self._system, self._system.noise
        order, radius, escaped = min(ball.order, noise.order), least_radius(ball), ball.escaped
        if system.domain is not None:
            escaped += max_hazard_probability(pack_ball(ball), stay_in=(system.domain,))
        self.sources = {"gain": math.inf}
        lost = AmbiguityBall._computed(noise.center, math.inf, order, escaped=escaped)
        if not is_tame(ball.center):
            return lost
        cells = quantize(ball.center, self._locations, order)
        inside = np.clip(cells.points, system.low, system.high)
        images = self.bound.images(inside, action)
        if not np.abs(images).max() < _LARGEST:
            return lost
        kept = compress(cells.masses, images, self._components, order)
        self.sources = self._by_gain_bound(cells, inside, action, radius, order)
        self.sources["compression"] = kept.error
        if order == 2 and (gains := self.bound.gains(action)) is not None and radius < math.inf:
            other = self._by_orthogonality(cells, inside, kept.error, radius, gains.slopes)
            self.sources = min(self.sources, other, key=lambda split: sum(split.values()))
        self.sources["noise"] = noise.radius
        center = _convolve(kept, noise.center)
        total = sum(self.sources.values()) * (1 + 1e-12) + max_rounding(images, center.means)
        return AmbiguityBall._computed(center, total, order, escaped=escaped)

    def _by_gain_bound(
        self, cells: Discrete, inside: Array, action: Array, radius: float, order: int
    ) -> dict[str, float]:
        distance = radius + cells.error
        total, smooth = self.bound.max_deviation(cells.masses, inside, action, distance, order)
        if not 0 < total < math.inf:
            return {"gain": total}
        return {
            "gain": smooth * (radius / distance),
            "quantization": smooth * (cells.error / distance),
            "jumps": total - smooth,
        }

    @staticmethod
    def _by_orthogonality(
        cells: Discrete, inside: Array, compression: float, radius: float, slopes: Array
    ) -> dict[str, float]:
        """Add quantization and compression in squares, for slopes within `slack` of a matrix `A`.

        With `Y'` the location moved into the domain and `|N| <= slack |X - Y'|`,

            f(X) - Z = A (X - Xc) + [A (Xc - Y) + f(Y') - Z] + A (Y - Y') + N

        Given `Y`, the mean of `Xc - Y` is 0 and `f(Y') - Z` is fixed, so the two are orthogonal.
        """
        if not np.isfinite(slopes).all():
            return {"gain": math.inf}
        parts = np.array([slopes[1] + slopes[0], slopes[1] - slopes[0]]) / 2
        norm, slack = (np.linalg.norm(parts, 2, axis=(1, 2)) * (1 + 1e-13)).tolist()
        moved = power_mean(cells.masses, np.linalg.norm(cells.points - inside, axis=1), 2)
        both = math.hypot(norm * cells.error, compression)
        share = compression * (compression / both) if both else 0.0
        return {
            "gain": (norm + slack) * radius,
            "quantization": both - share + slack * cells.error + norm * (moved + cells.bias),
            "compression": share,
        }
