"""Simulated machines that hide their state, and a loop that drives one at its limit."""

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp


def ball(deviations, share=0.1):
    """Return Gaussian noise, with a radius along each axis of a share of its deviation."""
    variances = np.square(deviations)
    center = wp.GaussianMixture.normal(np.zeros(len(variances)), variances)
    return wp.AmbiguityBall(center, share * max(deviations), shape=share**2 * np.diag(variances))


def cart(x, u):
    return x + 0.1 * np.array([x[1], u[0]])


def pendulum(x, u):
    speed = np.clip(x[1] + 0.05 * (15 * np.sin(x[0]) + 3 * u[0]), -8, 8)
    return np.array([x[0] + 0.05 * speed, speed])


def loaded_cart(x, u, w, p):
    return x + 0.1 * np.array([x[1], u[0] * (1 + w[0]) / p[0]])


@dataclass(frozen=True)
class Machine:
    """It keeps its first coordinate within `limit`, and its sensor reads only that."""

    f: Callable
    deviations: list
    sensor: float
    limit: float
    thrust: float
    steps: int
    start = wp.Box([-0.05, -0.02], [0.05, 0.02])

    @property
    def spec(self):
        return wp.ReachAvoid(stay_in=wp.Box([-self.limit], [self.limit], dims=[0]))

    def system(self, sensed=True, **options):
        sensor = wp.Sensor(lambda x: x[:1], ball([self.sensor]), **options) if sensed else None
        return wp.System(self.f, ball(self.deviations), action_dim=1, sensor=sensor)

    def shield(self, system=None, kind=wp.Shield, **options):
        given = {"actions": wp.Box([-self.thrust], [self.thrust]), "initial": self.start}
        given |= (
            {"episode_steps": self.steps} if kind is wp.Shield and "horizon" not in options else {}
        )
        return kind(system or self.system(), self.spec, **given | options)


CART = Machine(cart, [0.002, 0.002], 0.01, 3.0, 1.0, 100)
PENDULUM = Machine(pendulum, [0.0, 0.002], 0.001, 0.3, 2.0, 200)
LOADED = wp.System(
    loaded_cart,
    ball([0.03]),
    action_dim=1,
    additive=False,
    state_dim=2,
    parameters=wp.Box([0.8], [1.2]),
    delay=2,
)


class Drive(NamedTuple):
    states: np.ndarray
    reports: list[dict[str, Any]]

    @property
    def promised(self) -> bool:
        return all(report["episode_certified"] for report in self.reports)

    @property
    def farthest(self) -> float:
        return float(self.states[:, 0].max())

    @property
    def alarm(self) -> int | None:
        return next(
            (t for t, each in enumerate(self.reports) if not each["assumptions_hold"]), None
        )


def drive(machine: Machine, shield: wp.Shield, rng, step=None, misses=lambda step: False) -> Drive:
    """Ask for full thrust throughout. `step(x, u)` is the true plant, if it is not the model."""
    system = shield.system
    states, queue = (
        [rng.uniform(machine.start.low, machine.start.high)],
        deque([np.zeros(1)] * system.delay),
    )

    def read(x):
        return x[:1] + machine.sensor * rng.normal(size=1) if system.sensor else x

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        reports = [shield.reset(read(states[0]))]
        for time in range(1, machine.steps + 1):
            queue.append(action := shield.filter(np.array([machine.thrust])))
            x, u = states[-1], queue.popleft()
            states.append(
                step(x, u) if step else machine.f(x, u) + rng.normal(size=2) * machine.deviations
            )
            reports.append(shield.step(action, None if misses(time) else read(states[-1])))
    return Drive(np.array(states), reports)


def weak_brakes(rng):
    return lambda x, u: cart(x, np.where(u < 0, u / 2, u)) + rng.normal(size=2) * CART.deviations


def with_mass(mass, rng):
    return lambda x, u: loaded_cart(x, u, 0.03 * rng.normal(size=1), [mass])
