"""Leave each part of the method `auto` out in turn, and count the systems whose bounds get worse.

Run: python -m benchmarks.campaign.ablation [--systems 120]
"""

import argparse
import itertools
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.campaign.cases import MODES, Case
from benchmarks.campaign.claims import collect_claims
from benchmarks.campaign.families import FAMILIES, Trial
from benchmarks.measure import report
from wassprop_gym.methods import least
from wassprop_gym.methods.auto import AutoStep
from wassprop_gym.methods.resting import RestingCap

_SOURCES = ("balls", "auto"), ("paths", "path"), ("balls", "measured"), ("laws", "planar")
_WORSE = 1.01
_PREPARE = AutoStep.__init__


def _prepare_without_tangents(step: AutoStep, *arguments: Any) -> None:
    _PREPARE(step, *arguments)
    step._linearized = None


# What each part is an attribute of, its name, and what stands in for it.
PARTS: dict[str, tuple[Any, str, Any]] = {
    "linearized": (AutoStep, "__init__", _prepare_without_tangents),
    "quantized": (AutoStep, "_points_may_win", lambda *_: False),
    "moment cap": (AutoStep, "_capped", lambda _, link: link),
    "resting cap": (RestingCap, "lower", lambda *_: None),
    "levels": (least, "with_levels", lambda _, links: links),
    "grid moments": (least, "with_grid_moments", lambda _, links: links),
    "grid": (least, "grid_findings", lambda *_: None),
    "path": (least, "try_path", lambda *_: None),
}


def _bounds(case: Case) -> np.ndarray:
    """Return the risk, the last radius and the last width of the means; infinite if refused."""
    try:
        claims = collect_claims(case)
    except ValueError:
        return np.full(3, np.inf)
    radius = claims.balls[-1].radius if claims.balls else np.inf
    return np.array([claims.risk.bound, radius, np.sum(claims.mean_high - claims.mean_low, 1)[-1]])


def _draw(family: str, route: str, number: int) -> Case:
    with np.errstate(all="ignore"):
        case: Case = FAMILIES[family].draw(Trial(family, number).generator(), None, route)
    options = case.options | {"method": "auto"} | ({} if route in MODES else {"max_risk": 0.01})
    return replace(case, options=options, stored=False)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", type=int, default=120)
    systems, wins = parser.parse_args().systems, Counter[str]()
    warnings.simplefilter("ignore")
    for number, source in zip(range(systems), itertools.cycle(_SOURCES), strict=False):
        case = _draw(*source, number)
        whole = _bounds(case)
        for name, patch in PARTS.items():
            if (name == "resting cap") == (case.route in MODES):
                with mock.patch.object(*patch):
                    wins[name] += bool((_bounds(case) > _WORSE * whole).any())
    met = [
        report(f"systems that are worse without {name}", wins[name], at_least=1) for name in PARTS
    ]
    return int(not all(met))


if __name__ == "__main__":
    raise SystemExit(main())
