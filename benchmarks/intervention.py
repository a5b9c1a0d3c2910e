"""How far the shield's replacements are from the nearest certified action, found by brute force."""

from benchmarks.measure import report
from tests.least_intervention import cart_task, excesses, navigation_task


def main() -> None:
    for label, task, side in (("1 action", cart_task, 401), ("2 actions", navigation_task, 41)):
        for backup in (True, False):
            shield, start = task(backup)
            found = excesses(shield, start, cases=300, side=side)
            name = f"{label}, {'with' if backup else 'no'} backup"
            report(f"{name}: largest excess, in action ranges", found.max(), at_most=0.1)


if __name__ == "__main__":
    main()
