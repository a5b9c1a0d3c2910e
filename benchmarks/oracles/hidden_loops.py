"""A loop with a sensor, parameters, noise inside `f` and a delay, simulated as the manual says it.

Functions take columns: `x[i]` is one coordinate of all runs. Nothing here knows of the lifting.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import wassprop_gym as wp
from wassprop_gym._base.checks import Array


class Inputs(NamedTuple):
    """Arrays of shape `(steps, size, runs)`; the start and the parameters have one step."""

    start: Array
    noise: Array
    misreading: Array
    parameters: Array


@dataclass(frozen=True)
class Loop:
    """`f(x, u, w, p)` leaves out noise that is `additive`. There is a `policy` or else a `plan`.

    The truth is `f` plus a constant within `error`.
    """

    f: Callable[..., Any]
    dim: int
    steps: int
    initial: wp.AmbiguityBall | wp.Box
    noise: wp.AmbiguityBall
    policy: Callable[..., Any] | None = None
    plan: Array | None = None
    additive: bool = True
    sensor: wp.Sensor | None = None
    parameters: wp.Box | None = None
    delay: int = 0
    error: float = 0.0

    def system(self, **options: Any) -> wp.System:
        def f(x: Any, u: Any, *others: Any) -> Any:
            w = np.zeros(self.dim) if self.additive else others[0]
            return self.f(x, u, w, others[-1] if self.parameters else np.zeros(1))

        keys = "additive", "sensor", "parameters", "delay", "error"
        options |= {key: getattr(self, key) for key in keys}
        return wp.System(f, self.noise, action_dim=1, state_dim=self.dim, **options)

    def certify(self, spec: wp.ReachAvoid, **options: Any) -> wp.Certificate:
        control: dict[str, Any] = {"actions": self.plan, "policy": self.policy, "workers": 1}
        return wp.certify(self.system(), self.initial, spec, self.steps, **control | options)

    def run(self, inputs: Inputs, lean: Array | float = 0.0) -> Array:
        """Return the states. `lean`, within 1 in each coordinate, is the share of `error` taken."""
        states, runs = [inputs.start[0]], inputs.start.shape[2]
        on_the_way = [np.zeros((1, runs))] * self.delay
        for step, (w, v) in enumerate(zip(inputs.noise, inputs.misreading, strict=True)):
            x = seen = states[-1]
            if self.sensor:
                seen = (self.sensor.h(x) if callable(self.sensor.h) else x) + v
            sent = self.policy(seen) if self.policy else np.asarray(self.plan)[step, :, None]
            on_the_way.append(sent + np.zeros((1, runs)))
            after = self.f(
                x, on_the_way.pop(0), 0 * w if self.additive else w, inputs.parameters[0]
            )
            states.append(
                after + (w if self.additive else 0) + self.error * np.reshape(lean, (-1, 1))
            )
        return np.array(states)

    @property
    def balls(self) -> list[wp.AmbiguityBall | None]:
        """Those of the first three `Inputs`."""
        start = self.initial if isinstance(self.initial, wp.AmbiguityBall) else None
        return [start, self.noise, self.sensor.noise if self.sensor else None]

    def means(self) -> Inputs:
        """Return a run for each corner of the boxes, under the centres' means."""
        box, ball = self.parameters, self.initial
        starts = (
            np.array([ball.low, ball.high]) if isinstance(ball, wp.Box) else ball.center.mean[None]
        )
        values = np.array([box.low, box.high]) if box else np.zeros((1, 1))
        corners = np.array(list(itertools.product(*starts.T, *values.T))).T[None]
        w, v = (
            np.tile(
                (ball.center.mean if ball else np.zeros(1))[:, None],
                (self.steps, 1, corners.shape[2]),
            )
            for ball in self.balls[1:]
        )
        return Inputs(corners[:, : self.dim], w, v, corners[:, self.dim :])


def _pushes(loop: Loop, base: Inputs, score: Callable[[Array], Array]) -> list[Array]:
    """Return the shift of each draw that fills its ball and raises the score most."""
    found = []
    for place, ball in enumerate(loop.balls):
        shape = base[place].shape[:2]
        if ball is None:
            found.append(np.zeros((*shape, 1)))
            continue
        count = shape[0] * shape[1]
        trials = [np.tile(each, count + 1) for each in base]
        trials[place] += (ball.radius + 1e-9) * np.eye(count, count + 1).reshape(*shape, -1)
        scores = score(loop.run(Inputs(*trials)))
        slopes = (scores[:-1] - scores[-1]).reshape(*shape, 1) + 1e-30
        found.append(ball.radius * slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
    return found


def attacks(
    loop: Loop, heading: Array, runs: int, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """Yield the states under adversaries that push the last state along a heading.

    They take the worst corner and the whole error. Each draw, of a round ball, is moved by itself:
    always, or rarely and far, or with half of its budget for each.
    """

    def score(states: Array) -> Array:
        return np.asarray(heading @ states[-1])

    corners = loop.means()
    worst = int(score(loop.run(corners)).argmax())
    base = Inputs(*(each[..., [worst]] for each in corners))
    pushes = _pushes(loop, base, score)
    for chance, kicked in [(1.0, 1.0), *itertools.product((0.2, 0.04, 0.005), (1.0, 0.5))]:
        inputs = [np.tile(each, runs) for each in base]
        for place, (ball, push) in enumerate(zip(loop.balls, pushes, strict=True)):
            if ball is not None:
                drawn = ball.center.sample(len(push) * runs, rng).reshape(len(push), runs, -1)
                rare = rng.random((len(push), 1, runs)) < chance
                sizes = np.where(rare, kicked / chance, 1 - kicked) ** (1 / ball.order)
                inputs[place] = drawn.transpose(0, 2, 1) + sizes * push
        yield (
            f"{kicked:.0%} on kicks of the chance {chance:g}",
            loop.run(Inputs(*inputs), np.sign(heading)),
        )


def replay(loop: Loop, found: Any, runs: int = 0, rng: np.random.Generator | None = None) -> Array:
    """Return the states of a counterexample's own run, or of so many from its laws."""
    values = np.zeros(1) if found.parameters is None else found.parameters
    if runs:
        laws = [found.start_law], found.noise_laws, found.sensor_laws or ()
        start, w, v = (np.array([law.sample(runs, rng).T for law in each]) for each in laws)
    else:
        sensed = np.zeros((0, 0)) if found.sensor_noise is None else found.sensor_noise
        start, w, v = (each[..., None] for each in (found.start[None], found.noise, sensed))
    return loop.run(Inputs(start, w, v if len(v) else 0 * w[:, :1, :1], values[None, :, None]))
