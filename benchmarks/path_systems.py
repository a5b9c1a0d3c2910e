"""Steep and linear systems for the path bound. Each map takes one state, or many as columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.hunters import hunters
from benchmarks.campaign.oracle import in_any, leaving
from benchmarks.campaign.simulation import Process, simulate
from benchmarks.campaign.steep import point
from benchmarks.campaign.tangents import find_faces, linearize
from wassprop_gym._base.checks import Array


class Walled(NamedTuple):
    """A system whose first coordinates have walls, `margins` beyond the nominal path's range."""

    f: Callable[[Any], Any]
    start: list[float]
    deviations: list[float]
    radius: float
    steps: int
    margins: list[float]
    both_sides: bool = True

    def system(self) -> wp.System:
        center = wp.GaussianMixture.normal(np.zeros(len(self.start)), np.square(self.deviations))
        return wp.System(self.f, wp.AmbiguityBall(center, self.radius))

    def walls(self, factor: float = 1.0) -> wp.Box:
        path = [np.array(self.start, dtype=float)]
        for _ in range(self.steps):
            path.append(self.f(path[-1]))
        seen, margins = np.array(path)[:, : len(self.margins)], factor * np.array(self.margins)
        low = seen.min(axis=0) - (margins if self.both_sides else np.inf)
        return wp.Box(low, seen.max(axis=0) + margins, dims=range(len(margins)))

    def monitor(self, factor: float = 1.0, **options: Any) -> wp.Monitor:
        spec = wp.ReachAvoid(stay_in=self.walls(factor))
        options.setdefault("horizon", self.steps)
        return wp.Monitor(self.system(), spec, **options)

    def attacked(self, factor: float, runs: int, only: str | None = None) -> tuple[float, str]:
        """Return how often the best hunter, or `only` one, crosses the walls, and its name."""
        free, rng, walls = (
            np.full(len(self.start), np.inf),
            np.random.default_rng(0),
            self.walls(factor),
        )
        process = Process(
            lambda states, step: self.f(states.T).T,
            *(point(np.array(self.start)), self.system().noise, self.steps, -free, free, 1.0),
        )
        tangents, draws, rates = linearize(process), process.draw(runs, rng), {}
        faces = find_faces([leaving(walls)], tangents, 1.0, rng)
        for name, hunter in hunters(process, tangents, faces).items():
            if only in (None, name):
                with np.errstate(all="ignore"):
                    run = simulate(process, hunter, draws, rng)
                rates[name] = 1 - in_any([walls], run.states, (), True).all(axis=0).mean()
        return float(max(rates.values())), max(rates, key=rates.__getitem__)


def _acrobot_field(x: Array) -> Array:
    first, second, rate, other = x
    sine, cosine, pull = np.sin(second), np.cos(second), 4.9 * np.sin(first + second)
    inertia, coupling = 3.5 + cosine, 1.25 + 0.5 * cosine
    torque = 14.7 * np.sin(first) + pull - sine * other * (0.5 * other + rate)
    elbow = coupling / inertia * torque - 0.5 * rate * rate * sine - pull
    elbow = elbow / (1.25 - coupling * coupling / inertia)
    return np.array([rate, other, -(coupling * elbow + torque) / inertia, elbow])


def acrobot(x: Array) -> Array:
    """One Runge-Kutta step of 0.2 s."""
    slopes = [_acrobot_field(x)]
    for part in (0.1, 0.1, 0.2):
        slopes.append(_acrobot_field(x + part * slopes[-1]))
    return np.asarray(x + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 30)


def quadrotor(x: Array) -> Array:
    """Position, speed, Euler angles and body rates, under a controller that hovers at 0."""
    (roll, pitch, yaw), (p, q, r), wanted = x[6:9], x[9:], -2 * x[:3] - 2.5 * x[3:6]
    thrust, lean = 9.81 + wanted[2], np.cos(roll) * np.sin(pitch)
    turn = q * np.sin(roll) + r * np.cos(roll)
    rates = [
        *x[3:6],
        thrust * (lean * np.cos(yaw) + np.sin(roll) * np.sin(yaw)),
        thrust * (lean * np.sin(yaw) - np.sin(roll) * np.cos(yaw)),
        thrust * (np.cos(roll) * np.cos(pitch)) - 9.81,
        p + turn * np.tan(pitch),
        q * np.cos(roll) - r * np.sin(roll),
        turn / np.cos(pitch),
        60 * (-wanted[1] / 9.81 - roll) - 12 * p - 0.8 * q * r,
        60 * (wanted[0] / 9.81 - pitch) - 12 * q + 0.8 * p * r,
        -60 * yaw - 12 * r,
    ]
    return np.asarray(x + 0.02 * np.array(rates))


def van_der_pol(x: Array) -> Array:
    return np.asarray(x + 0.1 * np.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]]))


def bicycle(x: Array) -> Array:
    """Position, heading and speed, under a controller that keeps a lane."""
    _, side, heading, speed = x
    turning = speed * np.tan(-0.1 * side - 0.8 * heading) / 2.7
    rates = [speed * np.cos(heading), speed * np.sin(heading), turning, 10 - speed]
    return np.asarray(x + 0.05 * np.array(rates))


def _linear(*rows: list[float]) -> Callable[[Any], Any]:
    return lambda x: np.array(rows) @ x


STEEP = {
    "acrobot": Walled(acrobot, [0.8, 0.5, 0, 0], [0, 0, 1e-3, 1e-3], 1e-4, 10, [0.01625, 0.03375]),
    "quadrotor": Walled(
        quadrotor,
        [0.5, -0.5, 0.3, *[0] * 9],
        np.repeat([0, 0.005, 0, 0.01], 3).tolist(),
        *(2e-4, 50, [0.2375, 0.2375, 0.175]),
    ),
    "van der Pol": Walled(van_der_pol, [2, 0], [0.003, 0.003], 3e-4, 30, [0.6625, 2.125]),
    "bicycle": Walled(
        bicycle, [0, 0.5, 0, 10], [0.01, 0.01, 0.002, 0.02], 1e-3, 40, [1.2375, 0.9875]
    ),
}
LINEAR = {
    "random walk": Walled(_linear([1]), [0], [0.01], 0.002, 100, [0.9], False),
    "damped cart": Walled(
        _linear([1, 0.1], [0, 0.5]), [0, 0], [0.002, 0.01], 0.002, 100, [1.75], False
    ),
    "spring": Walled(_linear([1, 0.1], [-0.4, 0.6]), [0, 0], [0.002, 0.01], 0.002, 100, [0.62]),
}
