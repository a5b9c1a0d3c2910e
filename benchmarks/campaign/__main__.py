"""Attack the bounds on random systems. The exit status is 1 if one is beaten."""

import argparse
import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Iterator

from benchmarks.campaign.families import FAMILIES, Outcome, Trial, mixed_numbers, run_trial
from benchmarks.campaign.maps import KINDS
from benchmarks.campaign.report import print_ratios
from benchmarks.campaign.teeth import show_teeth
from benchmarks.campaign.terms import TERMS
from benchmarks.measure import report


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("--systems", type=int, default=5000, help="how many (default 5000)")
    parser.add_argument("--workers", type=int, default=1, help="processes (default 1)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first system")
    parser.add_argument("--family", choices=FAMILIES, help="only this family of cases")
    parser.add_argument("--kind", choices=KINDS, help="only this kind of map")
    parser.add_argument("--route", help="only this method or mode of the family (default: balls)")
    parser.add_argument("--stop", action="store_true", help="stop at the first beaten bound")
    parser.add_argument(
        "--teeth",
        nargs="*",
        choices=TERMS,
        metavar="TERM",
        help=f"drop these terms in turn, or all, and expect a beaten bound: {', '.join(TERMS)}",
    )
    options = parser.parse_args()
    if min(options.systems, options.workers) < 1 or min(options.seed, options.first) < 0:
        parser.error("--systems and --workers must be positive, and --seed and --first at least 0")
    if options.route is not None:
        options.family = options.family or "balls"
        if options.route not in (routes := FAMILIES[options.family].routes):
            parser.error(f"--route must be one of {', '.join(routes)} for {options.family}")
    if (options.kind, options.route) == ("switching", "linearized"):
        parser.error("the method linearized takes no map that jumps; choose another --route")
    return options


def _outcomes(options: argparse.Namespace) -> Iterator[Outcome]:
    numbers = mixed_numbers()
    if options.family:
        numbers = zip(itertools.repeat(options.family), itertools.count())
    trials = (
        Trial(family, number, options.seed, options.kind, options.route)
        for family, number in itertools.islice(
            numbers, options.first, options.first + options.systems
        )
    )
    if options.workers == 1:
        yield from map(run_trial, trials)
        return
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        yield from pool.imap(run_trial, trials, 5)


def _campaign(options: argparse.Namespace) -> bool:
    outcomes, began = [], time.perf_counter()
    for outcome in _outcomes(options):
        outcomes.append(outcome)
        name = f"system {outcome.trial.number} of {outcome.trial.family}"
        if outcome.verdict is None:
            print(f"ERROR in {name}: {outcome.text}", flush=True)
        elif outcome.verdict.findings:
            print(f"BEATEN in {name}: {outcome.verdict.findings[0]} ({outcome.text})", flush=True)
            if options.stop:
                return False
        if len(outcomes) % 250 == 0:
            print(f"{len(outcomes)} systems, {time.perf_counter() - began:.0f} s", file=sys.stderr)
    print_ratios(outcomes)
    verdicts = [outcome.verdict for outcome in outcomes if outcome.verdict is not None]
    report("systems attacked", len(verdicts))
    report("comparisons of a bound with an adversary", sum(each.checks for each in verdicts))
    sound = report(
        "systems with a beaten bound", sum(bool(v.findings) for v in verdicts), at_most=0
    )
    return (
        report("systems that raised an error", len(outcomes) - len(verdicts), at_most=0) and sound
    )


def main() -> int:
    options = _arguments()
    if options.teeth is None:
        return int(not _campaign(options))
    return int(not show_teeth(options.teeth or list(TERMS), options.systems, options.seed))


if __name__ == "__main__":
    sys.exit(main())
