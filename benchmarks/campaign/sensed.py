"""Cases with a sensor: one source of error dominates, and plays its worst.

The shield serves as the observer. From some step on, the attack follows the plan "stay at the
estimate" by its own arithmetic, and compares the true deviation and the feedback with the tube of
that step. The proof says that no drift, no bounded error, no pattern of misses and no single kick
within the spend leaves it. The estimate's ball, and a monitor's box, must hold the same runs.
"""

import math
import warnings
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.verdicts import Verdict
from wassprop_gym._base.checks import Array

ROUTES = ("gaussian", "process", "sensor", "start", "model", "reading", "gap")
_STEPS, _RUNS = 80, 10


@dataclass(frozen=True)
class SensedCase:
    """A chain of integrators, which may be unstable or bend, with some coordinates read."""

    kind: str
    route: str
    matrix: Array
    reads: Array
    missed: int
    size: float  # of the dominant source
    rate: float  # of risk for each step; at a high one, drift counts for more than kicks
    process = SimpleNamespace(scale=1.0)

    def f(self, x: Any, u: Any) -> Any:
        bend = 0.0 if self.kind == "affine" else 0.04 * (np.sin(8 * x[0]) / 8 - x[0])
        return self.matrix @ x + np.eye(len(self.matrix))[-1] * (0.1 * u[0] + bend)

    def h(self, x: Any) -> Any:
        return self.reads @ x + (0.0 if self.kind == "affine" else 0.005 * np.sin(4 * x[0]))

    def of(self, *routes: str) -> float:
        return self.size * (1.0 if self.route in routes else 1e-4)

    def system(self) -> wp.System:
        def ball(dim: int, radius: float) -> wp.AmbiguityBall:
            center = wp.GaussianMixture.normal(np.zeros(dim), (3 * self.of("gaussian")) ** 2)
            return wp.AmbiguityBall(center, radius)

        sensor = wp.Sensor(self.h, ball(len(self.reads), self.of("sensor")), missed=self.missed)
        noise = ball(len(self.matrix), self.of("process", "gap"))
        return wp.System(self.f, noise, action_dim=1, sensor=sensor, error=5 * self.of("model"))


def draw_sensed(rng: np.random.Generator, kind: str | None, route: str | None) -> SensedCase:
    kind = "affine" if (kind or rng.choice(["affine", "smooth"])) == "affine" else "smooth"
    dim, route = int(rng.integers(1, 4)), route or str(rng.choice(ROUTES))
    matrix = np.eye(dim) + 0.1 * np.eye(dim, k=1) + np.tril(rng.uniform(-0.04, 0.03, (dim, dim)))
    reads = np.eye(dim)[: rng.integers(1, dim + 1)] + rng.uniform(0, 0.1, dim)
    missed, size = int(rng.integers(3)), 10 ** rng.uniform(-4, -3.2)
    rate = 0.045 if route in ("process", "sensor", "gap") and rng.random() < 0.5 else 6e-4
    return SensedCase(kind, route, matrix, reads, missed, size, rate)


def _misses(case: SensedCase, rng: np.random.Generator, turn: int) -> list[bool]:
    """Miss as many readings as are allowed, often or now and then, and more before a `gap`."""
    chance, count, found = rng.choice([0.2, 0.6, 1.0]), 0, [False]
    for step in range(1, _STEPS + 1):
        beyond = case.route == "gap" and case.kind == "affine" and turn // 3 < step < turn
        found.append(beyond or (count < case.missed and rng.random() < chance))
        count = (count + 1) * found[-1]
    return found


def _run(
    case: SensedCase, shield: wp.Shield, monitor: wp.Monitor, rng: np.random.Generator
) -> list[str]:
    dim, count = case.reads.shape[::-1]
    turn, flip = int(rng.choice([0, 3, 25, 40])) + 14 * (case.route == "gap"), rng.integers(_STEPS)
    way, look = rng.choice([-1.0, 1.0], dim), rng.choice([-1.0, 1.0], count)
    push = np.eye(dim)[rng.integers(dim)] * way
    kicked = (
        turn + rng.integers(-turn // 2 if case.route == "gap" else -6, 4)
        if rng.random() < 0.5
        else -1
    )
    kick, misses = math.sqrt(1.1 / case.rate), _misses(case, rng, turn)
    state, stated = 100 * case.of("start") * way, 10 * case.of("reading")
    deviation = 3 * case.size * (case.route == "gaussian")
    action, nominal, findings = np.zeros(1), None, []
    for step in range(_STEPS):
        side, size = (
            -1.0 if step > flip else 1.0,
            kick if step == kicked else 0.0 if kicked > 0 else 1.0,
        )
        if step:
            state = case.f(state, action) + side * (size * case.of("process", "gap") * push)
            state += side * 5 * case.of("model") * way + deviation * rng.normal(size=dim)
        reading = case.h(state) + side * look * (
            size * case.of("sensor") / math.sqrt(count) + stated
        )
        reading += deviation * rng.normal(size=count)
        given = None if misses[step] else reading
        reports = [
            each.step(action, given, error=stated) if step else each.reset(given, error=stated)
            for each in (shield, monitor)
        ]
        estimate, status = reports[0]["mean"], shield.batch.envs[0].estimate.status[0]
        if status["lost"] or (step == turn and status["size"] > 1):
            break
        sure = case.route != "gaussian" and kicked < 0
        for report in reports if sure else ():
            if (np.abs(state - report["mean"]) > report["mean_high"] - report["mean"]).any():
                findings.append(f"at step {step}, the error of the estimate is outside its ball")
        # The box is for any one step. A kick of this size has a chance of more than `max_risk`.
        box = monitor.batch.envs[0].belief.errors
        if (np.abs(state - reports[1]["mean"]) > box).any():
            findings.append(f"at step {step}, the state is outside the monitor's box")
        assert shield.batch.designs is not None
        if step == turn:
            nominal, table = estimate, shield.batch.designs[0].tube.table
        action = -shield.backup.hold_gain @ (estimate - (0 if nominal is None else nominal))
        if nominal is not None:
            assert table is not None
            row = table.rows[step - turn]
            width = table.sections.sure[row] + table.sections.random[row] * (not sure)
            if (np.abs(np.r_[state - nominal, action]) > width).any():
                findings.append(f"{step - turn} steps after step {turn}, the tube is left")
            steering = -shield.backup.hold_gain @ nominal
            nominal, action = case.f(nominal, steering), action + steering
    return findings[:1]


def judge_sensed(case: SensedCase, rng: np.random.Generator) -> Verdict:
    limit, dim = np.full(len(case.matrix), 100 * case.of("start")), len(case.matrix)
    spec = wp.ReachAvoid(stay_in=wp.Box(-np.ones(dim), np.ones(dim)))
    options: dict[str, Any] = {
        "actions": wp.Box([-5], [5]),
        "initial": wp.Box(-limit, limit),
        "false_alarm": 0,
    }
    rare = 1e-9 if case.route == "gaussian" else 1e-4  # so that no draw leaves the box by luck
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            monitor = wp.Monitor(case.system(), spec, horizon=1, max_risk=rare, **options)
            shield = wp.Shield(
                case.system(),
                spec,
                episode_risk=20 * case.rate,
                episode_steps=20,
                max_risk=1,
                **options,
            )
        except ValueError as error:
            if not str(error).startswith(("no plan can", "no observer")):
                raise
            return Verdict([], 0)
        findings = [text for _ in range(_RUNS) for text in _run(case, shield, monitor, rng)]
    return Verdict(findings, _RUNS * _STEPS)
