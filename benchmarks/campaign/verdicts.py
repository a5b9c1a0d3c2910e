"""Set every adversary on a case, and hold each claim against what it achieves.

All adversaries run on a small sample. The one that does best against the risk runs again on a large
one, and so does one that comes near to beating any bound.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.campaign.adversaries import fixed_adversaries, plain_hazards, uphill
from benchmarks.campaign.ascent import ascend
from benchmarks.campaign.cases import Case
from benchmarks.campaign.checks import (
    ROUNDING,
    Check,
    ball_chances,
    count_events,
    length_checks,
    project,
)
from benchmarks.campaign.claims import Claims, collect_claims
from benchmarks.campaign.confidence import least_chance, mean_range
from benchmarks.campaign.hunters import hunters
from benchmarks.campaign.oracle import hazards_of, leaving, leaving_boxes
from benchmarks.campaign.simulation import POOL, Adversary, simulate
from benchmarks.campaign.stalker import stalker
from benchmarks.campaign.tangents import find_faces, linearize
from wassprop_gym._base.checks import Array

_SHORT = 5  # steps; beyond them, samples shrink and the balls are checked at two steps only
_SMALL, _LARGE = 4096, 32768
_UNKNOWN = Check("nothing", 0, np.nan, 0.0)


class Verdict(NamedTuple):
    """The claims that were beaten, and the last radius and the risk against the best adversary."""

    findings: list[str]
    checks: int
    radius: Check = _UNKNOWN
    risk: Check = _UNKNOWN


def _sample_size(most: int, steps: int) -> int:
    return POOL * int(most / POOL * min(_SHORT / steps, 1) ** 0.7)


def _movers(case: Case, claims: Claims, rng: np.random.Generator) -> dict[str, Adversary]:
    """Return the adversaries that aim at the balls, or at an edge from close by."""
    found = fixed_adversaries(case, rng)
    if case.process.steps > _SHORT:
        return {name: found[name] for name in found if name == "outward" or "line" in name}
    if claims.balls:
        center = claims.balls[-1].center
        heading = rng.normal(size=center.dim)
        found["gradient ascent"] = ascend(case.process, center, heading, rng)
        found["gradient ascent the other way"] = ascend(case.process, center, -heading, rng)
    if claims.expectation is not None:
        found |= uphill(claims.expectation[0], case.process)
    return found


def _hunters(case: Case, claims: Claims, rng: np.random.Generator) -> dict[str, Adversary]:
    """Return hunters of the violations, and a few that keep from a target or leave the boxes."""
    process, found = case.process, {}
    tangents, misses = linearize(process), [each for each in claims.chances if each.event == "miss"]
    if hazards := hazards_of(case.spec, case.domain, case.angles):
        faces = find_faces(hazards, tangents, process.scale, rng)
        faces.margins[: claims.risk.first] = 1e100
        found = hunters(process, tangents, faces)
        if process.steps <= _SHORT and plain_hazards(case):
            found["stalking"] = stalker(case, tangents, claims.risk.first)
    others = {}
    if misses and min(miss.bound for miss in misses) < 0.9:
        targets = [leaving(region, case.angles) for region in case.spec.reach]
        faces = find_faces(targets, tangents, process.scale, rng)
        deepest = faces.margins.min(axis=1).argmax()
        faces.margins[np.arange(process.steps + 1) != deepest] = 1e100
        others["away from a target"] = faces
    strays = [each.bound for each in claims.chances if each.event == "stray"]
    if claims.boxes is not None and min(strays) < 1 and np.isfinite(claims.boxes).any():
        boxes = [leaving_boxes(*claims.boxes)]
        others["out of the boxes"] = find_faces(boxes, tangents, process.scale, rng)
    for aim, faces in others.items():
        found[f"leaning and kicking {aim}"] = hunters(process, tangents, faces)[
            "leaning and kicking"
        ]
    return found


class _Tally:
    """Runs adversaries against the claims on one case, and keeps what they achieve."""

    def __init__(self, case: Case, claims: Claims, rng: np.random.Generator) -> None:
        self._case, self._claims, self._rng, last = case, claims, rng, len(claims.balls) - 1
        steps = range(last + 1) if last <= _SHORT else (int(rng.integers(1, last)), last)
        self._views = {k: project(claims.balls[k]) for k in steps if _is_finite(claims, k)}
        self._chances = [c for k in self._views for c in ball_chances(case, claims.balls[k], k)]
        self._chances += claims.chances
        self._bounds = np.array([chance.bound for chance in self._chances])
        self._headline = self._chances.index(claims.risk)
        self.verdict = Verdict(list(claims.faults), 0)
        self.risks: dict[str, float] = {}
        self.threats: dict[str, float] = {}  # the most deviations by which it passed some bound

    def run(self, name: str, adversary: Adversary | None, draws: Array, lengths: bool) -> None:
        case, claims, size = self._case, self._claims, draws.shape[1]
        run, checks = simulate(case.process, adversary, draws, self._rng), list[Check]()
        for step, view in self._views.items() if lengths else ():
            checks += length_checks(case, claims, step, view, run)
        if claims.expectation is not None:
            g, bound = claims.expectation
            least = mean_range(g(run.states[-1])[None])[0][0]
            checks.append(Check("max_expectation", case.process.steps, bound, least))
        beaten = [c for c in checks if not c.achieved <= c.bound + ROUNDING * case.process.scale]
        hits, bounds = count_events(case, claims, self._chances, run), self._bounds
        for k in np.flatnonzero(~(hits / size <= bounds)):
            event, _, last, bound = self._chances[k]
            check = Check(event, last, bound, least_chance(int(hits[k]), size))
            beaten += [] if check.achieved <= bound else [check]
        self.risks[name] = hits[self._headline] / size
        self.threats[name] = np.max(
            (hits - size * bounds) / np.sqrt(size * bounds * (1 - bounds) + 1)
        )
        findings, count, radius, risk = self.verdict
        findings += [
            f"{claim} at step {step} is {bound:.6g}, but {name} achieves {achieved:.6g}"
            for claim, step, bound, achieved in beaten
        ]
        radii = [c for c in checks if (c.claim, c.step) == ("radius", case.process.steps)]
        achieved = least_chance(int(hits[self._headline]), size)
        risks = [Check("risk", claims.risk.last, claims.risk.bound, achieved), risk]
        radius, risk = (max(c, key=lambda each: each.achieved) for c in ([*radii, radius], risks))
        self.verdict = Verdict(findings, count + len(checks) + len(hits), radius, risk)

    def worth_repeating(self) -> set[str]:
        best, nearest = (max(each, key=each.__getitem__) for each in (self.risks, self.threats))
        names = {best} if 0.002 < self.risks[best] < 0.3 else set()
        return names | ({nearest} if self.threats[nearest] > 1 else set())


def _is_finite(claims: Claims, step: int) -> bool:
    """Tell whether a ball says anything. A NaN does, and is beaten."""
    return bool(claims.balls[step].radius != np.inf)


def attack(case: Case, rng: np.random.Generator, claims: Claims | None = None) -> Verdict:
    """Judge the library's claims on a case, or else the given ones. A NaN counts as beaten."""
    claims, process = claims or collect_claims(case), case.process
    with np.errstate(all="ignore"):
        tally, draws = (
            _Tally(case, claims, rng),
            process.draw(_sample_size(_SMALL, process.steps), rng),
        )
        adversaries: dict[str, Adversary | None] = {"nominal noise": None}
        sure = process.halves is not None or process.error is not None
        armed = sure or process.initial.radius > 0 or process.noise.radius > 0
        adversaries |= _movers(case, claims, rng) if armed else {}
        for name, adversary in adversaries.items():
            tally.run(name, adversary, draws, True)
        for name, adversary in _hunters(case, claims, rng).items() if armed else ():
            adversaries[name] = adversary
            tally.run(name, adversary, draws[:, : draws.shape[1] // 2 // POOL * POOL], False)
        if (again := tally.worth_repeating()) and not tally.verdict.findings:
            draws = process.draw(_sample_size(_LARGE, process.steps), rng)
            for name in sorted(again):
                tally.run(name, adversaries[name], draws, False)
    return tally.verdict
