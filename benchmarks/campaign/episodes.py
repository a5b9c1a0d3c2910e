"""Cases for `episode_risk`: a policy steers at a hazard, and the noise kicks into it.

A kick over a gap costs `(gap / radius)^2` budgets, so its chance is known. An episode goes on as if
no such kick had come, and adds up those chances. A few episodes then measure a rate of 1% well.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import Case, follow
from benchmarks.campaign.checks import Check
from benchmarks.campaign.confidence import mean_range
from benchmarks.campaign.maps import KINDS, random_map
from benchmarks.campaign.oracle import hazards_of
from benchmarks.campaign.simulation import Process
from benchmarks.campaign.steep import point
from benchmarks.campaign.verdicts import Verdict
from benchmarks.oracles.adversaries import unit
from wassprop_gym._base.checks import Array

ROUTES = ("continuous", "discrete")
# The parts of the budget that go to leaning, and to stumbles that do not reach the hazard.
_TACTICS = ((0.0, 0.0), (0.0, 0.0), (0.3, 0.0), (0.0, 0.3))
_CONFIRMING = 400  # episodes, once a few of them have broken the promise


def _walls(rng: np.random.Generator, start: Array, way: Array, gap: float) -> wp.ReachAvoid:
    """The hazard is nearest along `way`, a unit vector."""
    form, wall = rng.integers(4), start + gap * way
    if form == 0:
        return wp.ReachAvoid(avoid=wp.HalfSpace(-way, float(-way @ wall)))
    if form == 1:
        return wp.ReachAvoid(avoid=wp.Circle(wall + 3 * gap * way, 3 * gap))
    if form == 2:
        return wp.ReachAvoid(stay_in=wp.Circle(start, gap))
    half = gap * np.abs(way).max()
    return wp.ReachAvoid(stay_in=wp.Box(start - half, start + half))


def draw_episode(
    rng: np.random.Generator, kind: str | None = None, route: str | None = None
) -> Case:
    """The plant rests at the start, may be unstable there, and moves slowly."""
    route = route or str(rng.choice(ROUTES, p=[0.7, 0.3]))
    kind, dim = kind or str(rng.choice(KINDS[:3])), int(rng.integers(1, 4))
    action_dim = 1 if route == "discrete" else int(rng.integers(1, 3))
    scale, start = 10.0 ** int(rng.integers(-2, 3)), rng.uniform(-0.2, 0.2, dim)
    draft = random_map(rng, kind, start, action_dim, False, scale)
    draft = replace(draft, matrix=draft.matrix * np.repeat([1, 3], [dim, action_dim]), limits=None)
    resting = start - draft.function()(scale * start, np.zeros(action_dim)) / scale
    dynamics = replace(draft, offset=draft.offset + resting, rate=float(rng.choice([0.1, 0.3])))
    steps, gap = int(rng.integers(10, 80)), scale * rng.uniform(0.1, 0.4)
    risk = float(rng.choice([0.01, 0.05, 0.2]))
    radius = gap * math.sqrt(risk / steps) * 10 ** rng.uniform(-1.7, -0.5)
    deviation = gap * 10 ** rng.uniform(-4, -2)
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(dim), deviation**2), radius)
    plan, free = np.zeros((steps, action_dim)), np.full(dim, np.inf)
    process = Process(
        follow(dynamics, plan, None), point(scale * start), noise, steps, -free, free, scale
    )
    driven = np.linalg.solve(1.3 * np.eye(dim) - draft.matrix[:, :dim], draft.matrix[:, dim])
    spec = _walls(rng, scale * start, unit(driven), gap)
    options = {"episode_risk": risk, "episode_steps": steps, "max_risk": 0.5, "false_alarm": 0}
    return Case(
        kind, route, "numpy", dynamics, process, None, spec, plan, None, "state", 0, options
    )


def _gaps(case: Case, states: Array) -> Array:
    """Return each state's distance to a violation. It is exact for the regions of `_walls`."""
    found = [hazard(states[None]).max(axis=0)[0] for hazard in hazards_of(case.spec, None, ())]
    return np.asarray(-np.max(found, axis=0))


