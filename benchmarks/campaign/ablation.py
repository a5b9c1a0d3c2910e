"""Leave each part of the method `auto` out in turn, and find a system whose bounds get worse.

Run: python -m benchmarks.campaign.ablation [--systems 120]
"""

import argparse
import itertools
import warnings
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
    systems, idle = parser.parse_args().systems, dict(PARTS)
    warnings.simplefilter("ignore")
    for number, source in zip(range(systems), itertools.cycle(_SOURCES), strict=False):
        names = [name for name in idle if (name == "resting cap") == (source[1] in MODES)]
        if not names:
            continue
        case = _draw(*source, number)
        whole = _bounds(case)
        for name in names:
            with mock.patch.object(*idle[name]):
                bounds = _bounds(case)
            if (bounds > _WORSE * whole).any():
                print(f"without {name}: system {number} has {bounds} for {whole}", flush=True)
                del idle[name]
    return int(not report(f"parts that never win: {', '.join(idle)}", len(idle), at_most=0))


if __name__ == "__main__":
    raise SystemExit(main())
