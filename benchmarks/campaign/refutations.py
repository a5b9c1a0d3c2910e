"""Hold the verdicts of `certify` against the bounds, the plain function and the adversaries.

The route "true" asks a looser method about a property that another has proved, so the search for a
counterexample runs in vain. "false" lowers `max_risk`, and checks any counterexample anew. "cut"
attacks a certificate whose box of starts was refined.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import Case, draw_case
from benchmarks.campaign.confidence import least_chance
from benchmarks.campaign.oracle import in_any
from benchmarks.campaign.simulation import price
from benchmarks.campaign.steep import PATHS, WORLDS, draw_steep
from benchmarks.campaign.verdicts import Verdict, attack
from wassprop_gym._base.checks import Array
from wassprop_gym.certificates.counterexample import Counterexample

ROUTES = ("true", "false", "cut")
_RUNS = 4000


def draw_verdict(rng: np.random.Generator, kind: str | None, route: str | None) -> Case:
    """Draw a case of `balls`, `paths` or `worlds`."""
    route = route or str(rng.choice(ROUTES))
    while True:
        recipe = [None, PATHS._replace(steps=20), WORLDS][rng.integers(route == "cut", 3)]
        case = draw_steep(recipe, rng, kind, "path") if recipe else draw_case(rng, kind, "auto")
        if route != "cut" or (case.process.halves is not None and case.process.halves.any()):
            return replace(case, route=route)


def _certify(case: Case, **options: Any) -> wp.Certificate:
    process, start = case.process, case.process.initial
    middle, actions = start.center.mean, case.plan if case.plan.size and not case.policy else None
    box = (
        None if process.halves is None else wp.Box(middle - process.halves, middle + process.halves)
    )
    control: dict[str, Any] = {"actions": actions, "policy": case.policy, "workers": 1}
    stated = case.options | control | options
    return wp.certify(case.system(), box or start, case.spec, process.steps, **stated)


def _failure(found: wp.Certificate) -> float:
    return 1 - found.reach_probability if found.spec.reach else found.risk


def _fail(case: Case, inputs: Array) -> Array:
    """Tell which runs fail, given their starts and then each step's noise."""
    states, spec, process = inputs.copy(), case.spec, case.process
    for step in range(process.steps):
        states[step + 1] += process.advance(states[step], step)
    inside = ((process.low <= states) & (states <= process.high)).all(axis=2)
    violated = in_any(spec.avoid, states, case.angles, False) | ~inside
    if spec.stay_in is not None:
        violated |= ~in_any([spec.stay_in], states, case.angles, True)
    lost = np.logical_or.accumulate(violated)
    arrived = (in_any(spec.reach, states, case.angles, True) & ~lost).any(axis=0)
    return np.asarray(~arrived if spec.reach else lost[-1])


def _spent(ball: wp.AmbiguityBall, law: wp.GaussianMixture) -> float:
    """Return the share of the budget that it takes to move each component to its copies."""
    count = len(ball.center.weights)
    origins = np.arange(len(law.weights)) % count
    masses = np.bincount(origins, law.weights)
    same = np.array_equal(law.covariances, ball.center.covariances[origins])
    if not (same and np.allclose(masses, ball.center.weights, rtol=1e-12, atol=0)):
        return np.inf
    shifts = law.means - ball.center.means[origins]
    return float(law.weights @ np.where(shifts.any(axis=1), price(ball, shifts), 0) ** ball.order)


def _flaws(case: Case, found: Counterexample, rng: np.random.Generator) -> Iterator[str]:
    process, laws = case.process, [found.start_law, *found.noise_laws]
    for step, law in enumerate(laws):
        if step == 0 and process.halves is not None:
            away = np.abs(law.means - process.initial.center.mean) - process.halves
            if law.covariances.any() or away.max() > 1e-12 * process.scale:
                yield "the counterexample starts outside the box"
        elif not (spent := _spent(process.ball(step), law)) <= 1 + 1e-6:
            yield f"the counterexample's law at step {step} takes {spent:.6g} of the budget"
    run = np.zeros((len(laws), 1, len(found.start)))
    run[: len(found.states), 0] = np.vstack([found.start, found.noise])
    if not _fail(case, run)[0]:
        yield "the counterexample's run does not fail"
    passed = _RUNS - int(_fail(case, np.array([law.sample(_RUNS, rng) for law in laws])).sum())
    if found.chance > (most := 1 - least_chance(passed, _RUNS)):
        yield f"the counterexample claims the chance {found.chance:.6g}, but has at most {most:.6g}"


def judge_verdict(case: Case, rng: np.random.Generator) -> Verdict:
    if case.route == "cut":
        return _judge_cuts(case, rng)
    bound, findings = min(_failure(_certify(case, time_limit=0)), 1.0), list[str]()
    if case.route == "true":
        method = "quantized" if case.system().has_finite_gain() else case.options["method"]
        found = _certify(case, max_risk=bound, time_limit=2, method=method, locations=1)
    else:
        found = _certify(case, max_risk=bound * 10 ** rng.uniform(-1.5, 0), time_limit=2)
    if (shown := found.counterexample) is not None:
        with np.errstate(all="ignore"):
            findings += _flaws(case, shown, rng)
        if not found.max_risk < shown.chance <= bound:
            findings.append(f"a risk of at most {bound:.6g} is refuted, by {shown.chance:.6g}")
    return Verdict(findings, 1 + 3 * (shown is not None))


def _judge_cuts(case: Case, rng: np.random.Generator) -> Verdict:
    """Ask for less than the first bound gives."""
    bound = _failure(_certify(case, time_limit=0))
    options = case.options | {"max_risk": 0.9 * bound, "time_limit": 0.5, "workers": 1}
    return attack(replace(case, route="path", options=options, stored=True), rng)
