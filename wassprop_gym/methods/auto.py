"""One step of the method `auto`: the smallest ball among the methods that are worth running."""

import math
from typing import NamedTuple

import numpy as np

from wassprop_gym._base.checks import Array
from wassprop_gym.distributions import AmbiguityBall, GaussianMixture
from wassprop_gym.dynamics.graph.evaluation import linearize
from wassprop_gym.dynamics.graph.nodes import has_jumps, is_affine
from wassprop_gym.dynamics.system import System
from wassprop_gym.methods.linearized.step import LinearizedStep
from wassprop_gym.methods.moments import MomentCap, spread_before_noise
from wassprop_gym.methods.quantized.step import QuantizedStep, is_tame, least_radius
from wassprop_gym.methods.sources import first_split, next_split

MAX_UNMERGED = 4096
_FALLEN_BEHIND = 2.0


class _Link(NamedTuple):
    """The latest ball of a chain, and where its radius came from."""

    ball: AmbiguityBall
    split: dict[str, float]


def _extend(step: LinearizedStep | QuantizedStep, link: _Link, action: Array) -> _Link:
    ball = step(link.ball, action)
    return _Link(ball, next_split(link.split, step.sources, ball.radius))


def _same_ball(first: AmbiguityBall, second: AmbiguityBall) -> bool:
    return first is second or (
        (first.radius, first.escaped, first.order) == (second.radius, second.escaped, second.order)
        and all(map(np.array_equal, vars(first.center).values(), vars(second.center).values()))
    )


def _least_quantization(center: GaussianMixture, noise: GaussianMixture, points: int) -> float:
    """Estimate from below what `points` points cost for the centre before its noise.

    This is Shannon's bound for one Gaussian with the components' mean covariance.
    """
    within, added = (np.tensordot(law.weights, law.covariances, 1) for law in (center, noise))
    variances = np.maximum(np.linalg.eigvalsh(within - added)[::-1], 1e-300)
    axes = np.arange(1, center.dim + 1)
    return math.sqrt(
        (axes * np.exp((np.log(variances).cumsum() - 2 * math.log(points)) / axes)).max()
    )


def _padded(estimate: float, ball: AmbiguityBall) -> float:
    """Allow for the rounding that a linearized ball pays for."""
    return float(
        estimate * (1 + 1e-9) + 1e-14 * ball.center.dim * np.abs(ball.center.means).max() + 1e-100
    )


class AutoStep:
    """Run a linearized and a quantized chain side by side, both under the moment cap.

    An affine map needs the linearized chain only. For another Lipschitz map the cap and the
    quantized chain each join in while they stand a chance; estimates decide that, and no bound
    rests on them. Each chain goes on from its own ball, unless that has fallen far behind. Every
    ball speaks of the same surviving mass, so they may be compared, and share `escaped`.

    The chains go on as long as each call gets the ball that the last call returned, and start
    afresh from any other. `sources` splits the last radius by origin, since the chains started.
    """

    def __init__(
        self,
        system: System,
        action_low: Array,
        action_high: Array,
        components: int | None,
        locations: int = 100,
    ) -> None:
        self._system, self._noise = system, system.noise
        self._points = min(locations, components or locations)
        self._jumps, self._affine = has_jumps(system.graph), is_affine(system.graph)
        self._quantized = QuantizedStep(system, action_low, action_high, components, locations)
        self._cap = MomentCap(system, self._quantized.bound)
        self._linearized: LinearizedStep | None = None
        if components is None and len(system.noise.center.weights) > 1:
            components = min(locations, MAX_UNMERGED)
        try:
            self._linearized = LinearizedStep(system, action_low, action_high, components)
        except ValueError:
            if not self._jumps:  # else the slopes may be bounded piece by piece only
                raise
        self.reset()

    def reset(self) -> None:
        """Forget the chains."""
        self._best: _Link | None = None
        self._chains: dict[str, _Link] = {}
        self._cap.reset()
        self.sources: dict[str, float] = {}

    def _cap_may_win(self, linearized: AmbiguityBall) -> bool:
        """The cap is never below the centre's own spread."""
        if self._jumps or not is_tame(linearized.center):
            return True
        least = spread_before_noise(linearized.center, self._noise.center) + self._noise.radius
        return linearized.radius > _padded(least, linearized)

    def _points_may_win(self, before: AmbiguityBall, action: Array, after: AmbiguityBall) -> bool:
        """Compare a linearized step with the least that a quantized one is likely to cost."""
        if self._jumps or not is_tame(after.center):
            return True
        system = self._system
        row = np.append(np.clip(before.center.mean, system.low, system.high), action)
        tangent = linearize(system.graph, row[None])[1][0]
        if not np.isfinite(tangent).all():
            return True
        carried = float(np.linalg.norm(tangent, 2)) * least_radius(before)
        added = _least_quantization(after.center, self._noise.center, self._points)
        return not after.radius <= _padded(carried + added + self._noise.radius, after) < math.inf

    def _capped(self, link: _Link) -> _Link:
        """The cap holds under a coupling of its own, so the shape does not carry over."""
        ball = link.ball
        if not is_tame(ball.center):
            return link
        radius = self._cap.max_radius(ball.center, ball.order)
        if not radius < ball.radius:
            return link
        split = {"moment cap": radius - self._noise.radius, "noise": self._noise.radius}
        capped = AmbiguityBall._computed(ball.center, radius, ball.order, escaped=ball.escaped)
        return _Link(capped, next_split({}, split, radius))

    def __call__(self, ball: AmbiguityBall, action: Array) -> AmbiguityBall:
        if self._best is None or not _same_ball(ball, self._best.ball):
            self.reset()
        best = self._best or _Link(ball, first_split(ball.radius))
        starts = {
            name: link
            for name, link in self._chains.items()
            if link.ball.radius <= _FALLEN_BEHIND * ball.radius
        }
        chains, with_cap, with_points = {}, True, True
        if self._linearized is not None and min(ball.order, self._noise.order) <= 2:
            start = starts.get("linearized", best)
            chains["linearized"] = link = _extend(self._linearized, start, action)
            with_cap = not self._affine and self._cap_may_win(link.ball)
            with_points = not self._affine and self._points_may_win(start.ball, action, link.ball)
        candidates = list(chains.values())
        if with_cap or with_points:
            self._cap.advance(ball, action)
            # A linearized ball that has given up may have a centre without the noise in it.
            candidates = [self._capped(c) for c in candidates if c.ball.radius < math.inf]
            with_points = with_points or not candidates or candidates[0] is not chains["linearized"]
        else:
            self._cap.reset()
        if with_points:
            link = _extend(self._quantized, starts.get("quantized", best), action)
            chains["quantized"] = self._capped(link)
            candidates.append(chains["quantized"])
        best = min(candidates, key=lambda link: link.ball.radius)
        escaped = min(link.ball.escaped for link in candidates)
        self._chains = {name: _with_escaped(link, escaped) for name, link in chains.items()}
        self._best = _with_escaped(best, escaped)
        self.sources = self._best.split
        return self._best.ball


def with_escaped(ball: AmbiguityBall, escaped: float) -> AmbiguityBall:
    if ball.escaped == escaped:
        return ball
    return AmbiguityBall._computed(
        ball.center, ball.radius, ball.order, shape=ball.shape, escaped=escaped, spread=ball.spread
    )


def _with_escaped(link: _Link, escaped: float) -> _Link:
    return link._replace(ball=with_escaped(link.ball, escaped))
