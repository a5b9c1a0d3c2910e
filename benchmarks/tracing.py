"""Hold the traces of random NumPy and PyTorch programs against the programs themselves.

Run `python -m benchmarks.tracing [COUNT]`. Half of the programs are in each library. The tracer's
own comparisons are left out, so that they cannot hide a fault. The status is 1 if a trace differs.
"""

import sys
from collections import Counter

from benchmarks.oracles.random_programs import POINTS, judge


def main(count: int) -> int:
    different = 0
    for library in ("numpy", "torch"):
        verdicts = [judge(library, seed) for seed in range(count // 2)]
        for seed, verdict in enumerate(verdicts):
            if verdict.outcome == "different":
                print(f"{library}, seed {seed}:\n{verdict.detail}\n")
        outcomes = Counter(verdict.outcome for verdict in verdicts)
        different += outcomes["different"]
        print(
            f"{library}: {outcomes['same']} the same, {outcomes['refused']} refused, "
            f"{outcomes['different']} different. Rounding may have decided a comparison at "
            f"{sum(verdict.unclear for verdict in verdicts)} of about "
            f"{POINTS * outcomes['same']} points"
        )
    return int(different > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000))
