"""Summarise how far the bounds are above the best adversary."""

import numpy as np

from benchmarks.campaign.families import FAMILIES, Outcome
from benchmarks.campaign.maps import KINDS
from benchmarks.measure import report

_LEAST_RADIUS = 1e-3  # of the scale
_LEAST_RISK = 0.01


def _ratios(outcomes: list[Outcome], field: str) -> list[float]:
    """Return bound over best adversary, where some adversary rose clear of its sampling error."""
    found = []
    for outcome in outcomes:
        check = getattr(outcome.verdict, field)
        if check.achieved > (_LEAST_RISK if field == "risk" else _LEAST_RADIUS * outcome.scale):
            found.append(check.bound / check.achieved)
    return found


def _quantiles(ratios: list[float]) -> list[float]:
    return list(np.quantile(ratios, [0.5, 0.9], method="inverted_cdf"))


def _cell(ratios: list[float]) -> str:
    return "{:.3g} / {:.3g} ({})".format(*_quantiles(ratios), len(ratios)) if ratios else "-"


def _print_row(label: str, row: list[Outcome], field: str) -> None:
    groups = ([each for each in row if kind in (each.kind, "all")] for kind in (*KINDS, "all"))
    if _ratios(row, field):
        print(f"{label:<20}" + "".join(f"{_cell(_ratios(group, field)):>20}" for group in groups))


def print_ratios(outcomes: list[Outcome]) -> None:
    """The family "balls" is shown by route, and is the one with targets."""
    judged = [each for each in outcomes if each.verdict is not None]
    rows = {name: [each for each in judged if each.trial.family == name] for name in FAMILIES}
    for field, title in (("radius", "the last radius"), ("risk", "the risk")):
        print(f"\nBound / best adversary for {title}: median / 90th percentile (systems)")
        print(" " * 20 + "".join(f"{kind:>20}" for kind in (*KINDS, "all")))
        for route in FAMILIES["balls"].routes:
            _print_row(f"balls, {route}", [e for e in rows["balls"] if e.route == route], field)
        for name, row in rows.items():
            _print_row(name, row, field)
    print()
    for name, row in rows.items():
        if row:
            report(f"{name}: systems, in {sum(e.seconds for e in row):.0f} s of CPU", len(row))
    if ratios := _ratios(rows["balls"], "risk"):
        median, high = _quantiles(ratios)
        report("balls: risk over best adversary, median", median, at_most=3)
        report("balls: risk over best adversary, 90th percentile", high, at_most=10)
