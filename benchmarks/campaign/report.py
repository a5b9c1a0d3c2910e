"""Summarise how far the bounds are above the best adversary."""

from typing import NamedTuple

import numpy as np

from benchmarks.campaign.cases import ROUTES
from benchmarks.campaign.maps import KINDS
from benchmarks.campaign.verdicts import Verdict

_LEAST_RADIUS = 1e-3  # of the scale
_LEAST_RISK = 0.01


class Record(NamedTuple):
    """Bound over best adversary, or NaN where no adversary rose clear of its sampling error."""

    kind: str
    route: str
    radius: float
    risk: float


def record(kind: str, route: str, scale: float, verdict: Verdict) -> Record:
    ratios = (
        check.bound / check.achieved if check.achieved > least else np.nan
        for check, least in ((verdict.radius, _LEAST_RADIUS * scale), (verdict.risk, _LEAST_RISK))
    )
    return Record(kind, route, *ratios)


def _cell(ratios: list[float]) -> str:
    known = [ratio for ratio in ratios if not np.isnan(ratio)]
    if not known:
        return "-"
    median, high = np.quantile(known, [0.5, 0.9], method="inverted_cdf")
    return f"{median:.3g} / {high:.3g} ({len(known)})"


def print_ratios(records: list[Record]) -> None:
    for field, title in (("radius", "the last radius"), ("risk", "the risk")):
        print(f"\nBound / best adversary for {title}: median / 90th percentile (systems)")
        print(f"{'':<12}" + "".join(f"{kind:>21}" for kind in (*KINDS, "all")))
        for route in (*ROUTES, "all"):
            row = [entry for entry in records if route in (entry.route, "all")]
            cells = (
                _cell([getattr(entry, field) for entry in row if kind in (entry.kind, "all")])
                for kind in (*KINDS, "all")
            )
            if row:
                print(f"{route:<12}" + "".join(f"{cell:>21}" for cell in cells))