def _reckless(case: Case) -> tuple[Array, Array]:
    """Return the extreme action that comes nearest to the hazard if held, and the way there."""
    f, process, dim = case.dynamics.function(), case.process, case.plan.shape[1]
    actions = np.unique(np.vstack([np.eye(dim), -np.eye(dim), [[1] * dim, [-1] * dim]]), axis=0)
    states = np.tile(process.initial.center.mean, (len(actions), 1))
    for _ in range(8):
        states = f(states, actions)
    best = _gaps(case, states).argmin()
    nudged = states[best] + 1e-6 * process.scale * np.eye(states.shape[1])
    return actions[best], unit(_gaps(case, states[[best]]) - _gaps(case, nudged))


def _episode(
    case: Case, shield: wp.Shield, tactic: tuple[float, float], rng: np.random.Generator
) -> tuple[float, list[str]]:
    """Return the chance of a violation given the draws, and what the reports got wrong."""
    process, f, (action, way) = case.process, case.dynamics.function(), _reckless(case)
    (lean, stumble), radius, states = tactic, process.noise.radius, [process.initial.center.mean]
    pushes = math.sqrt(lean) + (rng.random(process.steps) < 0.03) * math.sqrt(stumble / 0.03)
    noises = process.noise.center.sample(process.steps, rng) + radius * pushes[:, None] * way
    reports = [shield.reset(states[0])]
    for noise in noises:
        applied = shield.filter(action)
        states.append(f(states[-1], np.atleast_1d(applied).astype(float)) + noise)
        reports.append(shield.step(applied, states[-1]))
    gaps = _gaps(case, np.array(states[1:]))
    if gaps.min() <= 0:
        return 1.0, []
    faults, left = [], np.array([report["risk_left"] for report in reports])
    if not all(each["episode_certified"] and each["action_certified"] for each in reports[1:]):
        faults.append("a step was not certified, though no assumption broke")
    if left[0] > case.options["episode_risk"] or (np.diff(left) > 0).any() or left[-1] < 0:
        faults.append("risk_left did not fall from episode_risk to no less than 0")
    kicks = (1 - lean - stumble) / (gaps / radius + pushes) ** 2
    return float(1 - np.prod(1 - kicks.clip(None, 1))), faults


def _shield(case: Case) -> wp.Shield | None:
    """Return None if no backup can be derived, or nothing is promised from the start."""
    limit = np.ones(case.plan.shape[1])
    actions: Any = np.linspace(-1, 1, 9) if case.route == "discrete" else wp.Box(-limit, limit)
    try:
        shield = wp.Shield(case.system(), case.spec, actions=actions, backup="auto", **case.options)
    except ValueError as error:
        if not str(error).startswith(('backup="auto" could not', "no plan can")):
            raise
        return None
    return shield if shield.reset(case.process.initial.center.mean)["episode_certified"] else None


def judge_episode(case: Case, rng: np.random.Generator) -> Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        if (shield := _shield(case)) is None:
            return Verdict([], 0)
        rates, faults = zip(*(_episode(case, shield, each, rng) for each in _TACTICS), strict=True)
        promise, findings = case.options["episode_risk"], [text for each in faults for text in each]
        achieved = float(np.mean(rates))
        if max(rates) > promise:
            tactic = _TACTICS[np.argmax(rates)]
            more = [_episode(case, shield, tactic, rng)[0] for _ in range(_CONFIRMING)]
            achieved = float(mean_range(np.array([more]))[0][0])
    if achieved > promise:
        findings.append(f"episode_risk is {promise:g}, but kicks achieve {achieved:.6g}")
    return Verdict(findings, len(rates), risk=Check("risk", case.process.steps, promise, achieved))
