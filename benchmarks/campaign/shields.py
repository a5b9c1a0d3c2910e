"""Cases for a shield's choice: an action that it certifies must begin a plan within `max_risk`.

The walls stand where the backup is about safe, so the choice is at the edge of what is certified. A
backup counts as feedback, or as the plan that it makes along the mean. The shield does not say
which, so its claim is beaten only if it fails for both.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import wassprop_gym as wp
from benchmarks.campaign.cases import Case, follow
from benchmarks.campaign.claims import Chance, only_chances
from benchmarks.campaign.maps import KINDS, random_map, random_policy
from benchmarks.campaign.simulation import Process
from benchmarks.campaign.steep import point
from benchmarks.campaign.verdicts import Verdict, attack
from benchmarks.campaign.walls import Style, place_walls
from wassprop_gym._base.checks import Array

ROUTES = ("continuous", "discrete")
_VALUES = np.linspace(-1, 1, 9)


def _nearest_value(actions: Array) -> Array:
    return np.asarray(_VALUES[np.abs(actions[..., None] - _VALUES).argmin(axis=-1)])


def _after(case: Case, action: Array, feedback: bool) -> Process:
    """Return the process that takes an action, and then follows the backup."""
    process, plan, f = case.process, case.plan.copy(), case.dynamics.function()
    backup: Callable[[Any], Any] = case.policy or (lambda x: action)
    mean, plan[0] = process.initial.center.mean, action
    for step in range(1, process.steps):
        mean = f(mean, plan[step - 1]) + process.noise.center.mean
        plan[step] = _nearest_value(backup(mean)) if case.route == "discrete" else backup(mean)
    fixed, loop = follow(case.dynamics, plan, None), follow(case.dynamics, plan, case.policy)
    return replace(process, advance=lambda x, k: (loop if k and feedback else fixed)(x, k))


def draw_shield(
    rng: np.random.Generator, kind: str | None = None, route: str | None = None
) -> Case:
    """A map that jumps has no one mean path, so it gets no backup, and a horizon of one step."""
    route, kind = route or str(rng.choice(ROUTES)), kind or str(rng.choice(KINDS))
    dim, scale = int(rng.integers(1, 5)), 10.0 ** int(rng.integers(-3, 4))
    action_dim, start = (
        int(rng.integers(1, 2 + (route == "continuous"))),
        rng.uniform(-0.7, 0.7, dim),
    )
    steps = 1 if kind == "switching" else int(rng.integers(1, 9))
    dynamics = random_map(rng, kind, start, action_dim, rng.random() < 0.5, scale)
    dynamics = replace(dynamics, rate=float(rng.choice([1, 0.3])))
    deviation, radius = scale * dynamics.rate * 10 ** rng.uniform([-3, -3], [-1.5, -2])
    noise = wp.AmbiguityBall(wp.GaussianMixture.normal(np.zeros(dim), deviation**2), radius)
    shape = str(rng.choice(["smooth", "saturated"]))
    backup = random_policy(rng, shape, dim, action_dim, scale) if steps > 1 else None
    plan, free = np.zeros((steps, action_dim)), np.full(dim, np.inf)
    process = Process(
        follow(dynamics, plan, backup), point(scale * start), noise, steps, -free, free, scale
    )
    options = {
        "max_risk": float(rng.choice([0.02, 0.1, 0.3])),
        "method": str(rng.choice(["auto", "auto", "path"])),
    }
    case = Case(
        *(kind, route, "numpy", dynamics, process, None, wp.ReachAvoid(), plan, backup),
        *("state", 0, options),
    )
    edge = _after(case, rng.uniform(-0.6, 0.6, action_dim), False)
    spec = place_walls(edge, Style(0.2, first=1), rng)
    return replace(case, spec=wp.ReachAvoid(spec.avoid, (), spec.stay_in))


def _claimed_risks(case: Case, rng: np.random.Generator) -> list[tuple[Array, float]]:
    """Propose extreme actions. Return the certified choices and masks, with their bounds."""
    process, discrete, limit = case.process, case.route == "discrete", np.ones(case.plan.shape[1])
    actions: Any = _VALUES if discrete else wp.Box(-limit, limit)
    shield = wp.Shield(
        *(case.system(), case.spec),
        **({"actions": actions, "backup": case.policy, "horizon": process.steps} | case.options),
        false_alarm=0,
    )
    start, max_risk, found = process.initial.center.mean, case.options["max_risk"], []
    for proposal in rng.choice([-1.0, 1.0], len(limit)) * [[1], [-1]]:
        shield.reset(start)
        choice = np.atleast_1d(shield.filter(proposal)).astype(float)
        risk = min(shield.assess(choice).risk, max_risk)
        if shield.step(choice, case.dynamics.function()(start, choice))["action_certified"]:
            found.append((choice, risk))
    shield.reset(start)
    if discrete and (marked := _VALUES[shield.action_masks(), None]).size > 1:
        found.append((marked[shield.assess_many(marked).risk.argmax()], max_risk))
    return found


def judge_shield(case: Case, rng: np.random.Generator) -> Verdict:
    """Attack the riskiest of the certified actions."""
    claimed = _claimed_risks(case, rng)
    if not claimed:
        return Verdict([], 0)
    action, risk = max(claimed, key=lambda pair: pair[1])
    claims, verdicts = only_chances(Chance("risk", 1, case.process.steps, risk)), []
    for feedback in (True, False) if case.policy and case.route == "continuous" else (False,):
        verdicts.append(attack(replace(case, process=_after(case, action, feedback)), rng, claims))
        if not verdicts[-1].findings:
            break
    return verdicts[-1]
