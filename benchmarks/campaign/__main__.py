"""Attack the bounds on random systems. The exit status is 1 if one is beaten."""

import argparse
import sys
import time
import traceback

import numpy as np

from benchmarks.campaign.cases import ROUTES, draw_case
from benchmarks.campaign.maps import KINDS
from benchmarks.campaign.report import print_ratios, record
from benchmarks.campaign.teeth import TEETH, show_teeth
from benchmarks.campaign.verdicts import attack
from benchmarks.measure import report


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.campaign", description=__doc__)
    parser.add_argument("--systems", type=int, default=2000, help="how many (default 2000)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first system")
    parser.add_argument("--kind", choices=KINDS, help="only this kind of map")
    parser.add_argument("--route", choices=ROUTES, help="only this method or monitor mode")
    parser.add_argument("--stop", action="store_true", help="stop at the first beaten bound")
    parser.add_argument(
        "--teeth",
        nargs="*",
        choices=TEETH,
        metavar="TERM",
        help=f"drop these terms in turn, or all, and expect a beaten bound: {', '.join(TEETH)}",
    )
    options = parser.parse_args()
    if options.systems < 1 or min(options.seed, options.first) < 0:
        parser.error("--systems must be positive, and --seed and --first must not be negative")
    if (options.kind, options.route) == ("switching", "linearized"):
        parser.error("the method linearized takes no map that jumps; choose another --route")
    return options


def _campaign(options: argparse.Namespace) -> bool:
    records, checks, beaten, errors = [], 0, 0, 0
    for done, number in enumerate(range(options.first, options.first + options.systems), 1):
        rng = np.random.default_rng([options.seed, number])
        case = draw_case(rng, options.kind, options.route)
        try:
            verdict = attack(case, rng)
        except Exception:
            errors += 1
            print(f"ERROR in system {number}: {case}\n{traceback.format_exc()}", flush=True)
            continue
        checks += verdict.checks
        records.append(record(case.kind, case.route, case.process.scale, verdict))
        if verdict.findings:
            beaten += 1
            print(f"BEATEN in system {number}: {verdict.findings[0]} ({case})", flush=True)
            if options.stop:
                return False
        if done % 100 == 0:
            print(f"{done} systems, {time.process_time():.0f} s of CPU", file=sys.stderr)
    print_ratios(records)
    print()
    report("systems attacked", len(records))
    report("comparisons of a bound with an adversary", checks)
    sound = report("systems with a beaten bound", beaten, at_most=0)
    return report("systems that raised an error", errors, at_most=0) and sound


def main() -> int:
    options = _arguments()
    if options.teeth is None:
        return int(not _campaign(options))
    return int(not show_teeth(options.teeth or list(TEETH), options.systems, options.seed))


if __name__ == "__main__":
    sys.exit(main())
