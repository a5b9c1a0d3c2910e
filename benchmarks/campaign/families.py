"""The families of cases, and one seeded trial of any of them."""

import functools
import itertools
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.campaign import (
    cases,
    episodes,
    flows,
    hidden_offline,
    laws,
    plans,
    refutations,
    sensed,
    shields,
)
from benchmarks.campaign.steep import PATHS, WORLDS, draw_steep
from benchmarks.campaign.verdicts import Verdict, attack


class Family(NamedTuple):
    share: int  # of the sum of all shares
    routes: tuple[str, ...]
    draw: Callable[..., Any]  # from a generator, and a kind and a route or None
    judge: Callable[[Any, np.random.Generator], Verdict] = attack


FAMILIES = {
    "balls": Family(20, tuple(cases.ROUTES), cases.draw_case),
    "paths": Family(14, tuple(PATHS.routes), functools.partial(draw_steep, PATHS)),
    "worlds": Family(8, tuple(WORLDS.routes), functools.partial(draw_steep, WORLDS)),
    "laws": Family(3, laws.ROUTES, laws.draw_laws, laws.judge_laws),
    "shields": Family(3, shields.ROUTES, shields.draw_shield, shields.judge_shield),
    "episodes": Family(2, episodes.ROUTES, episodes.draw_episode, episodes.judge_episode),
    "flows": Family(6, flows.ROUTES, flows.draw_flow, flows.judge_flow),
    "verdicts": Family(4, refutations.ROUTES, refutations.draw_verdict, refutations.judge_verdict),
    "lifted": Family(
        4, hidden_offline.ROUTES, hidden_offline.draw_hidden, hidden_offline.judge_hidden
    ),
    "sensed": Family(2, sensed.ROUTES, sensed.draw_sensed, sensed.judge_sensed),
    "plans": Family(3, plans.ROUTES, plans.draw_plan, plans.judge_plan),
}


class Trial(NamedTuple):
    family: str
    number: int
    seed: int = 0
    kind: str | None = None
    route: str | None = None

    def generator(self) -> np.random.Generator:
        place = list(FAMILIES).index(self.family)
        return np.random.default_rng([self.seed, self.number, *([place] if place else [])])


class Outcome(NamedTuple):
    """`text` describes the case. Without a `verdict`, it ends with the error that was raised."""

    trial: Trial
    text: str
    seconds: float
    verdict: Verdict | None = None
    kind: str = ""
    route: str = ""
    scale: float = 1.0


def mixed_numbers() -> Iterator[tuple[str, int]]:
    """Yield each family's systems in turn, in proportion to its share."""
    numbers = {name: itertools.count() for name in FAMILIES}
    turns = [(k / each.share, name) for name, each in FAMILIES.items() for k in range(each.share)]
    return ((name, next(numbers[name])) for _, name in itertools.cycle(sorted(turns)))


def run_trial(trial: Trial) -> Outcome:
    family, rng, case, began = FAMILIES[trial.family], trial.generator(), None, time.process_time()
    try:
        with np.errstate(all="ignore"):
            case = family.draw(rng, trial.kind, trial.route)
        verdict = family.judge(case, rng)
    except Exception:
        return Outcome(trial, f"{case}\n{traceback.format_exc()}", time.process_time() - began)
    seconds = time.process_time() - began
    scale = case.process.scale if hasattr(case, "process") else 1.0
    return Outcome(trial, str(case), seconds, verdict, case.kind, case.route, scale)
