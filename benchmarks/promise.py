"""The promise of `episode_risk` under attack, beside `max_risk` alone.

Run: python -m benchmarks.promise [--episodes 5000]
"""

import argparse

from benchmarks.measure import report
from benchmarks.oracles.kicked_tasks import TASKS, attack

RISK = 0.01


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=5000)
    episodes = parser.parse_args().episodes
    for name, task in TASKS.items():
        print(f"\n{name}: {episodes} episodes of {task.steps} steps")
        alone = attack(task, episodes, backup=task.brake, horizon=10, max_risk=RISK)
        report(f"crashes with max_risk={RISK} alone", alone.crashed / episodes)
        kept = attack(task, episodes, episode_risk=RISK, episode_steps=task.steps)
        report("promised at the start", kept.promised / episodes, at_least=1)
        report(f"crashes with episode_risk={RISK}", kept.crashed / episodes, at_most=RISK)
        report("  their chance, summed over the steps", kept.chance, at_most=RISK)
        report("steps uncertified under the promise", kept.uncertified, at_most=0)


if __name__ == "__main__":
    main()
